"""Finds a step in a user's timing that is too large for its paths to follow."""

import numpy as np

from igops.arrays import Array
from igops.mimo.model.layout import STEPS, vertex
from igops.mimo.model.steering import Steering

MODES = 16  # the strongest, which are matched
_RIDGE = 0.05
_BETTER = 1.15  # times the power that the usual timing explains, which a step must explain


def find_jump(
    values: Array, waves: Steering, signatures: Array, modes: Array, ratio: Array, level: float, reach: int
) -> tuple[float, bool]:
    """Return the step in taps, within ``reach`` steps of the grid, and whether it clearly fits better than none.

    The (antenna, tone) values hold white noise of variance ``level``. The (mode, antenna) modes have (mode, tone)
    signatures, and a (mode,) ``ratio`` of power to that noise.
    """
    root, gridding, steps = np.sqrt(ratio), waves.gridding, np.arange(-reach, reach + 1)
    grid = gridding.analyse((modes.conj() @ values) * signatures.conj(), gridding.factor(1.0))
    matched = np.empty((len(steps), len(modes)), np.complex64)
    gridding.sample(grid, steps / STEPS, 1, matched)
    gram = np.outer(root, root) * (modes.conj() @ modes.T) * (signatures.conj() @ signatures.T)
    # The ridge keeps paths that are nearly alike from making up for a wrong timing.
    gram += np.diag(1 + _RIDGE * gram.diagonal().real)
    weighted = matched * root
    score = np.einsum("sm,sm->s", weighted.conj(), weighted @ np.linalg.inv(gram).T).real / level  # log likelihood
    best = int(score.argmax())
    step = (steps[best] + vertex(score, best)) / STEPS if best != reach else 0.0
    return step, bool(score[best] > _BETTER * score[reach] + 12)
