"""A user's delays from noisy snapshots, fitted in its strongest beams together.

Summed over the antennas, paths closer than the delay resolution look like one broad profile, and only a very
high SNR can part them. Any one beam holds few of them. So each beam gets its own powers, and all share the delays.
"""

import numpy as np
import scipy.fft

from igops.arrays import Array, squared_magnitude
from igops.mimo.statistics.learning.delays import Band, Delays, join_close

_BEAMS = 20  # the strongest, each fitted alone
_POOLS = 4  # into which the others are put
_GRID_STEPS = 20
_SCORING_STEPS = 10
_SCORING_ROUNDS = 2
# In units of what noise alone would give.
_LEAST_SPREAD = 0.5  # the power that joining two paths misses
_LEAST_EVIDENCE = 3.0  # the likelihood that a path adds


class BeamDelaySearch:
    """Fits delays near the ``candidates`` taps to one user's (snapshot, antenna, seen) channels."""

    def __init__(self, band: Band, channels: Array, noise_variance: float, candidates: Array) -> None:
        self._band, self._candidates, self._noise = band, candidates, noise_variance
        self._snapshots = len(channels)
        axes, singular, _ = np.linalg.svd(band.delays(candidates), full_matrices=False)
        self._basis = axes[:, singular > 3e-3 * singular[0]].conj().T  # (dimension, seen)
        inside = channels @ self._basis.T.astype(channels.dtype)
        inside = inside.reshape(len(channels), *band.uplink.array.shape, -1)
        beams = scipy.fft.fftn(inside, axes=(2, 3), norm="ortho").reshape(len(channels), channels.shape[1], -1)
        order = np.argsort(-squared_magnitude(beams).sum(axis=(0, 2)))
        groups = [*order[:_BEAMS, None], *filter(len, np.array_split(order[_BEAMS:], _POOLS))]
        rows = [beams[:, group].reshape(-1, beams.shape[2]).astype(np.complex128) for group in groups]
        self._sizes = np.array([len(group) for group in groups])
        # (beam or pool, dimension, dimension), in units of the noise like every power here.
        self._covariance = np.array([part.T @ part.conj() / (len(part) * noise_variance) for part in rows])

    def find(self) -> Delays:
        """Start on the grid, and let the paths move, join and vanish."""
        taps, power = self._on_grid()
        for _ in range(_SCORING_ROUNDS):
            taps, power = self._thin(*self._score(taps, power))
        return Delays(taps, self._sizes @ power * self._noise / self._band.uplink.antennas, self._noise)

    def _paths(self, taps: Array) -> Array:
        return self._basis @ self._band.delays(taps)

    def _inverse(self, paths: Array, power: Array) -> Array:
        return np.linalg.inv((paths * power[:, None]) @ paths.conj().T + np.eye(len(paths)))

    def _on_grid(self) -> tuple[Array, Array]:
        """Return taps and their (beam, path) powers, by MacKay's updates in each beam."""
        taps = self._candidates
        paths = self._paths(taps)
        power = np.sum(paths.conj() * (self._covariance @ paths), axis=1).real / (4 * self._band.energy**2)
        for _ in range(_GRID_STEPS):
            whitened = self._inverse(paths, power) @ paths
            seen = np.sum(whitened.conj() * (self._covariance @ whitened), axis=1).real
            power = np.maximum(power * seen / np.sum(paths.conj() * whitened, axis=1).real, 1e-12)
            kept = (power.T * np.sqrt(self._sizes)).max(axis=1) >= min(
                0.5 / self._band.energy / np.sqrt(self._snapshots), power.max()
            )
            taps, paths, power = taps[kept], paths[:, kept], power[:, kept]
        return self._thin(taps, power)

    def _thin(self, taps: Array, power: Array) -> tuple[Array, Array]:
        """Join the paths that the noise does not let us tell apart, and drop those that it could have made."""
        least = _LEAST_SPREAD * len(power) / self._band.energy / np.sqrt(self._snapshots)
        taps, _, number, _ = join_close(self._band.uplink, taps, self._sizes @ power, least, len(taps))
        power = power @ np.eye(len(taps))[number]
        # One at a time, since each of two close paths adds little beside the other.
        while len(taps) > 1:
            paths = self._paths(taps)
            share = power * np.sum(paths.conj() * (self._inverse(paths, power) @ paths), axis=1).real
            snr = share / np.maximum(1 - share, 1e-9)
            evidence = 4 * self._snapshots * (self._sizes @ (snr - np.log1p(snr))) / len(power)
            if evidence.min() >= _LEAST_EVIDENCE:
                break
            taps, power = np.delete(taps, evidence.argmin()), np.delete(power, evidence.argmin(), axis=1)
        return taps, power

    def _score(self, taps: Array, power: Array) -> tuple[Array, Array]:
        """Raise the likelihood over delays and log powers together, by damped Fisher scoring."""
        indices, size = self._band.indices, len(taps)
        turn = 2j * np.pi * (indices.mean() - indices)[:, None] / self._band.uplink.delay_bins
        power = np.maximum(power, 0.01 / self._band.energy)
        cost, inverse = self._cost(taps, power)
        damping, own, moved = 1e-2, slice(size), slice(size, None)
        for _ in range(_SCORING_STEPS):
            delays = self._band.delays(taps)
            both = self._basis @ np.hstack([delays, turn * delays]) * np.sqrt(np.tile(power, 2))[:, None]
            whitened = inverse @ both
            gram = both.conj().mT @ whitened * np.sqrt(self._sizes)[:, None, None]
            a, b, c = gram[:, own, own], gram[:, own, moved], gram[:, moved, moved]
            miss = (both[..., own] - self._covariance @ whitened[..., own]).conj() * self._sizes[:, None, None]
            by_power = np.sum(miss * whitened[..., own], axis=1).real
            by_tap = 2 * np.sum(miss * whitened[..., moved], axis=(0, 1)).real
            cross, among_taps = 2 * (b * a.mT).real, 2 * (b * b.mT + a * c.mT).real.sum(axis=0)
            # Each beam's powers are eliminated, which leaves a small system for the delays.
            right = np.concatenate([cross, by_power[..., None]], axis=2)
            solved = np.linalg.solve(_damped(squared_magnitude(a), damping), right)
            taken = np.sum(cross.mT @ solved, axis=0)
            step = -np.linalg.solve(_damped(among_taps, damping) - taken[:, :-1], by_tap - taken[:, -1]).clip(-0.3, 0.3)
            growth = -solved[..., -1] - solved[..., :-1] @ step
            tried = taps + step, power * np.maximum(1 + growth, 0.1)
            outcome = self._cost(*tried)
            if outcome[0] > cost:
                damping *= 6
                continue
            done = (cost - outcome[0]) * self._snapshots < 0.5
            (taps, power), (cost, inverse), damping = tried, outcome, damping / 3
            if done:
                break
        return taps, power

    def _cost(self, taps: Array, power: Array) -> tuple[float, Array]:
        """Return minus the log likelihood of a snapshot, and each beam's inverse covariance."""
        inverse = self._inverse(self._paths(taps), power)
        costs = np.sum(inverse.conj() * self._covariance, axis=(1, 2)).real - np.linalg.slogdet(inverse)[1]
        return float(self._sizes @ costs), inverse


def _damped(fisher: Array, damping: float) -> Array:
    return fisher + damping * np.eye(fisher.shape[-1]) * (0.01 * fisher + 1)
