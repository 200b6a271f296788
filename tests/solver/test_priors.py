"""Every form of Gaussian prior, under every split, against dense algebra."""

import numpy as np
import pylops
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import igops
from tests.reference import SPLITS, gap, randn


def moments(A, y, mean, covariance, noise):
    gain = covariance @ A.conj().T @ np.linalg.inv(A @ covariance @ A.conj().T + noise * np.eye(len(A)))
    return mean + gain @ (y - A @ mean), covariance - gain @ A @ covariance


def smooth(size):
    return np.exp(-np.abs(np.subtract.outer(np.arange(size), np.arange(size))) / 6)


def prior(rng, form, size, real):
    """Return the solver's arguments and the covariance that they stand for."""
    factor = randn(rng, size, size // 3 if form == "singular covariance" else 2 * size, real=real) / np.sqrt(size)
    matrix = factor @ factor.conj().T
    if form == "variance":
        variance = rng.uniform(0.5, 2, size) * (np.arange(size) != 2)
        return {"prior_variance": variance}, np.diag(variance)
    if form == "precision":
        return {"prior_precision": pylops.MatrixMult(matrix, dtype=matrix.dtype)}, np.linalg.inv(matrix)
    return {"prior_covariance": LinearOperator(matrix.shape, matrix.dot, dtype=matrix.dtype)}, matrix


FORMS = ["variance", "covariance", "singular covariance", "precision"]


@pytest.mark.parametrize("split", SPLITS, ids=str)
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_each_split_runs_on_each_prior(rng, form, real, split):
    A, y, centre = randn(rng, 15, 9, real=real), randn(rng, 15, real=real), randn(rng, 9, real=real)
    given, covariance = prior(rng, form, 9, real)
    result = igops.solve(A, y, prior_mean=centre, noise_variance=0.5, split=split, **given)
    assert result.converged
    assert gap(result.mean, moments(A, y, centre, covariance, 0.5)[0]) < 1e-6


@pytest.mark.parametrize("split", ["iga", "ic-iga", "ic-siga"])
@pytest.mark.parametrize("form", FORMS)
def test_the_papers_plain_iteration_runs_on_each_prior(rng, form, split):
    A, y = randn(rng, 30, 6), randn(rng, 30)
    given, covariance = prior(rng, form, 6, False)
    result = igops.solve(A, y, noise_variance=2, split=split, damping=0.3, **given)
    assert gap(result.mean, moments(A, y, np.zeros(6), covariance, 2)[0]) < 1e-6


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_exact_moments_error_bars_and_draws(rng, form, real):
    A, y, centre = randn(rng, 7, 9, real=real), randn(rng, 7, real=real), randn(rng, 9, real=real)
    given, covariance = prior(rng, form, 9, real)
    mean, spread = moments(A, y, centre, covariance, 0.5)
    direct = igops.mmse(A, y, prior_mean=centre, noise_variance=0.5, **given)
    assert gap(direct.mean, mean) < 1e-9
    assert gap(direct.variance, spread.diagonal().real) < 1e-9
    sampled = igops.posterior_variance(A, noise_variance=0.5, method="matrix-free", samples=2000, **given)
    assert gap(sampled, spread.diagonal().real) < 4 / np.sqrt(2000)

    solver = igops.Solver(A, prior_mean=centre, noise_variance=0.5, **given)
    draws = solver.sample(y, 4000, seed=0)
    assert draws.shape == (9, 4000)
    assert np.isrealobj(draws) == real
    assert np.linalg.norm(draws.mean(axis=1) - mean) < 4 * np.sqrt(spread.trace().real / 4000)
    assert gap(np.cov(draws), spread) < 3 * np.sqrt(10 / 4000)
    np.testing.assert_array_equal(solver.sample(y, 3, seed=5), solver.sample(y, 3, seed=5))


def test_a_singular_precision_fills_gaps(rng):
    keep, rough = pylops.Restriction(150, np.sort(rng.choice(150, 40, replace=False))), pylops.SecondDerivative(150)
    y, A, R = keep @ np.sin(np.arange(150) / 11), keep.todense(), rough.todense()
    result = igops.solve(keep, y, prior_precision=50 * rough.H @ rough, noise_variance=0.02)
    assert result.converged
    assert gap(result.mean, np.linalg.solve(A.T @ A / 0.02 + 50 * R.T @ R, A.T @ y / 0.02)) < 1e-6


def test_a_direction_that_nothing_holds_is_not_called_converged(rng):
    slope = pylops.FirstDerivative(20, kind="forward")
    with pytest.warns(igops.ConvergenceWarning, match="identity"):
        result = igops.solve(slope, randn(rng, 20, real=True), prior_precision=slope.H @ slope, noise_variance=1)
    assert not result.converged


@pytest.mark.parametrize("rank", [400, 30])
def test_a_large_covariance_is_only_applied(rng, rank):
    factor, A, Y, calls = randn(rng, 400, rank) / np.sqrt(rank), randn(rng, 50, 400), randn(rng, 50, 2), []
    K = LinearOperator((400, 400), lambda x: calls.append(1) or factor @ (factor.conj().T @ x), dtype=complex)
    solver = igops.Solver(A, prior_covariance=K, noise_variance=30.0)
    result, mean = solver.solve(Y), moments(A, Y, np.zeros((400, 1)), factor @ factor.conj().T, 30.0)[0]
    assert gap(result.mean, mean) <= result.relative_error <= 1e-6
    assert len(calls) < 400  # which is what a dense copy would take
    assert solver.solve(Y, x0=mean).iterations < result.iterations


@pytest.mark.parametrize("form", ["prior_covariance", "prior_precision"])
def test_draws_under_a_large_prior_need_no_dense_root(rng, form):
    size = 1600
    matrix = scipy.sparse.diags_array([-0.45, 1, -0.45], offsets=[-1, 0, 1], shape=(size, size))
    A, dense = pylops.Restriction(size, np.arange(0, size, 3)), matrix.toarray()
    precision = A.todense().T @ A.todense() / 0.3 + (dense if form == "prior_precision" else np.linalg.inv(dense))
    solver = igops.Solver(A, noise_variance=0.3, **{form: aslinearoperator(matrix)})
    draws = solver.sample(np.zeros(A.shape[0]), 30, seed=1)
    # Whitened by the true precision, they are 48,000 standard normal numbers.
    white = np.linalg.cholesky(precision).T @ draws
    assert np.mean(white**2) == pytest.approx(1, abs=0.04)
    assert abs(np.mean(white[1:] * white[:-1])) < 0.03


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({}, "exactly one"),
        ({"prior_variance": 1, "prior_covariance": np.eye(4)}, "exactly one"),
        ({"prior_covariance": np.ones(4)}, "use prior_variance"),
        ({"prior_covariance": np.eye(5)}, "4 columns"),
        ({"prior_covariance": np.triu(np.ones((4, 4)))}, "not Hermitian"),
        ({"prior_precision": -smooth(4)}, "negative eigenvalue"),
        ({"prior_variance": 1, "prior_mean": np.ones(3)}, "prior_mean has shape"),
        ({"prior_variance": 1, "prior_mean": np.nan}, "NaN"),
        ({"prior_variance": 1, "prior_mean": 1j, "real": True}, "real prior"),
        ({"prior_precision": smooth(4), "split": "siga"}, "ic-siga"),
    ],
)
def test_a_bad_prior_is_named(given, words):
    with pytest.raises(igops.InputError, match=words):
        igops.solve(np.ones((3, 4)), np.ones(3), noise_variance=1, **given)
