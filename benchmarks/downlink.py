"""A full 5G carrier that handsets sound every 20 ms: a step, a forecast and a precoder, beside the plain ways."""

import os
import time
from pathlib import Path

import numpy as np

import igops
from benchmarks.carrier import FULL
from benchmarks.cases import SMALL
from igops.experiments.tracking import unit_channels
from igops.experiments.window import FftWindow
from igops.io import read_channels

INTERVAL, EVERY, NOISE = 5e-3, 4, 0.1
SOUNDINGS = 4 if SMALL else 40


def zero_forcing(channels):
    """Regularised, with equal powers, in NumPy alone."""
    rows = channels.transpose(2, 0, 1)
    ridge = len(channels) * NOISE * np.eye(len(channels), dtype=np.float32)
    weights = np.linalg.solve(rows @ rows.conj().mT + ridge, rows).conj().transpose(1, 2, 0)
    return weights / np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-30) / np.sqrt(len(channels))


def measure() -> dict[str, float]:
    """Return the median seconds of each part, and the sum rate, over the second half of a run. The parts take turns."""
    if not SMALL and (root := os.environ.get("IGOPS_DATA")):
        paths = read_channels(Path(root, "quadriga-moving"))
    else:
        array = igops.PlanarArray(4, FULL.antennas // 8, polarizations=2)
        paths = igops.moving_channels(array, FULL.users, EVERY * SOUNDINGS)
    uplink, blocks = (
        igops.Uplink(paths.array, pilots=igops.srs_pilots(FULL.users, FULL.subcarriers)),
        slice(6, None, 12),
    )
    tracker, window = igops.Tracker(uplink, snapshot_interval=EVERY * INTERVAL, tones=blocks), FftWindow(uplink)
    faults, found = igops.HandsetFaults(uplink, EVERY * SOUNDINGS), {}

    def timed(name, work, *arguments, **options):
        start = time.perf_counter()
        result = work(*arguments, **options)
        found.setdefault(name, []).append(time.perf_counter() - start)
        return result

    for number, truth in enumerate(unit_channels(paths, uplink, EVERY * SOUNDINGS, clip=True)):
        if number:
            forecast = timed("forecast", tracker.forecast, ((number - 1) % EVERY + 1) * INTERVAL)
            weights = timed("precode", igops.precode, forecast, noise_variance=NOISE)
            timed("zero forcing", zero_forcing, forecast.channels)
            rates = igops.spectral_efficiency(weights, truth[..., blocks], noise_variance=NOISE)
            found.setdefault("rate", []).append(rates.sum())
        if number % EVERY == 0:
            received = uplink.receive(faults.apply(truth, number), 1.0, seed=number).astype(np.complex64)
            timed("window", lambda snapshot: window.channels(window.taps(snapshot)), received)
            timed("step", tracker.step, received)
    return {name: (np.mean if name == "rate" else np.median)(own[len(own) // 2 :]) for name, own in found.items()}


class Downlink:
    def setup_cache(self):
        return measure()

    def track_step_over_window(self, found):
        return found["step"] / found["window"]

    def track_forecast_over_zero_forcing(self, found):
        return found["forecast"] / found["zero forcing"]

    def track_precode_over_zero_forcing(self, found):
        return found["precode"] / found["zero forcing"]

    def track_time_over_period(self, found):
        """One step, one forecast and one precoder. At 1, they keep up with the soundings."""
        return (found["step"] + found["forecast"] + found["precode"]) / (EVERY * INTERVAL)

    def track_sum_rate(self, found):
        return found["rate"]

    track_step_over_window.unit = track_time_over_period.unit = "ratio"
    track_forecast_over_zero_forcing.unit = track_precode_over_zero_forcing.unit = "ratio"
    track_sum_rate.unit = "bit/s/Hz"
