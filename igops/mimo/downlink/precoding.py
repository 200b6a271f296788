"""``precode``: checks its arguments, takes out the units, and finds beams for each set of tones that are alike."""

import numbers
from typing import Any

import numpy as np

from igops.arrays import Array, float_type, is_single
from igops.checks import finite_array, indices, variances
from igops.errors import InputError
from igops.mimo.downlink.beamformers import weighted_mmse, zero_forcing
from igops.mimo.downlink.scores import user_channels, user_noise
from igops.mimo.inference.estimate import ChannelEstimate
from igops.mimo.model.forecast import Forecast

_METHODS = ("wmmse", "rzf")
_PRECISION = float(np.finfo(np.float32).eps)  # of a forecast's covariance. An SNR beyond it, ±69 dB, is taken for that.


def precode(
    channels: Forecast | ChannelEstimate | Array,
    *,
    noise_variance: Any,
    method: str = "wmmse",
    power: float = 1.0,
    scheduled: Any = None,
    fairness: float = 0.1,
) -> Array:
    """Return (user, antenna, tone) weights. User k hears the sum over antennas of channels[k]·weights[j] from stream j.

    Parameters
    ----------
    channels
        A ``Forecast``, with the covariance of its error. A ``ChannelEstimate`` of one snapshot, whose expected error
        is taken as spatially white. Or (user, antenna, tone) channels, which are taken as exact.
    noise_variance
        At each user, on one tone, in the units of power · abs(channels)²: one number, or (user,).
    method
        "wmmse" is weighted MMSE, which shares out the power and steers the beams for the highest expected rates.
        "rzf" is regularised zero forcing with equal powers, which ignores the errors.
    power
        The total on each tone.
    scheduled
        The users to serve: their numbers, or a mask of (user,) or (user, tone). The weights of the others are zero, as
        are those of a user of whom nothing is known. By default all are served.
    fairness
        What "wmmse" aims for: from 0, the sum rate, which may starve a user, to 1, proportional fairness.
    """
    if method not in _METHODS:
        raise InputError(f"method must be 'wmmse' or 'rzf', not {method!r}.")
    if not (isinstance(fairness, numbers.Real) and 0 <= float(fairness) <= 1):
        raise InputError(f"fairness must be a number from 0 to 1, not {fairness!r}.")
    total = variances("power", power, allow_zero=False)
    if total.ndim:
        raise InputError("power must be one number: the total on each tone.")
    mean = user_channels("channels", channels)
    mean = np.ascontiguousarray(mean.transpose(2, 0, 1), float_type(single=is_single(mean.dtype), real=False))
    noise = user_noise(noise_variance, mean.shape[1]) / total
    covariances, sub_bands = _errors(channels if method == "wmmse" else None, mean)
    error_power = np.trace(covariances, axis1=2, axis2=3, dtype=complex).real
    served = _mask(scheduled, *mean.shape[:2]) & (mean.any(axis=2) | (error_power > 0)[sub_bands])
    alike: dict[tuple[int, bytes], list[int]] = {}
    for tone in np.flatnonzero(served.any(axis=1)):
        alike.setdefault((sub_bands[tone], served[tone].tobytes()), []).append(tone)
    weights = np.zeros_like(mean)
    for tones in alike.values():
        users = np.flatnonzero(served[tones[0]])
        own, covariance = np.ix_(tones, users), covariances[sub_bands[tones[0]], users]
        weights[own] = _beams(mean[own], covariance, noise[users], method, fairness).conj() * float(total) ** 0.5
    return weights.transpose(1, 2, 0)


def _beams(channels: Array, covariance: Array, noise: Array, method: str, fairness: float) -> Array:
    """Scale each user to unit power, which changes no SINR, and return its beams."""
    parts, dtype = channels.view(channels.real.dtype), channels.dtype
    trace = np.trace(covariance, axis1=1, axis2=2, dtype=complex).real
    gain = (np.einsum("tua,tua->u", parts, parts, dtype=float) / len(parts) + trace) / channels.shape[2]
    scale = (gain**-0.5).astype(parts.dtype)[:, None]
    channels, noise = channels * scale, np.clip(noise / gain, _PRECISION, 1 / _PRECISION)
    if method == "rzf":
        return zero_forcing(channels, noise)
    # The noise must outweigh rounding: in Woodbury's identity 100 times, and in the covariance's least eigenvalues.
    noise = np.maximum(noise, _PRECISION * max(100, channels.shape[2]))
    try:
        return weighted_mmse(
            channels, (covariance * scale[..., None] * scale[..., None]).astype(dtype), noise, fairness
        )
    except np.linalg.LinAlgError:
        raise InputError("error_covariance is not positive semidefinite. Give E[e·eᴴ] of each error e.") from None


def _errors(source: Any, mean: Array) -> tuple[Array, Array]:
    """Return the (sub-band, user, antenna, antenna) error covariance, and each tone's sub-band."""
    tones, users, antennas = mean.shape
    if isinstance(source, Forecast):
        covariances = finite_array("error_covariance", source.error_covariance)
        if covariances.shape[1:] != (users, antennas, antennas) or np.shape(source.sub_bands) != (tones,):
            raise InputError(
                f"The forecast's error_covariance has shape {covariances.shape} and its sub_bands "
                f"{np.shape(source.sub_bands)}. Its channels need (sub-band, {users}, {antennas}, {antennas}) and "
                f"({tones},). To leave out users or tones, give scheduled."
            )
        return covariances, indices("sub_bands", source.sub_bands, len(covariances))
    white = np.zeros(users)
    if isinstance(source, ChannelEstimate):
        error = np.minimum(np.nan_to_num(source.expected_error), 1 - _PRECISION)
        white = error / (1 - error) * np.mean(np.abs(mean).astype(float) ** 2, axis=(0, 2))
    return white[None, :, None, None] * np.eye(antennas), np.zeros(tones, int)


def _mask(scheduled: Any, tones: int, users: int) -> Array:
    """Return who is scheduled, in a shape that broadcasts to (tone, user)."""
    chosen = np.ones(users, bool) if scheduled is None else np.asarray(scheduled)
    if chosen.dtype != bool:
        named = indices("scheduled", chosen, users)
        if len(np.unique(named)) < len(named):
            raise InputError("scheduled names a user twice. Give each number once, or a mask of True and False.")
        return np.isin(np.arange(users), named)
    if chosen.shape not in ((users,), (users, tones)):
        raise InputError(f"scheduled has shape {chosen.shape}. Give a mask of ({users},) or ({users}, {tones}).")
    return chosen.T
