"""How kernels are compiled. Numba keeps them on disk where it can write, and compiles in each process where not."""

from collections.abc import Callable
from typing import Any

from numba import njit

Kernel = Callable[..., Any]


def _compiler(**options: Any) -> Callable[[Kernel], Kernel]:
    def decorate(function: Kernel) -> Kernel:
        try:
            return njit(cache=True, error_model="numpy", **options)(function)
        except RuntimeError:  # neither the installation nor the home folder is writable
            return njit(error_model="numpy", **options)(function)

    return decorate


ANY_ORDER = {"reassoc", "contract", "nsz"}

strict = _compiler(nogil=True)
"""For a kernel whose sums stay in the order given. Other threads run meanwhile."""
compiled = _compiler(nogil=True, fastmath=ANY_ORDER)
"""The same with sums in any order, so that they fill the vector registers."""
brief = _compiler(fastmath=ANY_ORDER)
"""For a kernel of microseconds. It keeps the interpreter's lock, which takes longer than that to get back."""
helper = _compiler(fastmath=ANY_ORDER, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)
"""For a function that only kernels call."""
