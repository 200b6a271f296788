"""The paper's system on QuaDRiGa channels, at 10 dB."""

import numpy as np
import pytest

import igops
from igops.io import read_channels
from igops.mimo.learning.paper import benchmark_beam_power


@pytest.fixture(scope="module")
def channels(data):
    return read_channels(data / "quadriga-uma-nlos").response(igops.Uplink(), clip=True, snapshots=slice(81))


def posed(channels, users, columns):
    uplink = igops.Uplink(users=users)
    power = benchmark_beam_power(uplink, channels[:80, :users], columns)
    y = uplink.receive(channels[80, :users], 0.1, seed=0).ravel().astype(complex)
    return lambda dtype=complex: uplink.operator(power, dtype=dtype), y, power[power > 0]


@pytest.fixture(scope="module")
def large(channels):
    return posed(channels, 24, 9600)


@pytest.fixture(scope="module")
def papers(channels):
    return posed(channels, 12, 2400)


def residual(A, y, prior, mean):
    return np.linalg.norm(A.H @ (y - A @ mean) / 0.1 - mean / prior) / np.linalg.norm(A.H @ y / 0.1)


@pytest.mark.parametrize("split", ["ic-siga", "ic-iga"])
def test_the_defaults_converge(split, large):
    operator, y, prior = large
    result = igops.solve(operator(), y, prior_variance=prior, noise_variance=0.1, split=split, tol=1e-4)
    assert result.converged
    assert residual(operator(), y, prior, result.mean) <= 1e-4


def test_the_papers_damping_is_reported_as_diverged(large):
    operator, y, prior = large
    with pytest.warns(igops.ConvergenceWarning, match=r"diverged.*damping=0.25.*limit of 0\.1"):
        result = igops.solve(operator(), y, prior_variance=prior, noise_variance=0.1, damping=0.25)
    assert result.status == "diverged"
    assert result.iterations < 50
    assert np.isfinite(result.mean).all()


@pytest.mark.parametrize("damping", [None, 0.1])
def test_5000_iterations_in_single_precision_stay_finite(damping, large):
    operator, y, prior = large
    options = {"split": "ic-iga", "damping": damping, "tol": 0, "max_iterations": 5000}
    result = igops.solve(operator("F"), y.astype("F"), prior_variance=prior, noise_variance=0.1, **options)
    assert (result.iterations, result.mean.dtype, result.variance_has_fixed_point) == (5000, np.complex64, False)
    assert residual(operator(), y, prior, result.mean) < 1e-3
    assert np.all((result.variance > 0) & (result.variance <= prior))


def test_iga_runs_at_the_papers_size(papers):
    operator, y, prior = papers
    result = igops.solve(operator(), y, prior_variance=prior, noise_variance=0.1, split="iga", tol=1e-4)
    assert result.converged
    assert residual(operator(), y, prior, result.mean) <= 1e-4


def test_matrix_free_variances_are_within_a_quarter(papers):
    operator, _, prior = papers
    exact, sampled = (
        igops.posterior_variance(operator(), prior_variance=prior, noise_variance=0.1, method=method)
        for method in ("exact", "matrix-free")
    )
    assert np.mean(np.abs(sampled / exact - 1) < 0.25) > 0.9
