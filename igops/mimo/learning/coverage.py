"""Where each user's cells go: over the paths that it has, and over what those leave in the residual."""

from dataclasses import replace

import numpy as np

from igops.arrays import squared_magnitude
from igops.mimo.learning.cancellation import JointEstimate
from igops.mimo.learning.cells import Cell, stretches
from igops.mimo.learning.group import TrainingGroup
from igops.mimo.model.prior import Prior
from igops.threads import in_parallel

_OWN_AXES = 12  # of each cell, along which faint paths are sought
_NARROW = 3  # steps of the resolution, which a cell takes in and does not leave to a new one


def cover_paths(group: TrainingGroup, prior: Prior, dimensions: int) -> list[Cell]:
    """Return cells that cover the paths of ``prior``, which is in units of the noise. Each user has at least one."""

    def of_user(user: int) -> list[Cell]:
        own, band = prior.of_users(user), group.band(user)
        taps, power = own.paths[1], np.bincount(own.paths[2], own.power, len(own.paths[1]))
        spans = stretches(taps, power, group.window(user), band.resolution) or [(0.0, 0.0)]
        number = np.searchsorted([last for _, last in spans[:-1]], own.tap)
        cells = [
            Cell.spanning(own.take(np.flatnonzero(number == place)), user, *span, band, group.whitener, dimensions)
            for place, span in enumerate(spans)
        ]
        for cell in cells:
            cell.modes  # noqa: B018  # found here, on every thread
        return cells

    return [cell for cells in in_parallel(of_user, group.users, group.is_large) for cell in cells]


def cover_residual(group: TrainingGroup, cells: list[Cell], joint: JointEstimate) -> list[Cell]:
    """Return ``cells``, widened and followed by new ones wherever the residual has power at delays that they lack."""
    windows, cells, empty = group.windows, cells.copy(), Prior.empty(group.uplink, on_beams=False)
    residual = np.zeros((*joint.residual.shape[:2], group.uplink.subcarriers), joint.residual.dtype)
    residual[..., group.tones] = joint.residual
    profile = windows.profile(residual, group.pilots, np.median(squared_magnitude(joint.residual).mean(axis=(0, 1))))
    for user in group.users:
        own, band = [index for index, cell in enumerate(cells) if cell.user == user], group.band(user)
        axes = np.hstack([cells[index].axes[:, :_OWN_AXES] for index in own])
        profile[user] += windows.faint(user, residual, group.pilots, axes)
        taps, power = windows.taps[profile[user] > 0], profile[user, profile[user] > 0]
        start, stop = group.window(user)
        gaps = zip([start, *(cells[i].last for i in own)], [*(cells[i].first for i in own), stop], strict=True)
        for place, gap in enumerate(gaps):
            inside = (taps > gap[0]) & (taps < gap[1])
            for first, last in stretches(taps[inside], power[inside], gap, band.resolution):
                narrow = last - first <= _NARROW * band.resolution
                if narrow and place > 0 and first <= gap[0]:
                    cells[own[place - 1]] = replace(cells[own[place - 1]], last=last)
                elif narrow and place < len(own) and last >= gap[1]:
                    cells[own[place]] = replace(cells[own[place]], first=first)
                else:
                    cells.append(Cell.spanning(empty, user, first, last, band, group.whitener, 0))
    return cells
