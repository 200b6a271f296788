"""Tests of whether what an estimate leaves over is noise. Each has a false-alarm rate of about ``FALSE_ALARM``."""

from functools import cached_property

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.inference.reception import Reception
from igops.mimo.receiver.noise import SIGNIFICANT, chance_limit
from igops.mimo.receiver.timing import timing_gain
from igops.mimo.system.delays import Band

_MARGIN = 1.2  # for a noise level that is measured and not known: three deviations of a measure on 200 values


class MisfitTest:
    """Looks for structure in (snapshot, antenna, seen) residuals, whitened and in units of the noise."""

    def __init__(self, reception: Reception) -> None:
        self._reception, self._grid = reception, reception.learned_diffuse
        self._sounded = np.flatnonzero(reception.pilots[:, reception.tones].any(axis=0))
        self._energy = squared_magnitude(reception.pilots[:, reception.tones]) @ (1 / reception.noise.tones)
        # Unexplained power was counted as white, but lies at its user's own delays.
        self._known = reception.solved_prior.unexplained * self._energy / reception.floor

    def whitened(self, residual: Array) -> Array:
        """Return what the diffuse part leaves of the columns' residual, as the tests take it."""
        model = self._reception
        left = model.without_diffuse(residual, model.diffuse) / residual.real.dtype.type(np.sqrt(model.floor))
        return left if model.noise.is_even else model.noise.whiten(left)

    def spectrum(self, residual: Array) -> Array:
        """Return the power at each delay of the grid, (snapshot, path), which is 1 for noise."""
        power = np.zeros((len(residual), len(self._grid.taps)))
        for tones, paths, matched in self._filters:
            power[:, paths] = squared_magnitude(residual[..., tones] @ matched).mean(axis=1)
        return power

    def misfit_users(self, spectrum: Array) -> Array:
        """Return a (snapshot, user) mask of those with more power at their delays than the noise explains."""
        antennas, users, (weights, dimensions) = len(self._reception.gains), self._grid.users, self._windows
        peaks = spectrum > _MARGIN * chance_limit(antennas) + 2 * self._known[users]
        broad = spectrum @ weights > _MARGIN * chance_limit(antennas * dimensions) + 2 * self._known / dimensions
        return np.asarray(broad | (peaks @ (users[:, None] == np.arange(len(self._known)))))

    def excess(self, spectrum: Array) -> Array:
        """Return the power of each user, (snapshot, user), that is left in its window beyond doubt."""
        weights, dimensions = self._windows
        left = (spectrum @ weights - 1 - 2 / np.sqrt(len(self._reception.gains) * dimensions)) * dimensions
        return np.asarray(np.maximum(left - self._known, 0) * self._reception.floor / np.maximum(self._energy, 1e-300))

    def uneven_noise(self, residual: Array) -> Array:
        """Say of each snapshot whether an antenna, a tone, a direction or the whole has too much power."""
        values = residual if len(self._sounded) == residual.shape[2] else residual[..., self._sounded]
        (_, antennas, tones), power = values.shape, squared_magnitude(values)
        level = np.mean(power, axis=(1, 2))
        # A floor that was measured in such a snapshot is too high, which must not hide what raised it.
        typical = _MARGIN * 1.3 * np.clip(1.5 * level, 0.3, 1)
        by_antenna = power.mean(axis=2).max(axis=1) > typical * chance_limit(tones)
        by_tone = power.mean(axis=1).max(axis=1) > typical * chance_limit(antennas)
        gram = values @ values.conj().mT if antennas <= tones else values.conj().mT @ values
        spread = squared_magnitude(gram).sum(axis=(1, 2)) / (antennas * tones * (antennas + tones))
        directed = spread > (_MARGIN * chance_limit(antennas * tones) + 2 * self._known.sum() / tones) ** 2
        return np.asarray(by_antenna | by_tone | directed)

    def mistimed(self, residual: Array, channels: Array) -> Array:
        """Return a (snapshot, user) mask of the estimates that would explain part of the residual if delayed."""
        tones, band = self._reception.tones, self._grid.band
        sent, unit = self._reception.pilots[:, tones], channels.real.dtype.type(self._reception.floor**-0.5)
        own = channels if len(tones) == channels.shape[3] else channels[..., tones]
        # One snapshot at a time, which stays in the cache.
        gain = [timing_gain(band, left, found * unit, sent) for left, found in zip(residual, own, strict=True)]
        return np.asarray(np.array(gain) > SIGNIFICANT * (_MARGIN + self._known))

    @cached_property
    def _filters(self) -> list[tuple[Array | slice, Array, Array]]:
        """For each set of users on the same tones: those tones, the users' paths, and their unit matched filters."""
        grid, result = self._grid, []
        sounded = self._reception.pilots[:, self._reception.tones] != 0
        patterns, kinds = np.unique(sounded, axis=0, return_inverse=True)
        for kind, pattern in enumerate(patterns):
            paths, tones = np.flatnonzero(kinds[grid.users] == kind), slice(None) if pattern.all() else pattern
            matched = grid.signatures[tones][:, paths].conj() / np.sqrt(self._energy[grid.users[paths]])
            result.append((tones, paths, matched.astype(np.complex64)))
        return result

    @cached_property
    def _windows(self) -> tuple[Array, Array]:
        """(path, user) weights that average over each user's cyclic prefix and paths, and their dimensions."""
        grid, prior = self._grid, self._reception.prior
        first, last = np.zeros(prior.uplink.users), np.full(prior.uplink.users, float(prior.uplink.taps))
        np.minimum.at(first, prior.owner, prior.tap)
        np.maximum.at(last, prior.owner, prior.tap)
        inside = (grid.taps >= first[grid.users]) & (grid.taps <= last[grid.users])
        weights = (grid.users[:, None] == np.arange(len(first))) & inside[:, None]
        count, step = np.maximum(weights.sum(axis=0), 1), min(1.0, grid.band.resolution / 2)
        sent = np.abs(self._reception.pilots[:, grid.band.rows])
        resolution = [Band(prior.uplink, grid.band.rows, row).resolution if row.any() else 1.0 for row in sent]
        return weights / count, np.maximum(count * step / np.array(resolution), 1)
