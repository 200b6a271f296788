"""Weighted sums of a table's rows, group by group. A matrix product for each group would spend its time in Python."""

import numpy as np

from igops.arrays import Array, float_type, is_single
from igops.compiling import strict
from igops.operators.kernels.lanes import REGISTER_BYTES, add_product, aligned_zeros, load, store, zero
from igops.resources import share

_SECONDS_PER_SLOT = 2e-9


class GroupedSums:
    """Term n is a weight times ``table[rows[n]]``, and belongs to ``groups[n]``. Groups are numbered from 0."""

    def __init__(self, table: Array, rows: Array, groups: Array) -> None:
        self._table, self._order = table, np.argsort(groups)
        self._rows, self._edges = rows[self._order], np.r_[0, np.cumsum(np.bincount(groups))]
        self._slots: dict[bool, Array] = {}

    def __call__(self, weights: Array) -> Array:
        """Return (group, batch, table column) for (term, batch) weights, in their precision."""
        single, width = is_single(weights.dtype), self._table.shape[1]
        if single not in self._slots:
            self._slots[single] = self._lay_out(float_type(single=single, real=True))
        slots = self._slots[single]
        given = np.ascontiguousarray(weights.T[:, self._order], float_type(single=single, real=False))
        sums = np.empty((len(self._edges) - 1, len(given), width), given.dtype)
        share(
            lambda start, stop: _add(slots, self._rows, self._edges[start : stop + 1], given, sums[start:stop]),
            len(sums),
            seconds=_SECONDS_PER_SLOT * given.size * slots.shape[1],
        )
        return sums

    def _lay_out(self, real: np.dtype[np.floating]) -> Array:
        lanes, (rows, width) = REGISTER_BYTES // real.itemsize, self._table.shape
        slots = aligned_zeros((rows, -(-width // lanes), 2 * lanes), real)
        padded = np.pad(self._table, [(0, 0), (0, -width % lanes)]).reshape(rows, slots.shape[1], lanes)
        slots[..., :lanes], slots[..., lanes:] = padded.real, padded.imag
        return slots


@strict
def _add(slots: Array, rows: Array, edges: Array, weights: Array, sums: Array) -> None:
    registers, lanes = slots.shape[1], slots.shape[2] // 2
    totals = np.empty((registers, 2 * lanes), slots.dtype)
    for group in range(len(sums)):
        own = rows[edges[group] : edges[group + 1]]
        for batch in range(len(weights)):
            given = weights[batch, edges[group] :]
            for register in range(0, registers, 2):
                second = min(register + 1, registers - 1)
                a = b = zero(slots)
                for n, row in enumerate(own):
                    a = add_product(a, load(slots, row * registers + register), given[n])
                    b = add_product(b, load(slots, row * registers + second), given[n])
                store(totals, register, a)
                store(totals, second, b)
            for register in range(registers):
                line = sums[group, batch, register * lanes :]
                for lane in range(min(lanes, len(line))):
                    line[lane] = complex(totals[register, lane], totals[register, lanes + lane])
