"""Users who sound a part of the band at a time, and ports that share a terminal."""

from pathlib import Path

import numpy as np
import pytest

import igops
from igops.arrays import gaussian
from igops.io import load_tracker, save_tracker
from igops.mimo.system.hops import covered_band

HOPS = igops.Sounding([igops.SrsResource(c_srs=24, b_srs=2, periodicity=10)], 1152)


def drive(sounding, doppler, count):
    """Return the system, and the pilots, time, channel and received values of each snapshot of two paths."""
    uplink, rng, times = sounding.uplink((2, 4)), np.random.default_rng(0), sounding.times(0, count)
    paths = (
        gaussian(rng, (2, uplink.users, 8, 1))
        * np.exp(-2j * np.pi * np.outer([2e-7, 7e-7], uplink.frequencies))[:, None, None]
    )
    channels = np.tensordot(np.exp(2j * np.pi * np.outer(times, doppler)), paths, 1)
    pilots = sounding.pilots(0, count)
    return uplink, list(zip(pilots, times, channels, uplink.receive(channels, 0.1, seed=1, pilots=pilots), strict=True))


def follow(tracker, snapshots):
    """Return the mean error, and the expected one, in decibels."""
    found = [tracker.step(y, pilots=sent, time=time) for sent, time, _, y in snapshots]
    half = len(found) // 2
    error = igops.nmse_db(
        np.array([own.channels for own in found[half:]]), np.array([own[2] for own in snapshots[half:]])
    )
    return error, 10 * np.log10(np.mean([own.expected_error for own in found[half:]]))


@pytest.mark.parametrize("doppler", [(3, -6), (17, -19)], ids=["slow", "near the sweep's limit"])
def test_the_whole_band_is_filled_in(doppler):
    uplink, snapshots = drive(HOPS, doppler, 80)
    error, expected = follow(igops.Tracker(uplink, snapshot_interval=5e-3), snapshots)
    assert error < -18
    assert abs(error - expected) < 6


def test_an_aliased_user_is_never_worse_than_no_prediction_and_says_so():
    uplink, snapshots = drive(HOPS, (53, -45), 80)
    error, expected = follow(igops.Tracker(uplink, snapshot_interval=5e-3), snapshots)
    assert error < -1
    assert abs(error - expected) < 1.5


def test_repeated_symbols():
    resource = igops.SrsResource(c_srs=24, b_srs=1, periodicity=10, nrof_symbols=2, repetition_factor=2)
    uplink, snapshots = drive(igops.Sounding([resource], 1152), (3, -6), 60)
    assert follow(igops.Tracker(uplink, snapshot_interval=5e-3), snapshots)[0] < -20


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_a_saved_tracker_keeps_its_parts(tmp_path, suffix):
    uplink, snapshots = drive(HOPS, (3, -6), 14)
    follow(tracker := igops.Tracker(uplink, snapshot_interval=5e-3), snapshots)
    save_tracker(tmp_path / f"state{suffix}", tracker)
    loaded = load_tracker(tmp_path / f"state{suffix}", tones=slice(6, None, 12))
    assert igops.nmse_db(loaded.predict(5e-3), tracker.predict(5e-3)[..., 6::12]) < -60


def test_a_version_2_file_still_predicts():
    sounding = igops.Sounding([igops.SrsResource(c_srs=4, b_srs=1, periodicity=10)], 192)
    tracker = load_tracker(Path(__file__).parents[1] / "io/fixtures/version-2-tracker.npz")
    assert igops.nmse_db(tracker.predict(5e-3), drive(sounding, (3, -6), 21)[1][20][2]) < -12


def test_its_statistics_serve_an_estimator():
    uplink, snapshots = drive(HOPS, (3, -6), 41)
    follow(tracker := igops.Tracker(uplink, snapshot_interval=5e-3), snapshots[:40])
    sent, _, truth, y = snapshots[40]
    found = igops.ChannelEstimator(tracker.statistics()).estimate(y, pilots=sent, noise_variance=0.1).channels
    assert igops.nmse_db(found[..., :288], truth[..., :288]) < -20


def test_compact_results_and_a_reused_array():
    uplink, snapshots = drive(igops.Sounding([igops.SrsResource()], 288), (3, -6), 4)
    whole, few = (igops.Tracker(uplink, snapshot_interval=0.02, tones=tones) for tones in (None, [200, 7, 8]))
    out = np.empty((1, 8, 3), complex)
    for *_, y in snapshots:
        assert few.step(y, out=out).channels is out
        assert igops.nmse_db(out, whole.step(y).channels[..., [200, 7, 8]]) < -60
    with pytest.raises(igops.InputError, match="out must be"):
        whole.step(y, out=out)


def test_a_sounding_covers_its_hop_with_the_gaps_of_its_comb_or_else_the_whole_band():
    uplink, band = igops.Uplink((1, 2), pilots=np.ones((1, 96))), np.arange(96)
    np.testing.assert_array_equal(covered_band(uplink, np.arange(25, 48, 4), band), np.arange(24, 48))
    np.testing.assert_array_equal(covered_band(uplink, np.arange(1, 72, 4), band), band)
    np.testing.assert_array_equal(covered_band(uplink, np.arange(25, 48, 4), np.arange(24, 48)), band)


def test_users_with_hops_of_different_sizes_are_tracked_side_by_side():
    resources = [igops.SrsResource(c_srs=13, b_srs=size, comb_offset=size, periodicity=10) for size in (0, 1)]
    uplink, snapshots = drive(igops.Sounding(resources, 576), (3, -6), 40)
    assert follow(igops.Tracker(uplink, snapshot_interval=5e-3), snapshots)[0] < -22
