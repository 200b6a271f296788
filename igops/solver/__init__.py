"""The one iterative solver, the exact estimate, error bars, draws, and learned variances."""

from igops.solver.check import SplitCheck, check_split
from igops.solver.evidence import LearnedVariances, learn_variances
from igops.solver.exact import ExactSolver, mmse
from igops.solver.result import Result
from igops.solver.run import Run
from igops.solver.solver import Solver, solve
from igops.solver.variance import posterior_variance

__all__ = [
    "ExactSolver",
    "LearnedVariances",
    "Result",
    "Run",
    "Solver",
    "SplitCheck",
    "check_split",
    "learn_variances",
    "mmse",
    "posterior_variance",
    "solve",
]
