"""A column-wise Kronecker product whose second factor is known by its Gram matrix."""

from functools import cached_property

import numpy as np
import scipy.linalg

from igops.arrays import Array
from igops.operators.base import Operator
from igops.operators.kernels.gram_products import factored_diagonal, vector_products
from igops.operators.kernels.plan import Factor
from igops.operators.khatri_rao import KhatriRao


class KnownGram(KhatriRao):
    """Column n is vectors[n] ⊗ R[:, index[n]], where only RᴴR = ``gram`` is given. Nothing is checked.

    Every such R gives the same posterior. The Cholesky factor stands in for it, and is found only if something asks
    for more than AᴴA. ``vectors`` is C-ordered complex64, (column, entry), and ``gram`` is positive definite.
    """

    def __init__(self, vectors: Array, index: Array, gram: Array) -> None:
        self._vectors, self._index, self._gram = vectors, index, gram
        self.compiled_gram = gram.astype(np.complex64), index, vectors
        Operator.__init__(self, (vectors.shape[1] * len(gram), len(index)), np.complex128)

    @cached_property
    def _lower(self) -> Array:
        return np.linalg.cholesky(self._gram)

    @cached_property
    def factors(self) -> list[Factor]:  # type: ignore[override]
        """As a :class:`KhatriRao` holds them."""
        return [(self._vectors.T.astype(complex), np.arange(len(self._index))), (self._lower.conj().T, self._index)]

    @cached_property
    def scale(self) -> Array:  # type: ignore[override]
        """As a :class:`KhatriRao` holds it."""
        return np.ones(len(self._index))

    def gram_diagonal(self, weights: Array | None = None) -> Array:
        assert self.compiled_gram is not None
        return factored_diagonal(*self.compiled_gram) if weights is None else super().gram_diagonal(weights)

    def information(self, matched: Array) -> Array:
        """Return Aᴴy, (batch, column), from the products of R's columns with y, (batch, R's column, entry)."""
        return np.asarray(vector_products(self._index, self._vectors, np.ascontiguousarray(matched, np.complex64)))

    def measurements(self, matched: Array) -> Array:
        """Return the y, (batch, row), that has those products."""
        return np.array([scipy.linalg.solve_triangular(self._lower, own, lower=True).T.ravel() for own in matched])
