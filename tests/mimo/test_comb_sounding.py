import numpy as np

from examples import comb_sounding
from igops.io import read_channels
from igops.mimo import Uplink, srs_pilots


def test_the_baselines_are_exact_where_their_models_hold(rng):
    uplink = Uplink((1, 2), pilots=srs_pilots(comb_sounding.USERS, comb_sounding.SUBCARRIERS))
    flat = rng.standard_normal((1, uplink.users, 2, 1)) * np.ones(uplink.subcarriers)
    np.testing.assert_allclose(comb_sounding.linear_interpolation(uplink, uplink.receive(flat, 0)), flat)
    late = flat * np.exp(-2j * np.pi * 11 * np.arange(144) / 144)
    np.testing.assert_allclose(comb_sounding.delay_interpolation(uplink, uplink.receive(late, 0), 12), late)


def test_comb_4_sounding_beats_least_squares_by_10_db(data):
    rows = comb_sounding.compare(read_channels(data / "quadriga-uma-nlos"), [0])
    [(_, linear, delay, ours)] = rows
    assert ours < min(linear, delay) - 10
    assert f"{ours:.1f}" in comb_sounding.table(rows)
