"""What the solver asks of a split once it is prepared for a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from igops.arrays import Array
from igops.splits.model import Model

LinearMap = Callable[[Array], Array]


class Conditions(NamedTuple):
    """How far beliefs are from the paper's two conditions. Each is relative, up to 1, and the worst of a batch."""

    e_condition: float
    """How far Σ(λₙ, Λₙ) + (1 − Q)(λ₀, Λ₀) is from zero. The update keeps it there, so only rounding shows."""
    m_condition_mean: float
    """The largest distance from an auxiliary point's mean to the target's."""
    m_condition_variance: float
    """The same for any one variance. It is zero for a split that exchanges none."""


class Beliefs(ABC):
    """The beliefs of every term about a batch of snapshots."""

    mean: Array
    """The target point's mean, (snapshot, unknown). An exchange replaces the array and leaves the old one alone."""
    variance: Array | None
    """The target point's variance, (unknown,). It never depends on y."""

    @abstractmethod
    def exchange(self, damping: float, residual: Array) -> None:
        """m-project every auxiliary point, and move the beliefs by ``damping``. ``residual`` is θ − W·mean."""

    @abstractmethod
    def conditions(self, residual: Array) -> Conditions:
        """Return how far the beliefs are from the e-condition and the m-condition."""


class Scheme(ABC):
    """A split prepared for one model: all the work that does not depend on y.

    Precisions never depend on y. Once they have settled, and while each term's belief agrees with the target's mean,
    an exchange moves that mean by a fixed linear map of the residual: ``preconditioner``. That is what lets
    conjugate gradients choose the step for any split.
    """

    shares_beliefs = False
    """Whether terms share one belief, so that the means on the way are not those of the terms one by one."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def start(self, y: Array, mean: Array | None, *, settled: bool = False) -> Beliefs:
        """Return beliefs for ``y`` (snapshot, measurement): the split's own start, or ones whose target has ``mean``.

        With ``settled``, the precisions start where their recursion ends.
        """

    @property
    @abstractmethod
    def preconditioner(self) -> Array | LinearMap:
        """From the residual to the undamped step: a positive diagonal, or a Hermitian positive definite map."""

    @property
    @abstractmethod
    def settled_variance(self) -> Array | None:
        """The variance where the precisions' recursion ends, (unknown,), or None if the split has none."""

    @property
    @abstractmethod
    def has_fixed_point(self) -> bool | None:
        """Whether the precisions' recursion has a fixed point, or None if the split has no variance."""

    def equations(self, y: Array) -> tuple[LinearMap, Array] | None:
        """Return x ↦ (ΣCₙ + Λ_c)·x and Σbₙ, or None if they are known to have the solution of W·μ = θ."""
        return None

    @property
    def has_diagonal_step(self) -> bool:
        """Whether a diagonal ``preconditioner`` and W·μ = θ are all that conjugate gradients need of it."""
        return type(self).equations is Scheme.equations and not callable(self.preconditioner)

    def damping_limit(self) -> float | None:
        """Return the damping above which the plain iteration diverges, if a formula gives it."""
        return None


def relative(error: Array, reference: Array) -> float:
    """Return the largest ratio of two arrays of sizes, up to 1, where 0/0 counts as 0."""
    return float(np.max(error / np.maximum(np.maximum(reference, error), np.finfo(float).tiny)))
