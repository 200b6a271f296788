"""Finds structure in the numbers of a dense factor: columns that an FFT can apply, and Kronecker products.

A *family* is a set of columns scale · modulation ⊙ exp(−2πj·row·bin/size) that share their modulation: the
cyclic shifts and delay taps of one pilot root. It is found however the matrix was composed.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from igops.arrays import Array, is_single
from igops.operators.kernels import fft

_MAX_ATTEMPTS = 96
_MAX_OVERSAMPLING = 32
_SHORTEST_FACTOR = 12  # rows; fewer would leave most of a register empty


@dataclass(frozen=True)
class Families:
    size: int  # of the FFT
    modulation: Array  # (family, row)
    family: Array  # (column,), −1 for a column that is applied as it stands
    bin: Array  # (column,)
    scale: Array  # (column,)


def unit_roots(size: int) -> Array:
    """Return exp(−2πj·k/size) for each k."""
    return np.exp(-2j * np.pi * np.arange(size) / size)


def _rounding(matrix: Array) -> float:
    """Return the relative error within which a structure counts as exact."""
    return 2e-6 if is_single(matrix.dtype) else 2e-12


def find_families(matrix: Array) -> Families:
    """Group the columns of ``matrix`` (row, column) wherever an FFT is cheaper than the matrix product."""
    rows, columns = matrix.shape
    rounding = _rounding(matrix)
    matrix = matrix.astype(np.complex128)
    family, frequency, scale = np.full(columns, -1), np.zeros(columns), np.ones(columns, np.complex128)
    modulations: list[Array] = []
    size = 1
    left = _with_a_twin(matrix, rounding)
    for _ in range(_MAX_ATTEMPTS):
        if len(left) < 8:
            break
        base = matrix[:, left[0]]
        members, cycles, first = _candidates(matrix, left, base)
        grid = _common_grid(cycles, size, rows)
        if grid and fft.operations(grid) + 8 * grid < 4 * rows * len(members):
            waves = unit_roots(grid)[np.outer(np.arange(rows), np.rint(cycles * grid).astype(int)) % grid]
            waves *= base[:, None]
            gains = matrix[first, members] / waves[first]
            error = np.abs(waves * gains - matrix[:, members]).max(axis=0)
            exact = error <= rounding * np.abs(gains) * np.abs(base).max()
            if exact.sum() > 1:
                members = members[exact]
                family[members], frequency[members], scale[members] = (
                    len(modulations),
                    cycles[exact],
                    gains[exact],
                )
                modulations.append(base)
                size = grid
        left = np.setdiff1d(left[1:], members, assume_unique=True)
    bins = np.rint(frequency * size).astype(np.intp) % size
    return Families(size, np.array(modulations, np.complex128).reshape(-1, rows), family, bins, scale)


def _with_a_twin(matrix: Array, rounding: float) -> Array:
    """Return the columns whose magnitudes may be in proportion to another's, as those of a family are."""
    sizes = np.abs(matrix)
    marks = np.random.default_rng(0).random(len(matrix)) @ sizes / np.maximum(sizes.sum(axis=0), 1e-300)
    order = np.argsort(marks)
    close = np.diff(marks[order]) <= 4 * len(matrix) * rounding
    return np.sort(order[np.r_[close, False] | np.r_[False, close]])


def _candidates(matrix: Array, among: Array, base: Array) -> tuple[Array, Array, int]:
    """Return the columns that look like ``base`` times a tone on four rows, their frequencies, and one row."""
    support = np.flatnonzero(np.abs(base) > 1e-3 * np.abs(base).max())
    if len(support) < 4:
        return among[:0], np.zeros(0), 0
    pair = int(np.argmin(np.diff(support)))
    probes = support[[pair, pair + 1, len(support) * 3 // 7, -1]]
    ratios = matrix[np.ix_(probes, among)] / base[probes, None]
    cycles = -np.angle(ratios[1] * ratios[0].conj()) / (2 * np.pi * (probes[1] - probes[0]))
    expected = ratios[0] * np.exp(-2j * np.pi * np.outer(probes - probes[0], cycles))
    alike = np.abs(ratios - expected).max(axis=0) < 1e-3 * np.abs(ratios[0])
    # The phase across the whole band gives the frequency far more sharply than two adjacent rows do.
    cycles -= np.angle(ratios[3] * expected[3].conj()) / (2 * np.pi * (probes[3] - probes[0]))
    return among[alike], cycles[alike], int(probes[0])


def _common_grid(cycles: Array, size: int, rows: int) -> int:
    """Return the smallest multiple of ``size`` on which every frequency is a bin, or 0 if none is near."""
    limit = _MAX_OVERSAMPLING * rows
    while (off := np.abs(cycles * size - np.rint(cycles * size)) > 1e-4).any():
        finer = math.lcm(size, Fraction(float(cycles[np.argmax(off)])).limit_denominator(limit).denominator)
        if finer == size or finer > limit:
            return 0
        size = finer
    return size


def kronecker_rows(matrix: Array) -> tuple[Array, Array, Array] | None:
    """Find whether column n is upper[:, index[n]] ⊗ lower[:, n] for a few upper columns, as steering vectors are.

    Return ``upper``, ``index`` and ``lower``, or None.
    """
    rows, columns = matrix.shape
    rounding, size = _rounding(matrix), np.abs(matrix).max(axis=0)
    if np.any(np.abs(matrix[0]) <= 1e-3 * size):
        return None
    for width in range(_SHORTEST_FACTOR, rows // 2 + 1):
        if rows % width:
            continue
        upper = matrix[::width] / matrix[0]
        first, index = np.unique(np.round(upper, 4) + 0, axis=1, return_index=True, return_inverse=True)[1:]
        upper, index, lower = upper[:, first], index.ravel(), matrix[:width]
        if 4 * len(first) <= columns:
            error = np.abs((upper[:, None, index] * lower).reshape(rows, -1) - matrix)
            if np.all(error <= rounding * size):
                return upper, index, lower
    return None
