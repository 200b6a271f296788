"""The few delays that explain a user's frequency covariance, by sparse Bayesian learning."""

from dataclasses import dataclass

import numpy as np

from igops.arrays import Array, squared_magnitude, svd
from igops.mimo.system.delays import Band

_GRID_STEPS = 30
_SCORING_STEPS = 25
_SCORING_ROUNDS = 3
# Relative to the user's power.
_FLOOR = 1e-10  # paths are not resolved further than this
JOIN = 1e-6  # two paths become one if that misses less


@dataclass(frozen=True, eq=False)
class Delays:
    """A sparse delay profile, and the white noise under it."""

    taps: Array  # (path,), ascending
    power: Array  # (path,)
    noise_variance: float


class DelaySearch:
    """Fits delay profiles to one user's (snapshot, antenna, seen) channels of power near 1.

    A noise variance of ``None`` is found from the data.
    """

    def __init__(self, band: Band, channels: Array, noise_variance: float | None, floor: float = _FLOOR) -> None:
        rows = channels.reshape(-1, len(band.rows)).astype(np.complex128)
        self._band, self._samples = band, len(rows)
        self._values, self._vectors = np.linalg.eigh(rows.T @ rows.conj() / len(rows))
        self.noise_variance = white_floor(self._values, len(rows)) if noise_variance is None else noise_variance
        self._level = max(self.noise_variance, floor)
        kept = self._values > 0.01 * self._level
        self._root = self._vectors[:, kept] * np.sqrt(self._values[kept])
        # Noise alone gives a path the power noise / (energy · √samples).
        self._least = max(0.01 * floor, 2 * self.noise_variance / np.sqrt(len(rows))) / band.energy

    def on_grid(self, candidates: Array) -> Delays:
        """Choose among the ``candidates`` taps, by MacKay's updates."""
        delays, level = self._band.delays(candidates), self._level
        # Capon's spectrum has no sidelobes, so most candidates can be dismissed before the first update.
        shares = squared_magnitude(self._vectors.conj().T @ delays)
        power = 1 / ((1 / np.maximum(self._values, level)) @ shares) - level / self._band.energy
        if self._samples < 2 * len(delays):  # Capon's needs a covariance of full rank
            power = np.maximum(power, (self._values @ shares / self._band.energy - level) / self._band.energy / 4)
        power = np.maximum(power, 1e-30)
        for _ in range(_GRID_STEPS):
            kept = power >= min(0.3 * self._least, power.max())
            candidates, delays, power = candidates[kept], delays[:, kept], power[kept]
            whitened = whiten(delays, power, level)
            seen = squared_magnitude(whitened.conj().T @ self._root).sum(axis=1)
            power = np.maximum(power * seen / np.sum(delays.conj() * whitened, axis=0).real, 1e-30)
        kept = power >= min(self._least, power.max())
        return Delays(candidates[kept], power[kept], self.noise_variance)

    def off_grid(self, candidates: Array) -> Delays:
        """Start from ``on_grid``, and let the paths move and join.

        On a grid a path takes two or three delays, with gains that the prior wrongly takes for independent.
        That costs over 10 dB where the paths of two users meet.
        """
        found = self.on_grid(candidates)
        taps, power = found.taps, found.power
        join = max(JOIN, 3 * self._least)
        for _ in range(_SCORING_ROUNDS):
            # The likelihood is flat where two paths stand for one, so scoring is slow to bring them together.
            taps, power = self._score(taps, power)
            count = len(taps)
            taps, power, *_ = join_close(self._band, taps, power, join, count)
            if len(taps) == count:
                break
        return Delays(taps, power, self.noise_variance)

    def explains(self, taps: Array, slack: float) -> bool:
        """Say whether paths at ``taps`` leave no more than the noise and the power ``slack``."""
        axes, singular, _ = svd(self._band.delays(taps))
        axes = axes[:, singular > 0.01 * singular[0]]
        left = self._values.sum() - squared_magnitude(axes.conj().T @ self._root).sum()
        free = len(axes) - axes.shape[1]
        return bool(
            left <= self.noise_variance * (free + 5 * np.sqrt(free / self._samples)) + slack * self._band.energy
        )

    def _score(self, taps: Array, power: Array) -> tuple[Array, Array]:
        """Raise the likelihood over delays and log powers together, by damped Fisher scoring."""
        cost, paths, slopes, data = self._whitened(taps, power)
        damping = 1e-2
        for _ in range(_SCORING_STEPS):
            a, b, c = paths.conj().T @ paths, paths.conj().T @ slopes, slopes.conj().T @ slopes
            seen, turned = data.conj().T @ paths, data.conj().T @ slopes
            gradient = np.r_[
                a.diagonal().real - squared_magnitude(seen).sum(axis=0),
                2 * (b.diagonal() - np.sum(seen.conj() * turned, axis=0)).real,
            ]
            cross = 2 * (b * a.T).real
            fisher = np.block([[squared_magnitude(a), cross], [cross.T, 2 * (b * b.T + a * c.T).real]])
            step = -np.linalg.solve(fisher + damping * np.diag(0.01 * fisher.diagonal() + 1), gradient)
            new_power = power * np.exp(step[: len(taps)].clip(-2, 2))
            new_taps = taps + step[len(taps) :].clip(-0.3, 0.3)
            kept = new_power >= min(self._least, new_power.max())
            tried = join_close(self._band, new_taps[kept], new_power[kept], self._least, len(taps))[:2]
            outcome = self._whitened(*tried)
            if outcome[0] > cost + 1e-3 * (len(taps) - len(tried[0])):
                damping *= 6
                continue
            done = cost - outcome[0] < 1e-4 and len(tried[0]) == len(taps)
            (taps, power), (cost, paths, slopes, data), damping = tried, outcome, damping / 3
            if done:
                break
        return taps, power

    def _whitened(self, taps: Array, power: Array) -> tuple[float, Array, Array, Array]:
        """Return minus the log likelihood, then the paths, their slopes in delay and the data, all whitened."""
        indices, level = self._band.indices, self._level
        turn = 2j * np.pi * (indices.mean() - indices)[:, None] / self._band.uplink.delay_bins
        paths = self._band.delays(taps) * np.sqrt(power)
        axes, singular, _ = svd(paths)
        both = np.hstack([paths, turn * paths, self._root])
        both -= (axes * (1 - np.sqrt(level / (level + singular**2)))) @ (axes.conj().T @ both)
        paths, slopes, data = np.split(both / np.sqrt(level), [len(taps), 2 * len(taps)], axis=1)
        return np.log1p(singular**2 / level).sum() + squared_magnitude(data).sum(), paths, slopes, data


