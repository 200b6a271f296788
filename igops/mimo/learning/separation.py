"""Learning in noise and among other users: cancel, fit each cell, and go round again."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from igops import progress
from igops.arrays import Array, squared_magnitude
from igops.mimo.learning.cancellation import CellView, JointEstimate, exact_views, signatures
from igops.mimo.learning.cells import Cell
from igops.mimo.learning.columns import modes_prior
from igops.mimo.learning.coverage import cover_paths, cover_residual
from igops.mimo.learning.group import TrainingGroup
from igops.mimo.learning.path_fit import fit_paths
from igops.mimo.learning.steady import take_steady
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.noise import NoiseShape, hermitian_power
from igops.mimo.receiver.snapshots import mean_power
from igops.resources import available_memory
from igops.threads import in_parallel


@dataclass(frozen=True)
class _Effort:
    dimensions: int  # of a cell, at most
    steps: int  # of its fit
    exact: bool  # whether users on fixed pilots are parted exactly


@dataclass(frozen=True, eq=False)
class _Round:
    group: TrainingGroup  # with the noise and the timing that the round found
    prior: Prior
    cells: list[Cell]  # that it began with
    joint: JointEstimate  # of those
    noise: NoiseShape  # that it began with
    added: int  # cells
    left: float  # the power of the residual


# Early rounds only have to make the next cancellation better.
_ROUGH, _BETTER, _FINAL = _Effort(200, 8, False), _Effort(260, 10, True), _Effort(500, 24, True)
_MOST_REPEATS = 4
_SETTLED = 0.02  # the share by which a round must lower the residual for another to follow
_WEAK = 0.02  # of the strongest user's power. Such a user's paths show only once the others are well cancelled.
# The share of the data's dimensions that the paths absorb, above which users are slow to part. On built-in channels,
# 24 users of 128 antennas give 0.25 and gain nothing from more rounds, while 36 give 0.42 and gain 9 dB.
_CROWDED = 0.35
_FLOOR = 3e-5  # of a cell's power, below which nothing is learned however little the noise
_TRACE = 1e-3
_MOST_EXACT = 5000  # modes


def separate(group: TrainingGroup, guess: Prior, waves: Array) -> tuple[Prior, float]:
    """Return the users' prior and the noise level, from a rough prior. ``waves`` is (antenna, wave)."""
    with progress.part(0, 0.95):
        last = _rounds(group, guess, waves, retime=True)
    # Tones that paths could not fit have passed for spurs, so the noise's first shape serves for steady forms.
    plain = replace(last.group, noise=replace(group.noise, level=last.group.noise.level))
    steady, rest = take_steady(plain, last.prior, last.cells, last.joint, last.noise)
    if not steady:
        return last.prior, last.group.noise.level
    still = np.array([part.owner[0] for part in steady])
    # A user who has stood still may move again, so a trace of its paths stays.
    trace = last.prior.of_users(still).scaled(_TRACE)
    moving = last.prior.of_users(np.setdiff1d(group.users, still))
    with progress.part(0.95, 1):
        last = _rounds(rest, Prior.join([moving, trace]), waves, retime=False)
    return Prior.join([*steady, trace, last.prior]), last.group.noise.level


def _rounds(group: TrainingGroup, prior: Prior, waves: Array, *, retime: bool) -> _Round:
    def after(last: _Round, effort: _Effort, start: float, stop: float) -> _Round:
        with progress.part(start, stop):
            return _round(last.group, last.prior, waves, effort, list(last.group.shifts) if retime else [])

    with progress.part(0, 0.2):
        last = _round(group, prior, waves, _ROUGH, list(group.users) if retime else [])
    crowded = False
    for repeat in range(_MOST_REPEATS):
        before, last = last.left, after(last, _BETTER, 0.6 - 0.4 / 2**repeat, 0.6 - 0.2 / 2**repeat)
        power = last.prior.user_power[np.unique(last.prior.owner)]
        crowded = crowded or last.joint.absorbed > _CROWDED
        if last.group.is_fixed and not crowded and not np.any(power < _WEAK * power.max(initial=0)):
            break
        if last.left > (1 - _SETTLED) * before and last.added <= len(group.users) / 8:
            break
    return after(last, _FINAL, 0.6, 1)


