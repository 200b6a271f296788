import numpy as np
import pytest

import igops

LIGHT = 299_792_458


def test_doppler_shifts_and_delays_keep_to_the_speed():
    paths = igops.moving_channels((2, 2), 2, 512, speed=[5, 15], snapshot_interval=1e-3, carrier_frequency=2e9)
    np.testing.assert_array_equal(paths.speeds, [5, 15])
    for gains, delays, speed in zip(paths.gains, paths.delays, paths.speeds, strict=True):
        power = np.sum(np.abs(np.fft.fft(gains * np.hanning(512)[:, None, None], axis=0)) ** 2, axis=2)
        shifts, most = np.fft.fftfreq(512, 1e-3), speed * 2e9 / LIGHT
        assert power[np.abs(shifts) > most + 6].sum() < 1e-3 * power.sum()
        assert power[np.abs(shifts) > most / 2].sum() > 0.05 * power.sum()
        # A path that shortens is shifted up in frequency.
        strongest = np.argsort(-power.sum(axis=0))[:5]
        rate = np.median(np.diff(delays[:, strongest], axis=0), axis=0) / 1e-3
        mean = shifts @ power[:, strongest] / power[:, strongest].sum(axis=0)
        assert np.median(np.abs(mean + 2e9 * rate)) < 0.15 * most


def test_paths_are_replaced_only_while_they_are_silent_and_a_longer_drive_starts_the_same():
    long, short = (igops.moving_channels((1, 2), 1, count, speed=20, seed=3) for count in (1500, 100))
    np.testing.assert_allclose(long.gains[0][:100], short.gains[0], atol=1e-6)
    power, jumps = np.mean(np.abs(long.gains[0]) ** 2, axis=2), np.abs(np.diff(long.delays[0], axis=0)) > 1e-9
    assert jumps.sum() > 40
    assert power[1:][jumps].max() < 2e-3 * power.max()
    assert long.delays[0].min() >= 0


@pytest.mark.parametrize(
    "options", [{"speed": -1}, {"speed": []}, {"snapshot_interval": 0}, {"carrier_frequency": 3.5}]
)
def test_bad_settings_are_refused(options):
    with pytest.raises(igops.InputError, match=next(iter(options))):
        igops.moving_channels((1, 2), 1, 2, **options)
