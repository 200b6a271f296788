"""The ``igops`` command: argument parsing and printing, nothing else."""

import io
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from typing import Annotated, Any

import typer

from igops.cli.estimate import estimate
from igops.cli.evaluate import evaluate
from igops.cli.inspect import inspect
from igops.cli.learn import learn
from igops.cli.options import expand_groups
from igops.cli.output import complain, one_line_warnings, say
from igops.cli.reproduce import reproduce
from igops.cli.track import track
from igops.errors import IgopsError

__all__ = ["app", "main"]

_INTERRUPTED = 130

app = typer.Typer(add_completion=False, context_settings={"help_option_names": ["-h", "--help"]})


def add_command(command: Callable[..., Any]) -> None:
    """Register a function as the command of that name, with its groups of options expanded."""
    app.command()(expand_groups(command))


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"igops {version('igops')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Massive MIMO channel estimation by information geometry."""


add_command(evaluate)
add_command(learn)
add_command(estimate)
add_command(track)
add_command(inspect)
add_command(reproduce)


@contextmanager
def _stop_cleanly_when_terminated() -> Iterator[None]:
    """Treat SIGTERM, which batch systems send, as Ctrl-C, so that no partial file stays behind."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _explain(error: Exception) -> str:
    if isinstance(error, IgopsError):
        return str(error)
    if hasattr(error, "format_message"):  # a usage error; its class is private in newer Typer
        command = getattr(getattr(error, "ctx", None), "command_path", "igops")
        message = error.format_message()
        return f"{message}{'' if message.endswith(('.', '?')) else '.'} See '{command} --help'."
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer users, snapshots or columns."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return f"Unexpected {type(error).__name__}: {error}. Set IGOPS_DEBUG=1 to see where."


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status: 0, 1 after an error, 2 for bad usage, 130 on Ctrl-C."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console that lacks "×" must not end the run
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with one_line_warnings(), _stop_cleanly_when_terminated():
            status = typer.main.get_command(app).main(arguments, "igops", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        status = _INTERRUPTED
    except Exception as error:
        if os.environ.get("IGOPS_DEBUG"):
            raise
        complain("error", _explain(error))
        return getattr(error, "exit_code", 1)
    if status == _INTERRUPTED:
        complain("error", "Interrupted.")
    return status or 0
