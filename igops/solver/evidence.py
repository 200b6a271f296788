"""A sparse prior and the noise, by maximising the evidence over a working set of unknowns that grows and is pruned."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from igops import checks
from igops.arrays import Array, Seed
from igops.errors import InputError
from igops.progress import Progress, advance, reporting, task
from igops.solver.problem import Problem
from igops.solver.run import warn
from igops.solver.working_set import WorkingSet

_MOST_ROUNDS, _MOST_UPDATES = 60, 40
_LEAST_ADDED = 8
_SETTLED = 0.02  # the change in the log of a variance


@dataclass(frozen=True, eq=False, repr=False)
class LearnedVariances:
    """What :func:`learn_variances` found, to be passed on to :func:`solve`."""

    prior_variance: Array
    """(N,), or in the shape of the operator's dims. It is zero for each unknown that the data do not call for."""
    noise_variance: float
    """As given, or as found."""
    converged: bool
    """Whether the search ended because no other unknown was called for."""

    def __repr__(self) -> str:
        kept = f"{np.count_nonzero(self.prior_variance)} of {self.prior_variance.size} unknowns"
        state = "" if self.converged else ", not converged"
        return f"<LearnedVariances: {kept}, noise variance {self.noise_variance:.3g}{state}>"


def learn_variances(
    A: Any,
    y: ArrayLike,
    *,
    noise_variance: float | None = None,
    real: bool = False,
    seed: Seed = 0,
    progress: Progress | None = None,
) -> LearnedVariances:
    """Find each unknown's prior variance, and the noise variance, that make ``y`` likeliest.

    An unknown keeps a variance only if it raises the log evidence by more than the log odds against its being in use,
    as the share in use gives them. Without that, the prior would take up the noise. A is only applied.

    Parameters
    ----------
    A, y, real, progress
        As for :class:`Solver`. The snapshots of ``y`` share one prior.
    noise_variance
        One number, if it is known.
    seed
        Of the draws that stand in for posterior variances when over 2,000 unknowns are in use.
    """
    if noise_variance is not None and checks.variances("noise_variance", noise_variance, allow_zero=False).ndim:
        raise InputError("noise_variance must be one number here. Divide the rows of A and y by each one's deviation.")
    with reporting(progress), task("Learning variances"):
        batch = Problem(A, 1, 1, real=real).measurements(y)
        model, problem = batch.problem.model, batch.problem
        # The model's noise is the caller's, or the half of it that each real part has.
        known = None if noise_variance is None else float(noise_variance) * model.noise_variance
        working = WorkingSet(model.operator, batch.y, known, np.random.default_rng(seed))
        converged = _search(working) if batch.y.any() else True
    if not converged:
        warn("learn_variances did not settle. The unknowns may not be sparse under A: give noise_variance, or a prior.")
    variance = np.zeros(model.operator.shape[1])
    variance[working.members] = working.variance
    shaped = problem.rows.is_shaped(y)
    return LearnedVariances(problem.by_column(variance, shaped), working.noise / model.noise_variance, converged)


def _search(working: WorkingSet) -> bool:
    """Grow the set under the mild odds of the fullest one that the rows could determine, then prune under its own."""
    rows, size = working.operator.shape
    state, idle = working.state(), 0
    for count in range(_MOST_ROUNDS):
        before = working.members
        odds = _odds(max(rows / 4, len(before)), size)
        working.add(max(_LEAST_ADDED, len(before) // 2 if not idle else _LEAST_ADDED), odds)
        _settle(working, odds)
        advance(1 - 0.85 ** (count + 1))
        changed = len(np.setxor1d(before, working.members))
        gain = working.gain_since(state) - odds * (len(working.members) - len(state.members))
        if gain > 1e-3 * max(len(before), 100):
            state, idle = working.state(), 0
        else:
            idle += 1
        if changed <= 0.005 * len(before) or idle > 2:
            for _ in range(3):
                _settle(working, _odds(len(working.members) + 1, size))
            return True
    return False


def _odds(used: float, size: int) -> float:
    return float(np.log(max((size - used) / used, 1)))


def _settle(working: WorkingSet, odds: float) -> None:
    for _ in range(_MOST_UPDATES if working.is_exact else 4):
        if working.update(odds) < _SETTLED:
            break
