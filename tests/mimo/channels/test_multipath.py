import pickle

import numpy as np
import pytest

from igops.arrays import gaussian
from igops.errors import InputError
from igops.mimo import Multipath, Uplink

INDICES = np.array([3, -7, 0, 12, 13, -6, 30])
UPLINK = Uplink((2, 3), 2, subcarriers=INDICES, fft_size=64, cyclic_prefix=8)


@pytest.fixture
def paths(rng):
    gains = [gaussian(rng, (70, count, 6)) for count in (3, 5)]
    return gains, [rng.uniform(0, 6e-6, values.shape[:2]) for values in gains]


def literal(gains, delays):
    delays = delays if delays.ndim == 3 else np.broadcast_to(delays[..., None], gains.shape)
    return (gains[..., None] * np.exp(-2j * np.pi * INDICES * 30e3 * delays[..., None])).sum(axis=1)


@pytest.mark.parametrize("form", ["per snapshot", "fixed", "per antenna"])
def test_response_is_the_sum_over_paths(paths, rng, form):
    gains, delays = paths
    if form == "fixed":
        delays = [values[0] for values in delays]
    if form == "per antenna":
        delays = [values[..., None] + rng.uniform(0, 1e-7, 6) for values in delays]
    response = Multipath(gains, delays, (2, 3)).response(UPLINK, normalize=False, dtype=np.complex128)
    for user in range(2):
        np.testing.assert_allclose(response[:, user], literal(gains[user], delays[user]), atol=1e-12)


def test_clipping_drops_late_paths_before_scaling(paths):
    gains, delays = paths
    last = (UPLINK.taps - 1) / (UPLINK.delay_bins * 30e3)
    assert 0.1 < np.mean(delays[1] > last) < 0.9
    expected = literal(gains[1] * (delays[1] <= last)[..., None], delays[1])
    response = Multipath(gains, delays, (2, 3)).response(UPLINK, clip=True)
    assert response.dtype == np.complex64
    np.testing.assert_allclose(response[:, 1], expected / np.sqrt(np.mean(abs(expected) ** 2)), atol=1e-5)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_unit_power_whatever_the_units(paths, scale):
    gains, delays = paths
    scaled = Multipath([(values * scale).astype(np.complex64) for values in gains], delays, (2, 3))
    np.testing.assert_allclose(np.mean(abs(scaled.response(UPLINK)) ** 2, axis=(0, 2, 3)), 1, rtol=1e-5)


@pytest.mark.parametrize("chosen", [slice(60, None, 2), [5, 1], slice(0, 0)])
def test_some_snapshots_are_scaled_as_in_the_whole(paths, chosen):
    channels = pickle.loads(pickle.dumps(Multipath(*paths, (2, 3))))
    whole = channels.response(UPLINK)
    np.testing.assert_allclose(channels.response(UPLINK, snapshots=chosen), whole[chosen], atol=1e-5)


ONES, ZEROS = np.ones((4, 2, 6)), np.zeros((4, 2))


@pytest.mark.parametrize(
    ("gains", "delays", "message"),
    [
        ([ONES], [], "gains for 1 users and delays for 0"),
        ([ONES[..., :5]], [ZEROS], "6 antennas of a 2x3"),
        ([ONES, ONES[:3]], [ZEROS, ZEROS[:3]], "User 1 has 3 snapshots"),
        ([ONES * np.nan], [ZEROS], r"gains\[0\] holds NaN"),
        ([ONES], [ZEROS.T], r"\(snapshot, path\)"),
        ([ONES], [ZEROS + 300], "in seconds"),
        ([ONES], [ZEROS], "2 users were asked for"),
        ([ONES, 0 * ONES], [ZEROS, ZEROS], "User 1 has no power. Leave"),
        ([ONES, ONES], [ZEROS, ZEROS + 1e-5], "Turn clipping off"),
    ],
)
def test_faults_are_named(gains, delays, message):
    with pytest.raises(InputError, match=message):
        Multipath(gains, delays, (2, 3)).response(UPLINK, clip=True)


def test_a_transposed_array_is_refused(paths):
    with pytest.raises(InputError, match="3x2 array, the uplink for 2x3"):
        Multipath(*paths, (3, 2)).response(UPLINK)
