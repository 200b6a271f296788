"""Closed-form beliefs for splits in which each term owns some unknowns and cancels the rest."""

from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs, gmres

from igops.arrays import Array, gaussian
from igops.splits.model import Model
from igops.splits.scheme import Beliefs, Conditions, LinearMap, Scheme, relative

_CAPPED_SWEEPS = 8


class Cancellation(Scheme):
    """Interference cancellation: each term proposes μ + P·(θ − Wμ) with variance ``floor + leakage(v)``.

    Parameters
    ----------
    model
        The model that the split is prepared for.
    step
        P: a positive diagonal (unknown,), or a Hermitian positive definite map of (snapshot, unknown).
    floor
        Each unknown's variance when all that it cancels is known, (unknown,). Left out, no variance is exchanged.
    leakage
        The linear map, with no negative entry, from the target's variances to what they add to each proposal's.
    """

    def __init__(
        self,
        model: Model,
        step: Array | LinearMap,
        *,
        floor: Array | None = None,
        leakage: LinearMap | None = None,
    ) -> None:
        super().__init__(model)
        self._given = step if callable(step) else model.positive_diagonal("step", step)
        self._floor, self._leakage = None if floor is None else model.positive_diagonal("floor", floor), leakage

    @property
    def preconditioner(self) -> Array | LinearMap:
        return self._given

    @property
    def _step(self) -> Array | LinearMap:
        return self._given

    def _move(self, residual: Array) -> Array:
        return self._step(residual) if callable(self._step) else self._step * residual

    def _leak(self, variance: Array) -> Array:
        return np.zeros_like(variance) if self._leakage is None else self._leakage(variance)

    def _propose(self, variance: Array) -> Array:
        # Rounding can leave a leakage of zero slightly negative.
        return self._floor + np.maximum(self._leak(variance), 0)

    def start(self, y: Array, mean: Array | None, *, settled: bool = False) -> Beliefs:
        if mean is None:
            mean = np.zeros((len(y), len(self.model.prior_variance)), y.dtype)
        if self._floor is None:
            return _OwnedBeliefs(self, mean, None)
        return _OwnedBeliefs(self, mean, self.settled_variance if settled else self.model.prior_variance)

    @cached_property
    def _fixed_point(self) -> Array | None:
        """Solve v = floor + K·v. As K has no negative entry, a positive solution exists just when ρ(K) < 1."""
        floor = self._floor
        assert floor is not None
        trial = floor
        for _ in range(6):
            image = self._leak(trial)
            grows = (image >= trial) & (trial > 0)
            if not grows.any():
                break
            if np.array_equal(grows, trial > 0):
                return None  # K·x ≥ x for some x ≥ 0 proves ρ(K) ≥ 1 (Collatz and Wielandt)
            trial = np.where(grows, image, 0)
        size = len(floor)
        system = LinearOperator((size, size), lambda u: u - self._leak(u * floor) / floor, dtype=float)
        ratio, failed = gmres(system, np.ones(size), rtol=1e-10, restart=min(size, 100), maxiter=3)
        return None if failed or ratio.min() < 0.5 else ratio * floor

    @property
    def has_fixed_point(self) -> bool | None:
        return None if self._floor is None else self._fixed_point is not None

    @cached_property
    def settled_variance(self) -> Array | None:
        if self._floor is None or self._fixed_point is not None:
            return None if self._floor is None else self._fixed_point
        variance = self.model.prior_variance
        for _ in range(_CAPPED_SWEEPS):
            before, variance = variance, np.minimum(self._propose(variance), self.model.prior_variance)
            if np.all(variance > 0.99 * before):
                break
        return variance

    def damping_limit(self) -> float:
        """Return 2 / λ_max(P·W), the limit of damped Jacobi iteration."""
        return 2 / self._largest_eigenvalue

    @cached_property
    def _largest_eigenvalue(self) -> float:
        size, scale = len(self.model.diagonal), np.sqrt(self.model.diagonal)

        def product(x: Array) -> Array:
            return self._move(self.model.precision_times(x.reshape(-1, size) / scale)) * scale

        if size <= 32:
            return float(np.linalg.eigvals(product(np.eye(size))).real.max())
        start = gaussian(np.random.default_rng(0), (size,))
        operator = LinearOperator((size, size), product, dtype=complex)
        return float(eigs(operator, k=1, v0=start, tol=1e-4, return_eigenvectors=False)[0].real)


class _OwnedBeliefs(Beliefs):
    """A term's belief is zero off its own unknowns, so the target point holds them all."""

    def __init__(self, scheme: Cancellation, mean: Array, variance: Array | None) -> None:
        self._scheme, self.mean, self.variance = scheme, mean, variance

    def exchange(self, damping: float, residual: Array) -> None:
        share: float | Array = damping
        if self.variance is not None:
            proposed = self._scheme._propose(self.variance)
            variance = 1 / (damping / proposed + (1 - damping) / self.variance)
            share = damping * variance / proposed
            growth = variance * self._scheme.model.diagonal
            if growth.max() > 1e100:
                # With no fixed point the variances grow for ever. By now only their ratios move the mean, so
                # scaling them back together changes no iterate, and the precision never underflows.
                variance[growth > 1e50] *= 1e-25
            self.variance = variance
        self.mean = self.mean + share * self._scheme._move(residual)

    def conditions(self, residual: Array) -> Conditions:
        distance = np.abs(self._scheme._move(residual)).max(axis=1)
        spread = 0.0
        if self.variance is not None:
            spread = relative(np.abs(self._scheme._propose(self.variance) - self.variance), self.variance)
        return Conditions(0.0, relative(distance, np.linalg.norm(self.mean, axis=1)), spread)
