"""A user's tracks as its hops come and go: what a new one starts from, and when an old one is dropped."""

from dataclasses import replace

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.learning.path_update import with_modes
from igops.mimo.model.history import HISTORY, History
from igops.mimo.model.paths import Paths
from igops.mimo.model.pieces import Piece, compare, with_decorrelation
from igops.mimo.model.state import YOUNG, User
from igops.mimo.model.sub_band import SubBand
from igops.mimo.model.track import Track

# Plain choices, not tuned.
_APART = 0.4  # resolutions, between the paths that a new track starts with
_RIDGE = 1e-4  # of a path's squared norm, in the fit of those paths
_BORROWED = 4  # soundings, for which a covariance from other subcarriers counts at most
_REVIEW = 4  # soundings between an old track's comparisons with its last estimate, for speed
_COVERED = 6  # later soundings of each of its subcarriers, after which a track is dropped


def first_track(user: User, band: SubBand, time: float, interval: float) -> Track:
    """Return the track for a user's first sounding of a sub-band.

    Inside another track's sub-band, it goes on from that track's past. Otherwise it takes the delays, covariances and
    Doppler spectra of the one that overlaps it most or lies nearest, since those do not depend on frequency.
    """
    known = [(other, track) for other, track in user.tracks.items() if len(track.paths)]
    if not known:
        return Track.empty(band.uplink, interval, time)
    around = [(other, track) for other, track in known if other.holds(band)]
    if around:
        return _moved(*max(reversed(around), key=lambda own: own[1].soundings), band, time, inside=True)
    return _moved(*max(reversed(known), key=lambda own: own[0].overlap(band)), band, time, inside=False)


def _moved(source: SubBand, track: Track, band: SubBand, time: float, *, inside: bool) -> Track:
    """Return a track on another sub-band, with the paths that this one resolves."""
    old, scale = track.paths, source.uplink.tap_spacing / band.uplink.tap_spacing
    kept = _resolved(old.delay * scale, old.energy, _APART * band.resolution)
    own, indices = old.take(kept), band.uplink.subcarrier_indices
    basis = band.steering(own.delay * scale, indices)
    gram = basis.conj().T @ basis + _RIDGE * len(indices) * np.eye(len(kept))
    mixing = np.linalg.solve(gram, basis.conj().T @ source.steering(old.delay, indices))
    shares = squared_magnitude(mixing)
    power = shares * np.maximum(old.energy, 1e-30)
    paths = replace(
        Paths.new(own.delay * scale, band.uplink.antennas, 0.0),
        delay_variance=own.delay_variance * scale**2,
        age=own.age,
        energy=power.sum(axis=1),
        total_precision=own.total_precision,
        modes=own.modes,
        spectrum=(power @ old.spectrum / power.sum(axis=1, keepdims=True)).astype(np.float32),
        doppler_rate=own.doppler_rate,
        noise=own.noise,
        white=shares @ old.white,
    )
    new = replace(
        Track.empty(band.uplink, track.period, time),
        gain_variance=track.gain_variance,
        timing_variance=track.timing_variance * scale**2,
        coherence=track.coherence,
        window_start=track.window_start * scale,
        random_phase=track.random_phase,
        carrier=track.carrier / scale,
    )
    gains = np.zeros((len(kept), HISTORY, band.uplink.antennas), np.complex64)
    if inside and track.soundings:
        gains = np.tensordot(mixing.astype(np.complex64), track.history.gains, 1)
        paths = replace(paths, precision=own.precision, past_delay=own.past_delay * scale)
        new = replace(new, record=track.record)
        new = replace(new, times=track.times, phases=track.phases, start=track.start, soundings=track.soundings)
    elif not inside:  # paths that a band does not resolve fade differently elsewhere, so they are young again
        paths = replace(
            paths,
            age=np.ones(len(kept), int),
            delay_variance=paths.delay_variance + (band.resolution / 4) ** 2,
            total_precision=np.minimum(own.total_precision, _BORROWED / np.maximum(own.noise, 1e-30)),
        )
    history = History.of(np.tensordot(shares, track.history.covariance, 1), gains, paths.modes)
    for _ in range(2):  # steps of subspace iteration
        paths = with_modes(paths, history, band.uplink.array.shape, np.ones(len(kept), bool))
    return replace(new, paths=paths, history=history)


def _resolved(delay: Array, energy: Array, apart: float) -> Array:
    """Return the rising positions of the paths that lie so far ``apart`` from every stronger one among them."""
    kept: list[int] = []
    for path in np.argsort(-energy):
        if np.all(np.abs(delay[kept] - delay[path]) > apart):
            kept.append(path)
    return np.sort(kept)


def with_track(user: User, band: SubBand, track: Track, interval: float) -> User:
    """Return the user after a sounding has given it this track. Those that later soundings have covered are gone."""
    tracks = {other: own for other, own in user.tracks.items() if other is not band} | {band: track}
    if len(tracks) == 1:
        return User(tracks, user.decorrelation)
    times = np.array([own.start + own.period * own.times for own in tracks.values()])
    sounded = np.arange(HISTORY, 0, -1) <= np.array([own.soundings for own in tracks.values()])[:, None]
    last = np.where(sounded[:, -1], times[:, -1], -np.inf)
    later = np.sum(sounded & (times > last[:, None, None] + 1e-9), axis=2, dtype=np.float32)
    masks = np.array([other.mask for other in tracks])
    covered = np.all((later @ masks >= _COVERED) | ~masks, axis=1)
    for other in [other for other, gone in zip(tracks, covered, strict=True) if gone]:
        if not other.is_whole:
            del tracks[other]
        elif len(tracks[other].paths):
            tracks[other] = Track.empty(other.uplink, interval)
    return User(tracks, _decorrelation(user, band, track, interval))


def _decorrelation(user: User, band: SubBand, fresh: Track, interval: float) -> Array:
    """Return ``user.decorrelation``, once a fresh estimate is compared with the last and the first that it overlaps."""
    if fresh.soundings > YOUNG and fresh.soundings % _REVIEW:
        return user.decorrelation
    earlier = [(other, track) for other, track in user.current if track.soundings and other.overlap(band) > 0]
    record, now = user.decorrelation, Piece.held(band, fresh) if earlier else None
    for other, track in earlier[:: max(len(earlier) - 1, 1)]:
        if now and (match := compare(now, held := Piece.held(other, track))):
            lag = (fresh.last - track.last) / interval
            record = with_decorrelation(record, lag, match, (1 - now.error) * (1 - held.error))
    return record
