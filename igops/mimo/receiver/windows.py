"""Where the delay windows of users who share a sequence start, read from the paths that were heard."""

import numpy as np

from igops.arrays import Array
from igops.mimo.system.delays import Aliases

GUARD = 0.5  # taps before zero, at which a window starts by default: the reach of a path on the tap at zero
_SHARP = 0.15  # of the power at a profile's onset, under which the taps before it are no rising edge: a plain choice


def window_starts(
    aliases: Aliases, width: Array, users: Array, taps: Array, weights: Array, blur: float, prefix: int
) -> Array:
    """Return the (user,) starts of windows of a (user,) ``width``, just before some users' paths at ``taps``.

    A receiver times all its users alike, so those who share a sequence share a start. It is the one from which the
    paths look most like a profile: one that decays, or one that is flat and then ends. The taps are known to within
    ``blur``, and the cyclic prefix is ``prefix`` taps long.
    """
    start, family = np.zeros(len(width)), np.arange(len(width))
    np.minimum.at(family, aliases.user, aliases.other)
    least = np.array([width[family == label].min() for label in family])
    for length in np.unique(least):
        own = least[users] == length
        # A path late in a long window may be early in the next one.
        delays = np.where(taps[own] > width[users[own]] - length / 2, taps[own] - width[users[own]], taps[own])
        usable = delays < length
        start[least == length] = _onset(delays[usable], weights[own][usable], length, blur, prefix)
    return start


def _onset(taps: Array, weights: Array, length: float, blur: float, prefix: int) -> float:
    """Return where windows of ``length`` start, for paths at ``taps`` on a circle of that length."""
    guard = min(GUARD, length / 4)
    if not len(taps):
        return -guard
    order = np.argsort(taps % length)
    taps, weights = (taps % length)[order], weights[order]
    holes = (taps - np.roll(taps, 1)) % length + length * (np.ptp(taps) == 0)
    after = (taps - taps[:, None] + blur / 2) % length  # (first path, path)
    decays = np.log(after @ weights / weights.sum() + blur) + 1
    cost = weights.sum() * np.minimum(decays, np.log(length - holes + 2 * blur))
    # The first path comes near zero, and is more often late than early.
    firsts = np.where(taps > 0.6 * length, taps - length, taps)
    cost += np.where(firsts < 0, -firsts, firsts / 2) * 4 / min(length, prefix)
    best = cost.argmin()
    first, hole = firsts[best], holes[best]
    start = first - max(hole / 4, min(guard, hole / 2))
    if hole < length / 8 or (hole < 2 * guard + blur and abs(first) <= blur):
        since = (taps - taps[:, None] + length / 2) % length - length / 2
        before, onset = ((np.abs(since - centre) < 1.5 * blur) @ weights**2 for centre in (-2 * blur, blur))
        step = best if before[best] < onset[best] else np.argmax(onset - before / _SHARP)
        if before[step] < _SHARP * onset[step]:  # what lies before such a step is the tail of the window before
            # A path between two taps puts some of its power on the earlier one.
            early = firsts[step] - (guard if holes[step] > 1.5 * blur else blur)
            return -guard if 0 <= firsts[step] <= blur else float(early)
        if hole < 2 * guard + blur and abs(first) <= blur:
            return -guard
        # Timing that varies, or a filter, gives the profile a rising edge. The start goes in the valley before it.
        tried = first - np.linspace(0, length / 3, 64)
        distance = (tried[:, None] - taps + length / 2) % length - length / 2
        nearby = np.exp(-((distance / max(blur, length / 24)) ** 2)) @ weights**2
        return float(tried[np.argmin(nearby + 1e-3 * nearby[0] * np.abs(tried + guard) / length)])
    # A path soon after zero is the user's own, if only a hole lies between.
    return float(min(start, -guard) if first - hole < -2 * guard else start)
