"""What paths put on some tones, as transforms between tones and delays that cost one FFT for any number of paths.

A path of a member is its pilot times exp(j·slope·delay). Pilots that differ by a cyclic shift are one sequence at
different delays, so they share a transform.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.compiling import compiled
from igops.mimo.system.delays import Aliases, Band
from igops.mimo.system.uplink import Uplink
from igops.operators.kernels.gridding import Gridding, product, unit_phase

_SAME = 1e-5  # by which a pilot may differ from a shifted sequence
_NUDGE = 0.01  # taps, over which derivatives are taken


@dataclass(frozen=True, eq=False)
class Waves:
    """Member k's pilot is ``scale[k]`` · ``sequences[sequence[k]]`` · exp(j · ``slope`` · ``lag[k]``)."""

    gridding: Gridding
    slope: Array  # (tone,): the phase that a tap of delay adds, from the centre of the whole band
    sequences: Array  # (sequence, tone)
    sequence: Array  # (member,)
    lag: Array  # (member,), in taps
    scale: Array  # (member,), complex

    @classmethod
    def plain(cls, uplink: Uplink, tones: Array) -> "Waves":
        """Return the waves of one member whose pilot is all ones, which are its channel."""
        indices = uplink.subcarrier_indices
        gridding, slope = Gridding(indices[tones], uplink.delay_bins, indices.mean()), Band.of(uplink).slope[tones]
        return cls(gridding, slope, np.ones((1, len(tones)), complex), np.zeros(1, int), np.zeros(1), np.ones(1, "D"))

    @classmethod
    def of(cls, uplink: Uplink, tones: Array, pilots: Array, aliases: Aliases) -> "Waves":
        """Return those of (member, tone) pilots."""
        plain, leaders = cls.plain(uplink, tones), list[int]()
        sequence, lags, scales = np.zeros(len(pilots), int), np.zeros(len(pilots)), np.ones(len(pilots), complex)
        for member, pilot in enumerate(pilots):
            for pair in np.flatnonzero((aliases.other == member) & np.isin(aliases.user, leaders)):
                shifted = pilots[aliases.user[pair]] * np.exp(1j * plain.slope * aliases.lag[pair])
                scale = np.vdot(shifted, pilot) / np.vdot(shifted, shifted)
                if np.abs(pilot - scale * shifted).max() < _SAME * abs(scale):
                    sequence[member] = leaders.index(aliases.user[pair])
                    lags[member], scales[member] = aliases.lag[pair], scale
                    break
            else:
                sequence[member] = len(leaders)
                leaders.append(member)
        return replace(plain, sequences=pilots[leaders].astype(complex), sequence=sequence, lag=lags, scale=scales)

    def weighted(self, weights: Array) -> "Waves":
        """Return the waves with a (tone,) factor."""
        return replace(self, sequences=self.sequences * weights)

    @cached_property
    def energy(self) -> Array:
        """(member,): the squared norm of a path."""
        return np.asarray(squared_magnitude(self.sequences).sum(axis=1)[self.sequence] * np.abs(self.scale) ** 2)

    @cached_property
    def sharpness(self) -> Array:
        """(member,): the squared norm of a path's derivative by its delay."""
        return np.asarray((squared_magnitude(self.sequences) @ self.slope**2)[self.sequence] * np.abs(self.scale) ** 2)

    @cached_property
    def _factors(self) -> list[Array]:
        return [self.gridding.factor(sequence) for sequence in self.sequences]

    @cached_property
    def _series(self) -> Array:
        pairs = ((row, column) for place, row in enumerate(self.sequences) for column in self.sequences[: place + 1])
        return np.array([self.gridding.series(row.conj() * column) for row, column in pairs])

    def signatures(self, member: int, delay: Array) -> Array:
        """Return a few paths outright, (path, tone)."""
        cycles = np.multiply.outer(delay + self.lag[member], self.slope / (2 * np.pi))
        angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
        pilot = (self.scale[member] * self.sequences[self.sequence[member]]).astype(np.complex64)
        return np.asarray((np.cos(angle) + 1j * np.sin(angle)) * pilot)

    def profile(self, values: Array) -> "Profile":
        """Return (antenna, tone) values in the delay domain."""
        return Profile(self, [self.gridding.analyse(values, factor) for factor in self._factors], len(values))

    def add(self, member: Array, delay: Array, gains: Array, scale: float, out: Array, start: Array | None) -> None:
        """Set (antenna, tone) ``out`` to ``start`` plus ``scale`` times paths with (path, antenna) gains."""
        x, scales = delay + self.lag[member], scale * self.scale[member]
        for place, factor in enumerate(self._factors):
            own = slice(None) if len(self._factors) == 1 else self.sequence[member] == place
            self.gridding.synthesise(gains[own], x[own], scales[own], factor, out, start)
            start = out.copy() if place + 1 < len(self._factors) else None

    def gram(self, member: Array, delay: Array, scale: float) -> Array:
        """Return ``scale`` times the products of paths, (path, path)."""
        return np.asarray(_gram(*self._placed(member, delay), scale, np.zeros(0, int))[0])

    def turning(self, member: Array, delay: Array, scale: float, chosen: Array) -> Array:
        """Return the (path, chosen path) products with the latter's derivative, then those of both derivatives."""
        return np.asarray(_gram(*self._placed(member, delay), scale, chosen))

    def _placed(self, member: Array, delay: Array) -> tuple:
        grid = self.gridding
        return self._series, self.sequence[member], delay + self.lag[member], self.scale[member], grid.rate, grid.turn


