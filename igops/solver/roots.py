"""Square roots of a covariance or a precision: dense for a small one, and a polynomial in it for a large one."""

import numpy as np
import scipy.fft

from igops.arrays import Array
from igops.errors import InputError
from igops.operators import Operator
from igops.operators.estimates import extreme_eigenvalues
from igops.operators.trials import ALLOWED
from igops.resources import require_memory


def dense_root(name: str, hermitian: Operator, alternative: str) -> Array:
    """Return an (N, rank) L with L·Lᴴ equal to a positive semidefinite operator."""
    size = hermitian.shape[0]
    require_memory(64 * size**2, f"A dense root of the {size:,}×{size:,} {name}", alternative)
    matrix = hermitian.matrix()
    # Rounding is then relative to each unknown's own scale.
    scale = np.sqrt(np.maximum(matrix.diagonal().real, 0))
    inverse = np.divide(1, scale, out=np.zeros(size), where=scale > 0)
    values, vectors = np.linalg.eigh(inverse[:, None] * matrix * inverse)
    if values[0] < -ALLOWED * values[-1]:
        raise InputError(f"{name} has a negative eigenvalue. It must be positive semidefinite: check its entries.")
    kept = values > 4 * np.finfo(float).eps * values[-1]
    kept[-1] = True
    return np.asarray(scale[:, None] * vectors[:, kept] * np.sqrt(np.maximum(values[kept], 0)))


def polynomial_root_times(hermitian: Operator, x: Array, degree: int) -> Array:
    """Apply the Chebyshev interpolant of the square root to each row of ``x``.

    Its square is off by about the largest eigenvalue over the square of ``degree``, and only near zero.
    """
    top = 1.1 * extreme_eigenvalues(hermitian)[1]  # Lanczos approaches it from below
    if top <= 0:
        return np.zeros_like(x)
    nodes = np.cos(np.pi * (np.arange(degree) + 0.5) / degree)
    weights = scipy.fft.dct(np.sqrt(top * (nodes + 1) / 2)) / degree
    before, now = x, hermitian.forward(x) * (2 / top) - x
    total = weights[0] / 2 * before + weights[1] * now
    for weight in weights[2:]:
        before, now = now, hermitian.forward(now) * (4 / top) - 2 * now - before
        total += weight * now
    return total
