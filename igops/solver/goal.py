"""When a run may stop: at a residual that the caller asks for, or once its error is known to be small."""

import numpy as np

from igops.arrays import Array, is_single
from igops.solver.bounds import ErrorBounds
from igops.solver.conjugate_gradients import ConjugateGradients
from igops.solver.problem import Batch, norms
from igops.solver.steps import Stepper

_MISSES = 4
_ALWAYS_TRIED = 256  # unknowns, for which a trial solve costs little


def accuracy(single: bool) -> tuple[float, float]:
    """Return the relative residual and the relative error that a run aims for if it is given no ``tol``."""
    return (1e-5, 1e-3) if single else (1e-10, 1e-6)


class Goal:
    """A bound on each snapshot's relative residual, ``tol``. Zero asks for a set number of updates."""

    blends = True
    """Whether the residual is all that counts, so that a step rule may trade error for it."""
    limit: float | None = None
    """The relative error that is asked for, if any."""

    def __init__(self, tol: Array, bounds: ErrorBounds) -> None:
        self.tol, self.bounds = tol, bounds
        self.sizes, self.errors = np.full((2, len(tol)), np.inf)  # relative, as last measured
        self._best, self._misses = np.full(len(tol), np.inf), np.zeros(len(tol), int)

    @property
    def reached(self) -> Array:
        """Which snapshots met the goal when they were last measured."""
        return self.sizes <= self.tol

    def met(self, stepper: Stepper, sizes: Array) -> Array:
        """Return which running snapshots claim to be done, given the relative residuals that the stepper knows."""
        return sizes <= self.tol[stepper.running]

    def confirm(self, stepper: Stepper, claimed: Array) -> Array:
        """Return which of the ``claimed`` running snapshots truly meet the goal, or never will."""
        snapshots, residual = stepper.running[claimed], self.measure(stepper, claimed)
        missed = ~self.reached[snapshots]
        if missed.any():
            stepper.correct(claimed[missed], residual[missed], rounded=True)
        return ~missed | self._gives_up(snapshots, missed)

    def measure(self, stepper: Stepper, chosen: Array) -> Array:
        """Record the residual and the error of some running snapshots as the caller will get them. Return the first."""
        batch, snapshots, mean = stepper.batch, stepper.running[chosen], stepper.mean[chosen]
        residual = batch.residual(batch.rounded(mean), snapshots)
        self.sizes[snapshots] = norms(residual) / batch.norm[snapshots]
        self.errors[snapshots] = self._error(stepper, snapshots, mean, residual)
        return residual

    def _error(self, stepper: Stepper, snapshots: Array, mean: Array, residual: Array) -> Array:
        # A residual is the difference of two rounded vectors, and may come out as zero by chance.
        batch, found = stepper.batch, None if self.bounds.floors else stepper.found_floor()
        bound = self.bounds.of(residual, found) + self.bounds.rounding * self.bounds.of(
            batch.information[snapshots], found
        )
        return self.bounds.relative(batch, np.where(batch.silent[snapshots], 0, bound), mean)

    def _gives_up(self, snapshots: Array, missed: Array) -> Array:
        sizes = self.sizes[snapshots]
        self._misses[snapshots] += missed & (sizes > 0.9 * self._best[snapshots])
        self._best[snapshots] = np.minimum(self._best[snapshots], sizes)
        return self._misses[snapshots] >= _MISSES


