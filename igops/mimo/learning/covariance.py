"""Each path's spatial covariance from few or noisy snapshots, shrunk as held-out snapshots advise.

The work is done in a basis where mirroring a snapshot conjugates it, so that mirrored covariances are real.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
import scipy.linalg

from igops.arrays import Array, leading_modes, principal_modes, squared_magnitude
from igops.mimo.learning.kl_fit import beam_periodogram, fit_beam_power, smooth_beams
from igops.mimo.system.uplink import Uplink

_WEIGHTS = (0.0, 0.003, 0.03, 0.15, 0.5, 1.0)
_TRIED_PATHS = 5
_TO_REAL, _FROM_REAL = (1 - 1j) / 2, (1 + 1j) / 2


@dataclass(frozen=True)
class Shrinkage:
    """How much of the array's structure a covariance borrows.

    ``mirror`` counts each snapshot again, conjugated and with the array turned over. Plane waves on a
    calibrated array look the same that way. ``weight`` is the share given to a fit of beam power.
    """

    mirror: bool = True
    weight: float = 0.5


def choose_shrinkage(uplink: Uplink, gains: Array, noise: Array, floor: float) -> Shrinkage:
    """Return the shrinkage under which the last snapshots are likeliest, given the others.

    ``gains`` is (path, snapshot, antenna) and ``noise`` (path,). Detail under ``floor`` does not count.
    """
    if gains.shape[1] < 2:
        return Shrinkage()
    order = np.argsort(-squared_magnitude(gains).sum(axis=(1, 2)))
    tried = order[np.unique(np.linspace(0, 0.75 * (len(order) - 1), _TRIED_PATHS).astype(int))]
    split = gains.shape[1] - max(1, gains.shape[1] // 5)
    known, held, noise = gains[tried, :split], gains[tried, split:], noise[tried]
    costs, held = np.zeros((2, len(_WEIGHTS))), _rotate(uplink, held, _TO_REAL)
    for path, target in enumerate(_beam_covariances(uplink, known, noise)):
        ridge = max(noise[path], floor) * np.eye(uplink.antennas)
        for mirror in (0, 1):
            values, vectors = _signal_part(uplink, known[path], noise[path], bool(mirror), 0.01 * floor)
            sample = (vectors * values) @ vectors.conj().T
            for place, weight in enumerate(_WEIGHTS):
                root = np.linalg.cholesky((1 - weight) * sample + weight * target + ridge)
                white = scipy.linalg.solve_triangular(root, held[path].T, lower=True, check_finite=False)
                costs[mirror, place] += squared_magnitude(white).sum() / held.shape[1]
                costs[mirror, place] += 2 * np.log(root.diagonal().real).sum()
    mirror, place = map(int, np.unravel_index(costs.argmin(), costs.shape))
    return Shrinkage(bool(mirror), _WEIGHTS[place])


def spatial_modes(
    uplink: Uplink, gains: Array, noise: Array, shrinkage: Shrinkage, least: float
) -> list[tuple[Array, Array]]:
    """Return each path's eigenvalues above ``least``, (mode,), and eigenvectors, (antenna, mode).

    With ``shrinkage.mirror``, each vector is its own mirror image.
    """
    weight, mirror, modes = shrinkage.weight, shrinkage.mirror, []
    targets = _beam_covariances(uplink, gains, noise) if weight else []
    for path, level in enumerate(noise):
        if level or not weight:
            values, vectors = _signal_part(uplink, gains[path], level, mirror, least)
        if weight:
            root = vectors * np.sqrt(values) if level else _samples(uplink, gains[path], mirror)
            values, vectors = leading_modes((1 - weight) * root @ root.conj().T + weight * targets[path], least)
        modes.append((values, _rotate(uplink, vectors.T, _FROM_REAL).T))
    return modes


def _rotate(uplink: Uplink, gains: Array, factor: complex) -> Array:
    """Take (..., antenna) gains ``_TO_REAL`` or ``_FROM_REAL``. Both are unitary."""
    sides = gains.reshape(*gains.shape[:-1], uplink.array.polarizations, uplink.antennas // uplink.array.polarizations)
    wide = sides.astype(np.complex128)
    return (factor * wide + factor.conjugate() * wide[..., ::-1]).reshape(gains.shape)


def _samples(uplink: Uplink, gains: Array, mirror: bool) -> Array:
    """Return a root of the sample covariance, (antenna, sample)."""
    root = _rotate(uplink, gains, _TO_REAL).T / np.sqrt(len(gains))
    return np.hstack([root.real, root.imag]) if mirror else root


def _signal_part(uplink: Uplink, gains: Array, noise: float, mirror: bool, least: float) -> tuple[Array, Array]:
    """Return the modes that stand out of the noise, each with the signal power that lies along it."""
    root = _samples(uplink, gains, mirror)
    ratio = root.shape[0] / root.shape[1]
    values, vectors = principal_modes(root, max(least, noise * (1 + np.sqrt(ratio)) ** 2))
    if not noise:
        return values, vectors
    values = spike_power(values, noise, ratio)
    return values[values > least], vectors[:, values > least]


def spike_power(values: Array, noise: float, ratio: float) -> Array:
    """Return the signal power along the eigenvectors of a sample covariance, given ``ratio`` = dimensions / samples.

    This is the spiked covariance model: noise raises a sample eigenvalue and turns its vector, by known amounts.
    """
    excess = np.maximum(values - noise * (1 + ratio), 2 * noise * np.sqrt(ratio))
    signal = (excess + np.sqrt(np.maximum(excess**2 - 4 * ratio * noise**2, 0))) / 2
    return np.asarray(np.maximum(signal**2 - ratio * noise**2, 0) / (signal + ratio * noise))


def _beam_covariances(uplink: Uplink, gains: Array, noise: Array) -> list[Array]:
    """Return V·diag(ω)·Vᴴ for each path, where ω is a smoothed fit of its beam power."""
    power = fit_beam_power(uplink, beam_periodogram(uplink, gains), None, noise, iterations=60)
    beams, result = _real_beams(uplink), []
    for omega in smooth_beams(uplink, power).T:
        used = omega > 1e-7 * omega.max()
        result.append((beams[:, used] * omega[used]) @ beams[:, used].T)
    return result


@lru_cache(1)
def _real_beams(uplink: Uplink) -> Array:
    """Return V, (antenna, beam). A plane wave is its own mirror image but for a phase, which is taken out."""
    beams = _rotate(uplink, reduce(np.kron, uplink.steering()).T, _TO_REAL).T
    return np.ascontiguousarray((beams * np.exp(-0.5j * np.angle(np.sum(beams**2, axis=0)))).real)