def join_close(band: Band, taps: Array, power: Array, least: float, most: int) -> tuple[Array, ...]:
    """Join neighbouring paths while that misses less power than ``least``, or more than ``most`` are left.

    Return the new taps and powers, the new number of each old path, and the power that is missed.
    """
    slope = (2 * np.pi / band.resolution) ** 2 / 12
    order = np.argsort(taps)
    taps, power, number, missed = taps[order], power[order], np.argsort(order), np.zeros(())
    while len(taps) > 1:
        cost = slope * np.diff(taps) ** 2 * power[1:] * power[:-1] / (power[1:] + power[:-1])
        left = int(cost.argmin())
        if cost[left] >= least and len(taps) <= most:
            break
        pair = slice(left, left + 2)
        taps[left], power[left] = np.average(taps[pair], weights=power[pair]), power[pair].sum()
        taps, power = np.delete(taps, left + 1), np.delete(power, left + 1)
        number, missed = number - (number > left), missed + cost[left]
    return taps, power, number, missed


def whiten(delays: Array, power: Array, level: float) -> Array:
    """Return (U·diag(power)·Uᴴ + level·I)⁻¹ U, through the smaller of the two possible systems."""
    subcarriers, paths = delays.shape
    if paths >= subcarriers:
        return np.linalg.solve((delays * power) @ delays.conj().T + level * np.eye(subcarriers), delays)
    scaled = delays * np.sqrt(power)
    return scaled @ np.linalg.inv(scaled.conj().T @ scaled + level * np.eye(paths)) / np.sqrt(power)


def separating_filter(delays: Array, power: Array, level: float) -> Array:
    """Return the LMMSE filter for each path's gain, scaled so that the signal in its output has the path's power."""
    whitened = whiten(delays, power, level)
    return np.asarray(whitened * np.sqrt(power / (squared_magnitude(whitened.conj().T @ delays) @ power)))


def white_floor(eigenvalues: Array, samples: int) -> float:
    """Return the noise variance if the lower half of the eigenvalues is as flat as noise, and else 0."""
    size = len(eigenvalues)
    if size < 8 or samples < 2 * size:
        return 0.0
    edge, middle = np.sqrt(size / samples), float(eigenvalues[size // 2 - 1])
    if middle <= 0 or eigenvalues[0] < 0.7 * (1 - edge) ** 2 * middle:
        return 0.0
    return float(eigenvalues[eigenvalues <= 1.1 * (1 + edge) ** 2 * middle].mean())
