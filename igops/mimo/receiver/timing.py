"""The timing of one user in each snapshot: against its other snapshots, or against its known paths."""

import numpy as np
import scipy.fft

from igops.arrays import Array, squared_magnitude, svd
from igops.mimo.receiver.noise import spatial_covariance
from igops.mimo.system.delays import Band

_DIRECTIONS = 12  # the strongest, which hold nearly all that there is to know of timing
_COARSE_STEPS, _SEARCH_STEP, _FINE_STEPS = 5, 2, 12
_LEAST_GAIN = 0.02  # of the log volume of the snapshots, for timing to be worth a model
_CLEAN_GAIN = 0.1  # the same without noise, where shifting unrelated channels onto each other gains half of that
_LEAST_NOISE = 3e-4  # of the power. Finer detail belongs to weak paths, and says little of timing.


def ramps(band: Band, shifts: Array) -> Array:
    """Return what delays of ``shifts`` taps multiply the band by, (..., seen), but for a common phase."""
    return np.exp(1j * np.multiply.outer(shifts, band.slope))


def align(band: Band, channels: Array, noise_variance: float, reach: float) -> Array | None:
    """Return each snapshot's delay against the others, in taps, or ``None`` if they share one timing.

    ``channels`` is (snapshot, antenna, seen), with white noise. The shifts, which stay within ``reach``, are those
    that leave the covariance over tones with the least volume.
    """
    if len(channels) < 4 or len(band.rows) < 8:
        return None
    axes = np.linalg.eigh(spatial_covariance(channels))[1][:, -_DIRECTIONS:]
    values = (axes.conj().T.astype(channels.dtype) @ channels).astype(np.complex128)
    noise = max(noise_variance, _LEAST_NOISE * squared_magnitude(values).mean())
    shifts, occupied = _by_profile(band, values / np.sqrt(noise), reach)
    if not len(occupied):
        return None
    basis, singular, _ = svd(band.delays(occupied))
    subspace = _ToneSubspace(band, values / np.sqrt(noise), basis[:, singular > 1e-3 * singular[0]])
    still = np.zeros(len(values))
    cost = subspace.cost(still)
    # Each shift is a parameter, and takes about half a unit of cost from its snapshot by chance.
    least = (_LEAST_GAIN if noise == noise_variance else _CLEAN_GAIN) * np.log(
        subspace.powers(still)
    ).sum() + 2 / values.shape[1]
    shifts = subspace.sharpen(shifts if subspace.cost(shifts) < cost else still, least / 20).clip(-reach, reach)
    return shifts if cost - subspace.cost(shifts) > least else None


