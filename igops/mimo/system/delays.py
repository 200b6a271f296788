"""The delay axis, and how well a set of pilots tells two paths on it apart."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from igops.arrays import Array, squared_magnitude
from igops.mimo.system.pilots import pilot_groups
from igops.mimo.system.uplink import Uplink

_COMPARED_SETS = 12  # of pilots that change. A cap on the work.


def all_taps(uplink: Uplink, steps: int = 1) -> Array:
    """Return one whole period of delays in taps, ``steps`` to a tap, starting a little before zero."""
    period = uplink.delay_bins // max(1, int(np.gcd.reduce(np.diff(uplink.subcarrier_indices))))
    early = max(0, period - uplink.taps) // 5
    return np.arange(period * steps) / steps - early


def near(taps: Array, others: Array, distance: float) -> Array:
    """Say of each tap whether one of ``others`` lies within ``distance``."""
    others = np.sort(others)
    return np.asarray(others.searchsorted(taps + distance, "right") > others.searchsorted(taps - distance))


@dataclass(frozen=True, eq=False)
class Band:
    """Some of an uplink's subcarriers, and how strongly each is seen."""

    uplink: Uplink
    rows: Array  # (seen,): positions on the subcarrier axis
    weight: Array  # (seen,)

    @classmethod
    def of(cls, uplink: Uplink, rows: Array | None = None) -> "Band":
        """Return the given subcarriers, or all, with equal weights."""
        rows = np.arange(uplink.subcarriers) if rows is None else rows
        return cls(uplink, rows, np.ones(len(rows)))

    @cached_property
    def indices(self) -> Array:
        """(seen,): the subcarrier indices."""
        return self.uplink.subcarrier_indices[self.rows]

    @cached_property
    def energy(self) -> float:
        """The squared norm of a path."""
        return float(self.weight @ self.weight)

    @cached_property
    def slope(self) -> Array:
        """(seen,): the phase that a tap of delay adds, in radians, from the band's centre."""
        centred = self.indices - self.indices @ self.weight**2 / self.energy
        return -2 * np.pi * centred / self.uplink.delay_bins

    @cached_property
    def resolution(self) -> float:
        """The taps between two paths that are orthogonal on a flat band of the same rms width."""
        width = np.sqrt(12 * self.slope**2 @ self.weight**2 / self.energy)
        return float(2 * np.pi / max(width, 2 * np.pi / self.uplink.delay_bins))

    @cached_property
    def comb(self) -> tuple[Array, float]:
        """Each tone's place on the widest comb that holds them all, (seen,), and the taps after which delays repeat."""
        stride = max(1, int(np.gcd.reduce(np.diff(self.indices))))
        return (self.indices - self.indices.min()) // stride, self.uplink.delay_bins / stride

    @property
    def symmetric(self) -> bool:
        """Whether the band looks the same from either end."""
        order = np.argsort(self.indices)
        gaps, weight = np.diff(self.indices[order]), self.weight[order]
        return np.array_equal(gaps, gaps[::-1]) and np.allclose(weight, weight[::-1], rtol=1e-3)

    @property
    def taper(self) -> Array:
        """(seen,): a window that keeps a path's sidelobes over 20 dB down."""
        offset = self.indices - (self.indices.min() + self.indices.max()) / 2
        return np.cos(np.pi * offset / (1.1 * np.ptp(self.indices) + 1))

    def delays(self, taps: Array) -> Array:
        """Return the paths at ``taps``, (seen, tap)."""
        return self.weight[:, None] * np.exp(-2j * np.pi * np.outer(self.indices, taps) / self.uplink.delay_bins)


def separate_groups(pilots: Array) -> list[tuple[Array, Array]]:
    """Return (users, subcarrier positions) for each set of users who share no subcarrier with the rest.

    ``pilots`` is ([snapshot,] user, subcarrier). Users who never sound are in no group.
    """
    sounded = (pilots != 0).reshape(-1, *pilots.shape[-2:]).any(axis=0)
    linked, labels = sounded.astype(np.float32) @ sounded.T.astype(np.float32) > 0, np.arange(len(sounded))
    while np.any(linked & (labels < labels[:, None])):  # each user takes the lowest label among those that it meets
        labels = np.where(linked, labels, labels[:, None]).min(axis=1)
    members = (np.flatnonzero(labels == label) for label in np.unique(labels[sounded.any(axis=1)]))
    return [(users, np.flatnonzero(sounded[users].any(axis=0))) for users in members]


