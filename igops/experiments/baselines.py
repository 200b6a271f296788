"""Least squares and GAMP, called as ``ChannelEstimator.estimate`` is."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from igops.arrays import Array, squared_magnitude, svd
from igops.errors import ConvergenceWarning
from igops.experiments.gamp import gamp
from igops.mimo import Statistics, Uplink
from igops.mimo.receiver.noise import blind_noise_variance
from igops.mimo.receiver.snapshots import mean_power

_DECAYS = (0, 2, 4, 8, 16)


class BaselineEstimate(NamedTuple):
    channels: Array  # (snapshot, user, antenna, subcarrier)
    iterations: int
    status: str
    method: str


class LeastSquares:
    """Fit each antenna's pilots with paths anywhere in each user's cyclic prefix. It learns nothing beforehand.

    The fit is regularised by the noise: a fixed cut of the directions that the pilots barely see would let in noise
    at a low SNR, and stall at a high one. Each snapshot takes the likeliest of a few windows, from flat to steep,
    which is what parts users whose cyclic prefixes overlap.
    """

    def __init__(self, uplink: Uplink) -> None:
        self._sounded, self._pilot_power = uplink.pilots.any(axis=0), squared_magnitude(uplink.pilots).sum(axis=0)
        self._windows = [_Window(uplink, decay) for decay in _DECAYS]

    def estimate(self, received: Array, *, noise_variance: float | None = None, **_: Any) -> BaselineEstimate:
        """Estimate from ``received``, of shape (snapshot, antenna, subcarrier)."""
        heard = received[..., self._sounded]
        noise = blind_noise_variance(heard) if noise_variance is None else noise_variance
        power = max(mean_power(heard) - noise, 1e-3 * noise, 1e-300) / self._pilot_power[self._sounded].mean()
        ratio, scale = noise / power, 1 / np.sqrt(power)
        channels = [
            min(self._windows, key=lambda window: window.cost(snapshot * scale, ratio)).fit(snapshot, ratio)
            for snapshot in received
        ]
        return BaselineEstimate(np.array(channels), 0, "converged", "ls")


class _Window:
    """A delay profile of unit power for every user, which falls by ``decay`` nepers over the cyclic prefix."""

    def __init__(self, uplink: Uplink, decay: float) -> None:
        # Real paths lie between the taps, which a grid four times as fine can follow.
        taps = np.linspace(-0.5, uplink.taps - 0.5, 4 * uplink.taps + 1)
        profile = np.exp(-decay * np.abs(taps) / uplink.taps)
        self._delays = uplink.delay_matrix(taps) * np.sqrt(profile / profile.sum())  # (subcarrier, tap)
        columns = uplink.pilots.T[:, :, None] * self._delays[:, None, :]  # (subcarrier, user, tap)
        self._left, self._singular, right = svd(columns.reshape(len(columns), -1))
        self._right = right.reshape(len(right), uplink.users, len(taps)).transpose(1, 0, 2)

    def cost(self, values: Array, noise: float) -> float:
        """Return minus the log likelihood of (antenna, subcarrier) values, up to a constant."""
        inside, total = values @ self._left.conj(), self._total(noise)
        outside = squared_magnitude(values - inside @ self._left.T).sum() / max(noise, 1e-12)
        return float((np.sum(squared_magnitude(inside) / total) + outside) / len(values) + np.log(total).sum())

    def fit(self, values: Array, noise: float) -> Array:
        """Return the (user, antenna, subcarrier) estimate."""
        gains = values @ (self._left.conj() * self._singular / self._total(noise))
        return np.asarray(gains @ self._right.conj() @ self._delays.T)

    def _total(self, noise: float) -> Array:
        return np.asarray(self._singular**2 + max(noise, 1e-12 * self._singular[0] ** 2))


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
