"""Newton steps in one user's delays, in which the paths of a cluster move together.

Paths that the band does not resolve, and that come from one direction, trade their gains when they move. So the
likelihood is far flatter along their common move than along any one delay, and steps taken singly would trail a user
who drives. Each path counts here as one column, along the gain that it was found to have.
"""

import math

import numpy as np

from igops.arrays import Array
from igops.compiling import brief, compiled, helper
from igops.mimo.model.drift import CLUSTER_WIDTH
from igops.mimo.model.paths import squared
from igops.operators.kernels.inverse import invert
from igops.operators.kernels.rows import inner

# Shares of a delay's own curvature that are added to it: for a path that is free of its past, for one that leaves its
# cluster, and for any move, to cover the solver's error. Tuned on small synthetic cells with close paths, where 1 for
# the second costs 0.4 dB, and on moving QuaDRiGa users, whom 0.02 for the third already trails.
_LOOSE_DAMPING, _SINGLE_DAMPING, _DAMPING = 0.06, 0.2, 0.003
_NEGLIGIBLE = 0.01  # the SNR under which a gain takes up nothing of a move, to within that share


@compiled
def joint_steps(
    delay: Array,
    loose: Array,
    gains: Array,
    variance: Array,
    white: Array,
    gradient: Array,
    band: tuple[float, float, float],
    process_noise: float,
) -> Array:
    """Return the steps of (path,) delays, from the log likelihood's gradient in them.

    The whitened (path, antenna) ``gains`` had the prior ``variance`` along themselves, and ``white`` in all
    directions. ``band`` is a path's squared norm over the noise, and the mean and the deviation of its phase slope over
    the tones. A cluster moves by about ``process_noise``, and the user's timing by any amount.
    """
    order, resolution = np.argsort(delay), math.pi / (math.sqrt(3) * band[2])
    steps, lost, first, pull, stiffness = np.empty(len(delay)), np.empty(len(delay)), 0, 0.0, resolution**-2
    for stop in range(1, len(order) + 1):
        if stop < len(order) and delay[order[stop]] - delay[order[stop - 1]] < CLUSTER_WIDTH * resolution:
            continue
        run, first, size = order[first:stop], stop, stop - first
        curvature, likeness, own = _curvature(run, delay, gains, variance, white, band)
        covariance = np.zeros((size, size), np.complex128)
        for i, p in enumerate(run):
            for j, q in enumerate(run):
                apart = (delay[p] - delay[q]) / (CLUSTER_WIDTH * resolution)
                if not (loose[p] or loose[q]):
                    covariance[i, j] = process_noise**2 * likeness[i, j] * math.exp(-(apart**2) / 2)
            covariance[i, i] = covariance[i, i] * (1 + 1e-6) + 1 / (
                own[i] * (_LOOSE_DAMPING if loose[p] else _SINGLE_DAMPING)
            )
        invert(covariance)
        for i in range(size):
            for j in range(size):
                covariance[i, j] += curvature[i, j]
        invert(covariance)
        # The timing couples all runs, so each is solved for its gradient and for what a step in timing takes of that.
        together = curvature.sum(axis=1)
        for i, p in enumerate(run):
            steps[p] = lost[p] = 0
            for j, q in enumerate(run):
                steps[p] += covariance[i, j].real * gradient[q]
                lost[p] += covariance[i, j].real * together[j]
            pull, stiffness = pull + gradient[p] - together[i] * steps[p], stiffness + together[i] * (1 - lost[p])
    for p in range(len(delay)):
        steps[p] += pull / stiffness * (1 - lost[p])
    return steps


@brief
def variance_along(modes: Array, variance: Array, gains: Array) -> Array:
    """Return the prior variance of each (path, antenna) gain in its own direction, without the white part."""
    result = np.zeros(len(gains))
    for p in range(len(gains)):
        size = inner(gains, p, gains, p).real + 1e-30
        for m in range(modes.shape[1]):
            result[p] += variance[p, m] * squared(inner(modes, p * modes.shape[1] + m, gains, p)) / size
    return result


@helper
def _curvature(
    run: Array, delay: Array, gains: Array, variance: Array, white: Array, band: tuple[float, float, float]
) -> tuple[Array, Array, Array]:
    """Return that of some delays when the gains follow, how alike the gains are, and each delay's own curvature."""
    size, energy = len(run), band[0]
    norm, own, likeness, result = np.empty(size), np.empty(size), np.empty((size, size)), np.empty((size, size))
    gram = np.empty((2 * size, 2 * size), np.complex128)  # of the paths, and then of their derivatives
    for i, p in enumerate(run):
        norm[i] = math.sqrt(inner(gains, p, gains, p).real) + 1e-18
        for j in range(i + 1):
            level, slope, curve = _correlation(delay[run[j]] - delay[p], band[1], band[2])
            for row, column, value in ((i, j, level), (i, size + j, slope), (size + i, j, -slope)):
                gram[row, column], gram[column, row] = value, value.conjugate()
            gram[size + i, size + j], gram[size + j, size + i] = -curve, -curve.conjugate()
        own[i] = 2 * energy * norm[i] ** 2 * gram[size + i, size + i].real + 1e-12
    for k, p in enumerate(run):
        _absorb(gram, k, energy * white[p], 0)
    for i, p in enumerate(run):
        likeness[i, i] = 1
        for j in range(i):
            overlap = inner(gains, p, gains, run[j]) / (norm[i] * norm[j])
            likeness[i, j] = likeness[j, i] = squared(overlap)
            for row in (i, size + i):
                for column in (j, size + j):
                    gram[row, column] *= overlap
                    gram[column, row] = gram[row, column].conjugate()
    for k, p in enumerate(run):
        _absorb(gram, k, energy * variance[p], k + 1)
    for i in range(size):
        for j in range(size):
            result[i, j] = 2 * energy * norm[i] * norm[j] * gram[size + i, size + j].real
        result[i, i] += _DAMPING * own[i]
    return result, likeness, own


@helper
def _absorb(gram: Array, column: int, snr: float, first: int) -> None:
    """Count a column of this SNR as noise, in the products of the columns from ``first`` on."""
    if snr > _NEGLIGIBLE:
        pivot, scale = gram[column].copy(), 1 / (gram[column, column].real + 1 / snr + 1e-7)
        for i in range(first, len(gram)):
            share = pivot[i].conjugate() * scale
            for j in range(first, len(gram)):
                gram[i, j] -= share * pivot[j]


@helper
def _correlation(lag: float, mean: float, deviation: float) -> tuple[complex, complex, complex]:
    """Return that of two paths on an evenly filled band, and its first two derivatives by their lag."""
    rate = math.sqrt(3) * deviation
    angle = rate * lag
    if abs(angle) < 1e-3:
        level, slope, curve = 1 - angle**2 / 6, -rate * angle / 3, -(deviation**2)
    else:
        level = math.sin(angle) / angle
        slope = (math.cos(angle) - level) / lag
        curve = -(rate**2) * level - 2 * slope / lag
    turn = complex(math.cos(mean * lag), math.sin(mean * lag))
    return turn * level, turn * complex(slope, mean * level), turn * complex(curve - mean**2 * level, 2 * mean * slope)
