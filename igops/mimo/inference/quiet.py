"""Tells noise from paths that have not been found yet: noise reaches the quiet delays too."""

import numpy as np
import scipy.fft
import scipy.special

from igops.arrays import Array, squared_magnitude
from igops.mimo.model.layout import Group
from igops.mimo.receiver.noise import NoiseShape

_QUIET = 0.1  # the share of the delays that is taken to be free of paths
_EDGE = 0.1  # of the band at each end, where the misfit of a delay gathers. It stays under the signal.
_SCATTER = 3  # by which one direction's quiet delays may fall short of its noise


class QuietDelays:
    """The delays of a group's (antenna, tone) values, under its first user's sequence."""

    def __init__(self, group: Group, values: Array) -> None:
        self._order = np.argsort(group.waves.slope)
        taper = np.hanning(values.shape[1] + 2)[1:-1]
        weights = taper * np.exp(-1j * np.angle(group.pilots[0, self._order])) / np.sqrt(taper @ taper)
        self._spectrum = scipy.fft.ifft(values[:, self._order] * weights.astype(np.complex64), norm="forward")
        usual = scipy.special.gammaincinv(len(values), _QUIET) / len(values)
        self.level = float(np.quantile(squared_magnitude(self._spectrum).mean(axis=0), _QUIET) / usual)
        """The power in the quietest delays, which the noise cannot be far above."""

    def trimmed(self, noise: NoiseShape) -> NoiseShape:
        """Return noise that was measured in a residual, without the directions and tones that are only misfit."""
        antennas, tones = noise.antennas, noise.tones
        if antennas is not None:
            loudness, axes = np.linalg.eigh(antennas)
            power = squared_magnitude(axes.conj().T.astype(np.complex64) @ self._spectrum)
            most = np.maximum(np.quantile(power, 2 * _QUIET, axis=1) / (-np.log1p(-2 * _QUIET) * noise.level), 1)
            loudness = np.where(loudness > _SCATTER * most, np.where(most > _SCATTER, most, 1), loudness)
            antennas = None if np.allclose(loudness, 1) else (axes * loudness) @ axes.conj().T
        if tones.max() > 1:
            outer = np.abs(np.argsort(self._order) / (len(tones) - 1) - 0.5) > 0.5 - _EDGE
            tones = np.where(outer & (tones * noise.level < squared_magnitude(self._spectrum).mean()), 1, tones)
        return NoiseShape(noise.level, antennas, tones)
