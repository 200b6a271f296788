import numpy as np
import pylops
import pytest

import igops
from igops.operators import NonuniformDFT
from tests.reference import gap, randn

ROWS = {"count": 50, "comb": np.arange(-90, 70, 4), "gaps": np.r_[30:60, -40:-3], "one": [7]}


def written_out(rows, size, columns):
    return np.exp(-2j * np.pi * np.outer(np.arange(rows) if np.ndim(rows) == 0 else rows, columns) / size)


@pytest.mark.parametrize("rows", ROWS.values(), ids=ROWS)
def test_it_equals_its_formula_and_passes_the_dot_test(rows, rng):
    columns = rng.uniform(-300, 300, 19)
    A, dense = NonuniformDFT(rows, 256, columns), written_out(rows, 256, columns)
    x, y, weights = randn(rng, 19, 3), randn(rng, len(dense), 3), rng.random((2, len(dense)))
    assert gap(A @ x, dense @ x) < 2e-5
    assert gap(A.H @ y, dense.conj().T @ y) < 2e-5
    assert gap(A.gram_block(np.array([4, 1]), np.arange(19)), dense[:, [4, 1]].conj().T @ dense) < 1e-8
    assert gap(A.gram_diagonal(weights), weights @ abs(dense) ** 2) < 1e-12
    assert pylops.utils.dottest(A, complexflag=3, rtol=1e-4, atol=1e-4)


def test_it_can_be_solved_with(rng):
    columns = 3 * np.arange(12) + rng.random(12)
    dense, y = written_out(100, 128, columns), randn(rng, 100).astype(np.complex64)
    result = igops.solve(NonuniformDFT(100, 128, columns), y, prior_variance=1, noise_variance=1)
    assert result.converged
    assert gap(result.mean, np.linalg.solve(dense.conj().T @ dense + np.eye(12), dense.conj().T @ y)) < 1e-3


@pytest.mark.parametrize("rows", [[0, 0.5], [1, 1], [0, 1, 10**9]])
def test_rows_off_the_grid_are_refused(rows):
    with pytest.raises(igops.InputError, match="PartialDFT"):
        NonuniformDFT(rows, 8, [0.5])
