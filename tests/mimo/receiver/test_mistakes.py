"""Mistakes in describing a recording, which must be named and never guessed at."""

import numpy as np
import pytest

from igops import ChannelEstimator, InputError, ModelWarning, Uplink, clustered_channels, learn, srs_pilots
from igops.arrays import gaussian
from igops.mimo.receiver.mistakes import find_mistake
from tests.mimo.cell import Cell

CELL = Cell()
SWAPPED = np.fft.ifftshift(CELL.received, -1)
STRANGE = CELL.uplink.receive(CELL.channels, 0.01, seed=0, pilots=srs_pilots(3, 144, comb=2, group=9))
COPIED = CELL.received[:, [0, 1, 2, 1, *range(4, 16)]]


@pytest.mark.parametrize(("received", "cause"), [(SWAPPED, "FFT order"), (STRANGE, "the sequence")])
def test_nothing_is_learned_from_data_that_the_pilots_cannot_have_sent(received, cause):
    with pytest.raises(InputError, match=cause):
        learn(CELL.uplink, received=received)


def test_copied_antennas_are_named_in_learning():
    with pytest.warns(ModelWarning, match="antenna 3 are identical copies"):
        learn(CELL.uplink, received=COPIED)


@pytest.mark.parametrize("snapshots", [0, slice(2)])
@pytest.mark.parametrize(
    ("received", "cause"),
    [(SWAPPED, "FFT order"), (STRANGE, "the sequence"), (CELL.received[:, [0] * 16], "identical")],
)
def test_the_estimator_names_them_too(received, cause, snapshots):
    with pytest.warns(ModelWarning, match=cause):
        ChannelEstimator(CELL.learn("channels")).estimate(received[snapshots])


def test_one_comb_with_another_sequence_is_named_and_the_other_is_learned():
    received = np.where(CELL.pilots[1] != 0, STRANGE, CELL.received)
    mistake = find_mistake(CELL.uplink, received, CELL.pilots)
    assert "of user 1, but" in mistake.message
    assert not mistake.fatal


@pytest.mark.parametrize("seed", range(6))
def test_the_papers_pilots_in_fft_order_are_named(seed):
    uplink = Uplink((2, 4), 16, subcarriers=121)  # whose users fill nearly all delays
    received = uplink.receive(clustered_channels((2, 4), 16, 12, seed=seed).response(uplink), 0.1, seed=0)
    assert "FFT order" in find_mistake(uplink, np.fft.ifftshift(received, -1), uplink.pilots).message


@pytest.mark.parametrize("seed", range(40))
def test_right_data_of_any_size_raise_no_alarm(seed):
    rng = np.random.default_rng(seed)
    array, users, snapshots = (1, int(rng.choice([1, 2, 16]))), int(rng.choice([1, 3, 14])), int(rng.choice([1, 2, 20]))
    random = np.exp(2j * np.pi * rng.random((users, 96)))
    uplink = Uplink(array, users, subcarriers=96, pilots=[None, srs_pilots(users, 96), random][seed % 3])
    paths = clustered_channels(array, users, snapshots, line_of_sight=bool(seed % 2), seed=seed)
    pilots = uplink.hopping_pilots(snapshots, seed) if seed % 5 == 0 else uplink.pilots
    received = uplink.receive(paths.response(uplink), rng.choice([0, 0.01, 10]), seed=seed, pilots=pilots)
    assert find_mistake(uplink, received, pilots) is None


def test_a_noise_free_wave_from_broadside_is_no_copy(rng):
    uplink = Uplink((1, 4), 1, subcarriers=48)
    assert find_mistake(uplink, gaussian(rng, (10, 1, 1)) * np.ones((4, 48)), uplink.pilots) is None
