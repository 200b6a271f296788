"""Step rules: how far to move along what a split proposes."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from igops.arrays import Array, gaussian
from igops.errors import TooLargeError
from igops.solver.problem import Batch, norms
from igops.splits import Conditions, Scheme


class Stepper(ABC):
    """A step rule at work on a batch. Its arrays hold only the snapshots that are still running."""

    mean: Array
    """(running snapshot, unknown)."""
    sizes: Array
    """‖θ − Wμ‖ for each running snapshot, as far as the rule knows it."""
    growth: float = 0.0
    """How many times the error has grown since the start, for a rule that can diverge."""
    step_name = ""
    """The step that it takes, if that is not the split's own."""
    can_correct = False
    """Whether it can solve for a correction, beyond where the residual's rounding would stop it."""

    def __init__(self, scheme: Scheme, batch: Batch) -> None:
        self.scheme, self.batch = scheme, batch
        self.running = np.arange(len(batch.y))
        self.floored = np.zeros(len(batch.y), bool)
        """Which running snapshots' true residual was last found to have stopped falling."""

    @abstractmethod
    def advance(self) -> None:
        """Do one update."""

    @abstractmethod
    def retire(self, finished: Array) -> None:
        """Drop the running snapshots in the mask ``finished``, if the rule can."""

    @abstractmethod
    def variance(self) -> Array | None:
        """Return the target point's variance."""

    @abstractmethod
    def conditions(self, mean: Array) -> Conditions:
        """Return the e-condition and m-condition residuals, given the mean of every snapshot."""

    def correct(self, snapshots: Array, residual: Array, *, rounded: bool) -> None:
        """Learn that the true residual of some running snapshots, or of their ``rounded`` means, is above ``sizes``."""
        self.sizes[snapshots] = norms(residual)

    def found_floor(self) -> Array | None:
        """Return a diagonal F with W ⪰ F⁻¹ in all the directions that the run has met, if the rule learns one."""
        return None

    def stuck(self) -> bool:
        """Return whether the split has reached an equilibrium of its own that is not the MMSE mean."""
        return False

    def limit(self) -> float | None:
        """Return the damping above which the rule diverges, if it is known."""
        return None


class FixedDamping(Stepper):
    """The paper's plain iteration: every belief moves the same fraction of the way to its projection."""

    def __init__(self, scheme: Scheme, batch: Batch, mean: Array | None, damping: float) -> None:
        super().__init__(scheme, batch)
        self._damping, self._beliefs = damping, scheme.start(batch.y, mean)
        # In this norm the residual of a convergent Jacobi iteration never rises, whatever the units.
        self._weights = scheme.model.diagonal**-0.5
        self._still = 0
        self._adopt()
        start = np.maximum(norms(self._residual * self._weights), norms(batch.information * self._weights))
        self._start = np.where(start > 0, start, 1.0)

    def _adopt(self) -> None:
        self.mean, self._variance = self._beliefs.mean, self._beliefs.variance
        self._residual = self.batch.residual(self.mean)
        self.sizes = norms(self._residual)

    def advance(self) -> None:
        with np.errstate(all="ignore"):
            self._beliefs.exchange(self._damping, self._residual)
            move, variance = self._beliefs.mean - self.mean, self._beliefs.variance
            sound = norms(self._beliefs.mean).max() < min(np.finfo(self.batch.dtype).max, 1e130)
        if not sound or (variance is not None and not np.all(variance > 0)):
            self.growth = np.inf  # and the last sound iterate is kept
            return
        still = np.all(norms(move) <= 1e-14 * self._damping * norms(self.mean))
        self._still = self._still + 1 if still else 0
        self._adopt()
        self.growth = float(np.max(norms(self._residual * self._weights) / self._start))

    def retire(self, finished: Array) -> None:
        # The snapshots share their beliefs' arrays, so they all stop together.
        if finished.all():
            self.running, self.floored = self.running[:0], self.floored[:0]

    def stuck(self) -> bool:
        return len(self.running) > 0 and self._still > 1

    def variance(self) -> Array | None:
        return self._variance

    def conditions(self, mean: Array) -> Conditions:
        return self._beliefs.conditions(self._residual)

    def limit(self) -> float | None:
        known = self.scheme.damping_limit()
        return self._measured_limit if known is None and self.growth > 1 else known

    @cached_property
    def _measured_limit(self) -> float | None:
        """Iterate on y = 0 until one mode dominates. Each step multiplies it by 1 − damping·rate."""
        model, silence = self.scheme.model, np.zeros_like(self.batch.y[:1])
        after = self._weights * gaussian(np.random.default_rng(0), (1, len(self._weights)), real=np.isrealobj(silence))
        try:
            beliefs = self.scheme.start(silence, after, settled=True)
        except TooLargeError:
            return None
        for _ in range(30):
            beliefs.exchange(self._damping, -model.precision_times(beliefs.mean))
            before, after = after, beliefs.mean
            if not 1e-30 < norms(after / self._weights)[0] < 1e30:
                break
        before, after = before / self._weights, after / self._weights
        rate = (1 - np.vdot(before, after) / np.vdot(before, before)) / self._damping
        return float(2 * rate.real / abs(rate) ** 2) if rate.real > 0 else None
