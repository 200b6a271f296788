"""The DFT at arbitrary positions, such as the delays of a channel's paths."""

from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from igops.arrays import Array, in_precision, squared_magnitude
from igops.checks import whole_number
from igops.errors import InputError
from igops.operators.base import Flaws, Operator
from igops.operators.kernels.gridding import Gridding, column_products
from igops.operators.khatri_rao import checked_batch
from igops.operators.partial_dft import positions

_LONGEST = 2**24  # steps between the first row and the last, whose grid takes 3 GB


class WindowedRows:
    """The rows of a :class:`NonuniformDFT` under some (window, row) weights: all that no column changes."""

    def __init__(self, gridding: Gridding, windows: Array) -> None:
        self.gridding, self.windows = gridding, windows

    @cached_property
    def factors(self) -> list[Array]:
        """The windows, as the kernels take them."""
        return [self.gridding.factor(window) for window in self.windows]

    @cached_property
    def series(self) -> Array:
        """The tables from which the products of columns are read, one for each pair of windows."""
        pairs = ((row, column) for place, row in enumerate(self.windows) for column in self.windows[: place + 1])
        return np.array([self.gridding.series(row.conj() * column) for row, column in pairs])

    def analyse(self, values: Array) -> list[Array]:
        """Return a grid of (batch, row) values for each window, from which the adjoint is read at any position."""
        return [self.gridding.analyse(values, factor) for factor in self.factors]


class NonuniformDFT(Operator):
    """DFT columns at arbitrary positions, for the cost of one FFT however many there are.

    It computes in single precision, to about 1e-5. :class:`PartialDFT` takes the same arguments and is exact, but
    holds its matrix if the columns are off the grid.

    Parameters
    ----------
    rows
        A count, for rows 0 to ``rows − 1``, or a vector of distinct whole numbers, such as subcarrier indices.
    size
        The period of the columns, such as the FFT size if they are delays in samples.
    columns
        A vector of real positions.

    Notes
    -----
    Forward, y[m] = Σₙ exp(−2πj·rows[m]·columns[n] / size)·x[n].
    Adjoint, x[n] = Σₘ exp(+2πj·rows[m]·columns[n] / size)·y[m].
    """

    probed = False
    _flaws = Flaws(rounding=1e-5)

    def __init__(self, rows: int | ArrayLike, size: int, columns: ArrayLike) -> None:
        indices, at = positions("rows", rows), positions("columns", columns)
        if np.any(indices % 1) or len(np.unique(indices)) < len(indices) or np.ptp(indices) > _LONGEST:
            raise InputError(f"rows must be distinct whole numbers, at most {_LONGEST:,} apart. Or use PartialDFT.")
        gridding = Gridding(indices.astype(np.int64), whole_number("size", size), 0.0)
        plain = WindowedRows(gridding, np.ones((1, len(indices)), complex))
        self._set(plain, at, np.zeros(len(at), int), np.ones(len(at), complex))

    def _set(self, rows: WindowedRows, at: Array, window: Array, scale: Array) -> None:
        self._rows, self._at, self._window, self._scale = rows, at, window, scale
        super().__init__((rows.windows.shape[1], len(at)), np.complex64)

    @classmethod
    def _windowed(cls, rows: WindowedRows, at: Array, window: Array, scale: Array) -> Self:
        """Return the operator whose column n is times ``scale[n]`` and ``rows.windows[window[n]]``, unchecked."""
        operator = cls.__new__(cls)
        operator._set(rows, at, window, scale)
        return operator

    def forward(self, x: Array) -> Array:
        out = np.empty((len(x), self.shape[0]), np.complex64)
        self._add(np.ascontiguousarray(checked_batch(x, self.shape[1]).T, np.complex64), 1.0, out, None)
        return in_precision(out, x.dtype)

    def backward(self, y: Array) -> Array:
        out = np.empty((self.shape[1], len(y)), np.complex64)
        grids = self._rows.analyse(np.ascontiguousarray(checked_batch(y, self.shape[0]), np.complex64))
        for window, grid in enumerate(grids):
            found = out[own := self._window == window]
            self._rows.gridding.sample(grid, self._at[own], 1, found)
            out[own] = found
        return in_precision(out.T * self._scale.conj(), y.dtype)

    def gram_diagonal(self, weights: Array | None = None) -> Array:
        power = squared_magnitude(self._rows.windows)
        energy = power.sum(axis=1) if weights is None else weights @ power.T
        return np.asarray(energy[..., self._window] * squared_magnitude(self._scale))

    def gram_block(self, rows: Array, columns: Array) -> Array:
        used, index = np.unique(np.r_[rows, columns], return_inverse=True)
        gram = self._pick_columns(used, np.ones(len(used)))._products(1.0)
        return np.asarray(gram[np.ix_(index[: len(rows)], index[len(rows) :])])

    def _pick_columns(self, indices: Array, scale: Array) -> Self:
        return self._windowed(self._rows, self._at[indices], self._window[indices], self._scale[indices] * scale)

    def _add(self, x: Array, scale: float, out: Array, start: Array | None) -> None:
        """Set (batch, row) ``out`` to ``start`` plus ``scale`` times the image of complex64 (column, batch) ``x``."""
        factors, scales = self._rows.factors, scale * self._scale
        for window, factor in enumerate(factors):
            own = slice(None) if len(factors) == 1 else self._window == window
            self._rows.gridding.synthesise(x[own], self._at[own], scales[own], factor, out, start)
            start = out.copy() if window + 1 < len(factors) else None

    def _products(self, scale: float) -> Array:
        """Return ``scale`` times ``column_products``."""
        grid = self._rows.gridding
        own = self._rows.series, self._window, self._at, self._scale
        return np.asarray(column_products(*own, grid.rate, grid.turn, scale))