@dataclass(frozen=True, eq=False)
class Profile:
    """Data as each member's paths see them, at any delay."""

    waves: Waves
    grids: list[Array]  # for each sequence
    antennas: int

    def of(self, member: int) -> tuple[Array, float, complex]:
        """Return a member's grid, its lag on that, and the factor that makes a sample the match with its path."""
        waves = self.waves
        return self.grids[waves.sequence[member]], waves.lag[member], complex(waves.scale[member]).conjugate()

    def matched(self, member: int, delay: Array, scale: float) -> Array:
        """Return ``scale`` times the products of paths with the data, (path, antenna)."""
        (grid, lag, factor), out = self.of(member), np.empty((len(delay), self.antennas), np.complex64)
        self.waves.gridding.sample(grid, delay + lag, scale * factor, out)
        return out


@compiled
def _gram(
    series: Array, sequence: Array, x: Array, scale: Array, rate: float, turn: float, factor: float, chosen: Array
) -> Array:
    count, phases = len(x), np.empty(len(x), np.complex128)
    for p in range(count):
        phases[p] = scale[p] * unit_phase(-turn * x[p])
    result = np.empty((2, count, len(chosen)) if len(chosen) else (1, count, count), np.complex128)
    nudged = unit_phase(-turn * _NUDGE)
    for p in range(count):
        for k in range(len(chosen) if len(chosen) else p + 1):
            q = chosen[k] if len(chosen) else k
            high, low = max(sequence[p], sequence[q]), min(sequence[p], sequence[q])
            # Only one of each two tables is held. The other is its conjugate, read backward.
            table, sign = high * (high + 1) // 2 + low, 1.0 if sequence[p] == high else -1.0
            steps, both = sign * rate * (x[q] - x[p]), factor * phases[p].conjugate() * phases[q]
            at = product(series, table, steps)
            at = complex(at.real, sign * at.imag)
            if len(chosen):
                after = product(series, table, steps + sign * rate * _NUDGE)
                before = product(series, table, steps - sign * rate * _NUDGE)
                after = complex(after.real, sign * after.imag) * nudged
                before = complex(before.real, sign * before.imag) * nudged.conjugate()
                result[0, p, k] = both * (after - before) * (0.5 / _NUDGE)
                result[1, p, k] = both * (2 * at - after - before) * _NUDGE**-2
            else:
                result[0, p, q], result[0, q, p] = both * at, (both * at).conjugate()
    return result
