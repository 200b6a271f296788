"""A segment's paths, by maximum likelihood: as sums of plane waves, or with covariances of any form.

Energies are those of one snapshot, in units of the noise in one dimension.
"""

from dataclasses import dataclass, replace

import numpy as np

from igops.arrays import Array, principal_modes, squared_magnitude
from igops.mimo.learning.likelihood import SegmentLikelihood
from igops.mimo.learning.segments import join_close

# Tuned on 12 and 24 users of QuaDRiGa's UMa NLOS, at 128 antennas and 80 snapshots.
_LEAST_PATH, _LEAST_MODE, _LEAST_WAVE = 0.05, 0.03, 5e-6  # energies under which each is dropped
_JOIN = 0.5  # two paths become one if that misses less
_LEAST_INSIDE = 0.7  # of a wave, that the segment's directions must hold
_LEAST_FOREIGN = 0.02  # of the power, outside plane waves, for covariances of any form to be tried
_FREE_STEPS, _BOLD_JOIN = 8, 1e-4  # and the share of the energy that one join may miss there. Choices.
_EVEN = 10  # the ratio between the directions that are heard best and worst. A choice.


@dataclass(frozen=True)
class Effort:
    """How thoroughly a segment is fitted."""

    coordinates: int
    grid: int  # delays to start from, in a resolution
    on_grid: int  # steps before the delays may move
    steps: int
    waves: tuple[int, int]  # for each beam, down and across
    margin: float  # resolutions beyond each end, in which paths are fitted too
    most_dropped: float  # times the noise, in a direction that finds no room. Beyond that, the segment is halved.
    final: bool = False


@dataclass(frozen=True, eq=False)
class SegmentPaths:
    """Paths in a segment, and how well they fit."""

    taps: Array  # (path,)
    roots: list[Array]  # each (antenna, mode): a root of the covariance of the path's energy, whitened
    cost: float  # minus the log likelihood that a new snapshot would have
    missed: float  # the energy that they would miss in a new snapshot


def fit_paths(likelihood: SegmentLikelihood, axes: Array, waves: Array, effort: Effort) -> SegmentPaths:
    """Return the paths that a new snapshot would bear out best.

    ``axes`` are the likelihood's (antenna, direction) axes, and ``waves`` (antenna, wave) plane waves of unit norm.
    """
    paths, foreign = _fit_waves(likelihood, axes, waves, effort)
    # Any form can be learned from enough snapshots, but only waves fill in a direction that is heard badly.
    plenty = effort.final and likelihood.snapshots >= len(waves) and np.linalg.cond(waves @ waves.conj().T) < _EVEN
    if len(paths.taps) and (plenty or foreign > (_LEAST_FOREIGN if effort.final else 0.5)):
        paths = min(paths, _fit_freely(likelihood, axes, paths), key=lambda paths: paths.cost)
    return _to_energy(likelihood, axes, paths) if effort.final and any(root.size for root in paths.roots) else paths


