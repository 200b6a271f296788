"""What a solve returns."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from igops.arrays import Array

Status = Literal["converged", "diverged", "stalled", "iteration limit"]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """An estimate, and how far it can be trusted. For a batch, each figure is that of the worst snapshot or problem."""

    mean: Array
    """The estimate, ([batch,] N[, snapshots]) or in the shape of the operator's dims. It is always finite."""
    variance: Array | None
    """The split's marginal variances, (N,), never above the prior. None for a split that has none."""
    status: Status
    """Why the run ended: "converged", "diverged", "stalled" or "iteration limit"."""
    iterations: int
    """The number of updates."""
    residuals: Array
    """‖θ − Wμ‖ / ‖θ‖ at the start and after each update. The last is recomputed from ``mean`` in double precision."""
    variance_has_fixed_point: bool | None
    """False if the variance's recursion has no fixed point, so that ``variance`` is only a rough guide."""
    message: str
    """The outcome in words, and what to try next."""
    relative_error: float = math.inf
    """An upper estimate of ‖mean − exact mean‖ / ‖mean‖. It is infinite where nothing is known."""
    method: str = "mmse"
    """What ran: "mmse" for a direct solve, or the split's name, followed by the step if that was not its own."""
    statuses: Array | None = None
    """For a batch of problems, the ``status`` of each, (batch,). Otherwise None."""

    @property
    def converged(self) -> bool:
        """Whether every snapshot met ``tol`` or, with that left out, is known to be accurate."""
        return self.status == "converged"

    def __repr__(self) -> str:
        return (
            f"<Result: {self.status} after {self.iterations} iterations, relative error up to "
            f"{self.relative_error:.1g}, mean {self.mean.shape} {self.mean.dtype}>"
        )


def worst_result(results: Iterable[Result]) -> Result:
    """Return the result that speaks for them all: one that diverged, else one that fell short, else the longest."""
    return max(results, key=lambda result: (result.status == "diverged", not result.converged, result.iterations))
