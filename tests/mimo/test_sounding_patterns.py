"""Sounding as networks configure it: periods, hops of any kind, antenna switching, turns on a comb, early ports."""

import warnings

import numpy as np
import pytest

import igops
from igops.arrays import gaussian
from igops.io.srs import parse_resources

INTERVAL, NOISE = 5e-3, 0.1


def rays(uplink, times, doppler=(0, 0, 0), delays=(2e-7, 5e-7, 11e-7), seed=0):
    """Return (time, user, antenna, subcarrier) channels of power 1, with a path for each delay and Doppler shift."""
    gains = gaussian(np.random.default_rng(seed), (len(delays), uplink.users, uplink.antennas, 1))
    paths = gains * np.exp(-2j * np.pi * np.outer(delays, uplink.frequencies))[:, None, None]
    return np.tensordot(np.exp(2j * np.pi * np.outer(times, doppler)), paths, 1) / np.sqrt(len(delays))


def comb(users=1, subcarriers=288, **options):
    return igops.Uplink((2, 4), pilots=igops.srs_pilots(users, subcarriers, **{"comb": 2} | options))


def follow(uplink, channels, pilots, times=None, interval=INTERVAL):
    """Yield the tracker and its estimate after each snapshot."""
    tracker = igops.Tracker(uplink, snapshot_interval=interval)
    for step, values in enumerate(uplink.receive(channels, NOISE, seed=1, pilots=pilots)):
        yield tracker, tracker.step(values, pilots=pilots[step], time=None if times is None else times[step])


def hopping(uplink, spans):
    tones = np.arange(uplink.subcarriers)
    return np.array([uplink.pilots * ((tones >= first) & (tones < first + width)) for first, width in spans])


def errors(estimate, truth):
    return np.sum(np.abs(estimate - truth) ** 2, (-2, -1)) / np.sum(np.abs(truth) ** 2, (-2, -1))


def one_sounding(uplink, paths=3):
    """Return the NMSE of least squares on one sounding of the whole band, told the delays."""
    return NOISE * paths / np.sum(np.abs(uplink.pilots[0]) ** 2)


@pytest.mark.parametrize("before", [4, 1], ids=["always", "after a change"])
def test_a_terminal_with_a_longer_period_is_forecast_between_its_soundings(before):
    uplink, steps = comb(2), np.arange(100)
    pilots, channels = np.repeat(uplink.pilots[None], 100, 0), rays(uplink, steps * INTERVAL, (2, -3, 4))
    pilots[steps % np.where(steps < 20, before, 4) > 0, 1] = 0
    trackers, found = zip(*follow(uplink, channels, pilots), strict=True)
    held = errors(channels[96, 1], channels[99, 1])
    assert errors(found[-1].channels[1], channels[-1, 1]) < held / 4
    np.testing.assert_allclose(trackers[0].to_arrays()["track_period"], [INTERVAL, 4 * INTERVAL])


def test_small_hops_of_a_still_user_beat_least_squares_on_the_cyclic_prefix():
    uplink = comb()
    pilots, channels = hopping(uplink, [(5 * k % 12 * 24, 24) for k in range(48)]), rays(uplink, np.zeros(48))
    *_, (_, estimate) = follow(uplink, channels, pilots)
    # 24 subcarriers resolve 1.7 delays in the cyclic prefix, so a window needs at least two.
    assert errors(estimate.channels, channels[-1]) < 12 * one_sounding(uplink, paths=2)


def test_hops_that_resolve_no_path_beat_a_window_and_know_their_error():
    uplink = comb(4, subcarriers=48)
    pilots = hopping(uplink, [(k % 4 * 12, 12) for k in range(24)])
    channels = rays(uplink, np.zeros(24), (0,) * 6, np.linspace(2e-7, 9e-7, 6))
    rows = [
        [errors(estimate.channels, channels[0]), estimate.expected_error, tracker.prediction_error(INTERVAL)]
        for tracker, estimate in follow(uplink, channels, pilots)
    ]
    found, *expected = np.mean(rows[12:], axis=(0, 2))
    assert found < 4 * one_sounding(uplink, paths=2)
    assert np.abs(10 * np.log10(expected / found)).max() < 3


def test_a_hop_does_not_undo_the_whole_band():
    uplink = comb()
    pilots = hopping(uplink, [(0, 288)] * 24 + [(48, 24), (200, 48), (60, 100)])
    channels = rays(uplink, np.arange(27) * INTERVAL, (2, -3, 4))
    found = np.array([estimate.channels for _, estimate in follow(uplink, channels, pilots)])
    assert errors(found, channels)[24:].max() < one_sounding(uplink)


def test_hops_at_random_leave_a_bounded_state_and_a_good_estimate():
    uplink, rng = comb(), np.random.default_rng(0)
    spans = [(2 * rng.integers(0, 145 - width), 2 * width) for width in rng.integers(12, 72, 240)]
    channels, tracks, found = rays(uplink, np.zeros(240)), [], []
    for step, (tracker, estimate) in enumerate(follow(uplink, channels, hopping(uplink, spans))):
        if step % 60 == 59:
            tracks.append(len(tracker.to_arrays()["track_user"]))
            found.append(errors(estimate.channels[..., 24:-24], channels[0, ..., 24:-24]))
    assert len(set(spans)) > 200
    assert max(tracks) < 60
    assert np.mean(found) < one_sounding(uplink) * 288 / 84  # that of a hop of the mean width


