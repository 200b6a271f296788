"""Takes the other cells out of each cell's view of the training snapshots, and says what that leaves as noise.

Subtracting their estimates is not enough, since those have absorbed part of this cell's signal. A cell is given
instead what the data say of it when its own prior is left out, which is the extrinsic message of belief propagation.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, cg

from igops.arrays import Array, blocks
from igops.mimo.learning.cells import Cell
from igops.mimo.receiver.noise import hermitian_power, noise_edge, spatial_covariance
from igops.threads import in_parallel

_MOST_ITERATIONS = 50
_SAMPLED_SNAPSHOTS = 16
_CHUNK = 20  # snapshots that are solved together


@dataclass(frozen=True, eq=False)
class CellView:
    """Snapshots of one cell alone, in its coordinates, and the covariance of all else that is in them."""

    cell: Cell
    values: Array  # (snapshot, direction · delay)
    noise: Array  # (direction · delay, direction · delay)


def signatures(cell: Cell, basis: Array, sent: Array) -> Array:
    """Return a basis of the cell's band under (snapshot or 1, user, seen) pilots, as (snapshot or 1, seen, ...)."""
    weight = cell.band.weight
    return np.asarray((sent[:, cell.user] / np.where(weight > 0, weight, 1))[:, :, None] * basis, np.complex64)


