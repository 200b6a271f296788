"""The large part of what is known of a user's paths: their covariances, and their last gains."""

from dataclasses import dataclass

import numpy as np

from igops.arrays import Array
from igops.compiling import compiled, helper
from igops.operators.kernels.rows import inner

HISTORY = 32  # snapshots that a prediction draws on


def packed(hermitian: Array) -> Array:
    """Return the real part plus the imaginary part, which holds a Hermitian matrix in half the room."""
    return np.asarray(hermitian.real + hermitian.imag)


@dataclass(frozen=True, eq=False)
class Memory:
    """Every field has the path as its first axis."""

    covariance: Array  # (path, antenna, antenna), packed
    gains: Array  # (path, time, antenna): what each snapshot said, with the path's own prior left out
    values: Array  # (path, time, mode): those gains in the path's modes

    @classmethod
    def of(cls, covariance: Array, gains: Array, modes: Array) -> "Memory":
        """Return the memory of packed covariances, and of gains that have these (path, mode, antenna) modes."""
        values = np.empty((*gains.shape[:2], modes.shape[1]), np.complex64)
        memory = cls(np.ascontiguousarray(covariance, np.float32), np.ascontiguousarray(gains), values)
        memory.project(modes, np.arange(len(modes)))
        return memory

    def project(self, modes: Array, chosen: Array) -> None:
        """Set the ``values`` of the chosen paths, whose modes are new."""
        _project(self.gains, modes, chosen, self.values)

    def moved_on(
        self, source: Array, modes: Array, gain: Array, sample: Array, share: Array, noise: Array, loud: "LoudNoise"
    ) -> "Memory":
        """Return the memory of the paths ``source``, with one more ``gain``, and a ``share`` of one more ``sample``.

        Paths that lie beyond this memory are new. The arrays have a row for each of them and each old one, but
        ``modes`` only for ``source``.
        """
        arrays = self.covariance, self.gains, self.values, source, modes, gain, sample, share, noise
        return Memory(*_moved_on(*arrays, loud.directions, loud.excess))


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


@helper
def _add_outer(old: Array, keep: float, rows: Array, row: int, weight: float, parts: Array, new: Array) -> None:
    """Set packed ``new`` to ``keep`` times ``old`` plus ``weight`` times the outer product of a row."""
    for a in range(len(new)):
        parts[0, a], parts[1, a] = rows[row, a].real - rows[row, a].imag, rows[row, a].real + rows[row, a].imag
    for a in range(len(new)):
        real, imaginary = np.float32(weight * rows[row, a].real), np.float32(weight * rows[row, a].imag)
        for b in range(len(new)):
            new[a, b] = np.float32(keep) * old[a, b] + real * parts[0, b] + imaginary * parts[1, b]


@helper
def _shift(old: Array, new: Array) -> None:
    source, target = old[1:].ravel().view(np.float32), new.ravel().view(np.float32)
    for k in range(len(source)):
        target[k] = source[k]


@compiled
def _moved_on(
    old_covariance: Array,
    old_gains: Array,
    old_values: Array,
    source: Array,
    modes: Array,
    gain: Array,
    sample: Array,
    share: Array,
    noise: Array,
    directions: Array,
    excess: Array,
) -> tuple[Array, Array, Array]:
    paths, count, size = modes.shape
    covariance, parts = np.empty((paths, size, size), np.float32), np.empty((2, size), np.float32)
    gains, values = np.empty((paths, HISTORY, size), np.complex64), np.empty((paths, HISTORY, count), np.complex64)
    for p, old in enumerate(source):
        own = covariance[p]
        if old < len(old_gains):
            _shift(old_gains[old], gains[p])
            _shift(old_values[old], values[p])
        else:
            own[:], gains[p], values[p] = 0, 0, 0
        before = old_covariance[old] if old < len(old_gains) else own
        _add_outer(before, 1 - share[old], sample, old, share[old], parts, own)
        for k in range(len(directions)):
            _add_outer(own, 1.0, directions, k, -share[old] * noise[old] * excess[old, k], parts, own)
        for a in range(size):
            own[a, a] -= share[old] * noise[old]
            gains[p, -1, a] = gain[old, a]
        for m in range(count):
            values[p, -1, m] = inner(modes, p * count + m, gain, old)
    return covariance, gains, values
