"""The likelihood of a segment's snapshots under paths with spatial covariances, and its slopes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.dense import invert
from igops.mimo.learning.segments import Segment

_SINGLE_RANGE = 3e5  # times the noise, up to which single precision, good to 1e-7, can invert the covariance
_STEP = 0.7  # of a scoring step, since neighbouring delays move at the same time. A choice.


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the snapshots say of each path. With C their covariance, a path is right where ``seen`` = ``expected``."""

    cost: float  # minus the log likelihood of a snapshot
    expected: Array  # (path, direction, direction): C⁻¹ at the path's delay
    seen: Array  # the same for C⁻¹·(the sample covariance)·C⁻¹
    moves: Array  # (path,): a scoring step for each delay, in taps
    background: Array  # (coordinate,): the factor that MacKay's update gives each entry of the background


class SegmentLikelihood:
    """(snapshot, direction, delay) values, in the orthonormal (seen, delay) basis ``delays``, with their ``noise``.

    Paths are given by their taps and their (direction, direction) covariances, for a signature of unit norm.
    """

    def __init__(self, segment: Segment, delays: Array, values: Array, noise: Array) -> None:
        self.segment, (self.snapshots, self.rank, self._length) = segment, values.shape
        self.power = squared_magnitude(values).mean(axis=0, dtype=float).ravel()
        """(coordinate,): the mean power of the values."""
        self.dtype = np.dtype("F" if self.power.max() < _SINGLE_RANGE else "D")
        self._noise, self._values = (
            noise.astype(self.dtype),
            values.reshape(len(values), -1).T.astype(self.dtype, order="C"),
        )
        # A path is a smooth function of its delay, so a polynomial spares the sum over tones in each step.
        band, self._centre = segment.band, (segment.first + segment.last) / 2
        self._half = max(segment.last - self._centre, 1e-3 * band.resolution)
        degree = 10 + int(1.2 * self._half * np.abs(band.slope).max())
        nodes = np.polynomial.chebyshev.chebpts1(degree + 1)
        paths = (
            (band.weight * np.exp(1j * np.outer(self._centre + self._half * nodes, band.slope)))
            @ delays.conj()
            / np.sqrt(band.energy)
        )
        series = np.linalg.solve(np.polynomial.chebyshev.chebvander(nodes, degree), paths)
        self._series = series, np.polynomial.chebyshev.chebder(series) / self._half

    def signatures(self, taps: Array, order: int = 0) -> Array:
        """Return the paths at ``taps`` in the segment's coordinates, (path, delay), or their slope in delay."""
        angles, series = np.arccos(np.clip((taps - self._centre) / self._half, -1, 1)), self._series[order]
        return np.asarray(np.cos(np.outer(angles, np.arange(len(series)))) @ series, self.dtype)

    def matched(self, taps: Array) -> Array:
        """Return the (path, direction, direction) sample covariance of a filter matched to each tap."""
        gains = self._at(self.signatures(taps), self._values)
        return np.asarray(gains @ gains.conj().mT / self.snapshots)

    def shrinkage(self, taps: Array, energy: Array) -> Array:
        """Return the factor, up to 1, that brings each path's energy down to what a matched filter hears there.

        Paths that cancel each other could otherwise fit what lies outside the segment, with any energy.
        """
        grid, heard = self._heard
        return np.asarray(np.minimum(np.interp(taps, grid, heard) / np.maximum(energy, 1e-30), 1), np.float32)

    @cached_property
    def _heard(self) -> tuple[Array, Array]:
        grid = self.segment.grid(4)
        return grid, squared_magnitude(self._at(self.signatures(grid), self._values)).sum(axis=1).mean(axis=1)

    def weigh(self, taps: Array, covariances: Array, background: Array, *, move: bool) -> Evidence:
        """Return the evidence on each path. Its moves are zero unless asked for.

        ``background`` is a variance for each coordinate, which holds what cancellation has left of other segments.
        Without it, paths would grow without bound to reach that.
        """
        rank, length, paths = self.rank, self._length, self.signatures(taps)
        covariances = covariances.astype(self.dtype, copy=False)
        inverse, log_determinant = self._inverse(self._signal(paths, covariances), background)
        whitened = inverse @ self._values
        cost = np.vdot(self._values, whitened).real / self.snapshots + log_determinant
        growth = squared_magnitude(whitened).mean(axis=1) / inverse.diagonal().real
        inverse = inverse.reshape(rank, length, rank, length).transpose(1, 3, 0, 2).reshape(length**2, -1)

        def between(left: Array, right: Array) -> Array:
            return np.asarray((_outer(left, right).conj() @ inverse).reshape(-1, rank, rank))

        gains, expected, moves = self._at(paths, whitened), between(paths, paths), np.zeros(len(taps))
        if move:
            slopes = self.signatures(taps, 1)
            cross, mean = covariances @ between(paths, slopes), covariances @ gains
            seen = np.vecdot(*(part.reshape(len(taps), -1) for part in (self._at(slopes, whitened), mean))).real
            gradient = np.einsum("paa->p", cross).real - seen / self.snapshots
            fisher = _trace(cross, cross) + _trace(covariances @ expected, covariances @ between(slopes, slopes))
            limit = self.segment.band.resolution / 12
            moves = np.clip(-_STEP * gradient / (np.maximum(fisher, 0) + 1e-3 / (6 * limit) ** 2), -limit, limit)
        return Evidence(float(cost), expected, gains @ gains.conj().mT / self.snapshots, moves, growth)

    def energy_ratio(self, taps: Array, covariances: Array, background: Array) -> float:
        """Return the energy that the paths have after the snapshots have been seen, over that which they had before."""
        signal = self._signal(self.signatures(taps), covariances.astype(self.dtype))
        gain = signal @ self._inverse(signal, background)[0]
        found = squared_magnitude(gain @ self._values).sum(dtype=float) / self.snapshots - np.vdot(signal, gain).real
        return float(1 + found / np.trace(signal).real)

    def _signal(self, paths: Array, covariances: Array) -> Array:
        signal = covariances.reshape(len(paths), -1).T @ _outer(paths, paths)
        return np.asarray(
            signal.reshape(self.rank, self.rank, self._length, -1).transpose(0, 2, 1, 3).reshape(self._noise.shape)
        )

    def _inverse(self, signal: Array, background: Array) -> tuple[Array, float]:
        total = signal + self._noise
        # Rounding must leave the sum positive definite.
        np.einsum("ii->i", total)[:] += background + 30 * np.finfo(self.dtype).eps * total.diagonal().real
        return invert(total)

    def _at(self, paths: Array, values: Array) -> Array:
        return np.asarray((paths.conj() @ values.reshape(self.rank, self._length, -1)).swapaxes(0, 1))


def _outer(left: Array, right: Array) -> Array:
    return np.asarray((left[:, :, None] * right.conj()[:, None]).reshape(len(left), -1))


def _trace(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("pab,pba->p", left, right).real)
