"""How the unknowns that a model is solved for give the caller's own, less the prior mean.

Batches are (snapshot, unknown). Where A is linear only over the reals, the caller's are pairs of real numbers.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.operators import Operator, Selection, as_operator
from igops.operators.composite import Product
from igops.operators.estimates import estimated_diagonal, extreme_eigenvalues
from igops.operators.picked import flipped, pick_columns
from igops.solver.roots import dense_root
from igops.splits import Model


class Coordinates(ABC):
    """A model, and the linear map from its unknowns to the caller's."""

    model: Model
    floor: Array | None
    """A diagonal F with W ⪰ F⁻¹, if the prior gives one. It is what turns a residual into a bound on the error."""

    @abstractmethod
    def outward(self, mean: Array) -> Array:
        """Return the caller's unknowns as a new array."""

    @abstractmethod
    def inward(self, mean: Array, y: Array) -> Array:
        """Return the model's unknowns for a first estimate, given the data as the model has them."""

    def reach(self, floor: Array) -> float:
        """Return the most that the caller's unknowns change, for a change of unit norm under W ⪰ ``floor``⁻¹."""
        return float(np.sqrt(floor.max()))

    def variance(self, variance: Array) -> Array:
        """Return the caller's variances, for independent unknowns of the model."""
        return self.outward(variance[None])[0]


class Kept(Coordinates):
    """The caller's own unknowns, without those whose prior variance is zero."""

    def __init__(self, model: Model, kept: Array, size: int) -> None:
        self.model, self._kept, self._size = model, kept, size
        self.floor = model.prior_variance if model.prior_precision is None else None

    def outward(self, mean: Array) -> Array:
        if len(self._kept) == self._size:
            return mean.copy()
        full = np.zeros((len(mean), self._size), mean.dtype)
        full[:, self._kept] = mean[:, : len(self._kept)]
        return full

    def inward(self, mean: Array, y: Array) -> Array:
        return mean[:, self._kept] if len(self._kept) else np.zeros((len(mean), 1), mean.dtype)

    def variance(self, variance: Array) -> Array:
        return super().variance(variance if self.floor is None else np.minimum(variance, self.floor))


def under_precision(operator: Operator, noise: float, precision: Operator, unknowns: Array, columns: int) -> Kept:
    """Return the caller's own unknowns under a prior precision."""
    diagonal = estimated_diagonal(precision)
    usual = diagonal[diagonal > 0].min() if np.any(diagonal > 0) else 1 / noise
    model = Model(operator, 1 / np.maximum(diagonal, usual), noise, unknowns, columns, precision)
    return Kept(model, np.arange(len(diagonal)), len(diagonal))


class Rooted(Coordinates):
    """For a covariance L·Lᴴ, h = L·w with independent w of variance 1. Every split runs on that, and L is dense."""

    def __init__(self, operator: Operator, noise: float, covariance: Operator, alternative: str) -> None:
        self.root = dense_root("prior_covariance", covariance, alternative)
        rank = self.root.shape[1]
        self.model = Model(operator @ as_operator(self.root), np.ones(rank), noise, np.arange(rank), len(self.root))
        self.floor = self.model.prior_variance

    def outward(self, mean: Array) -> Array:
        return mean @ self.root.T

    def inward(self, mean: Array, y: Array) -> Array:
        return np.linalg.lstsq(self.root, mean.T)[0].T

    def reach(self, floor: Array) -> float:
        return float(np.sqrt(floor @ squared_magnitude(self.root).sum(axis=0)))

    def variance(self, variance: Array) -> Array:
        return squared_magnitude(self.root) @ np.minimum(variance, 1)


class Dual(Coordinates):
    """For a covariance K that is only applied, the unknown is the noise z, and h = K·Aᴴ·z/σ².

    z solves (I + A·K·Aᴴ/σ²)·z = y, which is a denoising problem under the prior precision A·K·Aᴴ/σ².
    """

    def __init__(self, operator: Operator, noise: float, covariance: Operator) -> None:
        self.operator, self.noise, self.covariance = operator, noise, covariance
        every = np.arange(operator.shape[0])
        back = pick_columns(flipped(operator, True, True), every, np.full(len(every), 1 / noise))
        self._gain = Product(covariance, back)
        precision = Product(operator, self._gain)
        identity = Selection(len(every), every, dtype=precision.dtype)
        self.floor = np.ones(len(every))
        self.model = Model(identity, self.floor, 1.0, every, len(every), precision)

    def outward(self, mean: Array) -> Array:
        return self._gain.forward(mean)

    def inward(self, mean: Array, y: Array) -> Array:
        return y - self.operator.forward(mean)

    def reach(self, floor: Array) -> float:
        return self._reach

    @cached_property
    def _reach(self) -> float:
        return float(np.sqrt(1.1 * max(extreme_eigenvalues(self.covariance)[1], 0) / self.noise))
