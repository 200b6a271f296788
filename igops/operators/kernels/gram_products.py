"""Products with AᴴA that a compiled iteration can call, for the operators that have a ``compiled_gram``.

That is a tuple of arrays, in one of two forms:

- ``(grams,)``: the (problem, column, column) matrices themselves, in double precision.
- ``(gram, index, vectors)``: one problem whose column n is vectors[n] ⊗ r[index[n]], where ``gram`` holds the products
  of the r. Both matrices are complex64.
"""

from typing import Any

import numpy as np
from numba.extending import overload

from igops.arrays import Array
from igops.compiling import ANY_ORDER, brief, compiled
from igops.operators.kernels.lanes import REGISTER_BYTES, dot, load
from igops.operators.kernels.rows import add_row, inner
from igops.operators.kernels.small_matrices import products

_LANES = REGISTER_BYTES // 8  # in double precision


def gram_product(form: tuple, problem: int, x: Array, out: Array) -> None:
    """Set ``out`` to AᴴA·x for one problem. Only kernels can call it."""
    raise TypeError("gram_product runs only in compiled code.")


@overload(gram_product, jit_options={"fastmath": ANY_ORDER, "error_model": "numpy", "forceinline": True}, strict=False)
def _by_form(form: Any, problem: Any, x: Any, out: Any) -> Any:
    return _held if len(form) == 1 else _factored


def _held(form: tuple, problem: int, x: Array, out: Array) -> None:
    grams = form[0]
    for i in range(len(x)):
        out[i] = 0
    for j in range(len(x)):  # by rows of the Hermitian matrix, so that no sum waits for another
        value = x[j]
        for i in range(len(x)):
            out[i] += grams[problem, j, i].conjugate() * value


def _factored(form: tuple, problem: int, x: Array, out: Array) -> None:
    gram, index, vectors = form
    image = np.dot(gram, summed_vectors(index, vectors, x, len(gram)))
    for n in range(len(x)):
        out[n] = inner(vectors, n, image, index[n])


@brief
def summed_vectors(index: Array, vectors: Array, x: Array, count: int) -> Array:
    """Return the sum of x[n]·vectors[n] over the n of each index, (count, entry)."""
    sums = np.zeros((count, vectors.shape[1]), np.complex64)
    for n in range(len(index)):
        add_row(sums, index[n], vectors, n, x[n])
    return sums


@brief
def vector_products(index: Array, vectors: Array, rows: Array) -> Array:
    """Return the product of vectors[n] with rows[batch, index[n]], (batch, n)."""
    result = np.empty((len(rows), len(index)), np.complex128)
    for batch in range(len(rows)):
        for n in range(len(index)):
            result[batch, n] = inner(vectors, n, rows, batch * rows.shape[1] + index[n])
    return result


@brief
def factored_diagonal(gram: Array, index: Array, vectors: Array) -> Array:
    """Return diag(AᴴA) of the second form."""
    result = np.empty(len(index))
    for n in range(len(index)):
        result[n] = np.float64(inner(vectors, n, vectors, n).real) * gram[index[n], index[n]].real
    return result


@compiled
def stacked_grams(entries: Array, out: Array) -> None:
    """Set ``out``, a real view of (problem, column, column), to each AᴴA in double precision."""
    _, rows, columns = entries.shape
    tiles, parts = (rows + _LANES - 1) // _LANES, out.shape[2] // columns
    slots, ones = np.zeros((columns * tiles, 2 * _LANES)), np.zeros(2 * _LANES)
    ones[:_LANES] = 1
    for problem in range(len(entries)):
        for m in range(rows):
            tile, lane = m // _LANES, m % _LANES
            for n in range(columns):
                value, slot = entries[problem, m, n], np.uint64(n * tiles + tile)
                slots[slot, np.uint64(lane)], slots[slot, np.uint64(_LANES + lane)] = value.real, value.imag
        for i in range(columns):
            for j in range(i + 1):
                total = dot(load(ones, 0), products(slots, i * tiles, slots, j * tiles, tiles))
                out[problem, i, parts * j] = out[problem, j, parts * i] = total.real
                if parts == 2:
                    imaginary = total.imag if i != j else 0.0
                    out[problem, i, 2 * j + 1], out[problem, j, 2 * i + 1] = imaginary, -imaginary


@compiled
def stacked_adjoint(entries: Array, y: Array, out: Array) -> None:
    """Add each Aᴴy to (batch, problem, column) ``out``, in the precision of that, for (batch, problem, row) ``y``."""
    for problem in range(len(entries)):
        for batch in range(len(y)):
            total = out[batch, problem]
            for m in range(entries.shape[1]):
                value, row = y[batch, problem, m], entries[problem, m]
                for n in range(len(row)):
                    total[n] += row[n].conjugate() * value
