"""A user's channel at a later time, shrunk toward zero by whatever cannot be foreseen."""

from typing import NamedTuple

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.model.doppler import BINS
from igops.mimo.model.paths import from_modes
from igops.mimo.model.track import Track

_FAST = 0.25  # cycles in a snapshot interval. A user with power beyond this may have paths beyond the Nyquist rate.
_SOME = 0.05


class Prediction(NamedTuple):
    """Paths, and the NMSE to expect of their sum."""

    delay: Array  # (path,)
    gains: Array  # (path, antenna)
    error: float


def predict(track: Track, time: float, process_noise: float, slope: Array, factor: complex | None = None) -> Prediction:
    """Return the paths at a time in snapshot intervals. A tap of delay adds the phases ``slope`` to the band.

    ``factor`` is what aliasing does at this time, where that has been measured.
    """
    paths, ahead = track.paths, time - track.times[-1]
    mean, _, variance, _ = track.expected(time)
    # An error in the delay turns the band's edges against its centre.
    trust = np.mean(np.exp(-((2 * process_noise * ahead * slope) ** 2) / 2))
    if ahead > 0:
        trust *= 0 if track.random_phase else max(track.coherence, 0)
    spectrum = paths.energy @ paths.spectrum
    if factor is not None:
        trust *= abs(factor)
    elif spectrum[np.abs(np.fft.fftfreq(BINS)) > _FAST].sum() > _SOME * spectrum.sum():
        # Between snapshots, a Doppler shift and its aliases part ways.
        trust *= max((1 + 2 * np.cos(2 * np.pi * ahead)) / 3, 0)
    gains = from_modes(paths.modes, mean, complex(track.phases[-1] * np.exp(1j * np.angle(factor or 1))))
    overlap = np.sinc(np.subtract.outer(paths.delay, paths.delay) * np.std(slope) * np.sqrt(3) / np.pi)
    known = np.vdot(gains, overlap @ gains).real
    unknown = variance.sum() + track.white.sum() * gains.shape[1] + squared_magnitude(gains).sum() * 1e-6
    error = float(1 - trust**2 * known / (known + unknown)) if known else 1.0
    return Prediction(paths.delay, float(trust) * gains, error)
