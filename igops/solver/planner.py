"""Chooses between a diagonal step, a block step and a direct solve, for a caller who solves one problem many times."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from igops.arrays import Array
from igops.operators import Operator
from igops.operators.picked import pick_columns
from igops.resources import available_memory
from igops.solver.exact import ExactSolver
from igops.solver.noise_limited import Matched, NoiseLimitedFactor, NoiseLimitedSolver, dense
from igops.solver.options import Options
from igops.solver.result import Result
from igops.solver.run import in_chunks
from igops.solver.solver import Solver
from igops.splits import ICSIGA, as_split
from igops.splits.tempered import TemperedBlocks, TemperedSIGA

# The rates of two cores of a desktop processor, in single precision. Only their ratios decide anything, and they are
# fixed, so that the same calls give the same answer on any machine with the memory.
FLOPS, _BYTES_PER_SECOND = 1.5e11, 2e10
_LARGEST_FACTOR = 1e9  # bytes
_ALWAYS_EXACT = 1200  # unknowns, which factor in a few hundredths of a second
# The share of the posterior's own spread that the iteration may leave. On a large problem, the paper's steps leave
# theirs in the directions that confuse one group of unknowns with another, so they must leave less. Each is a bound:
# on a full carrier of moving users at -10 to 30 dB, "small" left under 1% of the spread.
_SLACK = {"blocks": 0.3, "diagonal": 0.3, "small": 1.0, "asked": 0.03}

NOTHING = Result(
    mean=np.zeros((0, 0)),
    variance=None,
    status="converged",
    iterations=0,
    residuals=np.zeros(0),
    variance_has_fixed_point=None,
    message="There was nothing to solve for.",
)
"""The result of a problem without unknowns."""

_Prepared = Solver | ExactSolver | NoiseLimitedSolver | NoiseLimitedFactor


@dataclass(frozen=True, eq=False)
class Hints:
    """What the caller knows of a large problem, and its operator does not show."""

    product_seconds: float
    """Of AᴴA with one vector, at ``FLOPS``."""
    groups: Sequence[Array]
    """Sets of unknowns that interfere most within."""
    iterations: tuple[float, float]
    """Of the diagonal and of the block step, over the root of the mean SNR of an unknown."""
    settled: Callable[[Array, Array], bool]
    """Whether, at each unknown's SNR, a (snapshot, unknown) move in units of the prior is too small to matter."""


class Planner:
    """Solves y = A·h + z for noise of variance 1, and checks no argument. The prior variances are 1 if left out.

    Unless a split is asked for, an operator with a compiled Gram product takes IC-SIGA. For any other, ``hints`` must
    be given, and it takes what is quickest for the snapshots that it expects: those of ``plan_for``, or else twice as
    many as it has been given. So a costly set-up waits until it is likely to pay.
    """

    def __init__(
        self,
        operator: Operator,
        options: Options,
        prior_variance: Array | None = None,
        hints: Callable[[], Hints] | None = None,
    ) -> None:
        self._operator, self._options, self._variance, self._hinted = operator, options, prior_variance, hints
        self._root = None if prior_variance is None else np.sqrt(prior_variance)
        self._unit = operator if self._root is None else pick_columns(operator, np.arange(len(self._root)), self._root)
        self._solvers: dict[str, _Prepared] = {}
        self._seen = 0

    def solve(
        self, y: Array | Matched, callback: Callable[[Array], object] | None = None, start: Array | None = None
    ) -> Result:
        """Solve for ``y``, (M, snapshot). ``callback`` gets the (N, snapshot) mean after each update.

        An iteration begins at ``start``, (N, snapshot), or else at zero.
        """
        snapshots = len(y.information) if isinstance(y, Matched) else y.shape[1]
        choice = self._choose(snapshots)
        self._seen += snapshots
        if choice not in self._solvers:
            self._solvers = {choice: self._prepare(choice)}
        solver, root = self._solvers[choice], self._root
        if root is None or isinstance(solver, Solver | ExactSolver):
            return _solved(solver, y, callback, start)
        scale = root[:, None]
        report = None if callback is None else lambda mean: callback(mean * scale)
        result = _solved(solver, y, report, None if start is None else start / scale)
        return replace(result, mean=result.mean * scale)

    @cached_property
    def _hints(self) -> Hints:
        assert self._hinted is not None
        return self._hinted()

    @cached_property
    def _snr(self) -> Array:
        return self._unit.gram_diagonal()

    def _choose(self, snapshots: int) -> str:
        options, size = self._options, self._unit.shape[1]
        if options.split == "mmse":
            return "exact"
        if self._unit.compiled_gram is not None:
            return "small"
        if options.split is not None or options.damping is not None:
            return "asked"
        iterate = options.tol is not None or options.max_iterations is not None
        if size <= _ALWAYS_EXACT and not iterate:
            return "exact"
        # Conjugate gradients take about √(condition number) iterations, and that number grows with the SNR.
        diagonal, blocks = np.multiply(self._hints.iterations, math.sqrt(1 + self._snr.mean()))
        if (options.max_iterations or math.inf) < diagonal and options.plan_for is None:
            return "blocks"  # which get furthest in a set number of iterations
        product, group = self._hints.product_seconds, max(map(len, self._hints.groups))
        # A matrix is read from memory once for each call, however many snapshots share it.
        entry = 8 * (1 / FLOPS + 1 / (snapshots * _BYTES_PER_SECOND))
        seconds = {  # to set up, and for each snapshot
            "diagonal": (0, diagonal * product),
            "blocks": (1.8e-7 * size * group, blocks * (product + size * group * entry)),
        }
        if not iterate and self._factor_fits:
            seconds["direct"] = 1.5e-8 * size**2 + 4 / 3 * size**3 / FLOPS, product + size**2 * entry
        expected = options.plan_for or 2 * (self._seen + snapshots + 1)
        return min(
            seconds, key=lambda name: seconds[name][0] * (name not in self._solvers) + expected * seconds[name][1]
        )

    @cached_property
    def _factor_fits(self) -> bool:
        return bool(8 * self._unit.shape[1] ** 2 < min(_LARGEST_FACTOR, available_memory() / 4))

    def _prepare(self, choice: str) -> _Prepared:
        options, variance = self._options, 1.0 if self._variance is None else self._variance
        if choice == "exact":
            return ExactSolver(self._operator, prior_variance=variance, noise_variance=1.0)
        settled = None if self._hinted is None else partial(self._hints.settled, self._snr)
        if choice == "direct":
            return NoiseLimitedFactor(self._unit, settled or (lambda error: True))
        if choice in ("asked", "small"):
            split = ICSIGA() if options.split is None else as_split(options.split)
        else:
            split = TemperedSIGA() if choice == "diagonal" else TemperedBlocks(self._hints.groups)
        rule = {"split": split, "damping": options.damping, "max_iterations": options.max_iterations}
        if options.tol is None:
            return NoiseLimitedSolver(self._unit, _SLACK[choice], settled, **rule)  # type: ignore[arg-type]
        return Solver(self._operator, prior_variance=variance, noise_variance=1.0, tol=options.tol, **rule)  # type: ignore[arg-type]


def _solved(
    solver: _Prepared, y: Array | Matched, callback: Callable[[Array], object] | None, start: Array | None
) -> Result:
    if isinstance(solver, NoiseLimitedSolver):
        return solver.solve(y, start, callback)
    if isinstance(solver, Solver):
        return in_chunks(solver.start, dense(y), start, callback)
    result = solver.solve(dense(y))
    if callback is not None:
        callback(result.mean)
    return result
