"""What is known of one user's paths, and how it is carried from one snapshot to the next."""

from dataclasses import dataclass, fields, replace

import numpy as np

from igops.arrays import Array, gaussian, squared_magnitude
from igops.mimo.tracking.directions import find_modes
from igops.mimo.tracking.doppler import BINS, Forecast

HISTORY = 32  # snapshots that a prediction draws on
_MOST_MODES = 12
_MEMORY = 100  # snapshots, over which a covariance fades
_RECENT = 20  # the same for the errors of past predictions
_DOUBT = 3  # standard deviations of the noise, by which a mode's power is lowered, since it was picked for being high
_YOUNG, _REFRESH = 12, 4  # the age up to which modes are found in each snapshot, and how often after it
_TRIAL = 6  # snapshots, which a new path has to prove itself
_OWN_CHIRP, _SHARED_CHIRP = 6e-4, 3e-4  # steps in a chirp, for a forecast's miss in phase and for all paths' miss


@dataclass(frozen=True, eq=False)
class Paths:
    """A channel as Σ gain ⊗ delay. A gain is a few modes with a Doppler spectrum, plus a rest that is white.

    Every field has the path as its first axis. Delays are in taps, and times in snapshot intervals.
    """

    delay: Array
    doubt: Array  # the variance of the delay
    age: Array  # snapshots seen
    covariance: Array  # (path, antenna, antenna), of the gain
    evidence: Array  # the faded sum of the precisions of the gains in that; infinite if it came from statistics
    modes: Array  # (path, mode, antenna), orthonormal
    power: Array  # (path, mode)
    spectrum: Array  # (path, bin), which sums to 1
    chirp: Array  # by which the spectrum slides, in cycles per interval squared
    gains: Array  # (path, time, antenna): what each snapshot said, with the path's own prior left out
    precision: Array  # (path, time), of an entry of those, and zero before the path was found
    noise: Array  # the variance of an entry of the last gain
    surprise: Array  # (path, mode): the variance that predictions have had beyond their own
    white: Array  # the variance, on each antenna, outside the modes

    @classmethod
    def new(cls, delay: Array, antennas: int, doubt: float) -> "Paths":
        """Return paths of which only the delays are known."""
        count, modes = len(delay), min(_MOST_MODES, antennas)
        start = np.linalg.qr(gaussian(np.random.default_rng(0), (antennas, modes)))[0].T.astype(np.complex64)
        return cls(
            delay=delay,
            doubt=np.full(count, doubt),
            age=np.zeros(count, int),
            covariance=np.zeros((count, antennas, antennas), np.complex64),
            evidence=np.zeros(count),
            modes=np.tile(start, (count, 1, 1)),
            power=np.zeros((count, modes)),
            spectrum=np.full((count, BINS), 1 / BINS),
            chirp=np.zeros(count),
            gains=np.zeros((count, HISTORY, antennas), np.complex64),
            precision=np.zeros((count, HISTORY)),
            noise=np.zeros(count),
            surprise=np.zeros((count, modes)),
            white=np.zeros(count),
        )

    def __len__(self) -> int:
        return len(self.delay)

    def arrays(self) -> dict[str, Array]:
        """Return the fields by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def take(self, chosen: Array) -> "Paths":
        """Return the paths of a mask."""
        if chosen.all():
            return self
        return Paths(**{name: values[chosen] for name, values in self.arrays().items()})

    def joined(self, others: "Paths") -> "Paths":
        """Return these paths and then the others."""
        return Paths(**{name: np.concatenate([own, getattr(others, name)]) for name, own in self.arrays().items()})

    @property
    def energy(self) -> Array:
        """(path,): the mean squared norm of the gain."""
        return np.asarray(np.einsum("pii->p", self.covariance).real, float)

    @property
    def scatter(self) -> Array:
        """(path,): the standard deviation that noise gives an entry of ``covariance``."""
        return np.sqrt(_MEMORY / 2 * -np.expm1(-2 * self.age / _MEMORY)) / np.maximum(self.evidence, 1e-300)

    @property
    def inexperience(self) -> Array:
        """(path,): the share that one snapshot has in ``covariance``."""
        return np.asarray(1 / np.clip(self.age, 1, _MEMORY))

    @property
    def sure_power(self) -> Array:
        """(path, mode): ``power``, less what noise may have added."""
        return np.maximum(self.power - _DOUBT * self.scatter[:, None], 0)

    def forecast(self, times: Array) -> Forecast:
        """Return the predictor of the modes, given the (time,) times of ``gains``."""
        values, total = self.gains @ self.modes.conj().mT, self.precision.sum(axis=1, keepdims=True)
        seen = np.sum(self.precision[:, :, None] * squared_magnitude(values), axis=1)
        recent = (seen - np.count_nonzero(self.precision, axis=1)[:, None]) / np.maximum(total, 1e-300)
        recent = np.where(total > 0, recent, self.power)
        return Forecast(
            self.spectrum,
            self.chirp,
            times,
            values,
            self.precision,
            np.maximum((recent + self.power) / 2 - _DOUBT * self.scatter[:, None], 0),
        )

    def judged(self, gain: Array, noise: Array, mean: Array, variance: Array) -> "Paths":
        """Return the paths with a record of how far a (path, mode) forecast was from the ``gain`` that came."""
        values, antennas, modes = (self.modes.conj() @ gain[:, :, None])[..., 0], *self.modes.shape[:0:-1]
        # The first forecasts are far worse than later ones, and must soon be forgotten.
        share = np.where(self.age > 0, np.maximum(1 / _RECENT, 2.5 / (self.age + 1.5)), 0)
        excess = squared_magnitude(values - mean) - noise[:, None] - variance
        outside = squared_magnitude(gain).sum(axis=1) - squared_magnitude(values).sum(axis=1)
        white = outside / (antennas - modes) - noise if antennas > modes else 0 * noise
        # A wrong chirp makes forecasts lead or lag.
        lead = np.sum(mean.conj() * values, axis=1).imag
        size = np.sum(squared_magnitude(mean) + squared_magnitude(values), axis=1) + noise
        step = _OWN_CHIRP * lead / size + _SHARED_CHIRP * 2 * lead.sum() / max(size.sum(), 1e-300)
        return replace(
            self,
            chirp=self.chirp * (1 - 1 / _MEMORY) + step * (1 - self.spectrum[:, 0]),
            surprise=self.surprise + share[:, None] * (excess - self.surprise),
            white=self.white + share * (white - self.white),
        )

    def with_gains(self, gain: Array, sample: Array, noise: Array, coloured: Array) -> "Paths":
        """Return the paths after a snapshot, without those that have died.

        The noise in ``gain`` is white. That in ``sample`` is (path, antenna, antenna) ``coloured`` times as strong.
        """
        evidence = np.where(np.isinf(self.evidence), self.age / noise, self.evidence) * np.exp(-1 / _MEMORY) + 1 / noise
        share = (1 / (noise * evidence)).astype(np.float32)[:, None, None]
        covariance = sample[:, :, None] * sample.conj()[:, None]
        covariance -= noise.astype(np.float32)[:, None, None] * coloured + self.covariance
        covariance *= share
        covariance += self.covariance
        paths = replace(
            self,
            age=self.age + 1,
            covariance=covariance,
            evidence=evidence,
            gains=np.concatenate([self.gains[:, 1:], gain[:, None]], axis=1),
            precision=np.column_stack([self.precision[:, 1:], 1 / noise]),
            noise=noise,
        )
        return paths if np.all(alive := paths._alive()) else paths.take(alive)

    def with_modes(self, shape: tuple[int, ...], urgent: Array) -> "Paths":
        """Return the paths with new modes for the ``urgent`` ones, and for those whose turn it is."""
        due = urgent | (self.age <= _YOUNG) | ((self.age + np.arange(len(self))) % _REFRESH == 0)
        modes, power = self.modes.copy(), self.power.copy()
        if due.any():
            modes[due], power[due] = find_modes(
                self.covariance[due], shape, self.scatter[due], self.evidence[due], modes[due]
            )
        return replace(self, modes=modes, power=power)

    def _alive(self) -> Array:
        """Say which paths have shown power, and have not lost it since."""
        antennas, precision = self.modes.shape[2], self.precision[:, -_TRIAL:]
        shown = np.maximum(self.energy / np.sqrt(antennas), self.power[:, 0] / 4) > self.scatter
        seen = np.sum(precision * squared_magnitude(self.gains[:, -_TRIAL:]).sum(axis=2) - antennas, axis=1)
        chance = 2 * np.sqrt(_TRIAL * antennas)
        gone = (seen < chance) & (self.energy * precision.sum(axis=1) > 20 * chance)
        gone &= np.all(precision > 0, axis=1)
        return (self.age < _TRIAL) | (shown & ~gone)
