"""All that a tracker knows: a track for each user on each sub-band that it has sounded, and the noise."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from igops.arrays import Array
from igops.mimo.model.sub_band import SubBand
from igops.mimo.model.track import Track
from igops.mimo.receiver.noise import NoiseShape

LAGS = 16  # octaves of the time between soundings, in which decorrelation is recorded: a plain choice
YOUNG = 16  # soundings, before which a hop's Doppler spectrum may serve worse than holding it: a plain choice


@dataclass(frozen=True, eq=False)
class User:
    """A user's tracks, from the one sounded longest ago. There is always one for the whole band, if only an empty one.

    ``decorrelation`` compares estimates of the same subcarriers, on any hop. For each octave of the time between them,
    it holds faded sums of their squared correlation: that which their errors allow, that which they have up to phase
    and timing, and that which they have as received.
    """

    tracks: dict[SubBand, Track]
    decorrelation: Array = field(default_factory=lambda: np.zeros((LAGS, 3)))

    @property
    def current(self) -> list[tuple[SubBand, Track]]:
        """The track of the whole band, and each one that is the latest or the most sounded on some subcarrier."""
        tracks = list(self.tracks.items())
        if len(tracks) == 1:
            return tracks
        edges, places = np.array([band.edges for band in self.tracks]), np.arange(1, len(tracks) + 1)
        changes = np.r_[edges[:, 0], edges[:, 1] + 1]  # the subcarriers at which another track may take over
        masks = (edges[:, :1] <= changes) & (changes <= edges[:, 1:])
        ranks = places, places + len(tracks) * np.array([track.soundings for _, track in tracks])
        best = {place for rank in ranks for place in (masks * rank[:, None]).argmax(axis=0).tolist()}
        return [own for place, own in enumerate(tracks) if place in best or own[0].is_whole]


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
