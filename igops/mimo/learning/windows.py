"""Which delays of received pilots are put down to each user, and which of them hold power."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from igops.arrays import Array
from igops.mimo.receiver.spectrum import delay_spectrum
from igops.mimo.receiver.windows import window_starts
from igops.mimo.system.delays import Aliases, coupling
from igops.mimo.system.uplink import Uplink

_FIT_STEPS, _MOST_VALUES = 300, 1_500_000  # caps on the work


@dataclass(frozen=True, eq=False)
class DelayWindows:
    """Each user's stretch of the delay axis: from ``start`` to where the next user's, or its own, begins again."""

    uplink: Uplink
    aliases: Aliases
    coupled: Array  # from ``coupling``
    start: Array  # (user,), in taps

    @classmethod
    def find(cls, uplink: Uplink, received: Array, pilots: Array, noise_variance: float) -> "DelayWindows":
        """Return the windows for (snapshot, antenna, subcarrier) data and their pilots."""
        first = cls(uplink, Aliases.find(uplink, pilots), coupling(uplink, pilots), np.zeros(uplink.users))
        first = first.starting(-min(0.5, first.width.min() / 4))
        step = -(-received.size // _MOST_VALUES)
        power = first.profile(received[::step], pilots[::step] if pilots.ndim == 3 else pilots, noise_variance)
        # Peaks stand for paths, and a strong user counts no more than a weak one.
        share = power / np.maximum(power.sum(axis=1, keepdims=True), 1e-300)
        users, places = np.nonzero(share > 0.2 / uplink.taps)
        return first.around(users, first.taps[places], np.sqrt(share[users, places]), 1.0)

    @cached_property
    def width(self) -> Array:
        """(user,): the length of each window, in taps."""
        return self.aliases.widths(self.uplink.users)

    @property
    def taps(self) -> Array:
        """(tap,): one period of whole taps that covers every window."""
        return np.ceil(self.start.min()) + np.arange(self.uplink.delay_bins)

    @cached_property
    def mask(self) -> Array:
        """(user, tap) over ``taps``: which lie in the window of a user who sounds."""
        sounds = np.einsum("kk->k", self.coupled[..., 0]) > 0
        inside = (self.taps >= self.start[:, None]) & (self.taps < (self.start + self.width)[:, None])
        return np.asarray(inside & sounds[:, None])

    def starting(self, start: Array | float) -> "DelayWindows":
        """Return the windows with another start."""
        return DelayWindows(self.uplink, self.aliases, self.coupled, np.full(self.uplink.users, start))

    def around(self, users: Array, taps: Array, weights: Array, blur: float) -> "DelayWindows":
        """Return the windows that start just before the given paths do, whose taps are known to within ``blur``."""
        return self.starting(window_starts(self.aliases, self.width, users, taps, weights, blur, self.uplink.taps))

    def profile(self, values: Array, pilots: Array, noise_variance: float, share: float = 0) -> Array:
        """Return the power at each of ``taps``, (user, tap), that stands out of the noise and the other users.

        Given a ``share``, it need only be that much of all the signal that lands there.
        """
        uplink, mask, places = self.uplink, self.mask, self.taps.astype(int) % self.uplink.delay_bins
        transfer = scipy.fft.rfft(self.coupled).conj().transpose(2, 0, 1).copy()

        def blur(power: Array) -> Array:  # a convolution, which does not mind where the period starts
            mixed = (transfer @ scipy.fft.rfft(power * mask).T[:, :, None])[..., 0].T
            return np.asarray(scipy.fft.irfft(mixed, uplink.delay_bins) * mask)

        gain = np.einsum("kk->k", self.coupled[..., 0])[:, None]
        observed = delay_spectrum(uplink, values, pilots)[:, places] * mask
        target = observed - noise_variance * np.sqrt(gain) * mask
        power = _nonnegative_fit(blur, target)
        # Whatever else lands on a tap, noise or other users, sets the weakest path that can be seen there.
        # Antennas do not fade independently, so how far that wanders is taken from the fit, where it is more.
        least, empty = 1 / np.sqrt(values[..., 0].size), mask & (power == 0) & (observed > 0)
        miss = (target - blur(power))[empty] / observed[empty]
        wander = np.clip(1.5 * np.std(miss) if len(miss) else 0, least, least + 0.05) * observed
        # A path between two taps is shared by them.
        whole = power + np.maximum(np.roll(power, 1, axis=1), np.roll(power, -1, axis=1))
        seen = (
            (whole * gain > (share * target if share else 4 * wander))
            & (power > whole / 10)
            & (power > 1e-6 * power.sum(axis=1, keepdims=True))
        )
        return np.asarray(power * seen)


def _nonnegative_fit(blur: Callable[[Array], Array], target: Array) -> Array:
    """Return the p ≥ 0 with the least ½·p·blur(p) − target·p, by accelerated projected gradient.

    That is the profile whose covariance over tones is nearest the data's.
    """
    step = 1 / np.maximum(blur(np.ones_like(target)), 1e-300)
    power = ahead = np.zeros_like(target)
    for count in range(_FIT_STEPS):
        before, power = power, np.maximum(ahead + step * (target - blur(ahead)), 0)
        ahead = power + count / (count + 3) * (power - before)
    return power
