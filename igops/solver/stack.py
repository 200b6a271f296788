"""A batch of independent problems of one shape: a caller's arguments, and the one model that they come to."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from igops import checks
from igops.arrays import Array, float_type, in_precision, is_single
from igops.errors import InputError
from igops.operators.stacked import Stacked
from igops.resources import available_memory
from igops.solver.bounds import EPSILON
from igops.solver.result import Result, worst_result
from igops.splits import Model

_SMALL = 256  # unknowns. Above this, forming AᴴA costs about as much as the general loop's bookkeeping.
_RANGE = 1e-120, 1e120  # of ‖θ‖, whose square can be held


def is_stack(matrix: Any) -> bool:
    """Say whether a caller's A is a batch of matrices."""
    depth = 0
    while isinstance(matrix, list | tuple) and len(matrix):
        matrix, depth = matrix[0], depth + 1
    return depth + len(getattr(matrix, "shape", ())) == 3


class Stack:
    """The arguments of :class:`Solver` for a (batch, M, N) array, checked.

    Vectors inside are (snapshot, problem, entry), in double precision.
    """

    def __init__(self, matrices: Any, noise_variance: ArrayLike, *, real: bool, **prior: Any) -> None:
        plain = type(matrices) is np.ndarray and matrices.dtype.char in "fdFD" and matrices.dtype.isnative
        self.entries = matrices if plain else checks.finite_array("A", matrices)  # the model finds NaN more cheaply
        if not self.entries.size:
            raise InputError(f"A has shape {self.entries.shape}. It needs at least one problem, row and column.")
        if not isinstance(real, bool | np.bool_):
            raise InputError(f"real must be True or False, not {real!r}.")
        self.count, self.rows, self.columns = self.entries.shape
        noise = checks.variances("noise_variance", noise_variance, allow_zero=False)
        self._noise, self._real = self._spread("noise_variance", noise, self.rows), bool(real)
        self._prior = {name: value for name, value in prior.items() if value is not None}
        for name, value in self._prior.items():
            if name == "prior_variance":
                self._prior[name] = self._spread(name, checks.variances(name, value, allow_zero=True), self.columns)
            elif name == "prior_mean":
                self._prior[name] = self._spread(name, checks.finite_array(name, value), self.columns)
            elif is_stack(value) and len(value) != self.count:
                raise InputError(f"{name} has {len(value)} matrices, and A has {self.count}. Give one, or as many.")
        self._centre = self._prior.get("prior_mean")

    def _spread(self, name: str, values: Array, size: int) -> Array:
        """Return values that are shared or are each problem's own as (problem, size)."""
        count = self.count
        if values.shape == (count,) == (size,) and size > 1 and np.any(values != values[0]):
            raise InputError(
                f"{name} has shape ({size},), which could run over the batch or within a problem. "
                f"Give ({count}, 1) or (1, {size})."
            )
        values = values[:, None] if values.shape == (count,) else values
        if values.shape not in ((), (1,), (size,), (1, 1), (1, size), (count, 1), (count, size)):
            raise InputError(
                f"{name} has shape {values.shape}, but A has {self.entries.shape}. "
                f"Give a number, ({size},), ({count}, 1) or ({count}, {size})."
            )
        return np.broadcast_to(values, (count, size))

    def arguments(self, problem: int) -> dict[str, Any]:
        """Return those of a solver for one problem alone."""
        spread = ("prior_variance", "prior_mean")
        prior = {name: own[problem] if name in spread or is_stack(own) else own for name, own in self._prior.items()}
        return {"A": self.entries[problem], "noise_variance": self._noise[problem], "real": self._real} | prior

    def vectors(self, name: str, values: ArrayLike, size: int) -> Array:
        """Check (batch, size) or (batch, size, snapshots) values, and return them as they are."""
        array = checks.finite_array(name, values)
        if array.shape[:2] != (self.count, size) or array.ndim > 3 or not array.size:
            raise InputError(
                f"{name} has shape {array.shape}, but A has {self.entries.shape}. "
                f"Give ({self.count}, {size}) or ({self.count}, {size}, snapshots)."
            )
        return array

    @cached_property
    def is_small(self) -> bool:
        """Whether the problems have a ``model`` together. Otherwise each is solved alone."""
        if self._prior.keys() - {"prior_mean"} != {"prior_variance"} or (
            self._real and np.iscomplexobj(self._prior.get("prior_mean", 0))
        ):
            return False
        size = 16 * self.count * self.columns**2
        return self.columns <= _SMALL and (size < 2**26 or size < available_memory() / 4)

    @cached_property
    def _weights(self) -> Array | None:
        return None if self._noise.min() == self._noise.max() else self._noise**-0.5

    @cached_property
    def prior_variance(self) -> Array:
        """(problem, unknown), with 0 for an unknown that is left out."""
        variance = self._prior["prior_variance"]
        return np.where(variance > np.finfo(float).tiny, variance, 0)

    @cached_property
    def model(self) -> Model:
        """All problems as one, with white noise and a zero mean. An unknown that is left out has a column of zeros."""
        entries, kept = self.entries, self.prior_variance > 0
        with np.errstate(all="ignore"):
            entries = entries if self._weights is None else entries * self._weights[:, :, None]
            entries = entries if kept.all() else entries * kept[:, None]
        if self._real and np.iscomplexobj(entries):  # complex noise has half its variance in each part
            entries = np.sqrt(2) * np.concatenate([entries.real, entries.imag], axis=1)
        operator, noise = Stacked(entries), float(self._noise[0, 0]) if self._weights is None else 1.0
        if not np.isfinite(operator.gram_diagonal()).all():
            checks.finite_array("A", self.entries)
            raise InputError("A is too large to be squared. Rescale the units.")
        return Model(operator, np.where(kept, self.prior_variance, 1).ravel(), noise, np.arange(kept.size), kept.size)

    @cached_property
    def covariance(self) -> Array:
        """(problem, unknown, unknown): the posterior covariance of ``model``, which is W⁻¹."""
        model, root = self.model, np.sqrt(self.prior_variance)
        assert isinstance(model.operator, Stacked)
        gram, scale = model.operator.grams / model.noise_variance, root[:, :, None] * root[:, None]
        return np.asarray(np.linalg.inv(gram * scale + np.eye(self.columns)) * scale)

    def fits(self, y: Array) -> bool:
        """Say whether ``model`` holds for this y. With real A and unknowns, a complex y halves the noise."""
        return self.is_small and not (self._real and np.iscomplexobj(y) and np.isrealobj(self.entries))

    def information(self, y: Array) -> Array:
        """Return θ for a caller's y."""
        model, values = self.model, _inside(y)
        if self._centre is not None:
            values = values - (self.entries @ in_precision(self._centre, float)[..., None])[..., 0]
        values = values if self._weights is None else values * self._weights
        if self._real and np.iscomplexobj(self.entries):
            values = np.sqrt(2) * np.concatenate([values.real, values.imag], axis=2)
        with np.errstate(over="ignore", invalid="ignore"):
            return model.information(values.reshape(len(values), -1)).reshape(len(values), self.count, -1)

    def dtype(self, y: Array, information: Array) -> np.dtype[Any]:
        """Return that of the answer."""
        return float_type(single=is_single(self.entries.dtype) and is_single(y.dtype), real=np.isrealobj(information))

    def inward(self, answers: Array) -> Array:
        """Return a caller's means as the model's."""
        mean = _inside(answers)
        return np.asarray((mean if self._centre is None else mean - self._centre) * (self.prior_variance > 0))

    def outward(self, mean: Array, y: Array, dtype: np.dtype[Any]) -> Array:
        """Undo ``inward``, in the shape that goes with ``y``."""
        answers = (mean if self._centre is None else mean + self._centre).transpose(1, 2, 0)
        with np.errstate(over="ignore"):
            return np.ascontiguousarray(answers if y.ndim == 3 else answers[..., 0], dtype)

    def errors(self, information: Array, mean: Array, residual: Array, dtype: np.dtype[Any]) -> Array:
        """Return a bound on each relative error, given relative residuals. It is NaN where units are out of range.

        As W ⪰ D⁻¹, the error is at most max(D) times the residual, to which the rounding of θ and of AᴴA·μ is added.
        """
        with np.errstate(all="ignore"):
            norm, size = _norms(information), _norms(mean)
            trace = self.model.operator.gram_diagonal().reshape(self.count, -1).sum(axis=1) / self.model.noise_variance
            bound = self.prior_variance.max(axis=1) * ((residual + EPSILON) * norm + EPSILON * trace * size)
            size = size if self._centre is None else _norms(mean + self._centre)
            errors = np.where(bound > 0, bound / size, 0) + np.finfo(dtype).eps / 2
        sound = (norm < _RANGE[1]) & ((norm > _RANGE[0]) | ~information.any(axis=2)) & (size < np.finfo(dtype).max)
        return np.where(sound, errors, np.nan)


