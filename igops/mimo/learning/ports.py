"""The antenna ports of one terminal have the same paths, with gains of their own."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from igops.mimo.model.layout import Group
from igops.mimo.model.track import Track

_SAME = 0.15  # resolutions, within which two ports' paths are one: a plain choice


def share_covariances(tracks: dict[int, Track], groups: list[Group]) -> None:
    """Pool the covariances of each two ports among the users' ``tracks``, who have just sounded in these groups."""
    resolution = {user: own for group in groups for user, own in zip(group.users, group.resolution, strict=True)}
    for one, two in (pair for ports in groups[0].uplink.shared_ports for pair in combinations(ports, 2)):
        if one in tracks and two in tracks:
            tracks[one], tracks[two] = _shared(tracks[one], tracks[two], resolution[one])


def _shared(first: Track, second: Track, resolution: float) -> tuple[Track, Track]:
    """Return two ports' tracks with one covariance for each path that both have, but for the ports' own power.

    Done after each snapshot, this is the covariance of both ports' samples.
    """
    one, two = first.paths, second.paths
    if not (one.energy.sum() > 0 and two.energy.sum() > 0):
        return first, second
    apart = np.abs(np.subtract.outer(one.delay, two.delay))
    here = np.flatnonzero(
        (apart.argmin(axis=0)[apart.argmin(axis=1)] == np.arange(len(one))) & (apart.min(axis=1) < _SAME * resolution)
    )
    there, ratio = apart.argmin(axis=1)[here], one.energy.sum() / two.energy.sum()
    # Each counts by the precision that it has in units of the first port's power.
    weight = 1 / (1 + (one.covariance_error[here] + 1e-30) ** 2 / (ratio * two.covariance_error[there] + 1e-30) ** 2)
    parts = (weight, first, here), ((1 - weight) * ratio, second, there)
    covariance = sum(share[:, None, None] * own.history.covariance[rows] for share, own, rows in parts)
    energy = sum(share * own.paths.energy[rows] for share, own, rows in parts)

    def pooled(track: Track, rows: np.ndarray, scale: float) -> Track:
        covariances, energies = track.history.covariance.copy(), track.paths.energy.copy()
        covariances[rows], energies[rows] = covariance * scale, energy * scale
        history, paths = replace(track.history, covariance=covariances), replace(track.paths, energy=energies)
        return replace(track, paths=paths, history=history)

    return pooled(first, here, 1.0), pooled(second, there, 1 / ratio)
