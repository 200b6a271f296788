"""Short reprs, and progress from all long work."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import igops
from tests.mimo.cell import Cell
from tests.reference import problem, randn

MODEL = {"prior_variance": 1, "noise_variance": 1}


def opaque(rng):
    a = randn(rng, 1500, 1500, real=True) / 100
    return LinearOperator(a.shape, a.dot, a.T.dot, dtype=float)


WORK = {
    "Probing": lambda rng, report: igops.Solver(opaque(rng), **MODEL, damping=0.1, progress=report).start(
        np.ones(1500)
    ),
    "Variances": lambda rng, report: igops.posterior_variance(
        problem(rng)[0], **MODEL, method="matrix-free", samples=60_000, progress=report
    ),
    "Drawing": lambda rng, report: igops.Solver(problem(rng)[0], **MODEL, progress=report).sample(np.ones(30), 60_000),
    "Learning variances": lambda rng, report: igops.learn_variances(*problem(rng)[:2], progress=report),
    "Learning, from pilots": lambda rng, report: Cell(array=(2, 2)).learn(progress=report),
    "Learning, from channels": lambda rng, report: Cell(array=(2, 2)).learn("channels", progress=report),
}


@pytest.mark.parametrize("name", WORK)
def test_progress_rises_from_nothing_to_all(rng, name):
    heard = []
    WORK[name](rng, lambda *report: heard.append(report))
    tasks, shares = zip(*heard, strict=True)
    assert set(tasks) == {name.split(",")[0]}
    assert (shares[0], shares[-1]) == (0, 1)
    assert len(shares) > 2
    assert np.all(np.diff(shares) > 0)


def test_a_callback_that_is_no_function_is_named(rng):
    with pytest.raises(igops.InputError, match="progress must be a function"):
        igops.Solver(np.eye(2), **MODEL, progress=True)


def test_reprs_are_one_short_line_that_says_the_main_thing(rng):
    A, y, model = problem(rng)
    cell = Cell(array=(2, 2))
    estimator = igops.ChannelEstimator(cell.learn("channels"))
    said = {
        igops.solve(A, y, **model): "converged",
        igops.Solver(A, **model): "IC-SIGA on a 30×12",
        igops.ExactSolver(A, **model): "30×12",
        igops.learn_variances(A, y): "of 12 unknowns",
        estimator.statistics: "3 users",
        estimator: "3 users",
        estimator.estimate(cell.received[0]): "(3, 4, 144)",
    }
    for thing, words in said.items():
        assert words in repr(thing)
        assert len(repr(thing)) < 140
        assert "\n" not in repr(thing)
