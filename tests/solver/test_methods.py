"""A named split runs with its own step, and every result says what ran."""

import numpy as np
import pytest

import igops
from igops.operators.known_gram import KnownGram
from igops.solver.noise_limited import Matched
from igops.solver.options import Options
from igops.solver.planner import Planner
from igops.splits import Cancellation
from tests.reference import SPLITS, gap, posterior, randn


def preconditioned_cg(W, right, step, count):
    mean, direction, before = 0 * right, 0 * right, 1.0
    for _ in range(count):
        residual = right - W @ mean
        energy = np.vdot(residual, step * residual).real
        direction, before = step * residual + energy / before * direction, energy
        mean = mean + energy / np.vdot(direction, W @ direction).real * direction
    return mean


@pytest.mark.parametrize("rows", [40, 400])
def test_only_the_default_may_change_the_step(rows, rng):
    A = np.exp(2j * np.pi * np.outer(np.arange(rows), np.arange(300)) / max(4 * rows, 300))
    y, model = randn(rng, rows), {"prior_variance": np.geomspace(1e-3, 1, 300), "noise_variance": 0.1}
    W, information = posterior(A, y, **model)
    literal = preconditioned_cg(W, information, 1 / W.diagonal().real, 6)
    for split, name in [("ic-siga", "IC-SIGA"), (igops.ICSIGA(), "IC-SIGA"), ("ic-iga", "IC-IGA")]:
        named = igops.solve(A, y, **model, split=split, tol=0, max_iterations=6)
        assert named.method == name
        assert gap(named.mean, literal) < 1e-9
    default = igops.solve(A, y, **model, tol=0, max_iterations=6)
    assert gap(default.mean, literal) > 1e-3
    assert default.method == f"IC-SIGA, {'prior-scaled' if rows == 40 else 'tempered'} step"
    assert default.message.startswith(default.method)
    assert igops.mmse(A, y, **model).method == "mmse"


def known_by_its_gram(rng):
    vectors, index, right = randn(rng, 14, 5).astype("F"), rng.integers(6, size=14), 3 * randn(rng, 20, 6)
    dense, y = (vectors.T[:, None] * right[:, index]).reshape(100, 14), 10 * randn(rng, 5, 20)
    A, matched = KnownGram(vectors, index, right.conj().T @ right), (right.conj().T @ y.T)[None]
    return (
        A,
        Matched(A.information(matched), lambda: A.measurements(matched)),
        *posterior(dense, y.ravel(), np.ones(14), 1),
    )


def test_an_operator_known_by_its_gram_matrix_has_it(rng):
    A, y, W, information = known_by_its_gram(rng)
    assert gap(A.H @ (A @ np.eye(14)), W - np.eye(14)) < 1e-10
    assert gap(A.gram_diagonal() + 1, W.diagonal()) < 1e-6
    assert gap(y.information[0], information) < 1e-6
    assert gap(A.H @ y.measurements()[0], information) < 1e-10


@pytest.mark.parametrize("split", [None, "mmse", *SPLITS], ids=str)
def test_every_split_stops_within_the_posteriors_spread(split, rng):
    A, y, W, information = known_by_its_gram(rng)
    result = Planner(A, Options(split)).solve(y)
    error = result.mean[:, 0] - np.linalg.solve(W, information)
    assert result.converged
    assert np.vdot(error, W @ error).real < 0.3 * 14


def test_the_compiled_run_takes_the_step_that_a_split_prepares(rng):
    class Uneven(igops.ICSIGA):
        def prepare(self, model):
            return Cancellation(model, step)

    (A, y, W, information), step = known_by_its_gram(rng), rng.uniform(1, 2, 14)
    result = Planner(A, Options(Uneven())).solve(y)
    assert result.method == "Uneven"
    assert "factors" not in vars(A)  # nothing asked for A itself
    for count, residual in enumerate(result.residuals[:5]):
        assert residual == pytest.approx(gap(W @ preconditioned_cg(W, information, step, count), information), 1e-4)
