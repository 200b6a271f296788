"""A receiver's noise, and how it differs between antennas, directions and tones."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.special

from igops.arrays import Array, squared_magnitude
from igops.mimo.receiver.snapshots import mean_power

# Noise-free input is given this share of its power, which single precision can still resolve.
LEAST_NOISE = 1e-8
FALSE_ALARM = 1e-7  # of each test on one antenna, tone or delay. A snapshot takes some thousands of them.
# Twice the log likelihood that one more real parameter gains only as a false alarm.
SIGNIFICANT = -2 * np.log(FALSE_ALARM)
SPUR = 10  # times the usual power, which a tone must pass before there is a fit. Fading does so on 1 in 20,000.
_BLIND_TONES = 200  # a cap on the work
_QUIET_SHARE = 4  # one in so many eigenvectors is taken to be free of signal. A choice.
# Weighting noise that is within this factor of the rest gains under 0.2 dB.
_LEAST_EXCESS = 1.5


def chance_limit(samples: Array | float) -> Array:
    """Return what the mean power of so many independent unit Gaussians passes only as a false alarm."""
    return np.asarray(scipy.special.gammainccinv(samples, FALSE_ALARM) / samples)


def noise_edge(dimensions: int, samples: float) -> float:
    """Return the largest eigenvalue that white noise of unit variance gives a sample covariance."""
    return float((1 + np.sqrt(dimensions / samples)) ** 2)


def spatial_covariance(values: Array) -> Array:
    """Return the (antenna, antenna) sample covariance of (snapshot, antenna, sample) values."""
    total = np.sum(values @ values.conj().mT, axis=0, dtype=np.complex128)
    return np.asarray(total / (len(values) * values.shape[2]))


@dataclass(frozen=True, eq=False)
class NoiseShape:
    """Noise whose covariance is ``level`` · ``antennas`` ⊗ diag(``tones``)."""

    level: float  # on an ordinary antenna and tone
    antennas: Array | None  # (antenna, antenna), or None for the identity
    tones: Array  # (tone,), 1 on an ordinary tone

    @classmethod
    def measure(cls, residual: Array, kept: float = 1.0, least: float = 0, *, directions: bool = True) -> "NoiseShape":
        """Return the noise in a (snapshot, antenna, tone) residual, which has kept a share ``kept`` of it.

        Only what passes chance, and the level ``least``, is taken as uneven. Without ``directions``, antennas stay
        independent.
        """
        snapshots, antennas, count = residual.shape
        power = squared_magnitude(residual).mean(axis=0, dtype=np.float64)
        power, told, least = np.maximum(power, least), least, max(LEAST_NOISE * power.mean(), least, 1e-300)
        heard = power[:, power.any(axis=0) | ~power.any()]
        typical = np.maximum(np.median(heard, axis=1), np.median(heard) + least)
        tones = _spurs(np.mean(power / typical[:, None], axis=0), snapshots * antennas)
        covariance = spatial_covariance(residual / np.sqrt(tones).astype(residual.real.dtype)) / kept
        each = np.maximum(covariance.diagonal().real, told)
        level = max(float(np.median(each[each >= LEAST_NOISE * each.mean()])), least)
        limit = max(float(chance_limit(snapshots * count * kept)), _LEAST_EXCESS)
        # An antenna that is all zeros is not a good one, and a few quiet ones must not outweigh the rest.
        odd = (each > limit * level) | ((each < level / limit**2) & (each > 1e-3 * level))
        scale = np.sqrt(np.where(odd, np.maximum(each / level, 0.1), 1))
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        level, loud = max(float(values.mean()), least), np.zeros(antennas, bool)
        edge = _LEAST_EXCESS * noise_edge(antennas, snapshots * count * kept)
        while directions and np.any(louder := (values > edge * level) & ~loud):
            loud |= louder
            # Noise that is the same on several antennas leaves directions with none, which is no level to trust.
            level = max(float(values[~loud].mean()), 1e-5 * values[-1], least)
        if not odd.any() and not loud.any():
            return cls(level, None, tones)
        shape = np.eye(antennas) + (vectors * np.where(loud, values / level - 1, 0)) @ vectors.conj().T
        return cls(level, shape * np.outer(scale, scale), tones)

    @cached_property
    def is_even(self) -> bool:
        """Whether the noise is the same on every antenna and tone."""
        return self.antennas is None and bool(self.tones.max() == 1 == self.tones.min())

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues and the eigenvectors of ``antennas``, which must be given."""
        assert self.antennas is not None
        return np.linalg.eigh(self.antennas)

    @cached_property
    def whitener(self) -> Array | None:
        """(antenna, antenna): the matrix that undoes ``antennas``."""
        if self.antennas is None:
            return None
        values, vectors = self.spectrum
        return np.asarray((vectors * np.maximum(values, 1e-12 * values[-1]) ** -0.5) @ vectors.conj().T)

    def whiten(self, values: Array) -> Array:
        """Return (..., antenna, tone) values in which the noise is white, with the variance ``level``."""
        values = values / np.sqrt(self.tones).astype(values.real.dtype)
        return values if self.whitener is None else self.whitener.astype(values.dtype) @ values

    def color(self, values: Array) -> Array:
        """Undo ``whiten``."""
        values = values * np.sqrt(self.tones).astype(values.real.dtype)
        return values if self.antennas is None else (self.antennas @ self.whitener).astype(values.dtype) @ values