def _by_profile(band: Band, values: Array, reach: float) -> tuple[Array, Array]:
    """Return rough shifts that match each snapshot's delay profile to the mean one, and the taps that hold power."""
    period = band.uplink.delay_bins
    size = scipy.fft.next_fast_len(int(4 * period / band.resolution))
    padded = np.zeros((*values.shape[:2], max(size, int(np.ptp(band.indices)) + 1)), np.complex64)
    padded[..., band.indices - band.indices.min()] = values * band.taper / np.linalg.norm(band.taper)
    power, size = squared_magnitude(scipy.fft.ifft(padded, norm="forward")), padded.shape[2]
    lags = scipy.fft.fftfreq(size, 1 / size).astype(int)
    lags = lags[np.abs(lags) * period / size <= reach]
    spectra, moved = scipy.fft.rfft(np.sqrt(power)), np.zeros(len(values), int)
    for step in range(_COARSE_STEPS):
        turned = spectra * np.exp(2j * np.pi * np.outer(moved, np.arange(spectra.shape[2])) / size)[:, None]
        # A mean of misaligned profiles is a blur that anything matches, so one snapshot leads at first.
        others = turned.sum(axis=0) - turned if step else turned[power.sum(axis=(1, 2)).argmax()]
        match = scipy.fft.irfft(np.sum(spectra * others.conj(), axis=1), size)
        moved = lags[match[:, lags].argmax(axis=1)]
        moved -= int(np.median(moved))
    profile = power.mean(axis=(0, 1))
    loud = profile > 1 + 6 / np.sqrt(power[..., 0].size)
    loud &= profile > 1e-5 * profile.max()
    stride = max(1, int(np.gcd.reduce(np.diff(band.indices))))
    return moved * period / size, np.flatnonzero(loud[: size // stride + 1 : 2]) * 2 * period / size


class _ToneSubspace:
    """(snapshot, direction, seen) values with unit noise, seen through an orthonormal (seen, dimension) basis."""

    def __init__(self, band: Band, values: Array, basis: Array) -> None:
        self._band, self._values, self._basis = band, values, basis.conj()

    def powers(self, shifts: Array) -> Array:
        """Return the eigenvalues of the covariance over tones, none under the noise."""
        inside = self._inside(shifts).reshape(-1, self._basis.shape[1])
        return np.asarray(np.maximum(np.linalg.eigvalsh(inside.T @ inside.conj() / len(inside)), 1))

    def cost(self, shifts: Array) -> float:
        """Return minus the log likelihood of one direction of one snapshot under that covariance, less a constant."""
        power = self.powers(shifts)
        return float(np.sum(np.log(power) + 1 - power))

    def sharpen(self, shifts: Array, least: float) -> Array:
        """Lower ``cost`` by Gauss-Newton steps, until one gains under ``least``."""
        shifts, cost = shifts.copy(), self.cost(shifts)
        reach = max(float(np.ptp(shifts)), self._band.resolution)
        # A snapshot would explain its own error, so each half moves under the covariance of the other.
        halves = [slice(0, None, 2), slice(1, None, 2)]
        for step in range(_FINE_STEPS):
            last = shifts.copy()
            for own, other in (halves, halves[::-1]):
                known = self._inside(shifts, other).reshape(-1, self._basis.shape[1])
                power, axes = np.linalg.eigh(known.T @ known.conj() / len(known))
                signal = self._basis @ (axes.conj() * np.sqrt(1 - 1 / np.maximum(power, 1)))
                if step == _SEARCH_STEP:  # a snapshot whose first path has faded was matched to the wrong one
                    shifts[own] += self._best_moves(own, shifts[own], signal, reach)
                shifts[own] += _newton_step(self._band, self._values[own], shifts[own], signal)
            before, cost = cost, self.cost(shifts)
            if before - cost < least and step >= _SEARCH_STEP:
                shifts = shifts if cost < before else last
                break
        return shifts - shifts.mean()

    def _best_moves(self, chosen: slice, shifts: Array, signal: Array, reach: float) -> Array:
        """Return the move on a grid that takes each snapshot furthest into ``signal``."""
        step = self._band.resolution / 6
        moves = step * np.arange(-(reach // step), reach // step + 1)
        values = (self._values[chosen] * ramps(self._band, -shifts)[:, None]).astype(np.complex64)
        signal = signal[:, signal.any(axis=0)].astype(np.complex64)
        turns = ramps(self._band, -moves).astype(np.complex64)
        held = [squared_magnitude(values @ (turn[:, None] * signal)).sum(axis=(1, 2)) for turn in turns]
        return np.asarray(moves[np.argmax(held, axis=0)])

    def _inside(self, shifts: Array, chosen: slice = slice(None)) -> Array:
        return np.asarray((self._values[chosen] * ramps(self._band, -shifts[chosen])[:, None]) @ self._basis)


def _newton_step(band: Band, values: Array, shifts: Array, signal: Array) -> Array:
    """Return the move of each shift towards a peak of ‖(values, moved back by it) · ``signal``‖²."""
    moved = values * ramps(band, -shifts)[:, None]
    level, slope, curve = ((moved * (-1j * band.slope) ** order) @ signal for order in range(3))
    gradient = np.sum(level.conj() * slope, axis=(1, 2)).real
    curvature = -np.sum(squared_magnitude(slope) + (level.conj() * curve).real, axis=(1, 2))
    limit = band.resolution / 4
    return np.asarray(gradient / np.maximum(curvature, np.abs(gradient) / limit + 1e-300))


def peak_shifts(band: Band, matched: Array, reach: float) -> Array:
    """Return the delay, within ``reach`` taps, at which each snapshot's (filter, seen) outputs add up best."""
    step = band.resolution / 6
    grid = step * np.arange(-(reach // step), reach // step + 1)
    shifts = grid[squared_magnitude(matched @ ramps(band, -grid).T).sum(axis=1).argmax(axis=1)]
    for _ in range(5):
        shifts = shifts + _newton_step(band, matched, shifts, np.ones((len(band.rows), 1)))
    return np.asarray(shifts)


class TimingSearch:
    """Finds the delay at which a snapshot is likeliest under one user's columns.

    Column n is ``vectors[n]`` ⊗ ``signatures[n]``, scaled to a unit prior variance and unit noise.
    """

    def __init__(self, band: Band, vectors: Array, signatures: Array) -> None:
        self._band, self._vectors, self._signatures = band, vectors.conj(), signatures.conj()
        gram = (self._vectors @ vectors.T) * (self._signatures @ signatures.T)
        gram[np.diag_indices_from(gram)] += 1 + 1e-12 * gram.diagonal().real.max()
        self._inverse = np.linalg.inv(np.linalg.cholesky(gram))

    def find(self, values: Array, reach: float) -> float:
        """Return the likeliest shift of (antenna, seen) values, in taps."""
        return float(peak_shifts(self._band, self._matched(values)[None], reach)[0])

    def likelihood(self, values: Array, shifts: Array) -> Array:
        """Return the log likelihood of each shift, less a constant."""
        return np.asarray(squared_magnitude(self._matched(values) @ ramps(self._band, -shifts).T).sum(axis=0))

    def _matched(self, values: Array) -> Array:
        return np.asarray(self._inverse @ ((self._vectors @ values) * self._signatures))
