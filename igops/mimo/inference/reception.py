"""How a snapshot was received, and the estimate that follows from that."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.inference.diffuse import DiffusePart
from igops.mimo.inference.posterior import Posterior
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.noise import NoiseShape
from igops.mimo.receiver.timing import ramps
from igops.mimo.system.delays import Band
from igops.solver import Result
from igops.solver.options import Options

# Diffuse power that is this far under the noise, within the cyclic prefix, does no harm as white noise.
_LEAST_DIFFUSE_SNR = 0.3
# Diffuse power gathers beside the paths, where the columns would fit it. So this much also counts as white noise.
_STILL_WHITE = 0.3
# Both are plain choices. On four clustered users at 0 to 30 dB, halving or doubling either moves the NMSE under 0.2 dB.


@dataclass(frozen=True, eq=False)
class Reception:
    """The model of one snapshot, or of many alike, on the tones of ``grid``'s band.

    User k's channel is ``gains`` · (its columns, delayed by ``shifts[k]``) + its diffuse part.
    """

    prior: Prior
    pilots: Array  # (user, subcarrier)
    noise: NoiseShape
    grid: DiffusePart  # with no power, and for unweighted tones
    shifts: Array  # (user,), in taps
    gains: Array  # (antenna,)
    misfit: Array  # (path,) on the grid: diffuse power beyond that of the statistics
    strength: Array | float = 1.0  # (direction, 1): how many times its even share of the diffuse power each showed

    @classmethod
    def ordinary(cls, prior: Prior, pilots: Array, noise_variance: float, grid: DiffusePart) -> "Reception":
        """Return the model of a snapshot that is as the statistics say, in white noise."""
        uplink, noise = prior.uplink, NoiseShape(noise_variance, None, np.ones(len(grid.band.rows)))
        return cls(prior, pilots, noise, grid, np.zeros(uplink.users), np.ones(uplink.antennas), grid.power)

    @property
    def tones(self) -> Array:
        """The positions on the subcarrier axis that this model covers."""
        return self.grid.band.rows

    @cached_property
    def diffuse_users(self) -> Array:
        """The users whose learned diffuse power is worth estimating."""
        uplink, energy = self.prior.uplink, squared_magnitude(self.pilots).sum(axis=1)
        dimensions = max(uplink.taps / self.grid.band.resolution, 1)
        return np.flatnonzero(self.prior.diffuse * energy > _LEAST_DIFFUSE_SNR * dimensions * self.noise.level)

    @cached_property
    def solved_diffuse(self) -> Array:
        """Those users' learned diffuse power, and 0 for the others, (user,)."""
        return np.where(np.isin(np.arange(len(self.shifts)), self.diffuse_users), self.prior.diffuse, 0)

    @cached_property
    def solved_prior(self) -> Prior:
        """The prior, with only the power that counts as white noise left unexplained."""
        lost = self.prior.unexplained - (1 - _STILL_WHITE) * self.solved_diffuse
        return replace(self.prior, unexplained=np.maximum(lost, 0))

    @cached_property
    def floor(self) -> float:
        """The variance of all that is white, on an ordinary antenna and tone."""
        return self.noise.level + self.solved_prior.unexplained_noise(self.pilots[:, self.tones])

    @cached_property
    def learned_diffuse(self) -> DiffusePart:
        """The diffuse part that the statistics have, in units of ``floor`` and on weighted tones."""
        grid = replace(self.grid, signatures=self.grid.signatures / np.sqrt(self.noise.tones)[:, None])
        return grid.learned(self.prior, self.diffuse_users, self.shifts, self.floor)

    @cached_property
    def diffuse(self) -> DiffusePart:
        """The same with ``misfit``."""
        learned = self.learned_diffuse
        return replace(learned, power=learned.power + self.misfit / self.floor) if self.misfit.any() else learned

    @cached_property
    def directions(self) -> tuple[Array, Array | None]:
        """The noise's variance along its own axes over the antennas, and those axes unless they are the antennas."""
        return (np.ones(len(self.gains)), None) if self.noise.antennas is None else self.noise.spectrum

    def weighted(self, signatures: Array) -> Array:
        """Return (subcarrier, path) signatures on this model's tones, as whitening weights those."""
        return np.asarray(signatures[self.tones] / np.sqrt(self.noise.tones)[:, None])

    def along_axes(self, values: Array) -> Array:
        """Return (..., antenna, seen) values on weighted tones, along the noise's axes."""
        values, axes = values / np.sqrt(self.noise.tones).astype(values.real.dtype), self.directions[1]
        return values if axes is None else axes.conj().T.astype(values.dtype) @ values

    def with_strength(self, residual: Array) -> "Reception":
        """Return the model with the ``strength`` of (1, antenna, seen) values that the columns have left."""
        if self.noise.antennas is None or not self.diffuse.power.any():
            return self
        noise = self.directions[0]
        strength = self.diffuse.strength(self.along_axes(residual[0]) / np.sqrt(self.floor), noise)
        return replace(self, strength=np.where(noise > 1.01, strength, 1)[:, None])

    def without_diffuse(self, residual: Array, part: DiffusePart) -> Array:
        """Return what is left of (..., antenna, seen) values once a diffuse ``part`` has been estimated from them."""
        if not part.power.any():
            return residual
        variance, axes = self.directions
        left = part.solve(self.along_axes(residual), variance) * variance[:, None]
        left = left if axes is None else axes.astype(left.dtype) @ left
        return (left * np.sqrt(self.noise.tones)).astype(residual.dtype)


