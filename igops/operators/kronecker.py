"""The Kronecker product."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from igops.arrays import Array
from igops.errors import InputError
from igops.operators.base import Operator, as_operator
from igops.operators.khatri_rao import KhatriRao, product_type
from igops.operators.picked import flipped

_HELD_ENTRIES = 2**24


class Kronecker(Operator):
    """The Kronecker product of any number of arrays or operators, in the order of ``numpy.kron``.

    Parameters
    ----------
    *factors
        The first factor acts on the slowest axis of a C-ordered array.
    dtype
        That of the factors if left out.

    Notes
    -----
    For two factors and x as a matrix X, forward is Y = A₁·X·A₂ᵀ, and the adjoint is X = A₁ᴴ·Y·conj(A₂).
    """

    probed = False

    def __init__(self, *factors: Any, dtype: DTypeLike | None = None) -> None:
        if not factors:
            raise InputError("Kronecker needs at least one factor.")
        parts = [as_operator(factor) for factor in factors]
        self.factors: list[Operator] = [
            factor for part in parts for factor in (part.factors if isinstance(part, Kronecker) else [part])
        ]
        rows, columns = (math.prod(factor.shape[axis] for factor in self.factors) for axis in (0, 1))
        super().__init__((rows, columns), product_type(parts, dtype))
        self._inherit(parts)
        if not self.clinear:
            raise InputError("A factor is linear only over the reals, so it has no matrix. Use pylops.Kronecker.")

    def _probes_for_norms(self, weighted: bool) -> bool:
        # One product applies a factor to many vectors, so a small factor is probed for the cost of a few.
        return any(
            factor._probes_for_norms(weighted) and factor.shape[1] ** 2 > min(8 * self.shape[1], _HELD_ENTRIES)
            for factor in self.factors
        )

    def _each_axis(self, maps: Sequence[Callable[[Array], Array]], x: Array, side: int) -> Array:
        """Apply each map along its own axis of ``x``, whose axes are the factors' rows (0) or columns (1)."""
        grid = x.reshape(len(x), *(factor.shape[side] for factor in self.factors))
        # Shrinking axes go first, which leaves less for the others to do.
        for axis in np.argsort([factor.shape[1 - side] / factor.shape[side] for factor in self.factors]):
            moved = np.moveaxis(grid, axis + 1, -1)
            mapped = maps[axis](moved.reshape(-1, moved.shape[-1]))
            grid = np.moveaxis(mapped.reshape(*moved.shape[:-1], mapped.shape[-1]), -1, axis + 1)
        return grid.reshape(len(x), math.prod(grid.shape[1:]))

    def forward(self, x: Array) -> Array:
        return self._each_axis([factor.forward for factor in self.factors], x, 1)

    def backward(self, y: Array) -> Array:
        return self._each_axis([factor.backward for factor in self.factors], y, 0)

    def gram_diagonal(self, weights: Array | None = None) -> Array:
        if weights is not None:
            return self._each_axis([factor.gram_diagonal for factor in self.factors], weights, 0)
        result: Array = np.ones(1)
        for factor in self.factors:
            result = np.kron(result, factor.gram_diagonal())
        return result

    def squared_gram(self, v: Array) -> Array:
        return self._each_axis([factor.squared_gram for factor in self.factors], v, 1)

    def gram_block(self, rows: Array, columns: Array) -> Array:
        result = np.ones((len(rows), len(columns)), np.promote_types(self.dtype, float))
        for factor, *sides in zip(self.factors, self._unravel(rows), self._unravel(columns), strict=True):
            (left, at_rows), (right, at_columns) = (np.unique(side, return_inverse=True) for side in sides)
            result *= factor.gram_block(left, right).take(at_columns, axis=1).take(at_rows, axis=0)
        return result

    def columns(self, indices: Array) -> Array:
        return KhatriRao._from_factors(self._factors(indices), np.ones(len(indices)), self.dtype).columns(
            np.arange(len(indices))
        )

    def _unravel(self, indices: Array) -> tuple[Array, ...]:
        return np.unravel_index(indices, [factor.shape[1] for factor in self.factors])

    def _factors(self, indices: Array) -> list[tuple[Array, Array]]:
        pairs = zip(self.factors, self._unravel(indices), strict=True)
        return [held for factor, index in pairs for held in factor._factors(index)]

    def _pick_columns(self, indices: Array, scale: Array) -> Operator | None:
        sizes = [factor.shape[0] * min(factor.shape[1], len(indices)) for factor in self.factors]
        sparse = any(
            getattr(factor, "is_sparse", False) and size > 2**14
            for factor, size in zip(self.factors, sizes, strict=True)
        )
        if len(self.factors) < 2 or max(sizes) > _HELD_ENTRIES or sparse:
            return None
        return KhatriRao._from_factors(self._factors(indices), scale, np.promote_types(self.dtype, scale.dtype))

    def _flip(self, transpose: bool, conjugate: bool) -> Operator:
        return Kronecker(*(flipped(factor, transpose, conjugate) for factor in self.factors), dtype=self.dtype)
