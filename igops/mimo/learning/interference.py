"""What other users leave in one user's training snapshots, once their estimates are taken out.

Subtracting those is not enough, since they have absorbed part of this user's signal. Restoring that part gives the
extrinsic message of belief propagation, and raises its noise. Users on another sequence spread evenly over this one's
delays, so they count only by their directions. Paths nearby on the same sequence count exactly.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.dense import invert
from igops.mimo.learning.group import GroupPosterior, TrainingGroup
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.noise import chance_limit, noise_edge
from igops.threads import in_parallel

_QUIET = 0.25  # the share of the delays that is taken to be free of a sequence's own paths. A choice.
_LEAST_TONES = 8  # under which no delay is free of them
_OVERLAP_SNAPSHOTS = 20  # over which changing pilots are averaged. A cap on the work.
# Others' errors are uneven over the delays, so their measured excess counts double. Tuned on 12 and 24 users of
# QuaDRiGa's UMa NLOS, where 1 left false paths that cost 7 dB at an SNR of 30 dB.
_CAUTION = 2


@dataclass(frozen=True, eq=False)
class Interference:
    """That of the users who send one sequence. The matrices are (antenna, antenna), for noise of variance 1."""

    restorer: Array  # restores in the residual what the other sequences' estimates absorbed
    whitener: Array  # of the noise that this leaves
    misfit: float  # what the residual holds beyond the noise, in its worst direction or delay
    profiles: dict[int, tuple[Array, Array]]  # by user: the taps at which the residual holds power, and that power

    @classmethod
    def of_group(cls, group: TrainingGroup, posterior: GroupPosterior) -> list["Interference"]:
        """Return that of each sequence."""
        pairs = zip(group.sequences, _restorers(group, posterior), strict=True)
        possible = group.own_taps(posterior.residual)
        return in_parallel(lambda pair: cls._measured(group, posterior.residual, possible, *pair), pairs, True)

    @classmethod
    def _measured(
        cls, group: TrainingGroup, residual: Array, possible: Array | None, lags: dict[int, float], restorer: Array
    ) -> "Interference":
        """Where the quiet delays hold more than the model allows, so does the noise."""
        (spectrum, step), antennas = group.delay_domain(residual, lags), residual.shape[1]
        power = squared_magnitude(spectrum).mean(axis=(0, 1))
        quiet = 2 * np.argsort(power[::2])[: max(int(_QUIET * len(power) / 2), 1)]
        rows, root = spectrum[..., quiet].swapaxes(0, 1).reshape(antennas, -1), np.linalg.cholesky(restorer)
        values, axes = np.linalg.eigh(root.conj().T @ (rows @ rows.conj().T / rows.shape[1]) @ root)
        # The window makes neighbouring delays alike, which halves the samples.
        excess = np.where(values > noise_edge(antennas, rows.shape[1] * len(group.tones) / len(power)), values - 1, 0)
        excess *= (roomy := len(group.tones) >= _LEAST_TONES)
        whitener = ((axes / np.sqrt(1 + _CAUTION * excess)).conj().T @ np.linalg.inv(root)).astype(np.complex64)
        if excess.any():
            power = squared_magnitude((whitener @ restorer.astype(np.complex64)) @ spectrum).mean(axis=(0, 1))
        floor = max(roomy * np.quantile(power, _QUIET), min(np.median(power), 1), group.least_noise / group.noise.level)
        limit, profiles = floor * chance_limit(spectrum[..., 0].size), {}
        for user, lag in lags.items():
            places = np.arange(*np.ceil((group.windows[user] + lag) / step)).astype(int)
            own = power[places % len(power)]
            loud = own > limit
            if possible is not None:
                loud &= possible[user, np.rint(places * step - lag).astype(int) % possible.shape[1]]
            profiles[user] = places[loud] * step - lag, (own[loud] - floor) / group.bands[user].energy
        return cls(restorer.astype(np.complex64), whitener, float(max(excess.max(), power.max() - 1)), profiles)


def _restorers(group: TrainingGroup, posterior: GroupPosterior) -> list[Array]:
    """Return each sequence's noise over the antennas: its own, and a share of the others' errors."""
    eye, prior = np.eye(group.uplink.antennas, dtype=complex), posterior.prior
    noises = [eye] * len(group.sequences)
    if len(noises) == 1 or not len(prior.tap):
        return noises
    places = {user: place for place, users in enumerate(group.sequences) for user in users if user in prior.owner}
    paths = group.whiten(
        posterior.signatures(slice(None), slice(None, None, -(-len(group.sent) // _OVERLAP_SNAPSHOTS)))
    )
    paths /= np.maximum(np.linalg.norm(paths, axis=2, keepdims=True), 1e-30)
    # Each column has about the same error, so a path counts by its columns.
    weights = (prior.paths[0] == np.c_[list(places)]) * np.bincount(prior.paths[2])
    on_sequence = np.arange(len(noises))[:, None] == list(places.values())
    overlap, heard = sum(squared_magnitude(own @ own.conj().T) for own in paths), on_sequence @ weights
    shares = (heard @ overlap @ weights.T) / np.outer(
        np.maximum(heard @ paths.any(axis=2).sum(axis=0), 1), weights.sum(axis=1)
    )
    for _ in range(2):  # the errors depend on that noise in turn
        inverses = np.linalg.inv(noises)
        errors = in_parallel(partial(_error, group, prior), [(user, inverses[at]) for user, at in places.items()], True)
        noises = list(eye + np.tensordot(shares * ~on_sequence, errors, 1))
    return noises


def _error(group: TrainingGroup, prior: Prior, task: tuple[int, Array]) -> Array:
    """Return the (antenna, antenna) error covariance of a user, summed over the tones, given its noise's inverse."""
    prior = prior.of_users(task[0])
    roots, paths = prior.vectors() * np.sqrt(prior.power)[:, None], group.bands[task[0]].delays(prior.paths[1])
    overlap = (paths.conj().T @ paths)[np.ix_(prior.paths[2], prior.paths[2])]
    covariance = invert((roots.conj() @ task[1] @ roots.T) * overlap + np.eye(len(roots)))[0]
    return np.asarray(roots.T @ (covariance * overlap.T) @ roots.conj())


def neighbours_noise(vectors: Array, signatures: Array, path: Array, axes: Array, delays: Array) -> Array:
    """Return the noise in the coordinates of orthonormal ``axes`` ⊗ ``delays``, given other paths' columns.

    Column n is ``vectors[n]`` ⊗ ``signatures[path[n]]``, of unit variance, in unit white noise. With B the
    coordinates' basis and C the covariance of those columns and the noise, the result is (BᴴC⁻¹B)⁻¹.
    """
    space, delay = vectors @ axes.conj(), (signatures @ delays.conj())[path]
    inside = (space[:, :, None] * delay[:, None]).reshape(len(space), axes.shape[1] * delays.shape[1])
    outside = (vectors.conj() @ vectors.T) * (signatures.conj() @ signatures.T)[np.ix_(path, path)]
    outside -= (space.conj() @ space.T) * (delay.conj() @ delay.T)
    # The axes are orthonormal only to single precision.
    np.einsum("ii->i", outside)[:] += 1 + 1e-5 * squared_magnitude(inside).sum(axis=1)
    return np.asarray(np.eye(inside.shape[1]) + inside.T @ invert(outside)[0] @ inside.conj())
