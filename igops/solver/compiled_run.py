"""Conjugate gradients in one compiled call, for problems so small that the general loop's bookkeeping would dominate.

It serves any split whose scheme has a diagonal step, on any operator with a ``compiled_gram``. It mends no rounding,
so a problem that it leaves short of its goal goes to the general loop.
"""

from typing import NamedTuple

import numpy as np

from igops.arrays import Array
from igops.compiling import compiled, helper
from igops.operators.kernels.gram_products import gram_product
from igops.splits import Scheme


class Outcome(NamedTuple):
    """How a compiled run ended. Residuals are ‖θ − Wμ‖ / ‖θ‖, as the recurrence knows them."""

    iterations: int  # of the problem that took most
    history: Array  # the largest residual at the start and after each update
    short: int  # the number that missed their goal
    each: Array  # (2, snapshot · problem): the iterations and the last residual


def can_run(scheme: Scheme) -> bool:
    """Say whether the scheme and its operator offer what ``run`` needs."""
    model = scheme.model
    return model.prior_precision is None and model.operator.compiled_gram is not None and scheme.has_diagonal_step


def most_iterations(unknowns: int) -> int:
    """Return the updates after which a problem is better left to the general loop."""
    return 200 + 2 * unknowns  # exact arithmetic needs one for each unknown; the rest is a plain allowance for rounding


def run(scheme: Scheme, information: Array, mean: Array, tol: Array, most: int, share: Array | None = None) -> Outcome:
    """Update ``mean`` in place, at most ``most`` times. It and θ are (snapshot, problem · unknown).

    A problem stops once its residual is at most ``tol`` · ‖θ‖ and, if that is given, ``share`` · ‖μ‖. Both are
    (snapshot · problem,).
    """
    model, each, history = scheme.model, np.empty((2, len(tol))), np.zeros(most + 1)
    step, goal = np.asarray(scheme.preconditioner, float), (tol, tol[:0] if share is None else share)
    if step.shape != mean.shape[1:]:  # the kernel does not check bounds
        step = model.positive_diagonal("The split's step", step)
    prior = 1 / model.noise_variance, model.prior_variance
    count, short = _run(model.operator.compiled_gram, *prior, step, information, mean, *goal, each, history)
    return Outcome(count, history[: count + 1], short, each)


@helper
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@compiled
def _run(
    form: tuple,
    gain: float,
    prior: Array,
    steps: Array,
    information: Array,
    means: Array,
    tol: Array,
    share: Array,
    each: Array,
    history: Array,
) -> tuple[int, int]:
    problems, count, short = len(tol) // len(means), 0, 0
    size = means.shape[1] // problems
    precision = np.empty(size)
    residual, direction, image = np.empty(size, means.dtype), np.empty(size, means.dtype), np.empty(size, means.dtype)
    for case in range(len(tol)):
        snapshot, problem = divmod(case, problems)
        own = slice(problem * size, (problem + 1) * size)
        mean, right, step, variance = means[snapshot][own], information[snapshot][own], steps[own], prior[own]
        norm = extent = 0.0
        for n in range(size):
            norm, extent = norm + _squared(right[n]), extent + _squared(mean[n])
            direction[n], image[n], precision[n] = 0, 0, 1 / variance[n]
        if extent > 0:
            gram_product(form, problem, mean, image)
        for n in range(size):
            residual[n] = right[n] - (gain * image[n] + precision[n] * mean[n])
        norm, before, met = norm if norm > 0 else 1.0, 1.0, False
        for iteration in range(len(history)):
            energy = miss = extent = curvature = 0.0
            for n in range(size):
                energy += step[n] * _squared(residual[n])
                miss, extent = miss + _squared(residual[n]), extent + _squared(mean[n])
            relative = np.sqrt(miss / norm)
            each[0, case], each[1, case], count = iteration, relative, max(count, iteration)
            history[iteration] = relative if relative > history[iteration] else history[iteration]
            met = relative <= tol[case] and (not len(share) or miss <= share[case] ** 2 * extent)
            if met or iteration + 1 == len(history):
                break
            for n in range(size):
                direction[n] = step[n] * residual[n] + energy / before * direction[n]
            gram_product(form, problem, direction, image)
            for n in range(size):
                image[n] = gain * image[n] + precision[n] * direction[n]
                curvature += direction[n].real * image[n].real + direction[n].imag * image[n].imag
            if not curvature > 0:  # rounding has the upper hand
                break
            for n in range(size):
                mean[n] += energy / curvature * direction[n]
                residual[n] -= energy / curvature * image[n]
            before = energy
        short += not met
    return count, short
