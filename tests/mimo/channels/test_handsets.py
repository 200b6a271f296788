"""Handsets' faults and Doppler drift, against paths that were moved by hand."""

import numpy as np
import pytest

from igops import HandsetFaults, InputError, Multipath, Uplink, moving_channels

UPLINK = Uplink((2, 2), users=3, terminals=[0, 0, 1])


def test_the_faults_are_those_of_paths_that_are_turned_and_delayed():
    paths = moving_channels(UPLINK.array, 3, 6)
    faults = HandsetFaults(UPLINK, 6, timing_offset=[1e-7, -2e-7], frequency_offset=30)
    gains = [own * np.exp(1j * faults.phase[:, user, None, None]) for user, own in enumerate(paths.gains)]
    delays = [own + faults.timing[:, user, None] for user, own in enumerate(paths.delays)]
    clean = paths.response(UPLINK)
    np.testing.assert_allclose(faults.apply(clean), Multipath(gains, delays, UPLINK.array).response(UPLINK), atol=1e-5)
    np.testing.assert_array_equal(faults.apply(clean[4], 4), faults.apply(clean)[4])


def test_the_draws_have_their_statistics_and_ports_share_them():
    faults, margin = HandsetFaults(UPLINK, 10_000, timing_jitter=50e-9, timing_offset=[0, 1e-7]), 0.04  # 4 / √draws
    for values in faults.phase, faults.timing:
        np.testing.assert_array_equal(values[:, 0], values[:, 1])
        assert abs(np.corrcoef(values.T)[0, 2]) < margin
    np.testing.assert_allclose(faults.timing.std(axis=0), 50e-9, rtol=margin)
    np.testing.assert_allclose(faults.timing.mean(axis=0), [0, 0, 1e-7], atol=50e-9 * margin)
    assert np.abs(np.exp(1j * faults.phase).mean(axis=0)).max() < margin


def test_a_frequency_offset_turns_the_phase_steadily():
    faults = HandsetFaults(UPLINK, 9, snapshot_interval=0.01, random_phase=False, frequency_offset=[20, -35])
    turn = np.angle(np.exp(1j * np.diff(faults.phase, axis=0)))
    np.testing.assert_allclose(turn / (2 * np.pi * 0.01), [[20, 20, -35]] * 8)
    np.testing.assert_array_equal(faults.frequency_offset, [20, 20, -35])


@pytest.mark.parametrize(
    ("speed", "acceleration", "centimetres"), [(0, 200, [0, 1, 4, 9, 16]), (6, -200, [0, 5, 8, 9, 9])]
)
def test_a_user_who_accelerates_meets_the_channels_of_its_way(speed, acceleration, centimetres):
    steady = moving_channels((2, 2), 1, 17, speed=1, snapshot_interval=0.01)
    found = moving_channels((2, 2), 1, 5, speed=speed, acceleration=acceleration, snapshot_interval=0.01)
    np.testing.assert_allclose(found.gains[0], steady.gains[0][centimetres], atol=1e-5)
    np.testing.assert_allclose(found.delays[0], steady.delays[0][centimetres])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: HandsetFaults(UPLINK, 2, timing_jitter=30), "in seconds"),
        (lambda: HandsetFaults(UPLINK, 2, frequency_offset=[1, 2, 3]), "each of 2 terminals"),
        (lambda: HandsetFaults(UPLINK, 2).apply(np.ones((3, 4, UPLINK.subcarriers))), "its number"),
        (lambda: HandsetFaults(UPLINK, 2).apply(np.ones((3, 4, UPLINK.subcarriers)), 2), "Draw more"),
        (lambda: moving_channels((2, 2), acceleration=[]), "second squared"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
