"""AᴴA·x of a large sparse matrix, in one pass over its entries."""

from typing import Any

import numpy as np

from igops.arrays import Array
from igops.compiling import compiled
from igops.resources import share

_PARTS = 4  # fixed, so that the order of the sums does not depend on the number of threads
_SECONDS_PER_ENTRY = 1e-9


class SparseGram:
    """Each row is still in the cache when it is used the second time, and threads share the rows."""

    def __init__(self, entries: Any) -> None:
        rows = entries.tocsr()
        index = np.uint16 if rows.shape[1] <= 2**16 else np.uint32 if rows.shape[1] <= 2**32 else np.uint64
        self._starts, self._columns, self._values = rows.indptr.astype(np.intp), rows.indices.astype(index), rows.data
        self._edges = np.searchsorted(self._starts, np.linspace(0, rows.nnz, _PARTS + 1))

    def __call__(self, x: Array) -> Array:
        """Return the product for one contiguous vector."""
        sums = np.zeros((_PARTS, len(x)), np.result_type(x, self._values))

        def add(first: int, last: int) -> None:
            for part in range(first, last):
                starts = self._starts[self._edges[part] : self._edges[part + 1] + 1]
                _add_rows(starts, self._columns, self._values, x, sums[part])

        share(add, _PARTS, seconds=_SECONDS_PER_ENTRY * len(self._values))
        return np.asarray(sums.sum(axis=0))


@compiled
def _add_rows(starts: Array, columns: Array, values: Array, x: Array, out: Array) -> None:
    for row in range(len(starts) - 1):
        own, at = values[starts[row] : starts[row + 1]], columns[starts[row] : starts[row + 1]]
        total = out.dtype.type(0)
        for n in range(len(own)):
            total += own[n] * x[at[n]]
        for n in range(len(own)):
            out[at[n]] += np.conj(own[n]) * total
