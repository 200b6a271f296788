"""What each of the channel estimator's solvers would cost on one problem.

The rates are those of two cores of a desktop processor. Only their ratios decide anything, and they are fixed, so
that the same calls give the same answer on any machine with the memory.
"""

import math
from typing import NamedTuple

import numpy as np

from igops.arrays import Array
from igops.mimo.model.prior import Prior
from igops.operators import Operator
from igops.operators.kernels.lanes import LANES
from igops.resources import available_memory

_FLOPS, _BYTES_PER_SECOND = 1.5e11, 2e10  # in single precision
_LARGEST_FACTOR = 1e9  # bytes
# A user's learned columns are nearly independent of other users', and beams of all but their neighbours.
_GROUP_SIZE = {"beams": 96, "columns": 256}


class Cost(NamedTuple):
    """Seconds."""

    set_up: float
    per_snapshot: float

    def total(self, snapshots: int, *, prepared: bool) -> float:
        return snapshots * self.per_snapshot + (0 if prepared else self.set_up)


class Costs:
    """Estimates for a prior, and its operator scaled to unit prior and noise variances."""

    def __init__(self, prior: Prior, operator: Operator) -> None:
        self._size, self._on_beams = operator.shape[1], prior.on_beams
        self._group = min(_GROUP_SIZE["beams" if prior.on_beams else "columns"], np.bincount(prior.owner).max())
        # Conjugate gradients take about √(condition number) iterations, and that number grows with the SNR.
        # Users who overlap in delay take ten times as many as users who do not, so the factors below lie between.
        self._root_snr = math.sqrt(1 + operator.gram_diagonal().mean())
        rows, antennas = operator.shape[0], prior.uplink.antennas
        if prior.on_beams:
            self._product = 1.7e-8 * self._size + 7e-9 * rows
        else:
            self._product = 16 * (self._size * antennas + len(prior.paths[0]) * rows) / _FLOPS
        self._factor_fits = 8 * self._size**2 < min(_LARGEST_FACTOR, available_memory() / 4)

    @property
    def diagonal_iterations(self) -> float:
        """About how many iterations the diagonal step takes."""
        return (10 if self._on_beams else 13) * self._root_snr

    def by_solver(self, batch: int, *, direct: bool) -> dict[str, Cost]:
        """Return the cost of each solver that may run, for calls of ``batch`` snapshots."""
        size, group = self._size, self._group
        iterations = (5 if self._on_beams else 4) * self._root_snr
        # A matrix is read from memory once for each call, however many snapshots share it.
        per_entry = 8 * (1 / _FLOPS + 1 / (batch * _BYTES_PER_SECOND))
        costs = {
            "diagonal": Cost(0, self.diagonal_iterations * self._product),
            "blocks": Cost(1.8e-7 * size * group, iterations * (self._product + size * group * per_entry)),
        }
        if direct and self._factor_fits:
            costs["direct"] = Cost(1.5e-8 * size**2 + 4 / 3 * size**3 / _FLOPS, self._product + size**2 * per_entry)
        return costs


def column_groups(prior: Prior) -> list[Array]:
    """Cut each user's columns into groups that interfere most within: nearby beams, or else nearby delays."""
    keys = [prior.tap]
    if prior.on_beams:
        sizes = [factor.shape[1] for factor in prior.uplink.steering()]
        *polarization, rows, columns = np.unravel_index(prior.spatial, sizes)
        keys += [rows, columns] if sizes[-1] >= sizes[-2] else [columns, rows]
        keys += polarization
    order = np.lexsort([*keys, prior.owner])
    limit, groups = _GROUP_SIZE["beams" if prior.on_beams else "columns"], []
    for own in np.split(order, np.flatnonzero(np.diff(prior.owner[order])) + 1):
        width = LANES * math.ceil(len(own) / math.ceil(len(own) / limit) / LANES)
        groups += np.split(own, range(width, len(own), width))
    return groups
