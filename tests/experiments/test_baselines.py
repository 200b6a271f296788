import numpy as np
import pytest
from scipy.signal.windows import dpss

from igops.arrays import gaussian
from igops.experiments.baselines import LeastSquares
from igops.mimo import Uplink, clustered_channels, nmse_db


@pytest.mark.parametrize("snr_db", [-10, 10, 30, 50])
def test_least_squares_has_the_error_of_the_wiener_filter_for_its_window_at_every_snr(rng, snr_db):
    uplink, noise = Uplink((2, 4), 1), 10 ** (-snr_db / 10)
    delays = np.exp(-2j * np.pi * np.outer(rng.uniform(-0.5, 16.5, 600), np.arange(120)) / 240)
    channels = gaussian(rng, (50, 1, 8, 600)) @ delays / np.sqrt(600)
    # Slepian's sequences are the eigenvectors of a flat window of 17 delay bins in 240.
    power = np.maximum(dpss(120, 120 * 17 / 240 / 2, 30, return_ratios=True)[1], 0) * 240 / 17
    expected = 10 * np.log10(np.sum(power * noise / (power + noise)) / 120)
    for told in (noise, None):
        estimate = LeastSquares(uplink).estimate(uplink.receive(channels, noise, seed=1), noise_variance=told)
        assert nmse_db(estimate.channels, channels) == pytest.approx(expected, abs=0.5)


@pytest.mark.parametrize("users", [3, 6, 12])
def test_least_squares_does_not_blow_up_where_users_windows_touch(users):
    uplink = Uplink((2, 2), users)
    uplink = uplink.with_pilots(uplink.pilots * np.logspace(0, 0.3, users)[:, None])
    channels = clustered_channels((2, 2), users, 4).response(uplink, clip=True)
    assert nmse_db(LeastSquares(uplink).estimate(uplink.receive(channels, 0.01, seed=0)).channels, channels) < -5
