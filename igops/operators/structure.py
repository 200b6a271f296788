"""Finds the structure in a user's operator, and rewrites it with igops' own.

Stock operators are read from their contents and never applied. That avoids pylops' float64 default and its
Python loop over columns. A subclass of a stock operator may do anything, and so may one whose methods have been
replaced, so those are opaque.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from igops.arrays import Array, in_precision, is_single
from igops.checks import finite_array
from igops.errors import InputError
from igops.operators.base import Operator
from igops.operators.composite import Blocks, Product
from igops.operators.convolution import Convolution
from igops.operators.diagonal import Diagonal
from igops.operators.explicit import Explicit
from igops.operators.khatri_rao import KhatriRao, product_type, side_by_side
from igops.operators.kronecker import Kronecker
from igops.operators.opaque import Opaque
from igops.operators.picked import Rows, flipped, pick_columns, pick_rows
from igops.operators.selection import Selection
from igops.operators.trials import check_subclass

_STOCK = ("pylops", "scipy")
_LONG_FILTER = 128  # taps, under which pylops' direct sum over one vector is quicker than an FFT


def convert(matrix: Any) -> Operator:
    """Return ``matrix`` as an :class:`Operator`."""
    if isinstance(matrix, Operator):
        own = type(matrix).__module__.startswith("igops.")
        if not _as_its_class(matrix) or not (own or matrix.clinear):
            return Opaque(matrix)
        if not own:
            check_subclass(matrix)
        return matrix
    if scipy.sparse.issparse(matrix) and matrix.ndim == 2:
        entries = scipy.sparse.csc_array(matrix, copy=True)
        entries.data = finite_array("The matrix", entries.data)
        entries.sum_duplicates()
        return Explicit(entries)
    if not hasattr(matrix, "matvec"):
        if callable(matrix):
            raise InputError("A function is no operator. Wrap it and its adjoint in a pylops.FunctionOperator.")
        array = finite_array("The matrix", matrix)
        if array.ndim != 2:
            raise InputError(f"The matrix has shape {array.shape}. Give a 2-D array or an operator.")
        return Explicit(array)
    kind = type(matrix)
    reader = _READERS.get(kind.__name__) if _package(kind.__module__) in _STOCK and _as_its_class(matrix) else None
    return (reader or Opaque)(matrix)


def _package(module: str) -> str:
    return module.partition(".")[0]


def _as_its_class(operator: Any) -> bool:
    """Say whether no method has been replaced, on the instance or on a stock class."""
    kind = type(operator)
    if any(callable(getattr(kind, name, None)) for name in getattr(operator, "__dict__", ())):
        return False
    methods = (getattr(kind, name, None) for name in ("matvec", "rmatvec", "_matvec", "_rmatvec"))
    homes = {_package(getattr(method, "__globals__", {}).get("__name__", "")) for method in methods}
    return homes <= {*_STOCK, "igops"}


def multiply(left: Operator, right: Operator) -> Operator:
    """Return the product, merged into one structured operator where possible."""
    if left.shape[1] != right.shape[0]:
        raise InputError(f"Cannot multiply shapes {left.shape} and {right.shape}: the inner sizes differ.")
    if columns := _single_entries(right):
        return pick_columns(left, *columns)
    if isinstance(left, Explicit) and left.is_sparse and (rows := _single_entries(flipped(left, True, False))):
        return pick_rows(right, *rows)
    if isinstance(left, Kronecker) and isinstance(right, Kronecker):
        sizes = [factor.shape[1] for factor in left.factors]
        if sizes == [factor.shape[0] for factor in right.factors]:
            return Kronecker(*map(multiply, left.factors, right.factors))
    if isinstance(left, Kronecker) and isinstance(right, KhatriRao):
        sizes = [factor.shape[1] for factor in left.factors]
        if sizes == [len(matrix) for matrix, _ in right.factors]:
            pairs = zip(left.factors, right.factors, strict=True)
            factors = [(part.forward(in_precision(matrix.T, float)).T, index) for part, (matrix, index) in pairs]
            return KhatriRao._from_factors(factors, right.scale, product_type([left, right]))
    if isinstance(left, Explicit) and isinstance(right, Explicit):
        grows = left.shape[0] * right.shape[1] > max(left.entries.size + right.entries.size, 2**20)
        if not grows or (left.is_sparse and right.is_sparse and _sparse_product_size(left, right) <= 2**25):
            entries = in_precision(left.entries, float) @ right.entries
            return Explicit(entries.tocsc() if scipy.sparse.issparse(entries) else entries, product_type([left, right]))
    if isinstance(left, Rows) and not isinstance(merged := multiply(left.whole, right), Product):
        return pick_rows(merged, left.indices, left.scale)
    if isinstance(left, Product):  # (A·B)·C may merge as A·(B·C)
        return Product(left.left, multiply(left.right, right))
    return Product(left, right)


def _sparse_product_size(left: Explicit, right: Explicit) -> float:
    return float(np.diff(left.entries.tocsc().indptr).astype(float) @ np.diff(right.entries.tocsr().indptr))


def _single_entries(operator: Operator) -> tuple[Array, Array] | None:
    """Return the row and the value of each column's entry, if no column has more than one."""
    if not (isinstance(operator, Explicit) and operator.is_sparse):
        return None
    entries = operator.entries.tocsc()
    counts = np.diff(entries.indptr)
    if np.any(counts > 1):
        return None
    rows, values = np.zeros(len(counts), np.intp), np.zeros(len(counts), entries.dtype)
    rows[counts == 1], values[counts == 1] = entries.indices, entries.data
    return rows, values


