"""The algebra of following paths, against dense formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

import igops
from igops.arrays import gaussian
from igops.mimo.inference.joint import GainPrior, JointFit
from igops.mimo.inference.route import Options
from igops.mimo.learning.spatial_modes import array_axes, renew_modes
from igops.mimo.model.doppler import BINS, DopplerPredictor
from igops.mimo.model.history import packed
from igops.mimo.model.layout import find_groups


def single(values):
    return np.ascontiguousarray(values, np.complex64)


def posterior(seed, counts, antennas, signatures, split):
    """Return the fit, the dense posterior mean and the trace of the posterior covariance."""
    rng, paths = np.random.default_rng(seed), sum(counts)
    mean, modes = single(gaussian(rng, (paths, antennas))), single(gaussian(rng, (paths, 2, antennas)))
    fields = mean, modes, rng.uniform(1, 3, (paths, 2)), rng.uniform(0, 0.1, paths)
    values = gaussian(rng, (antennas, signatures.shape[1]))
    blocks = zip(*fields[1:], strict=True)
    K = block_diag(*((own.T * power) @ own.conj() + white * np.eye(antennas) for own, power, white in blocks))
    A = np.kron(signatures.T, np.eye(antennas))
    gain = K @ A.conj().T @ np.linalg.inv(A @ K @ A.conj().T + np.eye(len(A)))
    priors = [GainPrior(*own) for own in zip(*(np.split(f, np.cumsum(counts)[:-1]) for f in fields), strict=True)]
    fit = JointFit(signatures.conj() @ signatures.T, single(signatures.conj() @ values.T), priors, Options(split))
    return fit, mean.ravel() + gain @ (values.T.ravel() - A @ mean.ravel()), np.trace(K - gain @ A @ K).real


@given(st.integers(0, 999), st.lists(st.integers(1, 2), min_size=1, max_size=3), st.integers(2, 19))
def test_the_joint_fit_is_the_posterior_mean(seed, counts, antennas):
    signatures = gaussian(np.random.default_rng(seed + 1), (sum(counts), 12))
    fit, exact, spread = posterior(seed, counts, antennas, signatures, None)
    assert np.linalg.norm(fit.gains.ravel() - exact) ** 2 < 0.05 * spread
    fit, exact, _ = posterior(seed, counts[:1], antennas, signatures[: counts[0]], "mmse")
    np.testing.assert_allclose(fit.gains.ravel(), exact, atol=1e-4)


@pytest.mark.parametrize(("overlap", "problems"), [(0.0, 2), (0.3, 1)])
def test_members_whose_paths_do_not_overlap_are_separate_problems(overlap, problems):
    signatures = 3 * np.eye(4, 12, dtype=complex)
    signatures[2] += overlap * signatures[1]
    fit, exact, _ = posterior(0, [2, 2], 3, signatures, "mmse")
    assert len(fit.endings) == problems
    np.testing.assert_allclose(fit.gains.ravel(), exact, atol=1e-4)


@pytest.mark.parametrize("roots", [1, 2])
def test_waves_equal_their_paths_written_out(roots):
    rng, tones = np.random.default_rng(0), np.r_[-70:0, 1:50]
    uplink = igops.Uplink((1, 3), 4, subcarriers=tones, users_per_root=4 // roots)
    pilots = uplink.pilots * (tones > -60) * gaussian(rng, (4, 1))
    (group,), weights = find_groups(uplink, pilots), rng.uniform(0.5, 1, 108)
    waves, member, delay = group.waves.weighted(weights), np.repeat(np.arange(4), 2), rng.uniform(-2, 20, 8)
    assert len(waves.sequences) == roots
    slope = -2 * np.pi * (tones - tones.mean())[tones > -60] / uplink.delay_bins
    paths = group.pilots[member] * weights * np.exp(1j * np.outer(delay, slope))
    values, gains, out = single(gaussian(rng, (3, 108))), single(gaussian(rng, (8, 3))), np.empty((3, 108), "F")
    waves.add(member, delay, gains, -2.0, out, values)
    turned, chosen = 1j * slope * paths, np.array([1, 6])
    for found, exact, within in [
        (out, values - 2 * gains.T @ paths, 1e-4),
        (waves.profile(values).matched(3, delay[6:], 1.0), paths[6:].conj() @ values.T, 1e-4),
        (waves.gram(member, delay, 1.0), paths.conj() @ paths.T, 1e-5),
        (waves.turning(member, delay, 1.0, chosen), np.array([paths, turned]).conj() @ turned[chosen].T, 1e-3),
    ]:
        assert np.linalg.norm(found - exact) < within * np.linalg.norm(exact)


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
