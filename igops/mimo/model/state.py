"""All that a tracker knows: a track for each user on each sub-band that it has sounded, and the noise."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from igops.arrays import Array
from igops.mimo.model.sub_band import SubBand
from igops.mimo.model.track import Track
from igops.mimo.receiver.noise import NoiseShape

LAGS = 16  # that are told apart in one sweep of the hops: a plain choice


@dataclass(frozen=True, eq=False)
class User:
    """A user's tracks, from the one sounded longest ago. There is always one for the whole band, if only an empty one.

    ``boundaries`` compares predictions with a neighbouring hop's estimates. For each lag, it holds the sum of estimate
    times conjugate prediction, and that of the prediction's power.
    """

    tracks: dict[SubBand, Track]
    boundaries: Array = field(default_factory=lambda: np.zeros((LAGS, 2), complex))

    @property
    def current(self) -> list[tuple[SubBand, Track]]:
        """The track of the whole band, and those of the hops that were sounded since."""
        tracks = list(self.tracks.items())
        return tracks[[band.is_whole for band in self.tracks].index(True) :]


@dataclass(frozen=True, eq=False)
class State:
    """A step replaces it whole, so an error changes nothing."""

    whole: SubBand
    interval: float  # the usual seconds between snapshots
    users: list[User]
    noise: dict[tuple[SubBand, bytes], NoiseShape] = field(default_factory=dict)  # by sub-band and a group's key
    unit: float = 0.0  # the amplitude of a gain of 1, or zero before any signal
    first: float = 0.0  # the time of the first snapshot, in seconds
    time: float = 0.0  # and of the last
    snapshots: int = 0
    double: bool = False  # whether the last snapshot was in double precision

    @classmethod
    def of(cls, whole: SubBand, interval: float, tracks: list[Track], unit: float = 0.0) -> "State":
        """Return the state before any snapshot, with each user's track on the whole band."""
        return cls(whole, interval, [User({whole: track}) for track in tracks], unit=unit)

    @cached_property
    def bands(self) -> list[SubBand]:
        """The sub-bands that have tracks, with the whole band first."""
        return list(dict.fromkeys([self.whole, *(band for user in self.users for band in user.tracks)]))

    @property
    def sounded(self) -> Array:
        """The subcarriers that the system's pilots or a hop have reached, as positions. Some come twice."""
        declared = np.flatnonzero(self.whole.system.pilots.any(axis=0))
        return np.concatenate([declared, *(band.tones for band in self.bands[1:])])

    def noise_variance(self, noises: list[NoiseShape]) -> float:
        """Return the mean level of some noises, or of all if there are none, in the units of the data."""
        levels = [noise.level for noise in noises or self.noise.values()]
        return sum(levels) / max(len(levels), 1) * (self.unit * self.whole.pilot_unit) ** 2