@dataclass(frozen=True, eq=False)
class Solution:
    """The estimate of some snapshots."""

    channels: Array  # (snapshot, user, antenna, subcarrier)
    signal: Array  # (snapshot, antenna, seen): what the columns put on the tones, before the antennas' gains
    mean: Array  # (N, snapshot)
    result: Result


class ReceptionSolver:
    """A solver prepared for a ``Reception``. With ``literal``, the model is the paper's."""

    def __init__(self, reception: Reception, options: Options, *, literal: bool = False) -> None:
        self.reception, uplink, noise = reception, reception.prior.uplink, reception.noise
        self._turn = ramps(Band.of(uplink), reception.shifts) if reception.shifts.any() else None
        self._diffuse = reception.diffuse if len(reception.diffuse.active) else None
        self._gains = reception.gains if np.any(reception.gains != 1) else None
        self.posterior = Posterior(
            reception.solved_prior,
            reception.pilots if self._turn is None else reception.pilots * self._turn,
            noise.level,
            options,
            literal=literal,
            shape=noise,
            gains=self._gains,
            right=reception.weighted,
            diffuse=(self._diffuse, reception.floor),
        )

    def solve(
        self, received: Array, callback: Callable[[Array], object] | None = None, start: Array | None = None
    ) -> Solution:
        """Estimate from (snapshot, antenna, seen) values. ``callback`` gets the channels after each iteration."""
        noise = self.reception.noise
        values = received if noise.is_even else noise.whiten(received)
        mean, result = self.posterior.solve(
            values, callback and (lambda mean: callback(self._whole(mean, received)[0])), start
        )
        return Solution(*self._whole(mean, received), mean, result)

    def own_signal(self, mean: Array, user: int) -> Array:
        """Return what one user's columns put on the tones, after the antennas' gains, (snapshot, antenna, seen)."""
        own = self.posterior.received(mean * (self.posterior.prior.owner == user)[:, None])
        return np.asarray(own[..., self.reception.tones] * self.reception.gains[:, None])

    def error_profiles(self, draws: int) -> tuple[Array, Array, Array]:
        """Return the error's shape, (user, antenna), its size, (user, subcarrier), and the unsolved power, (user,)."""
        reception, posterior, (loudness, axes) = self.reception, self.posterior, self.reception.directions
        root = (np.eye(len(loudness)) if axes is None else axes) * np.sqrt(reception.strength).T
        root, noise = root * (reception.gains != 0)[:, None], max(reception.floor / posterior.noise_variance, 1)
        modal, white = posterior.update.draw_errors(np.random.default_rng(0), draws, root, noise)
        error = squared_magnitude(self._channels(modal, white)).mean(axis=0) * posterior.noise_variance
        space = error.mean(axis=2)
        space /= np.maximum(space.mean(axis=1, keepdims=True), 1e-300)
        lost = np.maximum(posterior.prior.unexplained - _STILL_WHITE * reception.solved_diffuse, 0)
        return space, error.mean(axis=1), lost

    def _channels(self, mean: Array, white: Array | None) -> Array:
        channels = self.posterior.prior.channels(mean)
        if self._turn is not None:
            channels *= self._turn[:, None].astype(channels.dtype)
        if self._gains is not None:
            channels *= self._gains[:, None].astype(channels.dtype)
        if self._diffuse is not None and white is not None:
            channels += self._diffuse.channels(white.mT * (self.reception.gains != 0)[:, None])
        return channels

    def _whole(self, mean: Array, received: Array) -> tuple[Array, Array]:
        """Return the channels with their diffuse part, and the signal of the columns."""
        reception, posterior, signal, white = self.reception, self.posterior, self.posterior.received(mean), None
        signal = signal if signal.shape == received.shape else signal[..., reception.tones]
        if self._diffuse is not None:
            residual = reception.noise.whiten(received - (signal * reception.gains[:, None]).astype(signal.dtype))
            white = posterior.update.white_gains(residual.mT / posterior.unit) * posterior.unit
        return self._channels(mean, white), signal
