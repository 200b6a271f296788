"""Noise, timing and the array's response, each against what was planted."""

import numpy as np
import pytest

from igops import PlanarArray, Uplink
from igops.arrays import gaussian
from igops.mimo.receiver.calibration import ArrayResponse
from igops.mimo.receiver.noise import NoiseShape
from igops.mimo.receiver.noise_floor import NoiseModes, NoiseTaps
from igops.mimo.receiver.spectrum import delay_spectrum
from igops.mimo.receiver.timing import TimingSearch, align, ramps, timing_gain
from igops.mimo.system.delays import Band
from tests.mimo.cell import Cell


@pytest.mark.parametrize("shape", [(1, 1, 24), (1, 4, 200), (1, 64, 30), (20, 16, 100)])
def test_white_noise_is_left_white(shape):
    for seed in range(20):
        noise = NoiseShape.measure(3 * gaussian(np.random.default_rng(seed), shape))
        assert noise.antennas is None
        assert np.all(noise.tones == 1)
        assert noise.level == pytest.approx(9, rel=5 / np.sqrt(np.prod(shape)))


def test_uneven_noise_is_measured_and_made_white(rng):
    direction = np.exp(0.7j * np.arange(8))[:, None]
    values = gaussian(rng, (50, 8, 100)) + 2 * direction * gaussian(rng, (50, 1, 100))
    values[:, 2] += 10 * gaussian(rng, (50, 100))
    values[..., 7] *= 20
    noise = NoiseShape.measure(values)
    assert np.flatnonzero(noise.tones > 1).tolist() == [7]
    white = noise.whiten(values).transpose(1, 0, 2).reshape(8, -1)
    np.testing.assert_allclose(white @ white.conj().T / (5000 * noise.level), np.eye(8), atol=0.3)
    np.testing.assert_allclose(noise.color(noise.whiten(values)), values, atol=1e-9)


