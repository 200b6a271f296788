"""A cell's paths, by maximum likelihood: as sums of plane waves, or with covariances of any form."""

from dataclasses import dataclass

import numpy as np

from igops.arrays import Array, principal_modes, squared_magnitude
from igops.mimo.learning.cancellation import CellView
from igops.mimo.learning.cells import LEAST_SNR
from igops.mimo.learning.covariance import spike_power
from igops.mimo.learning.delays import DelaySearch, join_close, separating_filter
from igops.mimo.learning.kl_fit import matched_gains
from igops.mimo.learning.likelihood import CellLikelihood

# Energies are those of one snapshot, in units of the noise in one dimension.
_LEAST_PATH = 0.05
_LEAST_MODE = 0.03
_JOIN = 0.5  # two paths become one if that misses less
_LEAST_FOREIGN = 0.02  # of the power, outside plane waves, for covariances of any form to be tried
_ON_GRID = 6  # steps before the delays may move
_FREE_STEPS = 8
_GRID = 6  # delays to start from, in a step of the resolution


@dataclass(frozen=True, eq=False)
class CellPaths:
    """Paths in a cell, and how well they fit."""

    taps: Array  # (path,)
    roots: list[Array]  # each (antenna, mode): a root of the covariance of the path's energy, before whitening
    cost: float  # minus the log likelihood that a new snapshot would have
    missed: float  # the energy that they would miss in a new snapshot


def fit_paths(view: CellView, waves: Array, steps: int, *, final: bool) -> CellPaths:
    """Return the paths that a new snapshot would bear out best. ``waves`` is (antenna, wave)."""
    likelihood = CellLikelihood(view)
    on_waves, foreign = _fit_waves(likelihood, waves, steps, final)
    if not len(on_waves.taps) or foreign < (_LEAST_FOREIGN if final else 0.5):
        return on_waves
    return min(on_waves, _fit_freely(likelihood), key=lambda paths: paths.cost)


def _fit_waves(likelihood: CellLikelihood, waves: Array, steps: int, final: bool) -> tuple[CellPaths, float]:
    """Fit each wave's power at each delay by MacKay's updates, while the delays move off their grid and join.

    The cell's own axes are candidates beside the waves, so that any array can be fitted. Also return the share
    of the power that went to those axes.
    """
    cell = likelihood.cell
    rank, antennas = cell.axes.shape[1], len(cell.axes)
    white = cell.whitener @ waves
    norms, inside = np.maximum(np.linalg.norm(white, axis=0), 1e-150), cell.axes.conj().T @ white
    near = squared_magnitude(inside).sum(axis=0) > 0.7 * norms**2
    atoms = np.hstack([inside[:, near] / norms[near], np.eye(rank)])
    full = np.hstack([waves[:, near] / norms[near], np.linalg.solve(cell.whitener, cell.axes)])
    foreign = np.arange(atoms.shape[1]) >= near.sum()
    outer = _packed(atoms.T[:, :, None] * atoms.T.conj()[:, None])

    def along(matrices: Array) -> Array:
        return np.asarray(_packed(matrices) @ outer.T)

    taps = cell.grid(_GRID)
    held = squared_magnitude(likelihood.signatures(taps)).sum(axis=1)
    taps = taps[held >= min(0.8, held.max())]
    matched = likelihood.matched(taps)
    power = np.maximum(along(matched) - 1, 0.1) ** 2 * np.where(foreign, 0.03, 1)
    power = power * (np.einsum("paa->", matched).real / _GRID / power.sum()) + 1e-3
    background = 0.03 * likelihood.coordinate_power()
    # The cell's axes follow its strongest paths, which a background without a limit would take for itself.
    most = background.max() * (0.01 if final else 0.1)
    for step in range(steps + 1):
        covariances = _unpacked((power @ outer).reshape(-1, rank, rank))
        evidence = likelihood.weigh(taps, covariances, background, move=_ON_GRID <= step < steps)
        if step == steps:
            break
        background = np.minimum(background * evidence.background, most)
        expected = np.maximum(along(evidence.expected), 1e-30)
        power = np.maximum(power * np.clip(along(evidence.seen) / expected, 0, 10), 1e-30)
        taps = np.clip(taps + evidence.moves, cell.first, cell.last)
        kept = power.sum(axis=1) > _LEAST_PATH
        if not kept.any():
            return CellPaths(taps[kept], [], evidence.cost, 0.0), 0.0
        taps, power = taps[kept], power[kept]
        if np.mean(used := power.max(axis=0) > 1e-4 * _LEAST_PATH) < 0.85:
            power, outer, full, foreign = power[:, used], outer[used], full[:, used], foreign[used]
        if step > _ON_GRID:
            taps, power = _joined(likelihood, taps, power, power.sum(axis=1), _JOIN)
    roots, least = [], _LEAST_MODE if final else LEAST_SNR
    for own in power:
        used = own > 1e-2 * least
        values, vectors = principal_modes(full[:, used] * np.sqrt(own[used]), least)
        roots.append(vectors * np.sqrt(values))
    if final:
        roots = _rescaled(likelihood, taps, roots, background)
    # A power that the data determine is one real parameter, and an axis of the cell as many as there are antennas.
    determined = np.minimum(power * along(evidence.expected), 1)
    parameters = determined.sum() + antennas * np.minimum(determined[:, foreign].sum(axis=0), 1).sum()
    missed = parameters / likelihood.snapshots
    share = float(power[:, foreign].sum() / power.sum())
    return CellPaths(taps, roots, evidence.cost + 2 * missed, missed), share


