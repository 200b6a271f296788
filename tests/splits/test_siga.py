import numpy as np
import pytest

import igops
from tests import reference
from tests.reference import exact, gap, randn


def unit_problem(rng, rows=48, columns=10):
    A = np.exp(2j * np.pi * rng.random((rows, columns))) * rng.uniform(0.5, 2, columns)
    return A, randn(rng, rows), {"prior_variance": rng.uniform(0.1, 2, columns), "noise_variance": 0.5}


@pytest.mark.parametrize("damping", [None, 0.3])
def test_the_mean_is_exact(rng, damping):
    A, y, model = unit_problem(rng)
    result = igops.solve(A, y, **model, split="siga", damping=damping)
    assert result.converged
    assert gap(result.mean, exact(A, y, **model)[0]) < 1e-6


def test_its_variances_are_those_of_the_general_algorithm_at_each_update(rng):
    A, y, model = unit_problem(rng)
    run = igops.Solver(A, **model, split=igops.SIGA(), damping=0.2).start(y)
    for _, (_, variance) in zip(range(6), reference.iga(A, y, **model, damping=0.2), strict=False):
        run.step()
        np.testing.assert_allclose(run.variance, variance, rtol=1e-10)


def test_it_passes_the_check_and_refuses_uneven_entries(rng):
    A, y, model = unit_problem(rng)
    assert igops.check_split(igops.SIGA(), A)
    with pytest.raises(igops.InputError, match=r"one magnitude.*ic-siga"):
        igops.solve(randn(rng, *A.shape), y, **model, split="siga")


def test_it_estimates_channels_on_the_papers_grid():
    uplink = igops.Uplink((2, 4), users=3, subcarriers=48)
    channels = igops.clustered_channels((2, 4), users=3, snapshots=20, seed=0).response(uplink, clip=True)
    statistics, received = (
        igops.learn(uplink, channels=channels, kind="paper"),
        uplink.receive(channels[0], 0.1, seed=0),
    )
    shared, direct = (
        igops.ChannelEstimator(statistics, check=False, **options).estimate(received, noise_variance=0.1).channels
        for options in ({"split": "siga", "tol": 1e-8}, {"split": "mmse"})
    )
    assert gap(shared, direct) < 1e-4
