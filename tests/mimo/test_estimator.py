"""The channel estimator: its answer, its noise measure, its expected error and its warnings."""

import numpy as np
import pytest

from igops import ChannelEstimator, InputError, ModelWarning, Statistics, Uplink, clustered_channels, learn, nmse_db

UPLINK = Uplink((4, 4), 3, subcarriers=48)
CHANNELS = clustered_channels((4, 4), 3, 100, seed=2).response(UPLINK, clip=True)
SCORED = CHANNELS[60:]
RECEIVED = UPLINK.receive(SCORED, 0.01, seed=0)


@pytest.fixture(scope="module", params=["beams", "columns"])
def statistics(request):
    return learn(UPLINK, channels=CHANNELS[:60], kind=request.param)


@pytest.fixture(scope="module")
def estimator():
    return ChannelEstimator(learn(UPLINK, channels=CHANNELS[:60]))


def test_the_estimate_and_its_error_are_those_of_the_dense_posterior(rng):
    uplink = Uplink((2, 2), 2, subcarriers=24)
    power = rng.random((2, uplink.beams, uplink.taps)) ** 4
    basis = np.kron(np.kron(*uplink.steering()), uplink.delay_matrix(np.arange(uplink.taps)))
    covariances = (basis * power.reshape(2, 1, -1)) @ basis.conj().T
    sent = np.tile(uplink.pilots, 4)
    crossed = covariances * sent.conj()[:, None]
    filters = crossed @ np.linalg.inv(np.sum(sent[..., None] * crossed, axis=0) + 0.5 * np.eye(96))
    error = np.einsum("kii->ki", covariances - filters @ crossed.conj().mT).real

    estimator = ChannelEstimator(Statistics.from_beam_power(uplink, power), check=False)
    received = rng.normal(size=(4, 24)) + 1j * rng.normal(size=(4, 24))
    estimate = estimator.estimate(received, noise_variance=0.5)
    np.testing.assert_allclose(estimate.channels.reshape(2, -1), filters @ received.ravel(), atol=1e-9)
    np.testing.assert_allclose(estimator.expected_error(0.5), error.mean(axis=1) / power.sum(axis=(1, 2)), rtol=0.2)
    np.testing.assert_allclose(estimator.error_variance(0.5).reshape(2, -1), error, rtol=0.6)


@pytest.mark.parametrize("split", ["ic-siga", "ic-iga", "iga", "mmse"])
def test_every_split_runs_on_learned_columns(split):
    statistics = learn(UPLINK, channels=CHANNELS[:60], columns_per_user=15)
    received = UPLINK.receive(SCORED[0], 1.0, seed=0)
    estimate = ChannelEstimator(statistics, split=split, tol=1e-5).estimate(received, noise_variance=1.0)
    matrix, noise = statistics.operator().todense(), statistics.effective_noise(1.0)
    normal = matrix.conj().T @ matrix + np.diag(noise / statistics.prior_variance)
    exact = statistics.channels(np.linalg.solve(normal, matrix.conj().T @ received.ravel()))
    assert (estimate.method.lower(), estimate.converged) == (split, True)
    assert nmse_db(estimate.channels, exact) < -60


@pytest.mark.parametrize("snapshots", [1, 20])
@pytest.mark.parametrize("noise", [10, 1, 0.1, 0.01])
def test_the_noise_is_found_within_1_db(statistics, noise, snapshots):
    estimate = ChannelEstimator(statistics).estimate(UPLINK.receive(SCORED[:snapshots], noise, seed=1))
    assert abs(10 * np.log10(estimate.noise_variance / noise)) < 1


def test_the_noise_is_found_where_the_users_fill_every_direction():
    uplink = Uplink((2, 2), 13, subcarriers=48, users_per_root=13)
    channels = clustered_channels((2, 2), 13, 48, seed=3).response(uplink)
    estimator = ChannelEstimator(learn(uplink, channels=channels[:40]))
    assert abs(10 * np.log10(estimator.estimate(uplink.receive(channels[40:], 0.01, seed=0)).noise_variance / 0.01)) < 1


def test_a_path_that_the_statistics_lack_is_not_taken_for_noise(estimator):
    stray = 0.5 * SCORED[:, 0, :, :1] * UPLINK.delay_matrix([50.0])[:, 0]
    with pytest.warns(ModelWarning):
        estimate = estimator.estimate(RECEIVED + stray)
    assert nmse_db(estimate.channels, SCORED) < -18  # it lies in no user's window
    assert abs(10 * np.log10(estimate.noise_variance / 0.01)) < 1


@pytest.mark.parametrize("noise", [10, 0.1, 0.01])
def test_each_users_expected_error_is_within_3_db(estimator, noise):
    estimate = estimator.estimate(UPLINK.receive(SCORED, noise, seed=0), noise_variance=noise)
    measured = np.mean(np.abs(estimate.channels - SCORED) ** 2, axis=(0, 2, 3))
    assert np.abs(10 * np.log10(estimator.expected_error(noise) / measured)).max() < 3


