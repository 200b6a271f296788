"""Fourier sums between whole frequencies and any positions, for many rows at once, in single precision.

An FFT on a finer grid and a short interpolation give each sum to about 1e-6 of the largest. Sixteen rows share each
register and each weight. That makes it several times quicker than FINUFFT and ducc0, which take one row at a time.
"""

import math
from functools import cache
from typing import Any

import numpy as np
import scipy.fft
import scipy.special

from igops.arrays import Array
from igops.compiling import brief, compiled, helper
from igops.operators.kernels import fft
from igops.operators.kernels.lanes import LANES, add_times, conjugate, dot, load, store, store_columns, zero
from igops.operators.kernels.small_matrices import put, taken, triangle

WIDTH = 8  # grid points that one position touches
FINER = 1.5  # times the grid points that the band needs
_SHAPE = 0.98 * math.pi * WIDTH * (1 - 1 / (2 * FINER))  # Kaiser and Bessel's β
_PEAK = float(scipy.special.i0(_SHAPE))
_TABLE = 1024  # rows to a grid step
_TERMS = 12  # of a Taylor series in an angle of at most π/3, which leave under 1e-9


def window(distance: Array) -> Array:
    """Return the interpolation's weight at so many grid steps from a position, up to WIDTH / 2."""
    return np.asarray(scipy.special.i0(_SHAPE * np.sqrt(np.maximum(1 - (2 * distance / WIDTH) ** 2, 0))) / _PEAK)


@helper
def window_inverse(cycles: Any) -> Any:
    """Return the reciprocal of the window's Fourier transform, at so many cycles in a grid step."""
    root = np.sqrt(_SHAPE**2 - (np.pi * WIDTH * cycles) ** 2)
    return root * _PEAK / (WIDTH * np.sinh(root))


@cache
def _weights() -> Array:
    return window(np.arange(_TABLE + 2)[:, None] / _TABLE + WIDTH // 2 - 1 - np.arange(WIDTH)).astype(np.float32)


@cache
def _quick_size(least: int) -> int:
    sizes = {scipy.fft.next_fast_len(math.ceil(least * (1 + k / 50)), True) for k in range(10)}
    return int(min(sizes, key=lambda size: size * (3 + sum(1 + (radix == 5) / 2 for radix, _ in fft.passes(size)))))


class Gridding:
    """Sums over the waves exp(−2πj · (``indices`` − ``centre``) · x / ``period``), with an entry for each index."""

    def __init__(self, indices: Array, period: float, centre: float) -> None:
        stride = max(1, int(np.gcd.reduce(indices - indices.min())))
        middle = indices.min() + np.ptp(indices) // stride // 2 * stride
        self._numbers = (indices - middle) // stride
        self.size = size = _quick_size(max(math.ceil(FINER * (np.ptp(self._numbers) + 2)), WIDTH))
        self.rate, self.turn = stride * size / period, float(2 * np.pi * (middle - centre) / period)
        """The grid steps, and the radians of the middle wave, in one unit of x."""
        self._boost = window_inverse.py_func(self._numbers / size)  # type: ignore[attr-defined]
        inputs, outputs = fft.slots(size)
        self._into, self._out_of = inputs[-self._numbers % size], inputs[self._numbers % size]
        self._plan = fft.passes(size), np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)
        self._layout = self.rate, self.turn, np.resize(outputs, size + WIDTH), _weights()

    def factor(self, weights: Array | float) -> Array:
        """Return weights for the indices in the form that ``analyse`` and ``synthesise`` take."""
        return np.asarray(self._boost * weights, np.complex64)

    def analyse(self, values: Array, factor: Array) -> Array:
        """Return the grid of (row, index) values times the conjugate of ``factor``, for ``sample``."""
        return np.asarray(_analyse(values, factor, self._into, *self._plan))

    def sample(self, grid: Array, x: Array, scale: complex, out: Array) -> None:
        """Set (position, row) ``out`` to ``scale`` times the sums of the analysed values with the conjugate waves."""
        _sample(grid, self._layout, x, complex(scale), out)

    def power(self, grid: Array, x: Array, place: Array, kept: Array) -> Array:
        """Return the squared norm over the rows of what ``sample`` gives, (position,).

        The samples with a ``place`` of zero or more go there in ``kept``, (place, register, 2 · LANES).
        """
        return np.asarray(_power(grid, self._layout, x, place, kept))

    def synthesise(self, gains: Array, x: Array, scale: Array, factor: Array, out: Array, start: Array | None) -> None:
        """Set (row, index) ``out`` to ``factor`` times the sum of waves with (position, row) gains, plus ``start``.

        ``scale`` is complex, (position,).
        """
        given = out[:0] if start is None else start
        _synthesise(gains, self._layout, x, scale, factor, self._out_of, *self._plan, given, out)

    def series(self, weights: Array) -> Array:
        """Return a table from which ``product`` gives Σ weights · wave(x) in double precision, (grid point, term)."""
        terms, step = np.zeros((self.size, _TERMS), complex), -2j * np.pi * self._numbers[:, None] / self.size
        terms[self._numbers % self.size] = np.cumprod(np.hstack([weights[:, None], step / np.arange(1, _TERMS)]), 1)
        return np.asarray(scipy.fft.fft(terms, axis=0, overwrite_x=True))


