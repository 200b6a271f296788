"""The array helpers that every layer shares."""

import numpy as np

from igops.arrays import gaussian, svd


def test_svd_survives_a_failure_of_the_quick_algorithm(monkeypatch):
    def fail(*_, **__):
        raise np.linalg.LinAlgError("SVD did not converge")

    matrix = gaussian(np.random.default_rng(0), (9, 4))
    monkeypatch.setattr(np.linalg, "svd", fail)
    left, singular, right = svd(matrix)
    np.testing.assert_allclose((left * singular) @ right, matrix, atol=1e-12)
    np.testing.assert_allclose(singular**2, np.linalg.eigvalsh(matrix.conj().T @ matrix)[::-1], rtol=1e-12)
