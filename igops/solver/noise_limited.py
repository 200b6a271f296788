"""Solvers that stop where the noise, and not the arithmetic, limits the estimate.

Both take an operator scaled to unit prior and noise variances. Then W ⪰ I, so a residual r leaves an error e with
eᴴWe ≤ ‖r‖². The exact estimate's own error is about one unit of that measure for each unknown that y determines.
"""

from collections.abc import Callable

import numpy as np

from igops.arrays import Array, gaussian
from igops.errors import InputError
from igops.operators import Operator
from igops.solver.bounds import ErrorBounds
from igops.solver.exact import Factor
from igops.solver.goal import Goal
from igops.solver.problem import Batch, Problem
from igops.solver.result import Result
from igops.solver.solver import Solver
from igops.solver.steps import Stepper
from igops.splits import Model, Split

_STAGE, _LEAST_TOL = 10**0.5, 1e-10
_ROUNDING_SHARE = 1e-3
# Past this total SNR, a factor in single precision would fail its test.
_SINGLE_PRECISION_LIMIT = 2e9


def _determined(model: Model) -> float:
    """Return about how many unknowns y determines."""
    return float(np.sum(1 - 1 / model.diagonal))


class NoiseLimitedSolver(Solver):
    """Iterates until the error that it adds is at most ``slack`` times the exact estimate's own, and has ``settled``.

    A few directions that y hardly determines can weigh far more for the caller than they do in W. So each time ‖r‖²
    has fallen tenfold, ``settled`` is asked whether the (snapshot, unknown) move since the last time is negligible.
    """

    _with_variance = False

    def __init__(
        self,
        operator: Operator,
        slack: float,
        settled: Callable[[Array], bool],
        *,
        split: Split,
        damping: float | None,
        max_iterations: int | None,
    ) -> None:
        super().__init__(
            operator, prior_variance=1, noise_variance=1, split=split, damping=damping, max_iterations=max_iterations
        )
        self._allowed, self._settled = np.sqrt(slack * _determined(self._problem.model)), settled

    def _goal(self, batch: Batch, bounds: ErrorBounds) -> Goal:
        return _Settling(np.clip(self._allowed / batch.norm, _LEAST_TOL, 1e-2) * _STAGE, bounds, self._settled)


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
