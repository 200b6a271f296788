"""The oversampled partial DFT operator."""

from functools import cached_property

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike, DTypeLike

from igops.arrays import Array
from igops.checks import finite_array, whole_number
from igops.errors import InputError
from igops.operators.base import Operator
from igops.operators.explicit import Explicit
from igops.operators.selection import Selection
from igops.resources import thread_count

# Measured: a matrix product beats an FFT until it does this many times the FFT's size·log₂(size) products.
_FFT_ADVANTAGE = 7


class PartialDFT(Operator):
    """Some rows and columns of a DFT matrix: steering vectors on an oversampled grid.

    It runs as an FFT or as a matrix product, whichever is quicker at its size.

    Parameters
    ----------
    rows
        A count, for rows 0 to ``rows − 1``, or a vector of positions. Positions may be negative or fractional.
    size
        The number of grid points in a full turn. ``size / rows`` is the fine factor.
    columns
        A count or a vector, as for ``rows``. All ``size`` columns if left out.
    dtype
        complex128 or complex64.

    Notes
    -----
    Forward, y[m] = Σₙ exp(−2πj·rows[m]·columns[n] / size)·x[n].
    Adjoint, x[n] = Σₘ exp(+2πj·rows[m]·columns[n] / size)·y[m].
    """

    probed = False

    def __init__(
        self,
        rows: int | ArrayLike,
        size: int,
        columns: int | ArrayLike | None = None,
        *,
        dtype: DTypeLike = np.complex128,
    ) -> None:
        self.size = whole_number("size", size)
        self._rows = positions("rows", rows)
        self._columns = positions("columns", size if columns is None else columns)
        if np.dtype(dtype).kind != "c":
            raise InputError(f"A DFT is complex, so dtype must be complex128 or complex64, not {np.dtype(dtype)}.")
        super().__init__((len(self._rows), len(self._columns)), dtype)
        on_grid = not (np.any(self._rows % 1) or np.any(self._columns % 1))
        self._uses_fft = on_grid and self.shape[0] * self.shape[1] > _FFT_ADVANTAGE * size * np.log2(2 * size)

    @cached_property
    def _dense(self) -> Explicit:
        return Explicit(self.matrix())

    @cached_property
    def _bins(self) -> tuple[Selection, Selection]:
        rows, columns = (Selection(self.size, (at % self.size).astype(np.intp)) for at in (self._rows, self._columns))
        return rows, columns

    def forward(self, x: Array) -> Array:
        if not self._uses_fft:
            return self._dense.forward(x)
        rows, columns = self._bins
        return scipy.fft.fft(columns.forward(x), overwrite_x=True, workers=thread_count())[:, rows.indices]

    def backward(self, y: Array) -> Array:
        if not self._uses_fft:
            return self._dense.backward(y)
        rows, columns = self._bins
        spectrum = scipy.fft.ifft(rows.forward(y), norm="forward", overwrite_x=True, workers=thread_count())
        return spectrum[:, columns.indices]

    def gram_diagonal(self, weights: Array | None = None) -> Array:
        total = self.shape[0] if weights is None else weights.sum(axis=1, keepdims=True)
        return total * np.ones(self.shape[1])

    def squared_gram(self, v: Array) -> Array:
        if not self._uses_fft:
            return super().squared_gram(v)
        # AᴴA depends only on the difference of two columns, so its square is a circular convolution.
        rows, columns = self._bins
        kernel = np.abs(scipy.fft.fft(np.bincount(rows.indices, minlength=self.size))) ** 2
        spectrum = scipy.fft.rfft(columns.forward(v)) * scipy.fft.rfft(kernel)
        return scipy.fft.irfft(spectrum, self.size)[:, columns.indices]

    def columns(self, indices: Array) -> Array:
        return np.exp(-2j * np.pi / self.size * (np.outer(self._rows, self._columns[indices]) % self.size))

    def _pick_columns(self, indices: Array, scale: Array) -> Operator | None:
        return (
            PartialDFT(self._rows, self.size, self._columns[indices], dtype=self.dtype) if np.all(scale == 1) else None
        )

    def _pick_rows(self, indices: Array, scale: Array) -> Operator | None:
        return (
            PartialDFT(self._rows[indices], self.size, self._columns, dtype=self.dtype) if np.all(scale == 1) else None
        )

    def _flip(self, transpose: bool, conjugate: bool) -> Operator:
        rows, columns = (self._columns, self._rows) if transpose else (self._rows, self._columns)
        return PartialDFT(-rows if conjugate else rows, self.size, columns, dtype=self.dtype)


def positions(name: str, value: int | ArrayLike) -> Array:
    """Return a count or a vector of positions as a vector of floats."""
    if np.ndim(value) == 0:
        return np.arange(whole_number(name, value), dtype=float)
    given = finite_array(name, value)
    if given.ndim != 1 or not given.size or np.iscomplexobj(given):
        raise InputError(f"{name} must be a count or a non-empty vector of real positions.")
    return given.astype(float)
