"""The rules by which one snapshot revises a user's paths, path by path."""

import math

import numpy as np

from igops.arrays import Array
from igops.compiling import brief
from igops.mimo.model.paths import squared
from igops.operators.kernels.rows import inner

# Plain choices, not tuned.
_MERGED = 0.12  # resolutions, within which two paths become one
_SMALL_MOVE = 0.04  # resolutions, which need no further round


@brief
def widen(
    modes: Array,
    age: Array,
    mean: Array,
    phase: complex,
    gain: Array,
    noise: Array,
    limit: float,
    variance: Array,
    white: Array,
    outlier: Array,
) -> bool:
    """Raise the ``variance`` and the ``white`` part of each path whose misfit passes ``limit``: an ``outlier``.

    A young path's white part is measured anew. Say whether the changes call for another solve.
    """
    paths, count, antennas = modes.shape
    missed, changed = np.empty(count), False
    for p in range(paths):
        floor, outside, misfit, inside = white[p] + noise[p], float(inner(gain, p, gain, p).real), 0.0, 0.0
        for m in range(count):
            value, spread = inner(modes, p * count + m, gain, p), variance[p, m] + floor
            missed[m], outside = squared(value - phase * mean[p, m]), outside - squared(value)
            misfit, inside = misfit + missed[m] / spread, inside + missed[m] * (floor / spread) ** 2
        outside = max(outside, 0) if antennas > count else 0.0
        left, measured = misfit + outside / floor > limit, max((outside + inside) / antennas - noise[p], 0)
        white[p] = measured if age[p] < 2 else max(measured, white[p]) if left else white[p]
        for m in range(count if left else 0):
            variance[p, m] = max(variance[p, m], missed[m] - white[p] - noise[p])
        outlier[p] |= left
        changed |= (left and age[p] >= 2) or abs(math.log((white[p] + noise[p]) / floor)) > 0.7
    return changed


@brief
def step_delays(
    delay_variance: Array,
    age: Array,
    step: Array,
    information: Array,
    resolution: float,
    timing_variance: float,
    shift: float,
    step_variance: float,
    jumped: bool,
    move: Array,
) -> tuple[float, float, bool, bool]:
    """Revise each path's ``move`` from its past delay. Return the user's timing, and whether a delay moved far.

    The timing is the ``shift`` that all paths share, what it says of the variance of such steps, and whether it jumped.
    """
    seen, before, total, common, large = np.empty(len(move)), shift, 0.0, 0.0, False
    for p in range(len(move)):
        seen[p] = move[p] + shift + min(max(step[p], -resolution / 3), resolution / 3)
        weight = information[p] / (1 + information[p] * delay_variance[p]) if age[p] else 0.0
        total, common = total + weight, common + weight * seen[p]
    if total > 0:
        common, variance = common / total, 1 / total
        step_variance, jumped = common**2 - variance, jumped or common**2 > 16 * (variance + timing_variance)
        shift = common if jumped else common * timing_variance / (timing_variance + variance)
    for p in range(len(move)):
        old, kept = move[p] + before, 1 / (1 + information[p] * delay_variance[p])
        move[p] = (seen[p] - shift) * (1 - kept) + (0.0 if age[p] else (old - shift) * kept)
        moved = abs(move[p] + shift - old)
        large |= moved > _SMALL_MOVE * resolution and information[p] * moved**2 > 20
    return shift, step_variance, jumped, large


@brief
def fitted_delays(before: Array, after: Array, gradient: Array, information: Array) -> Array:
    """Return the delays on the way from ``before`` to ``after`` that suit gains which stay as they are."""
    result = np.empty(len(before))
    for p in range(len(before)):
        step = after[p] - before[p]
        result[p] = before[p] + min(max(gradient[p] / (information[p] + 1e-12), min(step, 0)), max(step, 0))
    return result


@brief
def hosts(delay: Array, energy: Array, resolution: float) -> Array:
    """Return for each path the one that it is merged into: itself, unless a stronger one hides it."""
    host = np.arange(len(delay))
    for p in np.argsort(-energy):
        for q in range(len(delay)):
            if abs(delay[p] - delay[q]) < _MERGED * resolution and energy[q] > energy[host[p]] and host[q] == q:
                host[p] = q
    return host


@brief
def delay_scores(gains: Array, after: Array, before: Array) -> tuple[Array, Array]:
    """Return each gain's product with the difference of two matches, and its squared norm."""
    gradient, energy = np.empty(len(gains)), np.empty(len(gains))
    for p in range(len(gains)):
        gradient[p] = inner(gains, p, after, p).real - inner(gains, p, before, p).real
        energy[p] = inner(gains, p, gains, p).real
    return gradient, energy
