from types import SimpleNamespace

import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import igops
from igops.operators import KhatriRao, Kronecker, Opaque, PartialDFT, Selection, as_operator
from tests.operators.answers import check_answers
from tests.reference import exact, gap, randn


def stock(matrix):
    return pylops.MatrixMult(matrix, dtype=matrix.dtype)


def opaque(matrix, adjoint=None):
    adjoint = matrix.conj().T if adjoint is None else adjoint
    return LinearOperator(matrix.shape, lambda x: matrix @ x, lambda y: adjoint @ y, dtype=float)


def leaf(rng, rows, columns):
    matrix = randn(rng, rows, columns, real=rng.random() < 0.3)
    match rng.integers(6):
        case 0:
            return pylops.aslinearoperator(opaque(matrix)), matrix
        case 1:
            matrix *= rng.random(matrix.shape) < 0.5
            return pylops.MatrixMult(scipy.sparse.csr_array(matrix), dtype=matrix.dtype), matrix
        case 2:
            return PartialDFT(rows, 7, columns), np.exp(-2j * np.pi * np.outer(range(rows), range(columns)) / 7)
        case 3:
            return pylops.aslinearoperator(aslinearoperator(matrix)), matrix
    return stock(matrix), matrix


def composition(rng, rows, columns, depth):
    """Return a random tree of operators, with every dtype left at pylops' default, and its dense matrix."""
    if depth == 0:
        return leaf(rng, rows, columns)

    def part(rows, columns):
        return composition(rng, rows, columns, depth - 1)

    match int(rng.integers(13)):
        case 0 | 1 if rows % 2 == 0 and columns % 2 == 0:
            (a, A), (b, B) = part(2, 2), part(rows // 2, columns // 2)
            return pylops.Kronecker(a, b), np.kron(A, B)
        case 2:
            (a, A), kept = part(rows, 6), rng.integers(6, size=columns)
            return a @ pylops.Restriction(6, kept).H, A[:, kept]
        case 3:
            (a, A), kept = part(8, columns), rng.integers(8, size=rows)
            return pylops.Restriction(8, kept) @ a, A[kept]
        case 4:
            (a, A), left, right = part(rows, columns), randn(rng, rows), randn(rng, columns)
            return pylops.Diagonal(left) @ a @ pylops.Diagonal(right), left[:, None] * A * right
        case 5 if columns > 1:
            (a, A), (b, B) = part(rows, columns // 2), part(rows, columns - columns // 2)
            return pylops.HStack([a, b]), np.hstack([A, B])
        case 6 if rows > 1:
            (a, A), (b, B) = part(rows // 2, columns), part(rows - rows // 2, columns)
            return pylops.VStack([a, b]), np.vstack([A, B])
        case 7 if min(rows, columns) > 1:
            (a, A), (b, B) = part(1, 1), part(rows - 1, columns - 1)
            return pylops.BlockDiag([a, b]), scipy.linalg.block_diag(A, B)
        case 8:
            (a, A), (b, B) = part(rows, 4), part(4, columns)
            return a @ b, A @ B
        case 9:
            (a, A), (b, B) = part(rows, columns), part(rows, columns)
            return (0.5 - 2j) * a - b, (0.5 - 2j) * A - B
        case 10:
            a, A = part(columns, rows)
            return (a.H, A.conj().T) if rng.random() < 0.5 else (a.T, A.T)
        case 11:
            a, A = part(rows, columns)
            return a.conj(), A.conj()
    return part(rows, columns)


@settings(max_examples=200)
@given(st.integers(0, 2**32), st.sampled_from([1, 4, 5, 8]), st.sampled_from([1, 3, 4, 6]))
def test_any_composition_gives_the_dense_answers(seed, rows, columns):
    rng = np.random.default_rng(seed)
    operator, dense = composition(rng, rows, columns, 3)
    check_answers(as_operator(operator), dense, rng, 1e-10)


def test_stock_operators_along_one_axis(rng):
    matrix, values = randn(rng, 2, 3), randn(rng, 3)
    for operator, dense in [
        (pylops.MatrixMult(matrix, otherdims=(4,), dtype=complex), np.kron(matrix, np.eye(4))),
        (pylops.Diagonal(values, dims=(3, 2), axis=0), np.kron(np.diag(values), np.eye(2))),
        (pylops.Restriction((3, 4), [2, 0], axis=1), np.kron(np.eye(3), np.eye(4)[[2, 0]])),
        (pylops.Transpose((2, 3), (1, 0)), np.eye(6)[[0, 3, 1, 4, 2, 5]]),
        (pylops.Identity(3, 5), np.eye(3, 5)),
        (pylops.Block([[stock(matrix), pylops.Zero(2, 1)]]), np.c_[matrix, np.zeros(2)]),
        (stock(matrix).apply_columns([2, 0]), matrix[:, [2, 0]]),
        (pylops.signalprocessing.FFT(5, dtype=complex), scipy.linalg.dft(5, "sqrtn")),
        (pylops.FirstDerivative(4, kind="forward"), np.vstack([np.diff(np.eye(4), axis=0), np.zeros(4)])),
        (aslinearoperator(matrix).H @ (2 * opaque(matrix)), 2 * matrix.conj().T @ matrix),
    ]:
        check_answers(as_operator(operator), dense, rng)


def test_usual_radio_compositions_become_the_fused_product(rng):
    V, B, other, kept = randn(rng, 4, 6), randn(rng, 5, 3), randn(rng, 5, 3), [1, 4, 17]
    dense, gains, weights = np.kron(V, B)[:, kept], randn(rng, 3), np.kron(randn(rng, 4), randn(rng, 5))
    selected = pylops.Kronecker(stock(V), stock(B)) @ pylops.Restriction(18, kept).H
    for operator, expected in [
        (selected, dense),
        (selected @ pylops.Diagonal(gains), dense * gains),
        (pylops.Diagonal(weights) @ selected, weights[:, None] * dense),
        (
            pylops.Restriction((4, 5), [0, 3], axis=1) @ selected,
            dense.reshape(4, 5, 3)[:, [0, 3]].reshape(8, 3),
        ),
        (
            pylops.Kronecker(pylops.Identity(4), stock(other.T)) @ selected,
            np.kron(np.eye(4), other.T) @ dense,
        ),
        (
            pylops.HStack([selected, pylops.Kronecker(stock(V), stock(other))]),
            np.c_[dense, np.kron(V, other)],
        ),
    ]:
        found = as_operator(operator)
        assert isinstance(found, KhatriRao)
        check_answers(found, expected, rng)


def test_structure_is_used_where_probing_is_impossible(rng):
    size = 2**17
    values = rng.uniform(1, 2, size)
    A = pylops.VStack([pylops.Diagonal(values), Kronecker(PartialDFT(512, 512), PartialDFT(256, 256))])
    np.testing.assert_allclose(as_operator(A).gram_diagonal(), values**2 + size)
    rows = pylops.Restriction(size, range(0, size, 2)) @ PartialDFT(size, size) @ Selection(size, range(size // 2))
    np.testing.assert_allclose(as_operator(rows).squared_gram(np.ones((1, size // 2))), (size / 2) ** 2)


def test_a_subclass_of_a_stock_operator_is_not_read_as_its_parent(rng):
    class Doubled(pylops.MatrixMult):
        def _matvec(self, x):
            return 2 * self.A @ x

        def _rmatvec(self, y):
            return 2 * self.A.T @ y

    matrix = randn(rng, 3, 2, real=True)
    check_answers(as_operator(Doubled(matrix)), 2 * matrix, rng)


@pytest.mark.parametrize("adjoint", [lambda A: A.T, lambda A: 1.001 * A.conj().T, lambda A: A.conj().T[::-1]])
def test_a_wrong_adjoint_is_named_even_inside_a_composition(rng, adjoint):
    matrix = randn(rng, 6, 4)
    A = pylops.Kronecker(pylops.Identity(2), pylops.aslinearoperator(opaque(matrix, adjoint(matrix))))
    with pytest.raises(igops.InputError, match=r"6×4 .* wrong adjoint"):
        igops.solve(A, np.ones(12), prior_variance=1, noise_variance=1)


@pytest.mark.parametrize(
    ("operator", "words"),
    [
        (LinearOperator((2, 2), lambda x: x), "no adjoint"),
        (LinearOperator((2, 2), lambda x: x + 1, lambda y: y), "not linear"),
        (LinearOperator((2, 2), np.abs, np.abs, dtype=complex), "not linear"),
        (LinearOperator((2, 2), lambda x: x * np.nan, lambda y: y), "NaN"),
        (np.ones(3), "2-D"),
        ("matrix", "must hold numbers"),
        (scipy.sparse.csr_array([[np.inf]]), "infinity"),
    ],
)
def test_unusable_operators_are_named(operator, words):
    with pytest.raises(igops.InputError, match=words):
        as_operator(operator)


def test_a_large_opaque_operator_needs_no_help_and_may_be_given_its_norms(rng):
    gains = rng.uniform(1, 2, 50_000)
    A = SimpleNamespace(shape=(50_000, 50_000), matvec=lambda x: gains * x, rmatvec=lambda y: gains * y)
    y, model = randn(rng, 50_000), {"prior_variance": 2.0, "noise_variance": 0.5}
    assert gap(igops.solve(A, y, **model).mean, 2 * gains * y / (2 * gains**2 + 0.5)) < 1e-8
    with pytest.raises(igops.InputError, match="not their squares"):
        Opaque(A, column_norms=gains**2)
    known = Opaque(A, column_norms=gains)
    assert gap(igops.solve(known, y, **model).mean, 2 * gains * y / (2 * gains**2 + 0.5)) < 1e-8
    with pytest.raises(igops.TooLargeError, match="ic-siga"):
        igops.solve(known, y, **model, split="ic-iga")
    prior = np.where(np.arange(50_000) % 7, 2.0, 0)
    result = igops.solve(known, y, prior_variance=prior, noise_variance=0.5)
    assert gap(result.mean, prior * gains * y / (prior * gains**2 + 0.5)) < 1e-8


@pytest.mark.parametrize("split", ["iga", "ic-iga", "ic-siga", igops.BlockIC(2)], ids=str)
@given(st.integers(0, 2**32))
def test_any_composition_works_with_every_split(split, seed):
    rng = np.random.default_rng(seed)
    operator, dense = composition(rng, 8, 6, 2)
    y, prior, noise = randn(rng, 8), rng.uniform(0, 2, 6) * (rng.random(6) < 0.8), rng.uniform(0.5, 2, 8)
    result = igops.solve(operator, y, prior_variance=prior, noise_variance=noise, split=split, tol=1e-11)
    np.testing.assert_allclose(result.mean, exact(dense, y, prior, noise)[0], atol=1e-7)


class Own(igops.operators.Operator):
    def __init__(self, matrix):
        super().__init__(matrix.shape, matrix.dtype)
        self.entries = matrix

    def forward(self, x):
        return x @ self.entries.T

    def backward(self, y):
        return y @ self.entries.conj()


def test_a_subclass_of_operator_solves(rng):
    A, y = randn(rng, 20, 8), randn(rng, 20)
    assert gap(igops.solve(Own(A), y, prior_variance=1, noise_variance=1).mean, exact(A, y, np.ones(8), 1)[0]) < 1e-8


@pytest.mark.parametrize(
    ("name", "method", "cause"),
    [
        ("backward", lambda self, y: 2 * y @ self.entries.conj(), "wrong adjoint"),
        ("forward", lambda self, x: self.entries @ x.T, "wrong shape"),
        ("gram", lambda self, x: x, "gram that disagrees"),
        ("gram_diagonal", lambda self, weights=None: np.ones(8), "gram_diagonal that disagrees"),
        ("gram_block", lambda self, rows, columns: np.eye(8)[np.ix_(rows, columns)], "gram_block that disagrees"),
    ],
)
def test_a_faulty_subclass_is_named(name, method, cause, rng):
    faulty = type("Faulty", (Own,), {name: method})(randn(rng, 20, 8))
    with pytest.raises(igops.InputError, match=cause):
        igops.solve(faulty, randn(rng, 20), prior_variance=1, noise_variance=1)
    with pytest.raises(igops.InputError, match=cause):
        faulty @ Selection(8, [1, 2])


def test_an_adjoint_of_the_wrong_size_and_a_bare_function_are_named(rng):
    A = randn(rng, 20, 8)
    with pytest.raises(igops.InputError, match="Check its shape"):
        as_operator(LinearOperator(A.shape, lambda x: A @ x, lambda y: y, dtype=complex))
    with pytest.raises(igops.InputError, match="FunctionOperator"):
        as_operator(lambda x: A @ x)


def test_structure_survives_left_to_right_products_and_scipy_adjoints(rng):
    small, rows = randn(rng, 4, 4), np.array([0, 3, 5, 6, 13])
    both = pylops.Kronecker(stock(small), stock(small), dtype=complex)
    masked = as_operator(pylops.Restriction(16, rows, dtype=complex) @ both @ both)
    adjoint = as_operator(aslinearoperator(small).H)
    assert not masked.probed
    assert not adjoint.probed
    check_answers(masked, np.kron(small @ small, small @ small)[rows], rng)
    check_answers(adjoint, small.conj().T, rng)
