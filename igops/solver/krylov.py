"""What a run of conjugate gradients may remember: its directions, and what its steps say of the spectrum."""

import numpy as np
import scipy.linalg

from igops.arrays import Array
from igops.solver.problem import norms

_RITZ_MARGIN = 2  # the least Ritz value nears the least eigenvalue from above


class Directions:
    """Past residuals, to restore their orthogonality. Its loss to rounding is what delays conjugate gradients."""

    def __init__(self, mean: Array) -> None:
        self.count = 0
        self._residuals, self._duals = np.empty((2, len(mean), min(32, mean.shape[1]), mean.shape[1]), mean.dtype)

    def add(self, residual: Array, step: Array, energy: Array) -> None:
        """Take in (snapshot, unknown) residuals, their preconditioned steps, and the products of the two."""
        if self.count == self._residuals.shape[1]:
            self._residuals, self._duals = (
                np.concatenate([old, old], axis=1) for old in (self._residuals, self._duals)
            )
        self._residuals[:, self.count] = residual
        self._duals[:, self.count] = step.conj() / np.where(energy > 1e-300, energy, np.inf)[:, None]
        self.count += 1

    def orthogonalise(self, residual: Array) -> bool:
        """Take the past residuals out of ``residual`` in place, or say that they are much of it, and so used up."""
        overlaps = self._duals[:, : self.count] @ residual[..., None]
        past = (overlaps.mT @ self._residuals[:, : self.count])[:, 0]
        if np.any(norms(past) > 0.1 * norms(residual)):
            return True
        residual -= past
        return False

    def retire(self, finished: Array) -> None:
        self._residuals, self._duals = self._residuals[~finished], self._duals[~finished]


class RitzValues:
    """The Lanczos matrix of each snapshot, whose eigenvalues near those of the step times W."""

    def __init__(self, snapshots: int) -> None:
        self._snapshots = snapshots
        self._steps: list[Array] = []

    def add(self, running: Array, lengths: Array, energy: Array, before: Array) -> None:
        """Take in one update's step lengths, and rᴴPr for this update and the one before."""
        step = np.zeros((2, self._snapshots))
        step[:, running] = lengths, np.divide(energy, before, out=np.zeros(len(energy)), where=before > 0)
        self._steps.append(step)

    def least(self, running: Array) -> float | None:
        """Return a little under the least eigenvalue that the first few running snapshots have found, if any."""
        found = []
        for lengths, turns in np.array(self._steps).T[running[:4]] if self._steps else ():
            if len(taken := np.flatnonzero(lengths > 0)):
                lengths, turns = lengths[taken], turns[taken]
                diagonal = 1 / lengths + np.r_[0, turns[1:] / lengths[:-1]]
                beside = np.sqrt(turns[1:]) / lengths[:-1]
                value = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0]
                found.append(max(value, 1e-16 * diagonal.max()))
        return min(found) / _RITZ_MARGIN if found else None
