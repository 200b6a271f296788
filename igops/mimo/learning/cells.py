"""Cells: stretches of one user's delays, each small enough to be learned by dense algebra."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from igops.arrays import Array, squared_magnitude, svd
from igops.mimo.learning.delays import whiten
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.noise import hermitian_power, noise_edge, spatial_covariance
from igops.mimo.system.delays import Band

_WIDTH = 12  # of a cell at most, in steps of the delay resolution
_MOST_OUTSIDE = 0.03  # of a profile's power, which is more than its grid alone puts outside the paths' span
_SMALL_STEP = 0.05  # of the resolution
LEAST_SNR = 0.2  # of a direction that is cancelled; weaker ones pass for noise


@dataclass(frozen=True, eq=False)
class Cell:
    """A user's paths from tap ``first`` to tap ``last``, and the few directions and delays that hold their power.

    A channel G, whitened over the antennas and with the band's weights, has the coordinates ``axes``ᴴ·G·``delays``*.
    """

    user: int
    first: float
    last: float
    band: Band
    whitener: Array  # (antenna, antenna)
    axes: Array  # (antenna, direction), orthonormal
    delays: Array  # (seen, delay), orthonormal
    prior: Prior  # the user's columns in this stretch, in units of the noise

    @classmethod
    def spanning(
        cls, prior: Prior, user: int, first: float, last: float, band: Band, whitener: Array, most: int
    ) -> "Cell":
        """Return the cell that holds what ``prior`` has, in up to ``most`` dimensions."""
        vectors = prior.vectors() @ whitener.T * np.sqrt(prior.power)[:, None]
        strength = np.bincount(prior.paths[2], squared_magnitude(vectors).sum(axis=1), len(prior.paths[1]))
        space = np.linalg.eigh(vectors.T @ vectors.conj() * band.energy)
        delays, singular, _ = svd(band.delays(prior.paths[1]) * np.sqrt(strength))
        rank, length = _dimensions(space[0][::-1], singular**2, LEAST_SNR, most)
        return cls(user, first, last, band, whitener, space[1][:, ::-1][:, :rank], delays[:, :length], prior)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return int(self.axes.shape[1] * self.delays.shape[1])

    @cached_property
    def modes(self) -> tuple[Array, Array]:
        """The eigenvalues of the prior's covariance that are worth cancelling, and their (coordinate, mode) vectors."""
        prior = self.prior
        space = prior.vectors() @ (self.whitener.T @ self.axes.conj()) * np.sqrt(prior.power)[:, None]
        delay = (self.band.delays(prior.paths[1]).T @ self.delays.conj())[prior.paths[2]]
        root = (space[:, :, None] * delay[:, None]).reshape(len(space), self.size)
        if len(root) < self.size:
            values, vectors = np.linalg.eigh(root.conj() @ root.T)
            vectors = root.T @ (vectors / np.sqrt(np.maximum(values, LEAST_SNR)))
        else:
            values, vectors = np.linalg.eigh(root.T @ root.conj())
        return values[values > LEAST_SNR], vectors[:, values > LEAST_SNR]

    @cached_property
    def reach(self) -> Array:
        """(seen, dimension): an orthonormal basis of every path that the stretch could hold."""
        basis, singular, _ = svd(self.band.delays(self.grid(3)))
        return np.asarray(basis[:, singular > 3e-3 * singular[0]])

    def grid(self, steps: int) -> Array:
        """Return taps across the stretch, about ``steps`` to a step of the resolution."""
        return np.linspace(self.first, self.last, int((self.last - self.first) * steps / self.band.resolution) + 2)

    def fitted_to(self, values: Array, noise: Array, floor: float, most: int) -> tuple["Cell", float]:
        """Return the cell with the directions and delays that stand out in (snapshot, antenna, ``reach``) values.

        ``noise`` is their covariance over the antennas, and ``floor`` a share of their power to take for noise.
        The second result is the energy of a snapshot that stood out but found no room.
        """
        root = hermitian_power(noise, 0.5)
        values = np.linalg.inv(root) @ values
        level = 1 + floor * squared_magnitude(values).mean() * values.shape[2] / len(self.band.rows)
        snapshots, antennas, width = values.shape
        covariance, edge = spatial_covariance(values.mT) / level, 1.02 * noise_edge(width, snapshots * antennas)
        delay_power, delays = np.linalg.eigh(covariance)
        if delay_power[-1] > edge:
            # Paths that fade together fill fewer dimensions than they need as independent ones.
            independent, quiet = self._as_independent_paths(covariance), delays[:, delay_power <= edge]
            if np.trace(quiet.conj().T @ independent @ quiet).real > _MOST_OUTSIDE * np.trace(independent).real:
                delay_power, delays = np.linalg.eigh(independent + np.eye(width))
        length = int(np.sum(delay_power > edge))
        if not length:
            return replace(self, axes=self.axes[:, :0], delays=self.delays[:, :0]), 0.0
        delays = delays[:, ::-1][:, :length]
        space_power, axes = np.linalg.eigh(spatial_covariance(values @ delays.conj()) / level)
        rank = int(np.sum(space_power > noise_edge(antennas, snapshots * length)))
        by_axis, by_delay = (space_power[::-1][:rank] - 1) * length, (delay_power[::-1][:length] - 1) * antennas
        rank, length = _dimensions(by_axis, by_delay, 0, most)
        axes = np.linalg.qr(root @ axes[:, ::-1][:, :rank])[0]
        lost = level * float(by_axis[rank:].sum() + by_delay[length:].sum()) * bool(rank)
        delays = self._with_slopes(delays[:, :length], by_delay[:length], most // max(rank, 1) - length)
        return replace(self, axes=axes, delays=self.reach @ delays), lost

    def _with_slopes(self, delays: Array, energy: Array, most: int) -> Array:
        """Add up to ``most`` dimensions that a path would leak into if its delay were wrong.

        They hold only noise, but without them nothing says where a lone path lies.
        """
        step = 1j * self.band.slope[:, None] * self.band.resolution * _SMALL_STEP
        slopes = self.reach.conj().T @ (step * (self.reach @ delays)) * np.sqrt(np.maximum(energy, 0))
        leaks, singular, _ = svd(slopes - delays @ (delays.conj().T @ slopes))
        return np.hstack([delays, leaks[:, singular > 1][:, :most]])

    def _as_independent_paths(self, covariance: Array) -> Array:
        """Return the covariance of independent paths under which one over ``reach``, with unit noise, is likeliest."""
        paths = self.reach.conj().T @ self.band.delays(self.grid(6)) / np.sqrt(self.band.energy)
        power = np.sum(paths.conj() * (covariance @ paths), axis=0).real / 6
        for _ in range(15):
            whitened = whiten(paths, power + 1e-30, 1.0)
            seen = np.sum(whitened.conj() * (covariance @ whitened), axis=0).real
            power = power * seen / np.sum(paths.conj() * whitened, axis=0).real
        return np.asarray((paths * power) @ paths.conj().T)

    def whitened(self, extra: Array) -> "Cell":
        """Return the same cell for data whose antennas have gone through the matrix ``extra`` as well."""
        return replace(self, whitener=extra @ self.whitener, axes=np.linalg.qr(extra @ self.axes)[0])


def _dimensions(by_axis: Array, by_delay: Array, least: float, most: int) -> tuple[int, int]:
    """Return how many directions and delays to keep, given their descending energies."""
    rank, length = int(np.sum(by_axis > least)), int(np.sum(by_delay > least))
    while rank * length > most:
        if by_axis[rank - 1] / length < by_delay[length - 1] / rank:
            rank -= 1
        else:
            length -= 1
    return (rank, length) if rank and length else (0, 0)


def stretches(taps: Array, power: Array, window: tuple[float, float], resolution: float) -> list[tuple[float, float]]:
    """Return (first, last) taps of cells that cover paths of the given power, within a window."""
    if not len(taps):
        return []
    order = np.argsort(taps)
    taps, power = taps[order], power[order]
    first, last = max(taps[0] - resolution, window[0]), min(taps[-1] + resolution, window[1])
    if last - first <= _WIDTH * resolution or len(taps) == 1:
        return [(min(first, last), last)]
    # A cut goes where the least power lies near it, and not close to an end unless a hole is there.
    cuts = (taps[1:] + taps[:-1]) / 2
    nearby = (1 / (1 + ((cuts[:, None] - taps) / resolution) ** 4)) @ (power + 1e-9 * power.max() + 1e-300)
    allowed = (np.minimum(cuts - first, last - cuts) > _WIDTH * resolution / 4) | (np.diff(taps) > 2 * resolution)
    place = int(np.where(allowed | ~allowed.any(), nearby, np.inf).argmin()) + 1
    before = stretches(taps[:place], power[:place], (window[0], cuts[place - 1]), resolution)
    return before + stretches(taps[place:], power[place:], (cuts[place - 1], window[1]), resolution)
