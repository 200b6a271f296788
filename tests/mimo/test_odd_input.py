"""However small, empty or clean the data, igops answers with finite numbers or with an error of its own."""

import numpy as np
import pytest

from igops import ChannelEstimator, IgopsError, Uplink, learn
from igops.arrays import gaussian

pytestmark = pytest.mark.filterwarnings("ignore::igops.IgopsWarning")


def odd_cell(rng):
    """Return an uplink, channels and received pilots, with sizes down to 1 and each oddity in one case of four."""
    array = [(1, 1), (1, 2), (2, 1), (2, 2), (1, 5)][rng.integers(5)]
    users, tones, snapshots = rng.integers(1, 4), rng.choice([1, 2, 3, 7, 24, 36]), rng.choice([1, 2, 3, 12])
    shape = (snapshots, users, array[0] * array[1], tones)

    def odd():
        return rng.random() < 0.25

    pilots = np.exp(2j * np.pi * rng.random((users, tones))) if odd() else np.ones((users, tones), complex)
    pilots *= np.exp(-2j * np.pi * np.outer(np.arange(users), np.arange(tones)) / users)
    if odd():
        pilots[:, 1:] *= rng.random((users, tones - 1)) < 0.5
    uplink = Uplink(array, pilots=pilots)
    channels = gaussian(rng, (*shape[:3], 2)) @ uplink.delay_matrix(rng.uniform(-1, 3, 2)).T
    for axis in range(4):
        if odd():  # constant along it
            channels[:] = channels.take([0], axis)
        if odd() and shape[axis] > 1:  # partly zeros
            channels.swapaxes(0, axis)[rng.integers(shape[axis]) :: 2] = 0
    channels = gaussian(rng, shape) if odd() else channels
    received = uplink.receive(channels, rng.choice([0, 1e-9, 0.01, 100]), seed=rng)
    if odd():
        received[:, rng.integers(shape[2])] *= rng.choice([0, 1e6])
    if odd():
        received[..., rng.integers(tones)] *= rng.choice([0, 1e6])
    unit, dtype = 10.0 ** rng.choice([-12, 0, 9]), rng.choice([np.complex64, np.complex128])
    return uplink, (channels * unit).astype(dtype), (received * unit).astype(dtype)


def run(seed):
    """Return whether igops gave an estimate."""
    rng = np.random.default_rng(seed)
    uplink, channels, received = odd_cell(rng)
    training = {"channels": channels} if rng.random() < 0.4 else {"received": received}
    try:
        statistics = learn(uplink, kind=rng.choice(["auto", "auto", "beams", "paper"]), **training)
        statistics = statistics.update(received=received[:1]) if rng.random() < 0.2 else statistics
        later = received[:2] if rng.random() < 0.5 else odd_like(rng, received[:2])
        estimate = ChannelEstimator(statistics).estimate(later)
    except IgopsError:
        return False
    assert np.isfinite(estimate.channels).all()
    assert np.all((estimate.expected_error >= 0) & (estimate.expected_error <= 1))
    return True


def odd_like(rng, received):
    """Return snapshots that have nothing to do with the training."""
    return (gaussian(rng, received.shape) * np.abs(received).max() * rng.choice([0, 1e-3, 1, 1e3])).astype(
        received.dtype
    )


def test_no_exception_or_warning_of_numpy_or_scipy_reaches_the_user():
    assert np.mean([run(seed) for seed in range(200)]) > 0.5  # about 0.6 are not refused
