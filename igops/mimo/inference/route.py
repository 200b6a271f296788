"""How the channel estimator solves its problem: which solver, and when it stops."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pylops

from igops.arrays import Array
from igops.mimo.inference.costs import Costs, column_groups
from igops.mimo.model.prior import Prior
from igops.operators import as_operator
from igops.operators.picked import pick_columns
from igops.resources import serial_blas
from igops.solver import ExactSolver, Result, Solver
from igops.solver.noise_limited import NoiseLimitedFactor, NoiseLimitedSolver
from igops.solver.options import Options
from igops.solver.result import worst_result
from igops.solver.run import warn
from igops.splits import as_split
from igops.splits.tempered import TemperedBlocks, TemperedSIGA

_ALWAYS_EXACT = 1200  # unknowns, which factor in a few hundredths of a second
_CHUNK = 16  # snapshots, whose vectors stay in the cache together
# The share of the posterior's own spread that the iteration may leave. The paper's steps leave theirs in the directions
# that confuse one user with another, where it does the most harm, so they must leave less.
_SLACK = {"blocks": 0.3, "diagonal": 0.3, "asked": 0.03}
_NEGLIGIBLE = 0.04  # of the least NMSE that the prior allows


class Route:
    """The solvers for one prior and its operator. y and the mean are in units of the noise's amplitude.

    Unless a split is asked for, it takes the solver that is quickest for the snapshots that it expects: those of
    ``plan_for``, or else twice as many as it has been given. So a costly set-up waits until it is likely to pay.
    """

    def __init__(self, prior: Prior, operator: pylops.LinearOperator, noise_variance: float, options: Options) -> None:
        self._prior, self._noise, self._options = prior, noise_variance, options
        self._root = np.sqrt(prior.variance / noise_variance)
        self._plain = as_operator(operator)
        self._white = pick_columns(self._plain, np.arange(len(self._root)), self._root)
        self._solvers: dict[str, Solver | ExactSolver | NoiseLimitedFactor] = {}
        self._seen = 0
        self.method = ""
        """What the last solve ran."""

    def solve(self, y: Array, callback: Callable[[Array], object] | None = None, start: Array | None = None) -> Result:
        """Solve for ``y``, (M, snapshot). ``callback`` gets the (N, snapshot) mean after each update.

        An iteration begins at ``start``, (N, snapshot), or else at zero.
        """
        choice = self._choose(y.shape[1])
        self._seen += y.shape[1]
        if choice not in self._solvers:
            self._solvers = {choice: self._prepare(choice)}
        solver = self._solvers[choice]
        scale = self._root[:, None] if isinstance(solver, NoiseLimitedSolver | NoiseLimitedFactor) else 1.0
        report = None if callback is None else lambda mean: callback(mean * scale)
        if not isinstance(solver, Solver):
            result = solver.solve(y)
            if report is not None:
                report(result.mean)
        elif report is None and start is None:
            result = _in_chunks(solver, y)
        else:
            result = solver.solve(y, x0=None if start is None else start / scale, callback=report)
        return replace(result, mean=result.mean * scale, variance=None)

    @cached_property
    def _costs(self) -> Costs:
        return Costs(self._prior, self._white)

    @cached_property
    def _settled(self) -> Callable[[Array], bool]:
        return partial(_settled, self._prior, self._noise, self._white.gram_diagonal())

    def _choose(self, snapshots: int) -> str:
        options = self._options
        if options.split is not None or options.damping is not None:
            return "exact" if options.split == "mmse" else "asked"
        iterate = options.tol is not None or options.max_iterations is not None
        if len(self._root) <= _ALWAYS_EXACT and not iterate:
            return "exact"
        if (options.max_iterations or math.inf) < self._costs.diagonal_iterations and options.plan_for is None:
            return "blocks"  # which get furthest in a set number of iterations
        expected = options.plan_for or 2 * (self._seen + snapshots + 1)
        costs = self._costs.by_solver(snapshots, direct=not iterate)
        return min(costs, key=lambda name: costs[name].total(expected, prepared=name in self._solvers))

    def _prepare(self, choice: str) -> Solver | ExactSolver | NoiseLimitedFactor:
        options, variance = self._options, self._root**2
        if choice in ("exact", "direct"):
            self.method = "mmse"
            if choice == "direct":
                return NoiseLimitedFactor(self._white, self._settled)
            return ExactSolver(self._plain, prior_variance=variance, noise_variance=1.0)
        if choice == "asked":
            split = as_split(options.split or "ic-siga")
        else:
            split = TemperedSIGA() if choice == "diagonal" else TemperedBlocks(column_groups(self._prior))
        self.method = split.name
        if options.tol is None:
            return NoiseLimitedSolver(
                self._white,
                _SLACK[choice],
                self._settled,
                split=split,
                damping=options.damping,
                max_iterations=options.max_iterations,
            )
        return Solver(
            self._plain,
            prior_variance=variance,
            noise_variance=1.0,
            split=split,
            damping=options.damping,
            tol=options.tol,
            max_iterations=options.max_iterations,
        )


def _settled(prior: Prior, noise: float, snr: Array, move: Array) -> bool:
    """Say whether a (snapshot, unknown) move, in units of the prior, changes the channels too little to matter."""
    with serial_blas():
        change = noise * prior.channel_power((move * np.sqrt(prior.variance / noise)).astype(np.complex64).T)
    least = prior.per_user(prior.power / (1 + snr)) + prior.unexplained
    weights = 1 / np.maximum(prior.user_power, 1e-300)
    return bool(change @ weights <= _NEGLIGIBLE * (least @ weights))


def _in_chunks(solver: Solver, y: Array) -> Result:
    """Return the whole mean with the worst chunk's report, and warn once."""
    runs = (solver.start(part) for part in np.array_split(y, math.ceil(y.shape[1] / _CHUNK), axis=1))
    results, warned = [], []
    for run in runs:
        while not run.done:
            run.step()
        results.append(run.result())
        warned.append(run._needs_warning(results[-1]))
    worst = worst_result(results)
    if any(warned):
        warn(worst.message)
    return replace(worst, mean=np.vstack([result.mean.T for result in results]).T)
