"""What is known of one user's paths."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from igops.arrays import Array, gaussian
from igops.compiling import brief, helper
from igops.mimo.model.doppler import BINS, DopplerPredictor
from igops.mimo.model.history import HISTORY, History
from igops.operators.kernels.rows import add_row, inner

# Plain choices, not tuned.
MOST_MODES = 12  # of a path
FADING = 100  # soundings, over which a covariance fades
UNKNOWN_DRIFT = 1e6  # the variance of one that has not been measured
_SIGNIFICANT = 3  # standard deviations of the noise, taken off a mode's power since it was picked for being high


@dataclass(frozen=True, eq=False)
class Paths:
    """A channel as Σ gain ⊗ delay. A gain is a few modes with a Doppler spectrum, plus a rest that is white.

    Every field has the path as its first axis. Delays are in taps, and times in sounding periods.
    """

    delay: Array
    delay_variance: Array
    past_delay: Array  # (path, time): the delay then less that of now, without the steps in the user's timing
    drift: Array  # the slope of those in its cluster, in taps per period
    drift_variance: Array
    cluster_share: Array  # of its cluster's power
    age: Array  # snapshots seen
    mode_age: Array  # those since the modes were found
    energy: Array  # the mean squared norm of the gain
    total_precision: Array  # the faded sum of that of the gains in the covariance; infinite if from statistics
    modes: Array  # (path, mode, antenna), orthonormal
    power: Array  # (path, mode)
    spectrum: Array  # (path, bin), which sums to 1
    doppler_rate: Array  # by which the spectrum slides, in cycles per period squared
    precision: Array  # (path, time), of an entry of the past gains, and zero before the path was found
    noise: Array  # the variance of an entry of the last gain
    excess_variance: Array  # (path, mode): the variance that predictions have had beyond their own
    white: Array  # the variance, on each antenna, outside the modes

    @classmethod
    def new(cls, delay: Array, antennas: int, delay_variance: float) -> "Paths":
        """Return paths of which only the delays are known."""
        fields = {name: values.repeat(len(delay), axis=0) for name, values in vars(_blank(antennas)).items()}
        return cls(**fields | {"delay": delay, "delay_variance": fields["delay_variance"] + delay_variance})

    def __len__(self) -> int:
        return len(self.delay)

    def arrays(self) -> dict[str, Array]:
        """Return the fields by name."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def take(self, chosen: Array) -> "Paths":
        """Return the paths at some rising positions."""
        if len(chosen) == len(self):
            return self
        return Paths(**{name: values.take(chosen, axis=0) for name, values in self.arrays().items()})

    def joined(self, others: "Paths") -> "Paths":
        """Return these paths and then the others."""
        return Paths(**{name: np.concatenate([own, getattr(others, name)]) for name, own in self.arrays().items()})

    @cached_property
    def covariance_error(self) -> Array:
        """(path,): the standard deviation that noise gives an entry of the covariance."""
        return np.asarray(_entry_errors(self.age, self.total_precision))

    @property
    def newest_weight(self) -> Array:
        """(path,): the share that one snapshot has in the covariance."""
        return np.asarray(1 / np.clip(self.age, 1, FADING))

    @property
    def significant_power(self) -> Array:
        """(path, mode): ``power``, less what noise may have added."""
        return np.maximum(self.power - _SIGNIFICANT * self.covariance_error[:, None], 0)

    def forecast(self, history: History, times: Array) -> DopplerPredictor:
        """Return the predictor of the modes, given the (time,) times of the past gains."""
        power = _present_power(history.values, self.precision, self.power, self.covariance_error)
        return DopplerPredictor(self.spectrum, self.doppler_rate, times, history.values, self.precision, power)


@cache
def _blank(antennas: int) -> Paths:
    modes = min(MOST_MODES, antennas)
    start = np.linalg.qr(gaussian(np.random.default_rng(0), (antennas, modes)))[0].T.astype(np.complex64, order="C")
    numbers = ("delay", "delay_variance", "energy", "total_precision", "doppler_rate", "noise", "white")
    return Paths(
        age=np.zeros(1, int),
        mode_age=np.zeros(1, int),
        modes=start[None],
        power=np.zeros((1, modes)),
        spectrum=np.full((1, BINS), 1 / BINS, np.float32),
        precision=np.zeros((1, HISTORY)),
        past_delay=np.zeros((1, HISTORY)),
        drift=np.zeros(1),
        drift_variance=np.full(1, UNKNOWN_DRIFT),
        cluster_share=np.ones(1),
        excess_variance=np.zeros((1, modes)),
        **{name: np.zeros(1) for name in numbers},
    )


@brief
def in_modes(modes: Array, gains: Array) -> Array:
    """Return (path, antenna) gains in their (path, mode, antenna) modes, (path, mode)."""
    values = np.empty(modes.shape[:2], np.complex64)
    for p in range(len(modes)):
        for m in range(modes.shape[1]):
            values[p, m] = inner(modes, p * modes.shape[1] + m, gains, p)
    return values


@brief
def from_modes(modes: Array, values: Array, factor: complex) -> Array:
    """Return ``factor`` times the (path, antenna) gains that have (path, mode) values."""
    gains = np.zeros((len(modes), modes.shape[2]), np.complex64)
    for p in range(len(modes)):
        for m in range(modes.shape[1]):
            if values[p, m] != 0:
                add_row(gains, p, modes, p * modes.shape[1] + m, factor * values[p, m])
    return gains


@helper
def squared(value: complex) -> float:
    """Return |value|², in a kernel."""
    return float(value.real) ** 2 + float(value.imag) ** 2


@helper
def entry_error(age: int, total_precision: float) -> float:
    """Return the standard deviation that noise gives an entry of a path's covariance, in a kernel."""
    return math.sqrt(FADING / 2 * -math.expm1(-2 * age / FADING)) / max(total_precision, 1e-300)


@brief
def _entry_errors(age: Array, total_precision: Array) -> Array:
    result = np.empty(len(age))
    for p in range(len(age)):
        result[p] = entry_error(age[p], total_precision[p])
    return result


@brief
def _present_power(values: Array, precision: Array, power: Array, covariance_error: Array) -> Array:
    """Return what is sure of the mean of each mode's lasting power and that of its past values."""
    result = np.zeros(power.shape)
    for p in range(len(power)):
        total, count = 0.0, 0
        for t in range(HISTORY):
            total, count = total + precision[p, t], count + (precision[p, t] > 0)
            for m in range(power.shape[1]):
                result[p, m] += precision[p, t] * squared(values[p, t, m])
        for m in range(power.shape[1]):
            recent = (result[p, m] - count) / total if count else power[p, m]
            result[p, m] = max((recent + power[p, m]) / 2 - _SIGNIFICANT * covariance_error[p], 0)
    return result
