"""Mistakes in how a recording was described, which no estimate can mend."""

from typing import NamedTuple

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.receiver.messages import name_all, name_users
from igops.mimo.receiver.noise import NoiseShape, spatial_covariance
from igops.mimo.receiver.spectrum import delay_spectrum
from igops.mimo.system.delays import separate_groups
from igops.mimo.system.uplink import Uplink

_SNAPSHOTS, _WIDE = 24, 1000  # caps on the work: snapshots, and the subcarriers beyond which fewer antennas serve
_LEAST_TONES = 24  # under which a delay spectrum says too little. A choice.
# Half of the band in the wrong place halves the sharpness or worse, so the limit lies between.
_SHARPER = 1.4
# Where users fill the delays, 39 of 40 built-in drops gained over 1.1. With so many antennas times snapshots, 600 sets
# of right data gained 1.08 at most.
_SUSPECT, _MANY = 1.1, 32
_LEAST_STRUCTURE = 0.25  # of that in the covariance over tones, which right pilots turn into delays in full. A choice.


class Mistake(NamedTuple):
    """What to tell the user, and whether it leaves nothing to learn from."""

    message: str
    fatal: bool


def find_mistake(uplink: Uplink, received: Array, pilots: Array) -> Mistake | None:
    """Return the mistake that (snapshot, antenna, subcarrier) data show under their pilots, if any."""
    step = -(-len(received) // _SNAPSHOTS)
    values, pilots = received[::step].astype(np.complex128), pilots if pilots.ndim == 2 else pilots[::step]
    if not values.any():
        return None
    values /= np.abs(values).max()
    if len(copies := _copies(values)):
        return Mistake(
            f"The data of {name_all('antenna', copies)} are identical copies of another antenna's, noise included. "
            "Check how the recording was exported or reshaped.",
            False,
        )
    if pilots.reshape(-1, uplink.subcarriers).any(axis=0).sum() < _LEAST_TONES:
        return None
    if uplink.subcarriers > _WIDE:
        values = values[:, :: max(values[..., 0].size // _MANY, 1)]
    # Neither a spur nor one loud antenna may pass for structure.
    shape = NoiseShape.measure(values, directions=False)
    values = shape.whiten(values)
    values /= np.sqrt(shape.tones)
    groups = [(users, _structure(values[..., tones])) for users, tones in separate_groups(pilots)]

    def unmatched(sharpness: Array) -> list[Array]:
        """Return the groups whose tones hold structure that their pilots do not turn into delays."""
        return [
            users
            for users, structure in groups
            if structure > 3 and sharpness[users].max() < min(1, _LEAST_STRUCTURE * structure / len(users))
        ]

    sharpness, error = _sharpness(uplink, values, pilots)
    for moved in (np.fft.fftshift(values, -1), np.fft.ifftshift(values, -1))[: 1 + uplink.subcarriers % 2]:
        other = _sharpness(uplink, moved, pilots)[0]
        gain = (other.sum() - 3 * error.sum()) / max(sharpness.sum(), 0.02 * len(other))
        if gain > (_SUSPECT if values[..., 0].size >= _MANY else _SHARPER) and not unmatched(other):
            return Mistake(
                "The received values fit the pilots better with the two halves of the band swapped. One of them is "
                "in FFT order: apply np.fft.fftshift to it, or give the subcarriers' indices in the order of the data.",
                gain > _SHARPER,
            )
    if not (wrong := unmatched(sharpness)):
        return None
    return Mistake(
        f"There is a strong signal on the tones of {name_users(np.sort(np.concatenate(wrong)))}, but it was not sent "
        "with those pilots. Check the sequence (its root, group and length) and the order of the subcarriers.",
        len(wrong) == len(groups),
    )


def _copies(values: Array) -> Array:
    """Return the antennas that repeat an earlier one. So does a noise-free wave, whose snapshots are alike."""
    covariance = spatial_covariance(values)
    power = covariance.diagonal().real
    alike = (power[:, None] + power - 2 * covariance.real < 1e-12 * power) & (power > 0)
    copies = np.flatnonzero(np.tril(alike, -1).any(axis=1))
    if not len(copies) or values.shape[2] < 2:
        return copies[:0]
    singular = np.linalg.svd(values[:, copies[0]], compute_uv=False)
    return copies if singular[-1] > 1e-5 * singular[0] else copies[:0]


def _sharpness(uplink: Uplink, values: Array, pilots: Array) -> tuple[Array, Array]:
    """Return the variance of each user's delay spectrum over its squared mean, (user,), and the error of that.

    Noise would add to the variance, so it is taken between two halves of the data.
    """
    heard = [pilots[first::2].any(axis=(0, 2)) for first in (0, 1)] if pilots.ndim == 3 else [True, True]
    if len(values) > 1 and np.array_equal(*heard):  # users who take turns may be missing from a half
        halves = [(values[first::2], pilots if pilots.ndim == 2 else pilots[first::2]) for first in (0, 1)]
    else:
        halves = [(values[:, first::2] if values.shape[1] > 1 else values, pilots) for first in (0, 1)]
    spectra = np.array([delay_spectrum(uplink, *half) for half in halves])
    one, two = spectra / np.maximum(spectra.mean(axis=2, keepdims=True), 1e-300) - spectra.any(axis=2, keepdims=True)
    tones = np.maximum((pilots != 0).reshape(-1, *pilots.shape[-2:]).any(axis=0).sum(axis=1), 1)
    scatter = np.mean((one - two) ** 2, axis=1) / 2
    return np.mean(one * two, axis=1), np.sqrt(np.mean(one**2 + two**2, axis=1) * scatter / (2 * tones))


def _structure(values: Array) -> float:
    """Return the same variance for the eigenvalues of the covariance over tones, which needs no pilots."""
    rows = values.reshape(-1, values.shape[2])
    one, two = (values[::2], values[1::2]) if len(values) > 1 else (rows[::2], rows[1::2])
    one, two = (half.reshape(-1, values.shape[2]) for half in (one, two))
    energy = squared_magnitude(one).sum() * squared_magnitude(two).sum()
    return float(squared_magnitude(one @ two.conj().T).sum() * values.shape[2] / energy - 1) if energy else 0.0
