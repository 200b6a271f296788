"""How each user's channel changes over one slot, where that is not as it was learned: a carrier offset, or speed."""

import numpy as np

from igops.arrays import Array
from igops.mimo.sionna.slot import Looks

_STRAY = 0.5  # of what two looks' estimates differ by anyway, beyond which the user has drifted. A choice.
_RESOLVED = 0.7  # the most NMSE at which a look tells anything. A choice.


def seen_correlation(looks: Looks, learned: Array, estimates: Array, errors: Array) -> Array:
    """Return R for each slot and user, from (slot, look, user, antenna, subcarrier) estimates of single moments.

    Their NMSE is (slot, user, look). R is the ``learned`` one, turned by a Doppler shift and narrowed by a spread.
    """
    slots, _, users = estimates.shape[:3]
    moments, between = looks.mix @ np.arange(len(learned)), looks.mix @ learned @ looks.mix.T
    between = between / np.sqrt(np.outer(between.diagonal(), between.diagonal()).real)
    shift, spread = np.zeros((2, slots, users))
    for user in range(users):
        own = np.flatnonzero(looks.pilots[:, user].any(axis=1))
        if len(own) < 2:
            continue
        rows = estimates[:, own, user].reshape(slots, len(own), -1).astype(complex)
        rows /= np.maximum(np.linalg.norm(rows, axis=2, keepdims=True), 1e-300)
        found, gaps = np.vecdot(rows[:, :-1], rows[:, 1:]), np.diff(moments[own])
        held = np.clip(1 - errors[:, user, own], 1 - _RESOLVED, 1)
        expected = between[own[1:], own[:-1]] * np.sqrt(held[:, 1:] * held[:, :-1])
        stray = np.sum(np.abs(found - expected) ** 2, axis=1) > _STRAY * np.sum(1 - np.abs(expected) ** 2, axis=1)
        stray &= errors[:, user, own].max(axis=1) < _RESOLVED
        kept = np.clip(np.abs(found) / np.maximum(np.abs(expected), 1e-3), 1e-3, 1)
        shift[:, user] = stray * (np.angle(found * expected.conj()) @ gaps) / (gaps @ gaps)
        spread[:, user] = stray * (-np.log(kept) @ gaps**2) / np.sum(gaps**4)
    lags = np.subtract.outer(np.arange(len(learned)), np.arange(len(learned)))
    return np.asarray(learned * np.exp(np.multiply.outer(1j * shift, lags) - np.multiply.outer(spread, lags**2)))
