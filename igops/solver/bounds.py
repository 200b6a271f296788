"""From a residual to the error of the mean.

If W ⪰ F⁻¹ for a diagonal F, a residual r leaves an error e with eᴴWe ≤ rᴴFr. A prior with variances gives such a
floor F. Where it gives none, or one that is far too wide, the spectrum that conjugate gradients find gives one.
"""

from functools import cached_property

import numpy as np

from igops.arrays import Array, gaussian, is_single
from igops.operators.estimates import estimated_diagonal
from igops.solver.conjugate_gradients import ConjugateGradients
from igops.solver.problem import Batch, Problem, norms
from igops.splits import ICSIGA

EPSILON = float(np.finfo(float).eps)
_MOST_TRIAL_STEPS = 10_000
# A random vector has 1/√N of itself along any one direction, and this share of that only once in a thousand.
_RECOVERED = 1e-3
_UNSURE = 0.03  # rounding times the condition number, past which a correction may be wrong altogether


class ErrorBounds:
    """What is known of one problem's weakest directions. It is found once, and serves every solve."""

    def __init__(self, problem: Problem) -> None:
        self._problem, model = problem, problem.model
        parts = [model.operator] + ([] if model.prior_precision is None else [model.prior_precision])
        # The dot test of an exact operator shows a few units of rounding, which its products do not pile up.
        self.rounding = max(EPSILON, *(part._flaws.rounding / 4 for part in parts))
        self.adjoint = max(part._flaws.adjoint for part in parts)
        self.floors = [] if problem.coordinates.floor is None else [problem.coordinates.floor]
        self.tried = self.passed = False

    def of(self, residual: Array, found: Array | None = None) -> Array:
        """Return the most error in the caller's unknowns that each row of ``residual`` allows.

        ``found`` is a floor from the run itself, for a problem that has no other.
        """
        floors = self.floors
        if not floors and found is not None and not self.tried:
            # A prior that is weak beside the data makes directions that a run does not meet until very late.
            floors = [np.maximum(found, self._prior_scale)]
        with np.errstate(over="ignore"):
            each = [self._problem.coordinates.reach(floor) * norms(residual * np.sqrt(floor)) for floor in floors]
        return np.min(each, axis=0) if each else np.full(len(residual), np.inf)

    def relative(self, batch: Batch, errors: Array, mean: Array) -> Array:
        """Return ``errors`` over the size of the caller's answers, with the rounding of those."""
        sizes, centre = norms(self._problem.answers(mean)), self._problem.prior.mean
        errors = errors + (0 if centre is None else EPSILON * np.linalg.norm(centre))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(errors > 0, errors / sizes, 0) + (6e-8 if is_single(batch.dtype) else EPSILON / 2)

    def unseen(self, misfit: Array) -> Array:
        """Return the size of each entry of a fine residual's own rounding, given the norms of y − A·mean."""
        model = self._problem.model
        own = np.sqrt(model.rough_diagonal / model.noise_variance)
        return self.rounding * np.outer(misfit / np.sqrt(model.operator.shape[0]), own)

    @property
    def is_sure(self) -> bool:
        """Whether no direction is so weak that rounding could hide it."""
        return self.passed or (bool(self.floors) and self.rounding * self._condition < _UNSURE)

    def try_out(self) -> None:
        """Solve once for a random mean. If it comes back whole, every direction has shown itself in that run."""
        if self.tried:
            return
        self.tried, problem, model = True, self._problem, self._problem.model
        scheme, real = ICSIGA().prepare(model), model.operator.dtype.kind != "c"
        weights = np.sqrt(model.rough_diagonal)
        truth = gaussian(np.random.default_rng(0), (1, len(weights)), real=real) / weights
        silence = np.zeros((1, model.operator.shape[0]), truth.dtype)
        batch = Batch(problem, silence, truth.dtype, pull=model.precision_times(truth))
        run = ConjugateGradients(scheme, batch, None, None, watched=True)
        for _ in range(_MOST_TRIAL_STEPS):
            run.advance()
            if norms((run.mean - truth) * weights)[0] < _RECOVERED and (floor := run.found_floor()) is not None:
                self.floors.append(floor)
                self.passed = True
                break
            if run.sizes[0] < 10 * self.rounding * batch.norm[0] or run.floored[0]:
                break

    @cached_property
    def _prior_scale(self) -> Array:
        """1/diag(P), and 0 where P says nothing."""
        assert self._problem.model.prior_precision is not None
        diagonal = estimated_diagonal(self._problem.model.prior_precision)
        return np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)

    @cached_property
    def _condition(self) -> float:
        """About the largest eigenvalue of F·W, from a few powers of it."""
        model, root = self._problem.model, np.sqrt(self.floors[0])
        vector = gaussian(np.random.default_rng(0), (1, len(root)), real=True)
        with np.errstate(all="ignore"):
            for _ in range(3):
                vector = root * model.precision_times(root * vector / np.abs(vector).max())
            size = float(np.abs(vector).max())
        return size if np.isfinite(size) else np.inf
