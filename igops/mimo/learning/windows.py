"""Which delays of received pilots are put down to each user, and which of them hold power."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft

from igops.arrays import Array, svd
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.noise import hermitian_power, spatial_covariance
from igops.mimo.receiver.spectrum import delay_spectrum
from igops.mimo.system.delays import Aliases, coupling
from igops.mimo.system.uplink import Uplink

_FIT_STEPS = 300
_SHARP = 0.15  # of the power at a profile's onset, under which the taps before it are no rising edge


@dataclass(frozen=True, eq=False)
class DelayWindows:
    """Each user's stretch of the delay axis: from ``start`` to where the next user's, or its own, begins again."""

    uplink: Uplink
    aliases: Aliases
    coupled: Array  # from ``coupling``
    start: Array  # (user,), in taps

    @classmethod
    def find(cls, uplink: Uplink, received: Array, pilots: Array, noise_variance: float) -> "DelayWindows":
        """Return the windows for (snapshot, antenna, subcarrier) data and their pilots."""
        first = cls(uplink, Aliases.find(uplink, pilots), coupling(uplink, pilots), np.zeros(uplink.users))
        first = first.starting(-min(0.5, first.width.min() / 4))
        power = first.profile(received, pilots, noise_variance)
        # Peaks stand for paths, and a strong user counts no more than a weak one.
        share = power / np.maximum(power.sum(axis=1, keepdims=True), 1e-300)
        users, places = np.nonzero(share > 0.2 / uplink.taps)
        return first.around(users, first.taps[places], np.sqrt(share[users, places]), 1.0)

    @cached_property
    def width(self) -> Array:
        """(user,): the length of each window, in taps."""
        return np.array([self.aliases.following(user)[1] for user in range(self.uplink.users)])

    @property
    def taps(self) -> Array:
        """(tap,): one period of whole taps that covers every window."""
        return np.ceil(self.start.min()) + np.arange(self.uplink.delay_bins)

    @cached_property
    def mask(self) -> Array:
        """(user, tap) over ``taps``: which lie in the window of a user who sounds."""
        sounds = np.einsum("kk->k", self.coupled[..., 0]) > 0
        inside = (self.taps >= self.start[:, None]) & (self.taps < (self.start + self.width)[:, None])
        return np.asarray(inside & sounds[:, None])

    def starting(self, start: Array | float) -> "DelayWindows":
        """Return the windows with another start."""
        return DelayWindows(self.uplink, self.aliases, self.coupled, np.full(self.uplink.users, start))

    def around(self, users: Array, taps: Array, weights: Array, blur: float) -> "DelayWindows":
        """Return the windows that start just before the given paths do, whose taps are known to within ``blur``.

        A receiver times all its users alike, so those who share a sequence share a start. It is the one from which
        the paths look most like a profile: one that decays, or one that is flat and then ends.
        """
        start, width = self.start.copy(), self.width
        family = np.arange(self.uplink.users)
        np.minimum.at(family, self.aliases.user, self.aliases.other)
        least = np.array([width[family == label].min() for label in family])
        for length in np.unique(least):
            own = least[users] == length
            # A path late in a long window may be early in the next one.
            delays = np.where(taps[own] > width[users[own]] - length / 2, taps[own] - width[users[own]], taps[own])
            usable = delays < length
            start[least == length] = _onset(delays[usable], weights[own][usable], length, blur, self.uplink.taps)
        return self.starting(start)

    def hand_over(self, prior: Prior) -> Prior:
        """Give each path that a fit has pressed against a window's edge to the user beyond that edge.

        It stands for a path on the other side, whose owner would otherwise never see the whole of it.
        """
        owner, tap, close = prior.owner.copy(), prior.tap.copy(), self.uplink.fine_factors[2] / 20
        for user in range(self.uplink.users):
            after, lag = self.aliases.following(user)
            late = (prior.owner == user) & (prior.tap > self.start[user] + lag - close)
            early = (prior.owner == after) & (prior.tap < self.start[after] + close)
            owner[late], tap[late] = after, prior.tap[late] - lag
            owner[early], tap[early] = user, prior.tap[early] + lag
        return replace(prior, owner=owner, tap=tap).take(np.argsort(owner, kind="stable"))

    def faint(self, user: int, residual: Array, pilots: Array, axes: Array) -> Array:
        """Return the power at each of ``taps`` that shows only along the user's own (antenna, direction) ``axes``.

        Other users' estimates absorb most of a path that the model lacks, and the rest is lost among all antennas.
        """
        if not axes.shape[1]:
            return np.zeros(len(self.taps))
        axes, singular, _ = svd(axes)
        along = axes[:, singular > 0.7].conj().T.astype(residual.dtype) @ residual
        along = (
            hermitian_power(spatial_covariance(along) + 1e-9 * np.eye(along.shape[1]), -0.5).astype(along.dtype) @ along
        )
        spectrum = delay_spectrum(self.uplink, along, pilots[..., [user], :])[0, self.taps.astype(int) % len(self.taps)]
        usual = np.median(spectrum)
        wander = max(1.5 * np.median(np.abs(spectrum - usual)), 1.5 * usual / np.sqrt(along[..., 0].size))
        peaks = (spectrum > usual + 5 * wander) & (spectrum >= np.maximum(np.roll(spectrum, 1), np.roll(spectrum, -1)))
        return np.asarray(self.mask[user] * peaks * (spectrum - usual) / self.coupled[user, user, 0])

    def profile(self, values: Array, pilots: Array, noise_variance: float) -> Array:
        """Return the power at each of ``taps``, (user, tap), that stands out of the noise and the other users."""
        uplink, mask, places = self.uplink, self.mask, self.taps.astype(int) % self.uplink.delay_bins
        transfer = scipy.fft.rfft(self.coupled).conj().transpose(2, 0, 1).copy()

        def blur(power: Array) -> Array:  # a convolution, which does not mind where the period starts
            mixed = (transfer @ scipy.fft.rfft(power * mask).T[:, :, None])[..., 0].T
            return np.asarray(scipy.fft.irfft(mixed, uplink.delay_bins) * mask)

        gain = np.einsum("kk->k", self.coupled[..., 0])[:, None]
        observed = delay_spectrum(uplink, values, pilots)[:, places] * mask
        target = observed - noise_variance * np.sqrt(gain) * mask
        power = _nonnegative_fit(blur, target)
        # Whatever else lands on a tap, noise or other users, sets the weakest path that can be seen there.
        # Antennas do not fade independently, so how far that wanders is taken from the fit, where it is more.
        least, empty = 1 / np.sqrt(values[..., 0].size), mask & (power == 0) & (observed > 0)
        miss = (target - blur(power))[empty] / observed[empty]
        wander = np.clip(1.5 * np.std(miss) if len(miss) else 0, least, least + 0.05) * observed
        # A path between two taps is shared by them.
        whole = power + np.maximum(np.roll(power, 1, axis=1), np.roll(power, -1, axis=1))
        seen = (whole * gain > 4 * wander) & (power > whole / 10) & (power > 1e-6 * power.sum(axis=1, keepdims=True))
        return np.asarray(power * seen)


def _nonnegative_fit(blur: Callable[[Array], Array], target: Array) -> Array:
    """Return the p ≥ 0 with the least ½·p·blur(p) − target·p, by accelerated projected gradient.

    That is the profile whose covariance over tones is nearest the data's.
    """
    step = 1 / np.maximum(blur(np.ones_like(target)), 1e-300)
    power = ahead = np.zeros_like(target)
    for count in range(_FIT_STEPS):
        before, power = power, np.maximum(ahead + step * (target - blur(ahead)), 0)
        ahead = power + count / (count + 3) * (power - before)
    return power


def _onset(taps: Array, weights: Array, length: float, blur: float, prefix: int) -> float:
    """Return where windows of ``length`` start, for paths at ``taps`` on a circle of that length."""
    guard = min(0.5, length / 4)
    if not len(taps):
        return -guard
    order = np.argsort(taps % length)
    taps, weights = (taps % length)[order], weights[order]
    holes = (taps - np.roll(taps, 1)) % length + length * (np.ptp(taps) == 0)
    after = (taps - taps[:, None] + blur / 2) % length  # (first path, path)
    decays = np.log(after @ weights / weights.sum() + blur) + 1
    cost = weights.sum() * np.minimum(decays, np.log(length - holes + 2 * blur))
    # The first path comes near zero, and is more often late than early.
    firsts = np.where(taps > 0.6 * length, taps - length, taps)
    cost += np.where(firsts < 0, -firsts, firsts / 2) * 4 / min(length, prefix)
    best = cost.argmin()
    first, hole = firsts[best], holes[best]
    start = first - max(hole / 4, min(guard, hole / 2))
    if hole < length / 8 or (hole < 2 * guard + blur and abs(first) <= blur):
        since = (taps - taps[:, None] + length / 2) % length - length / 2
        before, onset = ((np.abs(since - centre) < 1.5 * blur) @ weights**2 for centre in (-2 * blur, blur))
        step = best if before[best] < onset[best] else np.argmax(onset - before / _SHARP)
        if before[step] < _SHARP * onset[step]:  # what lies before such a step is the tail of the window before
            # A path between two taps puts some of its power on the earlier one.
            early = firsts[step] - (guard if holes[step] > 1.5 * blur else blur)
            return -guard if 0 <= firsts[step] <= blur else float(early)
        if hole < 2 * guard + blur and abs(first) <= blur:
            return -guard
        # Timing that varies, or a filter, gives the profile a rising edge. The start goes in the valley before it.
        tried = first - np.linspace(0, length / 3, 64)
        distance = (tried[:, None] - taps + length / 2) % length - length / 2
        nearby = np.exp(-((distance / max(blur, length / 24)) ** 2)) @ weights**2
        return float(tried[np.argmin(nearby + 1e-3 * nearby[0] * np.abs(tried + guard) / length)])
    # A path soon after zero is the user's own, if only a hole lies between.
    return float(min(start, -guard) if first - hole < -2 * guard else start)
