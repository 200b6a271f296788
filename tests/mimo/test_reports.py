"""Reports, against what the generator put in."""

import pickle
from functools import cache

import numpy as np
import pytest

import igops

UPLINK = igops.Uplink((4, 4), pilots=igops.srs_pilots(4, 816, comb=4))
RESOLUTION = 1 / (816 * 30e3)
COUNT, INTERVAL, NOISE = 40, 5e-3, 0.1
OFFSETS = {"timing_offset": [0, 200e-9, -100e-9, 50e-9], "frequency_offset": [0, 30, -45, 10]}


@cache
def drive(speed):
    paths = igops.moving_channels(UPLINK.array, 4, COUNT, speed=speed, seed=2)
    return paths, paths.response(UPLINK, clip=True) * np.sqrt([1, 4, 0.25, 1])[:, None, None]


@cache
def tracked(speed, random_phase):
    """Return the faults, and every snapshot's report, all read after the last step."""
    jitter = 30e-9 * random_phase
    faults = igops.HandsetFaults(UPLINK, COUNT, random_phase=random_phase, timing_jitter=jitter, **OFFSETS)
    received, tracker = UPLINK.receive(faults.apply(drive(speed)[1]), NOISE, seed=0), new_tracker()
    reports = [estimate.report for estimate in [tracker.step(snapshot) for snapshot in received]]
    return faults, igops.Report(**{name: np.array([vars(own)[name] for own in reports]) for name in vars(reports[0])})


def new_tracker():
    return igops.Tracker(UPLINK, snapshot_interval=INTERVAL)


def moments(values, power):
    mean = np.average(values, weights=power, axis=-1, keepdims=True)
    return mean[..., 0], np.sqrt(np.average((values - mean) ** 2, weights=power, axis=-1))


def true_delays(paths):
    """Return each user's first path, the path by which a tenth of the power has come, and the rms spread."""
    delay = np.array(paths.delays)[:, -1]
    power = np.mean(np.abs(paths.gains) ** 2, axis=(1, 3)) * (delay < UPLINK.taps * UPLINK.tap_spacing)
    tenth = np.quantile(delay, 0.1, axis=1, weights=power, method="inverted_cdf")
    return delay.min(axis=1), tenth, moments(delay, power)[1]


def true_doppler(channels):
    """Return the mean and the spread in Doppler, from the channels' derivative, if that is slow."""
    turn = np.einsum("tkal,tkal->k", channels[1:], channels[:-1].conj())
    kept = np.abs(turn) / np.sqrt(
        np.prod([np.sum(np.abs(h) ** 2, (0, 2, 3)) for h in (channels[1:], channels[:-1])], 0)
    )
    return np.array([np.angle(turn), np.sqrt(-2 * np.log(np.minimum(kept, 1)))]) / (2 * np.pi * INTERVAL)


def true_snr(channels):
    return np.mean(np.abs(channels) ** 2, axis=(-2, -1)) * np.abs(UPLINK.pilots).max() ** 2 / NOISE