def _identity(size: int) -> Operator:
    return Selection(int(size), np.arange(size), dtype=np.float32)


def _scaled(stock: Any) -> Operator:
    operator = convert(stock.args[0])
    # A complex factor does not pass through an operator that is linear only over the reals.
    pick, size = (pick_columns, operator.shape[1]) if operator.clinear else (pick_rows, operator.shape[0])
    return pick(operator, np.arange(size), np.full(size, finite_array("The scale factor", stock.args[1])))


def _kronecker(stock: Any) -> Operator:
    factors = convert(stock.Op1), convert(stock.Op2)
    return Kronecker(*factors) if all(factor.clinear for factor in factors) else Opaque(stock)


def _matrix(stock: Any) -> Operator:
    operator = convert(stock.A)
    return Kronecker(operator, _identity(np.prod(stock.otherdims))) if stock.reshape else operator


def _convolution(stock: Any) -> Operator:
    """Read a filter that serves the whole array, if that gives what the stock operator does."""
    inner = stock.Op if type(stock).__name__ == "Convolve1D" else stock
    kernel, dims = getattr(inner, "h", None), tuple(stock.dims)
    usable = isinstance(kernel, np.ndarray) and kernel.ndim == len(dims) and tuple(stock.dimsd) == dims
    if (
        usable
        and kernel is not None
        and kernel.size >= (_LONG_FILTER if len(dims) == 1 else 2)
        and _as_its_class(inner)
    ):
        ours = Convolution(dims, finite_array("The filter", kernel), single=is_single(stock.dtype))
        x = np.random.default_rng(0).standard_normal((1, stock.shape[1]))
        pairs = (ours.forward(x), stock.matvec(x[0])), (ours.backward(x), stock.rmatvec(x[0]))
        allowed = 1e-6 if is_single(kernel.dtype) else 1e-13
        if all(np.linalg.norm(mine - theirs) <= allowed * np.linalg.norm(theirs) for mine, theirs in pairs):
            return ours
    return Opaque(stock)


def _picked_entries(stock: Any) -> Operator:
    """Read an operator that only picks or reorders entries, by applying it to their numbers."""
    numbers = np.arange(stock.shape[1])
    return flipped(Selection(stock.shape[1], stock.matvec(numbers), dtype=np.float32), True, False)


def _stack(stock: Any, down: bool, across: bool) -> Operator:
    parts = [convert(part) for part in stock.ops]
    return (_merged_across(parts) if not down else None) or Blocks(parts, down=down, across=across)


def _merged_across(parts: Sequence[Operator]) -> Operator | None:
    """Merge one Kronecker or Khatri-Rao product per user, say, into a single fused product."""
    products = [pick_columns(p, np.arange(p.shape[1])) if isinstance(p, Kronecker) else p for p in parts]
    fusable = [product for product in products if isinstance(product, KhatriRao)]
    return side_by_side(fusable) if len(fusable) == len(parts) else None


def _inner(stock: Any) -> Operator:
    return convert(stock.args[0])


_READERS: dict[str, Callable[[Any], Operator]] = {
    "LinearOperator": lambda stock: convert(stock.Op),
    "MatrixLinearOperator": lambda stock: convert(stock.A),
    "_AdjointMatrixOperator": lambda stock: convert(stock.A),
    "MatrixMult": _matrix,
    "Diagonal": lambda stock: Diagonal(np.broadcast_to(stock.diag, stock.dims).ravel()),
    "Identity": lambda stock: _identity(stock.shape[0]) if stock.mode == "same" else Opaque(stock),
    "Zero": lambda stock: Explicit(scipy.sparse.csc_array(stock.shape, dtype=np.float32)),
    "Restriction": _picked_entries,
    "Transpose": _picked_entries,
    "Convolve1D": _convolution,
    "Convolve2D": _convolution,
    "ConvolveND": _convolution,
    "Kronecker": _kronecker,
    "HStack": lambda stock: _stack(stock, down=False, across=True),
    "VStack": lambda stock: _stack(stock, down=True, across=False),
    "BlockDiag": lambda stock: _stack(stock, down=True, across=True),
    "Block": lambda stock: convert(stock.Op),
    "_ScaledLinearOperator": _scaled,
    "_ProductLinearOperator": lambda stock: multiply(*map(convert, stock.args)),
    "_SumLinearOperator": lambda stock: Blocks([convert(part) for part in stock.args], down=False, across=False),
    "_AdjointLinearOperator": lambda stock: flipped(_inner(stock), True, True),
    "_TransposedLinearOperator": lambda stock: flipped(_inner(stock), True, False),
    "_ConjLinearOperator": lambda stock: flipped(convert(stock.Op), False, True),
    "_ColumnLinearOperator": lambda stock: pick_columns(convert(stock.Op), np.arange(stock.Op.shape[1])[stock.cols]),
}

Operator._converter = convert
Operator._multiplier = multiply
