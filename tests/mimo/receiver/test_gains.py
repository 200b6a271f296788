"""Antennas' gains against a prediction."""

import numpy as np

from igops.arrays import gaussian
from igops.mimo.receiver.gains import GainFit, antenna_gains


def test_the_posterior_gain_is_that_of_a_ridge_regression(rng):
    heard, predicted, variance = gaussian(rng, (3, 9)), gaussian(rng, (3, 9)), rng.uniform(1, 2, (3, 9))
    found = GainFit.of(heard, predicted, 1 / variance).posterior(np.full(3, 0.2))
    for gain, y, x, noise in zip(found, heard, predicted, variance, strict=True):
        literal = 1 + 0.2 * x.conj() @ np.linalg.solve(0.2 * np.outer(x, x.conj()) + np.diag(noise), y - x)
        np.testing.assert_allclose(gain, literal, rtol=1e-12)


def test_a_dead_and_a_turned_antenna_are_found_and_no_other(rng):
    predicted, noise, gains = gaussian(rng, (16, 200)), 0.1 * gaussian(rng, (16, 200)), np.ones(16, complex)
    assert np.all(antenna_gains(0.8 * predicted + noise, predicted, np.ones(16)) == 1)
    gains[[3, 7]] = 0, 0.7j
    found = antenna_gains(gains[:, None] * predicted + noise, predicted, np.ones(16))
    assert np.array_equal(np.delete(found, 7), np.delete(gains, 7))
    assert abs(found[7] - 0.7j) < 4 * 0.1 / np.sqrt(200)
    on_trial = antenna_gains(gains[:, None] * predicted + noise, predicted, np.ones(16), on_trial=True)
    assert np.flatnonzero(on_trial == 0).tolist() == [3, 7]
