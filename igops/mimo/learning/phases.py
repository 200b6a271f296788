"""Whether a user's phase is new in each snapshot, as it is where the user's oscillator does not run on."""

from dataclasses import replace

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.model.doppler import BINS
from igops.mimo.model.track import Track

# Plain choices, not tuned.
_LEAST_STEPS = 4  # from one sounding to the next, before a verdict
_RANDOM, _STEADY = 1.5, 1.15  # how much better a phase for each snapshot must fit, to take it up and to keep it
_LAGS = 4
# What that coherence must stay under. Where one phase clearly fits, only one slow path's chance of 1 in 2,000 undoes
# the verdict. Otherwise many paths share in it, and the limits are those to keep the verdict and to take it up.
_CHANCE = 3.5, 2.0, 1.4


def with_phase_rule(track: Track) -> Track:
    """Return the track, with its past gains turned to match if the verdict on its phase has changed.

    Doppler turns each path by about the same angle in each step. A new phase turns all paths by one random angle.
    """
    paths, gaps = track.paths, np.diff(track.times)
    raw = track.history.values[:, :, :4] * track.phases[:, None]
    steps = np.einsum("ptm,ptm->pt", raw[:, 1:], raw[:, :-1].conj())
    usual = np.sort(gaps)[len(gaps) // 2]
    even = steps.any(axis=0) & (np.abs(gaps - usual) < 0.05 * gaps)
    if even.sum() < _LEAST_STEPS:
        return track
    common = np.exp(1j * np.angle(steps[squared_magnitude(steps).sum(axis=1).argmax()]))
    for _ in range(2):
        common = np.exp(1j * np.angle((steps[:, even] @ common[even].conj()).conj() @ steps))
    turned, plain = (np.abs(steps[:, even] @ turn[even]).sum() for turn in (common.conj(), np.ones(len(gaps))))
    random_phase = bool(turned > (_STEADY if track.random_phase else _RANDOM) * plain)
    if random_phase:
        clear = turned > 0.6 * np.abs(steps[:, even]).sum()
        random_phase = _coherence(raw) < (_CHANCE[0] if clear else _CHANCE[1 if track.random_phase else 2])
    if random_phase == track.random_phase:
        if not random_phase:
            return track
        return _centred(track, (steps * track.phases[1:].conj() * track.phases[:-1])[:, even], usual)
    phases = np.cumprod(np.r_[1, common]) if random_phase else np.ones(len(track.times), complex)
    flat = np.full_like(paths.spectrum, 1 / BINS)
    paths = replace(paths, spectrum=flat, doppler_rate=np.zeros(len(paths)), excess_variance=0 * paths.power)
    residual = replace(track.residual, mean=0 * track.residual.mean, depth=0 * track.residual.depth)
    return _with_phases(replace(track, paths=paths, residual=residual, random_phase=random_phase), phases)


def _coherence(values: Array) -> float:
    """Return the power of (path, time, mode) values' correlations at a few lags, over what random phases give them."""
    products = [np.vecdot(values[:, :-lag], values[:, lag:]) for lag in range(1, _LAGS + 1)]
    chance = sum(squared_magnitude(own).sum(dtype=float) for own in products)
    return float(sum(squared_magnitude(own.sum(axis=1)).sum(dtype=float) for own in products) / (chance + 1e-300))


def _centred(track: Track, steps: Array, gap: float) -> Track:
    """Take out the Doppler shift that (path, step) products share, which a random phase leaves undetermined."""
    if abs(steps.sum()) < 0.5 * np.abs(steps).sum():
        return track
    paths, rate = track.paths, np.angle(steps.sum()) / gap
    paths = replace(paths, spectrum=np.roll(paths.spectrum, -round(rate * BINS / (2 * np.pi)), axis=1))
    return _with_phases(replace(track, paths=paths), track.phases * np.exp(1j * rate * (track.times - track.times[-1])))


def _with_phases(track: Track, phases: Array) -> Track:
    history, turn = track.history, (track.phases / phases).astype(np.complex64)[:, None]
    history = replace(history, gains=history.gains * turn, values=history.values * turn)
    return replace(track, history=history, phases=phases)
