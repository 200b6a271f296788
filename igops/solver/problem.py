"""Turns a caller's arguments into a model, and its answers back into the caller's shape."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from igops import checks
from igops.arrays import Array, float_type, is_single, paired, unpaired
from igops.errors import InputError, TooLargeError
from igops.operators import Operator, Selection, as_operator
from igops.operators.over_reals import OverReals, complex_sides
from igops.operators.picked import pick_columns, pick_rows
from igops.solver.coordinates import Coordinates, Dual, Kept, Rooted, under_precision
from igops.solver.layout import Axis
from igops.solver.priors import GaussianPrior
from igops.splits import Model

_RANGE = 1e120
_ALWAYS_ROOTED, _MOST_ROOTED = 256, 10_000  # unknowns, for which a covariance's root takes 10 ms, and minutes
_MATRIX_FREE = 'igops.solve with split="ic-siga" and damping left out needs only products with it.'


class Problem:
    """A, the prior and the noise, checked, and the model with white noise and a zero mean that they come to.

    If the solver is ``matrix_free``, a large covariance is never made dense.
    """

    def __init__(
        self,
        operator: Any,
        prior_variance: ArrayLike | None,
        noise_variance: ArrayLike,
        *,
        prior_mean: ArrayLike | None = None,
        prior_covariance: Any = None,
        prior_precision: Any = None,
        real: bool = False,
        matrix_free: bool = False,
    ) -> None:
        self.whole = whole = as_operator(operator)
        if not all(whole.shape):
            raise InputError(f"A has shape {whole.shape}. It needs at least one row and one column.")
        if not isinstance(real, bool | np.bool_):
            raise InputError(f"real must be True or False, not {real!r}.")
        self.rows, self.columns = Axis.of(operator, "row", whole.shape[0]), Axis.of(operator, "column", whole.shape[1])
        self.prior = GaussianPrior.read(self.columns, prior_mean, prior_variance, prior_covariance, prior_precision)
        noise = checks.variances("noise_variance", noise_variance, allow_zero=False)
        self._noise, self._matrix_free = self.rows.spread("noise_variance", noise), matrix_free
        self._whitener = None if np.all(self._noise == self._noise[0]) else self._noise**-0.5
        complex_in, self._complex_out = (True, whole.dtype.kind == "c") if whole.clinear else complex_sides(whole)
        self.real = bool(real) or not complex_in
        """Whether the unknowns are real, whatever the data."""
        self._paired_in = not whole.clinear and not self.real
        self._over_reals = self.real or not whole.clinear
        self._complex_data = self._complex_out
        if self.real and self.prior.is_complex:
            raise InputError("The prior is complex, but the unknowns are real. Give a real prior.")
        self._build()

    def _build(self) -> None:
        prior, operator, size = self.prior, self.whole, self.columns.size
        kept, variance = np.arange(size), prior.variance
        if variance is not None:
            kept = np.flatnonzero(variance > np.finfo(float).tiny)
            variance = variance[kept]
            if 0 < len(kept) < size:
                operator = pick_columns(operator, kept)
        if self._whitener is not None:
            operator = pick_rows(operator, np.arange(self.rows.size), self._whitener)
        noise = float(self._noise[0]) if self._whitener is None else 1.0
        if self._over_reals and (self._complex_out or not operator.clinear):
            operator = OverReals(operator, complex_in=self._paired_in, complex_out=self._complex_out)
        # Complex numbers have half their variance in each part.
        noise /= 2 if self._over_reals and self._complex_data else 1
        parts = 1 + self._paired_in
        unknowns, own = np.repeat(kept, parts), (parts * kept[:, None] + np.arange(parts)).ravel()
        if variance is None:
            self.coordinates: Coordinates = self._correlated(operator, noise, unknowns)
        elif len(kept):
            model = Model(operator, np.repeat(variance, parts) / parts, noise, unknowns, size)
            self.coordinates = Kept(model, own, parts * size)
        else:  # nothing is unknown: stand in one column that measures nothing
            operator = Selection(operator.shape[0], [0]) @ as_operator(np.zeros((1, 1)))
            self.coordinates = Kept(Model(operator, np.ones(1), noise, np.zeros(1, np.intp), size), own, parts * size)
        self.model = self.coordinates.model

    def _correlated(self, operator: Operator, noise: float, unknowns: Array) -> Coordinates:
        matrix, every = self.prior.matrix, np.arange(len(unknowns))
        assert matrix is not None
        if self._paired_in:
            share = np.full(len(every), 2.0 if self.prior.covariance is None else 0.5)
            matrix = pick_columns(OverReals(matrix, complex_in=True, complex_out=True), every, share)
        elif matrix.dtype.kind == "c" and self.real:
            matrix = OverReals(matrix, complex_in=False, complex_out=False)
        elif matrix.dtype.kind == "c" and operator.dtype.kind != "c":
            operator = pick_columns(operator, every, np.ones(len(every), complex))
        if self.prior.covariance is None:
            return under_precision(operator, noise, matrix, unknowns, self.columns.size)
        if self._matrix_free and len(every) > _ALWAYS_ROOTED:
            return Dual(operator, noise, matrix)
        if len(every) > _MOST_ROOTED:
            raise TooLargeError(
                f"This needs a dense root of prior_covariance, at most {_MOST_ROOTED:,} wide. {_MATRIX_FREE}"
            )
        return Rooted(operator, noise, matrix, _MATRIX_FREE)

    @cached_property
    def _in_complex_noise(self) -> "Problem":
        twin = copy.copy(self)
        twin._complex_data = True
        twin._build()
        return twin

    @cached_property
    def _expected(self) -> Array:
        assert self.prior.mean is not None
        return self.whole.forward((self.prior.mean.real if self.real else self.prior.mean)[None])

    def measurements(self, y: ArrayLike) -> "Batch":
        """Check ``y`` and return it as the model has it. The batch may belong to a twin of this problem."""
        given, is_vector = self.rows.vectors("y", y)
        if self._over_reals and np.iscomplexobj(given) and not self._complex_data:
            return self._in_complex_noise.measurements(y)
        values = np.array(given, np.promote_types(given.dtype, float), order="C")
        if self.prior.mean is not None:
            values = values - self._expected
        if self._whitener is not None:
            values *= self._whitener
        if self._over_reals:
            values = paired(values) if self._complex_out else np.ascontiguousarray(values.real)
        elif "c" in (self.model.operator.dtype.kind, self.whole.dtype.kind):
            values = values.astype(complex, copy=False)
        dtype = float_type(
            single=is_single(self.whole.dtype) and is_single(given.dtype),
            real=not (self._paired_in or np.iscomplexobj(values)),
        )
        shaped = self.prior.shaped or self.rows.is_shaped(y)
        shape = (*(self.columns.shape if shaped else (self.columns.size,)), *(() if is_vector else (len(values),)))
        return Batch(self, values, dtype, shape)

    def deviations(self, mean: Array) -> Array:
        """Return (snapshot, unknown) as a new (snapshot, column), in double precision and less the prior mean."""
        return self.unpaired(self.coordinates.outward(mean))

    def unpaired(self, values: Array) -> Array:
        """Return the caller's unknowns as complex numbers, if the model has them as pairs of real ones."""
        return unpaired(values) if self._paired_in else values

    def answers(self, mean: Array) -> Array:
        """Return the same with the prior mean."""
        full, centre = self.deviations(mean), self.prior.mean
        return full if centre is None else full + (centre.real if self.real else centre)

    def inward(self, answers: Array, y: Array) -> Array:
        """Undo ``answers``."""
        answers = answers if self.prior.mean is None else answers - self.prior.mean
        answers = paired(answers) if self._paired_in else answers if np.iscomplexobj(y) else answers.real
        return self.coordinates.inward(answers, y)

    def by_column(self, variance: Array, shaped: bool) -> Array:
        """Return variances as ``coordinates`` gives them in the caller's shape."""
        whole = variance.reshape(self.columns.size, -1).sum(axis=1)
        return whole.reshape(self.columns.shape) if shaped else whole


