"""A batch of independent problems gives what dense algebra gives for each."""

import numpy as np
import pytest

import igops
from igops.operators.stacked import Stacked
from tests.reference import SPLITS, exact, gap, posterior, randn

COUNT, ROWS, COLUMNS = 5, 9, 4
MODEL = {"prior_variance": 1, "noise_variance": 0.1}


def batch(rng, dtype=complex):
    real = np.dtype(dtype).kind != "c"
    return randn(rng, COUNT, ROWS, COLUMNS, real=real).astype(dtype), randn(rng, COUNT, ROWS, real=real).astype(dtype)


def each(A, y, prior_variance, noise_variance):
    prior, noise = np.broadcast_to(prior_variance, A[:, 0].shape), np.broadcast_to(noise_variance, A.shape[:2])
    return map(np.array, zip(*map(exact, A.astype(complex), y, prior, noise), strict=True))


@pytest.mark.parametrize("dtype", ["f", "d", "F", "D"])
@pytest.mark.parametrize("call", [igops.solve, igops.mmse])
def test_each_mean_is_mmse_in_the_precision_given(call, dtype, rng):
    A, y = batch(rng, dtype)
    result, (mean, variance) = call(A, y, **MODEL), each(A, y, **MODEL)
    assert (result.mean.shape, result.mean.dtype) == ((COUNT, COLUMNS), np.dtype(dtype))
    assert result.statuses.tolist() == ["converged"] * COUNT
    assert gap(result.mean, mean) <= result.relative_error + 1e-13 <= (1e-3 if dtype in "fF" else 1e-6)
    assert len(result.residuals) == result.iterations + 1
    assert result.variance is None if call is igops.solve else gap(result.variance, variance) < 1e-10


@pytest.mark.parametrize("prior", [(), (COLUMNS,), (COUNT, 1), (COUNT, COLUMNS)])
@pytest.mark.parametrize("noise", [(ROWS,), (COUNT,), (COUNT, ROWS)])
def test_priors_and_noise_are_shared_or_each_problems_own(prior, noise, rng):
    (A, y), prior, noise = batch(rng), rng.uniform(0.1, 2, prior), rng.uniform(0.1, 2, noise)
    prior, centre = prior * (prior > 0.5) if np.ndim(prior) else prior, randn(rng, COUNT, COLUMNS)
    mean, _ = each(A, y - (A @ centre[..., None])[..., 0], prior, noise[:, None] if noise.shape == (COUNT,) else noise)
    for call in (igops.solve, igops.mmse):
        assert gap(call(A, y, prior_variance=prior, noise_variance=noise, prior_mean=centre).mean, centre + mean) < 1e-6


@pytest.mark.parametrize(
    "options",
    [{"split": split} for split in SPLITS]
    + [{"damping": 0.3}, {"tol": 1e-2}, {"tol": 0, "max_iterations": 2}, {"real": True}],
    ids=str,
)
def test_options_mean_what_they_do_for_one_problem(options, rng):
    A, y = batch(rng)
    whole = igops.solve(A, y, **MODEL, **options)
    alone = [igops.solve(*own, **MODEL, **options) for own in zip(A, y, strict=True)]
    assert gap(whole.mean, np.array([result.mean for result in alone])) < 1e-8
    assert whole.statuses.tolist() == [result.status for result in alone]
    assert (whole.method, whole.iterations) == (alone[0].method, max(result.iterations for result in alone))
    assert whole.variance is alone[0].variance or gap(whole.variance[0], alone[0].variance) < 1e-12


@pytest.mark.parametrize("kinds", ["dD", "Dd"])
@pytest.mark.parametrize("real", [False, True])
def test_real_and_complex_arguments_mix(kinds, real, rng):
    A, y = batch(rng, kinds[0])[0], batch(rng, kinds[1])[1]
    alone = [igops.mmse(*own, **MODEL, real=real).mean for own in zip(A, y, strict=True)]
    assert gap(igops.solve(A, y, **MODEL, real=real).mean, np.array(alone)) < 1e-6


def test_correlated_priors(rng):
    (A, y), roots = batch(rng), randn(rng, COUNT, COLUMNS, 6)
    for K in (roots @ roots.conj().mT, roots[0] @ roots[0].conj().T):
        mean = K @ A.conj().mT @ np.linalg.solve(A @ K @ A.conj().mT + np.eye(ROWS), y[..., None])
        assert gap(igops.solve(A, y, prior_covariance=K, noise_variance=1).mean, mean[..., 0]) < 1e-6


