"""Draws from the posterior, less its mean: each solves the problem for noise and a prior that are drawn at random."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from igops import progress
from igops.arrays import Array, Seed, blocks, gaussian
from igops.operators import Operator
from igops.solver.bounds import ErrorBounds
from igops.solver.conjugate_gradients import ConjugateGradients
from igops.solver.coordinates import Dual
from igops.solver.goal import Accuracy
from igops.solver.problem import Batch, Problem
from igops.solver.roots import dense_root, polynomial_root_times
from igops.solver.run import Run, warn
from igops.splits import ICSIGA

_TOL, _LIMIT = 1e-7, 1e-3
_DENSE_UP_TO = 1500
_DEGREES = 32 * 2 ** np.arange(10)
_SETTLED = 0.01  # the change in a draw, when the degree of the root doubles, that shows it to be high enough
Root = Callable[[Array], Array]


def posterior_errors(problem: Problem, bounds: ErrorBounds, count: int, seed: Seed, *, real: bool) -> Iterator[Array]:
    """Yield (draw, column) blocks of ``count`` draws in all. They are ``real`` if the model and its data are."""
    rng, coordinates = np.random.default_rng(seed), problem.coordinates
    rows, size = (coordinates.operator if isinstance(coordinates, Dual) else problem.model.operator).shape
    draw = partial(_draw, problem, bounds)
    matrix = coordinates.covariance if isinstance(coordinates, Dual) else problem.model.prior_precision
    if matrix is None:
        root: Root = partial(np.multiply, problem.model.prior_variance**-0.5)
    else:
        noise, white = (gaussian(np.random.default_rng(0), (1, length), real=real) for length in (rows, size))
        root = _root(matrix, partial(draw, noise, white))
    for part in blocks(count, rows + size, entries=min(2**20, 2**23 // min(size, 256))):
        noise, white = (gaussian(rng, (part.stop - part.start, length), real=real) for length in (rows, size))
        yield draw(noise, white, root)
        progress.advance(part.stop / count)


def _root(matrix: Operator, draw: Callable[[Root], Array]) -> Root:
    if matrix.shape[0] <= _DENSE_UP_TO:
        root = dense_root("The prior", matrix, "Free some memory.")
        return lambda white: white[:, : root.shape[1]] @ root.T
    last = None
    for degree in _DEGREES:
        found = partial(polynomial_root_times, matrix, degree=int(degree))
        before, last = last, draw(found)
        if before is not None and np.linalg.norm(last - before) < _SETTLED * np.linalg.norm(last):
            return found
    warn(
        "The prior's square root did not settle, so draws may be too wide. Add a small multiple of the identity to it."
    )
    return found


def _draw(problem: Problem, bounds: ErrorBounds, noise: Array, white: Array, root: Root) -> Array:
    coordinates = problem.coordinates
    if isinstance(coordinates, Dual):  # the error of estimating a truth that is drawn from the prior
        truth = root(white)
        y = coordinates.operator.forward(truth) + np.sqrt(coordinates.noise) * noise
        return problem.unpaired(truth) - _solved(Batch(problem, y, y.dtype), bounds)
    y = np.sqrt(problem.model.noise_variance) * noise
    return _solved(Batch(problem, y, y.dtype, pull=root(white)), bounds)


def _solved(batch: Batch, bounds: ErrorBounds) -> Array:
    stepper = ConjugateGradients(ICSIGA().prepare(batch.problem.model), batch, None, None, free=True)
    goal = Accuracy(batch, bounds, _TOL, _LIMIT)
    run = Run(stepper, name="Drawing by IC-SIGA", damping=None, goal=goal, max_iterations=10_000)
    while not run.done:
        run.step()
    if not goal.reached.all():
        warn(run._verdict()[1])
    return batch.problem.deviations(run._gathered())
