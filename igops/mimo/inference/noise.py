"""The receiver's noise level, with the help of the statistics."""

from collections.abc import Callable
from functools import partial

import numpy as np

from igops.arrays import Array
from igops.mimo.inference.posterior import Posterior
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.noise_floor import NoiseModes
from igops.mimo.system.pilots import pilot_groups
from igops.solver.options import Options


def noise_meter(prior: Prior, pilots: Array) -> Callable[[Array], float]:
    """Return a function that gives the noise variance of (snapshot, antenna, subcarrier) data under these pilots."""
    tones, vectors = pilots.any(axis=0), prior.vectors().astype(np.complex128) * np.sqrt(prior.power)[:, None]
    return partial(_level, NoiseModes(vectors, prior.signatures(pilots)[tones].T, prior.paths[2]), prior, pilots)


def _level(modes: NoiseModes, prior: Prior, pilots: Array, received: Array) -> float:
    tones = pilots.any(axis=0)

    def residual(values: Array, noise: float) -> Array:
        posterior = Posterior(prior, pilots, noise, Options(plan_for=len(values)), right=lambda rows: rows[tones])
        return np.asarray(values - posterior.received(posterior.solve(values)[0])[..., tones])

    return modes.level(received[..., tones], residual)


def measure_noise(prior: Prior, received: Array, pilots: Array) -> float:
    """Return the noise variance of received snapshots, whose pilots may change."""
    groups = [group for group in pilot_groups(pilots, len(received)) if group[1].any()][:3]
    return float(np.mean([noise_meter(prior, sent)(received[chosen]) for chosen, sent in groups] or 0))
