"""Tracks as the columns of a prior, and back. A prior has no past, so it cannot predict."""

from dataclasses import replace

import numpy as np

from igops.arrays import Array
from igops.mimo.statistics.prior import Prior
from igops.mimo.system.delays import Band
from igops.mimo.system.uplink import Uplink
from igops.mimo.tracking.paths import HISTORY, Paths
from igops.mimo.tracking.track import Track

_ONE_PATH = 0.15  # resolutions, within which columns are one path
_DOUBT = 0.05  # resolutions, by which a learned delay may be off
_FAINT = 1e-5  # of a user's power


def as_prior(uplink: Uplink, tracks: list[Track], unit: float) -> Prior:
    """Return a column for each mode that stands out of the noise. The tracks' gains are in multiples of ``unit``."""
    parts, antennas = [], uplink.antennas
    for user, track in enumerate(tracks):
        paths = track.paths
        path, mode = np.nonzero(paths.sure_power)
        variance, vectors = paths.sure_power[path, mode] / antennas, paths.modes[path, mode] * np.float32(antennas**0.5)
        rest = (np.arange(uplink.users) == user) * (track.white.sum() + track.missing / antennas)
        spread = (np.arange(uplink.users) == user) * np.sqrt(track.jitter / 2)
        parts.append(Prior(uplink, np.full(len(path), user), paths.delay[path], variance, vectors, rest, rest, spread))
    return Prior.join(parts).scaled(unit**2)


def as_tracks(prior: Prior, unit: float) -> list[Track]:
    """Return each user's track, with gains in multiples of ``unit``."""
    uplink, vectors, power = prior.uplink, prior.vectors(), prior.power / unit**2
    resolution, tracks = Band.of(uplink).resolution, []
    for user in range(uplink.users):
        own = np.flatnonzero((prior.owner == user) & (power > _FAINT * power[prior.owner == user].sum()))
        members = [own[chosen] for chosen in _gathered(prior.tap[own], power[own], _ONE_PATH * resolution)]
        delay = np.array([np.average(prior.tap[columns], weights=power[columns]) for columns in members])
        paths = Paths.new(delay, uplink.antennas, (_DOUBT * resolution) ** 2)
        for covariance, columns in zip(paths.covariance, members, strict=True):
            covariance[:] = (vectors[columns].T * power[columns]) @ vectors[columns].conj()
        strength, axes = np.linalg.eigh(paths.covariance)
        count = paths.modes.shape[1]
        paths = replace(
            paths,
            age=paths.age + HISTORY,
            evidence=paths.evidence + np.inf,
            modes=np.ascontiguousarray(axes[:, :, ::-1][:, :, :count].mT),
            power=np.maximum(strength[:, ::-1][:, :count], 0).astype(float),
        )
        tracks.append(replace(Track.empty(uplink), paths=paths))
    return tracks


def _gathered(taps: Array, power: Array, reach: float) -> list[Array]:
    """Return the positions of the columns within ``reach`` of each strongest one that is left."""
    left, members = np.argsort(-power), []
    while len(left):
        close = np.abs(taps[left] - taps[left[0]]) <= reach
        members.append(left[close])
        left = left[~close]
    return members