def _rescaled(likelihood: CellLikelihood, taps: Array, roots: list[Array], background: Array) -> list[Array]:
    """Give each mode the power that the snapshots show in it. Waves on a grid are wider than the paths they fit."""
    look = likelihood.cell.axes.conj().T @ likelihood.cell.whitener
    trust = likelihood.snapshots / (likelihood.snapshots + 20)
    inside = [look @ root for root in roots]
    evidence = likelihood.weigh(taps, np.array([root @ root.conj().T for root in inside]), background, move=False)
    result = []
    for root, own, seen, expected in zip(roots, inside, evidence.seen, evidence.expected, strict=True):
        found, known = (np.sum(own.conj() * (matrix @ own), axis=0).real for matrix in (seen, expected))
        result.append(root * np.clip(found / np.maximum(known, 1e-30), 0.1, 3) ** (trust / 2))
    # The likelihood weighs weak modes as it does strong ones, and so leaves the total a few percent short.
    covariances = np.array([(look @ root) @ (look @ root).conj().T for root in result])
    whole = np.clip(likelihood.power_ratio(taps, covariances, background), 0.7, 1.4)
    return [root * np.sqrt(whole) for root in result]


def _fit_freely(likelihood: CellLikelihood) -> CellPaths:
    """Find the delays as if without noise, raise the likelihood of whole covariances, and take the noise out."""
    cell, snapshots, values = likelihood.cell, likelihood.snapshots, likelihood.on_tones()
    (antennas, rank), power = cell.axes.shape, squared_magnitude(values).mean()
    found = DelaySearch(cell.band, values / np.sqrt(power), 1 / power).off_grid(cell.grid(_GRID))
    taps = found.taps.clip(cell.first, cell.last)
    gains = matched_gains(values, separating_filter(cell.band.delays(found.taps), found.power, 1 / power))
    covariances = gains.mT @ gains.conj() * (cell.band.energy / snapshots) + 0.1 * np.eye(rank)
    background = 1e-4 * likelihood.coordinate_power()
    for step in range(_FREE_STEPS):
        evidence = likelihood.weigh(taps, covariances, background, move=True)
        background = background * np.minimum(evidence.background, 1)
        energies, vectors = np.linalg.eigh(covariances)
        root = vectors * np.sqrt(np.maximum(energies, 0))[:, None]
        learned, axes = np.linalg.eigh(root.conj().mT @ evidence.expected @ root)
        # A mode's prior variance goes to the power that its estimate has, over the share of it that the data determine.
        gain = root @ (axes / np.sqrt(np.maximum(learned, 1e-9))[:, None]) @ axes.conj().mT @ root.conj().mT
        covariances = gain @ evidence.seen @ gain
        energy = np.einsum("paa->p", covariances).real
        kept = energy >= min(rank * np.sqrt(1 / snapshots), energy.max())
        taps, covariances = _joined(
            likelihood,
            (taps + evidence.moves).clip(cell.first, cell.last)[kept],
            covariances[kept],
            energy[kept],
            _JOIN * step,
        )
    energies, vectors = np.linalg.eigh(covariances)
    power = spike_power(energies + 1, 1.0, np.sqrt(rank * antennas) / snapshots)
    roots = vectors * np.sqrt(power)[:, None]
    evidence = likelihood.weigh(taps, roots @ roots.conj().mT, background, move=False)
    determined = np.einsum("pam,pab,pbm->p", roots.conj(), evidence.expected, roots).real
    inside = float(determined @ (rank - determined / 2))
    outside = (antennas - rank) * min(rank, determined.sum())
    back = np.linalg.solve(cell.whitener, cell.axes)
    full = [back @ root[:, own > _LEAST_MODE] for root, own in zip(roots, power, strict=True)]
    return CellPaths(taps, full, evidence.cost + (2 * inside + outside) / snapshots, (inside + outside) / snapshots)


def _joined(likelihood: CellLikelihood, taps: Array, parts: Array, energy: Array, least: float) -> tuple[Array, Array]:
    """Join the paths that noise does not let us tell apart, and add up their ``parts``."""
    taps, _, number, _ = join_close(likelihood.cell.band, taps, energy, least, len(taps))
    return taps, np.tensordot(np.eye(len(taps))[number].T, parts, 1)


def _packed(matrices: Array) -> Array:
    """Return Hermitian matrices as real rows with the same inner products, which halves the work on them."""
    return np.asarray((matrices.real + matrices.imag).reshape(len(matrices), -1))


def _unpacked(packed: Array) -> Array:
    return np.asarray((packed + packed.mT) / 2 + 0.5j * (packed - packed.mT))
