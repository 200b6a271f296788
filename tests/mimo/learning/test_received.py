"""Learning from received pilots alone."""

import numpy as np
import pytest

from igops import ChannelEstimator, ModelWarning, Uplink, clustered_channels, learn, nmse_db, srs_pilots
from igops.mimo import normalized_errors
from igops.mimo.receiver.antenna_order import find_order

UPLINK = Uplink((4, 4), 3, subcarriers=48)
CHANNELS = clustered_channels((4, 4), 3, 48, seed=4).response(UPLINK, clip=True)
TRAINING, SCORED = CHANNELS[:40], CHANNELS[40:]
# Clipped channels fill their windows to the end, and cannot be told from channels that go on.
window_is_full = pytest.mark.filterwarnings("ignore:The paths of .* reach the end")


def estimate(statistics, channels, noise):
    return (
        ChannelEstimator(statistics, check=False).estimate(statistics.uplink.receive(channels, noise, seed=0)).channels
    )


@window_is_full
@pytest.mark.parametrize("users", [3, 16])
def test_columns_from_pilots_beat_the_papers_model_from_true_channels(users):
    uplink = Uplink((4, 8), users, subcarriers=48)
    channels = clustered_channels((4, 8), users, 64, seed=4).response(uplink, clip=True)
    ours = learn(uplink, received=uplink.receive(channels[:60], 0.1, seed=1))
    paper = learn(uplink, channels=channels[:60], kind="paper")
    for noise in (0.1, 1e-3):
        figures = [nmse_db(estimate(statistics, channels[60:], noise), channels[60:]) for statistics in (ours, paper)]
        assert figures[0] < figures[1]


@window_is_full
@pytest.mark.parametrize("kind", ["paper", "beams", "columns"])
@pytest.mark.parametrize("noise", [10, 0.3, 0.01])
def test_the_noise_and_each_users_power_are_found(kind, noise):
    statistics = learn(UPLINK, received=UPLINK.receive(TRAINING, noise, seed=1), kind=kind)
    assert statistics.noise_variance == pytest.approx(noise, rel=0.1)
    np.testing.assert_allclose(statistics.user_power, np.mean(np.abs(TRAINING) ** 2, axis=(0, 2, 3)), rtol=0.3)


@window_is_full
@pytest.mark.parametrize("kind", ["beams", "columns"])
def test_units_do_not_matter(kind):
    def figure(scale, amplitude):
        uplink = UPLINK.with_pilots(amplitude * UPLINK.pilots)
        unit, channels = (scale * amplitude) ** 2, CHANNELS * np.float32(scale)
        statistics = learn(uplink, received=uplink.receive(channels[:40], 0.1 * unit, seed=1), kind=kind)
        return nmse_db(estimate(statistics, channels[40:], 0.01 * unit), channels[40:])

    assert [figure(1e-6, 1), figure(1e-15, 30)] == pytest.approx([figure(1, 1)] * 2, abs=0.1)


@window_is_full
@pytest.mark.parametrize("source", ["channels", "received"])
def test_a_weak_user_is_estimated_between_two_that_are_30_db_stronger(source):
    channels = CHANNELS * np.float32([10**1.5, 1, 10**1.5])[:, None, None]
    training = channels[:40] if source == "channels" else UPLINK.receive(channels[:40], 0.1, seed=1)
    errors = normalized_errors(estimate(learn(UPLINK, **{source: training}), channels[40:], 0.1), channels[40:])
    assert np.all(10 * np.log10(errors.mean(axis=0)) < [-30, -12, -30])


def with_echo(channels):
    """Give user 0 one echo at the end of its window, and another in the window of user 1."""
    echo = clustered_channels((4, 4), 1, len(channels), line_of_sight=True, seed=7).response(UPLINK.with_users(1))
    result = channels.copy()
    result[:, :1] += echo * 0.3 * UPLINK.delay_matrix([5.2])[:, 0]
    result[:, :1] += echo[::-1, :, ::-1] * 0.6 * UPLINK.delay_matrix([UPLINK.taps + 3.3])[:, 0]
    return result


