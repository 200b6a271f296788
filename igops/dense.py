"""Dense Hermitian algebra for threads. NumPy's widens single precision, and SciPy's holds the interpreter's lock."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba.extending import get_cython_function_address

from igops.arrays import Array


@cache
def _lapack(name: str) -> Callable[..., None]:
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(address)


def invert(matrix: Array) -> tuple[Array, float]:
    """Return the inverse of a complex positive definite matrix, in its precision, and the log of its determinant."""
    single = matrix.dtype == np.complex64
    work, size, failed = np.array(matrix, "F" if single else "D", order="C"), ctypes.c_int(len(matrix)), ctypes.c_int()
    arguments = b"U", ctypes.byref(size), work.ctypes.data, ctypes.byref(size), ctypes.byref(failed)
    if not work.size:
        return work, 0.0
    _lapack("cpotrf" if single else "zpotrf")(*arguments)
    if failed.value:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    log_determinant = 2 * float(np.log(work.diagonal().real).sum(dtype=float))
    _lapack("cpotri" if single else "zpotri")(*arguments)
    np.copyto(work, work.conj().T, where=_above_diagonal(len(work)))
    return work, log_determinant


def _above_diagonal(size: int) -> Array:
    places = np.arange(size, dtype=np.int16 if size < 2**15 else int)
    return np.asarray(places[:, None] < places)