def test_a_prepared_solver_takes_snapshots_a_start_and_a_callback(rng):
    A, Y, seen = batch(rng)[0], randn(rng, COUNT, ROWS, 3), []
    solver = igops.Solver(A, **MODEL, tol=1e-9)
    result = solver.solve(Y)
    assert gap(result.mean[..., 2], next(each(A, Y[..., 2], **MODEL))) < 1e-7
    assert solver.solve(Y, x0=result.mean).iterations == 0
    assert solver.solve(Y[..., 0], callback=seen.append).iterations == len(seen)
    assert gap(seen[-1], result.mean[..., 0]) < 1e-7
    assert solver.sample(Y[..., 0], 3, seed=0).shape == (COUNT, COLUMNS, 3)


def test_each_problem_has_its_own_status(rng):
    A, y = batch(rng)
    A[[0, 3]], y[1] = np.eye(ROWS, COLUMNS), 0
    with pytest.warns(igops.ConvergenceWarning, match="2 of 5 problems") as caught:
        result = igops.solve(A, y, **MODEL, max_iterations=2)
    assert (len(caught), result.status) == (1, "iteration limit")
    assert (result.statuses == "converged").tolist() == [True, True, False, True, False]
    assert not result.mean[1].any()


@pytest.mark.parametrize("dtype", ["F", "D"])
def test_converged_is_true_of_ill_conditioned_problems(dtype, rng):
    A = (randn(rng, 6, 30, 20) * np.geomspace(1, 1e-5, 20) @ randn(rng, 20, 20)).astype(dtype)
    y, noise = randn(rng, 6, 30).astype(dtype), np.geomspace(1, 1e-8, 6)
    result = igops.solve(A, y, prior_variance=1, noise_variance=noise)
    assert result.converged
    for a, values, level, mean in zip(A, y, noise, result.mean, strict=True):
        best = np.linalg.lstsq(np.vstack([a, np.sqrt(level) * np.eye(20)]), np.r_[values, np.zeros(20)])[0]
        assert gap(mean, best) < (1e-3 if dtype == "F" else 1e-6)


def test_a_tolerance_holds_for_the_mean_as_it_is_returned(rng):
    A, y = batch(rng, "F")
    with pytest.warns(igops.ConvergenceWarning, match="stalled"):
        assert not igops.solve(A, y, **MODEL, tol=1e-12).converged
    for a, values, mean in zip(A.astype(complex), y, igops.solve(A, y, **MODEL, tol=1e-6).mean, strict=True):
        precision, information = posterior(a, values, np.ones(COLUMNS), 0.1)
        assert gap(precision @ mean, information) <= 1e-6


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y": np.ones(ROWS)}, r"Give \(5, 9\)"),
        ({"x0": np.ones((COUNT, 3))}, "x0 has shape"),
        ({"x0": 1j * np.ones((COUNT, COLUMNS))}, "x0 is complex"),
        ({"prior_variance": np.ones(7)}, "prior_variance has shape"),
        ({"prior_variance": None}, "prior_variance"),
        ({"noise_variance": 0}, "noise_variance is zero"),
        ({"A": np.full((COUNT, ROWS, COLUMNS), np.nan)}, "A holds NaN"),
        ({"A": np.ones((COUNT, ROWS, COUNT)), "prior_variance": np.arange(COUNT)}, r"\(5, 1\) or \(1, 5\)"),
    ],
)
def test_bad_arguments_are_named(change, words, rng):
    with pytest.raises(igops.InputError, match=words):
        igops.solve(**dict(zip("Ay", batch(rng, float), strict=True)) | MODEL | change)


def test_the_stacked_operator_is_block_diagonal(rng):
    A = batch(rng)[0]
    dense = np.einsum("pq,pmn->pmqn", np.eye(COUNT), A).reshape(COUNT * ROWS, -1)
    assert gap(Stacked(A).todense(), dense) < 1e-14
    assert gap(Stacked(A).H @ np.eye(len(dense)), dense.conj().T) < 1e-14


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 7), (2, 17, 1), (2, 3, 300)])
@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_any_shape_layout_and_unit(shape, unit, rng):
    A, y = randn(rng, *shape[::-1]).T, randn(rng, *shape[:2])
    for call, given in ((igops.solve, unit * A), (igops.mmse, list(unit * A))):
        assert (
            gap(call(given, unit * y, prior_variance=1, noise_variance=0.1 * unit**2).mean, next(each(A, y, **MODEL)))
            < 1e-6
        )
    assert not igops.solve(A, y, prior_variance=0, noise_variance=1).mean.any()