@pytest.mark.parametrize("snapshots", [2, 60])
def test_the_delay_spectrum_is_its_formula(rng, snapshots):
    uplink = Uplink((1, 2), subcarriers=np.r_[-9:0, 2:9], pilots=gaussian(rng, (2, 16)))
    values = gaussian(rng, (snapshots, 2, 16))
    signatures = uplink.pilots[:, :, None] * uplink.delay_matrix(np.arange(uplink.delay_bins))
    literal = np.mean(np.abs(np.einsum("klt,sal->sakt", signatures.conj(), values)) ** 2, axis=(0, 1))
    np.testing.assert_allclose(delay_spectrum(uplink, values, uplink.pilots), literal, rtol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_planted_timing_is_found_and_none_is_made_up(seed):
    cell = Cell(seed)
    band, shifts = Band.of(cell.uplink), cell.rng.normal(0, 1, cell.snapshots)
    still = cell.channels[:, 0] + cell.added
    assert align(band, still, 0.01, 6) is None
    found = align(band, still * cell.delay(shifts * cell.uplink.tap_spacing)[:, None], 0.01, 6)
    assert np.std(found - shifts) < 0.05


@pytest.mark.parametrize("tones", [np.arange(48), np.arange(1, 48, 2), np.r_[0:20, 27:48]])
def test_the_timing_search_finds_the_peak_of_the_dense_likelihood(rng, tones):
    band = Band.of(Uplink((1, 4), 1, subcarriers=48), tones)
    vectors, signatures, planted = 3 * gaussian(rng, (5, 4)), band.delays(rng.uniform(0, 6, 5)).T, [-2.7, 1.9]
    columns = (vectors[:, :, None] * signatures[:, None]).reshape(5, -1)
    values = (gaussian(rng, (2, 5)) @ columns).reshape(2, 4, -1) * ramps(band, planted)[:, None]
    values += gaussian(rng, values.shape)
    inverse, grid = np.linalg.inv(columns.T @ columns.conj() + np.eye(columns.shape[1])), np.arange(-4, 4, 1e-3)
    search = TimingSearch(band, vectors, signatures)
    for snapshot, found in zip(values, search.find(values, 4), strict=True):
        moved = (snapshot * ramps(band, -grid)[:, None]).reshape(len(grid), -1)
        peak = grid[np.sum(moved.conj() * (moved @ inverse.T), axis=1).real.argmin()]
        assert found == pytest.approx(peak, abs=1e-3)
        assert search.jump(snapshot, 1, 4) == (pytest.approx(peak, abs=band.resolution / 16), True)


def test_the_score_test_gives_the_likelihood_that_a_small_delay_gains(rng):
    band, channels = Band.of(Uplink((1, 4), 1, subcarriers=48)), gaussian(rng, (1, 4, 48))
    residual = channels[0] * (ramps(band, 1e-3) - 1)
    gain = timing_gain(band, residual, channels, np.ones((1, 48)))
    np.testing.assert_allclose(gain, 2 * np.sum(np.abs(residual) ** 2), rtol=1e-5)


def test_the_noise_only_taps_show_the_noise_under_a_strong_signal():
    cell = Cell(users=1, subcarriers=576)
    tones = cell.pilots[0] != 0
    level = NoiseTaps(cell.tones[tones], cell.pilots[:, tones], cell.received[0][:, tones]).level()
    assert level == pytest.approx(0.01, rel=0.25)


def paths_on(rng, array):
    rows, columns = np.indices(array).reshape(2, -1, 1, 1)
    down, across = rng.uniform(-1, 1, (12, 1)), rng.uniform(-2.5, 2.5, (12, 1))
    waves = np.exp(1j * (rows * rng.normal(down, 0.05, (12, 8)) + columns * rng.normal(across, 0.1, (12, 8))))
    return gaussian(rng, (12, 60, 8)) @ waves.transpose(1, 2, 0) / np.sqrt(8)


@pytest.mark.parametrize("spoiled", [False, True])
@pytest.mark.parametrize("array", [(4, 4), (2, 8), (6, 3), (1, 8)])
def test_gains_and_cables_are_found(rng, array, spoiled):
    antennas, true = np.prod(array), paths_on(rng, array)
    gains, order = np.ones(antennas), np.arange(antennas)
    if spoiled:
        gains = rng.uniform(0.6, 1.4, antennas) * np.exp(2j * np.pi * rng.random(antennas))
        order = rng.permutation(antennas)
    heard = true[..., order] * gains + 0.01 * gaussian(rng, true.shape)
    found = ArrayResponse.find(PlanarArray(*array), heard, 1e-4 * np.eye(antennas))
    assert spoiled or np.all(found.gains == 1)
    # Any plane wave, as this array hears it, must be a plane wave again once the response is undone.
    rows, columns = np.indices(array).reshape(2, -1)
    undone = (np.exp(1j * (0.4 * rows - 1.1 * columns))[order] * gains / found.gains)[found.order[0]]
    peak = np.abs(np.fft.fft2(undone, (1024, 1024))).max() ** 2
    assert peak / (antennas * np.sum(np.abs(undone) ** 2)) > 0.998


@pytest.mark.parametrize("noise", [10, 0.01])
def test_the_noise_of_a_full_carrier_is_found_between_the_paths(rng, noise):
    antennas, tones, paths = 8, 3276, 100
    signatures = np.exp(-2j * np.pi * rng.uniform(0, 0.3, (paths, 1)) * np.arange(tones))
    vectors = gaussian(rng, (paths, antennas))
    received = (vectors * gaussian(rng, (paths, 1))).T @ signatures + np.sqrt(noise) * gaussian(rng, (antennas, tones))
    found = NoiseModes(vectors, signatures, np.arange(paths)).level(received[None], pytest.fail)
    assert found == pytest.approx(noise, rel=5 / np.sqrt(0.7 * antennas * tones))
