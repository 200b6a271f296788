"""All users' channels at a later time, put together from the tracks of their sub-bands."""

from dataclasses import dataclass

import numpy as np

from igops.arrays import Array
from igops.mimo.model.prediction import Prediction, predict
from igops.mimo.model.state import LAGS, State, User
from igops.mimo.model.sub_band import SubBand

_SOUND, _WORTHLESS = 0.25, 0.3  # an alias factor this close to 1, or to 0, is taken for that: plain choices

Predicted = list[tuple[SubBand, Prediction]]
"""A user's predictions, with later soundings after the earlier ones that they cover."""


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What ``Tracker.forecast`` returns: channels up to each terminal's next phase and timing, and their errors.

    Attributes
    ----------
    channels
        (user, antenna, tone), with the phase and the timing of each terminal's last sounding.
    expected_error
        (user,): the NMSE to expect once phase and timing are taken out, as a ratio. At 1, nothing is known.
    error_covariance
        (sub-band, user, antenna, antenna): E[e·eᴴ] for the error e of a user's channel on one tone.
    sub_bands
        (tone,): each tone's place on the first axis of ``error_covariance``. Without hops there is only one.
    """

    channels: Array
    expected_error: Array
    error_covariance: Array
    sub_bands: Array

    def __repr__(self) -> str:
        errors = np.array2string(self.expected_error, precision=2, threshold=12)
        return f"<Forecast: channels {self.channels.shape} {self.channels.dtype}, expected errors {errors}>"


def predict_user(
    user: User, time: float, unit: float, out: Array | None, but: SubBand | None = None, *, as_received: bool
) -> Predicted:
    """Fill a user's (antenna, tone) channel ``out``, on all sub-bands but one. See ``predict`` for the rest."""
    predicted = []
    for band, track in user.current:
        if band is not but:
            factor = None if band.is_whole else _alias_factor(user.boundaries, track.lag(time))
            predicted.append((band, found := predict(band, track, time, factor, as_received=as_received)))
            if out is not None:
                band.write(found.delay, found.gains, unit, out)
    return predicted


def errors_of(predicted: Predicted) -> list[tuple[SubBand, float]]:
    """Return the expected error on each sub-band."""
    return [(band, own.error) for band, own in predicted]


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


def as_forecast(state: State, channels: Array, predicted: list[Predicted]) -> Forecast:
    """Return the forecast of the ``channels`` that each user's predictions have filled."""
    latest = np.zeros((len(predicted), state.whole.system.subcarriers), int)
    for user, own in enumerate(predicted):
        for place, (band, _) in enumerate(own[1:], 1):
            latest[user, band.tones] = place
    places, sub_bands = latest[:, :1], np.zeros(len(state.whole.read), int)
    if latest.any():
        places, sub_bands = np.unique(latest[:, state.whole.read], axis=1, return_inverse=True)
    rows = [[own[place][1].covariance for own, place in zip(predicted, row, strict=True)] for row in places.T]
    covariance = np.array(rows, channels.dtype)
    covariance *= state.unit**2
    return Forecast(channels, band_errors(state, list(map(errors_of, predicted))), covariance, sub_bands.ravel())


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
