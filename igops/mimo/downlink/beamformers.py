"""Beams for users who share some tones, and whose channels have one error covariance on all of those.

Channels h and beams v are (tone, user, antenna), and user k hears h_kᴴ·v_j from stream j. The total power is 1.
"""

import numpy as np
import scipy.linalg

from igops.arrays import Array, squared_magnitude
from igops.solver.stack import Stack

# Tuned on 12 built-in users and 64 antennas, sounded every 20 ms, where the sum rate is about 30 bit/s/Hz.
_ROUNDS = 8  # 14 gain under 0.1 bit/s/Hz
_SAMPLED_TONES = 12  # on which the rounds run. 24 gain under 0.1 bit/s/Hz.
_POWER_ITERATIONS = 16  # 4 lose 0.5 bit/s/Hz, and 64 gain nothing
_FADING = np.exp(-np.euler_gamma)  # a Rayleigh signal's geometric mean power over its mean, which is what a rate sees
_LEAST_POWER = 1e-6  # of the total, which keeps each weight above zero. A plain choice.


def zero_forcing(channels: Array, noise: Array) -> Array:
    """Return the columns of H·(HᴴH + users·diag(noise))⁻¹, with equal power."""
    users = len(noise)
    return _unit(_regularised_inverse(channels, 1 / (users * noise)).mT @ channels) / np.sqrt(users)


def weighted_mmse(channels: Array, covariance: Array, noise: Array, fairness: float) -> Array:
    """Return beams that raise Σ (1 − fairness)·r + fairness·mean(r)·log r, for the rates r = log(1 + S/I).

    A signal S or an interference I is the mean of |(h + e)ᴴv|², for errors e of the (user, antenna, antenna)
    ``covariance``. Each user's power and weight are shared by all tones, so they are found on a few, and then two
    passes serve the rest.
    """
    sample, beams = channels[:: -(-len(channels) // _SAMPLED_TONES)], None
    power = np.full(len(noise), 1 / len(noise))
    weight = 1 / (1 + noise)
    for _ in range(_ROUNDS):
        beams = _improved(sample, covariance, noise, weight, beams)
        power, weight = _allocated(_mean_gains(sample, covariance, beams), noise, power, fairness)
    beams = beams if len(sample) == len(channels) else _improved(channels, covariance, noise, weight, None)
    beams = _improved(channels, covariance, noise, weight, beams)
    return beams * np.sqrt(power, dtype=beams.real.dtype)[:, None]


def _regularised_inverse(channels: Array, weight: Array) -> Array:
    """Return (HᴴH + diag(1 / weight))⁻¹ on each tone: the posterior covariance of the streams of a dual uplink."""
    return Stack(channels.mT, 1.0, prior_variance=weight[None], real=False).covariance


def _improved(channels: Array, covariance: Array, noise: Array, weight: Array, beams: Array | None) -> Array:
    """Return unit beams along (Σ_j weight_j·(Q_j + noise_j·I))⁻¹·Q_k·v_k, where Q = hhᴴ + covariance.

    All of that matrix but the terms hhᴴ is the same on each tone. It is whitened once, and Woodbury's identity leaves
    a system of users × users on each tone.
    """
    weight, (_, users, antennas), dtype = weight / weight.sum(), channels.shape, channels.dtype
    shared = np.tensordot(weight.astype(dtype), covariance, 1) + weight @ noise * np.eye(antennas)
    whitener = scipy.linalg.lapack.ztrtri(np.linalg.cholesky(shared), lower=True)[0].astype(dtype)
    white = _times(channels, whitener.T)
    inverse = _regularised_inverse(white, weight)
    if beams is None:
        nulling = _times((inverse / weight).mT.astype(dtype) @ white, whitener.conj())
        beams = _first_beams(channels, covariance, _unit(nulling), whitener.conj().T @ whitener)
    spread = _times((beams.swapaxes(0, 1) @ covariance.mT).swapaxes(0, 1), whitener.T)
    right = np.vecdot(channels, beams)[:, None] * (np.eye(users) / weight) - white.conj() @ spread.mT
    return _unit(_times(spread + (inverse @ right).mT.astype(dtype) @ white, whitener.conj()))


def _first_beams(channels: Array, covariance: Array, nulling: Array, precision: Array) -> Array:
    """Return the sum of each user's best beam for its mean and that for its covariance, weighted by their gains."""
    strongest = covariance.diagonal(0, 1, 2).real.argmax(axis=1)
    eigenbeams = np.eye(len(precision), dtype=channels.dtype)[strongest]
    for _ in range(_POWER_ITERATIONS):  # whitening levels a user's strong modes, so the strongest is found before it
        eigenbeams = _unit((covariance @ eigenbeams[..., None])[..., 0])
    for _ in range(_POWER_ITERATIONS):
        eigenbeams = _unit((covariance @ eigenbeams[..., None])[..., 0] @ precision.T)
    gain = np.abs(np.vecdot(eigenbeams, (covariance @ eigenbeams[..., None])[..., 0]))
    in_phase = np.sqrt(gain) * np.exp(1j * np.angle(np.vecdot(eigenbeams, channels)))
    return _unit(np.abs(np.vecdot(channels, nulling))[..., None] * nulling + in_phase[..., None] * eigenbeams)


def _mean_gains(channels: Array, covariance: Array, beams: Array) -> Array:
    """Return the (user, stream) mean of |(h + e)ᴴv|² over the errors and the tones, less what fading takes."""
    outer = beams.transpose(1, 2, 0).conj() @ beams.swapaxes(0, 1) / len(beams)
    of_errors = (covariance.reshape(len(outer), -1) @ outer.reshape(len(outer), -1).T).real
    of_errors[np.diag_indices(len(outer))] *= _FADING
    return squared_magnitude(channels.conj() @ beams.mT).mean(axis=0, dtype=float) + np.maximum(of_errors, 0)


def _allocated(gains: Array, noise: Array, power: Array, fairness: float) -> tuple[Array, Array]:
    """Return powers that are a step nearer to the goal, and what a unit of interference at each user then costs."""
    own = gains.diagonal()
    disturbance = gains - np.diag(own) + noise[:, None]  # the noise is as if from all streams, whose powers sum to 1
    rates = np.log1p(own * power / (disturbance @ power))
    priority = 1 - fairness + fairness * rates.mean() / rates

    def weight(power: Array) -> Array:
        return np.asarray(priority * own * power / (disturbance @ power) / (disturbance @ power + own * power))

    power = weight(power) * (disturbance @ power) / (weight(power) @ disturbance)
    power = np.maximum(power / power.sum(), _LEAST_POWER)
    power /= power.sum()
    return power, weight(power)


def _times(vectors: Array, matrix: Array) -> Array:
    """Return vectors @ matrix, as one product and not one for each tone."""
    return (vectors.reshape(-1, len(matrix)) @ matrix).reshape(vectors.shape)


def _unit(vectors: Array) -> Array:
    norms = np.sqrt(np.vecdot(vectors, vectors).real)
    return vectors * (1 / np.where(norms > 0, norms, 1))[..., None]
