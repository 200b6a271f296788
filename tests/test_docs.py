"""The code in the README and the manual runs, and their links lead somewhere."""

import re
import shlex
import sys
from pathlib import Path
from types import ModuleType

import pytest

from igops.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^(?P<skip><!-- not run -->\n)?```(?P<language>.*)\n(?P<code>(?s:.*?))^```$", re.MULTILINE)


def runnable(page):
    """Return the page's Python blocks. Only the tutorial makes the files that its commands need, so those run too."""
    languages = ("python", "sh") if page.stem == "tutorial" else ("python",)
    blocks = FENCE.finditer(page.read_text(encoding="utf-8"))
    return [block for block in blocks if block["language"] in languages and not block["skip"]]


def run(page, namespace):
    for block in runnable(page):
        if block["language"] == "python":
            # Padded, so that a traceback gives the line in the page.
            padding = "\n" * block.string.count("\n", 0, block.start("code"))
            exec(compile(padding + block["code"], page, "exec"), namespace)
        else:
            for command in re.findall(r"^igops (.*)", block["code"], re.MULTILINE):
                assert main(shlex.split(command)) == 0


@pytest.mark.parametrize("page", [page for page in PAGES if runnable(page)], ids=lambda page: page.stem)
def test_page_runs(page, tmp_path, monkeypatch, request):
    if needed := {"sionna": "phy", "ray-tracing": "tracers"}.get(page.stem):
        request.getfixturevalue(needed)
    if page.stem == "quadriga":
        pytest.importorskip("quadriga_lib")
    monkeypatch.chdir(tmp_path)
    module = ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    run(page, vars(module))


def test_blocks_share_a_namespace_and_a_failure_names_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n<!-- not run -->\n```python\nx = 1\n```\n```python\n1 / x\n```\n")
    with pytest.raises(ZeroDivisionError) as caught:
        run(page, {})
    assert caught.traceback[-1].lineno + 1 == 9


def test_readme_links_to_every_page_and_to_nothing_missing():
    """Sphinx checks the links of the other pages."""
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    targets = {ROOT / path for path in re.findall(r"\]\((?!https?:)([^)#]+)", text)}
    assert [path for path in targets if not path.exists()] == []
    assert set(PAGES[1:]) - targets == {ROOT / "docs" / "index.md"}
