"""The exact MMSE estimate, by Cholesky factorisation."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from igops.arrays import Array, blocks, float_type, in_precision, is_single, squared_magnitude
from igops.errors import InputError
from igops.operators.stacked import Stacked
from igops.resources import require_memory
from igops.solver.bounds import ErrorBounds
from igops.solver.coordinates import Rooted
from igops.solver.goal import accuracy
from igops.solver.problem import Batch, Problem, norms
from igops.solver.result import Result
from igops.solver.run import warn
from igops.solver.stack import Stack, is_stack, joined
from igops.splits import Model

_ALTERNATIVE = "Use igops.solve, which reaches the same mean with no dense matrix."
_MOST_CORRECTIONS = 12


class Factor:
    """A Cholesky factor that applies W⁻¹.

    With B = A·D^½/σ, it factors I + BᴴB, or I + B·Bᴴ where there are far fewer measurements than unknowns. Under a
    prior precision it factors W itself, scaled to a unit diagonal.
    """

    def __init__(self, model: Model, *, single: bool = False) -> None:
        rows, columns = model.operator.shape
        independent = model.prior_precision is None
        self._prior = model.prior_variance if independent else 1 / model.diagonal
        scale = np.sqrt(self._prior / model.noise_variance)
        wide = independent and columns > max(3 * rows, 2000)
        self.dtype = dtype = float_type(single=single and not wide, real=model.operator.dtype.kind != "c")
        self._wide: Array | None = None
        purpose = f"Dense MMSE for {rows:,} measurements and {columns:,} unknowns"
        if wide:
            require_memory(dtype.itemsize * rows * (2 * columns + rows), purpose, _ALTERNATIVE)
            self._wide = model.operator.matrix() * scale
            matrix = self._wide @ self._wide.conj().T
        else:
            require_memory(dtype.itemsize * columns**2, purpose, _ALTERNATIVE)
            matrix, every = np.zeros((columns, columns), dtype, order="F"), np.arange(columns)
            for part in blocks(columns, columns, entries=2**19):  # only the lower triangle is read
                below = slice(part.start, None)
                if independent:
                    block = model.operator.gram_block(every[part], every[below])
                else:
                    block = model.precision_block(every[part], every[below]) * model.noise_variance
                block *= np.outer(scale[part], scale[below])
                np.conjugate(block.T, out=matrix[below, part])
        matrix[np.diag_indices_from(matrix)] += independent
        try:
            self._lower = scipy.linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            raise InputError(
                "The posterior is singular in double precision: A does not determine every unknown, and the prior is "
                "flat or over 150 dB above the noise. Narrow the prior, raise noise_variance, or use igops.solve."
            ) from None

    def _divide(self, right: Array) -> Array:
        if np.iscomplexobj(right) and not np.iscomplexobj(self._lower):
            return self._divide(right.real) + 1j * self._divide(right.imag)
        right = in_precision(right, self.dtype)
        if right.shape[1] == 1:  # LAPACK would copy the whole factor for this one vector
            divide = scipy.linalg.get_blas_funcs("trsv", (self._lower,))
            return divide(self._lower, divide(self._lower, right[:, 0], lower=True), lower=True, trans=2)[:, None]
        return scipy.linalg.cho_solve((self._lower, True), right, check_finite=False)

    def solve(self, information: Array) -> Array:
        """Return W⁻¹·θ for each row of ``information``."""
        root = np.sqrt(self._prior)
        right = (information * root).T
        if self._wide is None:
            return self._divide(right).T * root
        return (right - self._wide.conj().T @ self._divide(self._wide @ right)).T * root

    def variance(self) -> Array:
        """Return diag(W⁻¹)."""
        if self._wide is not None:
            solved = scipy.linalg.solve_triangular(self._lower, self._wide, lower=True, check_finite=False)
            return self._prior * np.maximum(1 - squared_magnitude(solved).sum(axis=0), 0)
        require_memory(self._lower.nbytes, "The exact variance", "Use igops.posterior_variance, which can sample.")
        inverse = scipy.linalg.get_lapack_funcs("trtri", (self._lower,))(self._lower, lower=True)[0]
        return self._prior * norms(inverse.T) ** 2


def exact_variance(problem: Problem, factor: Factor) -> Array:
    """Return the posterior variance of the caller's unknowns, flat."""
    coordinates = problem.coordinates
    if isinstance(coordinates, Rooted):
        return np.sum(factor.solve(coordinates.root.conj()) * coordinates.root, axis=1).real
    variance = factor.variance()
    return coordinates.variance(np.maximum(variance, 1 / problem.model.diagonal))


