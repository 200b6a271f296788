import functools
import pickle

import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

from igops import InputError, limit_threads
from igops.operators import Diagonal, KhatriRao, Kronecker, PartialDFT, Selection, ZadoffChu
from igops.operators.kernels.families import find_families, kronecker_rows
from igops.operators.kernels.held_squares import HeldSquares
from tests.operators.answers import check_answers, close
from tests.reference import gap, randn

seeds, sizes = st.integers(0, 2**32), st.integers(1, 9)
dtypes = st.sampled_from([np.complex128, np.complex64])


def dft(rows, size, columns):
    return np.exp(-2j * np.pi * np.outer(rows, columns) / size)


def chirp(length, root, period):
    sample = np.arange(1, length + 1)
    return np.exp(-1j * np.pi * root * sample * (sample - 1) / period)


def check(operator, dense, seed, dtype=np.complex128):
    single = dtype == np.complex64
    check_answers(operator, dense, np.random.default_rng(seed), 1e-5 if single else 1e-11)
    assert isinstance(operator, pylops.LinearOperator)
    assert (operator @ np.ones(dense.shape[1], dtype)).dtype == dtype
    assert (operator.H @ np.ones((dense.shape[0], 2), dtype)).dtype == dtype
    assert pylops.utils.dottest(operator, complexflag=3, rtol=1e-3 if single else 1e-8, atol=1e-3 if single else 1e-9)


@given(seeds, st.integers(1, 90), st.integers(1, 3), st.sampled_from([0, -7, 0.37]), dtypes)
def test_partial_dft(seed, rows, fine, offset, dtype):
    columns = np.arange(rows * fine) + offset
    check(
        PartialDFT(rows, rows * fine, columns, dtype=dtype),
        dft(range(rows), rows * fine, columns),
        seed,
        dtype,
    )


@given(seeds, st.sampled_from([(120, 113), (13, 11), (14, 13), (3, 2)]), st.integers(0, 5), dtypes)
def test_zadoff_chu(seed, length_and_period, root, dtype):
    length, period = length_and_period
    check(ZadoffChu(length, root, dtype=dtype), np.diag(chirp(length, root, period)), seed, dtype)


@given(seeds, sizes, sizes)
def test_selection_and_diagonal(seed, size, count):
    rng = np.random.default_rng(seed)
    indices, values = rng.integers(size, size=count), randn(rng, size)
    check(Selection(size, indices), np.eye(size)[:, indices], seed)
    check(Diagonal(values), np.diag(values), seed)


@given(seeds, st.lists(st.tuples(sizes, st.integers(1, 5)), min_size=1, max_size=3), dtypes)
def test_kronecker_with_and_without_selection(seed, shapes, dtype):
    rng = np.random.default_rng(seed)
    factors = [randn(rng, *shape) for shape in shapes]
    whole, dense = Kronecker(*factors, dtype=dtype), functools.reduce(np.kron, factors)
    check(whole, dense, seed, dtype)
    kept = rng.integers(dense.shape[1], size=7)
    check(whole @ Selection(dense.shape[1], kept), dense[:, kept], seed, dtype)


@given(seeds, st.integers(1, 40), sizes, sizes, dtypes)
def test_khatri_rao(seed, upper, lower, columns, dtype):
    rng = np.random.default_rng(seed)
    left, right, shared = randn(rng, upper, columns), randn(rng, lower, 3), rng.integers(3, size=columns)
    dense = scipy.linalg.khatri_rao(left, right[:, shared])
    check(KhatriRao(left, right, right_columns=shared, dtype=dtype), dense, seed, dtype)


@pytest.mark.parametrize(("rows", "size"), [(120, 240), (60, 75), (64, 128), (77, 154), (81, 243), (150, 60), (99, 98)])
@pytest.mark.parametrize("comb", [1, 2])
def test_the_fft_route_for_every_radix(rng, rows, size, comb):
    pilots = [randn(rng, rows) * (np.arange(rows) % comb == 0) for _ in range(2)]
    tones = [pilot[:, None] * dft(np.arange(rows) - 5, size, range(size - 1)) for pilot in pilots]
    right = np.hstack([*tones, randn(rng, rows, 3)])
    families = find_families(right)
    assert len(families.modulation) == 2
    assert np.sum(families.family < 0) == 3
    left, kept = randn(rng, 3, 2), np.arange(2 * right.shape[1])
    check(Kronecker(left, right) @ Selection(len(kept), kept), np.kron(left, right), 0)


def test_a_column_slightly_off_the_grid_is_not_rounded_onto_it():
    delays = np.arange(200.0)
    delays[77] += 1e-7
    right = dft(range(100), 200, delays)
    assert list(np.flatnonzero(find_families(right).family < 0)) == [77]
    check(KhatriRao(np.ones((2, 200)), right), np.vstack([right, right]), 0)


