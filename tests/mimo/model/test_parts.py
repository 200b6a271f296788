"""The algebra of following paths, against dense formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from igops.arrays import gaussian
from igops.mimo.learning.spatial_modes import array_axes, renew_modes
from igops.mimo.model.doppler import BINS, DopplerPredictor
from igops.mimo.model.history import packed


def single(values):
    return np.ascontiguousarray(values, np.complex64)


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 5), (2, 3, 4), (1, 1, 24)])
def test_modes_without_noise_are_the_eigenvectors(shape):
    rng, size = np.random.default_rng(0), int(np.prod(shape))
    roots = gaussian(rng, (5, size, 3)) * [3, 1, 0.2]
    covariance, count = roots @ roots.conj().mT, min(size, 6)
    modes, power = single(np.linalg.qr(gaussian(rng, (5, size, count)))[0].mT), np.zeros((5, count))
    chosen, held = np.array([3, 0, 4]), packed(covariance).astype(np.float32)
    for _ in range(2):
        renew_modes(held, chosen, array_axes(shape), np.full(5, 1e-9), np.full(5, 1e9), modes, power)
    assert not power[[1, 2]].any()
    assert np.all(np.diff(power) <= 0)
    rebuilt = (modes.mT * power[:, None]) @ modes.conj()
    assert np.linalg.norm((rebuilt - covariance)[chosen]) < 0.02 * np.linalg.norm(covariance[chosen])
    np.testing.assert_allclose(modes.conj() @ modes.mT, np.tile(np.eye(count), (5, 1, 1)), atol=1e-4)


def forecast(seed):
    rng = np.random.default_rng(seed)
    spectrum, times = rng.dirichlet(np.full(BINS, 0.05)), np.cumsum(rng.choice([0.5, 1, 2], 8))
    values, precision = single(gaussian(rng, (1, 8, 1))), rng.uniform(1, 9, (1, 8)) * (np.arange(8) != 3)
    chirp = rng.normal(0, 0.01, 1)
    return DopplerPredictor(spectrum[None].astype(np.float32), chirp, times, values, precision, np.array([[2.0]]))


@given(st.integers(0, 999))
def test_a_forecast_is_the_wiener_predictor(seed):
    own = forecast(seed)
    later, seen = own.times[-1] + 1.5, own.precision[0] > 0
    width = (np.arange(200) - 99.5) / 200 / BINS * (np.arange(BINS) > 0)[:, None]
    lines, lags = (
        (np.fft.fftfreq(BINS)[:, None] + width).ravel(),
        np.r_[own.times[seen], later][:, None] - own.times[-1],
    )
    waves = np.exp(2j * np.pi * (lags * lines + own.doppler_rate * lags**2 / 2))
    K = 2.0 * (waves * np.repeat(own.spectrum[0] / 200, 200)) @ waves.conj().T
    gain = K[-1, :-1] @ np.linalg.inv(K[:-1, :-1] + np.diag(1 / own.precision[0, seen]))
    mean, variance, _ = own.at(later)
    np.testing.assert_allclose(mean.item(), gain @ own.values[0, seen, 0], atol=2e-3)
    np.testing.assert_allclose(variance.item(), 2 - (gain @ K[:-1, -1]).real, atol=2e-3)


def test_a_spectrum_gathers_at_the_doppler_shift():
    times, spectrum = np.arange(32.0), np.full((1, BINS), 1 / BINS, np.float32)
    values = single(np.exp(2j * np.pi * 20 / BINS * times)[None, :, None])
    for _ in range(5):
        own = DopplerPredictor(spectrum, np.zeros(1), times, values, np.full((1, 32), 100.0), np.ones((1, 1)))
        mean, _, spectrum = own.at(32.0, learn=True)
    assert spectrum[0, 18:23].sum() > 0.95
    assert abs(mean.item() - 1) < 0.1
