"""The timing of one user in each snapshot: against its other snapshots, or against its known paths."""

from itertools import permutations

import numpy as np
import scipy.fft

from igops.arrays import Array, paired, squared_magnitude, svd
from igops.mimo.receiver.noise import spatial_covariance
from igops.mimo.system.delays import Band

_STEPS = 4  # of the grid of delays, to a resolution. A peak between two of them loses 5%.
_RIDGE = 0.05  # of each column's energy. A choice: columns that share over 95% of it then count as one.
_BETTER = 1.15  # times the power that the usual timing explains, which a jump must. A choice, over twice that loss.
_DIRECTIONS = 12  # the strongest, on which snapshots are aligned. A cap on the work, as are the next.
_COARSE_STEPS, _SEARCH_STEP, _FINE_STEPS = 5, 2, 12
_LEAST_GAIN = 0.02  # of the log volume of the snapshots, for timing to be worth a model. A choice.
_CLEAN_GAIN = 0.1  # the same without noise, where shifting unrelated channels onto each other gains half of that
_LEAST_NOISE = 3e-4  # of the power. A choice: finer detail belongs to weak paths, and says little of timing.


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
    values, basis = values / np.sqrt(noise), basis[:, singular > 1e-3 * singular[0]].conj()
    cost, power, _ = _tone_modes(band, values, basis, np.zeros(len(values)))
    # Each shift is a parameter, and takes about half a unit of cost from its snapshot by chance.
    least = (_LEAST_GAIN if noise == noise_variance else _CLEAN_GAIN) * np.log(power).sum() + 2 / values.shape[1]
    shifts = shifts * (_tone_modes(band, values, basis, shifts)[0] < cost)
    shifts = _sharpen(band, values, basis, shifts, least / 20).clip(-reach, reach)
    return shifts if cost - _tone_modes(band, values, basis, shifts)[0] > least else None


def _by_profile(band: Band, values: Array, reach: float) -> tuple[Array, Array]:
    """Return rough shifts that match each snapshot's delay profile to the mean one, and the taps that hold power."""
    power = _delay_profile(band, (values * band.taper / np.linalg.norm(band.taper)).astype(np.complex64), _STEPS)
    size, spacing = power.shape[2], band.comb[1] / power.shape[2]
    lags = scipy.fft.fftfreq(size, 1 / size).astype(int)
    lags = lags[np.abs(lags) * spacing <= reach]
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
    return moved * spacing, np.flatnonzero(loud[::2]) * 2 * spacing


def _tone_modes(band: Band, values: Array, basis: Array, shifts: Array) -> tuple[float, Array, Array]:
    """Return the covariance over tones of (snapshot, direction, seen) values with unit noise, once shifted back.

    It is taken within a (seen, dimension) basis, and given as minus its log likelihood, its eigenvalues and its axes.
    """
    inside = ((values * ramps(band, -shifts)[:, None]) @ basis).reshape(-1, basis.shape[1])
    power, axes = np.linalg.eigh(inside.T @ inside.conj() / len(inside))
    power = np.maximum(power, 1)
    return float(np.sum(np.log(power) + 1 - power)), power, axes


def _sharpen(band: Band, values: Array, basis: Array, shifts: Array, least: float) -> Array:
    """Raise that likelihood by Gauss-Newton steps, until one gains under ``least``."""
    cost, count = _tone_modes(band, values, basis, shifts)[0], int(6 * max(np.ptp(shifts) / band.resolution, 1))
    moves = np.arange(-count, count + 1) * band.resolution / 6
    for step in range(_FINE_STEPS):
        last, shifts = shifts, shifts.copy()
        # A snapshot would explain its own error, so each half moves under the covariance of the other.
        for own, other in permutations([slice(0, None, 2), slice(1, None, 2)]):
            _, power, axes = _tone_modes(band, values[other], basis, shifts[other])
            signal = basis @ (axes.conj() * np.sqrt(1 - 1 / power))[:, power > 1]
            if step == _SEARCH_STEP:  # a snapshot whose first path has faded was matched to the wrong one
                moved = (values[own] * ramps(band, -shifts[own])[:, None]).astype(np.complex64)
                filters = ((turn[:, None] * signal).astype(np.complex64) for turn in ramps(band, -moves))
                shifts[own] += moves[np.argmax([squared_magnitude(moved @ f).sum(axis=(1, 2)) for f in filters], 0)]
            shifts[own] += _newton_step(band, values[own], shifts[own], signal)
        before, cost = cost, _tone_modes(band, values, basis, shifts)[0]
        if before - cost < least and step >= _SEARCH_STEP:
            shifts = shifts if cost < before else last
            break
    return np.asarray(shifts - shifts.mean())


