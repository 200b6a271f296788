"""What a caller may ask of a solver."""

import math
import numbers
from dataclasses import dataclass

from igops.checks import whole_number
from igops.errors import InputError
from igops.splits import Split, as_split


def check_options(damping: float | None, tol: float | None, max_iterations: int | None) -> None:
    """Refuse values of the solver's options that have no meaning."""
    if damping is not None and not (isinstance(damping, numbers.Real) and 0 < damping <= 1):
        raise InputError(f"damping must be above 0 and at most 1, not {damping!r}. Leave it out to have it chosen.")
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 <= tol < math.inf):
        raise InputError(f"tol must be a finite number, zero or above, not {tol!r}.")
    if max_iterations is not None:
        whole_number("max_iterations", max_iterations, minimum=0)


@dataclass(frozen=True)
class Options:
    """What the caller asked for. ``None`` leaves the choice to the solver."""

    split: str | Split | None = None
    damping: float | None = None
    tol: float | None = None
    max_iterations: int | None = None
    plan_for: int | None = None

    def __post_init__(self) -> None:
        if self.split is not None and self.split != "mmse":
            as_split(self.split)
        check_options(self.damping, self.tol, self.max_iterations)
        if self.plan_for is not None:
            whole_number("plan_for", self.plan_for)
