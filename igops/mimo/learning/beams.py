"""Robust beam power: each user's own taps, chosen from the data, and smoothed for paths off the grid."""

import numpy as np
import scipy.ndimage

from igops.arrays import Array
from igops.mimo.learning.channels import noise_in, usable
from igops.mimo.learning.kl_fit import (
    fit_beam_power,
    pilot_periodogram,
    smooth_beams,
    smooth_taps,
)
from igops.mimo.learning.windows import DelayWindows
from igops.mimo.model.prior import Prior
from igops.mimo.system.delays import all_taps
from igops.mimo.system.uplink import Uplink
from igops.threads import in_parallel

_LEAST_SHARE, _LEAST_TAP = 1e-6, 1e-5  # of a user's power, for a column and a clean channel's tap. Choices.


def beams_from_channels(uplink: Uplink, channels: Array, noise_variance: float | None) -> Prior:
    """Return all users' prior from (snapshot, user, antenna, subcarrier) channels. Each sounds ones, alone."""

    def of_user(user: int) -> Prior:
        band, values, power = usable(uplink, channels[:, user])
        if not power:
            return Prior.empty(uplink, on_beams=True)
        whole, ones = np.zeros((*values.shape[:2], uplink.subcarriers), "F"), np.zeros((1, uplink.subcarriers), "D")
        whole[..., band.rows], ones[:, band.rows] = values, 1
        noise, alone = (
            noise_in(values) if noise_variance is None else noise_variance / power,
            uplink.with_users(1).with_pilots(ones),
        )
        windows = DelayWindows.find(alone, whole, ones, noise).starting(all_taps(uplink)[0])
        prior = beams_from_received(windows, whole, ones, noise)
        return prior.within(uplink, np.array([user]), np.arange(uplink.subcarriers)).scaled(power)

    return Prior.join(in_parallel(of_user, range(uplink.users), uplink.antennas >= 32, counted=True))


def beams_from_received(
    windows: DelayWindows,
    received: Array,
    pilots: Array,
    noise_variance: float,
    old: Prior | None = None,
    *,
    whole_prefix: bool = False,
) -> Prior:
    """Return all users' prior from (snapshot, antenna, subcarrier) received pilots.

    Where two users' paths look alike and ``old`` has either, the power is shared as it is there. With
    ``whole_prefix``, the taps of the cyclic prefix are fitted even where no power stands out.
    """
    uplink, coupled = windows.uplink, windows.coupled
    noise = noise_variance * np.sqrt(np.einsum("kk->k", coupled[..., 0]))
    profile = windows.profile(received, pilots, noise_variance)
    loud = profile > (0 if whole_prefix else _LEAST_TAP * profile.sum(axis=1, keepdims=True))
    occupied = scipy.ndimage.maximum_filter1d(loud, 3 if whole_prefix else 7, mode="wrap")
    if whole_prefix:
        occupied |= (windows.taps >= -1) & (windows.taps < uplink.taps + 3)
    occupied &= windows.mask
    first = windows.taps[0]
    if old is not None:
        place = np.round(old.tap - first).astype(int) % occupied.shape[1]
        occupied[old.owner, place] = True
    if not occupied.any():
        return Prior.empty(uplink, on_beams=True)
    users, position = np.nonzero(occupied)
    # The fit is slow to move power between users, so it starts from their profiles.
    taps, smooth = first + position, profile + 0.1 * (np.roll(profile, 1, axis=1) + np.roll(profile, -1, axis=1))
    start = np.tile((smooth + 0.003 * smooth.max(axis=1, keepdims=True) + 1e-9)[users, position], (uplink.beams, 1))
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


def _smoothed_prior(uplink: Uplink, power: Array, users: Array, taps: Array, least: Array) -> Prior:
    """Return the prior of (beam, path) power, without the entries under ``least``, (path,)."""
    power = smooth_beams(uplink, power) @ smooth_taps(users, taps)
    beam, path = np.nonzero(power > least)
    prior = Prior(uplink, users[path], taps[path], power[beam, path], beam, np.zeros(uplink.users))
    prior = prior.take(np.lexsort((prior.tap, beam, prior.owner)))
    return prior.keep(prior.power > _LEAST_SHARE * prior.user_power[prior.owner])
