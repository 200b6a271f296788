"""Predicts each mode of a path from its past, under a Doppler spectrum that the path's modes share."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from igops.arrays import Array
from igops.compiling import compiled, helper
from igops.operators.kernels.gridding import unit_phase
from igops.operators.kernels.lanes import LANES, add_times, conjugate, inverse_root, load, store, times, zero
from igops.operators.kernels.small_matrices import products, put, taken, triangle

_RIDGE = 1e-5  # of a mode's power: the least noise, which single precision can factor
_TICK = 1e-4  # periods, to which lags are rounded: a phase error under −70 dB
BINS = 128  # four to a resolution of the 32 past gains
# Of a path's strongest mode, under which another has little say in the spectrum, however low the noise. Such modes
# mostly hold what close paths trade, which has no Doppler line. Tuned on TR 38.901's CDL models, where without it a
# prediction at an SNR of 25 dB has four times the error, and 0.1 is about as good.
_MISFIT = 0.03
# Plain choices, not tuned.
_FLOOR = 1e-4  # of the spectrum, spread evenly, from which a new line can grow
_BLUR = 0.1  # the share that each bin gives each neighbour in a snapshot, so that lines can drift
_STILL = 1e-3  # the same for the first bin, which is a line: what stands still
_TELLING = 0.1  # of a path's strongest mode's say in the spectrum, under which a mode has none


@dataclass(frozen=True, eq=False)
class DopplerPredictor:
    """Gaussian-process regression of (path, time, mode) values, of (path, mode) power and (path, time) precision.

    Times are in sounding periods, and a precision of zero marks a value that is missing. The (path, bin) spectrum is
    that of the last time, and slides by the (path,) ``doppler_rate`` in cycles per period squared, as when a user
    passes a scatterer.
    """

    spectrum: Array
    doppler_rate: Array
    times: Array
    values: Array
    precision: Array
    power: Array

    def at(self, time: float, *, learn: bool = False, aliases: Array | None = None) -> tuple[Array, Array, Array]:
        """Return the mean and the variance of each mode, (path, mode), and the spectra at that time.

        With ``learn``, the spectra have had one of MacKay's updates. ``aliases`` is a (path, bin) factor on what each
        bin says of that time.
        """
        lags = np.append(self.times, time) - self.times[-1]
        place, flat, lines = _tables(np.rint(lags / _TICK).astype(np.int64).tobytes())
        correlation = (self.spectrum @ flat).view(np.complex64)
        if aliases is not None:
            later = slice(-len(self.times), None)
            correlation[:, later] = (self.spectrum * aliases) @ flat.view(np.complex64)[:, later]
        arrays = self.doppler_rate, lags, self.values, self.precision, self.power
        mean, variance, sums = _regress(correlation, place, len(lines) // 2, *arrays, learn)
        if not learn:
            return mean, variance, self.spectrum
        slide = self.doppler_rate * (lags[-1] * BINS)
        return mean, variance, _moved_on(self.spectrum, sums.view(np.float32) @ lines, slide)


@lru_cache(8)
def _tables(moments: bytes) -> tuple[Array, Array, Array]:
    """Return the place of each lag among the distinct ones, and the real matrices from bins to lags and back.

    The last moment is the one to predict, and its lags come last. Toward lags, the bins after the first are flat.
    """
    ticks = np.frombuffer(moments, np.int64)
    distinct, place = np.unique(np.abs(np.subtract.outer(ticks[:-1], ticks[:-1])), return_inverse=True)
    lags = np.r_[distinct, ticks[-1] - ticks[:-1]] * _TICK
    turns = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(BINS), lags))
    flat = (turns * np.where(np.arange(BINS)[:, None] > 0, np.sinc(lags / BINS), 1)).astype(np.complex64)
    lines = (turns[:, : len(distinct)] * np.where(distinct > 0, 2, 1)).astype(np.complex64).view(np.float32).T
    place = np.vstack([place.reshape(len(ticks) - 1, -1), len(distinct) + np.arange(len(ticks) - 1)])
    return place, flat.view(np.float32), np.ascontiguousarray(lines)


@compiled
def _regress(
    correlation: Array,
    place: Array,
    distinct: int,
    doppler_rate: Array,
    lags: Array,
    values: Array,
    precision: Array,
    power: Array,
    learn: bool,
) -> tuple[Array, Array, Array]:
    """Factor each mode's covariance, with a mode in each lane. Return the forecasts and MacKay's sums at each lag."""
    count, size, modes = values.shape
    mean, variance = np.zeros((count, modes), np.complex64), np.zeros((count, modes))
    sums, bend = np.zeros((2, count, distinct), np.complex64), np.empty((count, size + 1), np.complex64)
    active, total = np.empty(count * modes, np.int64), 0
    for p in range(count):
        for t in range(size + 1):
            bend[p, t] = unit_phase(math.pi * doppler_rate[p] * lags[t] ** 2)
    taught = 0
    for telling in (True, False):  # those that the spectrum learns from come first
        for p in range(count):
            noise_now = 1 / max(precision[p, -1], 1e-300) + _MISFIT * power[p].max()
            least = _TELLING * power[p].max() / (power[p].max() + noise_now)
            for m in range(modes):
                if power[p, m] > 0 and (power[p, m] / (power[p, m] + noise_now) >= least) == telling:
                    active[total], total = p * modes + m, total + 1
        taught = total if telling and learn else taught
    lagged = np.zeros((correlation.shape[1], 2 * LANES), np.float32)
    noise, given = np.zeros((size, 2 * LANES), np.float32), np.zeros((size, 2 * LANES), np.float32)
    lower = np.empty((triangle(size + 2), 2 * LANES), np.float32)
    inverse = np.empty((triangle(size), 2 * LANES), np.float32)
    found = np.empty((2 * distinct + 2, 2 * LANES), np.float32)
    for first in range(0, total, LANES):
        lanes = min(LANES, total - first)
        for lane in range(lanes):
            p, m = divmod(active[first + lane], modes)
            root = np.complex64(power[p, m] ** -0.5)
            for lag in range(len(lagged)):
                put(lagged, lag, lane, correlation[p, lag])
            for t in range(size):
                noise[t, lane] = _RIDGE + 1 / max(precision[p, t] * power[p, m], 1e-12)
                put(given, t, lane, values[p, t, m].conjugate() * bend[p, t] * root if precision[p, t] else root - root)
        _factor(lagged, place, noise, given, lower)
        store(found, 2 * distinct, products(lower, triangle(size + 1), lower, triangle(size), size))
        store(found, 2 * distinct + 1, products(lower, triangle(size), lower, triangle(size), size))
        if first < taught:
            _lag_sums(lower, place, distinct, inverse, given, found)
        for lane in range(lanes):
            p, m = divmod(active[first + lane], modes)
            mean[p, m] = taken(found, 2 * distinct, lane) * bend[p, size] * math.sqrt(power[p, m])
            variance[p, m] = power[p, m] * max(1 - found[2 * distinct + 1, lane], _RIDGE)
            say = np.float32(power[p, m] / (power[p, m] + _MISFIT * power[p].max()))
            for lag in range(distinct if first < taught else 0):
                sums[0, p, lag] += say * taken(found, lag, lane)
                sums[1, p, lag] += say * taken(found, distinct + lag, lane)
    return mean, variance, sums


@helper
def _column(index: int, size: int) -> int:
    """Return where row 0 of a column would be, in a lower triangle that is packed by columns."""
    return index * size - triangle(index)


@helper
def _factor(lagged: Array, place: Array, noise: Array, given: Array, lower: Array) -> None:
    """Cholesky's factor, with its diagonal inverted. Two more rows take the later time and the conjugate values."""
    size = len(noise)
    for j in range(size):
        pivot = load(lagged, 0) + load(noise, j) - products(lower, triangle(j), lower, triangle(j), j)
        scale = inverse_root(pivot, _RIDGE)
        store(lower, triangle(j) + j, scale)
        for i in range(j + 1, size + 2):
            entry = load(lagged, place[i, j]) if i <= size else load(given, j)
            store(lower, triangle(i) + j, times(entry - products(lower, triangle(j), lower, triangle(i), j), scale))


