"""The parts of learning in noise, each against dense algebra or what was planted."""

import numpy as np
import pytest

from igops import ChannelEstimator, ModelWarning, Uplink, learn, nmse_db
from igops.arrays import gaussian
from igops.mimo.learning.cancellation import JointEstimate, exact_views
from igops.mimo.learning.cells import Cell, stretches
from igops.mimo.learning.likelihood import CellLikelihood
from igops.mimo.model.prior import Prior
from igops.mimo.system.delays import Band

UPLINK = Uplink((1, 4), subcarriers=12, pilots=np.exp(2j * np.pi * np.random.default_rng(0).random((3, 12))))


@pytest.fixture
def planted(rng):
    """Three overlapping cells, each one's covariance and basis over all entries, and data."""
    vectors = gaussian(rng, (12, 4))
    prior = Prior(
        UPLINK, np.repeat([0, 1, 2], 4), rng.choice([0.3, 3.1], 12), rng.uniform(5, 9, 12), vectors, np.zeros(3)
    )
    cells = [Cell.spanning(prior.of_users(user), user, 0, 4, Band.of(UPLINK), np.eye(4), 99) for user in range(3)]
    bases = [np.kron(cell.axes, UPLINK.pilots[cell.user, :, None] * cell.delays) for cell in cells]
    roots = [basis @ cell.modes[1] * np.sqrt(cell.modes[0]) for cell, basis in zip(cells, bases, strict=True)]
    return cells, [root @ root.conj().T for root in roots], bases, 10 * gaussian(rng, (5, 4, 12))


def test_a_view_is_the_best_linear_estimate_with_the_other_cells_as_noise(planted):
    cells, covariances, bases, values = planted
    for view, own, basis in zip(exact_views(cells, values, UPLINK.pilots[None]), covariances, bases, strict=True):
        weighted = np.linalg.solve(np.eye(48) + sum(covariances) - own, basis)
        noise = np.linalg.inv(basis.conj().T @ weighted)
        np.testing.assert_allclose(view.noise, noise, atol=1e-3 * np.abs(noise).max())
        np.testing.assert_allclose(view.values, values.reshape(5, -1) @ weighted.conj() @ noise.T, atol=0.05)


def test_the_joint_estimate_is_well_within_its_own_error_of_the_dense_one(planted):
    cells, covariances, _, values = planted
    residual = np.linalg.solve(np.eye(48) + sum(covariances), values.reshape(5, -1).T).T
    found = JointEstimate(cells, values.astype(np.complex64), UPLINK.pilots[None]).residual.reshape(5, -1)
    assert np.sum(np.abs(found - residual) ** 2) < 0.2 * 5 * sum(len(cell.modes[0]) for cell in cells)


def test_the_evidence_is_the_slope_of_the_likelihood(planted, rng):
    cells, _, _, values = planted
    likelihood, rank = CellLikelihood(exact_views(cells, values, UPLINK.pilots[None])[0]), cells[0].axes.shape[1]
    roots, change = gaussian(rng, (2, 2, rank, rank))
    taps, covariances, change = np.array([0.5, 2.9]), 50 * roots @ roots.conj().mT, change + change.conj().mT

    def cost(taps, covariances):
        return likelihood.weigh(taps, covariances, np.zeros(cells[0].size), move=True)

    evidence = cost(taps, covariances)
    slope = (cost(taps, covariances + 1e-4 * change).cost - cost(taps, covariances - 1e-4 * change).cost) / 2e-4
    assert slope == pytest.approx(np.vdot(change, evidence.expected - evidence.seen).real, rel=1e-4)
    assert cost(taps + 0.01 * evidence.moves, covariances).cost < evidence.cost


@pytest.mark.parametrize("seed", range(10))
def test_stretches_cover_every_path_once(seed):
    rng = np.random.default_rng(seed)
    taps = rng.uniform(0, 200, rng.integers(1, 60))
    first, last = np.transpose(stretches(taps, rng.random(len(taps)), (0, 200), 2))
    assert np.all(np.sum((taps[:, None] >= first) & (taps[:, None] <= last), axis=1) == 1)
    assert np.all(last - first <= 24)


def test_a_late_path_under_fixed_pilots_goes_to_the_user_that_it_resembles(rng):
    """Eight users at one level. The third has a quarter of its power in the window of the fourth."""
    uplink, channels = Uplink((4, 8), 8), []
    rows, columns = np.indices((4, 8)).reshape(2, -1, 1)
    for user in range(8):
        taps = np.array([0.2, 4, 8, 12, 15, 23, 28] if user == 2 else [0.2, 0.9, 1.7, 2.4, 3.3, 4.1, 5])
        waves = np.exp(1j * (rows * rng.normal(0.2 * user, 0.02, 7) + columns * rng.normal(2 * (-1) ** user, 0.3, 7)))
        power = np.exp(-taps / (40 if user == 2 else 2))
        channels.append(
            (waves * gaussian(rng, (200, 1, 7)) * np.sqrt(power / power.sum())) @ uplink.delay_matrix(taps).T
        )
    training, scored = np.split(np.stack(channels, axis=1), [100])
    with pytest.warns(ModelWarning, match="paths of users? 2 .*reach the end"):
        statistics = learn(uplink, received=uplink.receive(training, 0.1, seed=0))
    estimate = ChannelEstimator(statistics).estimate(uplink.receive(scored[:10], 0.1, seed=1))
    assert nmse_db(estimate.channels, scored[:10]) < -25  # and −13 if the late paths stay where they were heard
