"""One user over time: its paths, and the timing and phase that they all share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from igops.arrays import Array
from igops.mimo.system.delays import Band
from igops.mimo.system.uplink import Uplink
from igops.mimo.tracking.doppler import Forecast
from igops.mimo.tracking.leftover import Leftover
from igops.mimo.tracking.paths import HISTORY, Paths

_SPEED = 6 / 299_792_458  # of a path's delay, as a standard deviation: 6 m/s
_WANDER = 0.003  # resolutions in a snapshot, by which the centre of a cluster moves as its rays fade
_LEAST_VARIANCE = 0.1  # of a forecast's own, whatever its record
_DOUBT = 1.5  # standard deviations of chance, which a record of errors must pass to count
_RECORD = 40  # snapshots, whose plain mean is as noisy as that record


def wander(uplink: Uplink, interval: float) -> float:
    """Return the standard deviation, in taps, of a delay's change in one snapshot.

    Delays follow a random walk. A rate of their own would let close paths, which can stand in for each other, run away.
    """
    return float(np.hypot(_SPEED * interval / uplink.tap_spacing, _WANDER * Band.of(uplink).resolution))


@dataclass(frozen=True, eq=False)
class Track:
    """All that is kept of a user."""

    paths: Paths
    times: Array  # (time,), in snapshot intervals, of the paths' gains
    phases: Array  # (time,): the factors that were taken out of those
    leftover: Leftover
    chains: Array  # (antenna,): the variance of its own factor in a snapshot, where the user's phase is erratic
    missing: float = 0.0  # the squared norm of the gains of paths that have not been found
    heard: int = 0  # snapshots
    jitter: float = 0.0  # the variance of a step in timing
    steadiness: float = 1.0  # what such steps, and those of the phase, leave of a prediction
    erratic: bool = False  # whether the phase is new in each snapshot

    @classmethod
    def empty(cls, uplink: Uplink) -> "Track":
        """Return the track of a user who has not been heard."""
        paths = Paths.new(np.zeros(0), uplink.antennas, 0)
        return cls(
            paths,
            np.arange(-HISTORY, 0.0),
            np.ones(HISTORY, complex),
            Leftover.empty(uplink),
            np.zeros(uplink.antennas),
        )

    @cached_property
    def forecast(self) -> Forecast:
        """The predictor of the modes."""
        return self.paths.forecast(self.times)

    def expected(self, time: float) -> tuple[Array, Array, Array]:
        """Return the modes' mean at a time, the forecast's own variance, and the variance to trust: (path, mode)."""
        if not len(self.paths):
            return self.paths.power + 0j, self.paths.power, self.paths.power
        mean, own = self.forecast.at(time)
        chance, surprise = self._chance[:, None], self.paths.surprise
        surprise = surprise - surprise.clip(-chance, chance)
        return mean, own, np.maximum(own + surprise - self.white[:, None], _LEAST_VARIANCE * own)

    @property
    def white(self) -> Array:
        """(path,): the variance to expect on each antenna, outside the modes."""
        modes, antennas = self.paths.modes.shape[1:]
        return np.maximum(self.paths.white - self._chance / np.sqrt(max(antennas - modes, 1)), 0)

    @property
    def settled(self) -> bool:
        """Whether nearly all the power is in the modes of paths that have long been known."""
        paths = self.paths
        known = paths.power[paths.age > HISTORY // 2].sum()
        return bool(
            known > 30 * (paths.power[paths.age <= HISTORY // 2].sum() + self.white.sum() * paths.modes.shape[2])
        )

    @property
    def _chance(self) -> Array:
        return _DOUBT * self.paths.noise / np.sqrt(np.minimum(self.paths.age, _RECORD))
