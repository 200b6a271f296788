"""Learning from pilots on a band that resolves the paths, under sounding as networks configure it."""

import numpy as np
import pytest

import igops
from igops.mimo.learning.wide import is_wide


def nmse(uplink, sounding, count=20, speed=4, noise=1.0, seed=0):
    """Return that of the snapshot after ``count`` others, on the tones that it sounds."""
    channels = igops.moving_channels(uplink.array, uplink.users, count + 1, speed=speed, seed=seed)
    channels, pilots = channels.response(uplink, clip=True), sounding.pilots(0, count + 1)
    received = uplink.receive(channels, noise, seed=0, pilots=pilots)
    statistics = igops.learn(uplink, received=received[:-1], pilots=pilots[:-1])
    assert statistics.noise_variance == pytest.approx(noise, rel=0.2)
    found = igops.ChannelEstimator(statistics, check=False).estimate(received[-1], pilots=pilots[-1]).channels
    span = slice(*np.flatnonzero(pilots[-1, 0])[[0, -1]])
    return igops.nmse_db(found[..., span], channels[-1, ..., span])


@pytest.mark.parametrize("hopping", ["neither", "groupHopping"])
def test_a_wide_band_is_far_ahead_of_a_delay_window(hopping):
    sounding = igops.Sounding([igops.SrsResource(group_or_sequence_hopping=hopping)], 1632)
    uplink = sounding.uplink((8, 8))
    assert is_wide(uplink, uplink.pilots)
    window = 10 * np.log10(4 * 144 / 2048)  # the share of the noise that a cyclic prefix holds, on comb 4
    assert nmse(uplink, sounding) < window - 12


def test_users_who_hop_are_learned_on_each_hop():
    sounding = igops.Sounding([igops.SrsResource(c_srs=13, b_srs=1)], 576)
    assert nmse(sounding.uplink((2, 4)), sounding, count=40, speed=1, noise=0.1) < -20


def test_the_ports_of_a_terminal_have_one_covariance_at_their_own_powers(rng):
    uplink = igops.Sounding([igops.SrsResource(nrof_srs_ports=2, transmission_comb=2)], 96).uplink((2, 2))
    one = igops.clustered_channels((2, 2), 1, 40).response(uplink.with_users(1), clip=True)
    received = uplink.receive(np.hstack([one[:20], 2 * one[20:]]), 0.01, seed=0)
    statistics = igops.learn(uplink, received=received)
    first, second = (statistics.column_users == user for user in (0, 1))
    np.testing.assert_allclose(statistics.column_delays[first], statistics.column_delays[second])
    ratio = statistics.prior_variance[second] / statistics.prior_variance[first]
    np.testing.assert_allclose(ratio, ratio[0], rtol=0.01)
    assert 2 < ratio[0] < 8


def test_a_noise_variance_that_a_wide_band_contradicts_is_named():
    uplink = igops.Sounding([igops.SrsResource()], 1632).uplink((8, 8))
    received = uplink.receive(
        igops.moving_channels(uplink.array, 1, 4, seed=0).response(uplink, clip=True), 1.0, seed=0
    )
    assert igops.learn(uplink, received=received, noise_variance=1.1).noise_variance == 1.1
    with pytest.warns(igops.ModelWarning, match="noise_variance is 10, but"):
        igops.learn(uplink, received=received, noise_variance=10)
