"""Predicts each mode of a path from its past, under a Doppler spectrum that the path's modes share."""

import numpy as np

from igops.arrays import Array, squared_magnitude

BINS = 128
_FLOOR = 1e-4  # of the spectrum, spread evenly, from which a new line can grow
_BLUR = 0.1  # the share that each bin gives each neighbour in a snapshot, so that lines can drift
_STILL = 1e-3  # the same for the first bin, which is a line: what stands still


def turns(lags: Array) -> Array:
    """Return each bin's phase factor after ``lags`` snapshot intervals, (bin, ...)."""
    return np.exp(2j * np.pi * np.multiply.outer(np.fft.fftfreq(BINS), lags)).astype(np.complex64)


def correlation(spectrum: Array, lags: Array) -> Array:
    """Return the (path, ...) correlation at ``lags`` of (path, bin) spectra. The bins after the first are flat."""
    distinct, place = np.unique(np.round(lags, 4), return_inverse=True)
    values = spectrum[:, :1] + spectrum[:, 1:].astype(np.complex128) @ (turns(distinct) * np.sinc(distinct / BINS))[1:]
    return np.asarray(values[:, place.reshape(lags.shape)])


class Forecast:
    """Gaussian-process regression of (path, time, mode) values, of (path, mode) power and (path, time) precision.

    Times are in snapshot intervals, and a precision of zero marks a value that is missing. The spectrum is that of the
    last time, and slides by the (path,) ``chirp`` in cycles per interval squared, as it does when a user passes a
    scatterer.
    """

    def __init__(
        self, spectrum: Array, chirp: Array, times: Array, values: Array, precision: Array, power: Array
    ) -> None:
        self._spectrum, self._chirp, self._times, self._power = spectrum, chirp[:, None], times - times[-1], power
        self._last, root = times[-1], np.sqrt(precision)
        kernel = correlation(spectrum, np.subtract.outer(times, times)) * (root[:, :, None] * root[:, None])
        strength, axes = np.linalg.eigh(kernel)
        self._into = axes.conj().mT * root[:, None]  # (path, axis, time)
        self._shrink = 1 / (1 + np.maximum(strength, 0)[:, :, None] * power[:, None])  # (path, axis, mode)
        self._weights = self._shrink * (self._into @ (values * self._bend(self._times).conj()[:, :, None]))

    def _bend(self, lags: Array | float) -> Array:
        return np.asarray(np.exp(1j * np.pi * self._chirp * np.square(lags)))

    def at(self, time: float) -> tuple[Array, Array]:
        """Return the mean and the variance of each mode, (path, mode)."""
        toward = self._into @ correlation(self._spectrum, self._times - (time - self._last))[:, :, None]
        mean = self._bend(time - self._last) * self._power * np.sum(toward.conj() * self._weights, axis=1)
        known = self._power * np.sum(squared_magnitude(toward) * self._shrink, axis=1)
        return mean, self._power * np.maximum(1 - known, 0)

    def likelier_spectrum(self, time: float) -> Array:
        """Return the spectra at a later time, after one of MacKay's updates."""
        waves = turns(self._times) @ self._into.astype(np.complex64).mT  # (path, bin, axis)
        matched = waves.conj() @ (self._weights * np.sqrt(self._power)[:, None]).astype(np.complex64)
        found = squared_magnitude(matched).sum(axis=2)
        expected = (squared_magnitude(waves) @ (self._shrink @ self._power[:, :, None]))[..., 0]
        spectrum = self._spectrum * (found + 1e-6) / (expected + 1e-6)
        spectrum = _slid(spectrum, self._chirp * (time - self._last) * BINS)
        given = spectrum * np.r_[_STILL, np.full(BINS - 1, _BLUR)]
        spectrum += np.roll(given, 1, axis=1) + np.roll(given, -1, axis=1) - 2 * given
        return np.asarray(spectrum * ((1 - _FLOOR) / spectrum.sum(axis=1, keepdims=True)) + _FLOOR / BINS)


def _slid(spectrum: Array, bins: Array) -> Array:
    """Return spectra moved by (path, 1) ``bins``, all but the line of what stands still."""
    still, whole = spectrum * (np.arange(BINS) == 0), np.floor(bins)
    moved = np.take_along_axis(spectrum - still, (np.arange(BINS) - whole.astype(int)) % BINS, axis=1)
    return np.asarray(still + moved + (bins - whole) * (np.roll(moved, 1, axis=1) - moved))
