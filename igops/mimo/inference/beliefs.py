"""What a fit to whitened data says of the gains themselves, where the noise may be louder in some directions."""

from dataclasses import dataclass

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.inference.joint import JointFit
from igops.mimo.model.history import LoudNoise
from igops.mimo.model.paths import Paths, from_modes, in_modes
from igops.mimo.receiver.noise import NoiseShape


@dataclass(frozen=True, eq=False)
class Beliefs:
    """The first three are (path, antenna). ``clean`` and ``sample`` are what the snapshot alone says of each gain."""

    gains: Array  # the posterior mean
    clean: Array  # with white noise
    sample: Array  # unbiased, with noise that is ``loud``
    variance: Array  # (path,), of an entry of that white noise
    loud: LoudNoise
    noise: NoiseShape | None = None  # if it was not white

    @classmethod
    def none(cls, antennas: int) -> "Beliefs":
        """Return those of no path."""
        gains = np.zeros((0, antennas), np.complex64)
        return cls(gains, gains, gains, np.zeros(0), LoudNoise.none(0, antennas))

    @classmethod
    def of(cls, fit: JointFit, paths: list[Paths]) -> "Beliefs":
        """Return those of a fit to the members' ``paths``."""
        noise, variance = fit.noise, fit.sample_variance[:, None]
        if noise.whitener is None:
            return cls(fit.gains, fit.sample, fit.sample, fit.sample_variance, LoudNoise.none(*fit.gains.shape))
        gains, (loudness, axes) = fit.unwhitened_gains(), _loud_directions(noise)
        left = fit.sample - gains @ noise.whitener.T
        # A sample is unbiased only with the noise as loud as it was. A weak path would take that for a mode.
        power = squared_magnitude(gains).mean(axis=1, keepdims=True)
        kept = np.maximum(np.sqrt(loudness) * power / (power + variance * loudness), 1)  # (path, direction)
        sample = gains + left + (left @ axes.conj() * (kept - 1)) @ axes.T
        clean = gains + left + _unheard(paths, np.concatenate([prior.modes for prior in fit.priors]), variance, left)
        gains, clean, sample, directions = (np.ascontiguousarray(a, "F") for a in (gains, clean, sample, axes.T))
        return cls(
            gains, clean, sample, variance[:, 0], LoudNoise(directions, np.ascontiguousarray(kept**2 - 1)), noise
        )

    def energy(self, own: slice) -> float:
        """Return the squared norm of some paths' gains."""
        return float(np.vdot(self.gains[own], self.gains[own]).real)

    def mislearned(self, paths: Paths, own: slice) -> float:
        """Return the squared error that loud noise has put into the paths themselves, which no residual shows.

        One antenna's noise averages out of the modes over time. Another cell's lasts, and passes for part of a path.
        """
        if self.noise is None:
            return 0.0
        (loudness, axes), antennas = _loud_directions(self.noise), self.gains.shape[1]
        noise = np.outer(self.variance[own], loudness - 1)  # (path, direction)
        real = paths.significant_power / (paths.significant_power + self.variance[own, None])
        inside = np.einsum("pm,pmd->pd", real, squared_magnitude(paths.modes @ axes.conj()))
        lasting = noise * inside**2 * (1 - squared_magnitude(axes).max(axis=0))
        heard = squared_magnitude(self.gains[own] @ axes.conj())
        fading, power = (noise * paths.newest_weight[:, None])[:, None], paths.significant_power[:, :, None] / antennas
        return float(sum(np.sum(a * b / (a + b + 1e-300)) for a, b in ((lasting, heard), (fading, power))))


def _loud_directions(noise: NoiseShape) -> tuple[Array, Array]:
    loudness, axes = noise.spectrum
    loud = loudness > 1.001  # beyond rounding
    return loudness[loud], axes[:, loud]


def _unheard(paths: list[Paths], whitened: Array, variance: Array, left: Array) -> Array:
    """Return what whitening took from the modes' innovation. Without it they would learn their own forecasts."""
    modes, left = np.concatenate([own.modes for own in paths]), left.astype(np.complex64)
    power = np.vstack([own.significant_power for own in paths]) / variance
    root = np.sqrt(power)
    gram = (whitened.conj() @ whitened.mT) * (root[:, :, None] * root[:, None]) + np.eye(power.shape[1])
    joint = np.linalg.solve(gram, (root * in_modes(whitened, left))[:, :, None])[..., 0]
    innovation = root * joint - power / (1 + power) * in_modes(modes, left)
    return np.asarray(from_modes(modes, innovation.astype(np.complex64), 1 + 0j))
