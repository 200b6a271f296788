"""Statistics that take in new snapshots."""

import numpy as np
import pytest

from igops import ChannelEstimator, InputError, Uplink, clustered_channels, learn, nmse_db

UPLINK = Uplink((4, 4), 2, subcarriers=48)
HERE, THERE = (clustered_channels((4, 4), 2, 68, seed=seed).response(UPLINK, clip=True) for seed in (4, 5))
pytestmark = pytest.mark.filterwarnings("ignore:The paths of .* reach the end")


def given(source, channels):
    return {source: channels if source == "channels" else UPLINK.receive(channels, 0.1, seed=len(channels))}


def score(statistics, channels):
    received = UPLINK.receive(channels[60:], 0.03, seed=0)
    estimate = ChannelEstimator(statistics, check=False).estimate(received, noise_variance=0.03)
    return nmse_db(estimate.channels, channels[60:])


@pytest.mark.parametrize("kind", ["paper", "beams", "columns"])
@pytest.mark.parametrize("source", ["channels", "received"])
def test_an_update_comes_near_learning_from_everything(source, kind):
    first = learn(UPLINK, kind=kind, **given(source, HERE[:8]))
    before = first.prior_variance
    updated = first.update(**given(source, HERE[8:60]))
    assert (updated.kind, updated.snapshots) == (kind, 60)
    assert score(updated, HERE) < score(learn(UPLINK, kind=kind, **given(source, HERE[:60])), HERE) + 0.7
    np.testing.assert_array_equal(first.prior_variance, before)


@pytest.mark.parametrize("kind", ["beams", "columns"])
@pytest.mark.parametrize("source", ["channels", "received"])
def test_a_fixed_weight_follows_users_who_move(source, kind):
    statistics = learn(UPLINK, kind=kind, **given(source, HERE[:60]))
    stale = score(statistics, THERE)
    for part in np.split(THERE[:60], 3):
        statistics = statistics.update(weight=0.6, **given(source, part))
    fresh = score(learn(UPLINK, kind=kind, **given(source, THERE[:60])), THERE)
    assert score(statistics, THERE) < fresh + 1.5 < stale


@pytest.mark.parametrize("source", ["channels", "received"])
def test_one_snapshot_at_a_time_stays_within_1_db(source):
    statistics = first = learn(UPLINK, **given(source, HERE[:40]))
    for snapshot in given(source, HERE[40:50])[source]:
        statistics = statistics.update(**{source: snapshot})
    assert score(statistics, HERE) < score(first, HERE) + 1
    assert statistics.unexplained_power.max() < 2e-3


@pytest.mark.parametrize("kind", ["beams", "columns"])
def test_the_weight_mixes_the_powers(kind):
    first = learn(UPLINK, channels=HERE, kind=kind)
    updated = first.update(channels=2 * HERE, weight=0.25)
    np.testing.assert_allclose(updated.user_power, (0.75 + 0.25 * 4) * first.user_power, rtol=0.03)


@pytest.mark.parametrize("weight", [0, 1.5, 1j, [0.5, 0.5], np.nan])
def test_a_bad_weight_is_named(weight):
    with pytest.raises(InputError, match="weight"):
        learn(UPLINK, channels=HERE[:4], kind="paper").update(channels=HERE[:4], weight=weight)