def _fit_waves(likelihood: SegmentLikelihood, axes: Array, waves: Array, effort: Effort) -> tuple[SegmentPaths, float]:
    """Fit each wave's power at each delay by MacKay's updates, while the delays move off their grid and join.

    The axes are candidates beside the waves, so that any array can be fitted. Also return their share of the power.
    """
    segment, (antennas, rank) = likelihood.segment, axes.shape
    inside = axes.conj().T.astype(waves.dtype) @ waves
    near = squared_magnitude(inside).sum(axis=0) > _LEAST_INSIDE
    atoms, full = np.vstack([inside.T[near], np.eye(rank)], dtype=likelihood.dtype), np.hstack([waves[:, near], axes])
    foreign = np.arange(len(atoms)) >= near.sum()
    # Hermitian matrices are held as their real plus their imaginary part, which halves the work on them.
    parts = (
        np.stack([atoms.real, atoms.imag], axis=2),
        np.stack([atoms.real - atoms.imag, atoms.real + atoms.imag], axis=1),
    )
    outer = (parts[0] @ parts[1]).reshape(len(atoms), -1)

    def along(matrices: Array) -> Array:
        return np.asarray((matrices.real + matrices.imag).reshape(len(matrices), -1) @ outer.T)

    taps = segment.grid(effort.grid)
    held = squared_magnitude(likelihood.signatures(taps)).sum(axis=1)
    taps = taps[held >= min(0.8, held.max())]
    matched = likelihood.matched(taps)
    power = np.maximum(along(matched) - 1, 0.1) ** 2 * np.where(foreign, 0.03, 1)
    power = (power * (np.einsum("paa->", matched).real / effort.grid / power.sum()) + 1e-3).astype(outer.dtype)
    background = 0.03 * likelihood.power
    # The axes follow the strongest paths, which a background without a limit would take for itself.
    most = background.max() * (0.01 if effort.final else 0.1)
    for step in range(effort.steps):
        packed = (power @ outer).reshape(-1, rank, rank)
        covariances = (packed + packed.mT) / 2 + 0.5j * (packed - packed.mT)
        evidence = likelihood.weigh(taps, covariances, background, move=step >= effort.on_grid)
        background = np.minimum(background * evidence.background, most)
        expected = np.maximum(along(evidence.expected), 1e-12)
        # A power that the data determine is one real parameter, and an axis as many as there are antennas.
        determined = np.minimum(power * expected, 1)
        parameters = determined.sum() + antennas * np.minimum(determined[:, foreign].sum(axis=0), 1).sum()
        power = np.maximum(power * np.clip(along(evidence.seen) / expected, 0, 10), 1e-12)
        taps = np.clip(taps + evidence.moves, segment.first, segment.last)
        power *= likelihood.shrinkage(taps, power.sum(axis=1))[:, None]
        kept = power.sum(axis=1) > _LEAST_PATH
        if not kept.any():
            return SegmentPaths(taps[kept], [], evidence.cost, 0.0), 0.0
        taps, power = taps[kept], power[kept]
        if np.mean(used := power.max(axis=0) > _LEAST_WAVE) < 0.85:
            power, outer, full, foreign = power[:, used], outer[used], full[:, used], foreign[used]
        if step > effort.on_grid:
            taps, power = _joined(likelihood, taps, power, power.sum(axis=1), _JOIN)
    roots = [_modes(full, own, _LEAST_MODE if effort.final else 1.0) for own in power]
    if effort.final:
        roots = _rescaled(likelihood, axes, taps, roots, background)
    missed, share = parameters / likelihood.snapshots, float(power[:, foreign].sum() / power.sum())
    return SegmentPaths(taps, roots, evidence.cost + 2 * missed, missed), share


def _modes(waves: Array, power: Array, least: float) -> Array:
    """Return an (antenna, mode) root with orthogonal columns of the covariance of waves with some power."""
    used = power > 1e-2 * least
    values, vectors = principal_modes(waves[:, used] * np.sqrt(power[used]), least)
    return np.asarray(vectors * np.sqrt(values))


def _rescaled(
    likelihood: SegmentLikelihood, axes: Array, taps: Array, roots: list[Array], background: Array
) -> list[Array]:
    """Give each mode the power that the snapshots show in it. Waves on a grid are wider than the paths they fit."""
    trust = likelihood.snapshots / (likelihood.snapshots + 20)
    inside = [axes.conj().T @ root for root in roots]
    evidence = likelihood.weigh(taps, np.array([root @ root.conj().T for root in inside]), background, move=False)
    result = []
    for root, own, seen, expected in zip(roots, inside, evidence.seen, evidence.expected, strict=True):
        found, known = (np.sum(own.conj() * (matrix @ own), axis=0).real for matrix in (seen, expected))
        result.append(root * np.clip(found / np.maximum(known, 1e-30), 0.1, 3) ** (trust / 2))
    return result


