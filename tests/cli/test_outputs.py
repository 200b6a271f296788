"""No output of any command replaces an input or another output, however its path is spelled."""

import os
from pathlib import Path

import numpy as np
import pytest

from igops import InputError, Tracker
from igops.experiments import track_recordings
from igops.io import save_tracker
from igops.io.readers import open_source, source_files

TRACK = "--array 2x4 --users 3 --interval 5e-3"
SYSTEM = "--system system.toml"


@pytest.fixture
def folder(files, cell, tmp_path):
    (tmp_path / "run").mkdir()
    for number, snapshot in enumerate(cell.received[:4]):
        np.savez(tmp_path / f"run/snap{number}.npz", received=snapshot)
    (tmp_path / "drops").mkdir()
    for number, snapshot in enumerate(cell.channels[:6]):
        np.savez(tmp_path / f"drops/snap{number}.npz", channels=snapshot)
    np.savez(tmp_path / "pilots.npz", sent=cell.uplink.pilots)
    np.savez(tmp_path / "tones.npz", indices=np.arange(48))
    (tmp_path / "system.toml").write_text(
        'array = "2x4"\npilots = "pilots.npz:sent"\nsubcarriers = "tones.npz:indices"'
    )
    (tmp_path / "mine.py").write_text("from igops import ICSIGA as Mine")
    save_tracker(tmp_path / "state.npz", Tracker(cell.uplink, snapshot_interval=5e-3))
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.suffix != ".pyc"}


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize(
    ("line", "output", "victim"),
    [
        (f"track run {TRACK} -o out.npz --save-state x.npz", "x.npz", "run/snap3.npz"),
        (f"track run {TRACK} -o out.npz --save-stats x.npz", "x.npz", "run/snap0.npz"),
        (f"track run {TRACK} -o out.npz --plot x.png", "x.png", "run/snap1.npz"),
        (f"track run {TRACK} -o x.npz", "x.npz", "run/snap1.npz"),
        (f"track rx.npz {TRACK} -o out.npz --stats stats.npz --save-stats x.npz", "x.npz", "stats.npz"),
        ("track rx.npz -o out.npz --state state.npz --save-stats x.npz", "x.npz", "state.npz"),
        (f"track rx.npz {SYSTEM} --interval 1 -o out.npz --save-state x.npz", "x.npz", "pilots.npz"),
        (f"track rx.npz run {TRACK} -o out", "out/rx.npz", "run/snap2.npz"),
        (f"track rx.npz run {SYSTEM} --interval 1 -o out", "out/run.npz", "tones.npz"),
        (f"learn run {SYSTEM} -o x.npz", "x.npz", "run/snap2.npz"),
        (f"learn run {SYSTEM} -o x.npz", "x.npz", "system.toml"),
        ("learn train.npz --update stats.npz -o x.npz", "x.npz", "stats.npz"),
        ("estimate run --stats stats.npz -o x.npz", "x.npz", "run/snap2.npz"),
        ("estimate rx.npz --stats stats.npz --pilots pilots.npz:sent -o x.npz", "x.npz", "pilots.npz"),
        ("evaluate drops --array 2x4 -o x.csv", "x.csv", "drops/snap2.npz"),
        ("evaluate drops --array 2x4 --track --interval 1 --plot x.png", "x.png", "drops/snap2.npz"),
        (f"evaluate train.npz {SYSTEM} --journal x", "x", "tones.npz"),
        ("evaluate train.npz --array 2x4 --split mine.py:Mine -o x.json", "x.json", "mine.py"),
        ("reproduce train.npz --array 2x4 -o out", "out/nmse.csv", "train.npz"),
        (f"reproduce train.npz {SYSTEM} -o out", "out/settings.csv", "system.toml"),
    ],
)
def test_an_input_under_another_name_is_kept(igops, folder, link, line, output, victim):
    Path(output).parent.mkdir(exist_ok=True)
    link(folder / victim, output)
    before = contents(folder)
    igops(line).fails_with("also an input")
    assert contents(folder) == before


@pytest.mark.parametrize("option", ["--save-state", "--save-stats"])
@pytest.mark.parametrize("name", ["run/snap3.npz", "drops/../run/./snap3.npz", "alias/snap3.npz"])
def test_a_snapshot_in_a_folder_is_kept(igops, folder, option, name):
    Path("alias").symlink_to("run")
    before = contents(folder)
    igops(f"track run/ {TRACK} -o out.npz {option} {name}").fails_with("also an input")
    assert contents(folder) == before


def test_two_outputs_are_two_files(igops, folder):
    Path("alias").symlink_to(".")
    os.link("train.npz", "twin.npz")
    for line in (
        f"track run {TRACK} -o new.npz --save-state alias/new.npz",
        f"track run {TRACK} -o train.npz --save-stats twin.npz",
        "track run --state state.npz -o state.npz --save-state state.npz",
        "evaluate drops --array 2x4 -o rows.json --journal run/../rows.json",
    ):
        igops(line).fails_with("the same file")


def test_an_earlier_output_beside_the_snapshots_may_be_replaced(igops, folder):
    assert [igops(f"track run {TRACK} -o run/out.npz").status for _ in range(2)] == [0, 0]


def test_the_library_keeps_its_recordings(folder, cell):
    with pytest.raises(InputError, match="also an input"):
        track_recordings([folder / "rx.npz"], folder / "run/..", uplink=cell.uplink, snapshot_interval=1)


def test_every_file_of_a_ray_traced_scenario_is_an_input(tmp_path):
    files = {tmp_path / "params.json", tmp_path / "scene_0/power_t000_tx000_r000.npz"}
    (tmp_path / "scene_0").mkdir()
    for path in files:
        path.touch()
    assert files <= set(source_files(open_source(tmp_path)))
