"""The part of a channel that has delays but no learned directions.

It is white over the antennas, so the columns can be solved with it as noise that is correlated over the tones. When
it holds all of a user's power, the estimate is the delay window that learns nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from igops.arrays import Array, principal_modes, squared_magnitude
from igops.mimo.model.prior import Prior
from igops.mimo.system.delays import Aliases, Band, separate_groups

# Plain choices. On four clustered users at 0 to 30 dB, halving or doubling the first moves the NMSE by under 0.2 dB,
# and the others by under 0.01 dB.
_FIT_STEPS = 8
_LEAST_SNR = 1e-3  # of a delay that is worth estimating
_FLAT_SHARE = 0.02  # of the learned diffuse power, which is spread over the cyclic prefix and not at the paths


@dataclass(frozen=True, eq=False)
class DiffusePart:
    """Power at a grid of delays for each user. ``signatures`` is what each puts on the tones."""

    band: Band
    users: Array  # (path,), ascending
    taps: Array  # (path,)
    signatures: Array  # (seen, path)
    power: Array  # (path,), per antenna and subcarrier, in units of the noise

    @classmethod
    def empty(cls, prior: Prior, pilots: Array) -> "DiffusePart":
        """Return no power, on every delay that a path of each user could have without being taken for another's."""
        uplink, aliases = prior.uplink, Aliases.find(prior.uplink, pilots)
        first, last = np.zeros((2, uplink.users))
        clear = prior.power > 0.003 * prior.user_power[prior.owner]
        np.minimum.at(first, prior.owner[clear], prior.tap[clear])
        np.maximum.at(last, prior.owner[clear], prior.tap[clear])
        start, stop = first - uplink.taps / 2, np.maximum(last + uplink.taps / 2, 2 * uplink.taps)
        for user in range(uplink.users):
            after, lag = aliases.following(user)
            # Between two users, a path is likelier to be late than early.
            room = max(lag + first[after] - last[user], 0)
            cut = lag + first[after] - min(room / 3, uplink.taps / 2)
            stop[user], start[after] = min(stop[user], max(cut, last[user])), max(start[after], cut - lag)
        step = min(1.0, Band.of(uplink).resolution / 2)
        grids: list[Array] = [
            np.arange(np.ceil(start[user] / step), np.floor(stop[user] / step) + 1) * step
            if pilots[user].any()
            else np.zeros(0)
            for user in range(uplink.users)
        ]
        users, taps = np.repeat(np.arange(uplink.users), list(map(len, grids))), np.concatenate(grids)
        return cls(Band.of(uplink), users, taps, pilots[users].T * uplink.delay_matrix(taps), np.zeros(len(taps)))

    def within(self, users: Array, tones: Array) -> "DiffusePart":
        """Return the part of some users, on some positions of the subcarrier axis."""
        own, band = np.isin(self.users, users), Band.of(self.band.uplink, tones)
        return DiffusePart(band, self.users[own], self.taps[own], self.signatures[tones][:, own], self.power[own])

    def learned(self, prior: Prior, users: Array, shifts: Array, noise_variance: float) -> "DiffusePart":
        """Return the ``users``' diffuse power as the statistics have it: at their paths, delayed by ``shifts``."""
        power, (owners, taps, path) = np.zeros(len(self.taps)), prior.paths
        # What learning misses follows the number of a path's columns more than their power.
        weight = np.bincount(path, prior.power**0.25, len(taps))
        for user in users:
            if not np.any(own := self.users == user):
                continue
            grid = self.taps[own] - shifts[user]
            distance = (grid[:, None] - taps[owners == user]) / self.band.resolution
            profile = (1 / (1 + (2 * distance) ** 4)) @ weight[owners == user]
            flat = 1e-6 + ((grid >= 0) & (grid <= self.band.uplink.taps))
            profile = (1 - _FLAT_SHARE) * profile / max(profile.sum(), 1e-300) + _FLAT_SHARE * flat / flat.sum()
            power[own] = profile * prior.diffuse[user] / noise_variance
        return replace(self, power=power)

    def fitted(self, users: Array, residual: Array, noise: Array) -> "DiffusePart":
        """Return the likeliest power for ``users``, by MacKay's updates, and no less than there is now.

        ``residual`` is (direction, seen), and ``noise`` its variance in each direction.
        """
        free, energy = np.isin(self.users, users), np.maximum(self._energy, 1e-300)
        matched = squared_magnitude(residual @ self.signatures.conj()) / energy
        start = np.maximum(np.average(matched - noise[:, None], axis=0, weights=noise**-2), 0.2) / (4 * energy)
        part = replace(self, power=np.maximum(self.power, start * free))
        for _ in range(_FIT_STEPS):
            seen = squared_magnitude(part.solve(residual, noise) @ self.signatures.conj()).sum(axis=0)
            expected = np.sum(1 / noise) * energy
            for tones, values, axes in part._blocks:
                taken = np.sum(1 / noise[:, None] - 1 / (noise[:, None] + values), axis=0)
                expected = expected - taken @ squared_magnitude(axes.conj().T @ self.signatures[tones])
            growth = np.minimum(seen / np.maximum(expected, 1e-12 * energy), 100)
            part = replace(part, power=np.maximum(self.power, part.power * growth * free))
        return part

    @property
    def absorbed(self) -> float:
        """The share of white noise that an estimate of this part takes for signal."""
        return sum(float(np.sum(values / (1 + values))) for _, values, _ in self._blocks) / len(self.signatures)

    def whiten(self, values: Array) -> Array:
        """Return (..., seen) values in which unit white noise and this part together are white."""
        return self._filter(values, lambda power: (1 + power) ** -0.5, 1.0)

    def solve(self, values: Array, noise: Array) -> Array:
        """Return C⁻¹·values for (..., direction, seen) values, with C this part plus white ``noise``, (direction,)."""
        return self._filter(values, lambda power: 1 / (noise[..., None] + power), 1 / noise[..., None])

    def strength(self, values: Array, noise: Array) -> Array:
        """Return how many times this part's power (..., direction, seen) values show, (..., direction), 1 at least."""
        seen, known = np.zeros((2, *values.shape[:-1]))
        for tones, power, axes in self._blocks:
            weight = power / (noise[:, None] + power) ** 2
            seen += np.sum(weight * (squared_magnitude(values[..., tones] @ axes.conj()) - noise[:, None]), axis=-1)
            known += weight @ power
        return np.asarray(np.maximum(seen / np.maximum(known, 1e-300), 1))

    def gains(self, values: Array, noise: Array) -> Array:
        """Return the mean gains at the ``active`` delays, (..., direction, path). The arguments are as in ``solve``."""
        weights = self.signatures[:, self.active].conj() * self.power[self.active]
        return np.asarray(self.solve(values, noise) @ weights.astype(values.dtype))

    def channels(self, gains: Array) -> Array:
        """Return the (snapshot, user, antenna, subcarrier) channels of (snapshot, antenna, path) gains."""
        uplink, users, taps = self.band.uplink, self.users[self.active], self.taps[self.active]
        result = np.zeros((len(gains), uplink.users, gains.shape[1], uplink.subcarriers), gains.dtype)
        for user in np.unique(users):
            result[:, user] = gains[..., users == user] @ uplink.delay_matrix(taps[users == user]).T.astype(gains.dtype)
        return result

    def _filter(self, values: Array, inside: Callable[[Array], Array], outside: Array | float) -> Array:
        result = (values * outside).astype(values.dtype, copy=False)
        for tones, power, axes in self._blocks:
            change = (values[..., tones] @ axes.conj()) * (inside(power) - outside)
            result[..., tones] += (change @ axes.T).astype(values.dtype)
        return result

    @cached_property
    def _energy(self) -> Array:
        return np.asarray(squared_magnitude(self.signatures).sum(axis=0))

    @cached_property
    def active(self) -> Array:
        """The delays that are worth estimating."""
        return np.flatnonzero(self.power * self._energy > _LEAST_SNR)

    @cached_property
    def _blocks(self) -> list[tuple[Array, Array, Array]]:
        """The covariance over the tones, as (tones, eigenvalues, eigenvectors) for each separate set of tones."""
        users, result = self.users[self.active], []
        root = self.signatures[:, self.active] * np.sqrt(self.power[self.active])
        owners, first = np.unique(users, return_index=True)
        for members, tones in separate_groups(root[:, first].T) if len(owners) else []:
            values, axes = principal_modes(root[tones][:, np.isin(users, owners[members])], _LEAST_SNR)
            result.append((tones, values, axes))
        return result
