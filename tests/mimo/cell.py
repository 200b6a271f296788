"""A small cell whose hardware the tests can spoil, and a baseline that learns nothing. Only NumPy makes its data."""

import warnings
from dataclasses import dataclass

import numpy as np

import igops
from igops.arrays import gaussian

NOISE, SPACING, TRAINING = 0.01, 30e3, 40


def decibels(ratio):
    return 10 * np.log10(ratio)


@dataclass
class Outcome:
    error: np.ndarray  # (snapshot, user), as ratios
    expected: np.ndarray
    window: np.ndarray
    messages: list[str]

    @property
    def nmse(self):
        return decibels(self.error.mean())

    @property
    def miss(self):
        """How far the worst user's expected error is from its true one, in dB."""
        return np.abs(decibels(self.expected.mean(axis=0) / self.error.mean(axis=0))).max()


class Cell:
    """Users with four clusters each. ``channels``, ``pilots`` and ``added`` are there to be changed."""

    def __init__(self, seed=0, array=(4, 4), users=3, subcarriers=144, snapshots=TRAINING + 6):
        self.rng, self.array, self.snapshots = np.random.default_rng(seed), array, snapshots
        self.tones = np.arange(subcarriers) - subcarriers // 2
        self.pilots = igops.srs_pilots(users, subcarriers, comb=2)
        self.channels = np.stack([self.place(snapshots) for _ in range(users)], axis=1)
        self.added = np.sqrt(NOISE) * gaussian(self.rng, self.channels[:, 0].shape)
        self.kept = np.ones(self.added.shape, bool)  # the rest is recorded as zeros
        self.scored = np.ones(subcarriers, bool)

    def delay(self, seconds):
        return np.exp(-2j * np.pi * SPACING * np.asarray(seconds)[..., None] * self.tones)

    def place(self, snapshots):
        """Return (snapshot, antenna, subcarrier) channels of one user who stays in one place."""
        rng, channel = self.rng, 0
        rows, columns = np.indices(self.array).reshape(2, -1, 1)
        tilt, delays = rng.uniform(0, 1), rng.uniform(0.15e-6, 1.25e-6, 4)
        powers = np.exp(-delays / 0.6e-6)
        for delay, power in zip(delays, powers / powers.sum(), strict=True):
            waves = np.exp(1j * (rows * rng.normal(tilt, 0.05, 6) + columns * rng.normal(rng.uniform(-2, 2), 0.1, 6)))
            channel = channel + (np.sqrt(power / 6) * gaussian(rng, (snapshots, 6)) @ waves.T)[..., None] * self.delay(
                delay
            )
        return channel

    @property
    def uplink(self):
        return igops.Uplink(self.array, subcarriers=self.tones, pilots=self.pilots)

    @property
    def received(self):
        return (np.sum(self.channels * self.pilots[:, None], axis=1) + self.added) * self.kept

    def learn(self, source="received", **options):
        return igops.learn(self.uplink, **{source: getattr(self, source)[:TRAINING]}, **options)

    def window(self, received):
        """Return the Wiener estimate for paths spread evenly from −0.3 to 1.7 µs, told the noise."""
        paths = self.delay(np.linspace(-0.3e-6, 1.7e-6, 200))
        crossed = (paths.T @ paths.conj() / 200) * self.pilots.conj()[:, None]
        total = np.sum(self.pilots[:, :, None] * crossed, axis=0) + NOISE * np.eye(len(self.tones))
        return received[:, None] @ (crossed @ np.linalg.inv(total)).mT

    def run(self, source="received", **options):
        """Learn from the first snapshots and estimate the others."""
        received, truth = self.received[TRAINING:], self.channels[TRAINING:][..., self.scored]

        def errors(channels):
            return np.sum(np.abs(channels[..., self.scored] - truth) ** 2, (2, 3)) / np.sum(np.abs(truth) ** 2, (2, 3))

        with warnings.catch_warnings(record=True, action="always", category=igops.IgopsWarning) as caught:
            estimate = igops.ChannelEstimator(self.learn(source, **options)).estimate(received)
        messages = [str(warning.message) for warning in caught]
        return Outcome(errors(estimate.channels), estimate.expected_error, errors(self.window(received)), messages)
