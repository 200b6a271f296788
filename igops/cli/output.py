"""Everything that the commands print: results on stdout; progress, warnings and errors on stderr."""

import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    ProgressColumn,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)
from rich.table import Table
from rich.text import Text

from igops.errors import IgopsWarning
from igops.resources import thread_count

_LONG = 60  # seconds


def plain(text: object) -> str:
    """Return ``text`` on one line. Names from users' files may hold characters that steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text).replace("\n", " "))


def say(text: str = "") -> None:
    """Print one line of results."""
    print(plain(text))


def complain(level: str, message: object) -> None:
    """Print a warning or an error as one line on stderr."""
    print(f"{level}: {plain(message)}", file=sys.stderr)


def duration(seconds: float) -> str:
    """Return a rough time of a minute or more in words."""
    count, unit = (seconds / 60, "minute") if seconds < 5400 else (seconds / 3600, "hour")
    rounded = max(int(float(f"{count:.1g}" if count < 10 else f"{count:.2g}")), 1)
    return f"about {rounded:,} {unit}{'s' * (rounded > 1)}"


def wall_seconds(core_seconds: float, workers: int | None = None) -> float:
    """Return the time that so much work takes here. Threads help less than processes do."""
    return float(core_seconds / (min(workers, thread_count()) if workers else min(thread_count(), 8) ** 0.7))


def announce(seconds: float, advice: str = "") -> None:
    """Say on stderr how long a job will take, if that is long."""
    if seconds >= _LONG:
        complain("note", f"This will take {duration(seconds)}. {advice}".strip())


def _print(table: Table) -> None:
    console = Console(highlight=False)
    if not console.is_terminal:  # a pipe has no width, and must not get wrapped cells
        console = Console(highlight=False, width=10_000)
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]], *, left: int = 1) -> None:
    """Print a table whose first ``left`` columns are text and whose others are numbers."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column, name in enumerate(header):
        table.add_column(Text(name), justify="left" if column < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(plain(cell)) for cell in row))
    if title:
        say(title)
    _print(table)


def print_facts(facts: Iterable[tuple[str, object]]) -> None:
    """Print labelled values, one to a line."""
    facts = list(facts)
    width = max(len(label) for label, _ in facts)
    for label, value in facts:
        say(f"{label:<{width}}  {value}")


@contextmanager
def progress(description: str, total: int | None = None, *, even: bool = False) -> Iterator[Callable[..., None]]:
    """Show a bar on stderr, if that is a terminal, and yield ``advance(steps=1)``.

    If the steps are ``even``, the pace of the first few is used to ``announce`` the rest.
    """
    marks: list[tuple[float, int]] = []
    done = 0

    def advance(steps: int = 1) -> None:
        nonlocal done, even
        bar.advance(task, steps)
        done += steps
        if even and total:
            marks.append((time.perf_counter(), done))
            since, before = marks[min(2, len(marks) - 1)]  # the first steps also compile and prepare
            if len(marks) > 4 and marks[-1][0] > since + 2:
                announce((marks[-1][0] - since) / (done - before) * (total - done))
                even = False

    with _bar(*[MofNCompleteColumn()] * bool(total)) as bar:
        task = bar.add_task(plain(description), total=total)
        yield advance


@contextmanager
def task_bar() -> Iterator[Callable[[str, float], None]]:
    """Yield a ``progress`` callback for the library, which shows its present task as a bar."""
    with _bar(TaskProgressColumn()) as bar:
        task = bar.add_task("", total=1)
        yield lambda name, share: bar.update(task, description=name, completed=share)


def _bar(*counts: ProgressColumn) -> Progress:
    console = Console(stderr=True)
    console.quiet = not console.is_terminal  # Rich 13 ends even a disabled bar with a newline
    columns = [TextColumn("{task.description}", markup=False), BarColumn(), *counts, TimeElapsedColumn()]
    return Progress(*columns, console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal)


@contextmanager
def one_line_warnings() -> Iterator[None]:
    """Print each distinct warning once, as one line."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            complain("warning", message)

    with warnings.catch_warnings(action="always", category=IgopsWarning):
        warnings.showwarning = show
        yield
