"""What a user's paths leave over at each delay: where new paths are found, and steady ones too weak to follow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.special

from igops.arrays import Array, squared_magnitude
from igops.mimo.system.delays import near
from igops.mimo.system.uplink import Uplink
from igops.mimo.tracking.layout import STEPS, Group, delay_grid, delay_phases, vertex

_FALSE_PATHS = 0.02  # the share of new paths that may be noise
_CLOSEST = 0.3  # resolutions, between a new path and another
_POWER_DEPTH, _MEAN_DEPTH = 24, 100  # snapshots, over which the two averages fade
_FALSE_STEADY = 0.01  # the chance that noise passes for a steady gain, which then does little harm


@dataclass(frozen=True, eq=False)
class Leftover:
    """Running averages on the grid of delays."""

    excess: Array  # (step,): the power, less the noise's, over the noise's
    mean: Array  # (antenna, step): the gain, without the user's phase
    depth: Array  # (step,): the number of snapshots in them
    origin: float = 0.0  # the delay of step 0, which follows the user's timing

    @classmethod
    def empty(cls, uplink: Uplink) -> "Leftover":
        """Return that of no snapshot."""
        steps = len(delay_grid(uplink))
        return cls(np.zeros(steps), np.zeros((uplink.antennas, steps), np.complex64), np.zeros(steps))


class Look:
    """A member's leftover with one more residual, (antenna, tone), which the tones' ``weights`` have whitened.

    The member has moved by ``shift`` taps, and has the (antenna,) ``factor`` in this snapshot.
    """

    def __init__(
        self, old: Leftover, group: Group, member: int, shift: float, residual: Array, weights: Array, factor: Array
    ) -> None:
        self._old, self._factor, self._moved = old, factor.astype(np.complex64), round((old.origin + shift) * STEPS)
        self._origin, grid = old.origin + shift - self._moved / STEPS, delay_grid(group.uplink)
        self._delays, self._resolution = grid / STEPS + self._origin, group.resolution[member]
        self._inside = (self._delays >= group.windows[member, 0]) & (self._delays < group.windows[member, 1])
        signature = group.pilots[member] * weights * delay_phases(group.slope, np.array([self._origin]))[0]
        self.floor = float(1 / squared_magnitude(signature).sum())
        """The variance that noise gives an entry of a gain."""
        self._gains = group.to_delay(residual * (self.floor * signature.conj()).astype(np.complex64), grid)
        self._power = squared_magnitude(self._gains).mean(axis=0, dtype=float) / self.floor
        self.highest = float(self._power[self._inside].max(initial=0))
        self._depth = np.minimum(np.roll(old.depth, self._moved), _MEAN_DEPTH - 1) * self._inside + 1
        self._recent, excess = np.minimum(self._depth, _POWER_DEPTH), np.roll(old.excess, self._moved)
        self._excess = excess + (self._power - 1 - excess) / self._recent

    def peaks(self, known: Array, least: float, *, lasting: bool) -> tuple[Array, Array]:
        """Return the delay and the power, over the noise's, of each peak that is beyond chance and not ``known``.

        A peak of this snapshot must pass ``least``. With ``lasting``, those of recent snapshots count too.
        """
        antennas, cells = len(self._gains), 2 * self._inside.sum() / (STEPS * self._resolution)
        delays, powers = list(known), []
        for power, depth, lowest in ((self._power - 1, 1, least), (self._excess, self._recent, 0))[: 1 + lasting]:
            chance = scipy.special.gammaincc(antennas * depth, antennas * depth * np.maximum(1 + power, 0))
            peaks = np.flatnonzero(self._inside & (power >= np.roll(power, 1)) & (power > np.roll(power, -1)))
            peaks = peaks[np.argsort(-power[peaks])]
            passed = np.flatnonzero(chance[peaks] < _FALSE_PATHS * (1 + np.arange(len(peaks))) / cells)
            for peak in peaks[: passed.max(initial=-1) + 1]:
                delay = self._delays[peak] + vertex(power, peak) / STEPS
                sidelobes = power / np.maximum(np.abs(self._delays - delay) / self._resolution, 1) ** 2
                apart = np.abs(np.subtract(delays, delay)).min(initial=np.inf) > _CLOSEST * self._resolution
                if apart and power[peak] > max(0.4 * sidelobes.max(), lowest):
                    delays.append(delay)
                    powers.append(power[peak])
        return np.array(delays[len(known) :]), np.array(powers)

    @cached_property
    def _mean(self) -> Array:
        mean = np.roll(self._old.mean, self._moved, axis=1)
        return np.asarray(mean + (self._gains / self._factor[:, None] - mean) / self._depth.astype(np.float32))

    @cached_property
    def steady_paths(self) -> tuple[Array, Array]:
        """The (path,) delays and (path, antenna) gains that the mean shows, as they are in this snapshot."""
        antennas = len(self._gains)
        ratio = (
            squared_magnitude(self._mean).mean(axis=0) * self._depth / (self.floor * np.maximum(1 + self._excess, 1))
        )
        clear = self._inside & (ratio > scipy.special.gammainccinv(antennas, _FALSE_STEADY) / antennas)
        weight = (1 - 1 / ratio[clear]) / (STEPS * self._resolution)
        return self._delays[clear], (self._mean[:, clear] * weight).T * self._factor

    @property
    def missing(self) -> float:
        """The squared norm of the gains that neither paths nor ``steady_paths`` hold."""
        antennas, cell = len(self._gains), STEPS * self._resolution
        clear = (self._excess > 2 / np.sqrt(antennas * self._recent)) & self._inside
        steady = squared_magnitude(self.steady_paths[1]).sum() * cell
        return max(float(self._excess[clear].sum() * antennas * self.floor / cell - steady), 0)

    def beside(self, delays: Array) -> float:
        """Return the squared norm that is left near some delays, less the noise's, as that of gains."""
        close = near(self._delays, delays, self._resolution) & self._inside
        return float(self._excess[close].sum() * len(self._gains) * self.floor / (STEPS * self._resolution))

    def leftover(self, fresh: Array) -> Leftover:
        """Return the averages, which start anew around the delays of ``fresh`` paths."""
        kept = ~near(self._delays, fresh, 1.5 * self._resolution)
        return Leftover(self._excess * kept, self._mean * kept, self._depth * kept, self._origin)
