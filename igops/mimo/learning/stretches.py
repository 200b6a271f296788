"""Learning from users who hop or take turns: each stretch that is sounded as a whole is a system of its own."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from igops import progress
from igops.arrays import Array
from igops.mimo.model.prior import Prior
from igops.mimo.system.delays import separate_groups
from igops.mimo.system.hops import covered_band, narrowed
from igops.mimo.system.uplink import Uplink

Stretch = tuple[Array, Array]  # users, and positions on the subcarrier axis


def find_stretches(uplink: Uplink, pilots: Array) -> list[Stretch]:
    """Return those of (snapshot, user, subcarrier) pilots, or none if nobody hops or takes turns on a tone."""
    groups = separate_groups((pilots != 0).swapaxes(0, 1).reshape(uplink.users, -1))
    found, apart = list[Stretch](), len(groups) > len(separate_groups(pilots))
    for users, _ in groups:
        sounded, stretch = pilots[:, users] != 0, np.zeros(uplink.subcarriers, int)
        tones = np.flatnonzero(sounded.any(axis=(0, 1)))
        for own in sounded.swapaxes(0, 1):
            reached, counts = np.flatnonzero(own.any(axis=0)), Counter(row.tobytes() for row in own if row.any())
            bands = [covered_band(uplink, np.flatnonzero(np.frombuffer(row, bool)), reached) for row in counts]
            if np.average([len(band) < len(stretch) for band in bands], weights=[*counts.values()]) > 0.5:
                for band in bands:  # each cuts in two the stretches that it overlaps
                    stretch[band] += stretch.max() + 1
                    stretch = np.unique(stretch, return_inverse=True)[1]
        apart |= bool(stretch.any())
        for number in dict.fromkeys(stretch[tones]):
            part = np.flatnonzero(stretch == number)
            found.append((users[sounded[..., part].any(axis=(0, 2))], part))
    return found if apart else []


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
            prior, noise = learn(narrowed(uplink, users, tones, usual), received[..., tones][heard], sent[heard])
        priors.append(prior.within(uplink, users, tones))
        levels.append(noise)
    return Prior.join(priors), float(np.median(levels))
