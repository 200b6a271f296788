"""A path's spatial modes, from its noisy sample covariance.

A path is narrow along each axis of the array, so most products of those axes' own eigenvectors hold only noise, and are
weighted out. Nothing is assumed of the antennas' gains, and in any other order it does no harm. One step of subspace
iteration then moves the old modes on.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.compiling import compiled, helper
from igops.operators.kernels.lanes import LANES, add_times, conjugate, load, store, times, zero
from igops.operators.kernels.small_matrices import (
    along_axis,
    diagonalise,
    orthonormalise,
    products,
    put,
    row_products,
    taken,
    triangle,
)

# Plain choices, not tuned.
_SURE = 2.5  # standard deviations of the noise, which a power must pass to be believed
_CAUTION = 2.0  # times the noise of a mean over the soundings, at which a direction's weight is a half
_LONGEST = 16  # antennas along an axis. A plane wave on a longer one is a product of waves on two shorter ones.


@cache
def array_axes(shape: tuple[int, ...]) -> Array:
    """Return the lengths of the axes for ``renew_modes``."""
    lengths: list[int] = []
    for length in shape:
        part = max(k for k in range(1, math.isqrt(length) + 1) if length % k == 0) if length > _LONGEST else 1
        lengths += [length // part, part]
    return np.array([length for length in lengths if length > 1], np.int64)


@compiled
def renew_modes(
    covariance: Array, chosen: Array, axes: Array, covariance_error: Array, precision: Array, modes: Array, power: Array
) -> None:
    """Replace the orthonormal (path, mode, antenna) modes and the powers of up to LANES paths, strongest first.

    ``covariance`` is packed. Its noise is taken off, which leaves an error of ``covariance_error`` in each entry.
    """
    count, size = modes.shape[1:]
    inside, unit = _unpacked(covariance, chosen, covariance_error)
    start = np.zeros((count * size, 2 * LANES), np.float32)
    chance, caution = np.ones(LANES), np.ones(LANES)
    for lane, path in enumerate(chosen):
        chance[lane], caution[lane] = covariance_error[path] / unit[lane], _CAUTION / (precision[path] * unit[lane])
        for m in range(count):
            for a in range(size):
                put(start, m * size + a, lane, modes[path, m, a])
    into, back, separable, diagonal = _axis_bases(inside, size, axes, chance)
    weight, shift = _weights(diagonal, separable, chance, caution)

    # The few modes are turned to the axes and back, which costs less than turning the covariance once.
    trial, image = np.empty_like(start), np.empty_like(start)
    _turn(start, into, axes, size)
    _weigh(start, weight, image)
    _turn(image, back, axes, size)
    _hermitian_products(inside, image, size, trial)
    _turn(trial, into, axes, size)
    _weigh(trial, weight, trial)
    for k in range(len(trial)):
        store(trial, k, load(trial, k) + times(load(start, k), load(shift, k % size)))
    orthonormalise(trial, size)
    _weigh(trial, weight, start)
    _turn(start, back, axes, size)
    small, vectors = _projected(inside, start, size, image), np.empty((count**2, 2 * LANES), np.float32)
    diagonalise(small, count, vectors)
    along_axis(trial, vectors, count, size)
    _turn(trial, back, axes, size)

    for lane, path in enumerate(chosen):
        for m in range(count):
            own, rank = small[m * count + m, lane], 0
            for other in range(count):
                value = small[other * count + other, lane]
                rank += value > own or (value == own and other < m)
            power[path, rank] = max(own, 0) * unit[lane]
            for a in range(size):
                modes[path, rank, a] = taken(trial, m * size + a, lane)


@helper
def _entry(lower: Array, first: int, i: int, j: int) -> Any:
    """Return an entry of the Hermitian matrix whose lower triangle starts at the slot ``first``."""
    return load(lower, first + triangle(i) + j) if j <= i else conjugate(load(lower, first + triangle(j) + i))


@helper
def _unpacked(covariance: Array, chosen: Array, covariance_error: Array) -> tuple[Array, Array]:
    """Return the lower triangles of the conjugate covariances across the lanes, each in a unit of its own."""
    size = covariance.shape[1]
    inside, unit, scale = (
        np.zeros((triangle(size), 2 * LANES), np.float32),
        np.ones(LANES),
        np.zeros(2 * LANES, np.float32),
    )
    for i in range(size):
        for lane, path in enumerate(chosen):
            for j in range(i + 1):
                inside[np.uint64(triangle(i) + j), lane] = covariance[np.uint64(path), i, j]
            for j in range(i, size):
                inside[np.uint64(triangle(j) + i), LANES + lane] = covariance[np.uint64(path), i, np.uint64(j)]
    for lane, path in enumerate(chosen):
        unit[lane] = size * covariance_error[path]
        for a in range(size):
            unit[lane] += abs(covariance[path, a, a])
        scale[lane] = 1 / unit[lane]
    for k in range(len(inside)):
        store(inside, k, times(load(inside, k) * (0.5 - 0.5j), load(scale, 0)))
    return inside, unit


@helper
def _axis_bases(inside: Array, size: int, axes: Array, chance: Array) -> tuple[Array, Array, Array, Array]:
    """Return the matrices that turn each axis to its eigenvectors, and those that turn it back.

    Then, for each product of eigenvectors, its share of the power if the axes were independent, and its own power.
    """
    longest, blocks, stride = axes.max() if len(axes) else 1, inside, size
    into, separable = np.empty((len(axes), longest**2, 2 * LANES), np.float32), np.ones((size, LANES))
    back, own = np.empty_like(into), np.empty((longest**2, 2 * LANES), np.float32)
    for axis in range(len(axes)):
        length, side, stride = axes[axis], stride, stride // axes[axis]
        for i in range(length):
            for j in range(length):
                total = zero(inside)
                for first in range(0, len(blocks), triangle(side)):
                    for at in range(stride):
                        total = total + _entry(blocks, first, j * stride + at, i * stride + at)
                store(own, i * length + j, total)
        diagonalise(own, length, into[axis])
        for lane in range(LANES):
            level, total_power = math.sqrt(size) * chance[lane], 0.0
            for k in range(length):
                own[k * length + k, lane] = max(own[k * length + k, lane] - level, 0.05 * level + 1e-30)
                total_power += own[k * length + k, lane]
            for a in range(size):
                separable[a, lane] *= own[(a // stride % length) * (length + 1), lane] / total_power
        for k in range(length**2):
            store(back[axis], k % length * length + k // length, conjugate(load(into[axis], k)))
        blocks = _diagonal_blocks(blocks, into[axis], length, stride)
    return into, back, separable, blocks


@helper
def _diagonal_blocks(blocks: Array, vectors: Array, length: int, side: int) -> Array:
    """Turn the first axis of some lower triangles to ``vectors``, and return each one's diagonal blocks, as such."""
    count, area = len(blocks) // triangle(length * side), length**2
    outer, line = np.empty((length * area, 2 * LANES), np.float32), np.empty((area, 2 * LANES), np.float32)
    for k in range(length**2):
        for j in range(length):
            store(outer, k * length + j, times(conjugate(load(vectors, k)), load(vectors, k - k % length + j)))
    result = np.empty((count * length * triangle(side), 2 * LANES), np.float32)
    for block in range(count):
        for a in range(side):
            for b in range(a + 1):
                for i in range(length):
                    for j in range(length):
                        entry = _entry(blocks, block * triangle(length * side), i * side + a, j * side + b)
                        store(line, i * length + j, entry)
                for k in range(length):
                    at = (block * length + k) * triangle(side) + triangle(a) + b
                    store(result, at, products(outer, k * area, line, 0, area))
    return result


