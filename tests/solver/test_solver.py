import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import igops
from igops.operators import Kronecker, PartialDFT, Selection
from tests.reference import BUILT_IN, SPLITS, exact, gap, posterior, problem, randn


@pytest.mark.parametrize("split", SPLITS, ids=str)
@pytest.mark.parametrize("damping", [None, 0.2])
@pytest.mark.parametrize("case", ["real", "complex y", "wide", "zeros", "noise per row", "sparse", "no prior"])
def test_special_problems(rng, split, damping, case):
    A, y, model = problem(rng, *((6, 9) if case == "wide" else (25, 7)), noise=3.0, real=case in ("real", "complex y"))
    if case == "complex y":
        y = randn(rng, 25)
    if case == "zeros":
        A[:, 2] = A[4] = model["prior_variance"][5] = 0
    if case == "noise per row":
        model["noise_variance"] = 10 ** rng.uniform(-0.5, 2, 25)
    if case == "no prior":
        model["prior_variance"] *= 0
    given = scipy.sparse.csr_matrix(A) if case == "sparse" else A
    result = igops.solve(given, y, **model, split=split, damping=damping)
    mean, variance = exact(A, y, **model)
    assert result.converged
    assert result.mean.dtype == (float if case == "real" else complex)
    np.testing.assert_allclose(result.mean, mean, atol=1e-6)
    direct = igops.mmse(given, y, **model)
    np.testing.assert_allclose(direct.mean, mean, atol=1e-10)
    np.testing.assert_allclose(direct.variance, variance, atol=1e-10)


@pytest.mark.parametrize("split", SPLITS, ids=str)
@pytest.mark.parametrize("damping", [None, 0.4])
def test_a_batch_is_its_snapshots_and_inputs_are_left_alone(rng, split, damping):
    A, _, model = problem(rng, 40, 10)
    Y = randn(rng, 40, 4) * [1, 0, 1e-9, 1e9]
    for array in (A, Y, model["prior_variance"]):
        array.flags.writeable = False
    solver = igops.Solver(A, **model, split=split, damping=damping)
    mean = solver.solve(Y).mean
    np.testing.assert_allclose(mean, exact(A, Y, **model)[0], rtol=1e-5)
    assert solver.solve(Y[:, :1]).mean.shape == (10, 1)
    assert solver.solve(Y, x0=exact(A, Y, **model)[0]).iterations == 0
    near = solver.solve(Y[:, 0], x0=mean[:, 0] * (1 + 1e-5))
    assert near.residuals.max() < 1e-3
    assert near.converged


@pytest.mark.parametrize("split", BUILT_IN, ids=str)
@pytest.mark.parametrize("damping", [None, 0.3])
def test_zero_tolerance_does_exactly_the_updates_asked_for(rng, split, damping):
    A, y, model = problem(rng, 30, 4)
    seen = []
    result = igops.solve(A, y, **model, split=split, damping=damping, tol=0, max_iterations=7, callback=seen.append)
    assert result.iterations == len(seen) == len(result.residuals) - 1 == 7
    W, theta = posterior(A, y, **model)
    np.testing.assert_allclose(result.residuals[1:], [gap(W @ mean, theta) for mean in seen], atol=1e-13)
    np.testing.assert_array_equal(result.mean, seen[-1])


@pytest.mark.parametrize("columns", [20, 300])
def test_conjugate_gradients_stay_at_the_solution_however_long_they_run(rng, columns):
    A, y, model = problem(rng, 2 * columns, columns)
    result = igops.solve(A, y, **model, tol=0, max_iterations=600)
    assert result.residuals[200:].max() < 1e-13


def test_finished_snapshots_leave_a_large_batch(rng):
    A = Kronecker(PartialDFT(16, 32), PartialDFT(24, 48)) @ Selection(1536, rng.permutation(1536)[:400])
    model = {"prior_variance": 10 ** rng.uniform(-4, 0, 400), "noise_variance": 0.1}
    Y = randn(rng, 384, 3)
    mean = exact(A.todense(), Y, **model)[0]
    first = mean * [0, 1 + 1e-8, 1]
    result = igops.solve(A, Y, **model, tol=1e-11, x0=first)
    assert gap(result.mean, mean) < 1e-7
    np.testing.assert_array_equal(result.mean[:, 2], first[:, 2])


@pytest.mark.parametrize("split", ["ic-siga", "ic-iga", "iga", SPLITS[-1]], ids=str)
def test_divergence_stops_early_and_gives_the_limit(rng, split):
    A, y, model = problem(rng, 50, 40)
    A += 2 * randn(rng, 50, 1) if split != "ic-iga" else 0.45 * randn(rng, 50, 1)
    with pytest.warns(igops.ConvergenceWarning, match=r"diverged at iteration \d+: damping=1 is above") as caught:
        result = igops.solve(A, y, **model, split=split, damping=1)
    assert caught[0].filename == __file__
    assert result.status == "diverged"
    assert not result.converged
    assert result.iterations < 100
    assert np.isfinite(result.mean).all()
    limit = float(result.message.split("limit of ")[1].split(". ")[0])
    if split in ("ic-siga", "ic-iga"):
        W, _ = posterior(A, y, **model)
        assert limit == pytest.approx(2 / np.linalg.eigvals(W / np.diag(W)[:, None]).real.max(), rel=0.01)
    assert igops.solve(A, y, **model, split=split, damping=0.8 * limit, tol=0.01).converged


