"""The Newton step in a user's delays, on noise-free paths, beside dense least squares."""

import numpy as np
import pytest

from igops.arrays import gaussian
from igops.mimo.learning.delay_steps import joint_steps


@pytest.mark.parametrize("centre", [0, 0.7])  # of the pilots, in bandwidths from that of the system
@pytest.mark.parametrize("move", [[0.02, 0.02, 0.02, -0.03], [0.03, 0.03, 0.03, 0.03]], ids=["drift", "timing"])
def test_one_step_follows_a_cluster_that_single_steps_trail(centre, move):
    rng, slope = np.random.default_rng(0), -2 * np.pi * ((np.arange(400) + 0.5) / 400 - 0.5 + centre)
    delay, directions, variance = np.array([3, 3.8, 4.6, 9]), gaussian(rng, (2, 8))[[0, 0, 0, 1]], 1e4
    data = np.exp(1j * np.outer(slope, delay + move)) @ (100 * directions * np.array([[1], [-0.8], [0.6], [1]]))

    def fit(delay):
        paths = np.exp(1j * np.outer(slope, delay))
        gains = np.linalg.solve(paths.conj().T @ paths + np.eye(4) / variance, paths.conj().T @ data)
        return paths, gains, data - paths @ gains

    paths, gains, residual = fit(delay)
    gradient = 2 * np.sum(gains.conj() * ((1j * slope[:, None] * paths).conj().T @ residual), axis=1).real
    given = gains.astype(np.complex64), np.full(4, variance), np.zeros(4), gradient
    joint = joint_steps(delay, np.zeros(4, bool), *given, (400.0, slope.mean(), slope.std()), 0.1)
    single = gradient / (2 * np.sum(np.abs(gains) ** 2, axis=1) * np.sum(slope**2))
    # What is left around the cluster. The lone path, which either step fits, is put right.
    left = [np.linalg.norm(fit(delay + np.r_[step[:3], move[3]])[2]) for step in (joint, single)]
    assert left[0] < left[1] / 2
    assert joint[3] == pytest.approx(move[3], rel=0.15)  # the other paths' leak, which it leaves out
