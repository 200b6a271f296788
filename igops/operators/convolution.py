"""Convolution with zeros beyond the edges, as pylops' Convolve1D, Convolve2D and ConvolveND do it."""

import math
from functools import cached_property

import numpy as np
import scipy.fft

from igops.arrays import Array, float_type, in_precision, is_single, squared_magnitude
from igops.operators.base import Operator
from igops.operators.kernels.short_filter import correlate
from igops.resources import thread_count

_THREADED = 2**16  # entries, whose transform repays a second thread
_SHORT = 128  # real taps, up to which a plain sum is quicker than FFTs


class Convolution(Operator):
    """Convolve an array of shape ``dims`` with a centred ``kernel`` of as many axes."""

    probed = False

    def __init__(self, dims: tuple[int, ...], kernel: Array, *, single: bool) -> None:
        super().__init__((math.prod(dims), math.prod(dims)), float_type(single=single, real=np.isrealobj(kernel)))
        self.dims = self.dimsd = dims
        self._kernel, self._real = in_precision(kernel, float), np.isrealobj(kernel)
        self._short = self._real and kernel.size <= _SHORT
        self.gains_from_single = not self._short
        self._axes = [axis + 1 for axis, length in enumerate(kernel.shape) if length > 1]
        # Half a kernel of zeros keeps the wrapped ends out of the part that is kept.
        self._sizes = [
            scipy.fft.next_fast_len(max(dims[axis - 1] + length // 2, length), self._real)
            for axis in self._axes
            for length in [kernel.shape[axis - 1]]
        ]
        self._there, self._back = (
            (scipy.fft.rfftn, scipy.fft.irfftn) if self._real else (scipy.fft.fftn, scipy.fft.ifftn)
        )

    @cached_property
    def _spectra(self) -> dict[tuple[bool, bool], Array]:
        """The kernel's spectrum, by whether it is for the adjoint and for single precision."""
        padded = self._kernel[None]
        for axis, size in zip(self._axes, self._sizes, strict=True):
            length, widths = padded.shape[axis], [(0, 0)] * padded.ndim
            widths[axis] = (0, size - length)
            padded = np.roll(np.pad(padded, widths), -((length - 1) // 2), axis)
        spectrum = self._there(padded, axes=self._axes)
        return {
            (adjoint, single): (spectrum.conj() if adjoint else spectrum).astype("F" if single else "D")
            for adjoint in (False, True)
            for single in (False, True)
        }

    def _apply(self, x: Array, adjoint: bool) -> Array:
        if self._real and np.iscomplexobj(x):
            return self._apply(x.real, adjoint) + 1j * self._apply(x.imag, adjoint)
        if self._short:
            kernel, before = (
                self._kernel if adjoint else np.flip(self._kernel),
                [(n - adjoint) // 2 for n in self._kernel.shape],
            )
            return correlate(x.reshape(len(x), *self.dims), kernel, before).reshape(x.shape)
        workers = thread_count() if x.size >= _THREADED else 1
        spectrum = self._there(x.reshape(len(x), *self.dims), self._sizes, self._axes, workers=workers)
        spectrum *= self._spectra[adjoint, is_single(x.dtype)]
        whole = self._back(spectrum, self._sizes, self._axes, workers=workers, overwrite_x=True)
        return np.asarray(whole[(slice(None), *map(slice, self.dims))].reshape(x.shape))

    def forward(self, x: Array) -> Array:
        return self._apply(x, adjoint=False)

    def backward(self, y: Array) -> Array:
        return self._apply(y, adjoint=True)

    def gram_diagonal(self, weights: Array | None = None) -> Array:
        if weights is None:
            return super().gram_diagonal()
        return np.maximum(self._of_squares.backward(weights), 0)

    @cached_property
    def _of_squares(self) -> "Convolution":
        return Convolution(self.dims, squared_magnitude(self._kernel), single=False)

    def squared_gram(self, v: Array) -> Array:
        self._require_probing("IC-IGA's variance", 'Use split="ic-siga", which needs only products.')
        return super().squared_gram(v)
