"""What is known of one user's paths, and how it is carried from one snapshot to the next."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from igops.arrays import Array, gaussian
from igops.compiling import brief, helper
from igops.mimo.model.directions import array_axes, renew_modes
from igops.mimo.model.doppler import BINS, Forecast
from igops.mimo.model.memory import HISTORY, LoudNoise, Memory
from igops.operators.kernels.lanes import LANES
from igops.operators.kernels.rows import add_row, inner

_MOST_MODES = 12
_MEMORY = 100  # snapshots, over which a covariance fades
_RECENT = 20  # the same for the errors of past predictions
_DOUBT = 3  # standard deviations of the noise, by which a mode's power is lowered, since it was picked for being high
# Modes are found again when a path has aged by this share, or by so many snapshots. Tuned on QuaDRiGa's moving users.
_AGEING, _LONGEST_WAIT = 0.25, 8
_ANTENNAS = 64  # beyond which paths wait longer, since the cost grows with the square
_TRIAL = 6  # snapshots, which a new path has to prove itself
_CHIRP_STEPS = 6e-4, 3e-4  # for a forecast's miss in phase, and for all paths' miss


@dataclass(frozen=True, eq=False)
class Paths:
    """A channel as Σ gain ⊗ delay. A gain is a few modes with a Doppler spectrum, plus a rest that is white.

    Every field has the path as its first axis. Delays are in taps, and times in snapshot intervals.
    """

    delay: Array
    doubt: Array  # the variance of the delay
    age: Array  # snapshots seen
    stale: Array  # those since the modes were found
    energy: Array  # the mean squared norm of the gain
    evidence: Array  # the faded sum of the precisions of the gains in the covariance; infinite if from statistics
    modes: Array  # (path, mode, antenna), orthonormal
    power: Array  # (path, mode)
    spectrum: Array  # (path, bin), which sums to 1
    chirp: Array  # by which the spectrum slides, in cycles per interval squared
    precision: Array  # (path, time), of an entry of the past gains, and zero before the path was found
    noise: Array  # the variance of an entry of the last gain
    surprise: Array  # (path, mode): the variance that predictions have had beyond their own
    white: Array  # the variance, on each antenna, outside the modes

    @classmethod
    def new(cls, delay: Array, antennas: int, doubt: float) -> "Paths":
        """Return paths of which only the delays are known."""
        fields = {name: values.repeat(len(delay), axis=0) for name, values in vars(_blank(antennas)).items()}
        return cls(**fields | {"delay": delay, "doubt": fields["doubt"] + doubt})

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
    def scatter(self) -> Array:
        """(path,): the standard deviation that noise gives an entry of the covariance."""
        return np.asarray(_scatters(self.age, self.evidence))

    @property
    def inexperience(self) -> Array:
        """(path,): the share that one snapshot has in the covariance."""
        return np.asarray(1 / np.clip(self.age, 1, _MEMORY))

    @property
    def sure_power(self) -> Array:
        """(path, mode): ``power``, less what noise may have added."""
        return np.maximum(self.power - _DOUBT * self.scatter[:, None], 0)

    def forecast(self, memory: Memory, times: Array) -> Forecast:
        """Return the predictor of the modes, given the (time,) times of the past gains."""
        power = _present_power(memory.values, self.precision, self.power, self.scatter)
        return Forecast(self.spectrum, self.chirp, times, memory.values, self.precision, power)

    def judged(self, gain: Array, noise: Array, mean: Array, variance: Array) -> "Paths":
        """Return the paths with a record of how far a (path, mode) forecast was from the ``gain`` that came."""
        chirp, surprise, white = self.chirp.copy(), self.surprise.copy(), self.white.copy()
        given = self.modes, self.age, self.spectrum, gain, noise, mean, variance
        _judge(*given, _CHIRP_STEPS, chirp, surprise, white)
        return replace(self, chirp=chirp, surprise=surprise, white=white)

    def with_gains(
        self, memory: Memory, kept: Array, gain: Array, sample: Array, noise: Array, loud: LoudNoise
    ) -> tuple["Paths", Memory, Array]:
        """Return the ``kept`` paths that are alive after a snapshot, their memory, and their positions among these.

        The noise in ``gain`` is white, and that in ``sample`` is ``loud`` in some directions.
        """
        own = self.age, self.evidence, self.energy, self.precision, self.power, memory.gains
        evidence, energy, precision, share, source = _aged(*own, kept, gain, sample, noise, loud.excess)
        changes = {"evidence": evidence, "energy": energy, "precision": precision, "noise": noise}
        paths = replace(self, age=self.age + 1, stale=self.stale + 1, **changes).take(source)
        return paths, memory.moved_on(source, paths.modes, gain, sample, share, noise, loud), source

    def with_modes(self, memory: Memory, shape: tuple[int, ...], urgent: Array) -> "Paths":
        """Return the paths with new modes for the ``urgent`` ones and those whose turn it is. ``memory`` follows.

        A batch costs the same however full it is, so the paths that have waited longest fill it.
        """
        patience = max(self.modes.shape[2] / _ANTENNAS, 1) ** 0.75
        need = np.where(urgent, np.inf, self.stale / (patience * np.minimum(_AGEING * self.age, _LONGEST_WAIT)))
        if not (due := np.count_nonzero(need >= 1)):
            return self
        chosen, modes, power, stale = np.argsort(-need), self.modes.copy(), self.power.copy(), self.stale.copy()
        chosen = chosen[: -(-due // LANES) * LANES]
        for first in range(0, due, LANES):
            batch = chosen[first : first + LANES]
            renew_modes(memory.covariance, batch, array_axes(shape), self.scatter, self.evidence, modes, power)
        memory.project(modes, chosen)
        stale[chosen] = 0
        return replace(self, modes=modes, power=power, stale=stale)


@cache
def _blank(antennas: int) -> Paths:
    modes = min(_MOST_MODES, antennas)
    start = np.linalg.qr(gaussian(np.random.default_rng(0), (antennas, modes)))[0].T.astype(np.complex64, order="C")
    numbers = {name: np.zeros(1) for name in ("delay", "doubt", "energy", "evidence", "chirp", "noise", "white")}
    return Paths(
        age=np.zeros(1, int),
        stale=np.zeros(1, int),
        modes=start[None],
        power=np.zeros((1, modes)),
        spectrum=np.full((1, BINS), 1 / BINS, np.float32),
        precision=np.zeros((1, HISTORY)),
        surprise=np.zeros((1, modes)),
        **numbers,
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
def _scatter(age: int, evidence: float) -> float:
    return math.sqrt(_MEMORY / 2 * -math.expm1(-2 * age / _MEMORY)) / max(evidence, 1e-300)


@brief
def _scatters(age: Array, evidence: Array) -> Array:
    result = np.empty(len(age))
    for p in range(len(age)):
        result[p] = _scatter(age[p], evidence[p])
    return result


@brief
def _present_power(values: Array, precision: Array, power: Array, scatter: Array) -> Array:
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
            result[p, m] = max((recent + power[p, m]) / 2 - _DOUBT * scatter[p], 0)
    return result


@brief
def _judge(
    modes: Array,
    age: Array,
    spectrum: Array,
    gain: Array,
    noise: Array,
    mean: Array,
    variance: Array,
    steps: tuple[float, float],
    chirp: Array,
    surprise: Array,
    white: Array,
) -> None:
    paths, count, antennas = modes.shape
    all_lead, all_size = 0.0, 1e-300
    for p in range(paths):
        # The first forecasts are far worse than later ones, and must soon be forgotten.
        share = max(1 / _RECENT, 2.5 / (age[p] + 1.5)) if age[p] else 0.0
        outside, lead, size = float(inner(gain, p, gain, p).real), 0.0, noise[p]
        for m in range(count):
            value = inner(modes, p * count + m, gain, p)
            surprise[p, m] += share * (squared(value - mean[p, m]) - noise[p] - variance[p, m] - surprise[p, m])
            outside, size = outside - squared(value), size + squared(value) + squared(mean[p, m])
            lead += (mean[p, m].conjugate() * value).imag  # a wrong chirp makes forecasts lead or lag
        white[p] += share * ((outside / (antennas - count) - noise[p] if antennas > count else 0.0) - white[p])
        chirp[p] = chirp[p] * (1 - 1 / _MEMORY) + steps[0] * lead / size * (1 - spectrum[p, 0])
        all_lead, all_size = all_lead + lead, all_size + size
    for p in range(paths):
        chirp[p] += steps[1] * 2 * all_lead / all_size * (1 - spectrum[p, 0])


@brief
def _aged(
    age: Array,
    old_evidence: Array,
    old_energy: Array,
    old_precision: Array,
    power: Array,
    past: Array,
    kept: Array,
    gain: Array,
    sample: Array,
    noise: Array,
    excess: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """Take in one more gain. A path is alive if it has shown power, and has not lost it since."""
    paths, antennas = gain.shape
    evidence, energy, share, precision = np.empty(paths), np.empty(paths), np.empty(paths), np.empty((paths, HISTORY))
    alive, count, chance = np.empty(paths, np.int64), 0, 2 * math.sqrt(_TRIAL * antennas)
    for p in range(paths):
        before = old_evidence[p] if old_evidence[p] < math.inf else age[p] / noise[p]
        evidence[p] = before * math.exp(-1 / _MEMORY) + 1 / noise[p]
        share[p], heard = 1 / (noise[p] * evidence[p]), inner(sample, p, sample, p).real - noise[p] * antennas
        for k in range(excess.shape[1]):
            heard -= noise[p] * excess[p, k]
        energy[p] = old_energy[p] + share[p] * (heard - old_energy[p])
        for t in range(HISTORY):
            precision[p, t] = old_precision[p, t + 1] if t < HISTORY - 1 else 1 / noise[p]
        lives = age[p] + 1 < _TRIAL
        if not lives and max(energy[p] / math.sqrt(antennas), power[p, 0] / 4) > _scatter(age[p] + 1, evidence[p]):
            seen, total = inner(gain, p, gain, p).real / noise[p] - antennas, 1 / noise[p]
            for t in range(HISTORY - _TRIAL + 1, HISTORY):
                seen += old_precision[p, t] * inner(past, p * HISTORY + t, past, p * HISTORY + t).real - antennas
                total, lives = total + old_precision[p, t], lives or old_precision[p, t] == 0
            lives = lives or seen >= chance or energy[p] * total <= 20 * chance
        if lives and kept[p]:
            alive[count], count = p, count + 1
    return evidence, energy, precision, share, alive[:count]
