import json

import h5py
import numpy as np
import pytest
import scipy.io

from igops import Tracker, Uplink, moving_channels, nmse_db, srs_pilots
from igops.experiments import track_recordings
from igops.io import read_sounding, read_system

SYSTEM = "--array 2x4 --users 2 --srs-comb 2"
UPLINK = Uplink((2, 4), pilots=srs_pilots(2, 96, comb=2))


@pytest.fixture
def drive(tmp_path):
    channels = 1e-4 * moving_channels((2, 4), 2, 12, speed=1, seed=1).response(UPLINK, clip=True)
    received = UPLINK.receive(channels, 1e-10, seed=0)
    np.savez(tmp_path / "rx.npz", received=received)
    return channels, received


def test_it_writes_what_the_library_gives(igops, drive, tmp_path):
    run = igops(f"track rx.npz --interval 5e-3 {SYSTEM} -o out.npz --predict 5e-3 --plot p.png --save-stats s.npz")
    assert (run.status, run.err) == (0, "")
    tracker, (channels, received) = Tracker(UPLINK, snapshot_interval=5e-3), drive
    last = [tracker.step(y) for y in received][-1]
    with np.load("out.npz") as saved:
        assert saved["channels"].shape == saved["predicted"].shape == channels.shape
        assert nmse_db(saved["channels"][-1], last.channels) < -60
        assert nmse_db(saved["predicted"][-1], tracker.predict(5e-3)) < -60
        assert nmse_db(saved["predicted"][6:-1], channels[7:]) < -15
        np.testing.assert_allclose(saved["expected_error"][-1], last.expected_error, rtol=0.01)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.npz", "p.png", "rx.npz", "s.npz"]
    assert igops("estimate rx.npz --stats s.npz -o again.npz").status == 0
    assert igops("track rx.npz --stats s.npz --interval 5e-3 -o again.mat").status == 0


def test_it_goes_on_from_a_saved_state_with_the_files_times_and_pilots(igops, drive):
    times, pilots = np.cumsum(np.resize([5e-3, 1e-2], 12)), UPLINK.hopping_pilots(12, seed=0)
    received = UPLINK.receive(drive[0], 1e-10, seed=0, pilots=pilots)
    for name, part in {"all": slice(None), "one": slice(7), "two": slice(7, None)}.items():
        np.savez(f"{name}.npz", received=received[part], times=times[part], pilots=pilots[part])
    assert igops("track all.npz --interval 5e-3 --array 2x4 -o whole.h5").status == 0
    assert igops("track one.npz --interval 5e-3 --array 2x4 -o first.h5 --save-state state.h5").status == 0
    assert igops("track two.npz --state state.h5 -o second.h5 --save-state state.h5").status == 0
    with h5py.File("whole.h5") as whole, h5py.File("second.h5") as second:
        assert nmse_db(whole["channels"][:], drive[0]) < -20
        assert nmse_db(second["channels"][:], whole["channels"][7:]) < -60
        np.testing.assert_array_equal(second["times"], times[7:])
    assert "12 snapshots" in igops("inspect state.h5").out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("rx.npz -o out.npz", "--interval"),
        ("rx.npz -o rx.npz --interval 1", "also an input"),
        ("rx.npz -o out.npz --interval 1 --predict -1", "zero or more"),
        ("rx.npz -o out.npz --interval 1 --plot p.txt", "figure format"),
        ("rx.npz -o out.npz --interval 1 --save-state out.npz", "same file"),
        ("nan.npz -o out.npz --interval 1 --predict 1", "snapshot 11"),
        ("times.npz -o out.npz --interval 1", "rising times"),
    ],
)
def test_bad_input_leaves_nothing_behind(igops, drive, tmp_path, line, words):
    np.savez("nan.npz", received=drive[1] * np.r_[np.ones(11), np.nan][:, None, None])
    np.savez("times.npz", received=drive[1], times=np.zeros(12))
    igops(f"track {line} {SYSTEM}").fails_with(words)
    assert len(list(tmp_path.iterdir())) == 3


def test_evaluate_scores_built_in_users_by_speed(igops, tmp_path):
    line = "evaluate --track --array 2x4 --subcarriers 96 --users 2 --speed 3 --speed 90 --snapshots 20 --snr 20 --clip"
    slow, fast, both = json.loads(igops(f"{line} --json --plot p.svg -o rows.csv").out)["results"]
    assert [row["speed_kmh"] for row in (slow, fast, both)] == [3, 90, None]
    assert both["nmse_db"] < -20
    assert slow["predicted_nmse_db"] < -15 < fast["predicted_nmse_db"] - 5
    assert "90 km/h" in (tmp_path / "p.svg").read_text(encoding="utf-8")
    igops("evaluate --track --kind paper").fails_with("--kind", "no meaning")
    igops("evaluate --speed 3").fails_with("--track")


def test_evaluate_reads_speeds_and_the_interval_from_a_folder(igops, tmp_path):
    paths = moving_channels((1, 4), 2, 6)
    (tmp_path / "users").mkdir()
    for user, speed in enumerate((1, 5)):
        entries = {"coeff": 1e-7 * paths.gains[user].T[None], "delay": paths.delays[user].T, "speed": speed}
        scipy.io.savemat(f"users/user{user}.mat", entries | {"snapshot_interval": 2e-3})
    run = igops("evaluate users --track --array 1x4 --subcarriers 96")
    assert run.status == 0
    assert all(words in run.out for words in ("2 ms apart", " 3.6 ", " 18 "))


