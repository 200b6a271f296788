"""Whether a user's phase is new in each snapshot, as it is where the user's oscillator does not run on."""

from dataclasses import replace

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.tracking.doppler import BINS
from igops.mimo.tracking.track import Track

_LEAST_STEPS = 4
_ERRATIC, _STEADY = 1.5, 1.15  # how much better a phase for each snapshot must fit, to take it up and to keep it


def with_phase_rule(track: Track) -> Track:
    """Return the track, with its past gains turned to match if the verdict on its phase has changed.

    Doppler turns each path by about the same angle in each step. A new phase turns all paths by one random angle.
    """
    paths, gaps = track.paths, np.diff(track.times)
    raw = (paths.gains @ paths.modes[:, :4].conj().mT) * track.phases[:, None]
    steps = np.sum(raw[:, 1:] * raw[:, :-1].conj(), axis=2)  # (path, step)
    even = steps.any(axis=0) & (np.abs(gaps - np.median(gaps)) < 0.05 * gaps)
    if even.sum() < _LEAST_STEPS:
        return track
    common = np.exp(1j * np.angle(steps[squared_magnitude(steps).sum(axis=1).argmax()]))
    for _ in range(2):
        common = np.exp(1j * np.angle((steps[:, even] @ common[even].conj()).conj() @ steps))
    turned, plain = (np.abs(steps[:, even] @ turn[even]).sum() for turn in (common.conj(), np.ones(len(gaps))))
    erratic = bool(turned > (_STEADY if track.erratic else _ERRATIC) * plain)
    erratic &= bool(track.erratic or turned > 0.6 * np.abs(steps[:, even]).sum())
    if erratic == track.erratic:
        return _centred(track, (steps * track.phases[1:].conj() * track.phases[:-1])[:, even]) if erratic else track
    phases = np.cumprod(np.r_[1, common]) if erratic else np.ones(len(track.times), complex)
    gains = paths.gains * (track.phases / phases).astype(np.complex64)[:, None]
    flat = np.full_like(paths.spectrum, 1 / BINS)
    paths = replace(paths, gains=gains, spectrum=flat, chirp=0 * paths.chirp, surprise=0 * paths.surprise)
    leftover = replace(track.leftover, mean=0 * track.leftover.mean, depth=0 * track.leftover.depth)
    return replace(track, paths=paths, phases=phases, leftover=leftover, erratic=erratic)


def _centred(track: Track, steps: Array) -> Track:
    """Take out the Doppler shift that (path, step) products share, which an erratic phase leaves undetermined."""
    if abs(steps.sum()) < 0.5 * np.abs(steps).sum():
        return track
    paths, rate = track.paths, np.angle(steps.sum()) / np.median(np.diff(track.times))
    turn = np.exp(1j * rate * (track.times - track.times[-1]))
    spectrum = np.roll(paths.spectrum, -round(rate * BINS / (2 * np.pi)), axis=1)
    paths = replace(paths, gains=paths.gains * turn.conj().astype(np.complex64)[:, None], spectrum=spectrum)
    return replace(track, paths=paths, phases=track.phases * turn)
