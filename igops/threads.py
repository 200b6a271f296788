"""Learning has many small matrices, so its threads go to users and segments, and not to BLAS."""

import threading
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any, TypeVar

from igops import progress
from igops.resources import serial_blas, share

_Result = TypeVar("_Result")
_thread = threading.local()


def in_parallel(
    task: Callable[[Any], _Result], items: Iterable[Any], large: bool, *, counted: bool = False
) -> list[_Result]:
    """Return ``task`` of each item. Unless the tasks are ``large``, one thread does them all, and each may
    share out work of its own.

    ``counted`` tasks make up all the progress of the block around them.
    """
    if getattr(_thread, "busy", False):  # the threads are already shared out
        return [task(item) for item in items]
    items, results = list(items), {}
    waiting, shared = iter(range(len(items))), large and len(items) > 1

    def work(start: int, stop: int) -> None:
        _thread.busy = shared
        try:
            for index in waiting:
                with progress.part(index / len(items), (index + 1) / len(items)) if counted else nullcontext():
                    results[index] = task(items[index])
        finally:
            _thread.busy = False

    with serial_blas() if shared else nullcontext():
        share(work, len(items), seconds=len(items) if shared else 0)
    return [results[index] for index in range(len(items))]
