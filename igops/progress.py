"""Tells a caller's callback how far long work has got."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace

from igops.errors import InputError

Progress = Callable[[str, float], object]
"""Called with the name of a task and the share of it that is done, which rises from 0 to 1."""


@dataclass(frozen=True)
class _Span:
    callback: Progress
    task: str = ""
    start: float = 0.0
    stop: float = 1.0
    reached: list[float] = field(default_factory=lambda: [-1.0])  # shared by the parts of one task

    def advance(self, share: float) -> None:
        done = min(self.start + share * (self.stop - self.start), 1.0)
        if self.task and done > self.reached[0]:
            self.reached[0] = done
            self.callback(self.task, done)


_current: ContextVar[_Span | None] = ContextVar("progress", default=None)


@contextmanager
def _within(span: _Span | None) -> Iterator[None]:
    token = _current.set(span)
    try:
        yield
    finally:
        _current.reset(token)


@contextmanager
def reporting(callback: Progress | None) -> Iterator[None]:
    """Send the tasks in the block to ``callback``. With None, they go where they would have gone."""
    if callback is not None and not callable(callback):
        raise InputError(f"progress must be a function of a task's name and the share done, not {callback!r}.")
    with _within(_current.get() if callback is None else _Span(callback)):
        yield


@contextmanager
def task(name: str) -> Iterator[None]:
    """Report the block as one task. Within another task, it is silent."""
    outer = _current.get()
    with _within(None if outer is None or outer.task else _Span(outer.callback, name)):
        advance(0)
        yield
        advance(1)


@contextmanager
def part(start: float, stop: float) -> Iterator[None]:
    """Count the block as that stretch of the work around it."""
    span = _current.get()
    if span is not None:
        length = span.stop - span.start
        span = replace(span, start=span.start + start * length, stop=span.start + stop * length)
    with _within(span):
        yield
        advance(1)


def advance(share: float) -> None:
    """Say that this share of the innermost block is done. Only the thread that began the task is heard."""
    if (span := _current.get()) is not None:
        span.advance(share)
