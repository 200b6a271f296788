"""Operators that hold their entries."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from igops.arrays import Array, blocks, in_precision, is_single, squared_magnitude
from igops.errors import InputError
from igops.operators.base import Operator
from igops.operators.kernels.sparse_gram import SparseGram

_LARGE = 2**18  # entries of a sparse matrix, which no longer stay in a core's cache


class Explicit(Operator):
    """A dense array or a SciPy sparse array."""

    probed = False

    def __init__(self, entries: Any, dtype: DTypeLike | None = None) -> None:
        super().__init__(entries.shape, entries.dtype if dtype is None else dtype)
        if entries.dtype.kind == "c" and self.dtype.kind != "c":
            raise InputError(f"The entries are complex, so dtype must be complex, not {self.dtype}.")
        self.entries = entries
        self.is_sparse = scipy.sparse.issparse(entries)
        self._by_precision = {is_single(entries.dtype): entries}
        self._transposes: dict[bool, Any] = {}
        self._grams: dict[bool, SparseGram] = {}

    def _like(self, dtype: DTypeLike) -> Any:
        if is_single(dtype) not in self._by_precision:
            self._by_precision[is_single(dtype)] = in_precision(self.entries, dtype)
        return self._by_precision[is_single(dtype)]

    def _times(self, matrix: Any, x: Array) -> Array:
        if x.dtype.kind == "c" and matrix.dtype.kind != "c":
            # NumPy would otherwise make a complex copy of the whole matrix for each product.
            return (matrix @ np.ascontiguousarray(x.T).view(matrix.dtype)).view(x.dtype).T
        product = (matrix @ x.T).T if self.is_sparse else x @ matrix.T
        return product.astype(np.promote_types(product.dtype, "F"), copy=False) if self.dtype.kind == "c" else product

    def forward(self, x: Array) -> Array:
        return self._times(self._like(x.dtype), x)

    def backward(self, y: Array) -> Array:
        if self.entries.dtype.kind != "c":
            return self._times(self._turned(y.dtype), y)
        return self._times(self._turned(y.dtype), y.conj()).conj()

    def gram(self, x: Array) -> Array:
        if not (self.is_sparse and len(x) == 1 and self.entries.nnz >= _LARGE):
            return super().gram(x)
        if is_single(x.dtype) not in self._grams:
            self._grams[is_single(x.dtype)] = SparseGram(self._like(x.dtype))
        vector = np.ascontiguousarray(x[0], np.promote_types(x.dtype, "F") if self.dtype.kind == "c" else None)
        return self._grams[is_single(x.dtype)](vector)[None]

    def _turned(self, dtype: DTypeLike) -> Any:
        # SciPy builds a new object for each transpose, which costs more than a small product.
        if is_single(dtype) not in self._transposes:
            self._transposes[is_single(dtype)] = self._like(dtype).T
        return self._transposes[is_single(dtype)]

    def gram_diagonal(self, weights: Array | None = None) -> Array:
        if weights is None:
            return super().gram_diagonal()
        if self.is_sparse:
            return (abs(self._like(float)).power(2).T @ weights.T).T
        parts = blocks(*self.shape)
        return sum(
            (weights[:, p] @ squared_magnitude(in_precision(self.entries[p], float)) for p in parts),
            np.zeros(1),
        )

    def gram_block(self, rows: Array, columns: Array) -> Array:
        entries = self._like(float)
        block = entries[:, rows].conj().T @ entries[:, columns]
        return block.toarray() if self.is_sparse else block

    def squared_gram(self, v: Array) -> Array:
        rows, columns = self.shape
        if self.is_sparse and np.square(np.diff(self.entries.tocsr().indptr), dtype=float).sum() <= 2**25:
            return (self._sparse_squared_gram @ v.T).T
        if not self.is_sparse and columns <= 2 * rows:  # no larger than the matrix itself
            return v @ self._kept_squared_gram
        return super().squared_gram(v)

    @cached_property
    def _sparse_squared_gram(self) -> Any:
        return abs(self._like(float).conj().T @ self._like(float)).power(2)

    def columns(self, indices: Array) -> Array:
        block = self.entries[:, indices]
        return in_precision(block.toarray() if self.is_sparse else block, float)

    def _factors(self, indices: Array) -> list[tuple[Array, Array]]:
        # Left in their own precision, which tells the kernel how much rounding to expect in them.
        return [(in_precision(matrix, self.entries.dtype), index) for matrix, index in super()._factors(indices)]

    def _pick_columns(self, indices: Array, scale: Array) -> Operator:
        return self._rebuilt(self.entries[:, indices] * scale[None, :], scale)

    def _pick_rows(self, indices: Array, scale: Array) -> Operator:
        return self._rebuilt(self.entries[indices] * scale[:, None], scale)

    def _rebuilt(self, entries: Any, scale: Array) -> Operator:
        return Explicit(entries.tocsc() if self.is_sparse else entries, np.promote_types(self.dtype, scale.dtype))

    def _flip(self, transpose: bool, conjugate: bool) -> Operator:
        entries = self.entries.conj() if conjugate else self.entries
        return Explicit(entries.T if transpose else entries, self.dtype)
