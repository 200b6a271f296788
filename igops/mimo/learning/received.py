"""Learning from received pilots alone: find the receiver's faults, make a first guess, then part the users."""

from dataclasses import replace
from functools import partial

import numpy as np

from igops import progress
from igops.arrays import Array
from igops.errors import InputError
from igops.mimo.inference.prepared import SolverCache
from igops.mimo.learning.beams import beams_from_received
from igops.mimo.learning.group import TrainingGroup
from igops.mimo.learning.merge import pool_ports
from igops.mimo.learning.ownership import assign_paths, cut_short
from igops.mimo.learning.separation import separate
from igops.mimo.learning.stretches import find_stretches, learn_stretches
from igops.mimo.learning.wide import follow_paths, is_wide
from igops.mimo.learning.windows import DelayWindows
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.calibration import ArrayResponse
from igops.mimo.receiver.messages import name_users, warn
from igops.mimo.receiver.mistakes import find_mistake
from igops.mimo.receiver.noise import LEAST_NOISE, NoiseShape, blind_noise
from igops.mimo.receiver.snapshots import heard_pilots, mean_power
from igops.mimo.system.delays import Aliases, Band, separate_groups
from igops.mimo.system.uplink import Uplink

_GUESSED_COLUMNS = 800
_CALIBRATING_PATHS = 16


def learn_from_received(
    uplink: Uplink, received: Array, pilots: Array, kind: str, given: float | None, old: Prior | None
) -> tuple[Prior, float]:
    """Return the prior and the noise variance of (snapshot, antenna, subcarrier) data.

    ``old``, which the prior will be merged into, helps to tell the users apart.
    """
    if pilots.ndim == 3 and kind == "columns" and (stretches := find_stretches(uplink, pilots)):
        learn = partial(_learn_whole, kind=kind, given=given, old=None)
        return learn_stretches(uplink, received, pilots, stretches, learn)
    return _learn_whole(uplink, received, pilots, kind, given, old)


def _learn_whole(
    uplink: Uplink, received: Array, pilots: Array, kind: str, given: float | None, old: Prior | None
) -> tuple[Prior, float]:
    pilots = heard_pilots(received, pilots)
    if pilots.ndim == 3:
        kept = pilots.any(axis=(1, 2))
        received, pilots = _as_fixed(received[kept], pilots[kept])
    if not pilots.any():
        return Prior.empty(uplink, on_beams=kind == "beams"), 0.0
    wide = kind == "columns" and is_wide(uplink, pilots)
    if mistake := find_mistake(uplink, received[: 2 if wide else None], pilots):
        if mistake.fatal:
            raise InputError(mistake.message)
        warn(mistake.message)
    if wide:
        prior, noise = follow_paths(uplink, received, pilots)
        if old is None:
            groups = separate_groups(pilots)
            alike = [users[Aliases.find(uplink, pilots[users]).confused()] for users, _ in groups]
            _warn_of_confusion(np.concatenate(alike))
        return prior, noise if given is None else given
    received = received * pilots.any(axis=-2, keepdims=True)
    power, unit = mean_power(received), float(np.abs(pilots).max())
    values, pilots = (received / np.sqrt(power)).astype(np.complex64), pilots / unit
    old = None if old is None else old.scaled(unit**2 / power)
    prior, noise, windows, response = learn_in_noise(
        uplink, values, pilots, kind, None if given is None else given / power, old
    )
    if old is None:
        _warn_of_confusion(windows.aliases.confused())
    if old is None and len(cut := cut_short(prior, windows)):
        warn(
            f"The paths of {name_users(cut)} reach the end of the delay window, and any later ones can be told from "
            "the next user's only by their direction. Learn from pilots that change between snapshots, or put fewer "
            "users on a root."
        )
    if kind == "columns":
        prior = assign_paths(prior, windows, response, len(values), old)
    return pool_ports(prior).scaled(power / unit**2), noise * power if given is None else given


def _as_fixed(received: Array, pilots: Array) -> tuple[Array, Array]:
    """Return the snapshots as the first's pilots would give them, and those, if the rest differ only by their sequence.

    That is one phase on each tone for all users, as with 5G's group hopping. Otherwise return both as they are.
    """
    if not len(pilots) or np.all(pilots == pilots[0]):
        return received, pilots[0] if len(pilots) else pilots
    turn = np.exp(1j * np.angle(np.einsum("skl,kl->sl", pilots, pilots[0].conj())))[:, None]
    if np.abs(pilots - turn * pilots[0]).max() > 1e-5 * np.abs(pilots[0]).max():
        return received, pilots
    return received * turn.conj().astype(received.dtype), pilots[0]


