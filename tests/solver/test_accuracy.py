"""With default options the mean is accurate, or the result says that it is not."""

import warnings

import numpy as np
import pytest

import igops
from benchmarks import search
from tests.reference import exact, gap, problem, randn

needs_long_double = pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="no extended precision here")


@pytest.mark.parametrize("split", ["ic-siga", "ic-iga", "iga"])
@pytest.mark.parametrize("width", [1e4, 1e8, 1e12])
def test_one_row_under_a_wide_prior(width, split):
    result = igops.solve([[1, 4]], [1], prior_variance=width, noise_variance=1, split=split)
    assert result.converged
    assert gap(result.mean, np.array([1, 4]) / (17 + 1 / width)) < 1e-6


def test_fewer_rows_in_single_precision(rng):
    A = (randn(rng, 150, 400, real=True) * rng.uniform(0.3, 3, 400)).astype(np.float32)
    y = A @ randn(rng, 400, real=True).astype(np.float32)
    noise = 1e-5 * float(y.var())
    result = igops.solve(A, y, prior_variance=1, noise_variance=noise)
    assert result.mean.dtype == np.float32
    assert gap(result.mean, exact(A.astype(float), y, np.ones(400), noise)[0]) <= result.relative_error <= 1e-3


@needs_long_double
def test_a_slice_of_the_search():
    outcomes = [search.attempt(seed) for seed in range(240)]
    assert [found for found in outcomes if found.converged and found.error > search.LIMITS[found.precision]] == []
    assert np.mean([found.converged for found in outcomes if found.precision == "double"]) >= 0.95


@needs_long_double
@pytest.mark.parametrize("seed", range(0, 40, 2))
def test_the_exact_solver_is_accurate_or_says_so(seed):
    _, A, y, prior, noise = search.problem(seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = igops.mmse(A, y, prior_variance=prior, noise_variance=noise)
    assert result.converged != bool(caught)
    assert not result.converged or gap(result.mean, search.exact_mean(A, y, prior, noise)) < 1e-6


def test_a_given_tol_bounds_only_the_residual_and_the_result_says_so():
    result = igops.solve([[1, 4]], [1], prior_variance=1e12, noise_variance=1, tol=1e-6, x0=[1, 0])
    assert result.converged
    assert result.iterations == 0
    assert result.relative_error >= np.linalg.norm(result.mean - np.array([1, 4]) / 17) / np.linalg.norm(result.mean)
    assert "leave tol out" in result.message


@pytest.mark.parametrize("iterations", [1, 4, 8])
def test_the_error_of_an_unfinished_run_is_bounded(rng, iterations):
    A, y, model = problem(rng)
    result = igops.solve(A, y, **model, tol=0, max_iterations=iterations)
    assert np.linalg.norm(result.mean - exact(A, y, **model)[0]) <= result.relative_error * np.linalg.norm(result.mean)


def test_a_prior_too_wide_for_double_precision_is_said(rng):
    A = randn(rng, 30, 5, real=True) @ randn(rng, 5, 40, real=True)
    with pytest.warns(igops.ConvergenceWarning, match="narrow the prior"):
        assert not igops.solve(A, randn(rng, 30, real=True), prior_variance=1e22, noise_variance=1).converged