def _round(group: TrainingGroup, prior: Prior, waves: Array, effort: _Effort, retimed: list[int]) -> _Round:
    uplink, noise, values = group.uplink, group.noise, group.whitened()
    known = cover_paths(group, prior.scaled(1 / noise.level), 2 * effort.dimensions)
    joint = JointEstimate(known, values, group.sent())
    cells = cover_residual(group, known, joint)
    found = in_parallel(partial(group.find_shifts, known, joint), retimed, group.is_large)
    shifts = {user: own for user, own in zip(retimed, found, strict=True) if own is not None}
    group = replace(group, shifts=group.shifts | shifts)

    sent = group.sent()
    fitted = in_parallel(partial(_refit, group, cells, joint, sent, effort), range(len(cells)), group.is_large)
    views = _views(group, [cell for cell, _ in fitted], joint, values, sent, effort)
    with progress.part(0.4, 1):
        parts = in_parallel(partial(_fit, waves, effort), views, group.is_large, counted=True)
    lost = np.zeros(uplink.users)
    for cell, energy in fitted:
        lost[cell.user] += energy / (cell.band.energy * uplink.antennas)
    empty = Prior.empty(uplink, on_beams=False)
    parts.append(replace(empty, unexplained=lost, diffuse=lost, timing_spread=group.timing_spread))
    prior = group.windows.hand_over(Prior.join(parts)).scaled(noise.level)

    residual, kept = noise.color(joint.residual), max(1 - joint.absorbed, 0.5)
    # Under pilots that change, a missing path would pass for interference from its direction, and stay hidden.
    left = NoiseShape.measure(residual, kept, directions=group.is_fixed)
    group = replace(group, noise=replace(left, level=max(left.level * noise.level, group.least_noise)))
    return _Round(group, prior, known, joint, noise, len(cells) - len(known), mean_power(residual) * noise.level / kept)


def _refit(
    group: TrainingGroup, cells: list[Cell], joint: JointEstimate, sent: Array, effort: _Effort, index: int
) -> tuple[Cell, float]:
    """Return a cell with the directions and delays that the data show in it, and the energy that it leaves out."""
    cell, own = cells[index], [index] if index < joint.cells else []
    basis, (gain, noise) = signatures(cell, cell.reach, sent), joint.extrinsic(own, cell, cell.reach)
    values = joint.signal(own, basis) + gain @ (joint.residual @ basis.conj())
    return cell.fitted_to(values[group.active(cell.user)], noise, _FLOOR, effort.dimensions)


def _views(
    group: TrainingGroup, cells: list[Cell], joint: JointEstimate, values: Array, sent: Array, effort: _Effort
) -> list[CellView]:
    """Part the cells exactly where their overlap is fixed. Elsewhere, others' errors count as noise."""
    alive = [index for index, cell in enumerate(cells) if cell.size]
    if effort.exact and len(sent) == 1 and alive:
        modes = sum(in_parallel(lambda index: len(cells[index].modes[0]), alive, group.is_large))
        memory = 16 * modes * (2 * modes + sum(cell.size for cell in cells))
        if modes <= _MOST_EXACT and memory < available_memory() / 2:
            return exact_views([cells[index] for index in alive], values, sent)
    runs: list[list[int]] = []
    for index in sorted(alive, key=lambda index: (cells[index].user, cells[index].first)):
        cell, before = cells[index], cells[runs[-1][-1]] if runs else None
        if before is None or before.user != cell.user or cell.first - before.last > cell.band.resolution:
            runs.append([])
        runs[-1].append(index)

    def of_run(run: list[int]) -> list[CellView]:
        own, active = [index for index in run if index < joint.cells], group.active(cells[run[0]].user)
        gain, noise = joint.extrinsic(own, cells[run[0]], np.hstack([cells[index].delays for index in run]))
        extra = hermitian_power(noise, -0.5)
        alone = extra.astype(np.complex64) @ (joint.signal(own) + gain @ joint.residual)
        whitened = [cells[index].whitened(extra) for index in run]
        return exact_views(whitened, alone[active], sent[active] if len(sent) > 1 else sent)

    return [view for views in in_parallel(of_run, runs, group.is_large) for view in views]


def _fit(waves: Array, effort: _Effort, view: CellView) -> Prior:
    """Return the prior of one cell, in units of the noise."""
    cell, uplink = view.cell, view.cell.band.uplink
    level = 1 + _FLOOR * squared_magnitude(view.values).sum(axis=1).mean() / (uplink.antennas * len(cell.band.rows))
    view = CellView(cell, view.values / np.sqrt(level), (view.noise + (level - 1) * np.eye(cell.size)) / level)
    paths = fit_paths(view, waves, effort.steps, final=effort is _FINAL)
    energies = [squared_magnitude(root).sum(axis=0) for root in paths.roots]
    modes = [(energy, root / np.sqrt(energy)) for energy, root in zip(energies, paths.roots, strict=True)]
    # Whitening has shrunk the directions that hold interference, and the miss is stated as it was before.
    unit = squared_magnitude(np.linalg.solve(cell.whitener, cell.axes)).sum(axis=0).mean()
    missed = paths.missed * unit / uplink.antennas * (np.arange(uplink.users) == cell.user)
    prior = replace(modes_prior(uplink, cell.user, paths.taps, modes), unexplained=missed, diffuse=missed)
    return prior.scaled(level / cell.band.energy)