def looks_even(tones: Array, antennas: Array, kept: float) -> bool:
    """Say from one snapshot's mean (tone,) and (antenna,) powers that ``measure`` would find none of them uneven."""
    level, limit = antennas.mean(), 0.9 * max(_single_limit(round(len(tones) * kept)), _LEAST_EXCESS)
    spur = 0.9 * _LEAST_EXCESS * _single_limit(len(antennas))
    return bool(tones.max() < spur * level and level / limit**2 < antennas.min() <= antennas.max() < limit * level)


def has_loud_direction(residual: Array, kept: float) -> bool:
    """Say whether ``measure`` might find one in an (antenna, tone) residual, far more quickly."""
    covariance, (antennas, tones) = residual @ residual.conj().T, residual.shape
    edge = 0.9 * _LEAST_EXCESS * noise_edge(antennas, tones * kept) * covariance.trace().real / antennas
    try:
        np.linalg.cholesky(np.eye(antennas) * edge - covariance)
    except np.linalg.LinAlgError:
        return True
    return False


@lru_cache(256)
def _single_limit(samples: int) -> float:
    return float(chance_limit(max(samples, 1)))


def _spurs(power: Array, samples: int) -> Array:
    """Return each tone's power over the usual one where that passes chance, and 1 elsewhere."""
    usual = np.median(power[power > 0]) if power.any() else 1.0  # a tone of zeros was not heard
    ratio = power / max(usual * samples / scipy.special.gammaincinv(samples, 0.5), 1e-12 * power.max())
    return np.where(ratio > _LEAST_EXCESS * chance_limit(samples), ratio, 1.0)


def blind_noise(received: Array) -> NoiseShape:
    """Return ``blind_noise_variance`` of (snapshot, antenna, tone) data, with their spurs and noisy antennas."""
    # Before a fit, a spur must stand out of the signal, whose power varies from tone to tone.
    loud = NoiseShape.measure(received, directions=False).tones
    tones = np.where(loud > SPUR, loud, 1.0)
    # The covariance over tones costs their cube, and a stretch of them shows the same noise.
    middle = slice(max(len(tones) - _BLIND_TONES, 0) // 2, (len(tones) + _BLIND_TONES) // 2)
    values = received[..., middle] / np.sqrt(tones[middle]).astype(received.real.dtype)
    level, antennas = blind_noise_variance(values), None
    if len(values) > 1 and values.shape[2] > 1:
        quiet = values[1::2] @ _quietest(values[::2]).conj().astype(values.dtype)
        antennas = NoiseShape.measure(quiet, directions=False).antennas
    return NoiseShape(level, antennas, tones)


def blind_noise_variance(received: Array) -> float:
    """Return the noise variance of (snapshot, antenna, subcarrier) data, with no statistics.

    One half of the data finds the quietest directions and the other measures them, so the choice does not
    bias the result downward. Signal that reaches them biases it upward.
    """
    values = received.astype(np.complex128)
    if max(len(values), values.shape[2]) < 2:
        return mean_power(values)
    axis = 0 if len(values) > 1 else 2
    known, held = (np.take(values, np.arange(first, values.shape[axis], 2), axis) for first in (0, 1))
    quiet = _quietest(known.transpose(0, 2, 1))
    known, held = quiet.conj().T @ known, quiet.conj().T @ held
    if axis == 0:
        held = held @ _quietest(known).conj()
    return max(mean_power(held), LEAST_NOISE * mean_power(values))


def _quietest(values: Array) -> Array:
    """Return the weakest eigenvectors of the covariance along the last axis."""
    rows = values.reshape(-1, values.shape[-1])
    return np.linalg.eigh(rows.T @ rows.conj())[1][:, : max(1, rows.shape[1] // _QUIET_SHARE)]
