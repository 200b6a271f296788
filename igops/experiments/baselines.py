"""Least squares and GAMP, called as ``ChannelEstimator.estimate`` is."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.errors import ConvergenceWarning
from igops.experiments.gamp import gamp
from igops.mimo import Statistics, Uplink
from igops.mimo.receiver.noise import blind_noise_variance
from igops.mimo.receiver.snapshots import mean_power


class BaselineEstimate(NamedTuple):
    channels: Array  # (snapshot, user, antenna, subcarrier)
    iterations: int
    status: str
    method: str


class LeastSquares:
    """Fit each antenna's pilots with paths anywhere in each user's cyclic prefix. It learns nothing.

    The fit is regularised by the noise, which makes it the MMSE estimate for a flat delay profile. A fixed cut of the
    directions that the pilots barely see would let in noise at a low SNR, and stall at a high one.
    """

    def __init__(self, uplink: Uplink) -> None:
        # Real paths lie between the taps, which a grid four times as fine can follow.
        taps = np.linspace(-0.5, uplink.taps - 0.5, 4 * uplink.taps + 1)
        self._delays = uplink.delay_matrix(taps) / np.sqrt(len(taps))  # (subcarrier, tap)
        self._sounded, self._pilot_power = uplink.pilots.any(axis=0), squared_magnitude(uplink.pilots).sum(axis=0)
        columns = uplink.pilots.T[:, :, None] * self._delays[:, None, :]  # (subcarrier, user, tap)
        self._left, self._singular, right = np.linalg.svd(columns.reshape(len(columns), -1), full_matrices=False)
        self._right = right.reshape(len(right), uplink.users, len(taps)).transpose(1, 0, 2)

    def estimate(self, received: Array, *, noise_variance: float | None = None, **_: Any) -> BaselineEstimate:
        """Estimate from ``received``, of shape (snapshot, antenna, subcarrier)."""
        heard = received[..., self._sounded]
        noise = blind_noise_variance(heard) if noise_variance is None else noise_variance
        power = max(mean_power(heard) - noise, 1e-3 * noise, 1e-300) / self._pilot_power[self._sounded].mean()
        weights = self._singular / (self._singular**2 + max(noise / power, 1e-12 * self._singular[0] ** 2))
        gains = (received @ (self._left.conj() * weights))[:, None] @ self._right.conj()
        return BaselineEstimate(gains @ self._delays.T, 0, "converged", "ls")


class Gamp:
    """GAMP on the model and prior that the splits are given."""

    def __init__(self, statistics: Statistics, **options: Any) -> None:
        self._statistics, self._options = statistics, options
        self._operator = statistics.operator()
        self._column_power = self._operator.column_norms() ** 2

    def estimate(
        self, received: Array, *, noise_variance: float, callback: Callable[[Array], object] | None = None
    ) -> BaselineEstimate:
        """Estimate from ``received``, of shape (snapshot, antenna, subcarrier)."""
        statistics = self._statistics
        result = gamp(
            self._operator,
            received.reshape(len(received), -1).T.astype(np.complex128),
            column_power=self._column_power,
            prior_variance=statistics.prior_variance,
            noise_variance=statistics.effective_noise(noise_variance),
            callback=None if callback is None else lambda mean: callback(statistics.channels(mean)),
            **self._options,
        )
        if result.status == "diverged":
            message = f"GAMP diverged at iteration {result.iterations}. Lower the damping, or leave it out."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        elif result.status != "converged" and self._options.get("tol") != 0:
            message = f"GAMP had not converged after {result.iterations} iterations. Raise max_iterations."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return BaselineEstimate(statistics.channels(result.mean), result.iterations, result.status, "gamp")
