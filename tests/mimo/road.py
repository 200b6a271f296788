"""The small cell of the fault tests, with users who move. Only NumPy makes its data."""

import warnings
from dataclasses import dataclass

import numpy as np

import igops
from igops.arrays import gaussian
from tests.mimo.cell import Cell, decibels

INTERVAL = 5e-3


@dataclass
class Run:
    error: np.ndarray  # (snapshot, user), as ratios
    expected: np.ndarray
    predicted: np.ndarray
    foreseen: np.ndarray  # what the tracker expected of its predictions
    window: np.ndarray
    messages: list[str]
    tracker: igops.Tracker

    def late(self, name="error", last=10):
        return decibels(getattr(self, name)[-last:].mean())


class Road(Cell):
    """Each cluster has four rays within 3 Hz of one Doppler shift of up to 40 Hz, and its delay drifts."""

    def __init__(self, seed=0, users=2, snapshots=36, times=None, **sizes):
        self.times = INTERVAL * np.arange(snapshots) if times is None else times
        super().__init__(seed, users=users, snapshots=len(self.times), **sizes)

    def place(self, snapshots):
        rng, channel, times = self.rng, 0, self.times[:snapshots] - self.times[0]
        rows, columns = np.indices(self.array).reshape(2, -1, 1)
        for delay, power in zip(rng.uniform(0.15e-6, 1.25e-6, 4), (0.5, 0.3, 0.15, 0.05), strict=True):
            waves = np.exp(1j * (rows * rng.normal(0.5, 0.05, 4) + columns * rng.normal(rng.uniform(-2, 2), 0.2, 4)))
            shift = rng.uniform(-40, 40)
            rays = gaussian(rng, (4,)) * np.exp(2j * np.pi * np.outer(times, shift + rng.uniform(-3, 3, 4)))
            channel = (
                channel
                + (np.sqrt(power / 4) * rays @ waves.T)[..., None] * self.delay(delay - times * shift / 3.5e9)[:, None]
            )
        return channel

    def errors(self, channels, snapshots=slice(None)):
        truth = self.channels[snapshots][..., self.scored]
        return np.sum(np.abs(channels[..., self.scored] - truth) ** 2, (-2, -1)) / np.sum(np.abs(truth) ** 2, (-2, -1))

    def track(self, sent=None, **options):
        """Track every snapshot, under (snapshot, user, subcarrier) pilots if they are ``sent``."""
        tracker, rows = igops.Tracker(self.uplink, snapshot_interval=INTERVAL, **options), []
        received = self.received if sent is None else np.sum(self.channels * sent[:, :, None], axis=1) + self.added
        with warnings.catch_warnings(record=True, action="always", category=igops.IgopsWarning) as caught:
            warnings.filterwarnings("ignore", "predict gives zeros")  # about the call, and no fault of the snapshots
            for t, time in enumerate(self.times):
                ahead = time - (tracker.time or 0)
                foreseen = self.errors(tracker.predict(ahead), t), tracker.prediction_error(ahead)
                estimate = tracker.step(received[t], pilots=None if sent is None else sent[t], time=time)
                assert estimate.converged
                rows.append((self.errors(estimate.channels, t), estimate.expected_error, *foreseen))
        messages = [str(warning.message) for warning in caught]
        return Run(*map(np.array, zip(*rows, strict=True)), self.errors(self.window(self.received)), messages, tracker)
