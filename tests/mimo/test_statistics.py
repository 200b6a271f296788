import numpy as np
import pytest

from igops import InputError, Statistics, Uplink, clustered_channels, learn
from igops.arrays import gaussian

UPLINK = Uplink((2, 4), 2, subcarriers=48)


@pytest.fixture(scope="module", params=["paper", "beams", "columns"])
def statistics(request):
    channels = clustered_channels((2, 4), 2, 20, seed=2).response(UPLINK, clip=True)
    return learn(UPLINK, channels=channels, kind=request.param)


def test_the_operator_gives_what_the_channels_would_be_received_as(statistics, rng):
    unknowns, pilots = gaussian(rng, (len(statistics.prior_variance),)), gaussian(rng, (2, 48))
    received = UPLINK.receive(statistics.channels(unknowns), 0, pilots=pilots)
    np.testing.assert_allclose(statistics.operator(pilots=pilots) @ unknowns, received.ravel(), atol=1e-4)


def test_beam_power_holds_the_explained_power(statistics):
    explained = statistics.user_power - statistics.unexplained_power
    np.testing.assert_allclose(statistics.beam_power.sum(axis=(1, 2)), explained, rtol=1e-5)


def test_a_known_beam_power_gives_the_uplinks_operator(rng):
    power = rng.random((2, UPLINK.beams, 3)) * (rng.random((2, UPLINK.beams, 3)) < 0.2)
    statistics = Statistics.from_beam_power(UPLINK, power, first_tap=[-1, 2])
    expected = UPLINK.operator(power, first_tap=[-1, 2]).todense()
    np.testing.assert_allclose(statistics.operator().todense(), expected, atol=1e-10)
    np.testing.assert_array_equal(statistics.prior_variance, power[power > 0])


def test_arrays_round_trip(statistics):
    arrays = statistics.to_arrays()
    np.testing.assert_equal(Statistics.from_arrays(arrays).to_arrays(), arrays)


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("kind", lambda _: "best"),
        ("prior_variance", np.negative),
        ("column_users", np.flip),
        ("column_taps", lambda taps: taps[1:]),
        ("unexplained_power", lambda power: power * np.nan),
    ],
)
def test_a_spoiled_entry_is_named(statistics, name, spoil):
    arrays = statistics.to_arrays()
    with pytest.raises(InputError, match=name):
        Statistics.from_arrays(arrays | {name: spoil(arrays[name])})


def test_a_mean_of_the_wrong_size_is_named(statistics):
    with pytest.raises(InputError, match="mean has shape"):
        statistics.channels(np.ones(3))
