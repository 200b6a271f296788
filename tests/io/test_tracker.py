from pathlib import Path

import numpy as np
import pytest

import igops
from igops.io import load_statistics, load_tracker, save_tracker
from tests.mimo.road import INTERVAL, Road

FIXTURE = Path(__file__).parent / "fixtures" / "version-1-tracker.npz"


def small_road():
    road = Road(snapshots=9, array=(1, 4), subcarriers=48)
    road.added[:, 1] *= 2.3
    return road


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
@pytest.mark.parametrize("count", [0, 6])
def test_a_loaded_tracker_goes_on_as_the_saved_one(tmp_path, suffix, count):
    road = small_road()
    tracker = igops.Tracker(road.uplink, snapshot_interval=INTERVAL)
    for y in road.received[:count]:
        tracker.step(y)
    save_tracker(tmp_path / f"state{suffix}", tracker)
    loaded = load_tracker(tmp_path / f"state{suffix}")
    assert (loaded.snapshots, loaded.time) == (count, tracker.time)
    np.testing.assert_equal(loaded.to_arrays(), tracker.to_arrays())
    assert igops.nmse_db(loaded.step(road.received[count]).channels, tracker.step(road.received[count]).channels) < -60


def test_a_version_1_file_still_predicts():
    road, tracker = small_road(), load_tracker(FIXTURE)
    assert tracker.snapshots == 8
    assert road.errors(tracker.predict(INTERVAL), 8).max() < 0.05
    assert road.errors(tracker.step(road.received[8]).channels, 8).max() < 0.02


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"tracker_version": 4}, "Upgrade"),
        ({"user_paths": [1, 99]}, "path_delay"),
        ({"unit": np.nan}, "unit"),
        ({"noise_levels": [-1, 1]}, "noise_levels"),
        ({"snapshot_interval": "soon"}, "snapshot_interval"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, change, words):
    with np.load(FIXTURE) as stored:
        np.savez(tmp_path / "state.npz", **(dict(stored) | change))
    with pytest.raises(igops.InputError, match=words):
        load_tracker(tmp_path / "state.npz")


def test_statistics_and_trackers_are_not_taken_for_each_other():
    with pytest.raises(igops.InputError, match="not a statistics file"):
        load_statistics(FIXTURE)
    with pytest.raises(igops.InputError, match="not a tracker file"):
        load_tracker(FIXTURE.with_name("version-1-columns.npz"))
