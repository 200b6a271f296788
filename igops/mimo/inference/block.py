"""The posterior of paths that overlap.

The white parts of their gains are the same on every antenna, so they count as noise, and are taken out in closed form.
That leaves the modes, as the columns of a ``KhatriRao`` operator.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from igops.arrays import Array, gaussian
from igops.compiling import brief, compiled, helper
from igops.mimo.model.paths import squared
from igops.operators import KhatriRao
from igops.operators.kernels.rows import add_row, inner
from igops.solver import ExactSolver, Solver
from igops.solver.options import Options

_NEGLIGIBLE = 0.02  # of the noise, which a mode's variance must pass to be solved for
_RIDGE = 1e-6  # of a path's squared norm, which hides the rounding of the matches from paths that are nearly alike
_TOL = 1e-4  # for a split that is asked for
_SLACK = 1e-3  # of the posterior's own spread, which the default iteration may leave
_MOST_ITERATIONS = 200
_DAMPING = 0.06  # of a delay's own curvature; tuned on small synthetic cells with close paths


class Ending(NamedTuple):
    """How a solve ended."""

    status: str
    iterations: int


class Block:
    """The ``rows`` of a group's paths, with their own (path, mode, antenna) modes. The rest is as in ``JointFit``."""

    def __init__(self, gram: Array, rows: Array, modes: Array, variance: Array, white: Array, options: Options) -> None:
        self._rows, self._options, self._white = rows, options, white[rows]
        self._gram, with_white = _cut(gram, rows, self._white)
        self._undo = np.linalg.inv(with_white)
        found = _columns(self._undo, self._gram, modes, variance[rows], self._white)
        # `_seen` is the paths' Gram matrix, through both noise and white parts.
        self._seen, self._path, self._columns, self.noise, self.absorbed = found

    def estimate(self, news: Array, mean: Array, in_modes: Array, gains: Array, sample: Array) -> Ending:
        """Fill the block's rows of the last three, from the group's matches less those of the ``mean``."""
        right = _through(self._undo, news, self._rows)
        ending = Ending("iteration limit", 0)
        if self._options.split is None or not len(self._path):
            coefficients, iterations = _cancel(self._seen, self._path, self._columns, right)
            ending = Ending("converged", iterations) if iterations < _MOST_ITERATIONS else ending
        if ending.status != "converged":
            solver, root = self._solver
            result = solver.solve(np.linalg.solve(root, right).T.ravel())
            coefficients, ending = result.mean.astype(complex), Ending(result.status, result.iterations)
        own = self._seen, self._path, self._columns, self._white, self._rows
        _finish(*own, coefficients, right, mean, in_modes, gains, sample)
        return ending

    @cached_property
    def _solver(self) -> tuple[Solver | ExactSolver, Array]:
        root = np.linalg.cholesky(self._seen)
        operator = KhatriRao(self._columns.T.astype(complex), root.conj().T, right_columns=self._path)
        if self._options.split == "mmse":
            return ExactSolver(operator, prior_variance=1, noise_variance=1), root
        split = self._options.split or "ic-siga"
        return Solver(operator, prior_variance=1, noise_variance=1, split=split, tol=_TOL), root

    def joint_steps(self, turning: Array, chosen: Array, gains: Array, gradient: Array, own: Array) -> Array:
        """Return the steps of the ``chosen`` delays. See ``JointFit.delay_steps``."""
        return np.linalg.solve(_curvature(self._undo, self._white, turning, chosen, gains, own), gradient)

    def drawn_modes(self, rng: np.random.Generator, draws: int) -> Array:
        """Return (draw, path, antenna) gains from the prior of the modes."""
        weights = gaussian(rng, (draws, 1, len(self._path))) * (np.arange(len(self._rows))[:, None] == self._path)
        return np.asarray(weights.astype(np.complex64) @ self._columns)

    def drawn_matches(self, rng: np.random.Generator, gains: Array) -> Array:
        """Return the matches of (draw, path, antenna) gains in new noise."""
        return np.asarray(self._gram @ gains + np.linalg.cholesky(self._gram) @ gaussian(rng, gains.shape))


@brief
def _cut(gram: Array, rows: Array, white: Array) -> tuple[Array, Array]:
    own, with_white = np.empty((len(rows), len(rows)), np.complex128), np.empty((len(rows), len(rows)), np.complex128)
    for i in range(len(rows)):
        for j in range(len(rows)):
            own[i, j] = gram[rows[i], rows[j]] if i != j else gram[rows[i], rows[i]].real * (1 + _RIDGE)
            with_white[i, j] = own[i, j] * white[j] + (i == j)
    return own, with_white