@helper
def _lag_sums(lower: Array, place: Array, distinct: int, inverse: Array, weights: Array, found: Array) -> None:
    """Sum, at each lag, the outer product of the regression's weights, and then the inverse covariance."""
    size = len(weights)
    for lag in range(2 * distinct):
        store(found, lag, zero(found))
    for i in range(size):  # row j of `inverse` is the conjugate of column j of the factor's inverse
        scale = load(lower, triangle(i) + i)
        store(inverse, _column(i, size) + i, scale)
        for j in range(i):
            known = products(lower, triangle(i) + j, inverse, _column(j, size) + j, i - j)
            store(inverse, _column(j, size) + i, zero(lower) - times(known, scale))
    for i in range(size):
        weight = products(lower, triangle(size + 1) + i, inverse, _column(i, size) + i, size - i)
        store(weights, i, weight)
        for j in range(i + 1):
            lag, entry = place[i, j], products(inverse, _column(j, size) + i, inverse, _column(i, size) + i, size - i)
            store(found, lag, add_times(load(found, lag), weight, conjugate(load(weights, j))))
            store(found, distinct + lag, load(found, distinct + lag) + entry)


@compiled
def _moved_on(spectrum: Array, heard: Array, slide: Array) -> Array:
    """Weight each bin by what it found over what it expected, slide all but the line of what stands still, and blur."""
    result, old, new = np.empty_like(spectrum), np.empty(BINS), np.empty(BINS)
    for p in range(len(spectrum)):
        least, total = 1e-6 * (1 + heard[1, p].mean()), 0.0
        for k in range(BINS):
            old[k] = spectrum[p, k] * (max(heard[0, p, k], 0) + least) / (max(heard[1, p, k], 0) + least)
            total += old[k]
        still, whole, old[0] = old[0], math.floor(slide[p]), 0
        for k in range(BINS):
            at, before = old[(k - whole) % BINS], old[(k - whole - 1) % BINS]
            new[k] = at + (slide[p] - whole) * (before - at) + (still if k == 0 else 0)
            result[p, k] = new[k] * (_STILL if k == 0 else _BLUR)
        for k in range(BINS):
            new[k] += result[p, (k - 1) % BINS] + result[p, (k + 1) % BINS] - 2 * result[p, k]
        for k in range(BINS):
            result[p, k] = new[k] * ((1 - _FLOOR) / total) + _FLOOR / BINS
    return result
