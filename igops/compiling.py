"""How kernels are compiled. Numba keeps them on disk where it can write, and compiles in each process where not."""

import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit
from numba.core import event

Kernel = Callable[..., Any]

_QUIET = "IGOPS_QUIET_COMPILE"
_PATIENCE = 1.0  # seconds of compiling that need no explanation: a plain choice


class _Notice(event.Listener):
    """Says once that our kernels are compiling. Numba reports only those that it did not find on disk."""

    def __init__(self) -> None:
        self._spent, self._since, self._depth = 0.0, 0.0, 0

    def on_start(self, compiling: Any) -> None:
        self._count(compiling, 1)

    def on_end(self, compiling: Any) -> None:
        self._count(compiling, -1)

    def _count(self, compiling: Any, deeper: int) -> None:
        if not str(compiling.data["dispatcher"].py_func.__module__).startswith("igops."):
            return
        now = time.monotonic()
        self._spent += now - self._since if self._depth else 0
        self._since, self._depth = now, self._depth + deeper
        speaks = multiprocessing.parent_process() is None or multiprocessing.current_process().name.endswith("-1")
        if self._spent < _PATIENCE or os.environ.get(_QUIET) or not speaks:  # a pool's first worker speaks for all
            return
        os.environ[_QUIET] = "1"  # for this process, and for those that it starts
        kept = compiling.data["dispatcher"].stats.cache_path is not None
        later = "Later runs reuse them." if kept else "Set NUMBA_CACHE_DIR to a writable folder to keep them."
        # A program that captures sys.stderr expects only its own messages there. It may also be closed, or None.
        with suppress(AttributeError, OSError, ValueError):
            stream: Any = sys.stderr if sys.stderr.isatty() else sys.__stderr__
            stream.write(f"igops: compiling kernels for this machine, for up to a minute. {later}\n")
            stream.flush()


event.register("numba:compile", _Notice())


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
