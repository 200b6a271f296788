"""Decides whose a path is where two users' delay windows meet, and moves it to that user's track.

Under cyclic shifts of one sequence, a late path of one user and an early path of the next give the same signal. Delay
alone does not settle it, since a cluster at the start of a window is fitted with weaker paths on both sides of it.
Those share the cluster's directions, so they go with it.
"""

from dataclasses import replace

import numpy as np
import scipy.special

from igops.arrays import Array, squared_magnitude
from igops.mimo.model.history import History
from igops.mimo.model.layout import Group
from igops.mimo.model.paths import Paths
from igops.mimo.model.track import Track
from igops.mimo.receiver.windows import GUARD, window_starts

# Tuned on the paper's pilots with built-in users. Doubling _LEAK or _BLUR, or a _SWITCH of 0.7, costs 0.2 dB at most.
_REACH = 2.0  # resolutions from a window's start, within which paths are compared
_LEAK = 0.25  # of a path's power, which passes for that of a path at the same delay. It falls off over a resolution.
_BLUR = 0.1  # resolutions, by which a window's start is uncertain
_SWITCH = 0.55  # of a path's power, which must be the other user's. Above a half, so that it does not go to and fro.
# The rest are plain choices.
_MODES = 4  # of each path, which are compared
_REVIEW = 16  # soundings between readings of the windows, once they have settled
_STRONG = 0.01  # of a user's power, from which a path has a say in the windows


def hand_over(tracks: dict[int, Track], group: Group) -> Array:
    """Revise the windows and the owners of paths in the ``tracks`` of a group that has just sounded.

    Return the (member,) squared norm of the gains at the end of a window that the next member may have a part in.
    """
    users, contested = group.users.tolist(), np.zeros(len(group.users))
    steady = [not tracks[user].jitters(own) for user, own in zip(users, group.resolution, strict=True)]
    pairs = [pair for pair in group.neighbours if steady[pair[0]] and steady[pair[1]]]
    if any(_is_due(tracks[users[member]], tracks[users[after]], lag) for member, after, lag in pairs):
        for user, start in zip(users, _starts([tracks[user] for user in users], group), strict=True):
            tracks[user] = replace(tracks[user], window_start=float(start))
    early = [_early_energy(tracks[users[after]], lag - group.uplink.taps) for _, after, lag in pairs]
    if np.count_nonzero(early) == 1:  # no other user is early, so these may as well be late paths of the one before
        contested[[pair[0] for pair in pairs]] = early
    for member, after, lag in pairs:
        one, two, resolution = tracks[users[member]], tracks[users[after]], group.resolution[member]
        place = (np.concatenate([one.paths.delay - lag, two.paths.delay]) - two.window_start) / resolution
        second = np.arange(len(place)) >= len(one.paths)
        near = np.flatnonzero(np.where(second, place < _REACH, place > -_REACH))
        if not np.any(~second[near] | (place[near] < 3 * _BLUR)):
            continue
        modes = np.concatenate([one.paths.modes[:, :_MODES], two.paths.modes[:, :_MODES]])[near]
        power = np.concatenate([one.paths.power[:, :_MODES], two.paths.power[:, :_MODES]])[near]
        share, moved = _second_share(place[near], modes, power, second[near]), np.zeros(len(place), bool)
        moved[near] = np.where(second[near], 1 - share, share) > _SWITCH
        sure = np.concatenate([one.paths.significant_power, two.paths.significant_power])[near].sum(axis=1)
        contested[member] += sure @ ((1 - share) * np.exp(-(place[near] ** 2)))
        if moved.any():
            shifted = group.pilots[after] * np.exp(-1j * group.steering.slope * lag)
            turn = np.exp(1j * np.angle(np.vdot(shifted, group.pilots[member])))
            tracks[users[member]] = _exchanged(one, moved[~second], two, moved[second], lag, 1 / turn)
            tracks[users[after]] = _exchanged(two, moved[second], one, moved[~second], -lag, turn)
    return contested


def _is_due(one: Track, two: Track, lag: float) -> bool:
    """Say whether to read the windows anew: now and then, and before a strong path would change hands."""
    beyond = (one.paths, one.paths.delay - lag > two.window_start), (two.paths, two.paths.delay < two.window_start)
    is_young = two.soundings.bit_count() == 1
    return (
        is_young or two.soundings % _REVIEW == 0 or any(np.any(_shares(own)[out] > 10 * _STRONG) for own, out in beyond)
    )


def _early_energy(track: Track, gap: float) -> float:
    """Return the power of the strong paths that a window has taken in from a cyclic prefix ending ``gap`` before it."""
    if track.window_start >= (edge := -max(gap, GUARD)):
        return 0.0
    return float(track.paths.power[(track.paths.delay < edge) & (_shares(track.paths) > _STRONG)].sum())


def _shares(paths: Paths) -> Array:
    return np.asarray(paths.power.sum(axis=1) / (paths.power.sum() + 1e-300))


def _starts(tracks: list[Track], group: Group) -> Array:
    """Return where the members' windows start: with the cyclic prefix in their middle, or earlier if paths need it."""
    taps, resolution = group.uplink.taps, min(group.resolution)
    width, share = group.aliases.widths(len(tracks)), np.concatenate([_shares(track.paths) for track in tracks])
    member = np.arange(len(tracks)).repeat([len(track.paths) for track in tracks])[share > _STRONG]
    delay = np.concatenate([track.paths.delay for track in tracks])[share > _STRONG]
    found = window_starts(group.aliases, width, member, delay, np.sqrt(share[share > _STRONG]), resolution / 2, taps)
    first = np.min((delay - found[member]) % width[member] + found[member], initial=0)
    centred = -max((min(width.min(), np.ptp(group.windows[0])) - taps) / 2, min(GUARD, width.min() / 4))
    return np.clip(found, max(min(centred, first - resolution / 2), min(-taps / 4, centred)), centred)


def _second_share(place: Array, modes: Array, power: Array, second: Array) -> Array:
    """Return the share of each path that is the second user's, whose window starts at a ``place`` of zero.

    Each mode is claimed by the paths around it, as far as they leak into it, and by the side on which it lies.
    """
    flat = modes.reshape(-1, modes.shape[2])
    overlap = squared_magnitude(flat.conj() @ flat.T).reshape(*power.shape, *power.shape)
    leak = _LEAK * (np.exp(-(np.subtract.outer(place, place) ** 2)) - np.eye(len(place)))
    claims, power = np.einsum("pmqn,qn,pq->pmq", overlap, power, leak), power + 1e-300
    shares = (claims @ second + power * scipy.special.expit(place / _BLUR)[:, None]) / (claims.sum(axis=2) + power)
    return np.asarray(np.sum(shares * power, axis=1) / power.sum(axis=1))


def _exchanged(track: Track, given: Array, other: Track, taken: Array, lag: float, turn: complex) -> Track:
    """Return a track without the paths ``given``, and with those ``taken`` from another, ``lag`` taps later."""
    new = other.paths.take(np.flatnonzero(taken))
    together = np.isclose(track.start + track.times * track.period, other.start + other.times * other.period)
    new = replace(new, delay=new.delay + lag, precision=new.precision * together)
    paths, old = track.paths.take(np.flatnonzero(~given)).joined(new), track.history
    gains = other.history.gains[taken] * (turn * other.phases / track.phases).astype(np.complex64)[:, None]
    covariance = np.concatenate([old.covariance[~given], other.history.covariance[taken]])
    history = History.of(covariance, np.concatenate([old.gains[~given], gains]), paths.modes)
    return replace(track, paths=paths, history=history)