def _warn_of_confusion(confused: Array) -> None:
    if len(confused):
        warn(
            f"The pilots of {name_users(np.sort(confused))} look alike, so their statistics cannot be told apart. "
            "Learn from channels, or from pilots that change between snapshots."
        )


def learn_in_noise(
    uplink: Uplink, values: Array, pilots: Array, kind: str, given: float | None, old: Prior | None
) -> tuple[Prior, float, DelayWindows, ArrayResponse]:
    """Return the prior with each path in the window where it was heard, the noise, the windows and the array."""
    groups = separate_groups(pilots)
    noises = [blind_noise(values[..., tones]) for _, tones in groups]
    # The first guess takes the antennas and tones that are far noisier than the rest out, and needs no more.
    screened = values.copy()
    for (_, tones), noise in zip(groups, noises, strict=True):
        gains = np.ones(1) if noise.antennas is None else np.minimum(noise.antennas.diagonal().real ** -0.5, 1)
        screened[..., tones] *= (gains[:, None] / np.sqrt(noise.tones)).astype(np.float32)
    level = min(noise.level for noise in noises) if given is None else max(given, LEAST_NOISE)
    windows = DelayWindows.find(uplink, screened, pilots, level)
    on_beams, response = kind == "beams", ArrayResponse.ideal(uplink.array)
    guess = beams_from_received(windows, screened, pilots, level, old if on_beams else None, whole_prefix=on_beams)
    if not len(guess.tap):
        return Prior.empty(uplink, on_beams=on_beams), level, windows, response
    if on_beams:
        # Where the users fill every direction, the blind measure holds some of their power.
        least = (
            SolverCache(guess.strongest(_GUESSED_COLUMNS)).noise_variance(screened, pilots) if given is None else level
        )
        return guess, min(level, least), windows, response
    guess, parts, levels = guess.strongest(_GUESSED_COLUMNS), [], []
    response = ArrayResponse.find(uplink.array, *_strong_paths(guess, values, pilots, groups, noises))
    waves = response.waves()
    for place, ((users, tones), noise) in enumerate(zip(groups, noises, strict=True)):
        noise = noise if given is None else replace(noise, level=level)
        least = noise.level / 4 if given is None else level  # the blind measure errs upward
        group = TrainingGroup(windows, users, tones, values[..., tones], pilots, noise, least)
        with progress.part(place / len(groups), (place + 1) / len(groups)):
            prior, found = separate(group, guess.of_users(users), waves)
        parts.append(prior)
        levels.append(found)
    return Prior.join(parts), float(np.average(levels, weights=[len(tones) for _, tones in groups])), windows, response


def _strong_paths(
    guess: Prior, values: Array, pilots: Array, groups: list[tuple[Array, Array]], noises: list[NoiseShape]
) -> tuple[Array, Array]:
    """Return the (path, snapshot, antenna) gains at a few strong delays of each user, and their noise covariance."""
    uplink, (users, taps, path) = guess.uplink, guess.paths
    band, weights = (
        Band.of(uplink, np.sort(np.concatenate([tones for _, tones in groups]))),
        np.zeros(uplink.subcarriers),
    )
    weights[band.rows] = band.taper
    for (_, tones), noise in zip(groups, noises, strict=True):
        weights[tones] /= noise.tones
    power = np.bincount(path, guess.power, len(taps))
    chosen: list[np.intp] = []
    while len(chosen) < _CALIBRATING_PATHS and power.max() > 0:
        chosen.append(best := power.argmax())
        # Other users' paths come from other directions, and so tell more.
        power *= np.where(users == users[best], 0.5 * (np.abs(taps - taps[best]) > band.resolution), 1)
    filters = (pilots[..., users[chosen], :] * uplink.delay_matrix(taps[chosen]).T * weights).conj()
    filters /= np.maximum(np.linalg.norm(filters, axis=-1, keepdims=True), 1e-300)
    gains = (filters.astype(values.dtype) @ values.mT).swapaxes(0, 1).astype(np.complex128)
    shapes = [noise.level * (np.eye(uplink.antennas) if noise.antennas is None else noise.antennas) for noise in noises]
    return gains, np.mean(shapes, axis=0)