def test_threads_give_the_serial_result_at_the_papers_size(rng):
    pilots = pylops.HStack([ZadoffChu(120, root) @ PartialDFT(120, 240, 204) for root in (0, 1)])
    kept = np.sort(rng.permutation(512 * 408)[:9600])
    A = Kronecker(PartialDFT(8, 16), PartialDFT(16, 32), pilots) @ Selection(512 * 408, kept)
    V = np.kron(dft(range(8), 16, range(16)), dft(range(16), 32, range(32)))
    B = np.hstack([chirp(120, root, 113)[:, None] * dft(range(120), 240, range(204)) for root in (0, 1)])
    x, grid = randn(rng, 9600), np.zeros(512 * 408, complex)
    grid[kept] = x
    y = V @ grid.reshape(512, 408) @ B.T
    back = (V.conj().T @ y @ B.conj()).ravel()[kept]
    for threads in (1, 3):
        with limit_threads(threads):
            close(A @ x, y.ravel())
            close(A.H @ y.ravel(), back)
            close(A.gram(np.array([x] * 4))[3], back)
    close(pickle.loads(pickle.dumps(A)) @ x, y.ravel())


def test_squared_gram_in_blocks(rng):
    left, right = randn(rng, 4, 2100), randn(rng, 3, 2100)
    dense, v = scipy.linalg.khatri_rao(left, right), rng.uniform(size=(1, 2100))
    close(KhatriRao(left, right).squared_gram(v), v @ np.abs(dense.conj().T @ dense) ** 2)


def test_outside_solvers_accept_the_operators(rng):
    A = Kronecker(PartialDFT(5, 10), ZadoffChu(8, 1) @ PartialDFT(8, 16)) @ Selection(160, range(0, 160, 23))
    x = randn(rng, 7)
    close(scipy.sparse.linalg.lsqr(A, A @ x, atol=1e-13, btol=1e-13)[0], x, 1e-8)
    close(scipy.sparse.linalg.cg(A.H @ A, A.H @ (A @ x), rtol=1e-12)[0], x, 1e-8)
    close(pylops.optimization.basic.cgls(A, A @ x, x0=np.zeros(7, complex), niter=7, tol=0)[0], x, 1e-6)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: PartialDFT(0, 4), "rows must be a whole number"),
        (lambda: PartialDFT(4, 8, dtype=float), "must be complex"),
        (lambda: Selection(4, [4]), "must lie in 0 to 3"),
        (lambda: Selection(2, [True, False]), "flatnonzero"),
        (lambda: Diagonal([1, np.nan]), "NaN"),
        (lambda: KhatriRao(np.ones((2, 3)), np.ones((2, 4))), "3 and 4 columns"),
        (lambda: KhatriRao(np.ones((2, 3)), np.ones((2, 3))).gram(np.ones(3)), r"\(batch, 3\)"),
        (lambda: PartialDFT(4, 8) @ Selection(7, [0]), "inner sizes differ"),
    ],
)
def test_bad_arguments_are_named(build, words):
    with pytest.raises(InputError, match=words):
        build()


@pytest.mark.parametrize("size", [300, 301, 270])
def test_a_long_delay_axis_squares_by_fft(size, rng):
    roots = [ZadoffChu(277, root) @ PartialDFT(277, size) for root in (1, 5)]
    right = np.hstack([root.todense() for root in roots]) * randn(rng, 2 * size)
    picks = {"left_columns": rng.integers(3, size=900), "right_columns": rng.permutation(900) % (2 * size)}
    A = KhatriRao(randn(rng, 2, 3), right, **picks)
    v, dense = rng.random((2, 900)), A.todense()
    assert A._squared._spectra is not None
    assert np.allclose(A.squared_gram(v), v @ np.abs(dense.conj().T @ dense) ** 2, rtol=1e-9, atol=0)


@pytest.mark.parametrize("flaw", [0, 1e-9])
def test_a_dense_steering_matrix_is_factored_only_if_it_is_a_product(flaw, rng):
    steering = np.kron(dft(range(3), 6, range(6)), dft(range(13), 26, range(26)))
    steering[20, 7] += flaw
    assert (kronecker_rows(steering) is None) == bool(flaw)
    right, kept = randn(rng, 3, 4), rng.permutation(156 * 4)[:400]
    check(Kronecker(steering, right) @ Selection(156 * 4, kept), np.kron(steering, right)[:, kept], 0)


@pytest.mark.parametrize("delays", [5, 2600])
def test_squares_that_are_held_are_those_of_the_gram_matrix(rng, delays):
    factors = [(randn(rng, 6, 2600), np.arange(2600)), (randn(rng, 7, delays), rng.integers(delays, size=2600))]
    scale, v = randn(rng, 2600), rng.random(2600)
    dense = scipy.linalg.khatri_rao(*(matrix[:, index] for matrix, index in factors)) * scale
    assert gap(HeldSquares(factors, scale)(v), np.abs(dense.conj().T @ dense) ** 2 @ v) < 1e-5
