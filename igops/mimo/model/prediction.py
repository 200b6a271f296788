"""A track's paths at a later time, shrunk toward zero by whatever cannot be predicted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.model.paths import from_modes
from igops.mimo.model.record import channel_products
from igops.mimo.model.sub_band import SubBand
from igops.mimo.model.track import Track

# Plain choices, not tuned.
_CONFIRMED = 0.5  # the NMSE of forecasts over uneven gaps, which no alias reaches
_ON_TIME = 0.06  # periods rms, within which soundings are evenly spaced
_FIRST_MATCH = 0.5  # the squared cosine to expect between the first sounding and the next
_LEAD = 0.1  # of its own error, by which holding must have done better than the forecasts before it counts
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
    if not len(paths):
        return Prediction(paths.delay, np.zeros((0, paths.modes.shape[2]), "F"), 1.0, paths.modes, paths.power, 0.0)
    mean, variance, drift = _modes_at(track, ahead, 1 if as_received else min(ahead, 1), aliased=factor is None)
    # An error in the delay turns the band's edges against its centre. It is about halved where drift is followed.
    stray = (1 if track.carrier else 2) * band.process_noise(track.period) * ahead
    trust = np.mean(np.exp(-((stray * slope) ** 2) / 2)) * (1 if factor is None else abs(factor))
    caution, turn = track.record.caution(ahead), complex(track.phases[-1] * np.exp(1j * np.angle(factor or 1)))
    variance, white = caution * variance, caution * (track.white.sum() + track.missing / paths.modes.shape[2])

    def weighed(mean: Array, variance: Array) -> tuple[Array, float]:
        gains = from_modes(paths.modes, mean, turn)
        known = max(channel_products(paths.delay, band.resolution, (gains,)).real.item(), 0)
        unknown = variance.sum() + white * gains.shape[1] + squared_magnitude(mean).sum() * 1e-6
        return gains, known / (known + unknown) if known else 0.0

    gains, skill = weighed(mean, variance)
    if as_received and ahead > 1e-9:
        trust *= 0 if track.random_phase else max(track.coherence, 0)
    elif not as_received and (share := _held_share(track, ahead, skill)) > 0:
        mean, variance = _toward_held(track, ahead, share, mean, variance)
        gains, skill = weighed(mean, variance)
    skill *= 1 - track.record.overfit
    variance, error = variance + (1 - trust**2) * squared_magnitude(mean), float(1 - trust**2 * skill)
    return Prediction(paths.delay + drift * ahead, float(trust) * gains, error, paths.modes, variance, float(white))


def _modes_at(track: Track, ahead: float, excess: float, *, aliased: bool) -> tuple[Array, Array, Array]:
    """Return the (path, mode) mean and variance so many periods after the last sounding, and the delays' drift."""
    time, between = track.times[-1] + ahead, aliased and abs(ahead - round(ahead)) > 1e-3
    drift = track.doppler.drift if track.carrier else np.zeros(len(track.paths))
    past = track.times[track.paths.precision.any(axis=0)] - track.times[-1]
    even = np.sum((past - np.rint(past)) ** 2) <= _ON_TIME**2 * len(past)
    mean, _, variance, _ = track.expected(
        time, aliases=track.doppler.turn(ahead) if between and even else None, excess=excess
    )
    if even or not between or track.record.missed < _CONFIRMED:
        return mean, variance, drift
    # Uneven soundings have fitted the spectra as they are, and would have confirmed the right ones.
    kept = np.maximum(np.vecdot(track.paths.spectrum, track.doppler.turn(ahead).real), 0)[:, None]
    return mean * kept, variance + (1 - kept**2) * squared_magnitude(mean), drift


def _held_match(track: Track) -> float:
    return track.record.held if track.soundings > 1 else _FIRST_MATCH * track.soundings


def _held_share(track: Track, ahead: float, skill: float) -> float:
    """Return how far the last estimate is a better guide than a forecast of this ``skill``, as it is at first."""
    match = _held_match(track) ** max(ahead, 1)
    return min((match - min(skill, 1 - track.record.missed * min(ahead, 1))) / (1.02 - match) - _LEAD, 1)


def _toward_held(track: Track, ahead: float, share: float, mean: Array, variance: Array) -> tuple[Array, Array]:
    held, kept = track.held, _held_match(track) ** (ahead * min(ahead, 1))
    mean = mean * np.exp(1j * np.angle(np.vdot(mean, held)))
    lost = (1 - kept) * (squared_magnitude(held) + track.paths.significant_power) / 2
    lost += kept * np.minimum(track.paths.significant_power, track.paths.noise[:, None])
    return (mean + share * (kept**0.5 * held - mean)).astype(np.complex64), variance + share * (lost - variance)