def handset(uplink, channels):
    rng = np.random.default_rng(2)
    turns = np.outer(30e-9 * rng.standard_normal(len(channels)), uplink.frequencies) + rng.random((len(channels), 1))
    return channels * np.exp(2j * np.pi * turns)[:, None, None]


def test_a_handsets_hops_come_in_the_frame_of_the_last():
    uplink, found = comb(2, subcarriers=576), []
    channels = handset(uplink, rays(uplink, np.zeros(64)))
    pilots = hopping(uplink, [(144 * hop, 144) for hop in (0, 2, 1, 3)] * 16)
    for truth, (tracker, estimate) in zip(channels, follow(uplink, channels, pilots), strict=True):
        forecast = tracker.forecast(INTERVAL)
        best = np.abs(np.fft.fft(np.sum(forecast.channels.conj() * truth, axis=1), 2**16)).max(axis=1)
        aligned = 1 + (np.sum(np.abs(forecast.channels) ** 2, (1, 2)) - 2 * best) / np.sum(np.abs(truth) ** 2, (1, 2))
        found.append([errors(estimate.channels, truth), aligned, forecast.expected_error])
    as_sent, aligned, expected = np.mean(found[40:], axis=0)
    assert as_sent.max() < 0.1  # in four frames it would be 1.5
    assert np.abs(10 * np.log10(expected / aligned)).max() < 3


def test_predict_points_to_forecast_once():
    uplink = comb()
    *_, (tracker, _) = follow(uplink, handset(uplink, rays(uplink, np.zeros(16))), hopping(uplink, [(0, 288)] * 16))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert tracker.predict(0).any()
        assert not caught
        assert not tracker.predict(INTERVAL).any()
        assert not tracker.predict(INTERVAL).any()
    assert ["Call forecast" in str(own.message) for own in caught] == [True]


@pytest.mark.parametrize(("ports", "count"), [(1, 2), (1, 4), (2, 2)], ids=["1T2R", "1T4R", "2T4R"])
def test_every_antenna_of_a_switching_terminal_is_returned(ports, count):
    resources = [igops.SrsResource(nrof_srs_ports=ports, terminal=7, offset=10 * k) for k in range(count)]
    sounding = igops.Sounding([igops.SrsResource(comb_offset=1), *resources], 288)
    assert sounding.terminals.tolist() == [0] + [1] * ports * count
    uplink, pilots, times = sounding.uplink((2, 4)), sounding.pilots(0, 16 * count), sounding.times(0, 16 * count)
    np.testing.assert_array_equal(pilots[:count, 1:].any(axis=2), np.eye(count).repeat(ports, axis=1))
    channels = rays(uplink, times, (1, -1, 2))
    *_, (_, estimate) = follow(uplink, channels, pilots, times, sounding.snapshot_interval)
    assert errors(estimate.channels, channels[-1]).max() < 2 * one_sounding(uplink)


def test_switching_needs_a_guard_period_and_equal_ports():
    def pair(spacing=30e3, **second):
        resources = parse_resources([{"terminal": 0}, {"terminal": 0, **second}])
        return igops.Sounding(resources, 288, subcarrier_spacing=spacing)

    assert pair(startPosition=2).places(0, 2)[1].tolist() == [11, 13]
    for wrong in ({}, {"startPosition": 1}, {"spacing": 120e3, "startPosition": 2}, {"periodicity": 80, "offset": 40}):
        with pytest.raises(igops.InputError, match="guard period"):
            pair(**wrong)
    with pytest.raises(igops.InputError, match="same nrof_srs_ports"):
        pair(offset=1, nrof_srs_ports=2)


@pytest.mark.parametrize("kind", ["columns", "beams"])
def test_learning_from_resources_that_take_turns_on_a_comb(kind):
    sounding = igops.Sounding([igops.SrsResource(periodicity=10, offset=offset) for offset in (0, 5)], 192)
    uplink, pilots = sounding.uplink((2, 4)), sounding.pilots(0, 60)
    channels = rays(uplink, sounding.times(0, 60), (31, -47, 80))
    received, heard = uplink.receive(channels, NOISE, seed=1, pilots=pilots), pilots[52:].any(axis=2)
    statistics = igops.learn(uplink, received=received[:52], pilots=pilots[:52], kind=kind)
    found = igops.ChannelEstimator(statistics).estimate(received[52:], pilots=pilots[52:]).channels
    # Beams are on a grid, and must beat a window of the cyclic prefix: 13.5 delays.
    assert errors(found, channels[52:])[heard].mean() < one_sounding(uplink, 3 if kind == "columns" else 13.5)


def test_four_ports_that_arrive_early_stay_apart():
    uplink = comb(4, comb=4, comb_offset=0)
    channels = rays(uplink, np.arange(24) * INTERVAL, (5, -9, 12), delays=(-3e-7, 1e-7, 8e-7))
    *_, (_, estimate) = follow(uplink, channels, np.repeat(uplink.pilots[None], 24, 0))
    assert errors(estimate.channels, channels[-1]).max() < one_sounding(uplink)
    assert estimate.expected_error.max() < 2 * one_sounding(uplink)
