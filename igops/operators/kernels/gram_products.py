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
from igops.operators.kernels.rows import add_row, inner


def gram_product(form: tuple, problem: int, x: Array, out: Array) -> None:
    """Set ``out`` to AᴴA·x for one problem. Only kernels can call it."""
    raise TypeError("gram_product runs only in compiled code.")


@overload(gram_product, jit_options={"fastmath": ANY_ORDER, "error_model": "numpy"}, strict=False)
def _by_form(form: Any, problem: Any, x: Any, out: Any) -> Any:
    return _held if len(form) == 1 else _factored


def _held(form: tuple, problem: int, x: Array, out: Array) -> None:
    gram = form[0][problem]
    for i in range(len(x)):
        total = gram[i, 0] * x[0]
        for j in range(1, len(x)):
            total += gram[i, j] * x[j]
        out[i] = total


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
def stacked_grams(parts: Array, out: Array) -> None:
    """Set ``out`` to each AᴴA in double precision. Both are real views, (problem, row or column, column · part)."""
    own, width = np.empty(parts.shape[1:]), parts.shape[2]
    products = np.empty((width, width))
    for problem in range(len(parts)):
        for m in range(len(own)):
            for n in range(width):
                own[m, n] = parts[problem, m, n]
        if out.shape[1] == width:
            np.dot(own.T, own, out[problem])
            continue
        np.dot(own.T, own, products)
        for i in range(width // 2):
            for j in range(width // 2):
                out[problem, i, 2 * j] = products[2 * i, 2 * j] + products[2 * i + 1, 2 * j + 1]
                out[problem, i, 2 * j + 1] = products[2 * i, 2 * j + 1] - products[2 * i + 1, 2 * j]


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
