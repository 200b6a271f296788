"""Gives each path that was heard under fixed pilots to the user that it most likely came from."""

from dataclasses import replace

import numpy as np
import scipy.fft
import scipy.ndimage

from igops.arrays import Array, squared_magnitude
from igops.mimo.learning.late_paths import Clusters, owner_shares
from igops.mimo.learning.windows import DelayWindows
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.calibration import ArrayResponse

# Plain choices.
_CANDIDATES = 3  # the user in whose window a path lies, and those before it
_LEAST_CLUSTER = 2e-3  # of the window's power
_MOST_SLOPE = 0.1  # of the power of a cluster's first column
_FINE = (64, 4)  # directions in a beam, down and across. A user's paths spread far less in elevation.


def assign_paths(
    prior: Prior, windows: DelayWindows, response: ArrayResponse, snapshots: int, old: Prior | None
) -> Prior:
    """Return the prior with late paths moved to their users, as ``old`` has them if there is one.

    A path that may be either user's becomes a column of both. The MMSE estimate then shares it in those
    proportions, and the expected error includes the doubt.
    """
    before = {after: (user, lag) for user in np.unique(prior.owner) for after, lag in [windows.aliases.following(user)]}
    users, lags = np.full((prior.uplink.users, _CANDIDATES), -1), np.zeros((prior.uplink.users, _CANDIDATES))
    for user in range(len(users)):
        users[user, 0] = user
        for place in range(1, _CANDIDATES):
            earlier, lag = before.get(users[user, place - 1], (user, 0))
            if earlier in users[user]:
                break
            users[user, place], lags[user, place] = earlier, lags[user, place - 1] + lag
    if np.all(users[prior.owner, 1] < 0) or prior.shape.any():
        return prior
    users, taps = users[prior.owner], prior.tap[:, None] + lags[prior.owner]
    if old is None:
        shares = _by_likeness(prior, users, taps, windows, response, snapshots)
    else:
        shares = _as_before(prior, users, taps, old)
    kept = shares > 0.01
    given = prior.take(np.nonzero(kept)[0])
    given = replace(given, owner=users[kept], tap=taps[kept], variance=given.variance * shares[kept])
    return given.take(np.argsort(given.owner, kind="stable"))


def cut_short(prior: Prior, windows: DelayWindows) -> Array:
    """Return the users who still have power near the tap at which another user's window begins."""
    shared = np.array([windows.aliases.following(user)[0] != user for user in range(prior.uplink.users)])
    room = (windows.start + windows.width)[prior.owner] - prior.tap
    ending = (room < np.minimum(prior.uplink.taps, windows.width[prior.owner]) / 3) & (prior.tap > 0)
    return np.flatnonzero(shared & (prior.per_user(prior.power * ending) > 0.03 * prior.user_power))


def _by_likeness(
    prior: Prior, users: Array, taps: Array, windows: DelayWindows, response: ArrayResponse, snapshots: int
) -> Array:
    """Return each column's shares, from the delay, direction and power of the cluster that it is part of."""
    shares = np.zeros(users.shape)
    shares[:, 0] = 1
    if not len(cut_short(prior, windows)):
        return shares
    vectors, cluster = prior.vectors(), np.full(len(users), -1)
    seeds: list[int] = []
    for user in np.unique(prior.owner):
        own = np.flatnonzero(prior.owner == user)
        own = own[np.argsort(-prior.power[own])]
        likeness = _likeness(prior.take(own), response)
        first: list[int] = []
        for index in np.flatnonzero(prior.power[own] > _LEAST_CLUSTER * prior.user_power[user]):
            if not first or likeness[index, first].max() < 0.3:
                first.append(int(index))
        if first:
            cluster[own] = np.where(
                likeness[:, first].max(axis=1) > 1e-3, len(seeds) + likeness[:, first].argmax(axis=1), -1
            )
            seeds += own[first].tolist()
    grid = response.on_grid(vectors[seeds])
    size = np.multiply(_FINE, grid.shape[2:]).tolist()
    spectrum = squared_magnitude(scipy.fft.fft2(grid, size)).sum(axis=1).reshape(len(seeds), -1)
    directions = 2 * np.pi * np.transpose(np.unravel_index(spectrum.argmax(axis=1), size)) / size
    power = np.bincount(cluster + 1, prior.power, len(seeds) + 1)[1:]
    delays = (taps[seeds] - windows.start[users[seeds]]) / windows.width.min()
    clusters = Clusters(users[seeds], delays, directions, power, windows.width / windows.width.min())
    # A user with few paths averages over few fades, and then its power says little about what it has gained or lost.
    parts = prior.power / prior.user_power[prior.owner]
    fading = np.sqrt(parts @ parts / (len(np.unique(prior.owner)) * snapshots))
    found = owner_shares(clusters, prior.uplink.users, float(fading))
    shares[cluster >= 0] = found[cluster[cluster >= 0]]
    return shares


def _likeness(prior: Prior, response: ArrayResponse) -> Array:
    """Return how much each column looks like a part of each other one's cluster, from 0 to 1."""
    beams = squared_magnitude(scipy.fft.fft2(response.on_grid(prior.vectors()))).sum(axis=1)

    def overlap(power: Array) -> Array:
        rows = power.reshape(len(power), -1) / np.linalg.norm(power, axis=(1, 2))[:, None]
        return np.asarray(rows @ rows.T)

    # A cluster's weaker columns are the slopes of its first, so they have their power in the same beams, or beside
    # them if the first lies right on one.
    slope = prior.power[:, None] < _MOST_SLOPE * prior.power
    beside = overlap(scipy.ndimage.gaussian_filter(beams, (0, 0.7, 0.7), mode="wrap"))
    close = np.abs(prior.tap[:, None] - prior.tap) < prior.uplink.fine_factors[2] / 4
    return np.where(slope, beside, overlap(beams)) * close


def _as_before(prior: Prior, users: Array, taps: Array, old: Prior) -> Array:
    """Return each column's shares in proportion to the power that ``old`` has along it, at its delay."""
    vectors, known, along = prior.vectors(), old.vectors(), np.zeros(users.shape)
    for user in np.unique(old.owner):
        own, (column, place) = old.owner == user, np.nonzero(users == user)
        close = np.abs(taps[column, place][:, None] - old.tap[own]) < prior.uplink.fine_factors[2] / 2
        along[column, place] = (squared_magnitude(vectors[column].conj() @ known[own].T) * close) @ old.power[own]
    # What no one had before stays where it was heard.
    along[:, 0] += 0.01 * prior.power * prior.uplink.antennas**2
    return np.asarray(along / along.sum(axis=1, keepdims=True))
