"""Fourier sums on many evenly spaced indices, of waves whose positions fill only a small part of their period.

Such a sum is smooth in the index. So the FFT gives it on every few indices, and a short filter fills in the rest.
"""

import numpy as np

from igops.arrays import Array
from igops.compiling import brief, compiled
from igops.operators.kernels.gridding import FINER, WIDTH, Gridding, unit_phase, window, window_inverse
from igops.operators.kernels.lanes import LANES, load, store, zero

_BEFORE = WIDTH // 2 - 1  # coarse samples that the filter reads before the one it is at
_LEAST = 8 * LANES  # indices, under which the filter's margins would cost what it saves


class Upsampling:
    """The sums of a :class:`Gridding` with the same arguments, to about 1e-5 of the largest."""

    def __init__(self, indices: Array, period: float, centre: float) -> None:
        steps = np.unique(np.diff(indices))
        self._indices, self._period, self._centre = indices, period, centre
        self._step = int(steps[0]) if len(steps) == 1 and len(indices) >= _LEAST else 0
        self._plans: dict[int, tuple[Gridding, Array, Array]] = {}

    def synthesise(self, gains: Array, x: Array, scale: float, out: Array) -> None:
        """Set C-ordered (row, index) ``out`` to ``scale`` times the sum of waves with (position, row) gains."""
        rate = self._step / self._period
        ratio, middle, scales = _planned(x, rate, scale)
        gridding, factor, taps = self._plans.get(ratio) or self._plans.setdefault(ratio, self._plan(ratio))
        coarse = out if ratio == 1 else np.empty((len(out), len(factor)), np.complex64)
        gridding.synthesise(gains, x, scales, factor, coarse, None)
        if ratio > 1:
            _fill_in(coarse.view(np.float32), taps, ratio, -2 * np.pi * rate * middle, out.view(np.float32))

    def _plan(self, ratio: int) -> tuple[Gridding, Array, Array]:
        """Return the transform on every ``ratio``-th index, and the (sample, index) filter of LANES indices."""
        indices, each = self._indices, LANES // ratio
        if ratio > 1:
            samples = np.arange(-(-len(indices) // LANES) * each + WIDTH - 1) - _BEFORE
            indices = indices[0] + self._step * ratio * samples
        gridding = Gridding(indices, self._period, self._centre)
        distance = np.arange(LANES) / ratio + _BEFORE - np.arange(each + WIDTH - 1)[:, None]
        return gridding, gridding.factor(1.0), window(distance) * (np.abs(distance) < WIDTH / 2)


@brief
def _planned(x: Array, rate: float, scale: float) -> tuple[int, float, Array]:
    """Return the indices to a coarse sample, the middle position, and scales that undo the filter's droop."""
    ratio, middle, half = 1, 0.0, 0.0
    if len(x) and rate:
        ratio, middle, half = LANES, (x.max() + x.min()) / 2, (x.max() - x.min()) / 2
    while ratio > 1 and 2 * FINER * half * abs(rate) * ratio > 1:
        ratio //= 2
    scales = np.empty(len(x), np.complex128)
    for p in range(len(x)):
        scales[p] = scale * (window_inverse((x[p] - middle) * rate * ratio) if ratio > 1 else 1.0)
    return ratio, middle, scales


@compiled
def _fill_in(coarse: Array, taps: Array, ratio: int, turn: float, out: Array) -> None:
    """Filter real views of complex rows, with the passband moved to ``turn`` radians an index.

    Real and imaginary parts stay interleaved, so a slot holds LANES results as they are stored.
    """
    weights, last = np.empty((2 * len(taps), 2 * LANES), np.float32), np.empty(2 * LANES, np.float32)
    for k in range(len(taps)):
        for n in range(LANES):
            weight = taps[k, n] * unit_phase(turn * (n - ratio * (k - _BEFORE)))
            weights[2 * k, 2 * n], weights[2 * k, 2 * n + 1] = weight.real, weight.imag
            weights[2 * k + 1, 2 * n], weights[2 * k + 1, 2 * n + 1] = -weight.imag, weight.real
    (whole, rest), hop = divmod(out.shape[1], 2 * LANES), 2 * LANES // ratio
    for row in range(len(out)):
        source, target = coarse[row], out[row]
        for block in range(0, whole - 1, 2):  # two at once, which share the weights and do not wait for each other
            one = two = zero(weights)
            for k in range(len(weights)):
                one = one + load(weights, k) * source[np.uint64(block * hop + k)]
                two = two + load(weights, k) * source[np.uint64(block * hop + hop + k)]
            store(target, block, one)
            store(target, block + 1, two)
        for block in range(whole // 2 * 2, whole + (rest > 0)):
            one = zero(weights)
            for k in range(len(weights)):
                one = one + load(weights, k) * source[block * hop + k]
            store(last, 0, one)
            for n in range(2 * LANES if block < whole else rest):
                target[2 * LANES * block + n] = last[n]
