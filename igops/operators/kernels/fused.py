"""The kernel that applies a Khatri-Rao product, its adjoint, or both in one pass.

Column n is outer[:, o] ⊗ inner[:, i] ⊗ right[:, j]. A *tile* is one row of ``outer`` and one register of the rows
of ``inner``. It has a *grid* with a slot for each j, and runs from there to the measurements and back without leaving
the cache. A *pair* is a distinct (j, o): its work on ``inner`` is shared by a whole band of tiles, and only kept
columns cost time. The way back applies the transpose to conjugated values, so both ways use the same tables.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from igops.arrays import Array
from igops.compiling import strict
from igops.operators.kernels.fft import transform
from igops.operators.kernels.lanes import add_product, conjugate, dot, load, store, zero

FORWARD, BACKWARD, GRAM = 1, 2, 3

# Unsigned indices spare Numba its test for negative ones.
_ZERO, _ONE, _TWO = np.arange(3, dtype=np.uint64)


class Tables(NamedTuple):
    column: Array  # (entry,) the operator's column; entries are sorted by pair
    scale: Array  # (entry,)
    inner_column: Array  # (entry,)
    pair_end: Array  # (pair,) one past its last entry
    pair_outer: Array  # (pair,) column of outer
    slot_end: Array  # (slot,) one past its last pair; pairs are sorted by slot
    inner: Array  # (register, column, lanes)
    inner_rows: int
    outer: Array  # (column, row)
    modulation: Array  # (family, row of right)
    passes: Array  # (pass, 2) of the FFT
    row_slot: Array  # (row of right or FFT size, whichever is more) where the FFT leaves each row
    roots: Array  # (FFT size,)
    plain: Array  # (row of right, column) the columns in no family
    plain_transposed: Array


class Scratch(NamedTuple):
    entries: Array  # (entry,) complex
    sums: Array  # (entry,) complex
    pairs: Array  # (pair of one slot, lanes)
    grids: Array  # (tile of a band, family · FFT size + plain column, lanes)
    tile: Array  # (row of right, lanes)
    spare: Array  # (largest radix, lanes)


@strict
def _multiply(matrix: Array, source: Array, target: Array) -> None:
    """Set target = matrix @ source. Two rows at a time is as many as AVX2 has registers for."""
    for row in range(0, len(matrix), 2):
        second = min(row + 1, len(matrix) - 1)
        a = b = zero(target)
        for column in range(matrix.shape[1]):
            value = load(source, column)
            a, b = add_product(a, value, matrix[row, column]), add_product(b, value, matrix[second, column])
        store(target, row, a)
        store(target, second, b)


@strict
def _spread(tables: Tables, scratch: Scratch, inner: Array, top: int, count: int) -> None:
    """Fill the grids of the ``count`` tiles from row ``top`` of ``outer``."""
    grids, pairs, entries, outer = scratch.grids, scratch.pairs, scratch.entries, tables.outer
    pair_end, pair_outer, inner_column, pitch = tables.pair_end, tables.pair_outer, tables.inner_column, grids.shape[1]
    first_entry = first = _ZERO
    for slot, last in enumerate(tables.slot_end):
        for pair in range(first, last):
            total = zero(grids)
            for entry in range(first_entry, pair_end[pair]):
                total = add_product(total, load(inner, inner_column[entry]), entries[entry])
            store(pairs, pair - first, total)
            first_entry = pair_end[pair]
        for row in range(0, count, 2):
            second = min(row + 1, count - 1)
            upper, lower = uint64(top + row), uint64(top + second)
            a = b = zero(grids)
            for pair in range(first, last):
                value, column = load(pairs, pair - first), pair_outer[pair]
                a, b = add_product(a, value, outer[column, upper]), add_product(b, value, outer[column, lower])
            store(grids, row * pitch + slot, a)
            store(grids, second * pitch + slot, b)
        first = last


@strict
def _collect(tables: Tables, scratch: Scratch, inner: Array, top: int, count: int) -> None:
    """Add the transpose of ``_spread`` to the sums."""
    grids, pairs, sums, outer = scratch.grids, scratch.pairs, scratch.sums, tables.outer
    pair_end, pair_outer, inner_column, pitch = tables.pair_end, tables.pair_outer, tables.inner_column, grids.shape[1]
    first_entry = first = _ZERO
    for slot, last in enumerate(tables.slot_end):
        for pair in range(first, last, _TWO):
            second = min(pair + _ONE, last - _ONE)
            left, right = pair_outer[pair], pair_outer[second]
            a = b = zero(grids)
            for row in range(count):
                value, at = load(grids, row * pitch + slot), uint64(top + row)
                a, b = add_product(a, value, outer[left, at]), add_product(b, value, outer[right, at])
            store(pairs, pair - first, a)
            store(pairs, second - first, b)
        for pair in range(first, last):
            total = load(pairs, pair - first)
            for entry in range(first_entry, pair_end[pair]):
                sums[entry] += dot(load(inner, inner_column[entry]), total)
            first_entry = pair_end[pair]
        first = last


@strict
def _to_tile(tables: Tables, scratch: Scratch, grid: Array) -> None:
    tile, size = scratch.tile, len(tables.roots)
    _multiply(tables.plain, grid[len(tables.modulation) * size :], tile)
    for family in range(len(tables.modulation)):
        spectrum = grid[family * size :]
        transform(spectrum, tables.passes, tables.roots, scratch.spare, size < 0)
        for row in range(len(tile)):
            value = load(spectrum, tables.row_slot[row])
            store(tile, row, add_product(load(tile, row), value, tables.modulation[family, row]))


@strict
def _from_tile(tables: Tables, scratch: Scratch, grid: Array) -> None:
    tile, size = scratch.tile, len(tables.roots)
    for family in range(len(tables.modulation)):
        spectrum = grid[family * size :]
        for at in tables.row_slot[len(tile) :]:
            store(spectrum, at, zero(grid))
        for row in range(len(tile)):
            at = tables.row_slot[row]
            start = zero(grid) if row < size else load(spectrum, at)
            store(spectrum, at, add_product(start, load(tile, row), tables.modulation[family, row]))
        # Not the literal True, for which Numba would compile the FFT a second time.
        transform(spectrum, tables.passes, tables.roots, scratch.spare, size > 0)
    _multiply(tables.plain_transposed, tile, grid[len(tables.modulation) * size :])


@strict
def apply(tables: Tables, scratch: Scratch, mode: int, source: Array, target: Array, start: int, stop: int) -> None:
    """Apply tiles ``start`` to ``stop`` to each row of ``source``, into ``target``. They count down ``outer`` first."""
    entries, sums, tile = scratch.entries, scratch.sums, scratch.tile
    lanes, rows, outer_rows = tile.shape[1] // 2, len(tile), tables.outer.shape[1]
    for snapshot in range(len(source)):
        given, result = source[snapshot], target[snapshot]
        sums[:] = 0
        if mode & FORWARD:
            for entry in range(len(entries)):
                entries[entry] = given[tables.column[entry]] * tables.scale[entry]
        done = start
        while done < stop:
            register, top = divmod(done, outer_rows)
            count = min(len(scratch.grids), outer_rows - top, stop - done)
            inner, used = tables.inner[register], min(lanes, tables.inner_rows - register * lanes)
            if mode & FORWARD:
                _spread(tables, scratch, inner, top, count)
            for index in range(count):
                corner = ((top + index) * tables.inner_rows + register * lanes) * rows
                if mode & FORWARD:
                    _to_tile(tables, scratch, scratch.grids[index])
                if mode == FORWARD:
                    for lane in range(used):
                        line = result[corner + lane * rows :]
                        for row in range(rows):
                            line[row] = complex(tile[row, lane], tile[row, lanes + lane])
                    continue
                if mode == BACKWARD:
                    tile[:] = 0
                    for lane in range(used):
                        line = given[corner + lane * rows :]
                        for row in range(rows):
                            tile[row, lane], tile[row, lanes + lane] = line[row].real, line[row].imag
                for row in range(rows):
                    store(tile, row, conjugate(load(tile, row)))
                _from_tile(tables, scratch, scratch.grids[index])
            if mode & BACKWARD:
                _collect(tables, scratch, inner, top, count)
            done += count
        if mode & BACKWARD:
            for entry in range(len(entries)):
                result[tables.column[entry]] = (sums[entry] * tables.scale[entry]).conjugate()