def joined(together: Result | None, alone: dict[int, Result], count: int) -> Result:
    """Return a batch's result, from that of the problems solved ``together`` and those of the ones solved ``alone``."""
    parts = [*alone.values()] + ([] if together is None else [together])
    worst, first = worst_result(parts), parts[-1]
    mean = np.empty((count, *first.mean.shape), first.mean.dtype) if together is None else together.mean
    variance = None if first.variance is None else np.empty(mean.shape[:2]) if together is None else together.variance
    statuses = np.full(count, "converged" if together is None else together.status, "U15")
    for problem, result in alone.items():
        mean[problem], statuses[problem] = result.mean, result.status
        if variance is not None:
            variance[problem] = result.variance
    message, short = worst.message, np.flatnonzero(statuses != "converged")
    if len(short) and alone:
        message += f" {len(short)} of {count} problems did not converge, such as number {short[0]}: see statuses."
    return replace(
        worst,
        mean=mean,
        variance=variance,
        statuses=statuses,
        message=message,
        iterations=max(part.iterations for part in parts),
        residuals=_worst_history([part.residuals for part in parts]),
        relative_error=max(part.relative_error for part in parts),
        variance_has_fixed_point=first.variance_has_fixed_point and all(p.variance_has_fixed_point for p in parts),
    )


def _worst_history(histories: Sequence[Array]) -> Array:
    worst = np.zeros(max(map(len, histories)))
    for history in histories:
        worst = np.maximum(worst, history[np.minimum(np.arange(len(worst)), len(history) - 1)])
    return worst


def _inside(values: Array) -> Array:
    return np.ascontiguousarray(in_precision(np.atleast_3d(values), float).transpose(2, 0, 1))


def _norms(vectors: Array) -> Array:
    parts = vectors.view(float)
    return np.sqrt(np.einsum("spn,spn->sp", parts, parts))
