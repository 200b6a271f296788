"""Learning and estimation, end to end, on systems other than the paper's."""

import numpy as np
import pytest

from igops.mimo import ChannelEstimator, PlanarArray, Uplink, clustered_channels, learn, nmse_db, srs_pilots

CENTRED = np.r_[-24:0, 1:25]
GAPS = np.sort(np.random.default_rng(0).choice(96, 48, replace=False))
SYSTEMS = {
    "no DC": {"subcarriers": CENTRED},
    "FFT order": {"subcarriers": np.fft.ifftshift(CENTRED)},
    "far from the carrier": {"subcarriers": 900 + np.arange(48)},
    "random gaps": {"subcarriers": GAPS},
    "every second": {"subcarriers": np.arange(1, 96, 2)},
    "dual-polarised": {"array": PlanarArray(2, 4, polarizations=2), "subcarriers": 48},
    "wide spacing": {"array": PlanarArray(4, 4, spacing=(0.9, 0.6)), "subcarriers": 48},
    "narrow spacing": {"array": PlanarArray(4, 4, spacing=(0.3, 0.4)), "subcarriers": 48},
    "comb 8": {"pilots": np.sqrt(8) * srs_pilots(3, 48, comb=8)},
    "random pilots": {"pilots": np.exp(2j * np.pi * np.random.default_rng(0).random((3, 48)))},
}


def window_filter(uplink, received, noise_variance):
    """The joint MMSE estimate on each antenna alone, for paths spread evenly over the taps."""
    delays = np.linspace(0, (uplink.taps - 1) * uplink.tap_spacing, 50)
    paths = np.exp(-2j * np.pi * np.outer(uplink.frequencies, delays))
    crossed = (paths @ paths.conj().T / 50) * uplink.pilots.conj()[:, None, :]
    covariance = np.sum(uplink.pilots[:, :, None] * crossed, axis=0) + noise_variance * np.eye(uplink.subcarriers)
    return received[:, None] @ (crossed @ np.linalg.inv(covariance)).mT


@pytest.mark.parametrize("kind", ["beams", "columns"])
@pytest.mark.parametrize("system", SYSTEMS)
def test_estimates_beat_a_filter_that_knows_the_delay_window(system, kind):
    uplink = Uplink(**{"array": (4, 4), "users": 3} | SYSTEMS[system])
    channels = clustered_channels(uplink.array, 3, 44, seed=2).response(uplink, clip=True)
    estimator = ChannelEstimator(learn(uplink, channels=channels[:40], kind=kind))
    received = uplink.receive(channels[40:], 0.1, seed=0)
    estimate = estimator.estimate(received, noise_variance=0.1).channels
    assert nmse_db(estimate, channels[40:]) < nmse_db(window_filter(uplink, received, 0.1), channels[40:])
