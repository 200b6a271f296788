"""Robust beam power: each user's own taps, chosen from the data, and smoothed for paths off the grid."""

import numpy as np
import scipy.fft

from igops.arrays import Array, squared_magnitude
from igops.mimo.statistics.learning.delays import Band, DelaySearch
from igops.mimo.statistics.learning.kl_fit import (
    beam_periodogram,
    fit_beam_power,
    matched_gains,
    multiplicative_fit,
    pilot_periodogram,
    smooth_beams,
    smooth_taps,
)
from igops.mimo.statistics.learning.windows import DelayWindows, all_taps
from igops.mimo.statistics.prior import Prior
from igops.mimo.system.uplink import Uplink

_LEAST_SHARE = 1e-6  # of a user's power, for a column to be kept


def beams_from_channels(uplink: Uplink, user: int, channels: Array, noise_variance: float | None) -> Prior:
    """Return one user's prior from its (snapshot, antenna, subcarrier) channels of unit mean power."""
    found = DelaySearch(Band.whole(uplink), channels, noise_variance, floor=1e-4).on_grid(all_taps(uplink))
    taps = np.unique(found.taps[:, None] + np.arange(-1, 2))
    delays = uplink.delay_matrix(taps)
    periodogram = beam_periodogram(uplink, matched_gains(channels, delays))
    coupled = squared_magnitude(delays.conj().T @ delays)
    power = fit_beam_power(uplink, periodogram, coupled, found.noise_variance * uplink.subcarriers)
    return _smoothed_prior(uplink, power, np.full(len(taps), user), taps, np.zeros(len(taps)))


def beams_from_received(
    windows: DelayWindows, received: Array, pilots: Array, noise_variance: float, old: Prior | None = None
) -> Prior:
    """Return all users' prior from (snapshot, antenna, subcarrier) received pilots.

    Where two users' paths look alike and ``old`` has either, the power is shared as it is there.
    """
    uplink, coupled = windows.uplink, windows.coupled
    noise = noise_variance * np.sqrt(np.einsum("kk->k", coupled[..., 0]))
    occupied = _occupied(windows, len(received), noise)
    first = all_taps(uplink)[0]
    if old is not None:
        place = np.round(old.tap - first).astype(int) % occupied.shape[1]
        occupied[old.owner, place] = True
    users, position = np.nonzero(occupied)
    taps, start = first + position, None
    if old is not None:
        start = np.zeros((uplink.beams, len(users)))
        path = np.cumsum(occupied).reshape(occupied.shape) - 1
        np.add.at(start, (old.spatial, path[old.owner, place]), old.variance)
        start += 1e-5 * old.variance.sum() / uplink.users * windows.mask[users, position]
    periodogram = pilot_periodogram(uplink, received, pilots, users, taps)
    between = coupled[users[:, None], users, (taps - taps[:, None]).astype(int) % uplink.delay_bins]
    power = fit_beam_power(uplink, periodogram, between, noise[users], start=start)
    # The periodogram of noise alone wanders by 1/√snapshots, and the fit spreads that over the grid.
    elements = uplink.array.rows * uplink.array.columns
    least = 0.1 * noise[users] / (between.diagonal() * elements * np.sqrt(len(received)))
    return _smoothed_prior(uplink, power, users, taps, least)


def _occupied(windows: DelayWindows, snapshots: int, noise: Array) -> Array:
    """Return a (user, tap) mask over ``all_taps``: the cyclic prefix, and the other taps that hold power."""
    uplink, coupled, allowed, late = windows.uplink, windows.coupled, windows.mask, windows.late
    taps = all_taps(uplink).astype(int)
    transfer = scipy.fft.rfft(coupled).conj()

    def blur(power: Array) -> Array:
        circle = np.zeros((uplink.users, uplink.delay_bins))
        circle[:, taps] = power
        mixed = np.einsum("kjf,jf->kf", transfer, scipy.fft.rfft(circle))
        return scipy.fft.irfft(mixed, uplink.delay_bins)[:, taps] * allowed

    observed = windows.spectrum * allowed
    power = multiplicative_fit(observed, blur, noise[:, None], allowed / (1 + late) ** 2, 400)
    # Whatever else lands on a tap, noise or other users, sets the weakest path that can be seen there.
    gain = np.einsum("kk->k", coupled[..., 0])[:, None]
    wander = observed / np.sqrt(snapshots * uplink.antennas)
    seen = (power * gain > 3 * wander) & (power > 1e-5 * power.sum(axis=1, keepdims=True))
    seen |= np.roll(seen, 1, axis=1) | np.roll(seen, -1, axis=1)
    return allowed & (seen | (late <= 3))


def _smoothed_prior(uplink: Uplink, power: Array, users: Array, taps: Array, least: Array) -> Prior:
    """Return the prior of (beam, path) power, without the entries under ``least``, (path,)."""
    power = smooth_beams(uplink, power) @ smooth_taps(users, taps)
    beam, path = np.nonzero(power > least)
    prior = Prior(uplink, users[path], taps[path], power[beam, path], beam, np.zeros(uplink.users))
    prior = prior.take(np.lexsort((prior.tap, beam, prior.owner)))
    return prior.keep(prior.power > _LEAST_SHARE * prior.user_power[prior.owner])
