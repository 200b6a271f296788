"""Learned columns: the eigenvectors of each path's spatial covariance, at the path's own delay."""

from itertools import pairwise

import numpy as np
import scipy.linalg

from igops.arrays import Array, squared_magnitude, svd
from igops.mimo.learning.covariance import Shrinkage, choose_shrinkage, spatial_modes
from igops.mimo.learning.delays import Delays, DelaySearch, separating_filter
from igops.mimo.learning.kl_fit import matched_gains
from igops.mimo.model.prior import Prior
from igops.mimo.system.delays import Band
from igops.mimo.system.uplink import Uplink

# Relative to the user's power.
LEAST_SHARE = 2e-7  # of a column that is kept
_SURE_SHARE = 3e-5  # of one that is kept in any noise, for use at a higher SNR
_SEPARATION = 1e-9  # the noise that the filter between close paths allows for
_DESIGN_NOISE = 3e-4  # at which priors are refined; at ten times this they are compared

_MOST_POWER = 1.5  # of all paths. More is reached only by powers that cancel each other.
_COARSER = (1e-6, 1e-4)  # noise levels at which a search for delays is tried again

_REFINEMENTS = 3
_LEAST_SNR = 0.15  # of a column in noisy training snapshots
_MOST_COLUMNS = 800  # that a refinement factors at once


def is_noisy(noise_variance: float) -> bool:
    """Say whether noise, relative to the user's power, is what limits learning."""
    return noise_variance > _DESIGN_NOISE


def least_share(column_noise: Array | float) -> Array:
    """Return the share of a user's power that a column needs, given the share that noise alone puts in it."""
    return np.clip(_LEAST_SNR * column_noise, LEAST_SHARE, _SURE_SHARE)


def steps_per_tap(uplink: Uplink) -> int:
    """Return the steps in a tap of the grid that the search for delays starts from."""
    return -(-4 // uplink.fine_factors[2])


def search_delays(band: Band, channels: Array, noise: float | None, candidates: Array, old: Prior | None) -> Delays:
    """Return the delays of the user's ``old`` prior where they still hold, and else new ones."""
    search = DelaySearch(band, channels, noise)
    if old is not None and len(old.tap) and search.explains(old.paths[1], 3 * old.unexplained.max() + 1e-5):
        return search.on_grid(old.paths[1])
    found = search.off_grid(candidates)
    # Where the paths differ from one snapshot to the next, no few delays reach the finest detail.
    for floor in _COARSER:
        if found.power.sum() < _MOST_POWER:
            break
        found = DelaySearch(band, channels, max(search.noise_variance, floor), floor).off_grid(candidates)
    return found


def fit_columns(
    band: Band, user: int, channels: Array, found: Delays, limit: int, shrinkage: Shrinkage | None = None
) -> tuple[Prior, Shrinkage]:
    """Return one user's prior from its (snapshot, antenna, seen) channels of power near 1.

    The shrinkage is chosen from the snapshots unless it is given, and is returned too.
    """
    uplink, delays = band.uplink, band.delays(found.taps)
    # Leakage between paths is a lesser harm than noise: refinement removes it, and cannot add lost directions.
    separating = separating_filter(delays, found.power, max(30 * found.noise_variance, _SEPARATION))
    gains = matched_gains(channels, separating)
    noise = found.noise_variance * squared_magnitude(separating).sum(axis=0)
    shrinkage = shrinkage or choose_shrinkage(uplink, gains, noise, 10 * _DESIGN_NOISE / band.energy)
    least = uplink.antennas * float(least_share(found.noise_variance / (band.energy * uplink.antennas)))
    modes = spatial_modes(uplink, gains, noise, shrinkage, least)
    prior = modes_prior(uplink, user, found.taps, modes).strongest(max(limit, _MOST_COLUMNS))
    # Refinement trusts the sample alone, which a borrowed share of beam power is there to prevent.
    if 0 < len(prior.tap) <= _MOST_COLUMNS and not shrinkage.weight:
        refined = _refine(band, prior, matched_gains(channels, delays), found, shrinkage.mirror)
        prior = refined if refined.power.sum() < _MOST_POWER else prior
    return prior.keep(prior.variance > least / uplink.antennas).strongest(limit), shrinkage


def modes_prior(uplink: Uplink, user: int, taps: Array, modes: list[tuple[Array, Array]]) -> Prior:
    """Return the prior with a column for each (eigenvalue, eigenvector) of each tap."""
    counts = np.array([len(values) for values, _ in modes], int)
    variance = np.concatenate([np.zeros(0), *(values for values, _ in modes)]) / uplink.antennas
    vectors = np.concatenate([np.zeros((0, uplink.antennas)), *(vectors.T for _, vectors in modes)])
    spatial = (vectors * np.sqrt(uplink.antennas)).astype(np.complex64)
    owner = np.full(counts.sum(), user)
    return Prior(uplink, owner, np.repeat(taps, counts), variance, spatial, np.zeros(uplink.users))


def missed_power(band: Band, prior: Prior, channels: Array, noise_variance: float) -> float:
    """Return the power per entry of one user's channels, of power near 1, that its columns cannot express."""
    if len(prior.tap):
        delays = band.delays(prior.paths[1])
        matched = matched_gains(channels.astype(np.complex128), delays)
        gram, projected = _normal_equations(prior, delays, matched, max(noise_variance, 1e-5))
        gram[np.diag_indices_from(gram)] += 1
        mean = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram, check_finite=False), projected)
        gains = prior.path_gains(mean * np.sqrt(prior.variance)[:, None])
        channels = channels - gains.transpose(1, 2, 0) @ delays.T
    return max(float(squared_magnitude(channels).mean(dtype=np.float64)) - noise_variance, 0.0)


