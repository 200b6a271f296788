"""The noise where no signal is: in the noise-only taps, or in the modes that a signal's covariance leaves empty.

A residual holds noise and misfit alike. These measures tell the two apart, since only noise is everywhere.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.special

from igops.arrays import Array, gaussian, squared_magnitude
from igops.mimo.receiver.noise import LEAST_NOISE, NoiseShape
from igops.mimo.receiver.snapshots import mean_power

_EMPTY = 0.1  # the share of the taps taken to be free of paths. A choice: cyclic shifts leave little more.
_EDGE = 0.1  # of the band at each end, where the misfit of a delay gathers. A choice.
_SCATTER = 3  # by which one direction's noise-only taps may fall short of its noise. A choice.
_MOST_ABSORBED = 0.3  # of the noise at a tap that still shows its level. A choice, since the share is only a guess.
_LEAST_CELLS = 200  # which measure the noise to 0.3 dB
_SEGMENT = 400  # tones that share eigenvectors. A cap on the work. With 200, the noise of 12 users came out 0.3 dB low.


class NoiseTaps:
    """The delay profile of (antenna, tone) values on subcarriers ``indices``, under the first of their ``pilots``."""

    def __init__(self, indices: Array, pilots: Array, values: Array) -> None:
        self._order, taper = np.argsort(indices), np.hanning(len(indices) + 2)[1:-1]
        sequence = pilots[np.argmax(pilots != 0, axis=0)[self._order], self._order]
        self._weights = (taper * np.exp(-1j * np.angle(sequence)) / np.sqrt(taper @ taper)).astype(np.complex64)
        self._taps = self._transform(values)

    def _transform(self, values: Array) -> Array:
        return np.asarray(scipy.fft.ifft(values[:, self._order] * self._weights, norm="forward"))

    def level(self, fitted: Array | None = None, kept: float = 1.0) -> float:
        """Return the power in the quietest taps, which the noise cannot be far above.

        If the values are a residual, the fit has left the share ``kept`` of the noise. Each row of ``fitted``,
        (path, tone), is a signature whose squared norm is the share that the fit took of the noise along it.
        """
        power, antennas = squared_magnitude(self._taps).mean(axis=0), len(self._taps)
        if fitted is not None:
            absorbed = squared_magnitude(self._transform(fitted)).sum(axis=0)
            clear = absorbed < _MOST_ABSORBED
            power = power[clear] / (1 - absorbed[clear]) if clear.mean() >= _EMPTY else power / kept
        return float(np.quantile(power, _EMPTY) * antennas / scipy.special.gammaincinv(antennas, _EMPTY))

    def trimmed(self, noise: NoiseShape) -> NoiseShape:
        """Return noise that was measured in a residual, without the directions and tones that are only misfit."""
        antennas, tones = noise.antennas, noise.tones
        if antennas is not None:
            loudness, axes = noise.spectrum
            power = squared_magnitude(axes.conj().T.astype(np.complex64) @ self._taps)
            most = np.maximum(np.quantile(power, 2 * _EMPTY, axis=1) / (-np.log1p(-2 * _EMPTY) * noise.level), 1)
            loudness = np.where(loudness > _SCATTER * most, np.where(most > _SCATTER, most, 1), loudness)
            antennas = None if np.allclose(loudness, 1) else (axes * loudness) @ axes.conj().T
        if tones.max() > 1:
            outer = np.abs(np.argsort(self._order) / (len(tones) - 1) - 0.5) > 0.5 - _EDGE
            tones = np.where(outer & (tones * noise.level < squared_magnitude(self._taps).mean()), 1, tones)
        return NoiseShape(noise.level, antennas, tones)


class NoiseModes:
    """The eigenvectors of a signal's covariance over antennas and over tones. Each pair of them is a cell.

    The signal is a sum of independent columns of unit variance: ``vectors[n]`` ⊗ ``signatures[path[n]]``.
    A wide band is cut into segments with eigenvectors of their own, so the work grows only as the number of tones.
    The cells are still orthonormal, and each one's signal is exact.
    """

    def __init__(self, vectors: Array, signatures: Array, path: Array) -> None:
        self._space = np.linalg.eigh(vectors.T @ vectors.conj())[1].conj()
        per_path = np.zeros((len(signatures), vectors.shape[1]))
        np.add.at(per_path, path, squared_magnitude(vectors @ self._space))
        parts = np.array_split(signatures, -(-signatures.shape[1] // _SEGMENT), axis=1)
        self._frequency = [np.linalg.eigh((part.T * per_path.sum(axis=1)) @ part.conj())[1].conj() for part in parts]
        self._signal = per_path.T @ squared_magnitude(self._along_tones(signatures))

    def _along_tones(self, values: Array) -> Array:
        parts = np.array_split(values, len(self._frequency), axis=-1)
        return np.concatenate([part @ modes for part, modes in zip(parts, self._frequency, strict=True)], axis=-1)

    def level(self, received: Array, residual: Callable[[Array, float], Array]) -> float:
        """Return the noise variance of (snapshot, antenna, tone) data, from as little as one snapshot.

        Where no cell is quiet, it calls ``residual(values, noise)`` for what an MMSE fit leaves of such data.
        """
        power, signal = squared_magnitude(self._along_tones(self._space.T @ received)).mean(axis=0), self._signal
        least = LEAST_NOISE * max(power.mean(), signal.mean())
        noise, leak, ceiling = max(power.mean(), least), np.inf, np.inf
        # Maximum likelihood has a margin of 1. Wider ones use fewer cells, and keep errors in the covariance out.
        for margin in (8, 32, 128):
            level, weight = _quiet_level(power, signal, len(received), noise, margin, least)
            if len(received) / np.sum(weight**2) < _LEAST_CELLS:
                break
            noise, leak, ceiling = level, float(np.sum(weight * signal)), float(np.sum(weight * power))
            if leak < 0.05 * noise:
                break
        if leak > 0.3 * noise:
            start = level if np.isinf(leak) else max(noise, 0.1 * leak)
            noise = max(min(_residual_level(received[:4], residual, start, least), ceiling), least)
        return float(noise)


def _quiet_level(
    power: Array, signal: Array, snapshots: int, noise: float, margin: float, least: float
) -> tuple[float, Array]:
    """Return the noise in the cells whose signal lies ``margin`` times below it, and the weights of the cells."""
    # A cell far above what it should hold has a path that the covariance lacks.
    most = scipy.special.gammainccinv(snapshots, 1e-3) / snapshots
    for _ in range(30):
        likely = power <= max(power.min(), 1.2 * most * noise) + most * signal
        weight = likely * (noise / (margin * signal + noise)) ** 2
        weight /= weight.sum()
        noise = max(float(np.sum(weight * (power - signal))), 0.3 * noise, least)
    return noise, weight


def _residual_level(received: Array, residual: Callable[[Array, float], Array], noise: float, least: float) -> float:
    """Divide what a fit leaves by the share that it leaves of a probe of white noise."""
    probe = gaussian(np.random.default_rng(0), (1, *received.shape[1:]))
    for _ in range(5):
        left = residual(np.concatenate([received, probe * np.sqrt(noise)]), noise)
        kept = np.vdot(probe, left[-1:]).real / (np.sqrt(noise) * np.vdot(probe, probe).real)
        before, noise = noise, max(mean_power(left[:-1]) / max(kept, 1e-3), least)
        if abs(np.log(noise / before)) < 0.1:
            break
    return noise
