"""Conjugate gradients in one compiled call, for problems so small that the general loop's bookkeeping would dominate.

It serves any split whose scheme has a diagonal step, on any operator with a ``compiled_gram``. It mends no rounding,
so a problem that it leaves short of its goal goes to the general loop.
"""

from typing import NamedTuple

import numpy as np

from igops.arrays import Array
from igops.compiling import compiled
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
    size, vectors = means.shape[1] // problems, np.empty((2, means.shape[1] // problems), means.dtype)
    given, product = vectors[0], vectors[1]
    # All but the product works on real views, in which a complex number is two entries.
    direction, image = given.view(np.float64), product.view(np.float64)
    rights, results, width = information.view(np.float64), means.view(np.float64), len(direction)
    mean, residual, step, precision = np.empty(width), np.empty(width), np.empty(width), np.empty(width)
    for case in range(len(tol)):
        snapshot, problem = divmod(case, problems)
        norm = extent = 0.0
        for n in range(width):
            at, unknown = np.uint64(problem * width + n), np.uint64(problem * size + (n if width == size else n // 2))
            step[n], precision[n], image[n] = steps[unknown], 1 / prior[unknown], 0
            direction[n] = mean[n] = results[snapshot, at]
            residual[n] = rights[snapshot, at]
            norm, extent = norm + residual[n] ** 2, extent + mean[n] ** 2
        if extent > 0:
            gram_product(form, problem, given, product)
        for n in range(width):
            residual[n] -= gain * image[n] + precision[n] * mean[n]
        norm, before, met = norm if norm > 0 else 1.0, np.inf, False
        for iteration in range(len(history)):
            energy = miss = extent = curvature = 0.0
            for n in range(width):
                energy += step[n] * residual[n] ** 2
                miss, extent = miss + residual[n] ** 2, extent + mean[n] ** 2
            relative = np.sqrt(miss / norm)
            each[0, case], each[1, case], count = iteration, relative, max(count, iteration)
            history[iteration] = relative if relative > history[iteration] else history[iteration]
            met = relative <= tol[case] and (not len(share) or miss <= share[case] ** 2 * extent)
            if met or iteration + 1 == len(history):
                break
            kept = energy / before
            for n in range(width):
                direction[n] = step[n] * residual[n] + kept * direction[n]
            gram_product(form, problem, given, product)
            for n in range(width):
                image[n] = gain * image[n] + precision[n] * direction[n]
                curvature += direction[n] * image[n]
            if not curvature > 0:  # rounding has the upper hand
                break
            length, before = energy / curvature, energy
            for n in range(width):
                mean[n] += length * direction[n]
                residual[n] -= length * image[n]
        for n in range(width):
            results[snapshot, np.uint64(problem * width + n)] = mean[n]
        short += not met
    return count, short
