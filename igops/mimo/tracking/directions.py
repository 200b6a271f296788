"""A path's spatial modes, from its noisy sample covariance."""

import numpy as np

from igops.arrays import Array

_SURE = 2.5  # standard deviations of the noise, which a power must pass to be believed
_CAUTION = 2.0


def find_modes(
    covariance: Array, shape: tuple[int, ...], scatter: Array, precision: Array, start: Array
) -> tuple[Array, Array]:
    """Return orthonormal (path, mode, antenna) modes and their powers, strongest first.

    ``covariance`` has its noise taken off, which leaves each entry with an error of ``scatter``, (path,). A path is
    narrow along each axis of the array's ``shape``, so most products of those axes' own eigenvectors hold only that
    error, and are weighted out. Nothing is assumed of the antennas' gains, and in any other order it does no harm.
    """
    count, size = covariance.shape[:2]
    basis, separable = np.ones((count, 1, 1), np.complex64), np.ones((count, 1))
    for axis, length in enumerate(shape):
        before = int(np.prod(shape[:axis]))
        parts = (before, length, size // (before * length))
        power, axes = np.linalg.eigh(np.einsum("paibajb->pij", covariance.reshape(count, *parts, *parts)))
        power = np.maximum(power - np.sqrt(size) * scatter[:, None], 0.05 * np.sqrt(size) * scatter[:, None])
        basis = (basis[:, :, None, :, None] * axes[:, None, :, None, :]).reshape(count, before * length, -1)
        separable = (separable[:, :, None] * (power / power.sum(axis=1, keepdims=True))[:, None]).reshape(count, -1)
    inside = basis.conj().mT @ covariance @ basis
    seen = np.einsum("pii->pi", inside).real
    total = np.maximum(seen.sum(axis=1), np.sqrt(size) * scatter)
    power = np.maximum(separable * total[:, None], seen - _SURE * scatter[:, None])
    weight = (power / (power + _CAUTION / precision[:, None])).astype(np.float32)
    inside *= weight[:, :, None] * weight[:, None]
    # The shift makes the largest eigenvalues the largest in size too.
    shifted = inside + (2 * np.sqrt(size) * scatter[:, None] * weight**2).astype(np.float32)[:, None] * np.eye(
        size, dtype=np.float32
    )
    trial = np.linalg.qr(shifted @ (basis.conj().mT @ start.mT))[0]
    powers, turn = np.linalg.eigh(trial.conj().mT @ inside @ trial)
    return np.ascontiguousarray((basis @ (trial @ turn[:, :, ::-1])).mT), np.maximum(powers[:, ::-1], 0)
