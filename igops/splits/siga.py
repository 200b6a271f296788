"""Simplified IGA: IGA in which all the measurements share one belief."""

from functools import cached_property

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.errors import InputError
from igops.splits.iga import IGA
from igops.splits.model import Model
from igops.splits.scheme import Beliefs, Conditions, Scheme, relative

_CHECKED_COLUMNS = 8
_SETTLING_SWEEPS = 2000


class SIGA(IGA):
    """IGA with shared beliefs, for an A whose entries have one magnitude in each column. It holds only vectors.

    It follows the idea of Yang and others (arXiv 2401.02035), but is derived from IGA here, and has not been checked
    against that paper's equations.

    Notes
    -----
    The terms are those of :class:`IGA`. With pₙ the squared magnitude in column n, every row has the same precision
    belief Ξₙ = pₙ/sₙ, where sₙ = σ² + Σ over k ≠ n of pₖ/(1/dₖ + (M − 1)·Ξₖ). So the variance vₙ = 1/(1/dₙ + M·Ξₙ) is
    IGA's. Each row's cavity is given the target's mean, which makes the proposal μₙ + vₙ·(σ²/sₙ)·(θ − Wμ)ₙ, and its
    equilibrium the MMSE mean at any size.
    """

    def prepare(self, model: Model) -> Scheme:
        if model.prior_precision is not None:
            raise InputError('SIGA needs independent unknowns. With prior_precision, use "ic-siga", "ic-iga" or "iga".')
        rows, columns = model.operator.shape
        some = np.unique(np.linspace(0, columns - 1, _CHECKED_COLUMNS).astype(int))
        power = squared_magnitude(model.operator.columns(some))
        # With one magnitude, a single row gives every column's, and no probing is needed.
        first = squared_magnitude(model.operator.backward(np.eye(1, rows))[0])
        if np.any(np.abs(power - first[some]) > 1e-4 * first[some]):
            raise InputError(
                "SIGA needs the entries of each column of A to have one magnitude, with even noise and independent "
                'unknowns. Use split="ic-siga", "ic-iga" or "iga".'
            )
        return _SharedScheme(model, first)


class _SharedScheme(Scheme):
    has_fixed_point = True  # as in IGA, the precisions only rise, and they cannot pass c
    shares_beliefs = True

    def __init__(self, model: Model, power: Array) -> None:
        super().__init__(model)
        self.power, self.rows = power, model.operator.shape[0]

    def interference(self, precision: Array) -> Array:
        """Return s, (unknown,), given one row's precision belief."""
        spread = self.power / (1 / self.model.prior_variance + (self.rows - 1) * precision)
        return np.asarray(self.model.noise_variance + np.maximum(spread.sum() - spread, 0))

    def variance(self, precision: Array) -> Array:
        """Return the target's variance, given one row's precision belief."""
        return 1 / (1 / self.model.prior_variance + self.rows * precision)

    @cached_property
    def _settled(self) -> Array:
        precision = np.zeros_like(self.power)
        for _ in range(_SETTLING_SWEEPS):
            before, precision = precision, self.power / self.interference(precision)
            if np.all(precision - before <= 1e-10 * precision):
                break
        return precision

    @cached_property
    def settled_variance(self) -> Array:
        return self.variance(self._settled)

    @property
    def preconditioner(self) -> Array:
        return self.settled_variance * (self.model.noise_variance / self.interference(self._settled))

    def start(self, y: Array, mean: Array | None, *, settled: bool = False) -> Beliefs:
        mean = np.zeros((len(y), len(self.power)), y.dtype) if mean is None else mean
        return _SharedBeliefs(self, mean, self._settled if settled else np.zeros_like(self.power))


class _SharedBeliefs(Beliefs):
    variance: Array

    def __init__(self, scheme: _SharedScheme, mean: Array, precision: Array) -> None:
        self._scheme, self.mean, self._precision, self.variance = scheme, mean, precision, scheme.variance(precision)

    def exchange(self, damping: float, residual: Array) -> None:
        scheme = self._scheme
        interference = scheme.interference(self._precision)
        self._precision = self._precision + damping * (scheme.power / interference - self._precision)
        self.variance = scheme.variance(self._precision)
        self.mean = self.mean + damping * self.variance * (scheme.model.noise_variance / interference) * residual

    def conditions(self, residual: Array) -> Conditions:
        scheme = self._scheme
        interference = scheme.interference(self._precision)
        distance = np.abs(self.variance * (scheme.model.noise_variance / interference) * residual).max(axis=1)
        projected = 1 / (1 / self.variance + scheme.power / interference - self._precision)
        return Conditions(
            0.0,
            relative(distance, np.linalg.norm(self.mean, axis=1)),
            relative(np.abs(projected - self.variance), self.variance),
        )
