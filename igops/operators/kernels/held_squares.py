"""abs(AᴴA)² of a Khatri-Rao product whose columns share too little for a grid, held as half a matrix."""

from collections.abc import Sequence

import numpy as np

from igops.arrays import Array, blocks, in_precision, squared_magnitude
from igops.compiling import compiled
from igops.operators.kernels.plan import Factor
from igops.resources import available_memory

_MOST_BYTES = 2**30
_MOST_IN_DOUBLE = 2560  # columns, whose squares take 26 MB and so stay in a large cache


class HeldSquares:
    """The squared correlations between columns, in single precision if there are many. Sums are in double."""

    def __init__(self, factors: Sequence[Factor], scale: Array) -> None:
        size, self._power, units = len(scale), squared_magnitude(scale), []
        real, whole = ("d", "D") if size <= _MOST_IN_DOUBLE else ("f", "F")
        for matrix, index in factors:
            energy = squared_magnitude(in_precision(matrix, float)).sum(axis=0)
            self._power = self._power * energy[index]
            units.append(((matrix / np.sqrt(np.where(energy > 0, energy, 1))).T.astype(whole, "C"), index))
        # A factor in which most columns are distinct is multiplied out in the product's own order.
        ordered = [(unit[index], None) if 2 * len(unit) > size else (unit, index) for unit, index in units]
        self._parts, self._blocks = list(blocks(size, size, entries=2**19)), []
        for part in self._parts:
            block = np.ones((part.stop - part.start, part.stop), real)
            for unit, picks in ordered:
                if picks is None:
                    _multiply(
                        block, unit[part].conj() @ unit[: part.stop].T, np.arange(len(block)), np.arange(part.stop)
                    )
                else:
                    used, rows = np.unique(picks[part], return_inverse=True)
                    _multiply(block, unit[used].conj() @ unit.T, rows, picks[: part.stop])
            self._blocks.append(block)

    @staticmethod
    def fits(size: int) -> bool:
        """Say whether that many columns can be held."""
        return 2 * size**2 < min(_MOST_BYTES, available_memory() / 4)

    def __call__(self, v: Array) -> Array:
        """Return abs(AᴴA)²·v for one vector."""
        weighted = np.asarray(self._power * v, float)
        result = weighted.copy()
        for part, block in zip(self._parts, self._blocks, strict=True):
            _add_both_halves(block, part.start, weighted, result)
        return np.asarray(self._power * result)


@compiled
def _multiply(block: Array, gram: Array, rows: Array, columns: Array) -> None:
    for row in range(len(block)):
        out, source = block[row], gram[rows[row]]
        for column in range(len(out)):
            value = source[columns[column]]
            out[column] *= value.real * value.real + value.imag * value.imag


@compiled
def _add_both_halves(block: Array, first: int, v: Array, result: Array) -> None:
    for row in range(len(block)):
        entries, own, total = block[row], v[first + row], 0.0
        for column in range(first + row):
            total += entries[column] * v[column]
            result[column] += entries[column] * own
        result[first + row] += total
