import numpy as np
import pytest

from igops.errors import InputError, TooLargeError
from igops.mimo import PlanarArray, Uplink, clustered_channels
from igops.mimo.channels.clustered import LOS, NLOS, draw_rays


def angle_spread(degrees, power):
    """The circular spread of TR 38.901, annex A.1."""
    return np.degrees(np.sqrt(-2 * np.log(abs(power @ np.exp(1j * np.radians(degrees))) / power.sum())))


def delay_spread(delays, power):
    return np.sqrt(np.cov(delays, aweights=power, ddof=0))


def measure_spreads(rays):
    return [delay_spread(rays.delay, rays.power), *(angle_spread(row, rays.power) for row in rays.angles)]


def log_spreads(scenario, rng):
    return np.log10([measure_spreads(draw_rays(rng, scenario, np.array([200, 0, 1.5]))) for _ in range(600)])


# Tables 7.5-6 and 7.5-7 at 6 GHz and 200 m: delay; station and user azimuth; station and user zenith.
# The standard's procedure only approximates its tables. The spread within a cluster is a floor for the
# station's zenith spread, and angles that wrap around cap the user's azimuth spread when a direct ray
# dominates. sionna/test_channels.py holds all ten figures tightly against Sionna's run of that procedure.
def test_spreads_without_line_of_sight(rng):
    spreads = log_spreads(NLOS, rng)
    assert np.all(abs(spreads.mean(axis=0) - [-6.44, 1.41, 1.87, 0.48, 1.26]) < [0.06, 0.06, 0.06, 0.15, 0.06])
    assert np.all(abs(spreads.std(axis=0) - [0.39, 0.28, 0.11, 0.49, 0.16]) < [0.04, 0.04, 0.04, 0.13, 0.04])
    np.testing.assert_allclose(np.corrcoef(spreads.T)[0, [1, 3]], [0.4, -0.5], atol=0.12)


def test_spreads_with_line_of_sight(rng):
    spreads = log_spreads(LOS, rng)
    np.testing.assert_allclose(spreads.mean(axis=0)[[0, 1, 3, 4]], [-7.03, 1.15, 0.33, 0.95], atol=0.06)
    assert spreads[:, 0].std() == pytest.approx(0.66, abs=0.06)


def test_the_channels_carry_the_delay_spread_and_lie_off_the_grid():
    channels = clustered_channels((1, 1), 300, 10)
    spreads = [
        delay_spread(delays[0], np.mean(abs(gains) ** 2, axis=(0, 2)))
        for gains, delays in zip(channels.gains, channels.delays, strict=True)
    ]
    assert np.log10(np.median(spreads)) == pytest.approx(-6.44, abs=0.15)
    taps = np.concatenate([delays[0] for delays in channels.delays]) / Uplink().tap_spacing
    assert np.histogram(taps % 1, 4)[0].min() > 0.15 * len(taps)
    x, y, height = channels.positions.T
    assert 55 < np.degrees(abs(np.arctan2(y, x))).max() <= 60
    assert 35 <= np.hypot(x, y).min() < np.hypot(x, y).max() <= 500
    assert np.all(height == 1.5)


def test_the_direct_path_reaches_the_nearer_elements_first():
    channels = clustered_channels(PlanarArray(4, 8, spacing=(0.8, 0.5), polarizations=2), 9, 20, line_of_sight=True)
    for gains, position in zip(channels.gains, channels.positions, strict=True):
        _, v, u = (position - [0, 0, 25]) / np.linalg.norm(position - [0, 0, 25])
        wave = np.kron(np.exp(2j * np.pi * 0.8 * u * np.arange(4)), np.exp(1j * np.pi * v * np.arange(8)))
        first = gains[:, 0].reshape(-1, 32)
        assert np.sum(abs(first @ wave.conj()) ** 2) > 0.9 * 32 * np.sum(abs(first) ** 2)


def test_each_part_of_a_strong_cluster_keeps_the_rays_of_table_7_5_5(rng):
    rays = draw_rays(rng, NLOS, np.array([200, 0, 1.5]))
    delays, counts = np.unique(rays.delay, return_counts=True)
    offsets = {10: [0.0447, 0.1413, 0.2492, 0.3715, 2.1551], 6: [0.5129, 0.6797, 1.5195], 4: [0.8844, 1.1481]}
    assert sorted(counts[counts < 20]) == [4, 4, 6, 6, 10, 10]
    for delay, count in zip(delays[counts < 20], counts[counts < 20], strict=True):
        for angles, width in zip(rays.angles[:2, rays.delay == delay], (2, 15), strict=True):
            np.testing.assert_allclose(np.sort(abs(angles - angles.mean())) / width, np.repeat(offsets[count], 2))


def test_snapshots_fade_and_polarisations_differ():
    array = PlanarArray(2, 2, polarizations=2)
    response = clustered_channels(array, 12, 60).response(Uplink(array, 12))
    assert np.mean(abs(np.mean(response[1:] * response[:-1].conj(), axis=(0, 2, 3)))) < 0.5
    assert 0.2 < abs(np.mean(response[:, :, :4] * response[:, :, 4:].conj())) < 0.8


def test_a_seed_fixes_the_drop_whatever_its_size():
    small, large = clustered_channels((2, 2), 2, 3, seed=4), clustered_channels((2, 2), 5, 9, seed=4)
    np.testing.assert_allclose(small.gains[1], large.gains[1][:3], atol=1e-6)
    assert not np.allclose(small.positions, clustered_channels((2, 2), 2, 3, seed=5).positions)


def test_faults_are_named():
    with pytest.raises(InputError, match="snapshots"):
        clustered_channels(snapshots=0)
    with pytest.raises(TooLargeError, match="fewer users"):
        clustered_channels(users=10**5, snapshots=10**5)
