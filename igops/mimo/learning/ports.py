"""The antenna ports of one terminal have the same paths, with gains of their own."""

from dataclasses import replace

import numpy as np

from igops.mimo.model.track import Track

_SAME = 0.15  # resolutions, within which two ports' paths are one


def shared(first: Track, second: Track, resolution: float) -> tuple[Track, Track]:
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
