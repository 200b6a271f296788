"""Tracks as the columns of a prior, and back. A prior has no past, so it cannot predict."""

from dataclasses import replace

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.model.history import HISTORY, History, packed
from igops.mimo.model.paths import Paths
from igops.mimo.model.prior import Prior
from igops.mimo.model.state import State
from igops.mimo.model.sub_band import SubBand
from igops.mimo.model.track import Track
from igops.mimo.system.delays import Band
from igops.mimo.system.uplink import Uplink

_SPREAD = 0.1  # resolutions, by which a path is taken to move about; tuned on moving QuaDRiGa users and still ones
# Plain choices, not tuned.
_ONE_PATH = 0.15  # resolutions, within which columns are one path
_DELAY_ERROR = 0.05  # resolutions, by which a learned delay may be off
_SLOPE = 0.01  # of the noise, which a mode's slope must pass to have columns
_FAINT = 1e-5  # of a user's power
_MATCHED, _SHIFTS = 32, 129  # columns of two hops, and timings at which they are compared: caps on the work


def state_prior(state: State) -> Prior:
    """Return the prior of all users. One who has only hopped has each hop's columns, confined to its tones."""
    system, priors = state.whole.system, []
    hopping = [len(user.tracks) > 1 and not user.tracks[state.whole].soundings for user in state.users]
    for band in state.bands:
        empty = Track.empty(band.uplink, state.interval)
        pairs = zip(state.users, hopping, strict=True)
        tracks = [user.tracks.get(band, empty) if hops != band.is_whole else empty for user, hops in pairs]
        prior = as_prior(band.uplink, tracks, state.unit)
        priors.append(prior if band.is_whole else prior.within(system, np.arange(system.users), band.tones))
    if any(hopping):
        latest = [priors[state.bands.index(list(user.tracks)[-1])] for user in state.users]
        priors[1:] = [_retimed(prior, latest, band) for band, prior in zip(state.bands[1:], priors[1:], strict=True)]
    return Prior.join(priors)


def _retimed(prior: Prior, latest: list[Prior], band: SubBand) -> Prior:
    """Return a hop's prior at the timing of each user's ``latest`` hop, since a transmission has only one timing."""
    width, tap = band.resolution * band.uplink.tap_spacing / prior.uplink.tap_spacing / 2, prior.tap.copy()
    for user, other in enumerate(latest):
        one, two = (own.of_users(user).strongest(_MATCHED) for own in (prior, other))
        if other is prior or not (len(one.tap) and len(two.tap)):
            continue
        alike = squared_magnitude(one.spatial @ two.spatial.conj().T) * np.outer(one.power, two.power)
        lag, reach = (two.tap - one.tap[:, None]).ravel(), 4 * np.hypot(one.timing_spread, two.timing_spread)[user]
        shifts = np.linspace(-reach, reach, _SHIFTS)
        match = np.exp(-(((lag - shifts[:, None]) / width) ** 2)) @ alike.ravel()
        tap[prior.owner == user] += shifts[match.argmax()] * match.any()
    return replace(prior, tap=tap)


def as_prior(uplink: Uplink, tracks: list[Track], unit: float, drift: list[Array] | None = None) -> Prior:
    """Return a column for each mode that stands out of the noise. The tracks' gains are in multiples of ``unit``.

    A strong mode has two more beside it, which hold its slope in delay, as far as the delay is uncertain or has each
    user's (path,) ``drift`` in taps.
    """
    parts, antennas, resolution = [], uplink.antennas, Band.of(uplink).resolution
    for user, track in enumerate(tracks):
        paths, own = track.paths, np.arange(uplink.users) == user
        spread = np.sqrt(
            paths.delay_variance + (_SPREAD * resolution) ** 2 + (0 if drift is None else drift[user] ** 2)
        )
        reach = np.minimum(np.sqrt(3) * spread, resolution / 2)  # Gauss and Hermite's three points
        side = paths.significant_power * np.minimum(spread**2 / (2 * reach**2), 1 / 3)[:, None]
        side *= side * (reach[:, None] / resolution) ** 2 > _SLOPE * paths.noise[:, None]
        power = np.stack([side, paths.significant_power - 2 * side, side], axis=1) / antennas
        taps, (path, place, mode) = paths.delay[:, None] + np.outer(reach, [-1, 0, 1]), np.nonzero(power)
        vectors = paths.modes[path, mode] * np.float32(antennas**0.5)
        columns = np.full(len(path), user), taps[path, place], power[path, place, mode], vectors
        rest = track.white.sum() + track.missing / antennas
        if drift is None:  # without the modes that have no column, a wide grant's expected error is 1 dB too low
            rest += np.maximum(paths.power, 0)[paths.significant_power == 0].sum() / antennas
        parts.append(Prior(uplink, *columns, own * rest, own * rest, own * np.sqrt(track.timing_variance / 2)))
    return Prior.join(parts).scaled(unit**2)


def as_tracks(prior: Prior, unit: float, period: float) -> list[Track]:
    """Return each user's track, with gains in multiples of ``unit``."""
    uplink, vectors, power = prior.uplink, prior.vectors(), prior.power / unit**2
    resolution, tracks = Band.of(uplink).resolution, []
    for user in range(uplink.users):
        own = np.flatnonzero((prior.owner == user) & (power > _FAINT * power[prior.owner == user].sum()))
        members = [own[chosen] for chosen in _gathered(prior.tap[own], power[own], _ONE_PATH * resolution)]
        delay = np.array([np.average(prior.tap[columns], weights=power[columns]) for columns in members])
        paths = Paths.new(delay, uplink.antennas, (_DELAY_ERROR * resolution) ** 2)
        covariances = np.zeros((len(paths), uplink.antennas, uplink.antennas), np.complex64)
        for covariance, columns in zip(covariances, members, strict=True):
            covariance[:] = (vectors[columns].T * power[columns]) @ vectors[columns].conj()
        strength, axes = np.linalg.eigh(covariances)
        count = paths.modes.shape[1]
        paths = replace(
            paths,
            age=paths.age + HISTORY,
            energy=strength.sum(axis=1, dtype=float),
            total_precision=paths.total_precision + np.inf,
            modes=np.ascontiguousarray(axes[:, :, ::-1][:, :, :count].mT),
            power=np.maximum(strength[:, ::-1][:, :count], 0).astype(float, order="C"),
        )
        no_past = np.zeros((len(paths), HISTORY, uplink.antennas), np.complex64)
        history = History.of(packed(covariances), no_past, paths.modes)
        tracks.append(replace(Track.empty(uplink, period), paths=paths, history=history))
    return tracks


def _gathered(taps: Array, power: Array, reach: float) -> list[Array]:
    """Return the positions of the columns within ``reach`` of each strongest one that is left."""
    left, members = np.argsort(-power), []
    while len(left):
        close = np.abs(taps[left] - taps[left[0]]) <= reach
        members.append(left[close])
        left = left[~close]
    return members
