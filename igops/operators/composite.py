"""Stacks, sums and products whose parts cannot be merged."""

from collections.abc import Callable, Sequence

import numpy as np

from igops.arrays import Array, in_precision
from igops.operators.base import Operator
from igops.operators.khatri_rao import product_type
from igops.operators.picked import flipped


class Blocks(Operator):
    """Parts that are stacked down the rows, across the columns, both (block diagonal) or neither (a sum)."""

    def __init__(self, parts: Sequence[Operator], *, down: bool, across: bool) -> None:
        self.parts, self.down, self.across = list(parts), down, across
        self._rows = _spans([part.shape[0] for part in parts], down)
        self._columns = _spans([part.shape[1] for part in parts], across)
        super().__init__((self._rows[-1].stop, self._columns[-1].stop), product_type(parts))
        self.probed = not (down or across)
        self._inherit(parts)

    def _probes_for_norms(self, weighted: bool) -> bool:
        return self.probed or any(part._probes_for_norms(weighted) for part in self.parts)

    def _collect(
        self, maps: Sequence[Callable[[Array], Array]], x: Array, sources: list[slice], targets: list[slice]
    ) -> Array:
        pieces = [apply(x[:, source]) for apply, source in zip(maps, sources, strict=True)]
        result = np.zeros((len(x), targets[-1].stop), np.result_type(*pieces))
        for piece, target in zip(pieces, targets, strict=True):
            result[:, target] += piece
        return in_precision(result, x.dtype)

    def forward(self, x: Array) -> Array:
        return self._collect([part.forward for part in self.parts], x, self._columns, self._rows)

    def backward(self, y: Array) -> Array:
        return self._collect([part.backward for part in self.parts], y, self._rows, self._columns)

    def gram(self, x: Array) -> Array:
        if not self.down:
            return super().gram(x)
        return self._collect([part.gram for part in self.parts], x, self._columns, self._columns)

    def gram_diagonal(self, weights: Array | None = None) -> Array:
        if self.probed:
            return super().gram_diagonal(weights)
        if weights is not None:
            return self._collect([part.gram_diagonal for part in self.parts], weights, self._rows, self._columns)
        diagonals = [part.gram_diagonal() for part in self.parts]
        return np.concatenate(diagonals) if self.across else np.sum(diagonals, axis=0)

    def gram_block(self, rows: Array, columns: Array) -> Array:
        if not self.down:
            return super().gram_block(rows, columns)
        result = np.zeros((len(rows), len(columns)), np.promote_types(self.dtype, float))
        for part, span in zip(self.parts, self._columns, strict=True):
            at_rows, at_columns = (
                np.flatnonzero((side >= span.start) & (side < span.stop)) for side in (rows, columns)
            )
            if len(at_rows) and len(at_columns):
                block = part.gram_block(rows[at_rows] - span.start, columns[at_columns] - span.start)
                result[np.ix_(at_rows, at_columns)] += block
        return result

    def squared_gram(self, v: Array) -> Array:
        if not (self.down and self.across):
            return super().squared_gram(v)
        return self._collect([part.squared_gram for part in self.parts], v, self._columns, self._columns)

    def columns(self, indices: Array) -> Array:
        result = np.zeros((self.shape[0], len(indices)), np.promote_types(self.dtype, float))
        for part, rows, span in zip(self.parts, self._rows, self._columns, strict=True):
            if len(inside := np.flatnonzero((indices >= span.start) & (indices < span.stop))):
                result[rows, inside] += part.columns(indices[inside] - span.start)
        return result

    def _flip(self, transpose: bool, conjugate: bool) -> Operator:
        down, across = (self.across, self.down) if transpose else (self.down, self.across)
        return Blocks([flipped(part, transpose, conjugate) for part in self.parts], down=down, across=across)


class Product(Operator):
    """One operator applied after another."""

    def __init__(self, left: Operator, right: Operator) -> None:
        self.left, self.right = left, right
        super().__init__((left.shape[0], right.shape[1]), product_type([left, right]))
        self._inherit([left, right])

    def forward(self, x: Array) -> Array:
        return self.left.forward(self.right.forward(x))

    def backward(self, y: Array) -> Array:
        return self.right.backward(self.left.backward(y))

    def gram(self, x: Array) -> Array:
        return self.right.backward(self.left.gram(self.right.forward(x)))


def _spans(sizes: list[int], stacked: bool) -> list[slice]:
    ends = np.cumsum(sizes) if stacked else sizes
    return [slice(int(end) - size, int(end)) for end, size in zip(ends, sizes, strict=True)]
