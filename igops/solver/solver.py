"""The iterative solver."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from igops.arrays import Array, Seed
from igops.checks import whole_number
from igops.errors import InputError
from igops.progress import Progress, reporting, task
from igops.solver.bounds import ErrorBounds
from igops.solver.conjugate_gradients import ConjugateGradients
from igops.solver.draws import posterior_errors
from igops.solver.goal import Accuracy, Goal
from igops.solver.options import check_options
from igops.solver.problem import Batch, Problem
from igops.solver.result import Result
from igops.solver.run import Run
from igops.solver.stack import Stack, is_stack
from igops.solver.stack_solver import StackSolver
from igops.solver.steps import FixedDamping
from igops.splits import ICSIGA, Scheme, Split, as_split


class Solver:
    """Estimates h from y = A·h + z. Prepare it once, then solve for any number of y.

    Parameters
    ----------
    A
        (M, N): a pylops operator, a SciPy ``LinearOperator``, a dense array or a sparse matrix, real or complex. It
        may be linear only over the reals. Vectors may have the shapes of its ``dims`` and ``dimsd``.
        A (batch, M, N) array is a batch of independent problems. Then y, ``x0`` and the mean have the batch as their
        first axis, and so may the prior and the noise.
    prior_variance
        The variance of each unknown, (N,) or one number. An unknown with zero variance is estimated as its prior mean.
    prior_covariance, prior_precision
        In place of ``prior_variance``: a Hermitian positive semidefinite (N, N) matrix or operator. It may be singular.
    prior_mean
        (N,) or one number. Zero if left out.
    real
        Whether the unknowns are real under a complex A or y. Complex noise has half its variance in each part.
    noise_variance
        One positive number, or one for each measurement, (M,).
    split
        "ic-siga", "ic-iga", "iga", "siga", or a :class:`Split`, which runs with its own step. Left out, it is
        "ic-siga", with a tempered step where that is quicker. The result's ``method`` says which ran.
    damping
        A number in (0, 1] runs the paper's plain iteration, literally. Left out, conjugate gradients choose each
        step, and the run cannot diverge.
    tol
        The bound on ‖θ − Wμ‖ / ‖θ‖, with θ = σ⁻²Aᴴy and W = σ⁻²AᴴA + D⁻¹. With 0, exactly ``max_iterations`` updates
        are done. Left out, the run goes on until the mean's relative error is under 1e-6, or 1e-3 if A and y are both
        single precision.
    max_iterations
        10,000 if left out.
    progress
        Called with a task's name and the share of it that is done, while an operator is probed or draws are made.
    """

    def __init__(
        self,
        A: Any,
        *,
        prior_variance: ArrayLike | None = None,
        noise_variance: ArrayLike,
        prior_mean: ArrayLike | None = None,
        prior_covariance: Any = None,
        prior_precision: Any = None,
        real: bool = False,
        split: str | Split | None = None,
        damping: float | None = None,
        tol: float | None = None,
        max_iterations: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        check_options(damping, tol, max_iterations)
        self._damping, self._tol = None if damping is None else float(damping), tol
        self._max_iterations = 10_000 if max_iterations is None else int(max_iterations)
        self._split, self._progress = as_split("ic-siga" if split is None else split), progress
        self._free = split is None
        self._many: StackSolver | None = None
        prior = {"prior_mean": prior_mean, "prior_covariance": prior_covariance, "prior_precision": prior_precision}
        if is_stack(A):
            stack = Stack(A, noise_variance, prior_variance=prior_variance, **prior, real=real)
            build = partial(Solver, split=split, damping=damping, tol=tol, max_iterations=max_iterations)
            with reporting(progress):
                self._many = StackSolver(stack, build, self._split, self._damping, tol, self._max_iterations)
            return
        self._prepared: dict[Problem, tuple[Scheme, ErrorBounds]] = {}
        with reporting(progress):
            self._problem = Problem(
                A,
                prior_variance,
                noise_variance,
                **prior,
                real=real,
                matrix_free=type(self._split) is ICSIGA and damping is None,
            )
            self._prepare(self._problem)

    def __repr__(self) -> str:
        if self._many is not None:
            stack = self._many.stack
            return f"<Solver: {self._split.name} on {stack.count} problems of {stack.rows}×{stack.columns}>"
        problem, prior = self._problem, self._problem.prior
        form = "variances" if prior.matrix is None else "covariance" if prior.precision is None else "precision"
        options = {"damping": self._damping, "tol": self._tol}
        given = "".join(f", {name}={value:g}" for name, value in options.items() if value is not None)
        size = f"{problem.rows.size}×{problem.columns.size} {problem.whole.dtype}"
        return f"<Solver: {self._split.name} on a {size} operator, with prior {form}{given}>"

    def _prepare(self, problem: Problem) -> tuple[Scheme, ErrorBounds]:
        if problem not in self._prepared:
            self._prepared[problem] = self._split.prepare(problem.model), ErrorBounds(problem)
        return self._prepared[problem]

    def start(self, y: ArrayLike, *, x0: ArrayLike | None = None) -> Run:
        """Return a run before its first update, to be stepped by hand. The arguments are those of :meth:`solve`."""
        if self._many is not None:
            raise InputError("A batch of problems cannot be stepped by hand. Give solve a callback, or start one.")
        with reporting(self._progress):
            batch = self._problem.measurements(y)
            scheme, bounds = self._prepare(batch.problem)
            mean, goal = batch.first_mean(x0), self._goal(batch, bounds)
            return Run(
                ConjugateGradients(scheme, batch, mean, goal.tol if goal.blends else None, free=self._free)
                if self._damping is None
                else FixedDamping(scheme, batch, mean, self._damping),
                name=self._split.name,
                damping=self._damping,
                goal=goal,
                max_iterations=self._max_iterations,
            )

    def _goal(self, batch: Batch, bounds: ErrorBounds) -> Goal:
        return Accuracy(batch, bounds) if self._tol is None else Goal(np.full(len(batch.y), float(self._tol)), bounds)

    def solve(
        self, y: ArrayLike, *, x0: ArrayLike | None = None, callback: Callable[[Array], object] | None = None
    ) -> Result:
        """Estimate h, and give a :class:`ConvergenceWarning` if the run does not converge.

        Parameters
        ----------
        y
            (M,) or (M, snapshots). In the shape of A's ``dimsd``, it gives a mean in the shape of its ``dims``.
        x0
            A first estimate, (N,) or (N, snapshots).
        callback
            Called with a copy of the estimate after each update.
        """
        with reporting(self._progress):
            if self._many is not None:
                return self._many.solve(y, x0, callback)
            return self.start(y, x0=x0).finish(callback)

    def sample(self, y: ArrayLike, count: int, *, seed: Seed = None) -> Array:
        """Return ``count`` independent draws from the posterior for one snapshot ``y``, along a new last axis.

        Each draw costs one solve. The same ``seed`` gives the same draws.
        """
        if (many := self._many) is not None:
            rng, values = np.random.default_rng(seed), many.stack.vectors("y", y, many.stack.rows)
            return np.array([many.solver(problem).sample(own, count, seed=rng) for problem, own in enumerate(values)])
        count, batch = whole_number("count", count), self._problem.measurements(y)
        if len(batch.y) != 1:
            raise InputError(f"sample takes one snapshot, and y has {len(batch.y)}. Call it for each.")
        with reporting(self._progress), task("Drawing"):
            mean = self.solve(y).mean
            bounds = self._prepare(batch.problem)[1]
            errors = posterior_errors(batch.problem, bounds, count, seed, real=np.isrealobj(batch.y))
            draws = np.vstack(list(errors)).T.astype(mean.dtype)
        shape = mean.shape[:-1] if np.ndim(y) == 2 and mean.shape == (len(draws), 1) else mean.shape
        return mean.reshape(*shape, 1) + draws.reshape(*shape, count)


def solve(
    A: Any,
    y: ArrayLike,
    *,
    prior_variance: ArrayLike | None = None,
    noise_variance: ArrayLike,
    prior_mean: ArrayLike | None = None,
    prior_covariance: Any = None,
    prior_precision: Any = None,
    real: bool = False,
    split: str | Split | None = None,
    damping: float | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    x0: ArrayLike | None = None,
    callback: Callable[[Array], object] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Estimate h from y = A·h + z in one call. :class:`Solver` describes the arguments."""
    solver = Solver(
        A,
        prior_variance=prior_variance,
        noise_variance=noise_variance,
        prior_mean=prior_mean,
        prior_covariance=prior_covariance,
        prior_precision=prior_precision,
        real=real,
        split=split,
        damping=damping,
        tol=tol,
        max_iterations=max_iterations,
        progress=progress,
    )
    return solver.solve(y, x0=x0, callback=callback)
