"""Every way in which pylops' LinearOperator derives one operator from another, against dense algebra."""

import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.sparse.linalg

import igops
from igops.operators import Kronecker, Opaque, PartialDFT
from tests.reference import exact, gap, randn

SIZE, COLUMNS = 6, [4, 0, 3]


def base(kind, rng):
    """Return a square operator and its matrix."""
    a, b, c = randn(rng, SIZE, SIZE), randn(rng, 2, 2), randn(rng, 3, 3)
    dft = np.exp(-2j * np.pi * np.outer(range(SIZE), range(SIZE)) / SIZE)
    return {
        "explicit": lambda: (pylops.MatrixMult(a, dtype=complex), a),
        "real": lambda: (pylops.MatrixMult(a.real), a.real),
        "sparse": lambda: (pylops.MatrixMult(scipy.sparse.csr_matrix(a), dtype=complex), a),
        "shaped": lambda: (pylops.Diagonal(a[0].reshape(2, 3), dtype=complex), np.diag(a[0])),
        "fft": lambda: (pylops.signalprocessing.FFT(SIZE), dft / np.sqrt(SIZE)),
        "function": lambda: (pylops.FunctionOperator(a.dot, a.conj().T.dot, SIZE, SIZE, dtype=complex), a),
        "scipy": lambda: (pylops.aslinearoperator(scipy.sparse.linalg.aslinearoperator(a)), a),
        "igops dft": lambda: (PartialDFT(SIZE, SIZE, SIZE), dft),
        "igops kronecker": lambda: (Kronecker(b, c), np.kron(b, c)),
    }[kind]()


# What is done to the operator, and to its matrix. These keep the shape.
SQUARE = {
    "same": (lambda op: op, lambda a: a),
    "H": (lambda op: op.H, lambda a: a.conj().T),
    "adjoint": (lambda op: op.adjoint(), lambda a: a.conj().T),
    "T": (lambda op: op.T, lambda a: a.T),
    "transpose": (lambda op: op.transpose(), lambda a: a.T),
    "conj": (lambda op: op.conj(), np.conj),
    "neg": (lambda op: -op, lambda a: -a),
    "left scalar": (lambda op: (1 + 2j) * op, lambda a: (1 + 2j) * a),
    "right scalar": (lambda op: op * 0.5, lambda a: a * 0.5),
    "divide": (lambda op: op / 2, lambda a: a / 2),
    "add": (lambda op: op + op.conj(), lambda a: a + a.conj()),
    "subtract": (lambda op: op - 3 * op, lambda a: -2 * a),
    "power": (lambda op: op**2, lambda a: a @ a),
    "zeroth power": (lambda op: op**0, lambda a: np.eye(SIZE)),
    "matmul": (lambda op: op.H @ op, lambda a: a.conj().T @ a),
    "dot": (lambda op: op.dot(op), lambda a: a @ a),
    "aslinearoperator": (pylops.aslinearoperator, lambda a: a),
    "wrapped": (pylops.LinearOperator, lambda a: a),
}
# pylops itself fails to derive most things from a choice of columns, so these come last.
NARROW = {
    "columns": (lambda op: op.apply_columns(COLUMNS), lambda a: a[:, COLUMNS]),
    "array of columns": (lambda op: op.apply_columns(np.array([-1, 2])), lambda a: a[:, [-1, 2]]),
    "one column": (lambda op: op.apply_columns([1]), lambda a: a[:, [1]]),
    "opaque columns": (lambda op: Opaque(op.apply_columns(COLUMNS)), lambda a: a[:, COLUMNS]),
    "stacked columns": (lambda op: pylops.HStack([op.apply_columns(COLUMNS), op]), lambda a: np.c_[a[:, COLUMNS], a]),
}
KINDS = ["explicit", "real", "sparse", "shaped", "fft", "function", "scipy", "igops dft", "igops kronecker"]


def check(operator, dense, rng):
    y, prior = randn(rng, len(dense)), rng.uniform(0.5, 2, dense.shape[1])
    mean, variance = exact(dense, y, prior, 1.0)
    assert gap(igops.solve(operator, y, prior_variance=prior, noise_variance=1, tol=1e-11).mean, mean) < 1e-6
    assert gap(igops.posterior_variance(operator, prior_variance=prior, noise_variance=1), variance) < 1e-6


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("way", [*SQUARE, *NARROW])
def test_a_derived_operator(rng, kind, way):
    (operator, dense), (derive, expect) = base(kind, rng), (SQUARE | NARROW)[way]
    check(derive(operator), expect(dense), rng)


@pytest.mark.parametrize("first", SQUARE)
def test_one_derived_from_another(rng, first):
    for second in [*SQUARE, "columns"]:
        operator, dense = base(rng.choice(KINDS), rng)
        for derive, expect in (SQUARE[first], (SQUARE | NARROW)[second]):
            operator, dense = derive(operator), expect(dense)
        check(operator, dense, rng)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("columns", [False, True])
@pytest.mark.parametrize(("way", "part"), [("toreal", np.real), ("toimag", np.imag)])
def test_the_real_or_imaginary_part_for_real_unknowns(rng, kind, way, part, columns):
    operator, dense = base(kind, rng)
    operator, dense, y = getattr(operator, way)(), part(dense), randn(rng, SIZE, real=True)
    if columns:
        operator, dense = operator.apply_columns(COLUMNS), dense[:, COLUMNS]
    mean = exact(dense, y, np.ones(dense.shape[1]), 1.0)[0]
    np.testing.assert_allclose(igops.solve(operator, y, prior_variance=1, noise_variance=1).mean, mean, atol=1e-6)
