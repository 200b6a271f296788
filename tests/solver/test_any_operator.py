"""Operators as pylops users have them: shaped, opaque, linear only over the reals, or changed after they were made."""

import numpy as np
import pylops
import pytest
import scipy.sparse
from pylops.signalprocessing import FFT, Convolve1D, Convolve2D, ConvolveND, Shift
from scipy.sparse.linalg import LinearOperator, cg

import igops
from benchmarks.inverse_problems import KINDS, Counted, Gaussian, pose
from igops.operators import Opaque, as_operator
from tests.reference import SPLITS, exact, gap, randn


def over_reals(apply, size, complex_in):
    """Return the real matrix of a map, with imaginary parts after the real ones."""
    units = np.vstack([np.eye(size), 1j * np.eye(size)]) if complex_in else np.eye(size)
    images = np.stack([apply(unit) for unit in units], axis=1)
    return np.vstack([images.real, images.imag])


@pytest.mark.parametrize("split", ["ic-siga", "ic-iga", "iga"])
@pytest.mark.parametrize("make", [lambda a: a, lambda a: FFT(16, real=True), lambda a: 2 * FFT(16, real=True)])
def test_real_unknowns_under_complex_noise(rng, make, split):
    A = make(randn(rng, 9, 16))
    y, prior = randn(rng, 9), rng.uniform(0.5, 2, 16)
    mean, variance = exact(over_reals(lambda x: A @ x, 16, False), np.r_[y.real, y.imag], prior, 0.1)
    model = {"prior_variance": prior, "noise_variance": 0.2, "real": True}
    result = igops.solve(A, y, **model, split=split)
    assert result.mean.dtype == float
    assert gap(result.mean, mean) < 1e-6
    assert gap(igops.mmse(A, y, **model).variance, variance) < 1e-9


def test_a_real_map_with_complex_steps_inside(rng):
    A, y = Shift(33, 1.5, real=True, dtype=float), randn(rng, 33, real=True)
    mean = exact(over_reals(A.matvec, 33, False)[:33], y, np.ones(33), 0.1)[0]
    assert gap(igops.solve(A, y, prior_variance=1, noise_variance=0.1).mean, mean) < 1e-6


def test_complex_unknowns_beside_their_conjugates(rng):
    a, b, y = randn(rng, 8, 5), randn(rng, 8, 5), randn(rng, 8)
    A = LinearOperator((8, 5), lambda x: a @ x + b @ x.conj(), lambda v: a.conj().T @ v + b.T @ v.conj(), dtype=complex)
    mean = exact(over_reals(A.matvec, 5, True), np.r_[y.real, y.imag], np.ones(10), 0.15)[0]
    assert gap(igops.solve(A, y, prior_variance=2, noise_variance=0.3).mean, mean[:5] + 1j * mean[5:]) < 1e-6


def test_data_and_priors_in_the_operators_shapes(rng):
    A, y, prior = pylops.Sum((4, 5, 3), axis=2), randn(rng, 4, 5, real=True), rng.uniform(1, 2, (4, 5, 3))
    noise = rng.uniform(0.1, 1, (4, 5))
    mean, variance = exact(A.todense(), y.ravel(), prior.ravel(), noise.ravel())
    solver = igops.Solver(A, prior_variance=prior, noise_variance=noise)
    np.testing.assert_allclose(solver.solve(y, x0=prior).mean, mean.reshape(4, 5, 3), atol=1e-6)
    np.testing.assert_allclose(igops.mmse(A, y, prior_variance=prior, noise_variance=noise).variance.ravel(), variance)
    assert solver.solve(np.stack([y, y], axis=-1)).mean.shape == (4, 5, 3, 2)
    assert solver.sample(y, 6).shape == (4, 5, 3, 6)
    assert igops.solve(A, y.ravel(), prior_variance=1, noise_variance=1).mean.shape == (60,)
    with pytest.raises(igops.InputError, match=r"or \(4, 5\)"):
        solver.solve(y.T)


@pytest.mark.parametrize("wrap", [lambda A: A, lambda A: 2 * A, lambda A: pylops.VStack([A, A])])
def test_methods_replaced_on_an_instance_are_obeyed(rng, wrap):
    stock, other = pylops.MatrixMult(randn(rng, 6, 6, real=True)), randn(rng, 6, 6, real=True)
    stock._matvec, stock._rmatvec = other.dot, other.T.dot
    assert gap(as_operator(wrap(stock)).todense(), wrap(pylops.MatrixMult(other)).todense()) < 1e-13


