"""What paths put on some tones, as transforms between tones and delays that cost one FFT for any number of paths.

A path of a member is its pilot times exp(j·slope·delay). Pilots that differ by a cyclic shift are one sequence at
different delays, so they share a transform.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.system.delays import Aliases, Band
from igops.mimo.system.uplink import Uplink
from igops.operators.kernels.gridding import Gridding
from igops.operators.nonuniform_dft import NonuniformDFT, WindowedRows

_SAME = 1e-5  # by which a pilot may differ from a shifted sequence: the precision of the transform


@dataclass(frozen=True, eq=False)
class Steering:
    """Member k's pilot is ``scale[k]`` · ``sequences[sequence[k]]`` · exp(j · ``slope`` · ``lag[k]``)."""

    gridding: Gridding
    slope: Array  # (tone,): the phase that a tap of delay adds, from the centre of the whole band
    sequences: Array  # (sequence, tone)
    sequence: Array  # (member,)
    lag: Array  # (member,), in taps
    scale: Array  # (member,), complex

    @classmethod
    def plain(cls, uplink: Uplink, tones: Array) -> "Steering":
        """Return the steering of one member whose pilot is all ones, which are its channel."""
        indices = uplink.subcarrier_indices
        gridding, slope = Gridding(indices[tones], uplink.delay_bins, indices.mean()), Band.of(uplink).slope[tones]
        return cls(gridding, slope, np.ones((1, len(tones)), complex), np.zeros(1, int), np.zeros(1), np.ones(1, "D"))

    @classmethod
    def of(cls, uplink: Uplink, tones: Array, pilots: Array, aliases: Aliases) -> "Steering":
        """Return that of (member, tone) pilots."""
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

    def weighted(self, weights: Array) -> "Steering":
        """Return the steering with a (tone,) factor."""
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
    def moments(self) -> list[tuple[float, float, float]]:
        """For each member: its ``energy``, and the mean and the deviation of ``slope`` under its pilot's power."""
        power = squared_magnitude(self.sequences)
        mean = (power @ self.slope / power.sum(axis=1))[self.sequence]
        deviation = np.sqrt(np.maximum(self.sharpness / self.energy - mean**2, 1e-12))
        return list(zip(self.energy.tolist(), mean.tolist(), deviation.tolist(), strict=True))

    def signatures(self, member: int, delay: Array) -> Array:
        """Return a few paths outright, (path, tone)."""
        cycles = np.multiply.outer(delay + self.lag[member], self.slope / (2 * np.pi))
        angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
        pilot = (self.scale[member] * self.sequences[self.sequence[member]]).astype(np.complex64)
        return np.asarray((np.cos(angle) + 1j * np.sin(angle)) * pilot)

    def profile(self, values: Array) -> "Profile":
        """Return (antenna, tone) values in the delay domain."""
        return Profile(self, self._rows.analyse(values), len(values))

    def at(self, member: Array, delay: Array) -> "SteeringOperator":
        """Return the operator of some paths, each given by its member and its delay in taps."""
        placed = delay + self.lag[member], self.sequence[member], self.scale[member]
        return SteeringOperator._windowed(self._rows, *placed)

    @cached_property
    def _rows(self) -> WindowedRows:
        return WindowedRows(self.gridding, self.sequences)


class SteeringOperator(NonuniformDFT):
    """From the gains of paths to what they put on the tones, (tone, path). The antennas are its batch."""

    def add(self, gains: Array, scale: float, out: Array, start: Array | None) -> None:
        """Set (antenna, tone) ``out`` to ``start`` plus ``scale`` times the paths with (path, antenna) gains."""
        self._add(gains, scale, out, start)

    def gram_matrix(self, scale: float) -> Array:
        """Return ``scale`` times the products of the paths, (path, path)."""
        return self._products(scale)


@dataclass(frozen=True, eq=False)
class Profile:
    """Data as each member's paths see them, at any delay."""

    steering: Steering
    grids: list[Array]  # for each sequence
    antennas: int

    def of(self, member: int) -> tuple[Array, float, complex]:
        """Return a member's grid, its lag on that, and the factor that makes a sample the match with its path."""
        steering = self.steering
        return self.grids[steering.sequence[member]], steering.lag[member], complex(steering.scale[member]).conjugate()

    def matched(self, member: int, delay: Array, scale: float) -> Array:
        """Return ``scale`` times the products of paths with the data, (path, antenna)."""
        (grid, lag, factor), out = self.of(member), np.empty((len(delay), self.antennas), np.complex64)
        self.steering.gridding.sample(grid, delay + lag, scale * factor, out)
        return out