class JointEstimate:
    """The MMSE estimate of all cells from whitened (snapshot, antenna, seen) data, whose pilots may change."""

    def __init__(self, cells: list[Cell], values: Array, sent: Array) -> None:
        self.cells, self._sent = len(cells), sent
        self._signatures = np.concatenate([signatures(cell, cell.delays, sent) for cell in cells], axis=2)
        self._spans = _slices([cell.delays.shape[1] for cell in cells])
        self._columns = _slices([len(cell.modes[0]) for cell in cells])
        self._axes = [cell.axes.astype(np.complex64) for cell in cells]
        # Scaled so that the system has a unit diagonal.
        self._roots = [(cell.modes[1] / np.sqrt(1 + 1 / cell.modes[0])).astype(np.complex64) for cell in cells]
        self._ridge = ridge = np.concatenate([1 / (1 + cell.modes[0]) for cell in cells]).astype(np.float32)
        chunks = list(blocks(len(values), 1, entries=_CHUNK))
        self._mean = np.concatenate(in_parallel(partial(self._solve, values), chunks, values[0].size > 2000))
        self.residual: Array = values - self._mean @ self._signatures.mT
        self._left, self._chance = spatial_covariance(self.residual), noise_edge(values.shape[1], values[:, 0].size)
        self.absorbed = float(np.sum(1 - ridge)) / values[0].size
        """About what share of the noise the estimate has taken for signal."""
        self._errors = [self._error(cell, None) for cell in cells]
        for _ in range(2):
            self._errors = [
                self._error(cell, self._interference([index], cell, cell.delays)) for index, cell in enumerate(cells)
            ]

    def signal(self, chosen: list[int], basis: Array | None = None) -> Array:
        """Return what the ``chosen`` cells put on the tones, or its coordinates in a basis from ``signatures``."""
        spans = np.concatenate([np.zeros(0, int), *(np.r_[self._spans[index]] for index in chosen)])
        right = self._signatures[..., spans].mT
        return np.asarray(self._mean[..., spans] @ (right if basis is None else right @ basis.conj()))

    def coordinates(self, chosen: list[int]) -> Array:
        """Return the ``chosen`` cells' estimates, (snapshot, entry)."""
        return np.hstack([self._mean[..., self._spans[index]].reshape(len(self._mean), -1) for index in chosen])

    def extrinsic(self, own: list[int], cell: Cell, basis: Array) -> tuple[Array, Array]:
        """Return G and a covariance over the antennas: (estimate of ``own``) + G · residual has that noise.

        The other cells have absorbed part of the residual, which G restores. In a correct model the two matrices
        are equal. Where the residual holds more than the model allows, so does the noise.
        """
        gain = self._interference(own, cell, basis)
        root = hermitian_power(gain, 0.5)
        values, axes = np.linalg.eigh(root @ self._left @ root)
        axes = root @ axes
        return gain.astype(np.complex64), (axes * np.maximum(values / self._chance, 1)) @ axes.conj().T

    def _interference(self, own: list[int], cell: Cell, basis: Array) -> Array:
        """Return the noise over the antennas in a basis of ``cell``'s band, with the errors of all but ``own``."""
        step = -(-len(self._sent) // _SAMPLED_SNAPSHOTS)
        total = np.eye(len(cell.axes), dtype=np.complex128)
        cross = signatures(cell, basis, self._sent[::step]).conj().mT @ self._signatures[::step]
        for index, (space, delay) in enumerate(self._errors):
            if index not in own and cross.size:
                part = cross[..., self._spans[index]]
                total += space * (np.vdot(part, part @ delay).real / (len(cross) * basis.shape[1]))
        return total

    @staticmethod
    def _error(cell: Cell, noise: Array | None) -> tuple[Array, Array]:
        """Return the cell's error covariance as a product: over the antennas, and over its delays with trace 1."""
        (power, modes), rank, length = cell.modes, cell.axes.shape[1], cell.delays.shape[1]
        modes = modes.reshape(rank, length, len(power))
        level: Array | float = 1.0
        if noise is not None:
            colored = np.tensordot(cell.axes.conj().T @ noise @ cell.axes, modes, 1)
            level = np.sum(modes.conj() * colored, axis=(0, 1)).real
        root = modes * np.sqrt(power * level / (power + level))
        space, delay = (np.tensordot(root, root.conj(), ([axis, 2], [axis, 2])) for axis in (1, 0))
        return cell.axes @ space @ cell.axes.conj().T, delay / max(np.trace(delay).real, 1e-300)

    def _solve(self, values: Array, chunk: slice) -> Array:
        """Return the (snapshot, antenna, delay of a cell) estimate of some snapshots, by conjugate gradients."""
        values, sent = values[chunk], self._signatures[chunk] if len(self._signatures) > 1 else self._signatures[0]
        parts, unwind = list(zip(self._axes, self._roots, self._spans, self._columns, strict=True)), sent.conj()
        snapshots, antennas, _ = values.shape

        def gains(x: Array) -> Array:
            result = np.empty((snapshots, sent.shape[-1], antennas), np.complex64)
            for axes, root, span, own in parts:
                inside = (x[:, own] @ root.T).reshape(snapshots, axes.shape[1], span.stop - span.start)
                result[:, span] = np.tensordot(inside, axes, (1, 1))
            return result.mT

        def adjoint(y: Array) -> Array:
            matched, result = (y @ unwind).conj(), np.empty((snapshots, len(self._ridge)), np.complex64)
            for axes, root, span, own in parts:
                result[:, own] = np.tensordot(matched[..., span], axes, (1, 0)).mT.reshape(snapshots, len(root)) @ root
            return result.conj()

        def product(flat: Array) -> Array:
            x = flat.reshape(snapshots, -1)
            return np.ravel(adjoint(gains(x) @ sent.mT) + self._ridge * x)

        mean = right = adjoint(values).ravel()
        if right.size:
            system = LinearOperator((right.size, right.size), product, dtype=np.complex64)
            # The estimate's own error is about one for each unknown. But where changing pilots confuse two paths
            # in some snapshots, an early stop would share their power evenly, and keep a false path alive.
            error = 1.0 if len(self._signatures) == 1 else 1 / np.mean(1 / self._ridge)
            mean = cg(system, right, rtol=1e-6, atol=0.15 * np.sqrt(error * right.size), maxiter=_MOST_ITERATIONS)[0]
        return gains(mean.reshape(snapshots, len(self._ridge)))


def exact_views(cells: list[Cell], values: Array, sent: Array) -> list[CellView]:
    """Return the view of each cell, in data with unit noise that hold these cells alone.

    The cells must overlap in the same way in every snapshot. With B the cell's basis and C the covariance of all
    else, the view has the noise (BᴴC⁻¹B)⁻¹. Both come from one factor of the joint posterior's precision.
    """
    bases = [signatures(cell, cell.delays, sent) for cell in cells]
    seen = [
        (cell.axes.conj().T @ (values @ basis.conj())).reshape(len(values), -1)
        for cell, basis in zip(cells, bases, strict=True)
    ]
    columns = _slices([len(cell.modes[0]) for cell in cells])
    if len(cells) == 1 or not columns[-1].stop:
        return [CellView(cell, own, np.eye(cell.size)) for cell, own in zip(cells, seen, strict=True)]
    roots = [cell.modes[1] * np.sqrt(cell.modes[0]) for cell in cells]
    step = -(-len(sent) // _SAMPLED_SNAPSHOTS)
    bases = [basis[::step].reshape(-1, basis.shape[2]) / np.sqrt(len(basis[::step])) for basis in bases]

    def overlap(index: int) -> Array:
        """Return AᴴB, (mode of any other cell, coordinate of this one)."""
        cell, result = cells[index], np.zeros((columns[-1].stop, cells[index].size), np.complex128)
        for number, (other, root) in enumerate(zip(cells, roots, strict=True)):
            if number != index:
                modes = root.T.conj().reshape(-1, other.axes.shape[1], other.delays.shape[1])
                space, delay = cell.axes.T @ other.axes.conj(), bases[number].conj().T @ bases[index]
                result[columns[number]] = (space @ (modes @ delay)).reshape(len(modes), cell.size)
        return result

    large = columns[-1].stop > 500
    overlaps = in_parallel(overlap, range(len(cells)), large)
    precision = np.hstack([part @ root for part, root in zip(overlaps, roots, strict=True)])
    power = np.concatenate([cell.modes[0] for cell in cells])
    precision[np.diag_indices_from(precision)] = 1 + power * (1 + 1e-6)  # the bases are in single precision
    lower = scipy.linalg.cholesky(precision, lower=True, overwrite_a=True, check_finite=False)
    inverse = scipy.linalg.lapack.ztrtri(lower, lower=True, overwrite_c=True)[0]
    whole = inverse @ np.hstack([own @ root.conj() for own, root in zip(seen, roots, strict=True)]).T

    def view(index: int) -> CellView:
        span, part = columns[index], np.empty_like(overlaps[index])
        for rows in blocks(len(part), 1, entries=256):  # the factor is triangular
            part[rows] = inverse[rows, : rows.stop] @ overlaps[index][: rows.stop]
        # Projecting off the cell's own modes leaves the posterior of the others as if it had none.
        mine = np.linalg.qr(inverse[span.start :, span])[0]
        part[span.start :] -= mine @ (mine.conj().T @ part[span.start :])
        gain, axes = np.linalg.eigh(np.eye(part.shape[1]) - part.conj().T @ part)
        noise = (axes / np.maximum(gain, 1e-7)) @ axes.conj().T
        return CellView(cells[index], (seen[index] - whole.T @ part.conj()) @ noise.T, noise)

    return in_parallel(view, range(len(cells)), large)


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*edges) for edges in pairwise(np.cumsum([0, *sizes]).tolist())]
