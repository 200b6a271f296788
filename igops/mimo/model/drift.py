"""How fast each cluster's delay changes. That is its Doppler shift over the carrier frequency, and has no aliases."""

import math

import numpy as np

from igops.arrays import Array
from igops.compiling import brief
from igops.mimo.model.paths import squared
from igops.operators.kernels.rows import inner

CLUSTER_WIDTH = 2.0  # resolutions, within which paths from one direction are a cluster: a plain choice
# Plain choices, not tuned.
_SETTLING = 2  # soundings, in which a new path's delay is still on its way
_LEAST_SCATTER = 0.02  # resolutions, about a straight line, until the delays show less
_STILL = 3  # periods squared, with which a prior of no drift enters the fit
_CORRELATED = 3  # soundings, over which a delay's error lasts
# Resolutions, by which the fit of a cluster of several paths wanders as they fade. Measured on QuaDRiGa's UMa NLOS.
_WANDER = 0.17


@brief
def cluster_weights(delay: Array, modes: Array, energy: Array, resolution: float) -> Array:
    """Return the (path, path) share that the second has in the cluster of the first, by delay, direction and power."""
    weights, count = np.zeros((len(delay), len(delay)), np.float32), modes.shape[1]
    for p in range(len(delay)):
        total = 0.0
        for q in range(len(delay)):
            apart = (delay[p] - delay[q]) / (CLUSTER_WIDTH * resolution)
            if abs(apart) < 2.5:
                alike = squared(inner(modes, p * count, modes, q * count)) * math.exp(-(apart**2) / 2)
                weights[p, q] = alike * max(energy[q], 1e-20)
                total += weights[p, q]
        for q in range(len(delay)):
            weights[p, q] /= total
    return weights


@brief
def fit_drift(
    past_delay: Array, precision: Array, times: Array, weights: Array, resolution: float
) -> tuple[Array, Array]:
    """Return the slope of a line through the (path, time) delays of each path's cluster, and its variance.

    ``precision`` is zero before a path was found, and ``weights`` are the ``cluster_weights``.
    """
    sums = np.zeros((len(weights), 4))  # the count, and the centred sums of time², time · delay and delay²
    for p in range(len(weights)):
        seen, count, time, delay = 0, 1e-9, 0.0, 0.0
        for t in range(len(times)):
            seen += precision[p, t] > 0
            if precision[p, t] > 0 and seen > _SETTLING:
                x, y = times[t] - times[-1], past_delay[p, t]
                count, time, delay = count + 1, time + x, delay + y
                sums[p, 1], sums[p, 2], sums[p, 3] = sums[p, 1] + x * x, sums[p, 2] + x * y, sums[p, 3] + y * y
        sums[p, 0], sums[p, 1] = count, max(sums[p, 1] - time**2 / count, 1e-9)
        sums[p, 2], sums[p, 3] = sums[p, 2] - time * delay / count, sums[p, 3] - delay**2 / count
    drift, variance, pooled = np.empty(len(weights)), np.empty(len(weights)), np.zeros((len(weights), 4))
    for p in range(len(weights)):
        for q in range(len(weights)):
            for k in range(4 if weights[p, q] else 0):
                pooled[p, k] += weights[p, q] * sums[q, k]
        samples, spread, cross, square = pooled[p, 0], pooled[p, 1], pooled[p, 2], pooled[p, 3]
        scatter = (max(square - cross**2 / spread, 0) + 3 * (_LEAST_SCATTER * resolution) ** 2) / (samples + 1)
        wander = (1 - weights[p, p]) * (_WANDER * resolution) ** 2 * samples / 12
        drift[p], variance[p] = cross / (spread + _STILL), (_CORRELATED * scatter + wander) / spread
    return drift, variance
