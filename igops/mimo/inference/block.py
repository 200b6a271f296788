"""A few paths on many tones, which are known by their Gram matrix G and their matched filters' outputs.

With white parts of variance W, the outputs times (I + G·W)⁻¹ are those of filters that count these as noise.
"""

import math

import numpy as np

from igops.arrays import Array, gaussian
from igops.compiling import brief, compiled
from igops.mimo.inference.update import PathModel
from igops.operators.kernels.gram_products import summed_vectors
from igops.operators.kernels.inverse import invert
from igops.operators.kernels.rows import add_row
from igops.operators.known_gram import KnownGram
from igops.solver.noise_limited import Matched

_NEGLIGIBLE = 0.02  # the SNR under which a mode is not solved for. It would lower its own error by that share.
_RIDGE = 1e-6  # of a path's squared norm: the rounding of the filters, which paths that are nearly alike would magnify
_LEAST_WHITE = 1e-6  # of the noise. It changes no estimate, and leaves 1 − U ten digits.


class Block(PathModel):
    """The ``rows`` of a group's paths, with their own whitened (path, mode, antenna) modes. See ``JointFit``."""

    def __init__(self, gram: Array, matched: Array, rows: Array, modes: Array, variance: Array, white: Array) -> None:
        self.rows, self.white, self._gram = rows, white[rows], gram
        # `_seen` is the paths' Gram matrix, through both noise and white parts.
        self._undo, self._seen, self.values = _through_white(gram, matched, rows, self.white)
        self._path, self._columns, self.sample_variance, self.absorbed = _columns(
            self._seen, gram, rows, modes, variance, self.white
        )
        self.modes, self._operator = len(self._path), KnownGram(self._columns, self._path, self._seen)

    def operator(self) -> KnownGram:
        return self._operator

    def measured(self, values: Array) -> Matched:
        return Matched(self._operator.information(values), lambda: self._operator.measurements(values))

    def modal_gains(self, coefficients: Array) -> Array:
        """Return the whitened (snapshot, path, antenna) gains of (mode, snapshot) coefficients."""
        each = np.ascontiguousarray(coefficients.T)
        return np.array([summed_vectors(self._path, self._columns, own, len(self.rows)) for own in each])

    def signal(self, coefficients: Array, white: Array | None = None) -> Array:
        return np.asarray(self._seen @ (self.modal_gains(coefficients) + (0 if white is None else white)))

    def white_gains(self, residual: Array, loudness: Array | None) -> Array:
        white, variance = self.white[:, None], self.sample_variance[:, None]
        # Exact for a path on its own. Solving anew for each direction would cost as much as the update.
        share = 1 if loudness is None else (white + variance) / (white + variance * loudness)
        return np.asarray(residual * (white * share))

    def noise(self, rng: np.random.Generator, count: int) -> Array:
        shape = count, len(self.rows), self._columns.shape[1]
        gram = self._gram[np.ix_(self.rows, self.rows)] * (1 + _RIDGE * np.eye(len(self.rows)))
        return np.asarray(self._undo @ np.linalg.cholesky(gram) @ gaussian(rng, shape))

    def finish(self, coefficients: Array, *outputs: Array) -> None:
        """Leave the residual in ``values``, add to ``JointFit``'s modal gains, and fill its other two."""
        own = self._operator.compiled_gram, self.white, self.rows
        _finish(*own, np.ascontiguousarray(coefficients[:, 0]), self.values[0], *outputs)


@compiled
def _through_white(gram: Array, matched: Array, rows: Array, white: Array) -> tuple[Array, Array, Array]:
    """Return U = (I + G·W)⁻¹ for some rows, U·G = (I − U)·W⁻¹, and U times their (1, path, antenna) outputs."""
    paths, antennas = len(rows), matched.shape[1]
    undo, own = np.empty((paths, paths), np.complex128), np.empty((paths, antennas), np.complex128)
    seen, values, held = np.empty_like(undo), np.empty((1, paths, antennas), np.complex64), np.empty(paths)
    for p, row in enumerate(rows):
        held[p] = max(white[p], _LEAST_WHITE / gram[row, row].real)
        for q in range(paths):
            undo[q, p] = gram[rows[q], row] * held[p] if p != q else gram[row, row].real * (1 + _RIDGE) * held[p] + 1
        for a in range(antennas):
            own[p, a] = matched[row, a]
    invert(undo)
    own = np.dot(undo, own)
    for p in range(paths):
        for q in range(p + 1):
            seen[p, q] = undo[p, q] * (-1 / held[q]) if p != q else (1 - undo[p, p].real) / held[p]
            seen[q, p] = seen[p, q].conjugate()
        for a in range(antennas):
            values[0, p, a] = own[p, a]
    return undo, seen, values


@brief
def _columns(seen: Array, gram: Array, rows: Array, modes: Array, variance: Array, white: Array) -> tuple:
    paths, count, antennas = modes.shape
    path, noise, total, absorbed = np.empty(paths * count, np.int64), np.empty(paths), 0, 0.0
    columns = np.empty((paths * count, antennas), np.complex64)
    for p, row in enumerate(rows):
        reach = seen[p, p].real
        noise[p] = max(1 / reach - white[p], 1 / gram[row, row].real)
        absorbed += white[p] * reach * antennas
        for m in range(count):
            heard = variance[row, m] * reach
            absorbed += (1 - white[p] * reach) * heard / (1 + heard)
            if heard > _NEGLIGIBLE:
                columns[total] = 0
                add_row(columns, total, modes, p * count + m, math.sqrt(variance[row, m]))
                path[total], total = p, total + 1
    return path[:total], columns[:total], noise, absorbed


@compiled
def _finish(
    form: tuple,
    white: Array,
    rows: Array,
    coefficients: Array,
    values: Array,
    modal: Array,
    gains: Array,
    sample: Array,
) -> None:
    seen, path, columns = form
    found = summed_vectors(path, columns, coefficients, len(rows))
    explained = np.dot(seen, found)
    for p, row in enumerate(rows):
        alone = 1 / seen[p, p].real
        for a in range(found.shape[1]):
            left, known = values[p, a] - explained[p, a], modal[row, a] + found[p, a]
            values[p, a], modal[row, a] = left, known
            gains[row, a], sample[row, a] = known + white[p] * left, known + alone * left