class Batch:
    """Snapshots of one problem: y, θ and its norm, and the dtype and shape of the answer.

    ``pull`` is added to θ, as a prior mean would add to it.
    """

    def __init__(
        self, problem: Problem, y: Array, dtype: np.dtype[Any], shape: tuple[int, ...] = (), pull: Array | None = None
    ) -> None:
        self.problem, self.y, self.dtype, self._shape, self._pull = problem, y, dtype, shape, pull
        with np.errstate(over="ignore", invalid="ignore"):
            information = problem.model.information(y)
            self.information = np.ascontiguousarray(information if pull is None else information + pull, y.dtype)
            self.norm = norms(self.information)
        faint = self.norm < 1 / _RANGE
        if not np.all(self.norm < _RANGE) or self.information[faint].any():
            raise InputError("Aᴴy/σ² is outside the range 1e±120, where its square cannot be held. Rescale the units.")
        # Where θ is zero the answer is zero, and its residual is measured as it stands.
        self.silent, self.norm = faint, np.where(faint, 1.0, self.norm)

    def first_mean(self, x0: ArrayLike | None) -> Array | None:
        """Check ``x0`` and return it as (snapshot, unknown)."""
        if x0 is None:
            return None
        given = self.problem.columns.vectors("x0", x0)[0]
        if len(given) not in (1, len(self.y)):
            raise InputError(f"x0 has {len(given)} snapshots and y has {len(self.y)}. Give one, or as many as y.")
        if self.dtype.kind != "c" and np.any(given.imag):
            raise InputError("x0 is complex, but the unknowns are real. Pass its real part.")
        inside = self.problem.inward(given.astype(np.promote_types(given.dtype, float)), self.y)
        mean = np.zeros_like(self.information)
        mean[~self.silent] = np.broadcast_to(inside, mean.shape)[~self.silent]
        return mean

    def rounded(self, mean: Array) -> Array:
        """Return ``mean`` as the caller will get it, but in double precision, where the unknowns are the caller's."""
        problem = self.problem
        if not is_single(self.dtype) or not isinstance(problem.coordinates, Kept):
            return mean
        if problem.prior.mean is None:
            return _narrowed(mean, float_type(single=True, real=np.isrealobj(self.y))).astype(self.y.dtype)
        return problem.inward(_narrowed(problem.answers(mean), self.dtype), self.y).astype(self.y.dtype)

    def residual(self, mean: Array, snapshots: Array | slice = slice(None)) -> Array:
        """Return θ − W·mean for some of the snapshots."""
        return self.information[snapshots] - self.problem.model.precision_times(mean)

    def fine_residual(self, mean: Array, snapshots: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Return the same from y − A·mean, and the norm of that.

        θ and W·mean each round in every direction. This rounds mostly in those that A sees, where it does no harm.
        """
        model = self.problem.model
        misfit = self.y[snapshots] - model.operator.forward(mean)
        residual = model.information(misfit) - model.prior_times(mean)
        return residual if self._pull is None else residual + self._pull[snapshots], norms(misfit)

    def shaped(self, mean: Array) -> Array:
        """Return (snapshot, unknown) as a new array in the caller's shape and dtype."""
        return _narrowed(self.problem.answers(mean), self.dtype).T.reshape(self._shape)

    def shaped_variance(self, variance: Array | None) -> Array | None:
        """Return the variance of the model's unknowns as the caller's, never above the prior."""
        return None if variance is None else self.by_column(self.problem.coordinates.variance(variance))

    def by_column(self, variance: Array) -> Array:
        """Return the caller's variances in the shape of one snapshot's mean."""
        dims = self.problem.columns.shape
        return self.problem.by_column(variance, self._shape[: len(dims)] == dims)


def _narrowed(mean: Array, dtype: np.dtype[Any]) -> Array:
    if dtype.kind != "c":
        mean = mean.real
    with np.errstate(over="ignore"):
        result = mean.astype(dtype, copy=False)
    if result is not mean and not np.isfinite(result).all():
        raise InputError(f"The estimate is too large for {dtype}. Rescale the units, or use double precision.")
    return result


def norms(vectors: Array) -> Array:
    """Return the Euclidean norm of each row."""
    parts = np.ascontiguousarray(vectors).view(vectors.real.dtype)
    return np.sqrt(np.einsum("ij,ij->i", parts, parts))
