import re
import subprocess
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import pytest
import typer

from igops.cli import app
from igops.cli.output import one_line_warnings, progress
from igops.errors import ModelWarning


def test_python_dash_m_runs_and_passes_on_the_status():
    done = subprocess.run([sys.executable, "-m", "igops", "lern"], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert re.fullmatch(r"error: No such command 'lern'.*\n", done.stderr)


def test_version_and_help(igops):
    assert igops("--version").out == f"igops {version('igops')}\n"
    assert all(name in igops("").out for name in ("learn", "estimate", "inspect"))


def test_a_bug_is_one_line_unless_debugging(igops, monkeypatch):
    monkeypatch.setattr(sys.modules["igops.cli.inspect"], "open_source", lambda _, **options: 1 / 0)
    run = igops("inspect file")
    assert (run.status, run.err.count("\n"), "IGOPS_DEBUG" in run.err) == (1, 1, True)
    monkeypatch.setenv("IGOPS_DEBUG", "1")
    with pytest.raises(ZeroDivisionError):
        igops("inspect file")


def test_a_warning_is_one_line_and_shown_once(capsys):
    with one_line_warnings():
        for _ in range(2):
            warnings.warn("Two\nlines.", ModelWarning, stacklevel=1)
    assert capsys.readouterr() == ("", "warning: Two lines.\n")


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_goes_to_stderr_and_only_to_a_terminal(terminal, capsys, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with progress("Working", 4) as advance:
        advance(3)
    out, err = capsys.readouterr()
    assert out == ""
    assert "3/4" in err if terminal else err == ""


def test_the_reference_lists_exactly_the_real_options():
    page = (Path(__file__).parents[2] / "docs/cli.md").read_text(encoding="utf-8")
    sections = dict(re.findall(r"^## (.+)\n((?:(?!## ).*\n)*)", page, re.MULTILINE))
    commands = typer.main.get_command(app).commands
    assert {title for title in sections if title.startswith("igops ")} == {f"igops {name}" for name in commands}
    for name, command in commands.items():
        text = sections[f"igops {name}"]
        shared = "System options", "Options for recordings", "Options for paths"
        text += "".join(sections[title] for title in shared if f"[{title.lower()}]" in text)
        cells = re.findall(r"^\| (`-.*?) \|", text, re.MULTILINE)
        documented = set(re.findall(r"`(--?[a-z][a-z-]*)", " ".join(cells)))
        real = {
            flag for option in command.params for flag in (*option.opts, *option.secondary_opts) if flag.startswith("-")
        }
        assert documented == real, name
