"""A tracker's statistics on PUSCH grants. Any warning fails these tests."""

import numpy as np
import pytest

import igops
from tests.mimo.grants import NOISE, SOUNDED, USERS, granted, sinr_db, sounded


def dmrs(count):
    """Ports 0 and 1 of type 1: the even tones, under a cover code of two."""
    tones = np.arange(count)
    sequence = np.sqrt(2) * np.exp(0.5j * np.pi * np.random.default_rng(0).integers(4, size=count)) * (tones % 2 == 0)
    return np.array([sequence, sequence * (-1) ** (tones // 2)])


@pytest.mark.parametrize("hops", [1, 3])
@pytest.mark.parametrize("tones", [slice(0, 48), slice(120, 312), slice(0, 576)], ids=["edge", "across", "all"])
def test_it_closes_most_of_the_gap_from_least_squares_to_perfect_knowledge(hops, tones):
    statistics, later = sounded(hops)
    channels = granted(later, tones)
    grant = igops.Uplink((4, 4), subcarriers=SOUNDED.subcarrier_indices[tones], pilots=dmrs(channels.shape[2]))
    received = grant.receive(channels, NOISE, seed=0)
    estimate = igops.ChannelEstimator(statistics.for_grant(grant, users=USERS)).estimate(received)
    despread = (received * grant.pilots.conj()[:, None]).reshape(2, 16, -1, 4).mean(axis=3).repeat(4, axis=2)
    plain, ours, perfect = (sinr_db(channels, known) for known in (despread, estimate.channels, channels))
    assert perfect - ours < (perfect - plain) / 4
    errors = np.sum(np.abs(estimate.channels - channels) ** 2, (1, 2)) / np.sum(np.abs(channels) ** 2, (1, 2))
    assert np.abs(10 * np.log10(estimate.expected_error / errors)).max() < 3


@pytest.mark.parametrize("hops", [1, 3])
def test_the_covariance_is_that_of_those_users_on_those_tones(hops):
    def covariance(statistics, user, tones):
        roots = np.diag(np.sqrt(statistics.prior_variance))[:, statistics.column_users == user]
        columns = statistics.channels(roots)[:, user, :3][..., tones].reshape(roots.shape[1], -1)
        return columns.T @ columns.conj()

    statistics, tones = sounded(hops)[0], slice(180, 204)
    grant = igops.Uplink((4, 4), pilots=dmrs(24))
    moved = statistics.for_grant(grant, users=USERS, first_subcarrier=-108)
    for place, user in enumerate(USERS):
        np.testing.assert_allclose(
            covariance(moved, place, slice(None)), covariance(statistics, user, tones), atol=1e-5
        )


@pytest.mark.parametrize(
    ("array", "options", "words"),
    [
        ((2, 8), {"users": USERS}, "same array"),
        ((4, 4), {}, "Give users"),
        ((4, 4), {"users": [0, 4]}, "0 to 3"),
        ((4, 4), {"users": USERS, "first_subcarrier": 280}, "280 to 303"),
    ],
)
def test_a_grant_that_does_not_fit_is_refused(array, options, words):
    with pytest.raises(igops.InputError, match=words):
        sounded(1)[0].for_grant(igops.Uplink(array, pilots=dmrs(24)), **options)


def test_a_hop_that_was_never_sounded_is_refused():
    tracker, pilots = igops.Tracker(SOUNDED, snapshot_interval=5e-3), SOUNDED.pilots * (np.arange(576) < 192)
    tracker.step(SOUNDED.receive(sounded(1)[1], NOISE, seed=0, pilots=pilots), pilots=pilots)
    with pytest.raises(igops.InputError, match="No path of users"):
        tracker.statistics().for_grant(igops.Uplink((4, 4), pilots=dmrs(24)), users=USERS, first_subcarrier=100)