@pytest.mark.parametrize("random_phase", [False, True])
def test_snr_timing_and_delay_spread_are_those_put_in(random_phase):
    (paths, channels), (faults, report) = drive(2), tracked(2, random_phase)
    first, tenth, spread = true_delays(paths)
    assert np.abs(10 * np.log10(report.snr / true_snr(channels)))[2:].max() < 0.5
    own = (report.timing - faults.timing)[COUNT // 2 :]
    assert np.all((own > first - RESOLUTION) & (own < tenth + RESOLUTION))
    assert np.diff(own, axis=0).std(axis=0).max() < RESOLUTION / 8
    np.testing.assert_allclose(report.delay_spread[-1], spread, rtol=0.1, atol=RESOLUTION / 4)


@pytest.mark.parametrize("speed", [0, 2])
def test_frequency_offset_and_doppler_are_those_put_in(speed):
    (faults, report), (mean, spread) = tracked(speed, False), true_doppler(drive(speed)[1])
    resolution = 1 / (32 * INTERVAL)
    np.testing.assert_allclose(report.frequency_offset[-1], faults.frequency_offset + mean, atol=resolution / 2)
    np.testing.assert_allclose(report.doppler[-1], spread, atol=resolution / 2)
    assert np.isnan(report.doppler[0]).all()


def test_a_new_phase_hides_the_frequency_offset_but_not_the_spread():
    report = tracked(2, True)[1]
    assert np.isnan(report.frequency_offset[COUNT // 2 :]).all()
    np.testing.assert_allclose(report.doppler[-1], true_doppler(drive(2)[1])[1], atol=1 / (32 * INTERVAL))


def test_a_report_is_that_of_its_snapshot_whenever_it_is_read():
    received = UPLINK.receive(drive(2)[1][:14], NOISE, seed=0)
    eager, lazy, out = new_tracker(), new_tracker(), np.empty(drive(2)[1].shape[1:], received.dtype)
    at_once = [pickle.loads(pickle.dumps(eager.step(snapshot))) for snapshot in received]
    for one, two in zip(at_once, [lazy.step(snapshot, out=out) for snapshot in received], strict=True):
        np.testing.assert_equal(vars(one.report), vars(two.report))


def test_silent_users_and_hops_that_wait_their_turn():
    channels, tracker, errors, stated = drive(2)[1], new_tracker(), [], []
    for t in range(COUNT):
        pilots = UPLINK.pilots * ((np.arange(816) < 384) == t % 2) * [[1], [1], [1], [0]]
        estimate = tracker.step(UPLINK.receive(channels[t], NOISE, seed=t, pilots=pilots), pilots=pilots)
        error = np.mean(np.abs(estimate.channels - channels[t]).reshape(4, 16, 17, 48) ** 2, axis=(1, 3))
        errors.append(error / np.mean(np.abs(channels[t]) ** 2, axis=(1, 2))[:, None])
        stated.append(estimate.report.sub_band_error)
    errors, stated = (np.mean(values[COUNT // 2 + 1 :: 2], axis=0) for values in (errors, stated))
    for hop in (slice(8), slice(8, None)):  # just sounded, and waiting
        assert np.abs(10 * np.log10(stated[:, hop].mean(axis=1) / errors[:, hop].mean(axis=1))).max() < 3
    np.testing.assert_allclose(estimate.report.sub_band_error.mean(axis=1), estimate.expected_error)
    assert np.all(stated[:3, 8:].min(axis=1) > stated[:3, :8].max(axis=1))
    figures = [values for name, values in vars(estimate.report).items() if name != "sub_band_error"]
    assert np.isnan(figures).tolist() == [[False, False, False, True]] * 5


def test_an_estimator_reports_what_one_snapshot_can_tell():
    paths, channels = drive(2)
    tracker, faults = new_tracker(), igops.HandsetFaults(UPLINK, 3, timing_jitter=100e-9)
    for snapshot in UPLINK.receive(channels[:-3], NOISE, seed=0):
        tracker.step(snapshot)
    pilots = np.array([UPLINK.pilots] * 3)
    pilots[0, 2] = pilots[2, 2] = 0
    received = UPLINK.receive(heard := faults.apply(channels[-3:]), NOISE, seed=1, pilots=pilots)
    estimator = igops.ChannelEstimator(tracker.statistics())
    estimate, (first, tenth, spread), sent = (
        estimator.estimate(received, pilots=pilots),
        true_delays(paths),
        pilots.any(2),
    )
    report, own = estimate.report, estimate.report.timing - faults.timing
    assert np.isnan([report.snr, report.timing]).tolist() == [(~sent).tolist()] * 2
    assert np.isnan([report.frequency_offset, report.doppler]).all()
    assert np.abs(10 * np.log10(report.snr / true_snr(heard)))[sent].max() < 0.5
    assert np.all(((own > first - RESOLUTION) & (own < tenth + RESOLUTION))[sent])
    assert np.abs(own - own[1])[sent].max() < RESOLUTION / 8
    np.testing.assert_allclose(report.delay_spread[0], spread, rtol=0.1, atol=RESOLUTION / 4)
    np.testing.assert_allclose(report.sub_band_error.mean(axis=2), estimate.expected_error, rtol=1e-3)
    assert estimator.estimate(received[1]).report.sub_band_error.shape == (4, 17)


def test_a_doppler_spread_is_seen_through_its_aliases():
    fine = igops.moving_channels(UPLINK.array, 4, 10 * COUNT, speed=17, snapshot_interval=INTERVAL / 5, seed=2)
    tapered = np.array(fine.gains) * np.hanning(10 * COUNT)[:, None, None]
    spectrum = np.sum(np.abs(np.fft.fft(tapered, axis=1)) ** 2, axis=(2, 3))
    spread = moments(np.tile(np.fft.fftfreq(10 * COUNT, INTERVAL / 5), (4, 1)), spectrum)[1]
    paths = igops.moving_channels(UPLINK.array, 4, COUNT, speed=17, snapshot_interval=2 * INTERVAL, seed=2)
    tracker = igops.Tracker(UPLINK, snapshot_interval=2 * INTERVAL)
    last = [tracker.step(y) for y in UPLINK.receive(paths.response(UPLINK, clip=True), NOISE, seed=0)][-1]
    # With its aliases, a flat spectrum has 29 Hz.
    assert spread.min() > 2 * 29
    assert np.abs(np.log2(last.report.doppler / spread)).max() < 1
