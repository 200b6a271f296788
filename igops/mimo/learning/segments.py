"""Delay segments: stretches of one user's delays, each small enough for dense algebra on all its snapshots."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.mimo.receiver.noise import noise_edge, spatial_covariance
from igops.mimo.system.delays import Band

_MOST_OUTSIDE = 0.03  # of a profile's power, which is more than its grid alone puts outside the paths' span
_DELAY_ERROR = 0.05  # resolutions, which a fit must be able to see. A choice.


@dataclass(frozen=True, eq=False)
class Segment:
    """The delays of ``user`` from tap ``first`` to tap ``last``."""

    user: int
    first: float
    last: float
    band: Band

    def grid(self, steps: int) -> Array:
        """Return taps across the segment, about ``steps`` to a resolution."""
        return np.linspace(self.first, self.last, int((self.last - self.first) * steps / self.band.resolution) + 2)

    @cached_property
    def basis(self) -> Array:
        """(seen, dimension): an orthonormal basis that holds every path of the segment to −50 dB."""
        paths = self.band.delays(self.grid(3))
        power, mix = np.linalg.eigh(paths.conj().T @ paths)
        kept = power > 1e-5 * power[-1]
        return np.asarray(paths @ (mix[:, kept] / np.sqrt(power[kept])), np.complex64)

    def signal_subspace(self, values: Array, most: int) -> tuple[Array, Array, float, float]:
        """Return the directions and the delays that stand out of unit noise in (snapshot, antenna, ``basis``) values.

        They are orthonormal, (antenna, direction) and (dimension, delay), and their product has up to ``most``
        coordinates. Then come the energy of a snapshot that found no room, and the power in its strongest direction.
        """
        snapshots, antennas, width = values.shape
        covariance, edge = spatial_covariance(values.mT), 1.02 * noise_edge(width, snapshots * antennas)
        delay_power, delays = np.linalg.eigh(covariance)
        if delay_power[-1] > edge:
            # Paths that fade together fill fewer dimensions than they need as independent ones.
            independent, quiet = self._as_independent_paths(covariance), delays[:, delay_power <= edge]
            if np.trace(quiet.conj().T @ independent @ quiet).real > _MOST_OUTSIDE * np.trace(independent).real:
                delay_power, delays = np.linalg.eigh(independent + np.eye(width))
        length = max(int(np.sum(delay_power > edge)), 1)
        delays = delays[:, ::-1][:, :length]
        space_power, axes = np.linalg.eigh(spatial_covariance(values @ delays.conj().astype(values.dtype)))
        rank = int(np.sum(space_power > noise_edge(antennas, snapshots * length))) * (delay_power[-1] > edge)
        by_axis, by_delay = (
            (space_power[::-1][:rank] - 1) * length,
            (delay_power[::-1][:length] - 1) * antennas,
        )
        while rank * length > most:
            rank, length = (
                (rank - 1, length) if by_axis[rank - 1] * rank < by_delay[length - 1] * length else (rank, length - 1)
            )
        lost = float(by_axis[rank:].sum() + by_delay[length:].sum()) * bool(rank)
        level = 1 + by_axis[rank:].max(initial=0) / length
        delays = self._with_slopes(delays[:, :length], by_delay[:length], most // max(rank, 1) - length)
        return axes[:, ::-1][:, :rank], delays, lost, float(level)

    def _with_slopes(self, delays: Array, energy: Array, most: int) -> Array:
        """Add up to ``most`` dimensions that a path would leak into if its delay were wrong.

        They hold only noise, but without them nothing says where a lone path lies.
        """
        step = 1j * self.band.slope[:, None] * self.band.resolution * _DELAY_ERROR
        slopes = self.basis.conj().T @ (step * self.basis) @ delays * np.sqrt(np.maximum(energy, 0))
        slopes -= delays @ (delays.conj().T @ slopes)
        power, leaks = np.linalg.eigh(slopes @ slopes.conj().T)
        return np.hstack([delays, leaks[:, power > 1][:, ::-1][:, :most]])

    def _as_independent_paths(self, covariance: Array) -> Array:
        """Return the covariance of independent paths under which one over ``basis``, with unit noise, is likeliest."""
        paths = self.basis.conj().T @ self.band.delays(self.grid(6)) / np.sqrt(self.band.energy)
        power = np.sum(paths.conj() * (covariance @ paths), axis=0).real / 6
        for _ in range(15):
            whitened = np.linalg.solve((paths * power) @ paths.conj().T + np.eye(len(paths)), paths)
            power = power * np.vecdot(whitened.T, whitened.T @ covariance.T).real / np.vecdot(paths.T, whitened.T).real
        return np.asarray((paths * power) @ paths.conj().T)


def cover(taps: Array, power: Array, window: Any, resolution: float, width: float) -> list[tuple[float, float]]:
    """Return the first and last taps of segments of up to ``width`` resolutions that cover paths in a window."""
    if not len(taps):
        return []
    order = np.argsort(taps)
    taps, power = taps[order], power[order]
    first, last = max(taps[0] - resolution, window[0]), min(taps[-1] + resolution, window[1])
    if last - first <= width * resolution or len(taps) == 1:
        return [(min(first, last), last)]
    # A cut goes where the least power lies near it, and not close to an end unless a hole is there.
    cuts = (taps[1:] + taps[:-1]) / 2
    nearby = (1 / (1 + ((cuts[:, None] - taps) / resolution) ** 4)) @ (power + 1e-9 * power.max() + 1e-300)
    allowed = (np.minimum(cuts - first, last - cuts) > width * resolution / 4) | (np.diff(taps) > 2 * resolution)
    place = int(np.where(allowed | ~allowed.any(), nearby, np.inf).argmin()) + 1
    before = cover(taps[:place], power[:place], (window[0], cuts[place - 1]), resolution, width)
    return before + cover(taps[place:], power[place:], (cuts[place - 1], window[1]), resolution, width)


def join_close(band: Band, taps: Array, power: Array, least: float, most: int) -> tuple[Array, Array, float]:
    """Join neighbouring paths while that misses less power than ``least``, or more than ``most`` are left.

    Return the new taps, the new number of each old path, and the power that is missed.
    """
    slope = (2 * np.pi / band.resolution) ** 2 / 12
    order = np.argsort(taps)
    taps, power, number, missed = taps[order], power[order], np.argsort(order), 0.0
    while len(taps) > 1:
        cost = slope * np.diff(taps) ** 2 * power[1:] * power[:-1] / (power[1:] + power[:-1])
        left = int(cost.argmin())
        if cost[left] >= least and len(taps) <= most:
            break
        pair, others = slice(left, left + 2), np.arange(len(taps)) != left + 1
        taps[left], power[left] = taps[pair] @ power[pair] / power[pair].sum(), power[pair].sum()
        taps, power, number, missed = taps[others], power[others], number - (number > left), missed + cost[left]
    return taps, number, missed
