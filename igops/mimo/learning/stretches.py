"""Learning from users who hop over the band: each stretch that is sounded as a whole is a system of its own."""

from collections.abc import Callable

import numpy as np

from igops import progress
from igops.arrays import Array
from igops.mimo.model.prior import Prior
from igops.mimo.system.delays import WIDEST_HOP, comb_teeth, separate_groups
from igops.mimo.system.uplink import Uplink

Stretch = tuple[Array, Array]  # users, and positions on the subcarrier axis


def find_stretches(uplink: Uplink, pilots: Array) -> list[Stretch]:
    """Return those of (snapshot, user, subcarrier) pilots, or none if nobody hops."""
    indices, found, hopping = uplink.subcarrier_indices, list[Stretch](), False
    for users, tones in separate_groups(pilots):
        sounded, teeth = pilots[:, users] != 0, comb_teeth(indices, tones)
        spans = [
            np.array([(teeth[row].min(), teeth[row].max() + 1) for row in own if row.any()])
            for own in sounded.swapaxes(0, 1)
        ]
        hops = [own for own in spans if np.median(np.diff(own)) < WIDEST_HOP * np.ptp(own)]
        if not hops:
            found.append((users, np.arange(len(indices))))
            continue
        hopping = True
        edges = np.unique(np.r_[np.concatenate(hops).ravel(), teeth[tones].min(), teeth[tones].max() + 1])
        stretch = np.searchsorted(edges, teeth, side="right")
        for own in (np.flatnonzero(stretch == number) for number in np.unique(stretch[tones])):
            found.append((users[sounded[..., own].any(axis=(0, 2))], own))
    return found if hopping else []


def learn_stretches(
    uplink: Uplink,
    received: Array,
    pilots: Array,
    stretches: list[Stretch],
    learn: Callable[[Uplink, Array, Array], tuple[Prior, float]],
) -> tuple[Prior, float]:
    """Return the prior and the noise variance. ``learn`` gives those of a system, its snapshots and their pilots."""
    priors, levels = [], []
    for place, (users, tones) in enumerate(stretches):
        sent = pilots[:, users][..., tones]
        heard, usual = sent.any(axis=(1, 2)), sent[sent.any(axis=2).argmax(axis=0), np.arange(len(users))]
        with progress.part(place / len(stretches), (place + 1) / len(stretches)):
            prior, noise = learn(uplink._part(users, tones, usual), received[..., tones][heard], sent[heard])
        priors.append(prior.within(uplink, users, tones))
        levels.append(noise)
    return Prior.join(priors), float(np.median(levels))
