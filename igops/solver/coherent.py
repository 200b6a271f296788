"""Aids to conjugate gradients on coherent problems, such as those on an oversampled grid or with few rows.

There the Jacobi step leaves the unknowns of large variance slowest, and the residual's norm swings tenfold from one
update to the next. A tempered step lowers the error sooner. A blend of the last updates then meets ``tol`` in about
half as many of them, with the error that the plain step has when it does.
"""

import numpy as np

from igops.arrays import Array
from igops.compiling import compiled
from igops.operators.estimates import knows_norms
from igops.splits import Model

_COHERENT = 1.5
_POWER, _MOST_GAIN = 0.3, 10
_TOWERING = 300
_NEAR = 30  # times the goal, from where updates are blended


def is_jacobi(model: Model, step: Array) -> bool:
    """Say whether ``step`` is 1/c for independent unknowns, which the steps below can better."""
    return model.prior_precision is None and bool(np.allclose(step * model.rough_diagonal, 1))


def tempered(model: Model, step: Array) -> Array | None:
    """Return a better step than Jacobi's if the problem is coherent, or else None."""
    gain = _POWER * (np.log(model.rough_diagonal) + np.log(model.prior_variance))
    if model.coherence < _COHERENT:
        return None
    own = model.rough_diagonal - 1 / model.prior_variance
    if not knows_norms(model.operator) and np.ptp(own) <= 1e-6 * own.max():
        # Coherent opaque operators, such as blurs and projections, mostly lose some direction among their strongest
        # unknowns. Then nothing beats the prior's own scale, which is what LSQR's users apply.
        return model.prior_variance
    return step * np.clip(np.exp(gain - gain.mean()), 1 / _MOST_GAIN, _MOST_GAIN)


def for_few_rows(model: Model) -> Array | None:
    """Return a better step than Jacobi's if more unknowns stand out of the noise than there are rows, or else None.

    Steps in proportion to the prior stay among the directions that the data see, so the many that they do not cost
    no iterations. Only where a few unknowns tower over the rest are theirs shortened, to IGA's variance.
    """
    rows, prior = model.operator.shape[0], model.prior_variance
    snr = np.maximum(model.rough_diagonal * prior - 1, 0)
    if np.sum(snr / (1 + snr)) <= rows:
        return None
    # The level of noise and interference at which the unknowns take up just the rows that there are.
    low, high = 0.0, np.log(snr.sum() / rows + 1)
    for _ in range(12):
        level = np.exp((low + high) / 2)
        low, high = (np.log(level), high) if np.sum(snr / (level + snr)) > rows else (low, np.log(level))
    return prior if snr.max() < _TOWERING * level else prior / (1 + snr / level)


class Blend:
    """The mix of recent updates with the least residual (minimal residual smoothing).

    Arrays are (running snapshot, unknown), with complex numbers as pairs of real ones.
    """

    def __init__(self, goal: Array, shape: tuple[int, ...]) -> None:
        self._goal, self._started = goal, np.zeros(len(goal), bool)
        self._mean, self._residual = np.empty(shape), np.empty(shape)

    def update(self, mean: Array, residual: Array, sizes: Array, energy: Array) -> None:
        """Take an update in. Where the blend meets the goal, it replaces the update and the directions start afresh."""
        _blend(self._goal, self._started, self._mean, self._residual, mean, residual, sizes, energy)

    def retire(self, finished: Array) -> None:
        for name in ("_goal", "_started", "_mean", "_residual"):
            setattr(self, name, getattr(self, name)[~finished])


@compiled
def _blend(
    goal: Array,
    started: Array,
    means: Array,
    residuals: Array,
    mean: Array,
    residual: Array,
    sizes: Array,
    energy: Array,
) -> None:
    for s in range(len(goal)):
        x, r, blended_x, blended_r = mean[s], residual[s], means[s], residuals[s]
        if sizes[s] <= goal[s] or (not started[s] and sizes[s] > _NEAR * goal[s]):
            started[s] = False
            continue
        if not started[s]:
            for n in range(len(r)):
                blended_x[n], blended_r[n] = x[n], r[n]
            started[s] = True
            continue
        along = apart = size = 0.0
        for n in range(len(r)):
            gap = r[n] - blended_r[n]
            along, apart = along - gap * blended_r[n], apart + gap * gap
        share = along / apart if apart > 0 else 0.0
        for n in range(len(r)):
            blended_x[n] += share * (x[n] - blended_x[n])
            blended_r[n] += share * (r[n] - blended_r[n])
            size += blended_r[n] * blended_r[n]
        # A little under the goal, because the recurrence drifts from the true residual.
        if np.sqrt(size) <= 0.99 * goal[s]:
            for n in range(len(r)):
                x[n], r[n] = blended_x[n], blended_r[n]
            sizes[s], energy[s], started[s] = np.sqrt(size), np.inf, False
