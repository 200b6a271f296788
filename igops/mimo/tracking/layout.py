"""Where one snapshot's pilots put each user: its tones, its neighbours and its window of delays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from igops.arrays import Array
from igops.mimo.system.delays import Aliases, Band, separate_groups
from igops.mimo.system.uplink import Uplink

STEPS = 2  # of the grid on which paths are sought, to a tap
_LONGEST = 1.5  # cyclic prefixes, in a window
_LEAST_EARLY = 0.08  # of a window, before zero


def delay_phases(slope: Array, delay: Array) -> Array:
    """Return exp(j·delay·slope), (delay, tone), in single precision."""
    cycles = np.multiply.outer(delay, slope / (2 * np.pi))
    angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    result = np.empty(angle.shape, np.complex64)
    np.cos(angle, out=result.real)
    np.sin(angle, out=result.imag)
    return result


def delay_grid(uplink: Uplink) -> Array:
    """Return the steps of the grid, which covers every window."""
    return np.arange(-(STEPS * uplink.taps // 4) - 2, int(STEPS * _LONGEST * uplink.taps) + 2)


def vertex(values: Array, peak: int) -> float:
    """Return where a parabola through a peak and its neighbours has its top, in steps from the peak."""
    before, at, after = values[np.arange(peak - 1, peak + 2) % len(values)].astype(float)
    return float(np.clip((before - after) / (2 * min(before - 2 * at + after, -1e-300)), -0.5, 0.5))


@dataclass(frozen=True, eq=False)
class Group:
    """Users who share tones, and are estimated together."""

    uplink: Uplink
    users: Array
    tones: Array
    pilots: Array  # (member, tone)
    windows: Array  # (member, 2): the first and last delay, in taps

    @cached_property
    def slope(self) -> Array:
        """(tone,): the phase that a tap of delay adds, from the centre of the whole band."""
        return np.asarray(Band.of(self.uplink).slope[self.tones])

    @cached_property
    def resolution(self) -> Array:
        """(member,), in taps."""
        return np.array([Band(self.uplink, self.tones, np.abs(pilot)).resolution for pilot in self.pilots])

    def to_delay(self, values: Array, steps: Array) -> Array:
        """Return Σ values·exp(−j·slope·step/STEPS) over the tones, (..., step)."""
        indices, size = self.uplink.subcarrier_indices[self.tones], STEPS * self.uplink.delay_bins
        stride = int(np.gcd.reduce(np.r_[indices - indices.min(), size]))
        padded = np.zeros((*values.shape[:-1], size // stride), np.complex64)
        padded[..., (indices - indices.min()) // stride] = values
        result = scipy.fft.ifft(padded, norm="forward", overwrite_x=True).take(steps % padded.shape[-1], axis=-1)
        result *= delay_phases(steps / STEPS, -self.slope.max(keepdims=True))[0]
        return np.asarray(result)


def find_groups(uplink: Uplink, pilots: Array) -> list[Group]:
    """Return the groups under (user, subcarrier) pilots. A user's window ends where the next one's begins."""
    groups = []
    for users, tones in separate_groups(pilots):
        aliases = Aliases.find(uplink, pilots[users])
        length = np.minimum([aliases.following(member)[1] for member in range(len(users))], _LONGEST * uplink.taps)
        early = max((length.min() - uplink.taps) / 2, _LEAST_EARLY * length.min())
        windows = np.column_stack([np.full(len(users), -early), length - early])
        groups.append(Group(uplink, users, tones, pilots[np.ix_(users, tones)], windows))
    return groups
