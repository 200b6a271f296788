"""The noise variance, measured in the directions and delays where no user has power."""

from functools import cached_property

import numpy as np
import scipy.special

from igops.arrays import Array, gaussian, squared_magnitude
from igops.mimo.inference.posterior import Posterior
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.noise import LEAST_NOISE
from igops.mimo.receiver.snapshots import mean_power
from igops.mimo.system.pilots import pilot_groups
from igops.solver.options import Options

_MARGINS = (8, 32, 128)
_LEAST_CELLS = 200  # which measure the noise to 0.3 dB


class NoiseMeter:
    """Finds the noise variance of a few snapshots, down to one, with the help of the statistics."""

    def __init__(self, prior: Prior, pilots: Array) -> None:
        self._prior, self._pilots, self._tones = prior, pilots, pilots.any(axis=0)

    def measure(self, received: Array) -> float:
        """Return the noise variance of (snapshot, antenna, subcarrier) data."""
        space, frequency, signal = self._cells
        received = received[..., self._tones]
        power = squared_magnitude(space.conj().T @ received @ frequency.conj()).mean(axis=0)
        least = LEAST_NOISE * max(power.mean(), signal.mean())
        noise, leak, ceiling = max(power.mean(), least), np.inf, np.inf
        # Maximum likelihood has a margin of 1. Wider ones use fewer cells, and keep errors in the statistics out.
        for margin in _MARGINS:
            level, weight = _quiet_level(power, signal, len(received), noise, margin, least)
            if len(received) / np.sum(weight**2) < _LEAST_CELLS:
                break
            noise, leak, ceiling = level, float(np.sum(weight * signal)), float(np.sum(weight * power))
            if leak < 0.05 * noise:
                break
        if leak > 0.3 * noise:
            start = level if np.isinf(leak) else max(noise, 0.1 * leak)
            noise = max(min(self._from_residual(received, start, least), ceiling), least)
        return float(noise)

    @cached_property
    def _cells(self) -> tuple[Array, Array, Array]:
        """The eigenvectors of the spatial and of the frequency covariance, and the signal power of each pair."""
        prior, path = self._prior, self._prior.paths[2]
        root = prior.vectors().astype(np.complex128) * np.sqrt(prior.power)[:, None]
        space = np.linalg.eigh(root.T @ root.conj())[1]
        per_path = np.zeros((len(prior.paths[0]), prior.uplink.antennas))
        np.add.at(per_path, path, squared_magnitude(root @ space.conj()))
        signatures = prior.signatures(self._pilots)[self._tones]
        frequency = np.linalg.eigh((signatures * per_path.sum(axis=1)) @ signatures.conj().T)[1]
        return space, frequency, per_path.T @ squared_magnitude(signatures.T @ frequency.conj())

    def _from_residual(self, received: Array, noise: float, least: float) -> float:
        """Where no cell is quiet, fit the signal and divide what is left by the dimensions that are left."""
        probe = gaussian(np.random.default_rng(0), (1, *received.shape[1:]))
        options = Options(plan_for=min(len(received), 4) + 1)
        for _ in range(5):
            posterior = Posterior(self._prior, self._pilots, noise, options, right=lambda rows: rows[self._tones])
            values = np.concatenate([received[:4], probe * np.sqrt(noise)])
            residual = values - posterior.received(posterior.solve(values)[0])[..., self._tones]
            left = np.vdot(probe, residual[-1:]).real / (np.sqrt(noise) * np.vdot(probe, probe).real)
            before, noise = noise, max(mean_power(residual[:-1]) / max(left, 1e-3), least)
            if abs(np.log(noise / before)) < 0.1:
                break
        return noise


def _quiet_level(
    power: Array, signal: Array, snapshots: int, noise: float, margin: float, least: float
) -> tuple[float, Array]:
    """Return the noise in the cells whose signal lies ``margin`` times below it, and the weights of the cells."""
    # A cell far above what it should hold has a path that the statistics lack.
    most = scipy.special.gammainccinv(snapshots, 1e-3) / snapshots
    for _ in range(30):
        likely = power <= max(power.min(), 1.2 * most * noise) + most * signal
        weight = likely * (noise / (margin * signal + noise)) ** 2
        weight /= weight.sum()
        noise = max(float(np.sum(weight * (power - signal))), 0.3 * noise, least)
    return noise, weight


def measure_noise(prior: Prior, received: Array, pilots: Array) -> float:
    """Return the noise variance of received snapshots, whose pilots may change."""
    groups = [group for group in pilot_groups(pilots, len(received)) if group[1].any()][:3]
    if not groups:
        return 0.0
    return float(np.mean([NoiseMeter(prior, sent).measure(received[chosen]) for chosen, sent in groups]))
