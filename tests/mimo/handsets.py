"""Users whose channels are known at any time, and who sound as handsets do. Only NumPy makes the data."""

import numpy as np

import igops
from igops.arrays import gaussian

CARRIER, SPACING = 3.5e9, 30e3


class Handsets:
    """Each has eight clusters of eight rays, within about 12 degrees at the user. Ports differ only in their gains."""

    def __init__(self, speed, period, *, seed=0, users=2, subcarriers=288, ports=1, drift=True, steady=False):
        self.rng = rng = np.random.default_rng(seed)
        self.period, self.steady, self.ports = period, steady, ports
        self.frequencies = SPACING * (np.arange(subcarriers) - subcarriers / 2)
        pilots, terminals = igops.srs_pilots(users * ports, subcarriers, comb=4), np.arange(users).repeat(ports)
        self.uplink = igops.Uplink((2, 8), pilots=pilots, subcarriers=subcarriers, terminals=terminals)
        shape, (rows, columns) = (users, 8, 8), np.indices((2, 8)).reshape(2, -1)
        heading = rng.uniform(0, 2 * np.pi, (users, 8, 1)) + 0.2 * rng.standard_normal(shape)
        self.shifts = (speed / 3.6 * CARRIER / 3e8 * np.cos(heading))[terminals]
        self.delays = rng.uniform(0.2e-6, 1.6e-6, (users, 8))[terminals]
        self.drift = -self.shifts.mean(axis=2) / CARRIER * drift
        across = rng.uniform(-2, 2, (users, 8, 1)) + 0.08 * rng.standard_normal(shape)
        waves = np.exp(1j * (across[..., None] * columns + 0.4 * rows))[terminals]
        self.rays = waves * gaussian(rng, (users * ports, 8, 8, 1)) / 8

    def channels(self, time):
        gains = np.einsum("kcra,kcr->kac", self.rays, np.exp(2j * np.pi * self.shifts * time))
        return gains @ np.exp(-2j * np.pi * (self.delays + self.drift * time)[..., None] * self.frequencies)

    def sound(self, soundings, noise=0.1):
        """Yield the time, the tracker and its estimate after each sounding."""
        tracker, users = igops.Tracker(self.uplink, snapshot_interval=self.period), self.uplink.users // self.ports
        for time in self.period * np.arange(soundings):
            turns = np.outer(30e-9 * self.rng.standard_normal(users), self.frequencies) + self.rng.random((users, 1))
            sent = self.uplink.pilots * np.exp(2j * np.pi * turns * (not self.steady)).repeat(self.ports, axis=0)
            received = np.einsum("kaf,kf->af", self.channels(time), sent)
            yield time, tracker, tracker.step(received + np.sqrt(noise) * gaussian(self.rng, received.shape))

    def scores(self, soundings, leads, first, **options):
        """Return (lead, user) means from the ``first`` sounding on: of ``aligned_error``, of the expected error, and of
        the squared cosines of the forecast and of the held estimate.
        """
        rows = []
        for count, (time, tracker, estimate) in enumerate(self.sound(soundings, **options)):
            for lead in leads if count >= first else ():
                forecast, truth = tracker.forecast(lead), self.channels(time + lead)
                cosines = (cosine(own, truth) for own in (forecast.channels, estimate.channels))
                rows.append([aligned_error(forecast.channels, truth), forecast.expected_error, *cosines])
        return np.reshape(rows, (-1, len(leads), 4, self.uplink.users)).mean(axis=0).swapaxes(0, 1)


def aligned_error(guess, truth):
    """Return the NMSE of (user, antenna, tone) channels, under each user's best phase and timing."""
    match = np.abs(np.fft.fft(np.sum(guess * truth.conj(), axis=1), 32 * truth.shape[2])).max(axis=1)
    return 1 + (np.sum(np.abs(guess) ** 2, axis=(1, 2)) - 2 * match) / np.sum(np.abs(truth) ** 2, axis=(1, 2))


def cosine(guess, truth):
    powers = np.sum(np.abs(guess) ** 2, axis=1) * np.sum(np.abs(truth) ** 2, axis=1)
    return np.mean(np.abs(np.sum(guess * truth.conj(), axis=1)) ** 2 / (powers + 1e-300), axis=1)
