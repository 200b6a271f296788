"""The one loop: update, check, stop, and say why."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from igops.arrays import Array
from igops.errors import ConvergenceWarning, warn_caller
from igops.solver.goal import Goal
from igops.solver.result import Result, Status, worst_result
from igops.solver.steps import Stepper
from igops.splits import Conditions

_SUSPECT_GROWTH, _CERTAIN_GROWTH = 1e3, 1e12
_CHUNK = 16  # snapshots, whose vectors stay in the cache together
_DOUBTFUL = 0.1  # a bound on the error that the message of a converged run mentions


class Run:
    """A solve in progress, from :meth:`Solver.start`. Step it by hand, or let it :meth:`finish`."""

    def __init__(
        self,
        stepper: Stepper,
        *,
        name: str,
        damping: float | None,
        goal: Goal,
        max_iterations: int,
        with_variance: bool = True,
    ) -> None:
        self._with_variance = with_variance
        self._stepper, self._batch = stepper, stepper.batch
        self._name = f"{name}, {stepper.step_name}" if stepper.step_name else name
        self._damping, self._goal, self._max_iterations = damping, goal, max_iterations
        self._has_goal = bool(goal.tol.any())
        self._mean = stepper.mean.copy()
        self._sizes = np.empty(len(self._mean))
        self._residuals: list[float] = []
        self._diverged = self._off_course = False
        self._check()

    @property
    def iterations(self) -> int:
        """The number of updates so far."""
        return len(self._residuals) - 1

    @property
    def residual(self) -> float:
        """‖θ − Wμ‖ / ‖θ‖ of the worst snapshot."""
        return self._residuals[-1]

    @property
    def done(self) -> bool:
        """Whether the run has converged, diverged, stalled or used its iterations."""
        return self._diverged or not len(self._stepper.running) or self.iterations >= self._max_iterations

    @property
    def mean(self) -> Array:
        """A copy of the current estimate, (N,) or (N, snapshots)."""
        return self._batch.shaped(self._gathered())

    @property
    def variance(self) -> Array | None:
        """The current variance, (N,), or None for a split that has none."""
        return self._batch.shaped_variance(self._stepper.variance()) if self._with_variance else None

    def conditions(self) -> Conditions:
        """Return how far the current beliefs are from the e-condition and the m-condition."""
        return self._stepper.conditions(self._gathered())

    def step(self) -> None:
        """Do one update, unless the run is ``done``."""
        if not self.done:
            self._stepper.advance()
            self._check()

    def finish(self, callback: Callable[[Array], object] | None = None) -> Result:
        """Step until ``done``, calling ``callback(mean)`` after each update. Warn if ``tol`` was not met."""
        while not self.done:
            self.step()
            if callback is not None:
                callback(self.mean)
        result = self.result()
        if self._needs_warning(result):
            warn(result.message)
        return result

    def result(self) -> Result:
        """Return the estimate as it stands."""
        running, mean, goal = self._stepper.running, self._gathered(), self._goal
        if len(running):
            goal.measure(self._stepper, np.arange(len(running)))
        residuals = np.array([*self._residuals[:-1], goal.sizes.max()])
        status, message = self._verdict()
        if goal.bounds.adjoint:
            message += f" A's adjoint is off by {goal.bounds.adjoint:.2%}, and the mean by as much or more from MMSE."
        fixed_point = self._stepper.scheme.has_fixed_point if self._with_variance else None
        if fixed_point is False:
            message += " Its variance has no fixed point here: use igops.posterior_variance for error bars."
        return Result(
            mean=self._batch.shaped(mean),
            variance=self.variance,
            status=status,
            iterations=self.iterations,
            residuals=residuals,
            variance_has_fixed_point=fixed_point,
            message=message,
            relative_error=max(float(goal.errors.max()), goal.bounds.adjoint),
            method=self._name,
        )

    def _needs_warning(self, result: Result) -> bool:
        return not result.converged and (self._has_goal or result.status == "diverged")

    def _gathered(self) -> Array:
        if len(self._stepper.running):
            self._mean[self._stepper.running] = self._stepper.mean
        return self._mean

    def _check(self) -> None:
        stepper, batch = self._stepper, self._batch
        self._sizes[stepper.running] = sizes = stepper.sizes / batch.norm[stepper.running]
        if self._has_goal and (met := self._goal.met(stepper, sizes)).any():
            self._confirm(np.flatnonzero(met))
        if self._has_goal and stepper.stuck():
            self._gathered()
            self._goal.measure(stepper, np.arange(len(stepper.running)))
            stepper.retire(np.ones(len(stepper.running), bool))
            self._off_course = True
        # With tol=0 the caller wants a set number of updates, so only a hopeless run is cut short.
        if stepper.growth > (_SUSPECT_GROWTH if self._has_goal else _CERTAIN_GROWTH):
            self._diverged = stepper.growth > _CERTAIN_GROWTH or self._exceeded_limit() is not None
        self._residuals.append(float(self._sizes.max()))

    def _confirm(self, claimed: Array) -> None:
        """Retire the snapshots whose answer, as the caller will get it, truly meets the goal, or never will."""
        stepper, finished = self._stepper, np.zeros(len(self._stepper.running), bool)
        finished[claimed] = self._goal.confirm(stepper, claimed)
        self._sizes[stepper.running[claimed]] = self._goal.sizes[stepper.running[claimed]]
        if finished.any():
            self._mean[stepper.running[finished]] = stepper.mean[finished]
            stepper.retire(finished)

    def _exceeded_limit(self) -> float | None:
        limit = self._stepper.limit()
        return limit if limit is not None and self._damping is not None and self._damping > limit else None

    def _verdict(self) -> tuple[Status, str]:
        name, count, goal = self._name + "," * ("," in self._name), self.iterations, self._goal
        worst, error = np.argmax(goal.sizes - goal.tol), goal.errors.max()
        residual, tol = goal.sizes[worst], goal.tol[worst]
        if goal.reached.all():
            doubt = f" That residual allows a relative error of {error:.1g}: leave tol out to bound the error."
            return "converged", f"{name} converged in {count} iterations." + (doubt if error > _DOUBTFUL else "")
        limit = self._exceeded_limit() if self._has_goal or self._stepper.growth > 1 else None
        cause = "is too large here" if limit is None else f"is above this problem's limit of {limit:.3g}"
        cure = f"damping={self._damping or 0:g} {cause}. Leave damping out to have it chosen."
        if self._diverged or (limit is not None and self._stepper.growth > 10):
            return "diverged", f"{name} diverged at iteration {count}: {cure}"
        if not self._has_goal:
            return "iteration limit", f"{name} did {count} iterations, and left a residual of {residual:.2g}."
        missed, loosen = f"with a residual of {residual:.2g}, above tol={tol:.3g}.", "raise tol"
        if goal.limit is not None:
            size = "an error that cannot be bounded" if error > 1 else f"a relative error of up to {error:.1g}"
            missed, loosen = f"with a residual of {residual:.2g} and {size}, above {goal.limit:g}.", "give a tol"
        if len(self._stepper.running):
            if limit is None:
                cure = f"Raise max_iterations or {loosen.removeprefix('raise ')}"
                cure += ", or leave damping out." if self._damping else "."
            return "iteration limit", f"{name} stopped after {count} iterations {missed} {cure}"
        correlated = self._batch.problem.prior.precision is not None
        if self._off_course:
            cure = "Its terms have another mean than MMSE, or rounding allows no better. Run igops.check_split on it."
            cure += ' If its terms leave out model.prior_precision, use split="ic-siga".' if correlated else ""
        elif goal.limit is None:
            cure = "Rounding allows no better: raise tol" + (
                ", or use double precision." if self._batch.dtype.char in "fF" else "."
            )
        elif goal.bounds.rounding > 1e-12:
            cure = f"A itself rounds to {goal.bounds.rounding:.0e}: apply it in double precision, or give a tol."
        else:
            cure = "Some direction is held only by a prior so weak that rounding hides it: "
            cure += "add a multiple of the identity to prior_precision" if correlated else "narrow the prior"
            cure += ", raise noise_variance, or give a tol."
        return "stalled", f"{name} stalled after {count} iterations {missed} {cure}"


def in_chunks(
    start: Callable[..., Run], y: Array, x0: Array | None, callback: Callable[[Array], object] | None
) -> Result:
    """Solve for (M, snapshot) ``y`` a few snapshots at a time, with the worst chunk's report, and warn once."""
    if callback is not None:
        return start(y, x0=x0).finish(callback)
    results, warned = [], []
    for part in np.array_split(np.arange(y.shape[1]), math.ceil(y.shape[1] / _CHUNK)):
        own = slice(part[0], part[-1] + 1)
        run = start(y[:, own], x0=None if x0 is None else x0[:, own])
        while not run.done:
            run.step()
        results.append(run.result())
        warned.append(run._needs_warning(results[-1]))
    worst = worst_result(results)
    if any(warned):
        warn(worst.message)
    return replace(worst, mean=np.vstack([result.mean.T for result in results]).T)


def warn(message: str) -> None:
    """Give a ConvergenceWarning that points at the caller's own line."""
    warn_caller(message, ConvergenceWarning)
