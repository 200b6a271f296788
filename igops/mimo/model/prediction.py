"""A user's channel at a later time, shrunk toward zero by whatever cannot be predicted."""

from typing import NamedTuple

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.model.doppler import BINS
from igops.mimo.model.paths import from_modes
from igops.mimo.model.state import LAGS, State, User
from igops.mimo.model.sub_band import SubBand
from igops.mimo.model.track import Track

# Plain choices, not tuned.
_FAST, _SOME = 0.25, 0.05  # with this share of its power beyond so many cycles in a period, a user may be aliased
_SOUND, _WORTHLESS = 0.25, 0.3  # an alias factor this close to 1, or to 0, is taken for that


class Prediction(NamedTuple):
    """Paths, and the NMSE to expect of their sum."""

    delay: Array  # (path,)
    gains: Array  # (path, antenna)
    error: float


def predict_user(
    user: User, time: float, unit: float, out: Array | None, but: SubBand | None = None
) -> list[tuple[SubBand, float]]:
    """Fill a user's (antenna, tone) channel ``out``, with later soundings over earlier ones, on all sub-bands but one.

    Return those sub-bands in that order, with their expected errors.
    """
    errors = []
    for band, track in user.current:
        if band is not but:
            factor = None if band.is_whole else _alias_factor(user.boundaries, track.lag(time))
            found = predict(band, track, time, factor)
            errors.append((band, found.error))
            if out is not None:
                band.write(found.delay, found.gains, unit, out)
    return errors


def band_errors(state: State, errors: list[list[tuple[SubBand, float]]]) -> Array:
    """Return each user's mean of such errors, over the subcarriers from the lowest to the highest that were sounded."""
    if len(state.bands) == 1:
        return np.array([own[0][1] for own in errors])
    indices = state.whole.system.subcarrier_indices
    each, sounded = np.ones((len(errors), len(indices))), indices[state.sounded]
    for user, own in enumerate(errors):
        for band, error in own:
            each[user, band.tones] = error
    return np.asarray(each[:, (indices >= sounded.min()) & (indices <= sounded.max())].mean(axis=1))


def predict(band: SubBand, track: Track, time: float, factor: complex | None = None) -> Prediction:
    """Return a track's paths, so many seconds after the tracker's first snapshot.

    ``factor`` is what aliasing does at this time, where that has been measured.
    """
    paths, ahead, slope = track.paths, track.lag(time), band.slope
    mean, _, variance, _ = track.expected(track.moment(time))
    # An error in the delay turns the band's edges against its centre.
    trust = np.mean(np.exp(-((2 * band.process_noise(track.period) * ahead * slope) ** 2) / 2))
    if ahead > 1e-9:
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


def _alias_factor(boundaries: Array, lag: float) -> complex | None:
    """Return what to multiply a hop's prediction by, or ``None`` if the hop boundaries say nothing of this lag."""
    agreement, power = boundaries.T
    step, seen = round(lag * LAGS), power.real > 0
    if not (step % LAGS and seen.any()):
        return None
    factors = agreement / np.where(seen, power.real, 1)
    factors /= np.maximum(np.abs(factors), 1)
    found = complex(factors[step] if step < LAGS and seen[step] else max(factors[seen].real.min(), 0))
    return 1 if abs(found - 1) < _SOUND else 0 if abs(found) < _WORTHLESS else found
