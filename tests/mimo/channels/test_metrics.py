import numpy as np
import pytest

from igops.arrays import gaussian
from igops.errors import InputError
from igops.mimo import nmse_db, normalized_errors


def test_each_user_and_snapshot_counts_equally(rng):
    truth = (gaussian(rng, (2, 2, 4, 5)) * np.array([1e-30, 1e3])[:, None, None]).astype(np.complex64)
    errors = np.array([[0.1, 0.2], [0.3, 0.4]])
    estimate = truth * (1 + errors[..., None, None])
    np.testing.assert_allclose(normalized_errors(estimate, truth), errors**2, rtol=1e-5)
    assert nmse_db(estimate, truth) == pytest.approx(10 * np.log10(0.075), abs=1e-4)
    assert nmse_db(truth, truth) == -np.inf


@pytest.mark.parametrize(
    ("estimate", "truth", "message"),
    [
        (np.ones((2, 3, 4)), np.ones((1, 3, 4)), "has shape"),
        (np.ones((0, 3, 4)), np.ones((0, 3, 4)), "no empty axis"),
        (np.ones((2, 3, 4)), np.zeros((2, 3, 4)), "all zeros"),
        (np.full((3, 4), np.nan), np.ones((3, 4)), "estimate holds NaN"),
    ],
)
def test_faults_are_named(estimate, truth, message):
    with pytest.raises(InputError, match=message):
        nmse_db(estimate, truth)
