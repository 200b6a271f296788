"""The large part of what is known of a user's paths: their covariances, and their last gains."""

from dataclasses import dataclass

import numpy as np

from igops.arrays import Array
from igops.compiling import compiled
from igops.operators.kernels.rows import inner

HISTORY = 32  # soundings that a prediction draws on: a plain choice, whose cost grows with its cube


def packed(hermitian: Array) -> Array:
    """Return the real part plus the imaginary part, which holds a Hermitian matrix in half the room."""
    return np.asarray(hermitian.real + hermitian.imag)


@dataclass(frozen=True, eq=False)
class History:
    """Every field has the path as its first axis."""

    covariance: Array  # (path, antenna, antenna), packed
    gains: Array  # (path, time, antenna): what each snapshot said, with the path's own prior left out
    values: Array  # (path, time, mode): those gains in the path's modes

    @classmethod
    def of(cls, covariance: Array, gains: Array, modes: Array) -> "History":
        """Return the history of packed covariances, and of gains that have these (path, mode, antenna) modes."""
        values = np.empty((*gains.shape[:2], modes.shape[1]), np.complex64)
        history = cls(np.ascontiguousarray(covariance, np.float32), np.ascontiguousarray(gains), values)
        history.project(modes, np.arange(len(modes)))
        return history

    def project(self, modes: Array, chosen: Array) -> None:
        """Set the ``values`` of the chosen paths, whose modes are new."""
        _project(self.gains, modes, chosen, self.values)


@dataclass(frozen=True, eq=False)
class LoudNoise:
    """The few directions in which the noise of the paths' samples is not that of an ordinary antenna."""

    directions: Array  # (direction, antenna), orthonormal
    excess: Array  # (path, direction): its variance there over the usual one, less 1

    @classmethod
    def none(cls, paths: int, antennas: int) -> "LoudNoise":
        """Return that of white noise."""
        return cls(np.zeros((0, antennas), np.complex64), np.zeros((paths, 0)))


@compiled
def _project(gains: Array, modes: Array, chosen: Array, values: Array) -> None:
    _, times, count = values.shape
    for p in chosen:
        for t in range(times):
            for m in range(count):
                values[p, t, m] = inner(modes, p * count + m, gains, p * times + t)