class ExactSolver:
    """The exact MMSE estimator, factored once. It takes time N³ and memory N².

    The arguments are those of :class:`Solver`.
    """

    def __init__(
        self,
        A: Any,
        *,
        prior_variance: ArrayLike | None = None,
        noise_variance: ArrayLike,
        prior_mean: ArrayLike | None = None,
        prior_covariance: Any = None,
        prior_precision: Any = None,
        real: bool = False,
    ) -> None:
        if is_stack(A):
            raise InputError("ExactSolver takes one problem, and A is a batch. Use igops.mmse, or igops.Solver.")
        prior = {"prior_mean": prior_mean, "prior_covariance": prior_covariance, "prior_precision": prior_precision}
        self._problem = Problem(A, prior_variance, noise_variance, **prior, real=real)
        self._prepared: dict[Problem, tuple[Factor, ErrorBounds]] = {}
        self._variances: dict[Problem, Array] = {}

    def __repr__(self) -> str:
        problem = self._problem
        return f"<ExactSolver on a {problem.rows.size}×{problem.columns.size} {problem.whole.dtype} operator>"

    def solve(self, y: ArrayLike, *, variance: bool = False) -> Result:
        """Return the posterior mean for ``y``, (M,) or (M, snapshots).

        Asking for ``variance`` doubles the work of the first call.
        """
        batch = self._problem.measurements(y)
        if (problem := batch.problem) not in self._prepared:
            self._prepared[problem] = Factor(problem.model), ErrorBounds(problem)
        factor, bounds = self._prepared[problem]
        if variance and problem not in self._variances:
            self._variances[problem] = exact_variance(problem, factor)
        limit = accuracy(is_single(batch.dtype))[1]
        mean, residual, error = _corrected(factor, bounds, batch, limit)
        if residual is None or is_single(batch.dtype):
            residual = batch.residual(batch.rounded(mean))
        message = "The exact MMSE estimate."
        if error > limit:
            message = (
                f"Rounding leaves the exact estimate off by {error:.1g}. Narrow the prior, or raise noise_variance."
            )
            warn(message)
        return Result(
            mean=batch.shaped(mean),
            variance=batch.by_column(self._variances[problem]) if variance else None,
            status="stalled" if error > limit else "converged",
            iterations=0,
            residuals=np.array([np.max(norms(residual) / batch.norm)]),
            variance_has_fixed_point=None,
            message=message,
            relative_error=max(error, bounds.adjoint),
        )


def _corrected(factor: Factor, bounds: ErrorBounds, batch: Batch, limit: float) -> tuple[Array, Array | None, float]:
    """Return the mean, its residual if that is known, and its error. It is corrected until that is negligible."""
    mean = factor.solve(batch.information)
    residual = batch.residual(mean)
    bound = bounds.of(residual) + bounds.rounding * bounds.of(batch.information)
    error = float(bounds.relative(batch, bound, mean).max())
    if error <= limit / 100 and np.all(norms(residual) <= 1e-11 * batch.norm):
        return mean, residual, error
    last = np.inf
    for _ in range(_MOST_CORRECTIONS):
        correction = factor.solve(batch.fine_residual(mean)[0])
        error = float(bounds.relative(batch, norms(batch.problem.deviations(correction)), mean).max())
        if not error < 0.7 * last:
            break
        mean, last = mean + correction, error
        if error <= limit / 100:
            break
    return mean, None, error


def mmse(
    A: Any,
    y: ArrayLike,
    *,
    prior_variance: ArrayLike | None = None,
    noise_variance: ArrayLike,
    prior_mean: ArrayLike | None = None,
    prior_covariance: Any = None,
    prior_precision: Any = None,
    real: bool = False,
) -> Result:
    """Return the exact posterior mean and marginal variances. :class:`Solver` describes the arguments."""
    prior = {"prior_mean": prior_mean, "prior_covariance": prior_covariance, "prior_precision": prior_precision}
    if is_stack(A):
        return _stacked_mmse(Stack(A, noise_variance, prior_variance=prior_variance, **prior, real=real), y)
    solver = ExactSolver(A, prior_variance=prior_variance, noise_variance=noise_variance, **prior, real=real)
    return solver.solve(y, variance=True)


def _stacked_mmse(stack: Stack, y: ArrayLike) -> Result:
    """Invert small problems together, and solve alone any whose error that does not bound."""
    y, together, good = stack.vectors("y", y, stack.rows), None, np.zeros(stack.count, bool)
    if stack.fits(y):
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            together, good = _inverted(stack, y)
    alone = {k: mmse(y=y[k], **stack.arguments(k)) for k in np.flatnonzero(~good).tolist()}
    return joined(together if good.any() else None, alone, stack.count)


def _inverted(stack: Stack, y: Array) -> tuple[Result, Array]:
    model, information, covariance = stack.model, stack.information(y), stack.covariance
    assert isinstance(model.operator, Stacked)
    gram = model.operator.grams / model.noise_variance
    mean, dtype = np.ascontiguousarray((covariance @ information[..., None])[..., 0]), stack.dtype(y, information)
    image = (gram @ mean[..., None])[..., 0] + mean / model.prior_variance.reshape(stack.count, -1)
    residual = np.linalg.norm(information - image, axis=2) / np.maximum(np.linalg.norm(information, axis=2), 1e-300)
    errors = stack.errors(information, mean, residual, dtype).max(axis=0)
    good = errors <= accuracy(False)[1]
    result = Result(
        mean=stack.outward(mean, y, dtype),
        variance=covariance.diagonal(0, 1, 2).real.copy(),
        status="converged",
        iterations=0,
        residuals=np.array([residual[:, good].max(initial=0)]),
        variance_has_fixed_point=None,
        message="The exact MMSE estimate.",
        relative_error=float(errors[good].max(initial=0)),
    )
    return result, good
