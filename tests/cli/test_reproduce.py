import csv
import os
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
import scipy.io

from igops.cli import main
from igops.experiments import paper
from igops.mimo import clustered_channels

NAME = "=<img src=x onerror=alert(1)>&$x$"
FIGURES = ["layout", "time-complexity", "space-complexity", "nmse", "convergence-10db"]
FIGURES += ["convergence-ic-iga", "convergence-ic-siga"]
SMALL = ["--subcarriers", "24", "--users-per-root", "2"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.text += text


def table(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The output for four users' files, as QuaDRiGa saves them, in a folder with an awkward name."""
    root = tmp_path_factory.mktemp("reproduce")
    (root / NAME).mkdir()
    paths = clustered_channels((1, 4), 4, 12)
    elements = np.outer([0, 1, 0], np.arange(4)) * 299792458 / 4.8e9 / 2
    for user in range(4):
        variables = {"coeff": paths.gains[user].T[None], "delay": paths.delays[user].T, "center_frequency": 4.8e9}
        variables |= {"element_position": elements, "position": paths.positions[user][:, None]}
        scipy.io.savemat(root / NAME / f"user{user}.mat", variables)
    assert main(["reproduce", str(root / NAME), "-o", str(root / "new" / "out"), *SMALL]) == 0
    return root / "new" / "out"


def test_every_figure_comes_as_png_pdf_and_csv(folder):
    expected = {f"{name}.{suffix}" for name in FIGURES for suffix in ("png", "pdf", "csv")}
    assert {path.name for path in folder.iterdir()} == expected | {"report.html", "claims.csv", "settings.csv"}
    assert set(paper.PLATES) == set(FIGURES)  # which are checked against the inputs beforehand
    assert all(b"/Type3" not in (folder / f"{name}.pdf").read_bytes() for name in FIGURES)
    assert len(table(folder / "layout.csv")) == 4


def test_the_numbers_are_those_of_the_paper_s_settings(folder):
    rows = [row for row in table(folder / "convergence-10db.csv") if row["step_rule"] == "paper"]
    assert {(row["split"], row["damping"]) for row in rows} == {
        ("iga", "0.05"),
        ("ic-iga", "0.45"),
        ("ic-siga", "0.25"),
    }
    assert [int(row["iteration"]) for row in rows if row["split"] == "iga"] == list(range(1, 101))
    nmse = table(folder / "nmse.csv")
    exact = {(row["users"], row["snr_db"]): float(row["nmse_db"]) for row in nmse if row["split"] == "mmse"}
    assert {users for users, _ in exact} == {"2", "4"}
    for row in nmse:
        if (row["split"], row["step_rule"]) == ("ic-siga", "default"):
            assert float(row["nmse_db"]) == pytest.approx(exact[row["users"], row["snr_db"]], abs=0.5)


def test_the_report_is_self_contained_and_names_stay_text(folder):
    page = Page((folder / "report.html").read_text(encoding="utf-8"))
    links = [value for _, given in page.tags for name, value in given.items() if name in ("src", "href")]
    assert len(links) == len(FIGURES)
    assert all(link.startswith("data:image/png;base64,") for link in links)
    assert NAME in page.text
    assert table(folder / "settings.csv")[0]["value"] == "'" + NAME
    for claim in table(folder / "claims.csv"):
        assert claim["claim"] in page.text
        assert claim["measured"].replace("; ", "") in page.text


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_a_browser_shows_every_figure(folder, tmp_path):
    # The report allows no script, so a page around it measures how it was laid out.
    shutil.copy(folder / "report.html", tmp_path)
    probe = "[...frames[0].document.images].filter(image => image.naturalWidth > 0).length"
    overflow = "frames[0].document.documentElement.scrollWidth > 400"
    script = f"document.title = {probe} + ' ' + ({overflow})"
    (tmp_path / "frame.html").write_text(f'<iframe width=400 src=report.html onload="{script}"></iframe>')
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync "
    flags += "disable-component-update allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.run([*command, (tmp_path / "frame.html").as_uri()], capture_output=True, timeout=60)
    assert f"<title>{len(FIGURES)} false</title>" in shown.stdout.decode()


def test_full_mode_scores_200_snapshots_and_resumes_after_an_interruption(tmp_path, monkeypatch):
    def interrupt(done, total):
        if done == total - 2:
            raise KeyboardInterrupt

    plan = replace(paper.plan.FULL, snr_db=(-10.0, 10.0, 30.0), timed_user_counts=1)
    monkeypatch.setattr(paper.plan, "FULL", plan)
    monkeypatch.setattr(paper.plan, "ITERATIONS", 10)
    monkeypatch.setattr(paper, "render", lambda *_: b"")
    options = {"full": True, "uplink": paper.Uplink((1, 2), 1, subcarriers=12)}
    with pytest.raises(KeyboardInterrupt):
        paper.reproduce(tmp_path, progress=interrupt, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["unfinished.jsonl"]

    left = []
    paper.reproduce(tmp_path, progress=lambda done, total: left.append(total - done), **options)
    assert left[-3:] == [2, 1, 0]
    assert 3 not in left
    assert {row["snapshots"] for row in table(tmp_path / "nmse.csv") if row["split"] != "iga"} == {"200"}
    assert not (tmp_path / "unfinished.jsonl").exists()


def test_a_file_in_place_of_the_folder_is_refused(tmp_path, capsys):
    (tmp_path / "out").write_text("mine")
    assert main(["reproduce", "-o", str(tmp_path / "out")]) == 1
    assert "Cannot make the folder" in capsys.readouterr().err
    assert (tmp_path / "out").read_text() == "mine"