def test_a_user_who_does_not_sound_has_no_estimate_and_an_error_of_one(estimator):
    pilots = UPLINK.pilots * [[1], [0], [1]]
    estimate = estimator.estimate(UPLINK.receive(SCORED, 0.1, seed=0, pilots=pilots), pilots=pilots)
    assert not estimate.channels[:, 1].any()
    np.testing.assert_allclose(estimator.expected_error(0.1, pilots=pilots), [0, 1, 0], atol=0.02)


@pytest.mark.parametrize("snapshots", [3, 30])
def test_pilots_may_change_in_each_snapshot(estimator, rng, snapshots):
    pilots = np.exp(2j * np.pi * rng.random((snapshots, 3, 48)))
    received = UPLINK.receive(SCORED[:snapshots], 0.01, seed=0, pilots=pilots)
    together = estimator.estimate(received, noise_variance=0.01, pilots=pilots).channels
    last = estimator.estimate(received[-1], noise_variance=0.01, pilots=pilots[-1]).channels
    np.testing.assert_allclose(together[-1], last, atol=1e-4)
    assert nmse_db(together, SCORED[:snapshots]) < -25


@pytest.mark.parametrize("noise", [0, None])
def test_noise_free_input_is_estimated(estimator, noise):
    assert nmse_db(estimator.estimate(UPLINK.receive(SCORED, 0), noise_variance=noise).channels, SCORED) < -35


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_the_precision_is_that_of_the_input(estimator, dtype):
    assert estimator.estimate(RECEIVED.astype(dtype)).channels.dtype == dtype


def changed(user, factor):
    channels = SCORED.copy()
    channels[:, user] *= factor
    return UPLINK.receive(channels, 0.01, seed=0)


@pytest.mark.filterwarnings("ignore::igops.ModelWarning")
@pytest.mark.parametrize(
    ("received", "noise", "message"),
    [
        (changed(1, 10), 0.01, r"User 1 came in \d+ dB stronger"),
        (changed(1, 0), 0.01, r"User 1 came in \d+ dB weaker"),
        (changed(2, 1 + UPLINK.delay_matrix([14.0])[:, 0]), 0.01, r"lack arrives .*from user 2 at 4\.86 µs"),
        (UPLINK.receive(SCORED, 1, seed=0), 0.01, "above the noise"),
        (RECEIVED, 20, "not an SNR in decibels"),
        (RECEIVED.reshape(-1, 4, 4, 48).swapaxes(1, 2).reshape(-1, 16, 48), 0.01, "antennas"),
    ],
    ids=["stronger", "absent", "late path", "noise too low", "noise too high", "antenna order"],
)
def test_data_that_contradict_the_statistics_are_reported(estimator, received, noise, message):
    with pytest.warns(ModelWarning, match=message):
        estimator.estimate(received, noise_variance=noise)


@pytest.mark.parametrize("seed", range(3))
def test_a_user_far_above_its_statistics_spoils_no_one(seed):
    channels = clustered_channels((4, 4), 3, 66, seed=seed).response(UPLINK, clip=True)
    statistics, truth = learn(UPLINK, channels=channels[:60]), channels[60:] * np.array([1, 10, 1])[:, None, None]
    received = UPLINK.receive(truth, 1e-3, seed=0)
    adapted, plain = (
        ChannelEstimator(statistics, check=False, adapt=adapt).estimate(received, noise_variance=1e-3).channels
        for adapt in (True, False)
    )
    for user in range(3):
        assert nmse_db(adapted[:, [user]], truth[:, [user]]) < nmse_db(plain[:, [user]], truth[:, [user]]) + 1


def test_the_check_can_be_turned_off(estimator, recwarn):
    ChannelEstimator(estimator.statistics, check=False).estimate(changed(1, 10))
    assert not recwarn


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"received": RECEIVED.mT}, "order of the axes"),
        ({"received": RECEIVED[:0]}, "no snapshot"),
        ({"received": np.full((16, 48), np.inf)}, "received"),
        ({"noise_variance": -1}, "noise_variance"),
        ({"noise_variance": [1, 2]}, "one number"),
        ({"pilots": UPLINK.pilots.T}, "pilots has shape"),
        ({"pilots": UPLINK.hopping_pilots(40, 0), "callback": print}, "same pilots"),
    ],
)
def test_bad_input_is_named(estimator, arguments, message):
    with pytest.raises(InputError, match=message):
        estimator.estimate(**{"received": RECEIVED} | arguments)


def test_statistics_must_be_statistics():
    with pytest.raises(InputError, match=r"igops\.learn"):
        ChannelEstimator(UPLINK)
