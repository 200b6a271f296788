"""The general algorithm of the paper's section III, for any terms."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from igops import checks
from igops.arrays import Array, gaussian, squared_magnitude
from igops.errors import InputError
from igops.geometry import Independent
from igops.splits.model import Model
from igops.splits.scheme import Beliefs, Conditions, LinearMap, Scheme, relative
from igops.splits.terms import Terms

_SETTLING_SWEEPS = 300


class GeneralScheme(Scheme):
    """Beliefs by the m-projection of each auxiliary point.

    The beliefs of all terms lie side by side in one vector of *entries*: one for each unknown of each term.
    """

    def __init__(self, name: str, model: Model, terms: Callable[[Model, Array], Iterable[Any]], common: Array) -> None:
        super().__init__(model)
        rows, size = model.operator.shape
        self.name, self.yield_terms = name, terms
        self.common = checks.variances(f"{name}.common_precision", common, allow_zero=True)
        if self.common.shape not in ((), (size,)):
            raise InputError(f"{name}.common_precision has shape {self.common.shape}. Return the diagonal, ({size},).")
        probe = gaussian(np.random.default_rng(0), (rows,), real=model.operator.dtype.kind != "c")
        self.terms = Terms(name, terms(model, probe), size)
        entries = sum(stack.positions.size for stack in self.terms.stacks)
        self.unknown, self._diagonal = np.empty(entries, np.intp), np.empty(entries)
        for stack in self.terms.stacks:
            self.unknown[stack.positions], self._diagonal[stack.positions] = stack.unknowns, stack.diagonal()
        self._adder = scipy.sparse.csr_array((np.ones(entries), (self.unknown, np.arange(entries))), (size, entries))
        if np.any(self._diagonal < 0) or np.any(self.total(self._diagonal) + self.common <= 0):
            raise InputError(
                f"{name} leaves an unknown with no precision, or a negative one. Check the sign of each C."
            )

    def total(self, entries: Array) -> Array:
        """Sum (..., entry) over the terms, giving (..., unknown)."""
        return (self._adder @ entries.T).T

    def linear(self, y: Array) -> Array:
        """Return the bₙ of each snapshot, (snapshot, entry)."""
        linear = np.array([self.terms.linear(self.yield_terms(self.model, row.copy())) for row in y])
        return linear.astype(np.result_type(linear, y, complex if self.terms.is_complex else float))

    def times(self, x: Array) -> Array:
        """Return each Cₙ·x, (snapshot, entry)."""
        result = np.empty((len(x), len(self.unknown)), complex if self.terms.is_complex else x.dtype)
        for stack in self.terms.stacks:
            result[:, stack.positions] = stack.times(x[:, stack.unknowns])
        return result

    def cavity(self, precision: Array) -> Array:
        """Return Λₙ + Λ_c, (entry,): what the other terms believe."""
        return (
            np.maximum(self.total(precision)[self.unknown] - precision, 0)
            + np.broadcast_to(self.common, self._adder.shape[0])[self.unknown]
        )

    def project(self, linear: Array, cavity: Array) -> Independent:
        """Return the m-projection of every auxiliary point, by entry."""
        mean, variance = np.empty_like(linear), np.empty_like(cavity)
        for stack in self.terms.stacks:
            at = stack.positions
            try:
                mean[:, at], variance[at] = stack.project(linear[:, at], cavity[at])
            except InputError:
                raise InputError(
                    f"An auxiliary point of {self.name} is not a Gaussian: C + Λ is not positive definite. "
                    "Each C must be positive semidefinite; igops.check_split says more."
                ) from None
        return Independent(mean, variance)

    @cached_property
    def first_precision(self) -> Array:
        """The target starts at the prior: what Λ_c lacks of it goes to the term that says most about each unknown."""
        if self.model.prior_precision is not None:
            # With no Λ_c, a term has only the others' beliefs to lean on, so each starts with a share.
            return (1 / self.model.prior_variance)[self.unknown] / np.bincount(self.unknown)[self.unknown]
        order = np.lexsort((-self._diagonal, self.unknown))
        unknowns, first = np.unique(self.unknown[order], return_index=True)
        precision = np.zeros(len(self.unknown))
        precision[order[first]] = np.maximum(1 / self.model.prior_variance - self.common, 0)[unknowns]
        return precision

    @cached_property
    def _settled(self) -> tuple[Array, bool]:
        precision, no_snapshots = self.first_precision, np.zeros((0, len(self.unknown)), complex)
        for _ in range(_SETTLING_SWEEPS):
            cavity = self.cavity(precision)
            before, precision = precision, 1 / self.project(no_snapshots, cavity).variance - cavity
            target = self.total(precision) + self.common
            if np.any(target * self.model.prior_variance < (1e-4 if self.model.prior_precision is None else 1e-12)):
                return before, False
            if (change := np.max(np.abs(self.total(precision - before)) / target)) < 1e-10:
                break
        return precision, bool(change < 1e-4)

    @property
    def settled_variance(self) -> Array:
        return 1 / (self.total(self._settled[0]) + self.common)

    @property
    def has_fixed_point(self) -> bool:
        return self._settled[1]

    @property
    def preconditioner(self) -> Array:
        return self.settled_variance if self.has_fixed_point else 1 / (self.total(self._diagonal) + self.common)

    def equations(self, y: Array) -> tuple[LinearMap, Array]:
        return (lambda x: self.total(self.times(x)) + self.common * x), self.total(self.linear(y))

    def start(self, y: Array, mean: Array | None, *, settled: bool = False) -> Beliefs:
        linear, precision = self.linear(y), self._settled[0] if settled else self.first_precision
        shift = np.zeros_like(linear)
        if mean is not None:
            # Each term's belief agrees with the mean, less an equal share of what keeps the target off it.
            shift = linear - self.times(mean) + precision * mean[:, self.unknown]
            excess = self.total(shift) - (self.total(precision) + self.common) * mean
            shift -= excess[:, self.unknown] / np.bincount(self.unknown)[self.unknown]
        return _GeneralBeliefs(self, linear, shift, precision)


class _GeneralBeliefs(Beliefs):
    variance: Array

    def __init__(self, scheme: GeneralScheme, linear: Array, shift: Array, precision: Array) -> None:
        self._scheme, self._linear = scheme, linear
        self._set(shift, precision)

    def _set(self, shift: Array, precision: Array) -> None:
        scheme = self._scheme
        self._shift, self._precision = shift, precision
        self._cavity_shift = scheme.total(shift)[:, scheme.unknown] - shift
        self._cavity = scheme.cavity(precision)
        self.variance = 1 / (scheme.total(precision) + scheme.common)
        self.mean = scheme.total(shift) * self.variance

    def _projected(self) -> Independent:
        return self._scheme.project(self._cavity_shift + self._linear, self._cavity)

    def exchange(self, damping: float, residual: Array) -> None:
        mean, variance = self._projected()
        self._set(
            damping * (mean / variance - self._cavity_shift) + (1 - damping) * self._shift,
            damping * (1 / variance - self._cavity) + (1 - damping) * self._precision,
        )

    def conditions(self, residual: Array) -> Conditions:
        scheme = self._scheme
        mean, variance = self._projected()
        count = np.bincount(scheme.unknown, minlength=len(self.variance))
        shift = self.mean / self.variance
        off_shift = np.linalg.norm(scheme.total(self._cavity_shift) + (1 - count) * shift, axis=1)
        off_precision = np.abs(scheme.total(self._cavity) + (1 - count) / self.variance - scheme.common)
        apart = squared_magnitude(mean - self.mean[:, scheme.unknown])
        distance = np.max([apart[:, stack.positions].sum(axis=2).max(axis=1) for stack in scheme.terms.stacks], axis=0)
        return Conditions(
            max(relative(off_shift, np.linalg.norm(self._shift, axis=1)), relative(off_precision, 1 / self.variance)),
            relative(np.sqrt(distance), np.linalg.norm(self.mean, axis=1)),
            relative(np.abs(variance - self.variance[scheme.unknown]), self.variance[scheme.unknown]),
        )
