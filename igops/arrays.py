"""Array types and small array helpers that every layer shares."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Seed = int | np.random.Generator | np.random.SeedSequence | None


def gaussian(rng: np.random.Generator, shape: tuple[int, ...], *, real: bool = False) -> Array:
    """Draw independent unit-variance Gaussians, circular complex unless ``real``."""
    if real:
        return rng.standard_normal(shape)
    return rng.standard_normal((*shape, 2)).view(np.complex128)[..., 0] * np.sqrt(0.5)


def squared_magnitude(values: Array) -> Array:
    """Return |values|², without the square root that ``abs`` takes."""
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values**2


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the thin singular value decomposition, by QR iteration where divide and conquer fails on it."""
    try:
        left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # seen for finite matrices with many equal singular values
        left, singular, right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return left, singular, right


def leading_modes(covariance: Array, least: float) -> tuple[Array, Array]:
    """Return the eigenvalues above ``least`` of a Hermitian matrix, and their eigenvectors."""
    values, vectors = np.linalg.eigh(covariance)
    return values[values > least], vectors[:, values > least]


def principal_modes(root: Array, least: float) -> tuple[Array, Array]:
    """Return the eigenvalues above ``least`` of root·rootᴴ, and their eigenvectors."""
    if root.shape[1] >= len(root):
        return leading_modes(root @ root.conj().T, least)
    values, vectors = leading_modes(root.conj().T @ root, least)
    return values, root @ vectors / np.sqrt(values)


def is_single(dtype: DTypeLike) -> bool:
    """Return whether ``dtype`` is float32 or complex64."""
    return np.dtype(dtype).char in "fF"


def float_type(*, single: bool, real: bool) -> np.dtype[Any]:
    """Return float32, complex64, float64 or complex128."""
    return np.dtype(("f" if real else "F") if single else ("d" if real else "D"))


def in_precision(values: Array, like: DTypeLike) -> Array:
    """Return ``values`` in the precision of the dtype ``like``, still real if they were."""
    return values.astype(float_type(single=is_single(like), real=values.dtype.kind != "c"), copy=False)


def paired(values: Array) -> Array:
    """Return (..., n) values as real (..., 2n): each real part, then its imaginary part."""
    values = np.ascontiguousarray(values, np.promote_types(values.dtype, "F"))
    return values.view(values.real.dtype)


def unpaired(values: Array) -> Array:
    """Undo ``paired``."""
    return np.ascontiguousarray(values).view(np.promote_types(values.dtype, "F"))


def blocks(count: int, width: int, *, entries: int = 2**21) -> Iterator[slice]:
    """Cut ``range(count)`` into slices that each hold about ``entries`` when an item holds ``width``."""
    step = max(1, entries // max(1, width))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
