"""Accuracy at the paper's size, on QuaDRiGa channels, with the protocol of docs/accuracy.md."""

import numpy as np
import pytest

from igops import ChannelEstimator, ModelWarning, Uplink, learn
from igops.io import read_channels
from igops.mimo import normalized_errors


@pytest.fixture(scope="module")
def paths(data):
    return read_channels(data / "quadriga-uma-nlos")


def drop(paths, users, clip):
    uplink = Uplink(users=users)
    channels = paths.response(uplink, clip=clip)
    return uplink, channels[:80], channels[80::2]


def measure(estimator, scored, snr, told=True):
    """Return NMSE, each user's NMSE and the noise variance that was used, all in decibels."""
    noise = 10 ** (-snr / 10)
    received = estimator.statistics.uplink.receive(scored, noise, seed=0)
    estimate = estimator.estimate(received, noise_variance=noise if told else None)
    errors = normalized_errors(estimate.channels, scored).mean(axis=0)
    return 10 * np.log10(errors.mean()), 10 * np.log10(errors), 10 * np.log10(estimate.noise_variance)


def test_the_papers_model_reproduces_its_reference(paths):
    uplink, training, scored = drop(paths, 12, True)
    estimator = ChannelEstimator(learn(uplink, channels=training, kind="paper"), split="mmse", check=False)
    nmse = [measure(estimator, scored, snr)[0] for snr in (-10, 10, 30)]
    assert nmse == pytest.approx([-13.6, -22.2, -21.7], abs=0.5)


def test_columns_from_clipped_channels(paths):
    uplink, training, scored = drop(paths, 12, True)
    estimator = ChannelEstimator(learn(uplink, channels=training))
    for snr, bound in {-10: -14.7, 10: -30, 30: -42}.items():
        nmse, users, _ = measure(estimator, scored, snr)
        assert nmse <= bound
        assert np.abs(10 * np.log10(estimator.expected_error(10 ** (-snr / 10))) - users).max() < 3


def test_columns_from_whole_channels_improve_up_to_40_db(paths):
    uplink, training, scored = drop(paths, 24, False)
    estimator = ChannelEstimator(statistics := learn(uplink, channels=training))
    nmse = np.array([measure(estimator, scored, snr)[0] for snr in (-10, 10, 30, 40)])
    assert np.all(nmse <= [-13, -19, -19.7, nmse[2] + 0.2])
    # Late paths overlap the next user's, which a factor in single precision gets wrong by a decibel.
    assert nmse[3] == pytest.approx(measure(ChannelEstimator(statistics, split="mmse"), scored, 40)[0], abs=0.1)


def test_columns_from_pilots_with_the_noise_unknown(paths):
    uplink, training, scored = drop(paths, 24, True)
    with pytest.warns(ModelWarning, match="reach the end of the delay window"):
        estimator = ChannelEstimator(learn(uplink, received=uplink.receive(training, 0.1, seed=1)))
    for snr, bound in {-10: -15, 10: -28.5, 30: -35}.items():
        nmse, _, noise = measure(estimator, scored[:4], snr, told=False)
        assert nmse <= bound
        assert noise == pytest.approx(-snr, abs=1)
