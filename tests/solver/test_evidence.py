import numpy as np
import pylops
import pytest

import igops
from igops.solver import working_set
from tests.reference import gap, randn


def sparse(rng, rows=120, columns=400, used=14, snapshots=(), real=True):
    A, x = randn(rng, rows, columns, real=real), np.zeros((columns, *snapshots), float if real else complex)
    support = rng.choice(columns, used, replace=False)
    values = randn(rng, used, *snapshots, real=real)
    x[support] = values / np.abs(values) * rng.uniform(0.5, 2, values.shape)
    return A, x, A @ x + 0.1 * randn(rng, rows, *snapshots, real=real), support


def estimate(A, y, found, **options):
    return igops.solve(A, y, prior_variance=found.prior_variance, noise_variance=found.noise_variance, **options).mean


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("snapshots", [(), (4,)])
@pytest.mark.parametrize("real", [True, False])
def test_a_sparse_prior_comes_near_an_oracle_told_the_support(seed, snapshots, real):
    A, x, y, support = sparse(np.random.default_rng(seed), snapshots=snapshots, real=real)
    found = igops.learn_variances(A, y)
    oracle = np.linalg.norm(np.linalg.lstsq(A[:, support], y)[0] - x[support])
    assert found.converged
    assert np.all(found.prior_variance[support] > 0)
    assert 0.5 < found.noise_variance / (0.01 if real else 0.02) < 1.6
    assert np.linalg.norm(estimate(A, y, found) - x) < 3 * oracle


def test_the_variances_are_a_peak_of_the_evidence(rng):
    A, _, y, _ = sparse(rng, 60, 100, 5)
    found = igops.learn_variances(A, y)

    def evidence(prior, noise):
        covariance = A * prior @ A.T + noise * np.eye(60)
        return -np.linalg.slogdet(covariance)[1] - y @ np.linalg.solve(covariance, y)

    peak = evidence(found.prior_variance, found.noise_variance)
    for factor in (0.7, 1.4):
        assert evidence(found.prior_variance, factor * found.noise_variance) < peak
        for unknown in np.flatnonzero(found.prior_variance):
            changed = np.where(np.arange(100) == unknown, factor, 1) * found.prior_variance
            assert evidence(changed, found.noise_variance) < peak


def test_draws_stand_in_for_a_factor_that_would_be_too_large(rng, monkeypatch):
    monkeypatch.setattr(working_set, "_EXACT_UP_TO", 10)
    A, x, y, _ = sparse(rng, 200, 400, 25)
    assert gap(estimate(A, y, igops.learn_variances(A, y)), x) < 0.03


def test_real_spikes_from_a_few_frequencies_keep_their_shape(rng):
    x = np.zeros((16, 16))
    x.flat[rng.choice(256, 8, replace=False)] = rng.uniform(1, 2, 8)
    A = pylops.Restriction((16, 16), [0, 1, 3, 7, 12], axis=0, dtype=complex) @ pylops.signalprocessing.FFT2D((16, 16))
    y = A @ x + 0.005 * randn(rng, 5, 16)
    found = igops.learn_variances(A, y, real=True, noise_variance=5e-5)
    assert found.prior_variance.shape == (16, 16)
    assert found.noise_variance == pytest.approx(5e-5)
    assert gap(estimate(A, y, found, real=True), x) < 0.03


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(rng, unit):
    A, _, y, _ = sparse(rng)
    plain, scaled = igops.learn_variances(A, y), igops.learn_variances(A, y * unit)
    assert gap(scaled.prior_variance / unit**2, plain.prior_variance) < 0.01


def test_noise_alone_and_silence_call_for_no_unknown(rng):
    A = randn(rng, 100, 300, real=True)
    found = igops.learn_variances(A, randn(rng, 100, real=True))
    assert np.count_nonzero(found.prior_variance) <= 2
    assert found.noise_variance == pytest.approx(1, abs=0.5)
    assert not igops.learn_variances(A, np.zeros(100)).prior_variance.any()
