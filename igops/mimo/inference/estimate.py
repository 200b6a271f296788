"""What the estimator and the tracker return."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.mimo.inference.report import Report


@dataclass(frozen=True, eq=False, repr=False)
class ChannelEstimate:
    """What ``ChannelEstimator.estimate`` and ``Tracker.step`` return.

    Attributes
    ----------
    channels
        (snapshot, user, antenna, subcarrier), in the units and the precision of the input. It has no snapshot
        axis if the input had none.
    noise_variance
        As given, or as found in the data.
    converged, iterations, status
        As in ``Result``. Those of the worst snapshot.
    method
        The split or the direct solve that ran.
    """

    channels: Array
    noise_variance: float
    converged: bool
    iterations: int
    status: str
    method: str
    _expected_error: Callable[[], Array] | None = None
    _report: Callable[[], Report] | None = None

    @cached_property
    def expected_error(self) -> Array:
        """(snapshot, user), or (user,) for one snapshot: the NMSE to expect, as a ratio, given that snapshot.

        It covers the subcarriers from the lowest to the highest that anyone sounded. It costs a few more solves,
        so it is found when it is first read.
        """
        return np.full(self.channels.shape[:-2], np.nan) if self._expected_error is None else self._expected_error()

    @cached_property
    def report(self) -> Report:
        """Each user's SNR, timing, frequency offset, spreads and error by sub-band, found when it is first read."""
        if self._report is not None:
            return self._report()
        snr, timing, offset, doppler, spread = np.full((5, *self.channels.shape[:-2]), np.nan)
        return Report(snr, timing, offset, doppler, spread, self.expected_error[..., None])

    def __repr__(self) -> str:
        effort = f" after {self.iterations} iterations" if self.iterations else ""
        return (
            f"<ChannelEstimate: channels {self.channels.shape} {self.channels.dtype}, noise variance "
            f"{self.noise_variance:.3g}, {self.method} {self.status}{effort}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        found = {"expected_error": self.expected_error, "report": self.report}
        return found | vars(self) | {"_expected_error": None, "_report": None}
