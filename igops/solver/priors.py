"""Reads a caller's Gaussian prior."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from igops import checks
from igops.arrays import Array, gaussian
from igops.errors import InputError
from igops.operators import Operator, as_operator
from igops.operators.estimates import extreme_eigenvalues
from igops.operators.explicit import Explicit
from igops.operators.over_reals import OverReals, complex_sides
from igops.operators.trials import ALLOWED
from igops.solver.layout import Axis


@dataclass(frozen=True, eq=False)
class GaussianPrior:
    """A mean, or None for zero, and one of three ways to say the spread."""

    mean: Array | None
    shaped: bool
    """Whether any part came in the shape of the operator's dims."""
    variance: Array | None = None
    covariance: Operator | None = None
    precision: Operator | None = None

    @classmethod
    def read(
        cls, axis: Axis, mean: ArrayLike | None, variance: ArrayLike | None, covariance: Any, precision: Any
    ) -> "GaussianPrior":
        """Check the arguments. A covariance or a precision that is plainly diagonal becomes variances."""
        if sum(part is not None for part in (variance, covariance, precision)) != 1:
            raise InputError("Give exactly one of prior_variance, prior_covariance and prior_precision.")
        centre = None if mean is None else axis.spread("prior_mean", checks.finite_array("prior_mean", mean))
        centre = centre.astype(np.promote_types(centre.dtype, float)) if centre is not None and centre.any() else None
        shaped = axis.is_shaped(mean)
        if variance is not None:
            values = checks.variances("prior_variance", variance, allow_zero=True)
            return cls(centre, shaped or axis.is_shaped(values), axis.spread("prior_variance", values))
        if covariance is not None:
            matrix = _hermitian("prior_covariance", covariance, axis.size)
            diagonal = _plain_diagonal(matrix)
            return cls(centre, shaped, covariance=matrix) if diagonal is None else cls(centre, shaped, diagonal)
        matrix = _hermitian("prior_precision", precision, axis.size)
        diagonal = _plain_diagonal(matrix)
        if diagonal is None or not np.all(diagonal > 1e-300):
            return cls(centre, shaped, precision=matrix)
        return cls(centre, shaped, 1 / diagonal)

    @property
    def matrix(self) -> Operator | None:
        """The covariance or the precision."""
        return self.precision if self.covariance is None else self.covariance

    @property
    def is_complex(self) -> bool:
        """Whether it can only be a prior of complex unknowns."""
        return (self.mean is not None and bool(self.mean.imag.any())) or (
            self.matrix is not None
            and self.matrix.dtype.kind == "c"
            and _is_complex(self.matrix.forward(np.random.default_rng(0).standard_normal((1, self.matrix.shape[1]))))
        )


def _is_complex(image: Array) -> bool:
    return bool(np.abs(image.imag).max() > 1e-6 * np.abs(image).max())


def _hermitian(name: str, given: Any, size: int) -> Operator:
    if not hasattr(given, "matvec") and not scipy.sparse.issparse(given) and np.ndim(given) < 2:
        raise InputError(f"{name} must be a {size}×{size} matrix or operator. For a diagonal, use prior_variance.")
    if hasattr(given, "matvec") and not _has_adjoint(given):
        dtype = getattr(given, "dtype", None)
        given = SimpleNamespace(shape=given.shape, dtype=dtype, matvec=given.matvec, rmatvec=given.matvec)
    try:
        matrix = as_operator(given)
    except InputError as error:
        raise InputError(f"{name} cannot be used. {error}") from None
    if matrix.shape != (size, size):
        raise InputError(f"{name} has shape {matrix.shape}, but A has {size} columns. Give ({size}, {size}).")
    if not matrix.clinear:
        if any(complex_sides(matrix)):
            raise InputError(
                f"{name} is not linear over complex numbers. Give one that takes real vectors to real ones."
            )
        matrix = OverReals(matrix, complex_in=False, complex_out=False)
    probe = gaussian(np.random.default_rng(0), (1, size), real=matrix.dtype.kind != "c")
    image = matrix.forward(probe)
    if np.abs(image - matrix.backward(probe)).max() > ALLOWED * np.abs(image).max():
        raise InputError(f"{name} is not Hermitian. If it is a factor R, give R.H @ R or R @ R.H.")
    least, most = extreme_eigenvalues(matrix)
    if least < -ALLOWED * most or (isinstance(matrix, Explicit) and np.any(matrix.entries.diagonal().real < 0)):
        raise InputError(f"{name} has a negative eigenvalue. It must be positive semidefinite: check its sign.")
    return matrix


def _has_adjoint(operator: Any) -> bool:
    # SciPy's LinearOperator is often given only a matvec, where the matrix is Hermitian.
    if type(operator).__name__ == "_CustomLinearOperator":
        try:
            operator.rmatvec(np.zeros(operator.shape[0], operator.dtype))
        except NotImplementedError:
            return False
    return hasattr(operator, "rmatvec")


def _plain_diagonal(matrix: Operator) -> Array | None:
    if not isinstance(matrix, Explicit):
        return None
    diagonal = matrix.entries.diagonal()
    filled = matrix.entries.count_nonzero() if matrix.is_sparse else np.count_nonzero(matrix.entries)
    return np.asarray(diagonal.real, float) if filled == np.count_nonzero(diagonal) else None
