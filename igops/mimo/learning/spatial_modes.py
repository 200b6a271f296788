"""A path's spatial modes, from its noisy sample covariance.

A path is narrow along each axis of the array, so most products of those axes' own eigenvectors hold only noise, and are
weighted out. Nothing is assumed of the antennas' gains, and in any other order it does no harm. One step of subspace
iteration then moves the old modes on.
"""

import math
from functools import cache

import numpy as np

from igops.arrays import Array
from igops.compiling import compiled, helper
from igops.operators.kernels.lanes import LANES, add_product, conjugate, load, store, times, zero
from igops.operators.kernels.small_matrices import along_axis, diagonalise, orthonormalise, put, row_products, taken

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
    bases, separable = _into_axes(inside, start, axes, chance)
    shift = _weigh(inside, separable, chance, caution)

    trial, image = np.empty_like(start), np.empty_like(start)
    row_products(inside, start, size, trial)
    for k in range(len(trial)):
        store(trial, k, load(trial, k) + times(load(start, k), load(shift, k % size)))
    orthonormalise(trial, size)
    small, vectors = np.empty((count**2, 2 * LANES), np.float32), np.empty((count**2, 2 * LANES), np.float32)
    row_products(inside, trial, size, image)
    row_products(trial, image, size, small)  # the transpose, whose eigenvectors are the conjugates
    diagonalise(small, count, vectors)
    along_axis(trial, vectors, count, size)
    stride = size
    for axis in range(len(axes)):
        stride //= axes[axis]
        along_axis(trial, bases[axis], axes[axis], stride)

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
def _unpacked(covariance: Array, chosen: Array, covariance_error: Array) -> tuple[Array, Array]:
    """Return the covariances across the lanes, each in a unit of its own."""
    size = covariance.shape[1]
    inside, unit, scale = np.empty((size**2, 2 * LANES), np.float32), np.ones(LANES), np.zeros(2 * LANES, np.float32)
    for lane, path in enumerate(chosen):
        unit[lane] = size * covariance_error[path]
        for a in range(size):
            unit[lane] += abs(covariance[path, a, a])
        scale[lane] = 1 / unit[lane]
    for i in range(size):
        for j in range(size):
            store(inside, i * size + j, zero(inside))
        for lane, path in enumerate(chosen):
            for j in range(size):
                inside[np.uint64(i * size + j), lane] = covariance[np.uint64(path), i, j]
        for j in range(i + 1):
            entry = add_product(load(inside, i * size + j) * (0.5 + 0.5j), load(inside, j * size + i), 0.5 - 0.5j)
            entry = times(entry, load(scale, 0))
            store(inside, i * size + j, entry)
            store(inside, j * size + i, conjugate(entry))
    return inside, unit


@helper
def _into_axes(inside: Array, start: Array, axes: Array, chance: Array) -> tuple[Array, Array]:
    """Turn both to the axes' eigenvectors. Return the matrices that turn back, and each product's share of power."""
    size = stride = int(math.sqrt(len(inside)) + 0.5)
    longest = axes.max() if len(axes) else 1
    bases, separable = np.empty((len(axes), longest**2, 2 * LANES), np.float32), np.ones((size, LANES))
    own, vectors = np.empty((longest**2, 2 * LANES), np.float32), np.empty((longest**2, 2 * LANES), np.float32)
    for axis in range(len(axes)):
        length = axes[axis]
        stride //= length
        for i in range(length):
            for j in range(length):
                total = zero(inside)
                for block in range(0, size, length * stride):
                    for at in range(block, block + stride):
                        total = total + load(inside, (at + i * stride) * size + at + j * stride)
                store(own, i * length + j, total)
        diagonalise(own, length, vectors)
        for lane in range(LANES):
            level, total_power = math.sqrt(size) * chance[lane], 0.0
            for k in range(length):
                own[k * length + k, lane] = max(own[k * length + k, lane] - level, 0.05 * level + 1e-30)
                total_power += own[k * length + k, lane]
            for a in range(size):
                separable[a, lane] *= own[(a // stride % length) * (length + 1), lane] / total_power
        for i in range(length):
            for j in range(length):
                store(own, i * length + j, conjugate(load(vectors, i * length + j)))
                store(bases[axis], j * length + i, load(own, i * length + j))
        along_axis(start, vectors, length, stride)
        along_axis(inside, vectors, length, stride * size)
        along_axis(inside, own, length, stride)
    return bases, separable


@helper
def _weigh(inside: Array, separable: Array, chance: Array, caution: Array) -> Array:
    """Weight and conjugate the covariances. Return shifts that make the largest eigenvalues the largest in size."""
    size = len(separable)
    weight, shift = np.zeros((size, 2 * LANES), np.float32), np.zeros((size, 2 * LANES), np.float32)
    for lane in range(LANES):
        total = 0.0
        for a in range(size):
            total += inside[a * size + a, lane]
        total = max(total, math.sqrt(size) * chance[lane])
        for a in range(size):
            power = max(separable[a, lane] * total, inside[a * size + a, lane] - _SURE * chance[lane])
            weight[a, lane] = power / (power + caution[lane])
            shift[a, lane] = 2 * math.sqrt(size) * chance[lane] * weight[a, lane] ** 2 + 1e-7
    for i in range(size):
        for j in range(size):
            entry = times(conjugate(load(inside, i * size + j)), times(load(weight, i), load(weight, j)))
            store(inside, i * size + j, entry)
    return shift