@helper
def _weights(diagonal: Array, separable: Array, chance: Array, caution: Array) -> tuple[Array, Array]:
    """Return each product's weight, and shifts that make the largest eigenvalues the largest in size."""
    size = len(separable)
    weight, shift = np.zeros((size, 2 * LANES), np.float32), np.zeros((size, 2 * LANES), np.float32)
    for lane in range(LANES):
        total = 0.0
        for a in range(size):
            total += diagonal[a, lane]
        total = max(total, math.sqrt(size) * chance[lane])
        for a in range(size):
            power = max(separable[a, lane] * total, diagonal[a, lane] - _SURE * chance[lane])
            weight[a, lane] = power / (power + caution[lane])
            shift[a, lane] = 2 * math.sqrt(size) * chance[lane] * weight[a, lane] ** 2 + 1e-7
    return weight, shift


@helper
def _weigh(rows: Array, weight: Array, out: Array) -> None:
    for first in range(0, len(rows), len(weight)):
        for a in range(len(weight)):
            store(out, first + a, times(load(rows, first + a), load(weight, a)))


@compiled
def _turn(rows: Array, matrices: Array, axes: Array, stride: int) -> None:
    for axis in range(len(axes)):
        stride //= axes[axis]
        along_axis(rows, matrices[axis], axes[axis], stride)


@helper
def _hermitian_products(inside: Array, rows: Array, size: int, out: Array) -> None:
    """Set each row of ``out`` to the covariance times that of ``rows``."""
    line = np.empty((size, 2 * LANES), np.float32)
    for i in range(size):
        for j in range(size):
            store(line, j, _entry(inside, 0, i, j))
        for first in range(0, len(rows), size):
            store(out, first + i, products(line, 0, rows, first, size))


@helper
def _projected(inside: Array, rows: Array, size: int, spare: Array) -> Array:
    """Return the transpose of the covariance between some rows, as that of its lower half plus the adjoint."""
    count = len(rows) // size
    for i in range(size):
        half = load(inside, triangle(i) + i) * 0.5
        for first in range(0, len(rows), size):
            below = products(inside, triangle(i), rows, first, i)
            store(spare, first + i, add_times(below, half, load(rows, first + i)))
    lower, whole = np.empty((count**2, 2 * LANES), np.float32), np.empty((count**2, 2 * LANES), np.float32)
    row_products(rows, spare, size, lower)
    for k in range(count**2):
        store(whole, k, load(lower, k) + conjugate(load(lower, k % count * count + k // count)))
    return whole
