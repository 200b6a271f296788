"""A track's paths at a later time, shrunk toward zero by whatever cannot be predicted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.model.doppler import BINS
from igops.mimo.model.paths import from_modes
from igops.mimo.model.sub_band import SubBand
from igops.mimo.model.track import Track

_FAST, _SOME = 0.25, 0.05  # with this share of its power beyond so many cycles in a period, a user may be aliased
_FAINT = 1e-4  # of the largest variance, under which a mode is left out of a covariance, for speed


@dataclass(frozen=True, eq=False)
class Prediction:
    """Paths, and the errors to expect of them."""

    delay: Array  # (path,)
    gains: Array  # (path, antenna)
    error: float  # the NMSE of their sum
    modes: Array  # (path, mode, antenna)
    variance: Array  # (path, mode), of the error
    white: float  # the variance of the error on each antenna, beside that

    @cached_property
    def covariance(self) -> Array:
        """(antenna, antenna): that of the error on one tone."""
        kept = self.variance > _FAINT * self.variance.max(initial=0)
        root = self.modes[kept] * np.sqrt(self.variance[kept], dtype=np.float32)[:, None]
        covariance = root.T @ root.conj()
        covariance.flat[:: len(covariance) + 1] += self.white + self.variance[~kept].sum() / len(covariance)
        return np.asarray(covariance)


def predict(
    band: SubBand, track: Track, time: float, factor: complex | None = None, *, as_received: bool
) -> Prediction:
    """Return a track's paths, so many seconds after the tracker's first snapshot.

    They keep the phase and the timing of the last sounding. If they are wanted ``as_received``, they are shrunk as far
    as those will change. ``factor`` is what aliasing does at this time, where that has been measured.
    """
    paths, ahead, slope = track.paths, track.lag(time), band.slope
    mean, _, variance, _ = track.expected(track.moment(time))
    # An error in the delay turns the band's edges against its centre.
    trust = np.mean(np.exp(-((2 * band.process_noise(track.period) * ahead * slope) ** 2) / 2))
    if as_received and ahead > 1e-9:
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
    variance = variance + (1 - trust**2) * squared_magnitude(mean)
    return Prediction(paths.delay, float(trust) * gains, error, paths.modes, variance, float(track.white.sum()))
