"""Precoders and their scores, against literal formulas, a general optimiser and draws of the error."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import igops
from igops.arrays import gaussian

USERS, ANTENNAS, TONES = 4, 8, 30


def channels(seed=0, shape=(USERS, ANTENNAS, TONES)):
    return gaussian(np.random.default_rng(seed), shape)


def uncertain(seed=0, known=(1, 0.9, 0.5, 0), tones=TONES):
    """Return a forecast whose users have two paths each, and the (user, antenna, path) root of its covariance."""
    rng, known = np.random.default_rng(seed), np.array(known)
    paths = gaussian(rng, (len(known), ANTENNAS, 2)) * [0.9, 0.45]
    root = paths * np.sqrt(1 - known)[:, None, None]
    mean = paths @ gaussian(rng, (len(known), 2, tones)) * np.sqrt(known)[:, None, None]
    return igops.Forecast(mean, 1 - known, (root @ root.conj().mT)[None], np.zeros(tones, int)), root


def drawn_rates(weights, forecast, root, noise, draws=200):
    errors = root @ gaussian(np.random.default_rng(1), (draws, len(root), 2, weights.shape[2]))
    return np.mean([igops.spectral_efficiency(weights, forecast.channels + e, noise_variance=noise) for e in errors], 0)


def test_scores_follow_their_formulas():
    weights, truth, noise = channels(1), channels(2), np.array([0.1, 0.2, 1, 3])
    rates, cosines = np.zeros((2, USERS, TONES))
    for k, tone in np.ndindex(USERS, TONES):
        h, w = truth[k, :, tone], weights[k, :, tone]
        heard = [abs(np.sum(h * weights[j, :, tone])) ** 2 for j in range(USERS)]
        rates[k, tone] = np.log2(1 + heard[k] / (sum(heard) - heard[k] + noise[k]))
        cosines[k, tone] = abs(np.vdot(w, h)) ** 2 / np.vdot(w, w).real / np.vdot(h, h).real
    np.testing.assert_allclose(igops.spectral_efficiency(weights, truth, noise_variance=noise), rates.mean(1))
    np.testing.assert_allclose(igops.sgcs(weights, truth), cosines.mean(1))


def test_sgcs_ignores_phase_timing_and_units_and_is_zero_for_no_channel():
    truth = (1e-25 * channels()).astype(np.complex64)
    estimate = truth * np.exp(1j * (2 + 0.3 * np.arange(TONES)))
    estimate[1] = 0
    np.testing.assert_allclose(igops.sgcs(estimate, truth), [1, 0, 1, 1])


@pytest.mark.parametrize("antennas", [3, 8])
def test_zero_forcing_follows_its_formula(antennas):
    truth, noise = channels(shape=(USERS, antennas, 5)) * [[[1]], [[3]], [[0.1]], [[1]]], np.array([0.1, 0.2, 0.1, 1])
    weights = igops.precode(truth, noise_variance=noise, method="rzf", power=2)
    for h, found in zip(truth.transpose(2, 0, 1), weights.transpose(2, 1, 0), strict=True):
        exact = h.conj().T @ np.linalg.inv(h @ h.conj().T + USERS * np.diag(noise) / 2)
        np.testing.assert_allclose(found, exact / np.linalg.norm(exact, axis=0) * np.sqrt(2 / USERS), atol=1e-12)


def test_a_lone_user_gets_its_matched_filter_or_its_eigenbeam():
    truth = channels()[:1]
    np.testing.assert_allclose(igops.sgcs(igops.precode(truth, noise_variance=0.1).conj(), truth), 1)
    forecast, root = uncertain(known=[0])
    weights = igops.precode(forecast, noise_variance=0.1)
    gains = np.sum(np.abs(root[0].T @ weights[0]) ** 2, axis=0)
    np.testing.assert_allclose(gains, np.linalg.norm(root[0], 2) ** 2, rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("fairness", "mean"), [(0, np.mean), (1, scipy.stats.gmean)])
def test_a_general_optimiser_adds_little_to_the_mean_rate(seed, fairness, mean):
    forecast, root = uncertain(seed, tones=1)
    paths = np.concatenate([forecast.channels, root], axis=2)

    def loss(parts):
        weights = parts.view(complex).reshape(USERS, ANTENNAS) / np.linalg.norm(parts)
        heard = np.sum(np.abs(np.einsum("kap,ja->kjp", paths, weights)) ** 2, axis=2)
        return -mean(np.log2((heard.sum(1) + 0.1) / (heard.sum(1) - heard.diagonal() + 0.1)))

    parts = igops.precode(forecast, noise_variance=0.1, fairness=fairness).ravel().view(float)
    assert loss(parts) < 0.98 * scipy.optimize.minimize(loss, parts).fun


@pytest.mark.parametrize("seed", range(3))
def test_the_covariance_raises_the_rate_on_drawn_errors(seed):
    forecast, root = uncertain(seed)
    ways = [(forecast, "wmmse"), (forecast.channels, "wmmse"), (forecast, "rzf")]
    weights = [igops.precode(known, noise_variance=0.1, method=method) for known, method in ways]
    robust, plain, forcing = (drawn_rates(own, forecast, root, 0.1) for own in weights)
    assert robust.sum() > max(plain.sum(), forcing.sum()) + 1
    assert robust[3] > 1  # this user has no mean
    assert plain[3] == forcing[3] == 0


@pytest.mark.parametrize("method", ["wmmse", "rzf"])
@pytest.mark.parametrize(("unit", "dtype"), [(1e-9, "F"), (1e9, "F"), (1e-60, "D")])
def test_units_do_not_matter(method, unit, dtype):
    forecast, _ = uncertain()
    units = unit * np.array([1, 100, 0.01, 1])
    covariance = forecast.error_covariance * units[:, None, None] ** 2
    mean = forecast.channels * units[:, None, None]
    scaled = replace(forecast, channels=mean.astype(dtype), error_covariance=covariance.astype(dtype))
    found = igops.precode(scaled, noise_variance=4 * units**2, power=40, method=method)
    assert found.dtype == dtype
    np.testing.assert_allclose(found / 40**0.5, igops.precode(forecast, noise_variance=0.1, method=method), atol=1e-3)


@pytest.mark.parametrize("method", ["wmmse", "rzf"])
@pytest.mark.parametrize("noise", [1e-30, 1e-5, 1e30])
@pytest.mark.parametrize("antennas", [1, 3, 8])
def test_the_power_is_kept_for_twins_few_antennas_and_any_snr(method, noise, antennas):
    forecast, _ = uncertain()
    mean = forecast.channels[[0, 0, 2, 3], :antennas].astype(np.complex64)
    covariance = forecast.error_covariance[..., :antennas, :antennas].astype(np.complex64)
    for known in mean, replace(forecast, channels=mean, error_covariance=covariance):
        weights = igops.precode(known, noise_variance=noise, method=method)
        np.testing.assert_allclose(np.sum(np.abs(weights) ** 2, axis=(0, 1)), 1, rtol=1e-5)


def test_fairness_serves_a_user_in_the_shadow_of_another():
    twins = channels()[[0, 0]] * [[[1]], [[0.5]]]
    weights = [igops.precode(twins, noise_variance=0.1, fairness=fairness) for fairness in (0, 0.1, 1)]
    strong, weak = np.transpose([igops.spectral_efficiency(own, twins, noise_variance=0.1) for own in weights])
    assert 2 * weak[0] < weak[1] < weak[2]
    assert np.all(np.diff(strong + weak) < 0)


def test_users_who_are_not_scheduled_or_not_known_change_nothing():
    truth, mask = channels(), np.ones((USERS, TONES), bool)
    alone = igops.precode(truth[[0, 2]], noise_variance=0.1)
    for known, scheduled in (truth, [2, 0]), (truth, [True, False] * 2), (truth * [[[1]], [[0]], [[1]], [[0]]], None):
        weights = igops.precode(known, noise_variance=0.1, scheduled=scheduled)
        np.testing.assert_allclose(weights[[0, 2]], alone)
        assert not weights[[1, 3]].any()
    mask[0, :10] = mask[:, 20:] = False
    weights = igops.precode(truth, noise_variance=0.1, scheduled=mask)
    np.testing.assert_array_equal(weights.any(axis=1), mask)
    np.testing.assert_allclose(weights[1:, :, :10], igops.precode(truth[1:, :, :10], noise_variance=0.1))
    assert not igops.precode(truth, noise_variance=0.1, scheduled=[]).any()


def test_each_sub_band_has_its_own_covariance():
    parts = [uncertain(seed)[0] for seed in range(2)]
    mean = np.stack([part.channels for part in parts], axis=3).reshape(USERS, ANTENNAS, -1)
    covariance = np.concatenate([part.error_covariance for part in parts])
    weights = igops.precode(igops.Forecast(mean, np.ones(USERS), covariance, np.tile([0, 1], TONES)), noise_variance=1)
    for number, part in enumerate(parts):
        np.testing.assert_allclose(weights[..., number::2], igops.precode(part, noise_variance=1))


def test_an_estimate_has_a_white_error():
    mean, error = channels(), np.array([0, 0.1, 0.2, 0.5])
    estimate = igops.ChannelEstimate(mean, 0.1, True, 1, "converged", "ic-siga", lambda: error)
    variance = np.mean(np.abs(mean) ** 2, axis=(1, 2)) * error / (1 - error)
    same = igops.Forecast(mean, error, np.multiply.outer(variance, np.eye(ANTENNAS))[None], np.zeros(TONES, int))
    np.testing.assert_allclose(igops.precode(estimate, noise_variance=0.1), igops.precode(same, noise_variance=0.1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": channels()[0]}, "user, antenna, tone"),
        ({"channels": channels() * np.nan}, "NaN"),
        ({"channels": replace(uncertain()[0], channels=channels()[:2])}, "give scheduled"),
        (
            {"channels": replace(uncertain()[0], error_covariance=uncertain()[0].error_covariance - np.eye(8) / 4)},
            "semi",
        ),
        ({"noise_variance": -10}, "not decibels"),
        ({"noise_variance": [1, 2]}, "each of 4 users"),
        ({"fairness": 2}, "0 to 1"),
        ({"power": 0}, "power is zero"),
        ({"power": [1, 1]}, "one number"),
        ({"method": "mrt"}, "'wmmse' or 'rzf'"),
        ({"scheduled": [4]}, "0 to 3"),
        ({"scheduled": [1, 0, 1, 1]}, "True and False"),
        ({"scheduled": [True]}, "mask of"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(igops.InputError, match=message):
        igops.precode(**({"channels": channels(), "noise_variance": 0.1} | options))


def test_scores_refuse_other_shapes():
    with pytest.raises(igops.InputError, match="same users"):
        igops.sgcs(channels()[:2], channels())
