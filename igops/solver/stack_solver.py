"""Solves a batch of independent problems: small ones in one compiled run, and any others by the general loop."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from igops.arrays import Array, is_single
from igops.solver import compiled_run
from igops.solver.goal import accuracy
from igops.solver.result import Result
from igops.solver.run import warn
from igops.solver.stack import Stack, joined
from igops.splits import Scheme, Split

_MARGIN = 0.5  # of a goal, which the recurrence aims for, since it drifts from the true residual


class StackSolver:
    """The work of a :class:`Solver` whose A is a batch. ``build`` makes a solver of one problem's arguments."""

    def __init__(
        self, stack: Stack, build: Callable[..., Any], split: Split, damping: float | None, tol: float | None, most: int
    ) -> None:
        self.stack, self._build, self._split, self._tol, self._most = stack, build, split, tol, most
        self._together = damping is None and split.separable and stack.is_small
        self._solvers: dict[int, Any] = {}
        if self._scheme is None:
            for problem in range(stack.count):
                self.solver(problem)

    def solver(self, problem: int) -> Any:
        """Return the :class:`Solver` of one problem alone."""
        if problem not in self._solvers:
            self._solvers[problem] = self._build(**self.stack.arguments(problem))
        return self._solvers[problem]

    @cached_property
    def _scheme(self) -> Scheme | None:
        scheme = self._split.prepare(self.stack.model) if self._together else None
        return scheme if scheme is not None and compiled_run.can_run(scheme) else None

    def solve(self, y: ArrayLike, x0: ArrayLike | None, callback: Callable[[Array], object] | None) -> Result:
        """Return the result for (batch, M) or (batch, M, snapshots) values, and warn once."""
        stack, together = self.stack, None
        y, rest = stack.vectors("y", y, stack.rows), np.arange(stack.count)
        x0 = None if x0 is None else stack.vectors("x0", x0, stack.columns)
        if self._scheme is not None and callback is None and stack.fits(y):
            together, rest = self._in_one_run(self._scheme, y, x0)
        runs = {k: self.solver(k).start(y[k], x0=None if x0 is None else x0[k]) for k in rest.tolist()}
        running = list(runs.values())
        while running := [run for run in running if not run.done]:
            for run in running:
                run.step()
            if callback is not None:
                callback(np.array([run.mean for run in runs.values()]))
        result = joined(together, {problem: run.result() for problem, run in runs.items()}, stack.count)
        if result.status == "diverged" or (not result.converged and self._tol != 0):
            warn(result.message)
        return result

    def _in_one_run(self, scheme: Scheme, y: Array, x0: Array | None) -> tuple[Result | None, Array]:
        """Return the result of the problems that a compiled run settles, and the numbers of the others."""
        stack, information, name = self.stack, self.stack.information(y), self._split.name
        mean, dtype, shape = np.zeros_like(information), stack.dtype(y, information), information.shape[:2]
        if x0 is not None:
            start = stack.inward(x0)
            if len(start) not in (1, len(mean)) or not np.can_cast(start.dtype, mean.dtype):
                return None, np.arange(stack.count)  # the general loop says what is wrong with it
            mean += start * information.any(axis=2, keepdims=True)
        (tol, limit), share = accuracy(is_single(dtype)), None
        if self._tol is None:
            share = np.tile(_MARGIN * limit / np.maximum(stack.prior_variance.max(axis=1), 1e-120), shape[0])
        counted, tol = self._tol == 0, tol if self._tol is None else self._tol
        most = self._most if counted else min(self._most, compiled_run.most_iterations(stack.columns))
        aim = np.full(shape[0] * shape[1], -1.0 if counted else tol)

        def run(mean: Array, most: int) -> tuple[Array, Array, Array]:
            flat = information.reshape(shape[0], -1), mean.reshape(shape[0], -1)
            outcome = compiled_run.run(scheme, *flat, aim, most, share)
            return outcome.history, outcome.each[0].reshape(shape), outcome.each[1].reshape(shape)

        history, iterations, _ = run(mean, most)
        answers = stack.outward(mean, y, dtype)
        with np.errstate(invalid="ignore"):
            exact = given = run(mean, 0)[2]
            if is_single(dtype):  # rounding adds far more to the residual than it does to the error
                given = run(stack.inward(answers), 0)[2]
        errors = stack.errors(information, mean, exact, dtype)
        if counted:
            good = (iterations == most) & (given > 0)
        else:
            good = errors <= limit if self._tol is None else given <= tol
            good &= exact <= tol / _MARGIN
        good = np.all(good & ~np.isnan(errors), axis=0)
        if not good.any():
            return None, np.arange(stack.count)
        count, residual = int(iterations[:, good].max()), given[:, good].max()
        ending = f"did {count} iterations, and left a residual of {residual:.2g}" if counted else None
        result = Result(
            mean=answers,
            variance=None,
            status="iteration limit" if counted else "converged",
            iterations=count,
            residuals=np.r_[history[:count], residual],
            variance_has_fixed_point=None,
            message=f"{name} {ending or f'converged in {count} iterations'}.",
            relative_error=float(errors[:, good].max()),
            method=name,
        )
        return result, np.flatnonzero(~good)