def test_every_writes_the_middle_tone_of_each_block(igops, drive):
    for name, more in {"all": "", "few": "--every 12"}.items():
        assert igops(f"track rx.npz --interval 5e-3 {SYSTEM} -o {name}.npz {more}").status == 0
    with np.load("all.npz") as whole, np.load("few.npz") as few:
        np.testing.assert_array_equal(few["subcarriers"], np.arange(6, 96, 12))
        assert nmse_db(few["channels"], whole["channels"][..., 6::12]) < -60


def test_recordings_on_workers_give_the_results_of_one_process(igops, drive):
    np.savez("other.npz", received=drive[1][::-1])
    assert igops(f"track rx.npz other.npz --interval 5e-3 {SYSTEM} -o apart --workers 2").status == 0
    together = track_recordings(["rx.npz", "other.npz"], "together", uplink=UPLINK, snapshot_interval=5e-3)
    for path, truth in zip(together, (drive[0], drive[0][::-1]), strict=True):
        with np.load(path) as here, np.load(f"apart/{path.name}") as there:
            np.testing.assert_array_equal(here["channels"], there["channels"])
            assert nmse_db(here["channels"], truth) < -20


HOPPING = """
array = "2x4"
subcarriers = 192
[[srs.resource]]
nrofSRS-Ports = "ports2"
transmissionComb = { n2 = { combOffset-n2 = 1, cyclicShift-n2 = 0 } }
freqHopping = { c-SRS = 4, b-SRS = 1, b-hop = 0 }
groupOrSequenceHopping = "groupHopping"
periodicityAndOffset-p = { sl10 = 3 }
"""


def test_a_system_file_gives_each_command_the_hops(igops, tmp_path):
    (tmp_path / "cell.toml").write_text(HOPPING)
    uplink, sounding = read_system("cell.toml"), read_sounding("cell.toml")
    channels = moving_channels((2, 4), 2, 24, speed=0.3, seed=1).response(uplink, clip=True)
    np.savez("rx.npz", received=uplink.receive(channels, 0.01, seed=0, pilots=sounding.pilots(0, 24)))
    run = igops("track rx.npz --system cell.toml -o out.npz")
    assert (run.status, run.err) == (0, "")
    with np.load("out.npz") as saved:
        np.testing.assert_allclose(saved["times"], (3 + 13 / 14) * 5e-4 + 5e-3 * np.arange(24))
        assert nmse_db(saved["channels"][12:], channels[12:]) < -15
    assert igops("learn rx.npz --system cell.toml -o stats.npz").status == 0
    assert igops("estimate rx.npz --system cell.toml --stats stats.npz -o out.npz").status == 0
    with np.load("out.npz") as saved:
        assert nmse_db(saved["channels"][::2, ..., :96], channels[::2, ..., :96]) < -15
    line = "evaluate --track --system cell.toml --speed 1 --snapshots 24 --snr 20 --clip --json"
    assert json.loads(igops(line).out)["results"][-1]["nmse_db"] < -12


def test_it_writes_reports_and_forecasts_and_leaves_silent_ports_out(igops, drive, tmp_path):
    pilots = np.tile(srs_pilots(3, 96, comb=2), (12, 1, 1))
    pilots[:, 1] = pilots[::2, 2] = 0
    uplink, channels = Uplink((2, 4), pilots=srs_pilots(3, 96, comb=2)), drive[0][:, [0, 0, 1]]
    received = uplink.receive(channels, 1e-10, seed=0, pilots=pilots)
    np.savez("ports.npz", received=received, pilots=pilots)
    run = igops("track ports.npz --interval 5e-3 --array 2x4 -o out.npz --predict 5e-3 --every 12 --plot p.svg")
    assert run.status == 0
    tracker = Tracker(uplink, snapshot_interval=5e-3, tones=slice(6, None, 12))
    last = [tracker.step(y, pilots=sent) for y, sent in zip(received, pilots, strict=True)][-1]
    with np.load("out.npz") as saved:
        np.testing.assert_array_equal(saved["subcarriers"], np.arange(6, 96, 12))
        assert nmse_db(saved["forecast"][-1, ::2], tracker.forecast(5e-3).channels[::2]) < -60
        np.testing.assert_allclose(saved["forecast_error"][-1], tracker.forecast(5e-3).expected_error, rtol=0.01)
        for name, values in vars(last.report).items():
            np.testing.assert_allclose(saved[name][-1], values, rtol=0.01)
    rows = [line.split() for line in run.out.splitlines() if line.strip()[:1].isdigit()]
    assert [row[0] for row in rows] == ["0", "2"] * 2
    assert float(rows[1][1]) < -15  # its first sounding, and not the silence before
    assert "silent: user 1" in run.out
    picture = (tmp_path / "p.svg").read_text(encoding="utf-8")
    assert [f"User {user}" in picture for user in range(3)] == [True, False, True]