class Accuracy(Goal):
    """A small residual, and then as much more as it takes to put the relative error under ``limit``.

    The residual cannot fall below its own rounding, which in a direction that only the prior holds may stand for a
    large error. From there the run solves for corrections, until one is small: that measures the error itself.
    """

    blends = False
    limit: float

    def __init__(self, batch: Batch, bounds: ErrorBounds, tol: float | None = None, limit: float | None = None) -> None:
        usual_tol, usual_limit = accuracy(is_single(batch.dtype))
        self.limit = limit or usual_limit
        self._least = 30 * bounds.rounding
        super().__init__(np.full(len(batch.y), max(tol or usual_tol, self._least)), bounds)
        self._before: dict[int, Array] = {}  # by snapshot: the mean that the present correction began from
        self._unseen = np.zeros(len(batch.y))
        self._corrections = np.full(len(batch.y), np.inf)

    @property
    def reached(self) -> Array:
        return self.errors <= self.limit

    def met(self, stepper: Stepper, sizes: Array) -> Array:
        return super().met(stepper, sizes) | stepper.floored

    def measure(self, stepper: Stepper, chosen: Array) -> Array:
        batch, snapshots, mean = stepper.batch, stepper.running[chosen], stepper.mean[chosen]
        residual = batch.residual(mean, snapshots)
        # Rounding to single precision adds far more to the residual than it does to the error.
        given = batch.residual(batch.rounded(mean), snapshots) if is_single(batch.dtype) else residual
        self.sizes[snapshots] = norms(given) / batch.norm[snapshots]
        self.errors[snapshots] = self._error(stepper, snapshots, mean, residual)
        return residual

    def confirm(self, stepper: Stepper, claimed: Array) -> Array:
        finished = np.zeros(len(claimed), bool)
        correcting = np.array([snapshot in self._before for snapshot in stepper.running[claimed].tolist()])
        if not correcting.all():
            finished[~correcting] = self._by_residual(stepper, claimed[~correcting])
        for place in np.flatnonzero(correcting):
            assert isinstance(stepper, ConjugateGradients)
            finished[place] = self._by_correction(stepper, claimed[place : place + 1])
        return finished

    def _by_residual(self, stepper: Stepper, claimed: Array) -> Array:
        bounds, batch, snapshots = self.bounds, stepper.batch, stepper.running[claimed]
        if not bounds.floors and (stepper.mean.shape[1] <= _ALWAYS_TRIED or stepper.found_floor() is None):
            bounds.try_out()
        residual = self.measure(stepper, claimed)
        sizes = norms(residual) / batch.norm[snapshots]
        missed = sizes > self.tol[snapshots]
        stuck = stepper.floored[claimed] | self._gives_up(snapshots, missed)
        needed = 0.8 * sizes * self.limit / np.maximum(self.errors[snapshots], 1e-300)
        hard = ~self.reached[snapshots] & (stuck | ~(needed >= self._least))
        if hard.any() and not bounds.tried and not (stepper.can_correct and bounds.is_sure):
            bounds.try_out()
            return self._by_residual(stepper, claimed)
        finished = self.reached[snapshots] & (~missed | stuck | (self._misses[snapshots] > 0))
        if np.any(again := ~finished & ~hard & missed):
            stepper.correct(claimed[again], residual[again], rounded=False)
        onward = snapshots[~finished & ~hard]
        self.tol[onward] = np.minimum(self.tol[onward], needed[~finished & ~hard])
        for place in np.flatnonzero(hard):
            if isinstance(stepper, ConjugateGradients) and stepper.can_correct and bounds.is_sure:
                self._begin_correction(stepper, claimed[place : place + 1])
            elif stuck[place] or self.tol[snapshots[place]] <= self._least:
                finished[place] = True
            else:
                self.tol[snapshots[place]] = self._least
        return finished

    def _begin_correction(self, stepper: ConjugateGradients, one: Array) -> None:
        batch, snapshot, mean = stepper.batch, stepper.running[one], stepper.mean[one]
        residual, misfit = batch.fine_residual(mean, snapshot)
        unseen = self.bounds.unseen(misfit)
        if self.bounds.relative(batch, self.bounds.of(unseen), mean)[0] > self.limit / 4:
            self.bounds.try_out()
        self._unseen[snapshot], self._before[snapshot.item()] = self.bounds.of(unseen), mean
        stepper.solve_for(one, residual)
        self._aim(stepper, one)

    def _aim(self, stepper: ConjugateGradients, one: Array) -> float:
        """Ask for the residual at which the correction is good enough, and return the error that it allows now."""
        batch, snapshot = stepper.batch, stepper.running[one]
        left = self.bounds.relative(batch, self.bounds.of(stepper.residual[one]), stepper.mean[one])[0]
        self.tol[snapshot] = stepper.sizes[one] / batch.norm[snapshot] * min(self.limit / 10 / left, 1)
        return float(left)

    def _by_correction(self, stepper: ConjugateGradients, one: Array) -> bool:
        batch, snapshot, mean = stepper.batch, stepper.running[one], stepper.mean[one]
        if (left := self._aim(stepper, one)) > self.limit / 5 and not stepper.floored[one]:
            return False
        before = self._before[snapshot.item()]
        moved = norms(batch.problem.deviations(mean - before))
        error = left + self.bounds.relative(batch, moved + self._unseen[snapshot], mean)[0]
        if self.limit < error < self._corrections[snapshot] / 2:
            self._corrections[snapshot] = error
            self._begin_correction(stepper, one)
            return False
        if error > 2 * self._corrections[snapshot]:  # rounding has the upper hand
            stepper.mean[one] = before
        self.measure(stepper, one)
        self.errors[snapshot] = error
        return True
