"""What a solver may ask of any operator, with the answers that probing gives."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pylops
import scipy.sparse
from numpy.typing import DTypeLike

from igops import progress
from igops.arrays import Array, blocks, in_precision, squared_magnitude
from igops.errors import InputError, TooLargeError
from igops.resources import require_memory

PROBE_LIMIT = 500_000_000
"""The most entries, rows times columns, of an operator that is probed."""

_KEPT_ENTRIES = 2**22


class Flaws(NamedTuple):
    """What the tests of an opaque operator, or of one within this one, have found. Both are relative."""

    rounding: float = 0.0
    adjoint: float = 0.0  # how far off an adjoint is that the user has let pass


class Operator(pylops.LinearOperator):
    """A pylops operator that also answers questions about AᴴA.

    ``@``, ``matvec`` and ``matmat`` follow pylops and take one vector or (column, batch). The methods added
    here take **(batch, column)**, so that each vector is contiguous, and compute in the precision of their
    argument. A subclass defines ``forward`` and ``backward``. It overrides the other methods where its
    structure gives a quicker answer than probing with unit vectors.
    """

    dtype: np.dtype[Any]
    dims: tuple[int, ...]
    dimsd: tuple[int, ...]
    clinear: bool

    probed: bool = True
    """Whether ``gram_diagonal`` has to probe."""

    gains_from_single: bool = False
    """Whether it is much quicker in single precision, so that a solver should iterate there."""

    compiled_gram: tuple[Array, ...] | None = None
    """AᴴA in a form that compiled iterations can apply, if it has one. ``kernels/gram_products.py`` lists them."""

    _flaws = Flaws()

    # Set by structure.py, which knows every kind of operator and so cannot be imported from here.
    _converter: ClassVar[Callable[[Any], "Operator"]]
    _multiplier: ClassVar[Callable[["Operator", "Operator"], "Operator"]]

    def __init__(self, shape: tuple[int, int], dtype: DTypeLike) -> None:
        if np.dtype(dtype).char not in "fdFD":
            raise InputError(f"dtype must be float32, float64, complex64 or complex128, not {np.dtype(dtype)}.")
        self._shape = int(shape[0]), int(shape[1])  # pylops' check of it takes longer than a small product
        super().__init__(dtype=np.dtype(dtype), name=type(self).__name__[0])

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """Return A·x for each row of ``x`` (batch, column), as (batch, row)."""

    @abstractmethod
    def backward(self, y: Array) -> Array:
        """Return Aᴴ·y for each row of ``y`` (batch, row), as (batch, column)."""

    def gram(self, x: Array) -> Array:
        """Return AᴴA·x for each row of ``x`` (batch, column)."""
        return self.backward(self.forward(x))

    def gram_diagonal(self, weights: Array | None = None) -> Array:
        """Return diag(AᴴA) as (column,), or diag(Aᴴ·diag(w)·A) for each row w of ``weights`` (batch, row)."""
        if weights is None:
            return self.gram_diagonal(np.ones((1, self.shape[0])))[0]
        self._require_probing(
            "Finding its exact column norms",
            'Use split="ic-siga" with damping left out, or pass igops.operators.Opaque(A, column_norms=...).',
        )
        result = np.zeros((len(weights), self.shape[1]))
        with progress.task("Probing"):
            for rows, columns, block in self._pieces():
                result[:, columns] += weights[:, rows] @ squared_magnitude(block)
        return result

    def column_norms(self) -> Array:
        """Return the Euclidean norm of each column."""
        return np.sqrt(self.gram_diagonal())

    def gram_block(self, rows: Array, columns: Array) -> Array:
        """Return (AᴴA)[rows][:, columns] in double precision, for two vectors of column indices."""
        if len(rows) < len(columns):
            return self.gram_block(columns, rows).conj().T
        result = np.empty((len(rows), len(columns)), np.promote_types(self.dtype, float))
        with progress.task("Probing"):
            for part in blocks(len(columns), sum(self.shape)):
                result[:, part] = self.gram(_unit_vectors(columns[part], self.shape[1]))[:, rows].T
                progress.advance(part.stop / len(columns))
        return result

    def squared_gram(self, v: Array) -> Array:
        """Return abs(AᴴA)²·v, the square taken entry by entry, for each row of real ``v`` (batch, column)."""
        if self.shape[1] ** 2 <= _KEPT_ENTRIES:
            return v @ self._kept_squared_gram
        if self.probed:
            self._require_probing("IC-IGA's variance", 'Use split="ic-siga", which needs only products.')
        every, result = np.arange(self.shape[1]), np.zeros(v.shape)
        for part in blocks(len(every), len(every)):
            below = squared_magnitude(self.gram_block(every[part.start :], every[part]))
            result[:, part] += v[:, part.start :] @ below
            result[:, part.stop :] += v[:, part] @ below[part.stop - part.start :].T
        return result

    def columns(self, indices: Array) -> Array:
        """Return A[:, indices] in double precision."""
        return self.forward(_unit_vectors(indices, self.shape[1])).T

    def matrix(self) -> Array:
        """Return A as a new array in double precision."""
        dtype = np.promote_types(self.dtype, float)
        require_memory(
            dtype.itemsize * self.shape[0] * self.shape[1],
            f"A dense {self.shape[0]:,}×{self.shape[1]:,} matrix",
            "Apply the operator instead, or take a few columns().",
        )
        result = np.empty(self.shape, dtype)
        with progress.task("Probing"):
            for rows, columns, block in self._pieces():
                result[rows, columns] = block
        return result

    def todense(self, backend: str = "numpy") -> Array:
        """Return A as a new array of the operator's dtype."""
        return in_precision(self.matrix(), self.dtype)

    def dot(self, x: Any) -> Any:
        """Multiply as pylops does. A product of two igops operators is fused where their structure allows."""
        if isinstance(x, Operator):
            return Operator._multiplier(as_operator(self), as_operator(x))
        return super().dot(np.asarray(x) if isinstance(x, list | tuple) else x)

    def _inherit(self, parts: "Sequence[Operator]") -> None:
        """Take on the flaws of ``parts``, and be linear only over the reals if one of them is."""
        self.clinear = all(part.clinear for part in parts)
        self._flaws = Flaws(*map(max, zip(*(part._flaws for part in parts), strict=True)))

    def _probes_for_norms(self, weighted: bool) -> bool:
        """Say whether ``gram_diagonal``, with weights or without, takes a product for each row or column."""
        return self.probed and type(self).gram_diagonal is Operator.gram_diagonal

    # Rewriting: each returns an equal operator of the same kind, or None if the kind cannot hold it.

    def _pick_columns(self, indices: Array, scale: Array) -> "Operator | None":
        """Return A[:, indices] · diag(scale)."""
        return None

    def _pick_rows(self, indices: Array, scale: Array) -> "Operator | None":
        """Return diag(scale) · A[indices]."""
        return None

    def _flip(self, transpose: bool, conjugate: bool) -> "Operator | None":
        return None

    def _factors(self, indices: Array) -> list[tuple[Array, Array]]:
        """Return A[:, indices] as Khatri-Rao factors: each a matrix, and its column for each index."""
        used, index = np.unique(indices, return_inverse=True)
        return [(self.columns(used), index)]

    def _pieces(self) -> Iterator[tuple[slice, slice, Array]]:
        """Yield the matrix in blocks, probed from the side that takes fewer products."""
        rows, columns = self.shape
        if self.probed and rows < columns:
            for part in blocks(rows, rows + columns):
                yield (
                    part,
                    slice(None),
                    self.backward(_unit_vectors(np.arange(part.start, part.stop), rows)).conj(),
                )
                progress.advance(part.stop / rows)
        else:
            for part in blocks(columns, rows + columns):
                yield slice(None), part, self.columns(np.arange(part.start, part.stop))
                progress.advance(part.stop / columns)

    @cached_property
    def _kept_squared_gram(self) -> Array:
        every = np.arange(self.shape[1])
        return squared_magnitude(self.gram_block(every, every))

    def _require_probing(self, purpose: str, cure: str) -> None:
        if self.shape[0] * self.shape[1] > PROBE_LIMIT:
            raise TooLargeError(
                f"{purpose} means probing an opaque {self.shape[0]:,}×{self.shape[1]:,} operator, "
                f"and the limit is {PROBE_LIMIT:,} entries. {cure}"
            )

    def _batch(self, x: Any) -> Array:
        x = x.toarray() if scipy.sparse.issparse(x) else np.asarray(x)
        return in_precision(x.reshape(len(x), -1).T, np.promote_types(self.dtype, x.dtype))

    def _matvec(self, x: Array) -> Array:
        return self.forward(self._batch(np.ravel(x)))[0]

    def _rmatvec(self, x: Array) -> Array:
        return self.backward(self._batch(np.ravel(x)))[0]

    def _matmat(self, x: Array, pool: Any = None) -> Array:
        return self.forward(self._batch(x)).T

    def _rmatmat(self, x: Array, pool: Any = None) -> Array:
        return self.backward(self._batch(x)).T


def as_operator(matrix: Any) -> Operator:
    """Return an equal :class:`Operator` that uses whatever structure ``matrix`` has.

    Parameters
    ----------
    matrix
        An igops or pylops operator, a SciPy ``LinearOperator``, a dense array or a sparse matrix.
    """
    return Operator._converter(matrix)


def _unit_vectors(indices: Array, size: int) -> Array:
    vectors = np.zeros((len(indices), size))
    vectors[np.arange(len(indices)), indices] = 1
    return vectors
