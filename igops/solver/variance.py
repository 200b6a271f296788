"""Marginal posterior variances: the error bars of the MMSE estimate."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from igops.arrays import Array, Seed, blocks, gaussian, squared_magnitude
from igops.checks import whole_number
from igops.errors import InputError
from igops.operators.estimates import knows_norms
from igops.progress import Progress, advance, reporting, task
from igops.resources import available_memory
from igops.solver.bounds import ErrorBounds
from igops.solver.draws import posterior_errors
from igops.solver.exact import Factor, exact_variance
from igops.solver.problem import Problem
from igops.solver.solver import Solver
from igops.splits import Model

_EXACT_UP_TO = 4000


def posterior_variance(
    A: Any,
    *,
    prior_variance: ArrayLike | None = None,
    noise_variance: ArrayLike,
    prior_covariance: Any = None,
    prior_precision: Any = None,
    real: bool = False,
    method: Literal["auto", "exact", "matrix-free"] = "auto",
    samples: int = 128,
    seed: Seed = 0,
    progress: Progress | None = None,
) -> Array:
    """Return diag(W⁻¹), (N,): the mean squared error of each unknown's MMSE estimate. It does not depend on y.

    Parameters
    ----------
    A, prior_variance, noise_variance, prior_covariance, prior_precision, real, progress
        As for :class:`Solver`.
    method
        "exact" inverts W. "matrix-free" draws problems from the model, solves them and averages their squared errors.
        "auto" is exact up to 4,000 unknowns, if that fits in memory.
    samples
        The number of draws. Each variance has a relative standard error of at most 1/√samples. A real A takes twice
        as many real draws, for the same error.
    seed
        Of the draws.
    """
    if method not in ("auto", "exact", "matrix-free"):
        raise InputError(f'method must be "auto", "exact" or "matrix-free", not {method!r}.')
    samples = whole_number("samples", samples)
    prior = {"prior_covariance": prior_covariance, "prior_precision": prior_precision}
    with reporting(progress), task("Variances"):
        small = method == "exact" or (method == "auto" and _is_small(max(np.shape(A)[-1:], default=1)))
        problem = Problem(A, prior_variance, noise_variance, **prior, real=real, matrix_free=not small)
        model, shaped = problem.model, problem.prior.shaped
        if small or (method == "auto" and problem.prior.matrix is None and _is_small(len(model.prior_variance))):
            return problem.by_column(exact_variance(problem, Factor(model)), shaped)
        if problem.prior.matrix is None and knows_norms(model.operator):
            variance = _sampled(model, samples, np.random.default_rng(seed))
            return problem.by_column(problem.coordinates.variance(variance), shaped)
        real = model.operator.dtype.kind != "c"
        draws = posterior_errors(problem, ErrorBounds(problem), samples * (1 + real), seed, real=real)
        variance = np.asarray(sum(squared_magnitude(errors).sum(axis=0) for errors in draws)) / (samples * (1 + real))
        return problem.by_column(
            np.minimum(variance, np.inf if problem.prior.variance is None else problem.prior.variance), shaped
        )


def _is_small(size: int) -> bool:
    return size <= _EXACT_UP_TO and 48 * size**2 < available_memory()


def _sampled(model: Model, samples: int, rng: np.random.Generator) -> Array:
    operator, prior, noise = model.operator, model.prior_variance, model.noise_variance
    real = operator.dtype.kind != "c"
    samples *= 2 if real else 1
    # Since W ⪰ D⁻¹, a residual r leaves an error of at most rᴴDr in units of the posterior's own spread.
    # This tolerance keeps that near 0.2% of the N units there are, if r is spread evenly.
    strength = np.sum(operator.gram_diagonal() / noise * (model.diagonal * prior))
    tol = float(np.clip(np.sqrt(2e-3 / prior.mean() * len(prior) / max(strength, 1e-300)), 1e-11, 1e-3))
    solver = Solver(operator, prior_variance=prior, noise_variance=noise, tol=tol)
    total = np.zeros(len(prior))
    for part in blocks(samples, sum(operator.shape), entries=2**20):
        count = part.stop - part.start
        truth = gaussian(rng, (count, len(prior)), real=real) * np.sqrt(prior)
        y = operator.forward(truth) + gaussian(rng, (count, operator.shape[0]), real=real) * np.sqrt(noise)
        error = truth - solver.solve(y.T).mean.T
        # Given the other unknowns, each has variance 1/c exactly. Only the rest of its variance is sampled.
        total += squared_magnitude(error - model.precision_times(error) / model.diagonal).sum(axis=0)
        advance(part.stop / samples)
    return 1 / model.diagonal + total / samples
