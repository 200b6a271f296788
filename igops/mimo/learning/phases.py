"""Whether a user's phase is new in each snapshot, as it is where the user's oscillator does not run on."""

from dataclasses import replace

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.model.doppler import BINS
from igops.mimo.model.history import HISTORY
from igops.mimo.model.record import Record
from igops.mimo.model.track import Track

# Plain choices, not tuned.
_LEAST_STEPS = 4  # from one sounding to the next, before a verdict
_RANDOM, _STEADY = 1.5, 1.15  # how much better a phase for each snapshot must fit, to take it up and to keep it
_LAGS, _MODES = 4, 4  # at which values are correlated, and of each path
_RELEARNING = 4  # updates of the spectra in a new frame
_REVIEW = 8  # soundings between verdicts, once a track has settled
# What that coherence must stay under. Where one phase clearly fits, only one slow path's chance of 1 in 2,000 undoes
# the verdict. Otherwise many paths share in it, and the limits are those to keep the verdict and to take it up.
_CHANCE = 3.5, 2.0, 1.4


def is_due(track: Track, turn: int) -> bool:
    """Say whether to review a track's phase now. Older ones take turns, by their number ``turn``."""
    return track.soundings <= HISTORY // 2 or (track.soundings + turn) % _REVIEW == 0


def with_phase_rule(tracks: list[Track]) -> list[Track]:
    """Return those of ports that share their past phases, with the past gains turned if the verdict has changed.

    Doppler turns each path by about the same angle in each step. A new phase turns all paths by one random angle.
    """
    first, gaps = tracks[0], np.diff(tracks[0].times)
    raw = np.concatenate([own.history.values[:, :, :_MODES] for own in tracks]) * first.phases.astype("F")[:, None]
    steps = np.vecdot(raw[:, :-1], raw[:, 1:]).astype(complex)
    usual = np.sort(gaps)[len(gaps) // 2]
    even = steps.any(axis=0) & (np.abs(gaps - usual) < 0.05 * gaps)
    if even.sum() < _LEAST_STEPS:
        return tracks
    common = np.exp(1j * np.angle(steps[squared_magnitude(steps).sum(axis=1).argmax()]))
    for _ in range(2):
        common = np.exp(1j * np.angle((steps[:, even] @ common[even].conj()).conj() @ steps))
    turned, plain = (np.abs(steps[:, even] @ turn[even]).sum() for turn in (common.conj(), np.ones(len(gaps))))
    random_phase = bool(turned > (_STEADY if first.random_phase else _RANDOM) * plain)
    if random_phase:
        clear = turned > 0.6 * np.abs(steps[:, even]).sum()
        random_phase = _coherence(raw) < (_CHANCE[0] if clear else _CHANCE[1 if first.random_phase else 2])
    if random_phase != first.random_phase:
        phases = np.cumprod(np.r_[1, common]) if random_phase else np.ones(len(first.times), complex)
        return [in_frame(own, phases, random_phase=random_phase) for own in tracks]
    steps = (steps * first.phases[1:].conj() * first.phases[:-1])[:, even]
    if not random_phase or abs(steps.sum()) < 0.5 * np.abs(steps).sum():
        return tracks
    return [_centred(own, np.angle(steps.sum()) / usual) for own in tracks]


def in_frame(track: Track, phases: Array, *, random_phase: bool) -> Track:
    """Return the track with other phases taken out of its past. What it had learned in the old frame starts anew."""
    flat, count = np.full_like(track.paths.spectrum, 1 / BINS), len(track.paths)
    paths = replace(track.paths, spectrum=flat, doppler_rate=np.zeros(count), excess_variance=0 * track.paths.power)
    residual = replace(track.residual, mean=0 * track.residual.mean, depth=0 * track.residual.depth)
    record = Record(held=track.record.held)
    track = with_phases(
        replace(track, paths=paths, residual=residual, record=record, random_phase=random_phase), phases
    )
    # The next phase is fitted to a forecast, which a flat spectrum would leave to chance.
    for _ in range(_RELEARNING if count else 0):
        track = replace(
            track, paths=replace(track.paths, spectrum=track.expected(track.times[-1], learn=True).spectrum)
        )
    return track


def _coherence(values: Array) -> float:
    """Return the power of (path, time, mode) values' correlations at a few lags, over what random phases give them."""
    products = [np.vecdot(values[:, :-lag], values[:, lag:]) for lag in range(1, _LAGS + 1)]
    chance = sum(squared_magnitude(own).sum(dtype=float) for own in products)
    return float(sum(squared_magnitude(own.sum(axis=1)).sum(dtype=float) for own in products) / (chance + 1e-300))


def _centred(track: Track, rate: float) -> Track:
    """Take out a Doppler shift in radians per period, which all paths share and a random phase leaves undetermined."""
    paths = track.paths
    paths = replace(paths, spectrum=np.roll(paths.spectrum, -round(rate * BINS / (2 * np.pi)), axis=1))
    return with_phases(replace(track, paths=paths), track.phases * np.exp(1j * rate * (track.times - track.times[-1])))


def with_phases(track: Track, phases: Array) -> Track:
    """Return the track with slightly other (time,) phases taken out of its past gains."""
    history, turn = track.history, (track.phases / phases).astype(np.complex64)[:, None]
    history = replace(history, gains=history.gains * turn, values=history.values * turn)
    return replace(track, history=history, phases=phases)
