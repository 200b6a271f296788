"""The part of a channel that the statistics lack, from what their estimate leaves on the pilots.

It is taken as white over the antennas, with a power at each delay that sparse Bayesian learning finds in each slot. The
delays cover all that the pilots can tell apart, so as the noise falls the estimate comes to meet the pilots.
"""

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.system.delays import separate_groups

# Sounded tones that are solved together, and those on each side that help. Caps: the work grows with their cube.
_STRETCH, _MARGIN = 96, 12
_EARLY = 0.15  # of the window, which lies before zero. A choice.
_OVERSAMPLING = 3  # delays to a resolution. A path between two of them shares 91% of its power with the nearer.
_STEPS, _BATCH = 12, 32  # updates of the powers, and slots at a time: caps on the work and on memory
_FLOOR = 1e-7  # of the received power: the least noise, which single precision can resolve


def add_unlearned(channels: Array, received: Array, pilots: Array, indices: Array, noise: float) -> Array:
    """Add that part to (slot, user, antenna, subcarrier) estimates from (slot, antenna, subcarrier) values.

    Return its (slot, user, subcarrier) error variance, which is NaN where the estimate left only noise.
    """
    errors = np.full((len(channels), *pilots.shape), np.nan)
    for users, tones in separate_groups(pilots):
        signal = np.einsum("bkal,kl->bal", channels[..., tones][:, users], pilots[np.ix_(users, tones)])
        level = np.maximum(noise, _FLOOR * squared_magnitude(received[..., tones].astype(complex)).mean(axis=(1, 2)))
        root = np.sqrt(np.where(level > 0, level, 1))[:, None, None]
        residual = (received[..., tones] - signal) / root
        stretches = np.array_split(np.arange(len(tones)), -(-len(tones) // _STRETCH))
        nearest = np.searchsorted([indices[tones[own[0]]] for own in stretches[1:]], indices, side="right")
        period = len(users) * max(np.median(np.diff(indices[tones])) if len(tones) > 1 else 1, 1)
        for number, own in enumerate(stretches):
            seen, out = slice(max(own[0] - _MARGIN, 0), own[-1] + 1 + _MARGIN), np.flatnonzero(nearest == number)
            count = _OVERSAMPLING * -(-len(tones[seen]) // len(users))
            delays = -2j * np.pi * (np.arange(count) - round(_EARLY * count)) / (count * period)
            waves, filled = (np.exp(np.outer(indices[places], delays)) for places in (tones[seen], out))
            columns = np.hstack([pilots[user, tones[seen], None] * waves for user in users])
            stray = np.flatnonzero(_beyond_noise(columns, residual[..., seen]))
            for slots in (stray[start : start + _BATCH] for start in range(0, len(stray), _BATCH)):
                power, filters = _fit(columns, residual[slots][..., seen])
                for place, user in enumerate(users):
                    part = slice(place * count, (place + 1) * count)
                    weighted = filled * power[:, None, part]
                    gain = weighted @ filters[:, part]  # (slot, out, seen)
                    channels[:, user][np.ix_(slots, np.arange(received.shape[1]), out)] += root[slots] * (
                        residual[slots][..., seen] @ gain.mT
                    )
                    known = np.vecdot(weighted @ columns[:, part].conj().T, gain).real
                    errors[slots[:, None], user, out] = level[slots, None] * np.maximum(
                        power[:, part].sum(axis=1)[:, None] - known, 0
                    )
    return errors


def _beyond_noise(columns: Array, residual: Array) -> Array:
    """Say which (slot, antenna, tone) residuals hold more than noise of variance 1, overall or at some delay."""
    antennas, energy = residual.shape[1], squared_magnitude(columns).sum(axis=0)
    peak = (squared_magnitude(residual @ columns.conj()).mean(axis=1) / np.maximum(energy, 1e-300)).max(axis=1)
    whole = squared_magnitude(residual).mean(axis=(1, 2))
    return np.asarray((peak > 1 + 5 / np.sqrt(antennas) + 10 / antennas) | (whole > 1 + 5 / np.sqrt(residual[0].size)))


def _fit(columns: Array, residual: Array) -> tuple[Array, Array]:
    """Return the columns' (slot, column) power, and their (slot, column, tone) filters AᴴS⁻¹."""
    tones, margin = len(columns), 1 + 1.5 / np.sqrt(residual.shape[1])  # which keeps noise from passing for paths
    start = squared_magnitude(residual).mean(axis=(1, 2)) * tones / squared_magnitude(columns).sum()
    power = np.repeat(start[:, None], columns.shape[1], axis=1)
    for step in range(_STEPS + 1):
        filters = columns.conj().T @ np.linalg.inv((columns * power[:, None]) @ columns.conj().T + np.eye(tones))
        if step < _STEPS:
            expected = np.maximum(np.einsum("bnl,ln->bn", filters, columns).real, 1e-300)
            power = power * squared_magnitude(filters @ residual.mT).mean(axis=2) / (margin * expected)
    return power, filters
