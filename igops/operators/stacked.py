"""Independent dense matrices of one shape, as one operator."""

from functools import cached_property

import numpy as np

from igops.arrays import Array, in_precision
from igops.operators.base import Operator
from igops.operators.kernels.gram_products import stacked_adjoint, stacked_grams
from igops.operators.khatri_rao import checked_batch


class Stacked(Operator):
    """The block-diagonal matrix of (problem, row, column) ``entries``."""

    probed = False

    def __init__(self, entries: Array) -> None:
        self.entries = np.ascontiguousarray(entries)
        count, rows, columns = entries.shape
        super().__init__((count * rows, count * columns), entries.dtype)

    @cached_property
    def grams(self) -> Array:
        """Each block's AᴴA in double precision, (problem, column, column)."""
        count, _, columns = self.entries.shape
        result = np.empty((count, columns, columns), np.promote_types(self.dtype, float))
        stacked_grams(self.entries, result.view(float))
        return result

    @property
    def compiled_gram(self) -> tuple[Array, ...]:  # type: ignore[override]
        return (self.grams,)

    def forward(self, x: Array) -> Array:
        image = self.entries @ x.reshape(len(x), len(self.entries), -1, 1)
        return in_precision(image.reshape(len(x), -1), x.dtype)

    def backward(self, y: Array) -> Array:
        count, rows, columns = self.entries.shape
        result = np.zeros((len(y), count, columns), np.result_type(self.dtype, y.dtype, float))
        given = np.ascontiguousarray(checked_batch(y, self.shape[0]), result.dtype)
        stacked_adjoint(self.entries, given.reshape(-1, count, rows), result)
        return in_precision(result.reshape(len(y), -1), y.dtype)

    def gram_diagonal(self, weights: Array | None = None) -> Array:
        return self.grams.diagonal(0, 1, 2).real.ravel() if weights is None else super().gram_diagonal(weights)