def test_an_approximate_adjoint_passes_only_on_request_and_is_reported(rng):
    a, y = randn(rng, 60, 20, real=True), randn(rng, 60, real=True)
    A = LinearOperator(a.shape, a.dot, (a + 1e-3 * randn(rng, 60, 20, real=True)).T.dot, dtype=float)
    with pytest.raises(igops.InputError, match="check_adjoint=False"):
        igops.solve(A, y, prior_variance=1, noise_variance=1)
    result = igops.solve(Opaque(A, check_adjoint=False), y, prior_variance=1, noise_variance=1)
    assert gap(result.mean, exact(a, y, np.ones(20), 1)[0]) < 0.02
    assert result.relative_error > 1e-4
    assert "adjoint is off" in result.message


@pytest.mark.parametrize("scales", [0, 2])
def test_an_opaque_operator_costs_about_the_products_of_cg(rng, scales):
    a, y = randn(rng, 600, 300, real=True) * 10 ** rng.uniform(0, scales, 300), randn(rng, 600, real=True)
    ours, theirs = Counted(pylops.MatrixMult(a)), Counted(pylops.MatrixMult(a))
    result = igops.solve(ours, y, prior_variance=1, noise_variance=1, tol=1e-8)
    cg(LinearOperator((300, 300), lambda x: theirs.rmatvec(theirs.matvec(x)) + x, dtype=float), a.T @ y, rtol=1e-8)
    assert result.converged
    assert ours.products < 1.5 * theirs.products


CONVOLUTIONS = {
    "long filter": lambda rng: Convolve1D(300, randn(rng, 131, real=True), offset=65),
    "along an axis": lambda rng: Convolve1D((5, 21), randn(rng, 7, real=True), offset=3, axis=1),
    "off centre": lambda rng: Convolve1D((12, 3), randn(rng, 4, real=True), offset=0, axis=0),
    "image": lambda rng: Convolve2D((9, 12), randn(rng, 3, 6, real=True), offset=(2, 1)),
    "complex": lambda rng: Convolve2D((8, 7), randn(rng, 3, 3), offset=(1, 1), dtype=complex),
    "wide image": lambda rng: Convolve2D((14, 15), randn(rng, 13, 11, real=True), offset=(6, 5)),
    "volume": lambda rng: ConvolveND((4, 5, 6), randn(rng, 3, 3, real=True), offset=(1, 1), axes=(0, 2)),
}


@pytest.mark.parametrize("name", CONVOLUTIONS)
def test_a_convolution_is_what_pylops_makes_it(rng, name):
    stock = CONVOLUTIONS[name](rng)
    dense, ours, weights = stock.todense(), as_operator(stock), rng.uniform(1, 2, (2, stock.shape[0]))
    x = randn(rng, 2, stock.shape[1])
    assert gap(ours.forward(x), x @ dense.T) < 1e-12
    assert gap(ours.backward(x), x @ dense.conj()) < 1e-12
    assert gap(ours.gram_diagonal(weights), weights @ np.abs(dense) ** 2) < 1e-12
    assert gap(ours.gram_diagonal(), np.sum(np.abs(dense) ** 2, axis=0)) < 1e-12
    assert name not in ("long filter", "along an axis", "image") or not ours.probed


@pytest.mark.parametrize("split", SPLITS, ids=str)
def test_each_split_runs_on_a_convolution(rng, split):
    A, y = CONVOLUTIONS["image"](rng), randn(rng, 108, real=True)
    result = igops.solve(A, y, prior_variance=1, noise_variance=2, split=split)
    assert gap(result.mean, exact(A.todense(), y, np.ones(108), 2)[0]) < 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_the_benchmark_problems_are_solved(kind):
    problem = pose(kind, 24)
    assert gap(problem.by_igops(), problem.answer()) < (1e-6 if isinstance(problem, Gaussian) else 0.03)


@pytest.mark.parametrize("entries", ["d", "D"])
@pytest.mark.parametrize("vector", ["f", "d", "D"])
def test_the_gram_product_of_a_large_sparse_matrix_is_the_dense_one(rng, entries, vector):
    dense = randn(rng, 1500, 400, real=entries == "d") * (rng.random((1500, 400)) < 0.5)
    dense[[0, 700, -1]] = 0
    x = randn(rng, 1, 400, real=vector != "D").astype(vector)
    wanted = dense.conj().T @ (dense @ x[0])
    found = as_operator(scipy.sparse.csr_array(dense)).gram(x)[0]
    assert np.linalg.norm(found - wanted) < 100 * np.finfo(vector).eps * np.linalg.norm(wanted)
