"""The tracker's algebra, against dense formulas."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from igops.arrays import gaussian
from igops.mimo.statistics.route import Options
from igops.mimo.tracking.doppler import BINS, Forecast
from igops.mimo.tracking.joint import GainPrior, JointFit


@given(st.integers(0, 999), st.integers(1, 4), st.integers(2, 5))
def test_the_joint_fit_is_the_posterior_mean(seed, paths, antennas):
    rng = np.random.default_rng(seed)
    mean, modes = gaussian(rng, (paths, antennas)), gaussian(rng, (paths, 2, antennas))
    prior = GainPrior(mean, modes, rng.uniform(1, 3, (paths, 2)), rng.uniform(0, 0.1, paths))
    signatures, values = gaussian(rng, (paths, 12)), gaussian(rng, (antennas, 12))
    blocks = zip(modes, prior.variance, prior.white, strict=True)
    K = block_diag(*((own.T * power) @ own.conj() + white * np.eye(antennas) for own, power, white in blocks))
    A = np.kron(signatures.T, np.eye(antennas))
    pull = np.linalg.solve(A @ K @ A.conj().T + np.eye(len(A)), values.T.ravel() - A @ mean.ravel())
    found = JointFit(values, signatures, prior, Options("mmse")).gains
    np.testing.assert_allclose(found.ravel(), mean.ravel() + K @ A.conj().T @ pull, atol=1e-5)


@given(st.integers(0, 999))
def test_a_forecast_is_the_wiener_predictor(seed):
    rng = np.random.default_rng(seed)
    spectrum, times = rng.dirichlet(np.full(BINS, 0.05)), np.cumsum(rng.choice([0.5, 1, 2], 8))
    values, precision, later = gaussian(rng, (8,)), rng.uniform(1, 9, 8) * (np.arange(8) != 3), times[-1] + 1.5
    width = (np.arange(200) - 99.5) / 200 / BINS * (np.arange(BINS) > 0)[:, None]
    lines, moments = (np.fft.fftfreq(BINS)[:, None] + width).ravel(), np.r_[times[precision > 0], later]
    chirp, lags = rng.normal(0, 0.01, 1), moments[:, None] - times[-1]
    waves = np.exp(2j * np.pi * (lags * lines + chirp * lags**2 / 2))
    K = 2.0 * (waves * np.repeat(spectrum / 200, 200)) @ waves.conj().T
    gain = K[-1, :-1] @ np.linalg.inv(K[:-1, :-1] + np.diag(1 / precision[precision > 0]))
    forecast = Forecast(spectrum[None], chirp, times, values[None, :, None], precision[None], np.array([[2.0]]))
    mean, variance = forecast.at(later)
    np.testing.assert_allclose(mean.item(), gain @ values[precision > 0], atol=1e-3)
    np.testing.assert_allclose(variance.item(), 2 - (gain @ K[:-1, -1]).real, atol=1e-3)
