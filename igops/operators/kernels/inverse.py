"""The inverse of a small matrix, for kernels. At 40 rows, LAPACK takes over twice as long."""

import numpy as np

from igops.arrays import Array
from igops.compiling import helper
from igops.operators.kernels.lanes import REGISTER_BYTES, load, store

_LANES = REGISTER_BYTES // 8  # in double precision


@helper
def invert(matrix: Array) -> None:
    """Invert a complex128 matrix in place, by Gauss and Jordan's elimination.

    There is no pivoting, so scaling its rows and columns must be able to make it Hermitian positive definite.
    """
    size = len(matrix)
    tiles = (size + _LANES - 1) // _LANES
    slots = np.zeros((size * tiles, 2 * _LANES))
    for i in range(size):
        for j in range(size):
            _put(slots, i * tiles, j, matrix[i, j])
    for k in range(size):
        pivot = _taken(slots, k * tiles, k)
        pivot = pivot.conjugate() * (1 / (pivot.real * pivot.real + pivot.imag * pivot.imag))
        for tile in range(tiles):
            store(slots, k * tiles + tile, load(slots, k * tiles + tile) * pivot)
        for i in range(size):
            if i != k:
                share = -_taken(slots, i * tiles, k)
                for tile in range(tiles):
                    store(
                        slots, i * tiles + tile, load(slots, i * tiles + tile) + load(slots, k * tiles + tile) * share
                    )
                _put(slots, i * tiles, k, share * pivot)
        _put(slots, k * tiles, k, pivot)
    for i in range(size):
        for j in range(size):
            matrix[i, j] = _taken(slots, i * tiles, j)


@helper
def _put(slots: Array, first: int, column: int, value: complex) -> None:
    slot, lane = np.uint64(first + column // _LANES), column % _LANES
    slots[slot, np.uint64(lane)], slots[slot, np.uint64(_LANES + lane)] = value.real, value.imag


@helper
def _taken(slots: Array, first: int, column: int) -> complex:
    slot, lane = np.uint64(first + column // _LANES), column % _LANES
    return complex(slots[slot, np.uint64(lane)], slots[slot, np.uint64(_LANES + lane)])
