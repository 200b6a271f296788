"""Linear algebra on sixteen small problems at once, one in each lane of a register. Only kernels call these.

A buffer is a float32 array of (slot, 2 · LANES), and a matrix fills its slots row by row.
"""

import math
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.compiling import compiled, helper
from igops.operators.kernels.lanes import (
    LANES,
    add_times,
    by_parts,
    conjugate,
    inverse_root,
    load,
    rotate,
    store,
    times,
    zero,
)

_MOST_SWEEPS = 8
_DIAGONAL = 1e-4  # the squared correlation that counts as none


@helper
def put(buffer: Array, slot: int, lane: int, value: complex) -> None:
    """Set one lane of a slot."""
    at = np.uint64(slot)
    buffer[at, np.uint64(lane)], buffer[at, np.uint64(LANES + lane)] = value.real, value.imag


@helper
def taken(buffer: Array, slot: int, lane: int) -> complex:
    """Return one lane of a slot."""
    at = np.uint64(slot)
    return complex(buffer[at, np.uint64(lane)], buffer[at, np.uint64(LANES + lane)])


@helper
def triangle(rows: int) -> int:
    """Return the entries in so many rows of a lower triangle, which is where the next row starts."""
    return rows * (rows + 1) // 2


@helper
def products(left: Array, left_start: int, right: Array, right_start: int, count: int) -> Any:
    """Return Σ conj(left) · right over two runs of slots."""
    along = across = zero(left)
    for k in range(count):  # in two sums, so that no multiplication waits for another
        real, imaginary = by_parts(load(left, left_start + k), load(right, right_start + k))
        along, across = along + real, across + imaginary
    return along + rotate(across)


@compiled
def row_products(left: Array, right: Array, length: int, out: Array) -> None:
    """Set out[i, j] to Σ conj(row j of ``left``) · row i of ``right``."""
    count = len(left) // length
    for j in range(count):
        for i in range(len(right) // length):
            store(out, i * count + j, products(left, j * length, right, i * length, length))


@compiled
def along_axis(values: Array, matrix: Array, length: int, stride: int) -> None:
    """Replace each vector along an axis of ``values`` by its ``row_products`` with a (length, length) matrix."""
    line = np.empty((length, 2 * LANES), np.float32)
    for block in range(0, len(values), length * stride):
        for start in range(block, block + stride):
            for k in range(length):
                store(line, k, load(values, start + k * stride))
            for k in range(length):
                store(values, start + k * stride, products(matrix, k * length, line, 0, length))


@compiled
def orthonormalise(rows: Array, length: int) -> None:
    """Gram and Schmidt, twice over, since the rows may be nearly alike."""
    for i in range(0, len(rows), length):
        for _ in range(2):
            for j in range(0, i, length):
                share = zero(rows) - products(rows, j, rows, i, length)
                for k in range(length):
                    store(rows, i + k, add_times(load(rows, i + k), share, load(rows, j + k)))
            scale = inverse_root(products(rows, i, rows, i, length), 1e-36)
            for k in range(length):
                store(rows, i + k, times(load(rows, i + k), scale))


@compiled
def diagonalise(matrix: Array, size: int, vectors: Array) -> None:
    """Jacobi's rotations. A Hermitian ``matrix`` is left with its eigenvalues. ``vectors`` has a row for each."""
    turn = np.zeros((3, 2 * LANES), np.float32)  # the cosine, the sine with its phase, and the shift of the diagonal
    vectors[: size * size] = 0
    for k in range(size):
        vectors[k * size + k, :LANES] = 1
    for _ in range(_MOST_SWEEPS):
        turned = False
        for p in range(size):
            for q in range(p + 1, size):
                if _rotation(matrix[p * size + p], matrix[q * size + q], matrix[p * size + q], turn):
                    _rotate(matrix, vectors, size, p, q, turn)
                    turned = True
        if not turned:
            break


@helper
def _rotation(first: Array, second: Array, across: Array, turn: Array) -> bool:
    needed = 0
    for lane in range(LANES):
        real, imaginary, half = across[lane], across[LANES + lane], (second[lane] - first[lane]) * np.float32(0.5)
        size = real * real + imaginary * imaginary
        needed += size > np.float32(_DIAGONAL) * abs(first[lane] * second[lane]) + np.float32(1e-16)
        ratio = np.float32(1) / (half + math.copysign(math.sqrt(half * half + size) + np.float32(1e-15), half))
        cosine = np.float32(1) / math.sqrt(np.float32(1) + size * ratio * ratio)
        turn[0, lane], turn[2, lane] = cosine, size * ratio
        turn[1, lane], turn[1, LANES + lane] = cosine * ratio * real, cosine * ratio * imaginary
    return needed > 0


@helper
def _rotate(matrix: Array, vectors: Array, size: int, p: int, q: int, turn: Array) -> None:
    cosine, sine = load(turn, 0), load(turn, 1)
    first, second = load(matrix, p * size + p) - load(turn, 2), load(matrix, q * size + q) + load(turn, 2)
    for k in range(size):
        a, b = load(matrix, p * size + k), load(matrix, q * size + k)
        a, b = times(cosine, a) - times(sine, b), add_times(times(cosine, b), conjugate(sine), a)
        store(matrix, p * size + k, a)
        store(matrix, q * size + k, b)
        if k != p and k != q:
            store(matrix, k * size + p, conjugate(a))
            store(matrix, k * size + q, conjugate(b))
        a, b = load(vectors, p * size + k), load(vectors, q * size + k)
        store(vectors, p * size + k, times(cosine, a) - times(conjugate(sine), b))
        store(vectors, q * size + k, add_times(times(cosine, b), sine, a))
    store(matrix, p * size + p, first)
    store(matrix, q * size + q, second)
    store(matrix, p * size + q, zero(matrix))
    store(matrix, q * size + p, zero(matrix))