@helper
def product(series: Array, table: int, steps: float) -> complex:
    """Return the sum in ``series[table]`` at so many grid steps, without the middle wave."""
    nearest = math.floor(steps + 0.5)
    rest, row = steps - nearest, np.uint64(nearest % series.shape[1])
    real = imaginary = 0.0
    for term in range(_TERMS - 2, -1, -2):  # in pairs, which halves the chain of sums that wait for each other
        even, odd = series[table, row, term], series[table, row, term + 1]
        real = real * (rest * rest) + (even.real + rest * odd.real)
        imaginary = imaginary * (rest * rest) + (even.imag + rest * odd.imag)
    return complex(real, imaginary)


@helper
def _locate(layout: tuple, x: float, weights: Array) -> int:
    """Set the (WIDTH,) ``weights`` of a position, and return its first grid point."""
    rate, _, slots, table = layout
    whole = math.floor(rate * x)
    place = (rate * x - whole) * _TABLE
    row, rest = int(place), np.float32(place - int(place))
    for k in range(WIDTH):
        weights[k] = table[row, k] + rest * (table[row + 1, k] - table[row, k])
    return (whole - WIDTH // 2 + 1) % (len(slots) - WIDTH)


@helper
def _interpolated(grid: Array, tile: int, slots: Array, first: int, weights: Array) -> Array:
    """Return one register of rows at the position that ``_locate`` found, without the middle wave."""
    total = zero(grid)
    for k in range(WIDTH):
        total = total + load(grid, tile * grid.shape[1] + slots[first + k]) * weights[k]
    return total


@helper
def unit_phase(angle: float) -> complex:
    """Return exp(j·angle)."""
    return complex(math.cos(angle), math.sin(angle))


@compiled
def _analyse(values: Array, factor: Array, into: Array, passes: Array, roots: Array) -> Array:
    grid = np.empty(((len(values) + LANES - 1) // LANES, len(roots), 2 * LANES), np.float32)
    spare = np.zeros((1, 2 * LANES), np.float32)
    for tile in range(len(grid)):
        own, first = grid[tile], tile * LANES
        for row in range(len(own)):
            store(own, row, zero(own))
        for n, slot in enumerate(into):
            for lane in range(min(LANES, len(values) - first)):
                put(own, slot, lane, values[np.uint64(first + lane), n])
        for n in range(len(into)):
            store(own, into[n], load(own, into[n]) * factor[n].conjugate())
        fft.transform(own, passes, roots, spare, np.bool_(False))
    return grid


@brief
def _sample(grid: Array, layout: tuple, x: Array, scale: complex, out: Array) -> None:
    weights, one = np.empty(WIDTH, np.float32), np.empty((1, 2 * LANES), np.float32)
    for p in range(len(x)):
        first, factor = _locate(layout, x[p], weights), scale * unit_phase(layout[1] * x[p])
        for tile in range(len(grid)):
            store(one, 0, _interpolated(grid, tile, layout[2], first, weights) * factor)
            for lane in range(min(LANES, out.shape[1] - tile * LANES)):
                out[p, np.uint64(tile * LANES + lane)] = taken(one, 0, lane)


@compiled
def _power(grid: Array, layout: tuple, x: Array, place: Array, kept: Array) -> Array:
    weights, result, ones = np.empty(WIDTH, np.float32), np.empty(len(x)), np.zeros(2 * LANES, np.float32)
    ones[:LANES] = 1
    for p in range(len(x)):
        first, total = _locate(layout, x[p], weights), zero(grid)
        turn = np.complex64(unit_phase(layout[1] * x[p]) if place[p] >= 0 else 0j)
        for tile in range(len(grid)):
            value = _interpolated(grid, tile, layout[2], first, weights)
            total = add_times(total, conjugate(value), value)
            if place[p] >= 0:
                store(kept, place[p] * len(grid) + tile, value * turn)
        result[p] = dot(total, load(ones, 0)).real
    return result


@compiled
def _synthesise(
    gains: Array,
    layout: tuple,
    x: Array,
    scale: Array,
    factor: Array,
    out_of: Array,
    passes: Array,
    roots: Array,
    start: Array,
    out: Array,
) -> None:
    grid, one = np.empty((len(roots), 2 * LANES), np.float32), np.zeros((1, 2 * LANES), np.float32)
    weights, slots = np.empty(WIDTH, np.float32), layout[2]
    for first in range(0, len(out), LANES):
        lanes = min(LANES, len(out) - first)
        for slot in range(len(grid)):
            store(grid, slot, zero(grid))
        for p in range(len(x)):
            for lane in range(lanes):
                put(one, 0, lane, gains[p, np.uint64(first + lane)])
            at, gain = _locate(layout, x[p], weights), load(one, 0) * (scale[p] * unit_phase(-layout[1] * x[p]))
            for k in range(WIDTH):
                store(grid, slots[at + k], load(grid, slots[at + k]) + gain * weights[k])
        fft.transform(grid, passes, roots, one, np.bool_(True))
        bulk = len(out_of) // 4 * 4 if lanes == LANES else 0
        for n in range(0, bulk, 4):
            a, b = load(grid, out_of[n]) * factor[n], load(grid, out_of[n + 1]) * factor[n + 1]
            c, d = load(grid, out_of[n + 2]) * factor[n + 2], load(grid, out_of[n + 3]) * factor[n + 3]
            store_columns(out, first, n, (a, b, c, d))
        for n in range(bulk, len(out_of)):
            store(one, 0, load(grid, out_of[n]) * factor[n])
            for lane in range(lanes):
                out[np.uint64(first + lane), n] = taken(one, 0, lane)
        for row in range(first, min(first + lanes, len(start))):
            for n in range(len(out_of)):
                out[np.uint64(row), n] += start[np.uint64(row), n]


@compiled
def column_products(
    series: Array, window: Array, x: Array, scale: Array, rate: float, turn: float, factor: float
) -> Array:
    """Return ``factor`` times the products of waves at positions ``x``, each under its ``window`` and ``scale``."""
    phases, result = np.empty(len(x), np.complex128), np.empty((len(x), len(x)), np.complex128)
    for p in range(len(x)):
        phases[p] = scale[p] * unit_phase(-turn * x[p])
        for q in range(p + 1):
            high, low = max(window[p], window[q]), min(window[p], window[q])
            # Only one of each two tables is held. The other is its conjugate, read backward.
            sign = 1.0 if window[p] == high else -1.0
            at = product(series, triangle(high) + low, sign * rate * (x[q] - x[p]))
            result[p, q] = factor * phases[p].conjugate() * phases[q] * complex(at.real, sign * at.imag)
            result[q, p] = result[p, q].conjugate()
    return result