@compiled
def _columns(undo: Array, gram: Array, modes: Array, variance: Array, white: Array) -> tuple:
    paths, count, antennas = modes.shape
    seen, path, noise = np.dot(undo, gram), np.empty(paths * count, np.int64), np.empty(paths)
    columns, total, absorbed = np.empty((paths * count, antennas), np.complex64), 0, 0.0
    for p in range(paths):
        for q in range(p + 1):
            seen[p, q] = (seen[p, q] + seen[q, p].conjugate()) * 0.5
            seen[q, p] = seen[p, q].conjugate()
        reach = seen[p, p].real
        noise[p] = max(1 / reach - white[p], 1 / gram[p, p].real)
        absorbed += white[p] * reach * antennas
        for m in range(count):
            heard, deviation = variance[p, m] * reach, np.float32(math.sqrt(variance[p, m]))
            absorbed += (1 - white[p] * reach) * heard / (1 + heard)
            if heard > _NEGLIGIBLE:
                for a in range(antennas):
                    columns[total, a] = complex(modes[p, m, a].real * deviation, modes[p, m, a].imag * deviation)
                path[total], total = p, total + 1
    return seen, path[:total], columns[:total], noise, absorbed


@compiled
def _through(undo: Array, news: Array, rows: Array) -> Array:
    own = np.empty((len(rows), news.shape[1]), np.complex128)
    for p in range(len(rows)):
        for a in range(news.shape[1]):
            own[p, a] = news[rows[p], a]
    return np.dot(undo, own)


@helper
def _narrowed(matrix: Array) -> Array:
    result = np.empty(matrix.shape, np.complex64)
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            result[i, j] = matrix[i, j]
    return result


@helper
def _gains(path: Array, columns: Array, coefficients: Array, paths: int) -> Array:
    gains = np.zeros((paths, columns.shape[1]), np.complex64)
    for n in range(len(path)):
        add_row(gains, path[n], columns, n, coefficients[n])
    return gains


@compiled
def _cancel(seen: Array, path: Array, columns: Array, right: Array) -> tuple[Array, int]:
    """IC-SIGA with conjugate gradients, as ``Solver`` runs it, until what is left is small beside the noise.

    A block takes a fraction of a millisecond here, and the general loop's bookkeeping several.
    """
    size, gram, image = len(path), _narrowed(seen), _narrowed(right)
    mean, direction = np.zeros(size, np.complex128), np.zeros(size, np.complex128)
    residual, pushed, step, before = np.empty(size, np.complex128), np.empty(size, np.complex128), np.empty(size), 1.0
    for n in range(size):
        residual[n] = inner(columns, n, image, path[n])
        step[n] = 1 / (1 + inner(columns, n, columns, n).real * seen[path[n], path[n]].real)
    for iteration in range(_MOST_ITERATIONS):
        energy = curvature = 0.0
        for n in range(size):
            energy += step[n] * squared(residual[n])
        if energy <= _SLACK * size:
            return mean, iteration
        for n in range(size):
            direction[n] = step[n] * residual[n] + energy / before * direction[n]
        image = np.dot(gram, _gains(path, columns, direction, len(gram)))
        for n in range(size):
            pushed[n] = direction[n] + inner(columns, n, image, path[n])
            curvature += (direction[n].conjugate() * pushed[n]).real
        if not curvature > 0:  # rounding has the upper hand
            break
        for n in range(size):
            mean[n] += energy / curvature * direction[n]
            residual[n] -= energy / curvature * pushed[n]
        before = energy
    return mean, _MOST_ITERATIONS


@compiled
def _finish(
    seen: Array,
    path: Array,
    columns: Array,
    white: Array,
    rows: Array,
    coefficients: Array,
    right: Array,
    mean: Array,
    in_modes: Array,
    gains: Array,
    sample: Array,
) -> None:
    found = _gains(path, columns, coefficients, len(rows))
    explained = np.dot(_narrowed(seen), found)
    for p, row in enumerate(rows):
        alone = 1 / seen[p, p].real
        for a in range(found.shape[1]):
            pull, known = right[p, a] - explained[p, a], mean[row, a] + found[p, a]
            in_modes[row, a], gains[row, a], sample[row, a] = known, known + white[p] * pull, known + alone * pull


@brief
def _curvature(undo: Array, white: Array, turning: Array, chosen: Array, gains: Array, own: Array) -> Array:
    """Return that of the chosen delays, less what the white parts would take up."""
    followed, result = np.dot(undo, turning[0]), np.empty((len(chosen), len(chosen)))
    for i in range(len(chosen)):
        for j in range(len(chosen)):
            overlap = turning[1, chosen[i], j]
            for p in range(len(white)):
                overlap -= turning[0, p, i].conjugate() * white[p] * followed[p, j]
            result[i, j] = 2 * (inner(gains, i, gains, j) * overlap).real + (i == j) * (_DAMPING * own[i] + 1e-12)
    return result
