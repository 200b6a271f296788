"""Which delays a user's paths may have, and how well the pilots tell two paths apart."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from igops.arrays import Array, squared_magnitude
from igops.mimo.statistics.prior import Prior
from igops.mimo.system.pilots import pilot_groups
from igops.mimo.system.uplink import Uplink


def all_taps(uplink: Uplink, steps: int = 1) -> Array:
    """Return one whole period of delays in taps, ``steps`` to a tap, starting a little before zero."""
    period = uplink.delay_bins // max(1, int(np.gcd.reduce(np.diff(uplink.subcarrier_indices))))
    early = max(0, period - uplink.taps) // 5
    return np.arange(period * steps) / steps - early


def near(taps: Array, others: Array, distance: float) -> Array:
    """Say of each tap whether one of ``others`` lies within ``distance``."""
    return np.any(np.abs(taps[:, None] - others) <= distance, axis=1)


def lateness(uplink: Uplink, taps: Array) -> Array:
    """Return how far each tap lies outside the cyclic prefix. Early paths are rarer, so they count more."""
    return np.maximum(taps - (uplink.taps - 1), 0) + 3 * np.maximum(-taps, 0)


def coupling(uplink: Uplink, pilots: Array) -> Array:
    """Return the mean over snapshots of abs(bᴴb′)², as (user, user′, (tap′ − tap) mod ``delay_bins``).

    b is what a path of ``user`` at ``tap`` puts on the subcarriers.
    """
    groups = pilot_groups(pilots, 1)
    total = np.zeros((uplink.users, uplink.users, uplink.delay_bins))
    products = np.zeros(total.shape, np.complex128)
    for snapshots, sent in groups:
        products[..., uplink.subcarrier_indices % uplink.delay_bins] = sent.conj()[:, None] * sent
        total += len(snapshots) * squared_magnitude(scipy.fft.fft(products))
    return total / sum(len(snapshots) for snapshots, _ in groups)


@dataclass(frozen=True, eq=False)
class DelayWindows:
    """The taps at which received pilots are put down to each user.

    Where two users' paths look alike, as on neighbouring cyclic shifts, the tap goes to the one for whom it
    lies nearer the cyclic prefix.
    """

    uplink: Uplink
    coupled: Array  # from ``coupling``
    spectrum: Array  # from ``delay_spectrum``
    alike: Array  # (3, pair): user, other, and the lag at which the other's path looks like the user's
    late: Array  # (tap,) over ``all_taps``: ``lateness``, allowing for a common timing offset
    mask: Array  # (user, tap) over ``all_taps``

    @classmethod
    def find(cls, uplink: Uplink, received: Array, pilots: Array) -> "DelayWindows":
        """Return the windows for (snapshot, antenna, subcarrier) data and their pilots."""
        coupled, spectrum = coupling(uplink, pilots), delay_spectrum(uplink, received, pilots)
        norms = np.sqrt(np.einsum("kk->k", coupled[..., 0]))
        peaks = (coupled > np.roll(coupled, 1, axis=2)) & (coupled >= np.roll(coupled, -1, axis=2))
        # At a fine factor of 2, a path half a tap off another still shares 0.81 of its power.
        alike = np.array(np.nonzero(peaks & (coupled > 0.75 * np.outer(norms, norms)[..., None])))
        taps = all_taps(uplink).astype(int)
        late = lateness(uplink, taps - _timing_offset(uplink, spectrum))
        cost = np.full(uplink.delay_bins, np.inf)
        cost[taps] = late
        mask = np.repeat((norms > 0)[:, None], len(taps), axis=1)
        for user, _, lag in alike.T:
            mask[user] &= late <= cost[(taps + lag) % uplink.delay_bins]
        return cls(uplink, coupled, spectrum, alike, late, mask)

    def holds(self, users: Array | int, taps: Array) -> Array:
        """Say of each path whether it lies in its user's window. ``taps`` may be fractional or infinite."""
        # Between two windows, a path is likelier to be late than early, as in ``lateness``.
        position = np.floor(np.nan_to_num(taps, posinf=1e9) + 0.25 - all_taps(self.uplink)[0]).astype(int)
        inside = (position >= 0) & (position < self.mask.shape[1])
        return inside & self.mask[users, position * inside]

    def seen_by(self, user: int, users: Array, taps: Array) -> Array:
        """Return the tap at which each path looks like one of ``user``, or infinity if there is none."""
        bins, middle = self.uplink.delay_bins, self.uplink.taps / 2
        result = np.full(len(taps), np.inf)
        for _, other, lag in self.alike.T[self.alike[0] == user]:
            seen = (taps - lag - middle + bins / 2) % bins - bins / 2
            nearer = (users == other) & (np.abs(seen) < np.abs(result - middle))
            result[nearer] = seen[nearer] + middle
        return result

    def on(self, received: Array, pilots: Array) -> "DelayWindows":
        """Return the same windows with the spectrum of other data."""
        return replace(self, spectrum=delay_spectrum(self.uplink, received, pilots))

    def cut_short(self, prior: Prior) -> Array:
        """Return the users who still have power near the tap at which another user's window begins."""
        user, other, _ = self.alike
        ending = ~self.holds(prior.owner, prior.tap + self.uplink.taps / 3) & (prior.tap > 0)
        share = prior.per_user(prior.power * ending) / np.maximum(prior.user_power, 1e-300)
        return np.intersect1d(np.flatnonzero(share > 0.03), user[user != other])

    def confused(self) -> Array:
        """Return the users whose first tap is another user's too."""
        user, other, lag = self.alike
        return np.unique(user[(user != other) & (lag == 0)])


def _timing_offset(uplink: Uplink, spectrum: Array) -> int:
    """Return the negative tap at which most users' power begins, or 0."""
    taps = all_taps(uplink).astype(int)
    early = (taps >= -uplink.taps // 2) & (taps < max(1, uplink.taps // 2))
    shares = spectrum[:, early] - spectrum[:, early].min(axis=1, keepdims=True)
    typical = np.quantile(shares / np.maximum(shares.max(axis=1, keepdims=True), 1e-300), 0.4, axis=0)
    onset = int(taps[early][np.argmax(typical >= 0.6 * typical.max())])
    clear = uplink.users > 2 and onset > taps[early][0] + 1 and typical.max() > 0.4
    return onset - 1 if clear and onset < -0.4 * uplink.fine_factors[2] else 0


def delay_spectrum(uplink: Uplink, values: Array, pilots: Array) -> Array:
    """Return the mean over snapshots and antennas of abs(bᴴy)², as (user, tap) over ``all_taps``."""
    bins = uplink.delay_bins
    lags = ((uplink.subcarrier_indices[:, None] - uplink.subcarrier_indices) % bins).ravel()
    sums = np.zeros((uplink.users, bins), np.complex128)
    for snapshots, sent in pilot_groups(pilots, len(values)):
        rows = values[snapshots].reshape(-1, uplink.subcarriers).astype(np.complex128)
        covariance = rows.T @ rows.conj()
        for user, pilot in enumerate(sent):
            matched = (pilot.conj()[:, None] * covariance * pilot).ravel()
            sums[user] += np.bincount(lags, matched.real, bins) + 1j * np.bincount(lags, matched.imag, bins)
    spectrum = scipy.fft.ifft(sums, norm="forward").real[:, all_taps(uplink).astype(int)]
    return np.maximum(spectrum, 0) / (len(values) * uplink.antennas)