def test_running_out_of_iterations_is_said(rng):
    A, y, model = problem(rng)
    with pytest.warns(igops.ConvergenceWarning, match="stopped after 2 iterations"):
        assert igops.solve(A, y, **model, max_iterations=2).status == "iteration limit"


def test_single_precision_is_kept_and_its_limit_is_said(rng):
    A, y, model = problem(rng)
    A, y = A.astype(np.complex64), y.astype(np.complex64)
    assert igops.solve(A, y, **model).mean.dtype == igops.mmse(A, y, **model).mean.dtype == np.complex64
    with pytest.warns(igops.ConvergenceWarning, match="double precision"):
        result = igops.solve(A, y, **model, tol=1e-12)
    assert result.status == "stalled"
    assert result.iterations < 200


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y": np.ones(29)}, r"y has shape \(29,\), but A has 30 rows"),
        ({"y": np.ones((2, 30))}, "Transpose it"),
        ({"y": np.full(30, np.nan)}, "y holds NaN"),
        ({"y": np.full(30, 1e200)}, "Rescale"),
        ({"y": np.full(30, 1e-200)}, "Rescale"),
        ({"prior_variance": -np.ones(12)}, "prior_variance is negative"),
        ({"prior_variance": np.ones(11)}, "A has 12 columns"),
        ({"prior_variance": 1j}, "complex"),
        ({"noise_variance": 0}, "noise_variance is zero"),
        ({"noise_variance": np.inf}, "infinity"),
        ({"split": "sigma"}, "Choose iga, siga, ic-iga, ic-siga"),
        ({"split": igops.IGA}, "Pass an instance"),
        ({"split": igops.BlockIC([[12]])}, "must lie in 0 to 11"),
        ({"damping": 0}, "damping must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"max_iterations": 1.5}, "whole number"),
        ({"x0": np.ones(3)}, "x0 has shape"),
    ],
)
def test_bad_arguments_are_named(rng, change, words):
    A, y, model = problem(rng)
    with pytest.raises(igops.InputError, match=words):
        igops.solve(A, **{"y": y, **model, **change})


def test_what_would_not_fit_is_refused_with_its_size():
    A = Kronecker(PartialDFT(512, 1024), PartialDFT(512, 1024))
    y, model = np.ones(512**2), {"prior_variance": 1, "noise_variance": 1}
    with pytest.raises(igops.TooLargeError, match=r"IGA.* needs 4.4e\+03 GB.*ic-siga"):
        igops.solve(A, y, **model, split="iga")
    with pytest.raises(igops.TooLargeError, match=r"Dense MMSE.* GB.*igops.solve"):
        igops.mmse(A, y, **model)


def test_mmse_with_few_measurements_needs_no_square_of_the_unknowns(rng, monkeypatch):
    monkeypatch.setenv("IGOPS_MEMORY_GB", "0.02")
    A, y, model = problem(rng, 20, 2100)
    result, (mean, variance) = igops.mmse(A, y, **model), exact(A, y, **model)
    assert gap(result.mean, mean) < 1e-9
    np.testing.assert_allclose(result.variance, variance)


@pytest.mark.parametrize("real", [False, True])
def test_posterior_variance_on_both_routes(rng, real):
    A, y, model = problem(rng, 60, 90, noise=0.01, real=real)
    model["prior_variance"] = 10 ** rng.uniform(-4, 0, 90) * (np.arange(90) > 0)
    variance = exact(A, y, **model)[1]
    np.testing.assert_allclose(igops.posterior_variance(A, **model), variance, rtol=1e-6)
    np.testing.assert_allclose(
        igops.posterior_variance(A, **model, method="matrix-free", samples=2000), variance, rtol=0.1
    )


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
def test_a_coherent_problem_meets_tol_sooner_than_scipy(tol, real, rng):
    every = np.arange(400)
    A = np.exp(-((every[:, None] - every) ** 2) / 12) * (1 if real else np.exp(1j * every))
    prior = 10 ** rng.uniform(-3, 0, 400)
    y = A @ (np.sqrt(prior)[:, None] * randn(rng, 400, 3, real=real)) + 0.01 * randn(rng, 400, 3, real=real)
    W, information = posterior(A, y, prior, 1e-4)
    result, steps = igops.solve(A, y, prior_variance=prior, noise_variance=1e-4, tol=tol), []
    scipy.sparse.linalg.cg(W, information[:, 0], rtol=tol, M=np.diag(1 / W.diagonal()), callback=steps.append)
    assert result.converged
    assert np.all(np.linalg.norm(information - W @ result.mean, axis=0) <= tol * np.linalg.norm(information, axis=0))
    assert result.iterations < 0.9 * len(steps)
