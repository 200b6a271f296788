"""A block-diagonal matrix on scattered indices, applied in single precision.

BLAS could do this, but its threads would spin between calls and starve those of the fused kernel.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from igops.arrays import Array
from igops.compiling import strict
from igops.operators.kernels.lanes import LANES, add_product, aligned_zeros, in_registers, load, store, zero
from igops.resources import share

_SECONDS_PER_SLOT = 2e-9


class BlockDiagonal:
    """Applies ``blocks[g]`` to the entries ``groups[g]`` of each row. The groups must cover every entry once."""

    def __init__(self, groups: Sequence[Array], blocks: Sequence[Array]) -> None:
        sizes = np.array([len(group) for group in groups])
        registers = -(-sizes // LANES)
        self._members = np.concatenate(groups)
        self._edges, self._corners = np.r_[0, np.cumsum(sizes)], np.r_[0, np.cumsum(registers * sizes)]
        self._slots = aligned_zeros((self._corners[-1], 2 * LANES), np.dtype(np.float32))
        for block, (start, stop) in zip(blocks, pairwise(self._corners), strict=True):
            self._slots[start:stop] = in_registers(block, self._slots.dtype).reshape(stop - start, -1)

    def __call__(self, x: Array) -> Array:
        source = np.require(x, np.complex128, ["C", "W", "A"])
        target = np.empty_like(source)
        share(
            lambda start, stop: _apply(
                self._slots, self._members, self._edges[start : stop + 1], self._corners[start:], source, target
            ),
            len(self._edges) - 1,
            seconds=_SECONDS_PER_SLOT * len(self._slots) * (len(source) + 2),
        )
        return target


@strict
def _apply(slots: Array, members: Array, edges: Array, corners: Array, source: Array, target: Array) -> None:
    """Take two snapshots at a time, so that each load feeds two products."""
    given = np.empty((2, np.diff(edges).max()), np.complex64)
    sums = np.empty((2, 2 * LANES), np.float32)
    for group in range(len(edges) - 1):
        own = members[edges[group] : edges[group + 1]]
        for first in range(0, len(source), 2):
            second = min(first + 1, len(source) - 1)
            for n, member in enumerate(own):
                given[0, n], given[1, n] = source[first, member], source[second, member]
            slot = corners[group]
            for row in range(0, len(own), LANES):
                a = b = zero(slots)
                for n in range(len(own)):
                    value = load(slots, slot + n)
                    a, b = add_product(a, value, given[0, n]), add_product(b, value, given[1, n])
                slot += len(own)
                store(sums, 0, a)
                store(sums, 1, b)
                for lane in range(min(LANES, len(own) - row)):
                    target[first, own[row + lane]] = complex(sums[0, lane], sums[0, LANES + lane])
                    target[second, own[row + lane]] = complex(sums[1, lane], sums[1, LANES + lane])
