"""One user over time: its paths, and the timing and phase that they all share."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from igops.arrays import Array
from igops.compiling import brief
from igops.mimo.model.aliases import Doppler
from igops.mimo.model.doppler import DopplerPredictor
from igops.mimo.model.history import HISTORY, History
from igops.mimo.model.paths import Paths
from igops.mimo.model.record import Record
from igops.mimo.model.residual_profile import ResidualProfile
from igops.mimo.system.uplink import Uplink

# Plain choices. On the paper's pilots, a _SIGNIFICANT of 4 costs 0.2 dB.
_LEAST_VARIANCE = 0.1  # of a forecast's own, whatever its record
_SIGNIFICANT = 1.5  # standard deviations of chance, which a record of errors must pass to count
_RECORD = 40  # snapshots, whose plain mean is as noisy as that record


class Expected(NamedTuple):
    """A track's modes at some time."""

    mean: Array  # (path, mode)
    own: Array  # (path, mode): the forecast's own variance
    variance: Array  # (path, mode): the one to trust
    spectrum: Array  # (path, bin)


@dataclass(frozen=True, eq=False)
class Track:
    """All that is kept of a user on one sub-band."""

    paths: Paths
    history: History
    times: Array  # (time,), of the paths' gains, in periods after ``start``
    phases: Array  # (time,): the factors that were taken out of those
    residual: ResidualProfile
    gain_variance: Array  # (antenna,): the variance of its own factor in a snapshot, where the user's phase is random
    last_gains: Array  # (antenna,): that factor in the last one, less 1
    period: float  # the usual seconds between soundings
    start: float = 0.0  # in seconds after the tracker's first snapshot
    missing: float = 0.0  # the squared norm of the gains of paths that have not been found
    soundings: int = 0
    timing_variance: float = 0.0  # the variance of a step in timing
    coherence: float = 1.0  # what such steps, and those of the phase, leave of a prediction
    window_start: float = 0.0  # the delay before which paths are another user's, or zero until that is known
    random_phase: bool = False  # whether the phase is new in each snapshot
    carrier: float = 0.0  # its frequency in cycles per tap, or zero while the delays are not seen to drift with it
    frame_offset: float = 0.0  # the Doppler shift between the frames of phase and timing, which ports agree on
    record: Record = field(default_factory=Record)

    @classmethod
    def empty(cls, uplink: Uplink, period: float, start: float = 0.0) -> "Track":
        """Return the track of a user who has not been heard."""
        antennas = uplink.antennas
        paths = Paths.new(np.zeros(0), antennas, 0)
        history = History.of(np.zeros((0, antennas, antennas)), np.zeros((0, HISTORY, antennas), "F"), paths.modes)
        times, phases = np.arange(-HISTORY, 0.0), np.ones(HISTORY, complex)
        gains = np.zeros(antennas), np.zeros(antennas, complex)
        return cls(paths, history, times, phases, ResidualProfile.empty(uplink), *gains, period, start)

    @property
    def last(self) -> float:
        """The time of the last sounding, in seconds after the tracker's first snapshot."""
        return float(self.start + self.times[-1] * self.period)

    def moment(self, seconds: float) -> float:
        """Return a time after the tracker's first snapshot on the scale of ``times``."""
        return (seconds - self.start) / self.period

    def lag(self, seconds: float) -> float:
        """Return the periods from the last sounding to such a time."""
        return float(self.moment(seconds) - self.times[-1])

    def jitters(self, resolution: float) -> bool:
        """Say whether the timing steps too far for the paths to follow, so that it must be sought in each sounding."""
        return self.timing_variance > (resolution / 4) ** 2

    def expected(
        self, time: float, *, learn: bool = False, aliases: Array | None = None, excess: float = 1.0
    ) -> Expected:
        """Return the modes at a time, with so much of their ``excess`` variance. See ``DopplerPredictor.at`` too."""
        mean, own, spectrum = self._predictor.at(time, learn=learn, aliases=aliases)
        return Expected(
            mean, own, _corrected(own, self.paths.excess_variance, excess, self._chance, self.white), spectrum
        )

    @cached_property
    def held(self) -> Array:
        """(path, mode): the modes as the last sounding alone gives them."""
        power = self._predictor.power
        return np.asarray(self.history.values[:, -1] * (power / (power + self.paths.noise[:, None] + 1e-300)), "F")

    @cached_property
    def doppler(self) -> Doppler:
        """The Doppler spectra without aliases, if there are any paths."""
        given = self.paths, self.history.values, self.carrier, self.frame_offset
        return Doppler.of(*given, random_phase=self.random_phase)

    @cached_property
    def _predictor(self) -> DopplerPredictor:
        return self.paths.forecast(self.history, self.times)

    @cached_property
    def white(self) -> Array:
        """(path,): the variance to expect on each antenna, outside the modes."""
        modes, antennas = self.paths.modes.shape[1:]
        return np.maximum(self.paths.white - self._chance / math.sqrt(max(antennas - modes, 1)), 0)

    @property
    def settled(self) -> bool:
        """Whether nearly all the power is in the modes of paths that have long been known."""
        power, old = self.paths.power, self.paths.age > HISTORY // 2
        return bool(power[old].sum() > 30 * (power[~old].sum() + self.white.sum() * len(self.gain_variance)))

    @cached_property
    def _chance(self) -> Array:
        return _SIGNIFICANT * self.paths.noise / np.sqrt(np.minimum(self.paths.age, _RECORD))


@brief
def _corrected(own: Array, excess_variance: Array, share: float, chance: Array, white: Array) -> Array:
    variance = np.empty(own.shape)
    for p in range(len(own)):
        for m in range(own.shape[1]):
            beyond = excess_variance[p, m] - min(max(excess_variance[p, m], -chance[p]), chance[p])
            variance[p, m] = max(own[p, m] + share * (beyond - white[p]), _LEAST_VARIANCE * own[p, m])
    return variance