def _newton_step(band: Band, values: Array, shifts: Array, signal: Array | None = None) -> Array:
    """Return the move of each shift towards a peak of ‖(values, moved back by it) · ``signal``‖², or of their sum."""
    turn = ramps(band, -shifts)[..., None] * (1 if signal is None else signal)
    level, slope, curve = (values @ (turn * (-1j * band.slope[:, None]) ** order) for order in range(3))
    gradient = np.sum(level.conj() * slope, axis=(1, 2)).real
    curvature = -np.sum(squared_magnitude(slope) + (level.conj() * curve).real, axis=(1, 2))
    limit = band.resolution / 4
    return np.asarray(gradient / np.maximum(curvature, np.abs(gradient) / limit + 1e-300))


def _delay_profile(band: Band, values: Array, steps: int) -> Array:
    """Return the power of (..., seen) values over one period of delays, with about ``steps`` to a resolution."""
    places = band.comb[0]
    padded = np.zeros((*values.shape[:-1], scipy.fft.next_fast_len(steps * (int(places.max()) + 1))), values.dtype)
    padded[..., places] = values
    return squared_magnitude(scipy.fft.ifft(padded, norm="forward", overwrite_x=True))


def _scan(band: Band, matched: Array, reach: float) -> tuple[Array, Array]:
    """Return the summed power of (..., filter, seen) outputs on a grid of delays within ``reach``, and that grid."""
    # Two steps to a resolution sample the power exactly, so only the sum needs the finer grid.
    coarse, period = _delay_profile(band, matched, 2).sum(axis=-2), band.comb[1]
    size = _STEPS // 2 * coarse.shape[-1]
    count = min(int(reach * size / period) + 1, (size - 1) // 2)
    lags = np.arange(-count, count + 1)
    fine = scipy.fft.irfft(scipy.fft.rfft(coarse, norm="forward"), size, norm="forward")
    return fine[..., lags], lags * period / size


def peak_shifts(band: Band, matched: Array, reach: float) -> Array:
    """Return the delay, within ``reach`` taps, at which each snapshot's (filter, seen) outputs add up best."""
    power, grid = _scan(band, matched, reach)
    shifts = grid[power.argmax(axis=1)]
    for _ in range(3):  # each step more than doubles the digits
        shifts = shifts + _newton_step(band, matched, shifts)
    return np.asarray(shifts)


class TimingSearch:
    """Finds the delay at which a snapshot is likeliest under one user's columns.

    Column n is ``vectors[n]`` ⊗ ``signatures[n]``, scaled to a unit prior variance and unit noise. A ``ridge`` keeps
    columns that are nearly alike from making up for a wrong timing.
    """

    def __init__(self, band: Band, vectors: Array, signatures: Array, *, ridge: bool = False) -> None:
        self._band, self._vectors, self._signatures = band, vectors.conj(), signatures.conj()
        gram = (self._vectors @ vectors.T) * (self._signatures @ signatures.T)
        own = gram.diagonal().real
        gram.flat[:: len(gram) + 1] += 1 + (_RIDGE * own if ridge else 1e-12 * own.max())
        self._inverse = np.linalg.inv(np.linalg.cholesky(gram))

    def find(self, values: Array, reach: float) -> Array:
        """Return the likeliest shift in taps of each snapshot of (..., antenna, seen) values, as (...)."""
        matched = self._matched(values.reshape(-1, *values.shape[-2:]))
        return peak_shifts(self._band, matched, reach).reshape(values.shape[:-2])

    def jump(self, values: Array, noise: float, reach: float) -> tuple[float, bool]:
        """Return the shift of (antenna, seen) values roughly, or 0 if it is small, and whether it is beyond doubt."""
        power, grid = _scan(self._band, self._matched(values), reach)
        score, centre = power / noise, len(grid) // 2
        if (best := int(score.argmax())) == centre:
            return 0.0, False
        before, at, after = score.take([best - 1, best, best + 1], mode="clip").tolist()
        vertex = (before - after) / (2 * min(before - 2 * at + after, -1e-300))
        return float(grid[best] + vertex * grid[centre + 1]), bool(at > _BETTER * score[centre] + 12)

    def likelihood(self, values: Array, shifts: Array) -> Array:
        """Return the log likelihood of each shift of (antenna, seen) values, less a constant."""
        return np.asarray(squared_magnitude(self._matched(values) @ ramps(self._band, -shifts).T).sum(axis=0))

    def _matched(self, values: Array) -> Array:
        return np.asarray(self._inverse @ ((self._vectors @ values) * self._signatures))


def timing_gain(band: Band, residual: Array, channels: Array, pilots: Array) -> Array:
    """Return twice the log likelihood that a small delay of each of (user, antenna, seen) channels would gain.

    The (antenna, seen) residual holds unit noise. This score test costs far less than a search.
    """
    turning = pilots * band.slope
    score = np.sum(np.einsum("kal,al->kl", channels, residual.conj()) * turning, axis=1).imag
    power = np.einsum("kal,kal->kl", parts := paired(channels), parts).reshape(len(pilots), -1, 2).sum(axis=2)
    return np.asarray(2 * score**2 / (np.sum(power * squared_magnitude(turning), axis=1) + 1e-300))
