"""The problems that speed is measured on.

They come from the QuaDRiGa files under ``IGOPS_DATA`` if that is set, and otherwise from the built-in generator.
"""

import os
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

import igops
from igops.arrays import Array
from igops.io import read_channels
from igops.mimo.learning.paper import benchmark_beam_power

TRAINING = 80


def source() -> Path | None:
    """Return the folder of QuaDRiGa files, if there is one."""
    folder = Path(os.environ.get("IGOPS_DATA", ""), "quadriga-uma-nlos")
    return folder if folder.is_dir() else None


@cache
def channels() -> Array:
    """Return 100 snapshots of 24 users with late paths clipped, (snapshot, user, antenna, subcarrier)."""
    paths = igops.clustered_channels() if source() is None else read_channels(source())
    return paths.response(igops.Uplink(), clip=True)


@dataclass(frozen=True)
class Problem:
    """A beam-power prior, the power that it leaves out, and channels that it was not learned from."""

    uplink: igops.Uplink
    beam_power: Array
    dropped: Array
    channels: Array

    @classmethod
    def learn(cls, uplink: igops.Uplink, training: Array, test: Array) -> "Problem":
        """Fit and smooth the beam power on the paper's taps, and keep every entry."""
        power = benchmark_beam_power(uplink, training, uplink.users * uplink.beams * uplink.taps)
        return cls(uplink, power, np.zeros(uplink.users), test)

    def strongest(self, columns: int) -> "Problem":
        """Keep the strongest entries of the beam power."""
        power = self.beam_power.copy()
        power.ravel()[np.argsort(-power, axis=None)[columns:]] = 0
        return replace(self, beam_power=power, dropped=self.dropped + (self.beam_power - power).sum(axis=(1, 2)))

    @property
    def prior_variance(self) -> Array:
        return self.beam_power[self.beam_power > 0]

    def operator(self, dtype=np.complex128):
        return self.uplink.operator(self.beam_power, dtype=dtype)

    def statistics(self) -> igops.Statistics:
        """Return the prior as the estimator takes it, with the dropped power counted as noise."""
        arrays = igops.Statistics.from_beam_power(self.uplink, self.beam_power).to_arrays()
        return igops.Statistics.from_arrays(arrays | {"kind": "beams", "unexplained_power": self.dropped})

    def truth(self, snapshots: int) -> Array:
        """Return that many test channels, repeating them if there are too few."""
        return self.channels[np.arange(snapshots) % len(self.channels)]

    def received(self, snr_db: float, snapshots: int = 1) -> Array:
        """Return (snapshot, antenna, subcarrier) in complex128, each snapshot with its own noise."""
        return self.uplink.receive(self.truth(snapshots), noise_variance(snr_db), seed=0).astype(np.complex128)


def noise_variance(snr_db: float) -> float:
    return 10 ** (-snr_db / 10)


@cache
def paper_problem(users: int = 24) -> Problem:
    """Return the paper's 8×16 system, before any column is dropped."""
    data = channels()[:, :users]
    return Problem.learn(igops.Uplink(users=users), data[:TRAINING], data[TRAINING::2])


@cache
def generated_problem(array: tuple[int, int], subcarriers: int, users: int) -> Problem:
    """Return a system of any size on built-in channels, before any column is dropped."""
    uplink = igops.Uplink(array, users, subcarriers=subcarriers)
    data = igops.clustered_channels(array, users, 17).response(uplink, clip=True)
    return Problem.learn(uplink, data[:16], data[16:])
