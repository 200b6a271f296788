"""The likelihood of a cell's snapshots under paths with spatial covariances, and what raises it."""

from dataclasses import dataclass

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.learning.cancellation import CellView


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the snapshots say of each path. With C their covariance, a path is right where ``seen`` = ``expected``."""

    cost: float  # minus the log likelihood of a snapshot
    expected: Array  # (path, direction, direction): C⁻¹ at the path's delay
    seen: Array  # the same for C⁻¹·(the sample covariance)·C⁻¹
    moves: Array  # (path,): a scoring step for each delay, in taps
    background: Array  # (coordinate,): the factor that MacKay's update gives each entry of the background


class CellLikelihood:
    """Paths are given by their taps and their (direction, direction) covariances, for a signature of unit norm."""

    def __init__(self, view: CellView) -> None:
        self.cell, self.snapshots = view.cell, len(view.values)
        self._rank, self._length = view.cell.axes.shape[1], view.cell.delays.shape[1]
        self._noise, self._values = view.noise, view.values.T.astype(np.complex128)
        self._basis = view.cell.delays.conj() / np.sqrt(view.cell.band.energy)

    def signatures(self, taps: Array, order: int = 0) -> Array:
        """Return the paths at ``taps`` in the cell's coordinates, (path, delay), or their slope in delay."""
        band = self.cell.band
        return np.asarray((band.delays(taps).T * (1j * band.slope) ** order) @ self._basis)

    def coordinate_power(self) -> Array:
        """Return the mean power of each coordinate."""
        return np.asarray(squared_magnitude(self._values).mean(axis=1))

    def on_tones(self) -> Array:
        """Return the snapshots as (snapshot, direction, seen) values, with a noise variance of about 1."""
        return np.asarray(self._values.T.reshape(-1, self._rank, self._length) @ self.cell.delays.T)

    def matched(self, taps: Array) -> Array:
        """Return the (path, direction, direction) sample covariance of a filter matched to each tap."""
        return self._covariances(*[self._at(self.signatures(taps), self._values)] * 2)

    def weigh(self, taps: Array, covariances: Array, background: Array, *, move: bool) -> Evidence:
        """Return the evidence on each path. Its moves are zero unless asked for.

        ``background`` is a variance for each coordinate, which holds what cancellation has left of other cells.
        Without it, paths would grow without bound to reach that.
        """
        rank, length, paths = self._rank, self._length, self.signatures(taps)
        total = self._signal(paths, covariances) + self._noise
        total[np.diag_indices_from(total)] += background
        inverse = np.linalg.inv(total)
        whitened = inverse @ self._values
        cost = np.vdot(self._values, whitened).real / self.snapshots + np.linalg.slogdet(total)[1]
        growth = squared_magnitude(whitened).mean(axis=1) / inverse.diagonal().real
        inverse = inverse.reshape(rank, length, rank, length).transpose(1, 3, 0, 2).reshape(length**2, -1)

        def between(left: Array, right: Array) -> Array:
            return np.asarray((_outer(left, right).conj() @ inverse).reshape(-1, rank, rank))

        gains, expected, moves = self._at(paths, whitened), between(paths, paths), np.zeros(len(taps))
        if move:
            slopes = self.signatures(taps, 1)
            cross = covariances @ between(paths, slopes)
            seen = self._covariances(gains, self._at(slopes, whitened))
            gradient = np.einsum("paa->p", cross).real - _trace(covariances, seen)
            fisher = _trace(cross, cross) + _trace(covariances @ expected, covariances @ between(slopes, slopes))
            # Neighbours move at the same time, so each goes only part of the way.
            limit = self.cell.band.resolution / 12
            moves = np.clip(-0.7 * gradient / (np.maximum(fisher, 0) + 1e-3 / limit**2 / 36), -limit, limit)
        return Evidence(float(cost), expected, self._covariances(gains, gains), moves, growth)

    def power_ratio(self, taps: Array, covariances: Array, background: Array) -> float:
        """Return the paths' energy given the snapshots, over their energy before."""
        signal = self._signal(self.signatures(taps), covariances)
        wiener = np.linalg.solve(signal + self._noise + np.diag(background), signal).conj().T
        change = squared_magnitude(wiener @ self._values).sum() / self.snapshots - np.vdot(signal, wiener).real
        return float(1 + change / max(np.trace(signal).real, 1e-300))

    def _signal(self, paths: Array, covariances: Array) -> Array:
        total = covariances.reshape(len(paths), -1).T @ _outer(paths, paths)
        total = total.reshape(self._rank, self._rank, self._length, self._length)
        return np.asarray(total.transpose(0, 2, 1, 3).reshape(self._noise.shape))

    def _at(self, paths: Array, values: Array) -> Array:
        return np.asarray((paths.conj() @ values.reshape(self._rank, self._length, -1)).swapaxes(0, 1))

    def _covariances(self, left: Array, right: Array) -> Array:
        return np.asarray(left @ right.conj().mT / self.snapshots)


def _outer(left: Array, right: Array) -> Array:
    return np.asarray((left[:, :, None] * right.conj()[:, None]).reshape(len(left), -1))


def _trace(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("pab,pba->p", left, right).real)