def coupling(uplink: Uplink, pilots: Array, steps: int = 1) -> Array:
    """Return the mean over snapshots of abs(bᴴb′)², as (user, user′, (tap′ − tap) mod ``delay_bins``).

    b is what a path of ``user`` at ``tap`` puts on the subcarriers. The last axis has ``steps`` entries to a tap.
    """
    groups, bins = pilot_groups(pilots, 1), uplink.delay_bins * steps
    total = np.zeros((pilots.shape[-2], pilots.shape[-2], bins))
    products = np.zeros(total.shape, np.complex128)
    for snapshots, sent in groups:
        products[..., uplink.subcarrier_indices % bins] = sent.conj()[:, None] * sent
        total += len(snapshots) * squared_magnitude(scipy.fft.fft(products))
    return total / sum(len(snapshots) for snapshots, _ in groups)


@dataclass(frozen=True, eq=False)
class Aliases:
    """The paths that pilots cannot tell apart: one of ``other`` at a tap is one of ``user``, ``lag`` taps later.

    Cyclic shifts of one sequence make such pairs, and a comb pairs a user with itself.
    """

    user: Array  # (pair,)
    other: Array  # (pair,)
    lag: Array  # (pair,), from 0 up to ``period``
    period: int

    @classmethod
    def find(cls, uplink: Uplink, pilots: Array) -> "Aliases":
        """Return the pairs under ([snapshot,] user, subcarrier) pilots."""
        steps, period = -(-2 // uplink.fine_factors[2]), uplink.delay_bins
        some = pilots if pilots.ndim == 2 else pilots[:: -(-len(pilots) // _COMPARED_SETS)]
        coupled = coupling(uplink, some, steps)
        norms = np.sqrt(np.einsum("kk->k", coupled[..., 0]))
        peaks = (coupled > np.roll(coupled, 1, axis=2)) & (coupled >= np.roll(coupled, -1, axis=2))
        peaks[..., 0] |= coupled[..., 0] >= coupled.max(axis=2)
        # On this grid, a path half a step off another still shares 0.81 of its power.
        user, other, place = np.nonzero(peaks & (coupled > 0.75 * np.outer(norms, norms)[..., None]))
        first = max(some.reshape(-1, *pilots.shape[-2:]), key=np.count_nonzero)
        lag, turn = -place / steps, 2 * np.pi * uplink.subcarrier_indices / period
        # What the grid missed is a slope in the phase.
        left = first[user].conj() * first[other] * np.exp(1j * np.outer(lag, turn))
        weight = np.abs(left)
        sloped = np.count_nonzero(weight, axis=1) > 1
        left, weight = left[sloped], weight[sloped]
        centred = turn - (weight @ turn / weight.sum(axis=1))[:, None]
        phase = np.angle(left * left.sum(axis=1, keepdims=True).conj())
        lag[sloped] -= np.sum(weight * centred * phase, axis=1) / np.sum(weight * centred**2, axis=1)
        return cls(user, other, np.round(lag, 6) % period, period)

    def following(self, user: int) -> tuple[int, float]:
        """Return the user whose delays begin next after those of ``user``, and how many taps later."""
        pairs = np.flatnonzero((self.user == user) & (self.lag > 0.5))
        if not len(pairs):
            return user, float(self.period)
        pair = pairs[self.lag[pairs].argmin()]
        return int(self.other[pair]), float(self.lag[pair])

    def widths(self, users: int) -> Array:
        """Return for each user the taps from its delays to the next ones."""
        return np.array([self.following(user)[1] for user in range(users)])

    def sequences(self, users: Array) -> list[dict[int, float]]:
        """Return those of ``users`` who send each sequence, each with its lag behind the first of them."""
        found: dict[int, dict[int, float]] = {}
        for user in users.tolist():
            pairs = np.flatnonzero((self.other == user) & np.isin(self.user, list(found)))
            leader, lag = (int(self.user[pairs[0]]), float(self.lag[pairs[0]])) if len(pairs) else (user, 0.0)
            found.setdefault(leader, {})[user] = lag
        return list(found.values())

    def confused(self) -> Array:
        """Return the users whose first tap is another user's too."""
        return np.unique(self.user[(self.user != self.other) & (np.minimum(self.lag, self.period - self.lag) <= 0.5)])
