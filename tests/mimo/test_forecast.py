"""Forecasts for handsets, whose phase and timing are new in each sounding, beside channels known at any time."""

import numpy as np
import pytest

import igops
from igops.arrays import gaussian
from igops.mimo.model.record import channel_products
from tests.mimo.cell import decibels
from tests.mimo.handsets import CARRIER, Handsets, aligned_error, cosine

WIDE = 1632  # subcarriers, on which the drift of a delay shows


@pytest.mark.parametrize("speed", [3, 15, 30])
def test_a_period_ahead_is_far_better_than_holding_and_knows_its_error(speed):
    error, expected, forecast, held = Handsets(speed, 20e-3).scores(28, [20e-3], 18)
    assert np.all(1 - forecast < (1 - held) / 2)
    assert np.abs(decibels(expected / error)).max() < 3


@pytest.mark.parametrize("steady", [True, False])
def test_the_drift_of_the_delays_resolves_aliases(steady):
    """At 15 km/h and 20 ms, Doppler shifts reach twice what the soundings tell apart."""
    users = Handsets(15, 20e-3, subcarriers=WIDE, steady=steady)
    error, expected, forecast, held = users.scores(30, [5e-3, 10e-3, 15e-3], 22)
    assert np.all(1 - forecast < (1 - held) / 2)
    # One wrong alias decides a user's error here, so the expected error can hold only in the mean over users.
    assert abs(decibels(expected.mean() / error.mean())) < 3


@pytest.mark.parametrize("drift", [True, False])
def test_the_carrier_is_found_only_where_delays_drift(drift):
    *_, (_, tracker, _) = Handsets(15, 20e-3, subcarriers=WIDE, drift=drift).sound(24)
    found = tracker.to_arrays()["track_carrier"] / tracker.uplink.tap_spacing
    # A tenth of a cycle at the largest shift, of one cycle in a period.
    np.testing.assert_allclose(found, CARRIER * drift, rtol=0.1)


def test_shifts_that_are_not_aliased_are_forecast_between_soundings():
    _, _, forecast, held = Handsets(15, 10e-3, steady=True).scores(28, [5e-3], 20)
    assert np.all(forecast > held + 0.1)


def test_aliases_that_stay_open_leave_the_directions_in_the_covariance():
    users = Handsets(60, 20e-3, drift=False)
    *_, (time, tracker, _) = users.sound(24)
    forecast = tracker.forecast(10e-3)
    truth = np.concatenate([users.channels(time + later) for later in np.linspace(0, 0.5, 40)], axis=2)
    exact = truth @ truth.conj().mT / truth.shape[2]
    held = forecast.error_covariance[0] + forecast.channels @ forecast.channels.conj().mT / forecast.channels.shape[2]
    assert forecast.expected_error.min() > 0.5
    # A cluster's power is known from 24 fades, to a fifth. This is twice that.
    assert np.all(np.linalg.norm(held - exact, axis=(1, 2)) < 0.4 * np.linalg.norm(exact, axis=(1, 2)))


def test_from_the_first_sounding_a_walker_is_served_as_by_holding_or_better():
    users = Handsets(3, 10e-3)
    for time, tracker, estimate in users.sound(10):
        for lead in (5e-3, 10e-3):
            truth = users.channels(time + lead)
            # The forecast leaves out what is in no mode yet, which is the estimate's noise: about −17 dB at first.
            assert np.all(cosine(tracker.forecast(lead).channels, truth) > cosine(estimate.channels, truth) - 0.04)


def test_it_has_the_phase_and_the_timing_of_the_last_sounding():
    *_, (_, tracker, estimate) = Handsets(3, 20e-3).sound(12)
    assert igops.nmse_db(tracker.forecast(0).channels, estimate.channels) < -20


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_ports_of_a_terminal_share_one_phase_and_timing(seed):
    users, rows = Handsets(15, 10e-3, users=1, ports=2, subcarriers=WIDE, seed=seed), []
    for count, (time, tracker, _) in enumerate(users.sound(32)):
        for lead in (5e-3, 10e-3) if count >= 26 else ():
            guess, truth = tracker.forecast(lead).channels, users.channels(time + lead)
            together = aligned_error(guess.reshape(1, -1, WIDE), truth.reshape(1, -1, WIDE))[0]
            rows.append([aligned_error(guess, truth).mean(), together])
    apart, together = np.mean(rows, axis=0)
    assert together < min(1.25 * apart, 0.1)


def test_less_noise_never_harms_a_prediction():
    """Forty paths within three resolutions, whose weak modes only stand out of a low noise."""
    rng, uplink = np.random.default_rng(0), igops.Uplink((2, 8), pilots=np.ones((1, 144), complex), subcarriers=144)
    space = np.exp(1j * np.outer(rng.uniform(-2, 2, 40), np.arange(16))) * gaussian(rng, (40, 1)) / np.sqrt(40)
    tones = np.exp(-2j * np.pi * np.outer(rng.uniform(0.1e-6, 0.8e-6, 40), uplink.frequencies))
    turns = np.exp(2j * np.pi * np.outer(np.arange(18), rng.choice(rng.uniform(-0.3, 0.3, 5), 40)))
    channels, noise, errors = np.einsum("tp,pa,pf->taf", turns, space, tones), gaussian(rng, (16, 16, 144)), []
    for snr_db in (0, 12, 25):
        tracker = igops.Tracker(uplink, snapshot_interval=2.5e-3)
        for snapshot in channels[:16] + noise * 10 ** (-snr_db / 20):
            tracker.step(snapshot)
        errors.append(igops.nmse_db(tracker.predict(5e-3)[0], channels[17]))
    assert errors == sorted(errors, reverse=True)


def test_a_saved_tracker_forecasts_the_same():
    *_, (_, tracker, _) = Handsets(15, 20e-3, users=1, subcarriers=WIDE).sound(14)
    saved, first = igops.Tracker.from_arrays(tracker.to_arrays()).forecast(5e-3), tracker.forecast(5e-3)
    assert igops.nmse_db(saved.channels, first.channels) < -80  # single precision
    np.testing.assert_allclose(saved.expected_error, first.expected_error, rtol=1e-3)


def test_before_any_signal_nothing_is_known():
    forecast = igops.Tracker(Handsets(3, 20e-3).uplink, snapshot_interval=20e-3).forecast(5e-3)
    assert not forecast.channels.any()
    np.testing.assert_array_equal(forecast.expected_error, 1)


def test_products_over_the_band_are_those_of_the_channels():
    rng, tones = np.random.default_rng(0), (np.arange(500) + 0.5) / 500 - 0.5
    delay, gains = rng.uniform(0, 5, 6), gaussian(rng, (3, 6, 4)).astype(np.complex64)
    channels = (np.exp(-2j * np.pi * np.outer(tones, delay)) @ gains).reshape(3, -1)
    exact = channels.conj() @ channels.T / len(tones)
    np.testing.assert_allclose(channel_products(delay, 1.0, tuple(gains)), exact, atol=1e-3 * abs(exact).max())
