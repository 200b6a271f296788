"""Solvers that stop where the noise, and not the arithmetic, limits the estimate.

Both take an operator scaled to unit prior and noise variances. Then W ⪰ I, so a residual r leaves an error e with
eᴴWe ≤ ‖r‖². The exact estimate's own error is about one unit of that measure for each unknown that y determines.
"""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from igops.arrays import Array, gaussian
from igops.errors import InputError
from igops.operators import Operator
from igops.solver import compiled_run
from igops.solver.bounds import ErrorBounds
from igops.solver.conjugate_gradients import ConjugateGradients
from igops.solver.exact import Factor
from igops.solver.goal import Goal
from igops.solver.problem import Problem
from igops.solver.result import Result
from igops.solver.run import Run, in_chunks
from igops.solver.steps import FixedDamping, Stepper
from igops.splits import Model, Split

_STAGE, _LEAST_TOL, _MOST_TOL = 10**0.5, 1e-10, 1e-2
_SINGLE_TOL = float(np.finfo(np.float32).eps)  # under which a product in single precision shows no residual
_ROUNDING_SHARE = 1e-3
# Past this total SNR, a factor in single precision would fail its test.
_SINGLE_PRECISION_LIMIT = 2e9


def _determined(model: Model) -> float:
    """Return about how many unknowns y determines."""
    return max(len(model.diagonal) - float(np.add.reduce(1 / model.diagonal)), 0.0)


class Matched(NamedTuple):
    """Snapshots that are known by Aᴴy, (snapshot, N). ``measurements`` finds a y, (snapshot, M), if one is needed."""

    information: Array
    measurements: Callable[[], Array]


def dense(y: Array | Matched) -> Array:
    """Return y as (M, snapshot)."""
    return y.measurements().T if isinstance(y, Matched) else y


class NoiseLimitedSolver:
    """Iterates until the error that it adds is at most ``slack`` times the exact estimate's own, and has ``settled``.

    A few directions that y hardly determines can weigh far more for the caller than they do in W. So each time ‖r‖²
    has fallen tenfold, ``settled`` is asked whether the (snapshot, unknown) move since the last time is negligible.
    No argument is checked, so that it costs microseconds to prepare.
    """

    def __init__(
        self,
        operator: Operator,
        slack: float,
        settled: Callable[[Array], bool] | None,
        *,
        split: Split,
        damping: float | None,
        max_iterations: int | None,
    ) -> None:
        size = operator.shape[1]
        model = Model(operator, np.ones(size), 1.0, np.arange(size), size)
        self._allowed, self._settled = math.sqrt(slack * _determined(model)), settled
        self._scheme, self._name, self._damping = split.prepare(model), split.name, damping
        self._most = 10_000 if max_iterations is None else max_iterations

    def _tol(self, norms: Iterable[float], least: float) -> Array:
        """Return the relative residuals at which to stop, given each snapshot's ‖θ‖."""
        return np.array([max(min(self._allowed / norm, _MOST_TOL), least) if norm else _MOST_TOL for norm in norms])

    def solve(self, y: Array | Matched, x0: Array | None, callback: Callable[[Array], object] | None) -> Result:
        """Return the mean for ``y``, (M, snapshot). The others are as in :meth:`Solver.solve`."""
        plain = self._settled is None and self._damping is None and x0 is None and callback is None
        if plain and isinstance(y, Matched) and compiled_run.can_run(self._scheme):
            result = self._in_one_run(y.information)
            if result is not None:
                return result
        return in_chunks(self._start, dense(y), x0, callback)

    def _in_one_run(self, information: Array) -> Result | None:
        tol = self._tol([math.sqrt(np.vdot(own, own).real) for own in information], _SINGLE_TOL)
        mean = np.zeros(information.shape, information.dtype)
        most = min(self._most, compiled_run.most_iterations(information.shape[1]))
        count, history, short = compiled_run.run(self._scheme, information, mean, tol, most)[:3]
        if short:
            return None
        return Result(
            mean=mean.T,
            variance=None,
            status="converged",
            iterations=count,
            residuals=history,
            variance_has_fixed_point=None,
            message=f"{self._name} converged in {count} iterations.",
            method=self._name,
        )

    @cached_property
    def _bounds(self) -> tuple[Problem, ErrorBounds]:
        problem = Problem(self._scheme.model.operator, 1, 1)
        return problem, ErrorBounds(problem)

    def _start(self, y: Array, x0: Array | None) -> Run:
        (problem, bounds), scheme, damping = self._bounds, self._scheme, self._damping
        batch = problem.measurements(y)
        mean, tol = batch.first_mean(x0), self._tol(batch.norm, _LEAST_TOL)
        goal = Goal(tol, bounds) if self._settled is None else _Settling(tol * _STAGE, bounds, self._settled)
        rule = (
            ConjugateGradients(scheme, batch, mean, None)
            if damping is None
            else FixedDamping(scheme, batch, mean, damping)
        )
        return Run(rule, name=self._name, damping=damping, goal=goal, max_iterations=self._most, with_variance=False)


class _Settling(Goal):
    blends = False

    def __init__(self, tol: Array, bounds: ErrorBounds, settled: Callable[[Array], bool]) -> None:
        super().__init__(tol, bounds)
        self._settled, self._final = settled, False
        self._before: Array | None = None

    def met(self, stepper: Stepper, sizes: Array) -> Array:
        mean = stepper.mean
        while not self._final and np.all(sizes <= self.tol):
            at_floor = self.tol.max() <= _LEAST_TOL
            self._final = at_floor or (self._before is not None and self._settled(mean - self._before))
            if not self._final:
                self._before, self.tol = mean.copy(), np.maximum(self.tol / _STAGE, _LEAST_TOL)
        return super().met(stepper, sizes) & self._final


class NoiseLimitedFactor:
    """A direct solve, in single precision if a trial shows that rounding adds under 0.1% to the error.

    Rounding errs most in the directions that y hardly determines, so the caller must also find the trial's
    (1, unknown) error ``negligible``.
    """

    def __init__(self, operator: Operator, negligible: Callable[[Array], bool]) -> None:
        self._model = model = Problem(operator, 1, 1).model
        single = self._in_single(negligible) if model.diagonal.sum() < _SINGLE_PRECISION_LIMIT else None
        self._factor = single or Factor(model)

    def _in_single(self, negligible: Callable[[Array], bool]) -> Factor | None:
        model, rng = self._model, np.random.default_rng(0)
        try:
            factor = Factor(model, single=True)
        except InputError:
            return None
        rows, columns = model.operator.shape
        y = model.operator.forward(gaussian(rng, (1, columns))) + gaussian(rng, (1, rows))
        mean = factor.solve(model.information(y.astype(factor.dtype))).astype(y.dtype)
        residual = model.information(y) - model.precision_times(mean)
        error = factor.solve(residual)
        harmless = np.vdot(residual, error).real <= _ROUNDING_SHARE * _determined(model) and negligible(error)
        return factor if harmless else None

    def solve(self, y: Array) -> Result:
        """Return the mean for ``y``, (M, snapshot)."""
        mean = self._factor.solve(self._model.information(np.ascontiguousarray(y.T, self._factor.dtype)))
        if not np.isfinite(mean).all():
            raise InputError("The data are far too large for the statistics. Give both in the same units.")
        return Result(
            mean=mean.T,
            variance=None,
            status="converged",
            iterations=0,
            residuals=np.zeros(0),
            variance_has_fixed_point=None,
            message="The MMSE estimate, by a direct solve.",
        )
