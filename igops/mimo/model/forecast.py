"""All users' channels at a later time, put together from the tracks of their sub-bands."""

from dataclasses import dataclass, replace

import numpy as np

from igops.arrays import Array
from igops.mimo.model.pieces import Piece, still_correlated, turns_while_held
from igops.mimo.model.state import YOUNG, State, User
from igops.mimo.model.stitching import stitched
from igops.mimo.model.sub_band import SubBand
from igops.mimo.model.track import Track

_STILL = 0.95  # the squared correlation over a sweep of the hops, from which a user is still: a plain choice

Predicted = list[tuple[SubBand, Piece]]
"""A user's predictions, from that of the whole band. Each takes the place of the earlier ones that it overlaps."""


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
    user: User, time: float, interval: float, *, as_received: bool, fresh: tuple[Array, Array] | None = None
) -> Predicted:
    """Return a user's channel, with each subcarrier from the track that knows it best. See ``predict``.

    ``fresh`` has the delays and the gains that a sounding at this very time gave.
    """
    *earlier, (band, track) = user.current
    if not earlier:
        return [(band, Piece.at(band, track, time, as_received=as_received))]
    as_received &= time > track.last + 1e-12
    # A new phase would hide an alias at the boundaries.
    checked = any(own.soundings for _, own in earlier) and not any(own.random_phase for own in user.tracks.values())
    given = [_piece(user, *own, time, interval, as_received, checked) for own in [(band, track), *earlier]]
    if fresh:
        given[0] = replace(given[0], delay=fresh[0], gains=fresh[1])
    pieces = _joined(user, given, time, interval)
    if (
        checked
        and time > track.last + 1e-12
        and sum(own.scale for own in pieces) < sum(own.scale for own in given) - 0.01
    ):
        # They contradict each other, and none is fresh enough to be the judge.
        given = [_piece(user, own.band, own.track, time, interval, as_received, checked=False) for own in given]
        pieces = _joined(user, given, time, interval)
    # An older track must promise half the error of the latest, since it cannot know of a sudden change.
    pieces.sort(key=lambda own: (-own.error / (2 if own.band is band else 1), not own.band.is_whole))
    return [(piece.band, piece) for piece in pieces[[own.band.is_whole for own in pieces].index(True) :]]


def _joined(user: User, pieces: list[Piece], time: float, interval: float) -> list[Piece]:
    """Return the pieces, with those that have been sounded in the frame of the first."""
    unheard = [piece for piece in pieces[1:] if not piece.track.soundings]
    heard = [piece for piece in pieces if piece not in unheard]
    handset = any(piece.track.random_phase for piece in heard) or (
        any(piece.track.soundings < YOUNG for piece in heard) and turns_while_held(user.decorrelation)
    )
    longest = max(time - piece.track.last for piece in heard) / interval
    still = still_correlated(user.decorrelation, longest, as_received=True) > _STILL
    return unheard + stitched(heard, handset=handset, still=still)


def _piece(
    user: User, band: SubBand, track: Track, time: float, interval: float, as_received: bool, checked: bool
) -> Piece:
    """Return a hop's prediction, or its last estimate if the user's other soundings show that to last better."""
    lag, kept = (time - track.last) / interval, 0.0
    if track.soundings and lag > 1e-9:
        kept = still_correlated(user.decorrelation, lag, as_received=as_received)
    if kept and track.soundings <= 2:  # it has learned no spectrum of its own
        return Piece.held(band, track).faded(kept)
    piece = Piece.at(band, track, time, as_received=as_received, checked=checked)
    if kept <= 1 - piece.error or (track.soundings >= YOUNG and kept < _STILL):
        return piece
    return min(piece, Piece.held(band, track).faded(kept), key=lambda own: own.error)


def write(predicted: Predicted, unit: float, out: Array) -> None:
    """Fill a user's (antenna, tone) channel."""
    for band, piece in predicted:
        band.write(piece.delay, piece.gains, unit, out)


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