def _normal_equations(prior: Prior, delays: Array, matched: Array, level: float) -> tuple[Array, Array]:
    """Return AᴴA / level and Aᴴy / level, for columns scaled to unit prior variance."""
    path = prior.paths[2]
    vectors = prior.vectors().astype(np.complex128) * np.sqrt(prior.power / level)[:, None]
    projected = np.empty((len(path), matched.shape[1]), np.complex128)
    for index, values in enumerate(matched):
        projected[path == index] = vectors[path == index].conj() @ values.T / np.sqrt(level)
    return (vectors.conj() @ vectors.T) * (delays.conj().T @ delays)[np.ix_(path, path)], projected


def _refine(band: Band, prior: Prior, matched: Array, found: Delays, mirror: bool) -> Prior:
    """Raise the evidence by MacKay's updates of each path's covariance, within the directions that it has.

    The frequency axis alone cannot separate close paths, so each has borrowed its neighbours' directions.
    Delay and direction together can.
    """
    uplink, (users, taps, path) = prior.uplink, prior.paths
    matched = matched[np.searchsorted(found.taps, taps)]
    if mirror and not band.symmetric:
        return prior
    level = max(found.noise_variance, _DESIGN_NOISE)
    gram, projected = _normal_equations(prior, band.delays(taps), matched, level)
    if mirror and band.symmetric:
        # With the band turned over as well, the mirror image is another channel with the same statistics.
        # Measured from the band's centre, its coefficients are the conjugates, so the problem is real.
        turn = np.exp(-2j * np.pi * band.indices.mean() * prior.tap / uplink.delay_bins)[:, None]
        gram, projected = (turn * gram * turn.conj().T).real.copy(), np.sqrt(2) * turn * projected
        projected = np.hstack([projected.real, projected.imag])
    samples, invert = projected.shape[1], scipy.linalg.get_lapack_funcs("trtri", (gram,))
    edges = np.searchsorted(path, np.arange(len(taps) + 1))
    blocks = [slice(*edge) for edge in pairwise(edges)]
    roots = [np.eye(block.stop - block.start) for block in blocks]  # of each covariance, over the first one
    for _ in range(_REFINEMENTS):
        inverse = scipy.linalg.cholesky(gram + np.eye(len(gram)), lower=True, check_finite=False)
        inverse = invert(inverse, lower=True, overwrite_c=True)[0]
        mean = inverse.conj().T @ (inverse @ projected)
        for index, own in enumerate(blocks):
            size, below = own.stop - own.start, inverse[own.start :, own]
            learned, axes = np.linalg.eigh(np.eye(size) - below.conj().T @ below)
            boosted = (axes / np.sqrt(np.maximum(learned, 1e-6) * samples)) @ axes.conj().T @ mean[own]
            values, axes = np.linalg.eigh(boosted @ boosted.conj().T)
            step = axes * np.sqrt(np.maximum(values, 0))
            roots[index] = roots[index] @ step
            gram[own], projected[own] = step.conj().T @ gram[own], step.conj().T @ projected[own]
            gram[:, own] = gram[:, own] @ step
    modes = []
    for own, root in zip(blocks, roots, strict=True):
        axes, singular, _ = svd(np.sqrt(prior.variance[own])[:, None] * root)
        modes.append((singular**2 * uplink.antennas, prior.spatial[own].T @ axes / np.sqrt(uplink.antennas)))
    return modes_prior(uplink, int(users[0]), taps, modes)
