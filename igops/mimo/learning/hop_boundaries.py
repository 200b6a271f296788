"""Checks predictions between a part's soundings, where a Doppler shift and its aliases part ways.

A part cannot tell them apart. But the channel is continuous in frequency, so whenever a neighbouring part is sounded,
its estimate at their seam shows what the prediction there should have been.
"""

from dataclasses import dataclass

import numpy as np

from igops.arrays import Array

_STEPS = 16  # lags that are told apart in one sweep
_KEPT = 0.9  # of the record, at each look
_SOUND, _WORTHLESS = 0.25, 0.3  # a factor this close to 1, or to 0, is taken for that


@dataclass(frozen=True, eq=False)
class HopBoundaries:
    """For each user and lag, the sums of estimate times conjugate prediction, and of the prediction's power."""

    sums: Array  # (user, lag, 2)

    @classmethod
    def empty(cls, users: int) -> "HopBoundaries":
        """Return those of no look."""
        return cls(np.zeros((users, _STEPS, 2), complex))

    def noted(self, looks: list[tuple[int, float, Array, Array]]) -> "HopBoundaries":
        """Add looks: a user, a lag in sweeps, and the (antenna,) estimate and prediction."""
        sums = self.sums.copy()
        for user, lag, fresh, foreseen in looks:
            if 0 < (step := round(lag * _STEPS)) < _STEPS and (power := np.vdot(fresh, fresh).real):
                new = np.array([np.vdot(foreseen, fresh), np.vdot(foreseen, foreseen)]) / power
                sums[user, step] = _KEPT * sums[user, step] + new
        return HopBoundaries(sums)

    def factor(self, user: int, lag: float) -> complex | None:
        """Return what to multiply a prediction by, or ``None`` if the seams say nothing."""
        agreement, power = self.sums[user].T
        step, seen = round(lag * _STEPS), power.real > 0
        if not (step % _STEPS and seen.any()):
            return None
        factors = agreement / np.where(seen, power.real, 1)
        factors /= np.maximum(np.abs(factors), 1)
        found = complex(factors[step] if step < _STEPS and seen[step] else max(factors[seen].real.min(), 0))
        return 1 if abs(found - 1) < _SOUND else 0 if abs(found) < _WORTHLESS else found
