"""What precoders and channel estimates are worth on the downlink."""

from typing import Any

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.checks import finite_array, variances
from igops.errors import InputError


def spectral_efficiency(weights: Any, channels: Any, *, noise_variance: Any) -> Array:
    """Return each user's log₂(1 + SINR) in bit/s/Hz, as the mean over tones.

    Parameters
    ----------
    weights, channels
        (user, antenna, tone). User k hears the sum over antennas of channels[k]·weights[j] from stream j.
    noise_variance
        At each user, on one tone: one number, or (user,).
    """
    weights, channels = _alike("weights", weights, channels)
    noise = user_noise(noise_variance, len(channels))
    gains = squared_magnitude(channels.transpose(2, 0, 1) @ weights.transpose(2, 1, 0))
    interference = gains.sum(axis=2, where=~np.eye(len(channels), dtype=bool))
    return np.asarray(np.log1p(gains.diagonal(0, 1, 2) / (interference + noise)).mean(axis=0) / np.log(2))


def sgcs(estimate: Any, channels: Any) -> Array:
    """Return each user's squared generalised cosine similarity, abs(ĥᴴh)² / (‖ĥ‖²·‖h‖²), as the mean over tones.

    Both arguments are (user, antenna, tone). A tone on which either is zero counts as 0.
    """
    estimate, channels = _alike("estimate", estimate, channels)
    norms = np.linalg.norm(estimate, axis=1) * np.linalg.norm(channels, axis=1)
    return np.asarray(((np.abs(np.vecdot(estimate.mT, channels.mT)) / np.where(norms > 0, norms, 1)) ** 2).mean(1))


def user_channels(name: str, values: Any) -> Array:
    """Return a (user, antenna, tone) array, or the channels of a forecast or an estimate, checked."""
    array = finite_array(name, getattr(values, "channels", values))
    if array.ndim != 3 or not array.size:
        raise InputError(f"{name} has shape {array.shape}. Give one snapshot, as (user, antenna, tone).")
    return array


def user_noise(noise_variance: Any, users: int) -> Array:
    """Return the (user,) noise variance, checked."""
    noise = variances("noise_variance", noise_variance, allow_zero=False)
    if noise.shape not in ((), (users,)):
        raise InputError(f"noise_variance has shape {noise.shape}. Give one number, or one for each of {users} users.")
    return np.broadcast_to(noise, users)


def _alike(name: str, values: Any, channels: Any) -> tuple[Array, Array]:
    """Return both in double precision, since the squares of channels with path loss can underflow in single."""
    values, channels = user_channels(name, values), user_channels("channels", channels)
    if values.shape != channels.shape:
        raise InputError(
            f"{name} has shape {values.shape} and channels {channels.shape}. Give the same users, antennas and tones."
        )
    return values.astype(complex), channels.astype(complex)