@pytest.mark.parametrize("kind", ["beams", "columns"])
def test_changing_pilots_tell_a_late_path_from_the_next_users(kind):
    channels = with_echo(CHANNELS)
    with pytest.warns(ModelWarning, match=r"paths of users? 0.* reach the end .* pilots that change"):
        fixed = learn(UPLINK, received=UPLINK.receive(channels[:40], 0.1, seed=1), kind=kind)
    pilots = UPLINK.hopping_pilots(40, seed=0)
    received = UPLINK.receive(channels[:40], 0.1, seed=1, pilots=pilots)
    changing = learn(UPLINK, received=received, pilots=pilots, kind=kind)
    late = changing.column_delays > (UPLINK.taps + 1) * UPLINK.tap_spacing
    late_power = np.bincount(changing.column_users[late], changing.prior_variance[late], 3)
    np.testing.assert_allclose(late_power, [0.36, 0, 0], atol=0.08)
    figures = [nmse_db(estimate(statistics, channels[40:], 0.1), channels[40:]) for statistics in (changing, fixed)]
    assert figures[0] < figures[1] - 6


@pytest.mark.parametrize("seed", [0, 5, 7])
def test_pilots_that_confuse_two_users_in_some_snapshots_leave_no_false_path(seed):
    pilots = UPLINK.hopping_pilots(40, seed=seed)
    statistics = learn(UPLINK, received=UPLINK.receive(TRAINING, 0.1, seed=1, pilots=pilots), pilots=pilots)
    early = statistics.column_delays < -3 * UPLINK.tap_spacing
    assert statistics.prior_variance[early].sum() < 0.005
    np.testing.assert_allclose(statistics.user_power, np.mean(np.abs(TRAINING) ** 2, axis=(0, 2, 3)), rtol=0.08)


def test_short_channels_under_fixed_pilots_give_no_warning():
    channels = TRAINING.mean(axis=3, keepdims=True) * UPLINK.delay_matrix([1.4])[:, 0]
    statistics = learn(UPLINK, received=UPLINK.receive(channels, 0.01, seed=1))
    strong = statistics.prior_variance > 0.01 * statistics.user_power[statistics.column_users]
    np.testing.assert_allclose(statistics.column_delays[strong] / UPLINK.tap_spacing, 1.4, atol=0.1)


@window_is_full
def test_users_with_the_same_pilot_are_named():
    uplink = UPLINK.with_pilots(UPLINK.pilots[[0, 1, 0]])
    with pytest.warns(ModelWarning, match="pilots of users 0 and 2 look alike"):
        learn(uplink, received=uplink.receive(TRAINING, 0.1, seed=1), kind="beams")


@window_is_full
@pytest.mark.parametrize("kind", ["beams", "columns"])
@pytest.mark.parametrize("source", ["channels", "received"])
def test_estimates_cover_the_subcarriers_that_a_user_did_not_sound(source, kind):
    uplink = UPLINK.with_pilots(2 * srs_pilots(3, 48, comb=4))
    training = TRAINING if source == "channels" else uplink.receive(TRAINING, 0.1, seed=1)
    error = np.abs(estimate(learn(uplink, kind=kind, **{source: training}), SCORED, 0.1) - SCORED) ** 2
    error, sounded = error.mean(axis=(0, 2)), uplink.pilots != 0
    assert sounded.mean() == 0.25
    assert error[~sounded].mean() < min(1.5 * error[sounded].mean(), 0.02)


@window_is_full
def test_pilots_far_under_the_noise_still_give_each_users_power():
    received = UPLINK.receive(TRAINING, 30, seed=1)
    ours, paper = (learn(UPLINK, received=received, kind=kind) for kind in ("auto", "paper"))
    np.testing.assert_allclose(ours.user_power, 1, rtol=0.3)
    figures = [nmse_db(estimate(statistics, SCORED, 1.0), SCORED) for statistics in (ours, paper)]
    assert figures[0] < figures[1] + 3  # broad statistics do better here, by up to 3 dB over drops


@window_is_full
@pytest.mark.parametrize(("array", "subcarriers", "snapshots"), [((4, 4), 1, 20), ((1, 1), 48, 20), ((4, 4), 48, 1)])
def test_an_axis_may_have_length_one(array, subcarriers, snapshots):
    uplink = Uplink(array, 1, subcarriers=subcarriers)
    channels = clustered_channels(array, 1, 24, seed=4).response(uplink, clip=True)
    statistics = learn(uplink, received=uplink.receive(channels[:snapshots], 0.1, seed=1))
    assert nmse_db(estimate(statistics, channels[20:], 0.1), channels[20:]) < -10  # which the raw pilots give


def test_a_path_with_less_power_than_the_noise_that_was_taken_off_does_not_hide_the_order():
    waves = np.exp(1j * np.outer([0.3, -1.1, 2.0], np.arange(4)))
    covariances = np.r_[waves[:, :, None] * waves[:, None].conj(), -0.1 * np.eye(4)[None]]
    assert find_order(covariances, 1, 4).tolist() in ([[0, 1, 2, 3]], [[3, 2, 1, 0]])