def _to_energy(likelihood: SegmentLikelihood, axes: Array, paths: SegmentPaths) -> SegmentPaths:
    """Scale the paths to the energy that was heard. The likelihood weighs a weak mode's error as a strong one's."""
    inside = [axes.conj().T @ root for root in paths.roots]
    ratio = likelihood.energy_ratio(
        paths.taps, np.array([root @ root.conj().T for root in inside]), 0 * likelihood.power
    )
    # Directions, delays and powers were chosen where these snapshots are loud. Each parameter took up some noise.
    rank, length, width = likelihood.rank, likelihood.power.size // likelihood.rank, likelihood.segment.basis.shape[1]
    chance = (rank * (len(axes) - rank) + length * (width - length)) / likelihood.snapshots + paths.missed
    ratio -= chance / sum(squared_magnitude(root).sum() for root in inside)
    return replace(paths, roots=[root * np.clip(ratio, 0.5, 2) ** 0.5 for root in paths.roots])


def _fit_freely(likelihood: SegmentLikelihood, axes: Array, start: SegmentPaths) -> SegmentPaths:
    """Raise the likelihood of whole covariances, and then take the noise out of them."""
    segment, snapshots, (antennas, rank), taps = likelihood.segment, likelihood.snapshots, axes.shape, start.taps
    inside = [axes.conj().T @ root for root in start.roots]
    covariances = np.array([root @ root.conj().T for root in inside], complex) + 0.1 * np.eye(rank)
    background = 1e-4 * likelihood.power
    for step in range(_FREE_STEPS):
        energies, vectors = np.linalg.eigh(covariances)
        root = vectors * np.sqrt(np.maximum(energies, 0))[:, None]
        evidence = likelihood.weigh(taps, root @ root.conj().mT, background, move=True)
        background = background * np.minimum(evidence.background, 1)
        learned, turn = np.linalg.eigh(root.conj().mT @ evidence.expected @ root)
        # A mode's prior variance goes to the power that its estimate has, over the share of it that the data determine.
        gain = root @ (turn / np.sqrt(np.maximum(learned, 1e-9))[:, None]) @ turn.conj().mT @ root.conj().mT
        covariances = gain @ evidence.seen @ gain
        covariances *= likelihood.shrinkage(taps, np.einsum("paa->p", covariances).real)[:, None, None]
        energy = np.einsum("paa->p", covariances).real
        kept = energy >= min(rank * np.sqrt(1 / snapshots), energy.max())
        moved = (taps + evidence.moves).clip(segment.first, segment.last)
        # Two paths that stand for one are slow to meet, and the likelihood then halves their power.
        least = _JOIN * step + (step == 2) * _BOLD_JOIN * energy.sum()
        taps, covariances = _joined(likelihood, moved[kept], covariances[kept], energy[kept], least)
    energies, vectors = np.linalg.eigh(covariances)
    power = _spike_power(energies + 1, np.sqrt(rank * antennas) / snapshots)
    roots = vectors * np.sqrt(power)[:, None]
    evidence = likelihood.weigh(taps, roots @ roots.conj().mT, background, move=False)
    determined = np.einsum("pam,pam->p", roots.conj(), evidence.expected @ roots).real
    within = float(determined @ (rank - determined / 2))
    outside = (antennas - rank) * min(rank, determined.sum())
    full = [axes @ root[:, own > 0.03] for root, own in zip(roots, power, strict=True)]
    return SegmentPaths(taps, full, evidence.cost + (2 * within + outside) / snapshots, (within + outside) / snapshots)


def _spike_power(values: Array, ratio: float) -> Array:
    """Return the signal power along the eigenvectors of a sample covariance, given ``ratio`` = dimensions / samples.

    This is the spiked covariance model: unit noise raises a sample eigenvalue and turns its vector, by known amounts.
    """
    excess = np.maximum(values - 1 - ratio, 2 * np.sqrt(ratio))
    signal = (excess + np.sqrt(np.maximum(excess**2 - 4 * ratio, 0))) / 2
    return np.asarray(np.maximum(signal**2 - ratio, 0) / (signal + ratio))


def _joined(
    likelihood: SegmentLikelihood, taps: Array, parts: Array, energy: Array, least: float
) -> tuple[Array, Array]:
    """Join the paths that noise does not let us tell apart, and add up their ``parts``."""
    joined, number, _ = join_close(likelihood.segment.band, taps, energy, least, len(taps))
    if len(joined) == len(taps):
        return taps, parts
    return joined, np.tensordot(np.eye(len(joined), dtype=np.float32)[number].T, parts, 1)
