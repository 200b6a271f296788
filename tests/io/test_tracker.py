import re
from pathlib import Path

import numpy as np
import pytest

import igops
from igops.io import load_statistics, load_tracker, save_tracker
from igops.io.writers import write_arrays
from igops.mimo.model.schema import ENTRIES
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


@pytest.mark.parametrize("name", ["version-1-tracker", "version-2-tracker-whole", "version-3-tracker"])
def test_a_file_of_each_version_still_predicts_and_goes_on(name):
    road, tracker = small_road(), load_tracker(FIXTURE.with_stem(name))
    assert tracker.snapshots == 8
    assert road.errors(tracker.predict(INTERVAL), 8).max() < 0.05
    assert road.errors(tracker.step(road.received[8]).channels, 8).max() < 0.02


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5", None])
@pytest.mark.parametrize("name", ["version-2-tracker", "version-2-tracker-whole"])
def test_version_2_predicts_what_its_release_did(tmp_path, name, suffix):
    with np.load(FIXTURE.with_stem(name)) as stored, np.load(FIXTURE.with_stem("version-2-predictions")) as released:
        arrays, predicted, expected = dict(stored), released[name], released[f"{name}-error"]
    if suffix:
        write_arrays(tmp_path / f"state{suffix}", list(arrays.items()))
        tracker = load_tracker(tmp_path / f"state{suffix}")
    else:  # as its to_arrays gave them
        tracker = igops.Tracker.from_arrays({key: own for key, own in arrays.items() if key != "tracker_version"})
    assert igops.nmse_db(tracker.predict(INTERVAL)[..., ::8], predicted) < -60
    np.testing.assert_allclose(tracker.prediction_error(INTERVAL), expected, rtol=1e-2)


def test_the_manual_lists_every_entry_with_its_axes():
    manual = (Path(__file__).parents[2] / "docs" / "formats.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \| ([\w, ]*?) ?\|", manual.split("## The tracker file")[1].split("\n## ")[0], re.M)
    assert dict(rows) == {name: ", ".join(entry.axes.split()) for name, entry in ENTRIES.items()}


@pytest.mark.parametrize("spoil", [lambda values: values.ravel()[1:], lambda values: values * np.nan])
def test_any_damaged_entry_is_refused(spoil):
    arrays = load_tracker(FIXTURE.with_stem("version-3-tracker")).to_arrays()
    for name in ENTRIES:
        with pytest.raises(igops.InputError, match="no valid"):
            igops.Tracker.from_arrays(arrays | {name: spoil(arrays[name])})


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
