"""The FFT window that deployed receivers use: the baseline for time, error and downlink rate."""

import numpy as np
import scipy.fft

from igops.arrays import Array, squared_magnitude
from igops.errors import InputError
from igops.mimo import Uplink
from igops.resources import thread_count

_EARLY = 0.1e-6  # seconds before zero, at which a window starts. A choice, for timing errors.


class FftWindow:
    """An FFT to delay, a cut to the cyclic prefix, and an FFT back, for users on combs of a band without gaps."""

    def __init__(self, uplink: Uplink) -> None:
        self._uplink, rate = uplink, uplink.subcarrier_spacing * uplink.subcarriers
        self.delays = np.arange(-round(_EARLY * rate), round(uplink.taps * uplink.tap_spacing * rate) + 1)
        self._combs = []
        for pilot in uplink.pilots:
            used = np.flatnonzero(pilot)
            step = len(pilot) // max(len(used), 1)
            is_comb = len(used) * step == len(pilot) and np.all(np.diff(used) == step)
            if not is_comb or np.any(np.diff(uplink.subcarrier_indices) != 1):
                raise InputError("The FFT window needs each pilot on a comb of a band without gaps. Give --srs-comb.")
            comb, turn = slice(used[0], None, step), np.exp(2j * np.pi * used[0] * self.delays / len(pilot))
            self._combs.append((comb, (1 / pilot[comb]).astype(np.complex64), turn.astype(np.complex64)))

    def taps(self, received: Array) -> Array:
        """Return (user, antenna, delay)."""
        taps = np.empty((len(self._combs), len(received), len(self.delays)), np.complex64)
        for own, (comb, weights, turn) in zip(taps, self._combs, strict=True):
            delays = scipy.fft.ifft(received[:, comb] * weights, overwrite_x=True, workers=thread_count())
            np.multiply(delays[:, self.delays % len(weights)], turn, out=own)
        return taps

    def filtered(self, taps: Array, noise_variance: float) -> Array:
        """Return the taps after a Wiener filter on each, which takes a tap's power from its mean over the antennas."""
        noise = noise_variance * np.array([[[squared_magnitude(own).mean() / len(own)]] for _, own, _ in self._combs])
        power = np.maximum(squared_magnitude(taps).mean(axis=1, keepdims=True), noise)
        return np.asarray(taps * (1 - noise / power))

    def channels(self, taps: Array) -> Array:
        """Return (user, antenna, subcarrier)."""
        spread = np.zeros((*taps.shape[:2], self._uplink.subcarriers), np.complex64)
        spread[..., self.delays] = taps
        return np.asarray(scipy.fft.fft(spread, overwrite_x=True, workers=thread_count()))
