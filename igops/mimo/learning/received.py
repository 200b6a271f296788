"""Learning from received pilots alone: find the receiver's faults, find each user's delay window, then learn."""

from dataclasses import replace
from functools import partial

import numpy as np

from igops.arrays import Array
from igops.errors import InputError
from igops.mimo.inference.prepared import SolverCache
from igops.mimo.learning.beams import beams_from_received
from igops.mimo.learning.group import TrainingGroup
from igops.mimo.learning.merge import pool_ports
from igops.mimo.learning.ownership import assign_paths, cut_short
from igops.mimo.learning.passes import find_response, learn_group
from igops.mimo.learning.stretches import find_stretches, learn_stretches
from igops.mimo.learning.wide import follow_paths, is_wide
from igops.mimo.learning.windows import DelayWindows
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.messages import name_users, warn
from igops.mimo.receiver.mistakes import find_mistake
from igops.mimo.receiver.noise import LEAST_NOISE, blind_noise
from igops.mimo.receiver.snapshots import heard_pilots, mean_power
from igops.mimo.system.delays import Aliases, separate_groups
from igops.mimo.system.uplink import Uplink
from igops.resources import thread_count
from igops.threads import in_parallel

_MEASURING_COLUMNS = 800  # of a user, under which the noise is measured. A cap on the work.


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
        if old is None:
            groups = separate_groups(pilots)
            _warn_of_confusion(np.concatenate([own[Aliases.find(uplink, pilots[own]).confused()] for own, _ in groups]))
        return follow_paths(uplink, received, pilots, given)
    if not np.all(sounded := pilots.any(axis=-2, keepdims=True)):
        received = received * sounded
    power, unit = mean_power(received), float(np.abs(pilots).max())
    values, old = (received / power**0.5).astype(np.complex64, copy=False), old and old.scaled(unit**2 / power)
    prior, noise = _learn_in_noise(uplink, values, pilots / unit, kind, given and given / power, old)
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


def _learn_in_noise(
    uplink: Uplink, values: Array, pilots: Array, kind: str, given: float | None, old: Prior | None
) -> tuple[Prior, float]:
    """The same for values of power 1, under pilots of magnitude up to 1."""
    parts = separate_groups(pilots)
    noises = [blind_noise(values[..., tones]) for _, tones in parts]
    level = min(noise.level for noise in noises) if given is None else max(given, LEAST_NOISE)
    # Profiles and beams need no more than to be rid of the antennas and tones that are far noisier than the rest.
    screened = values
    for (_, tones), noise in zip(parts, noises, strict=True):
        if not noise.is_even:
            gains = np.ones(1) if noise.antennas is None else np.minimum(noise.antennas.diagonal().real ** -0.5, 1)
            screened = screened.copy()
            screened[..., tones] *= (gains[:, None] / np.sqrt(noise.tones)).astype(np.float32)
    windows = DelayWindows.find(uplink, screened, pilots, level)
    response = None
    if kind == "beams":
        prior = beams_from_received(windows, screened, pilots, level, old, whole_prefix=True)
        if given is None and len(prior.tap):
            # Where the users fill every direction, the blind measure holds some of their power.
            level = min(level, SolverCache(prior.strongest(_MEASURING_COLUMNS)).noise_variance(screened, pilots))
    else:
        sent, bounds = pilots.reshape(-1, *pilots.shape[-2:]), np.c_[windows.start, windows.start + windows.width]
        groups = [
            TrainingGroup(
                uplink,
                windows.aliases.sequences(users),
                bounds,
                tones,
                np.ascontiguousarray(values[..., tones]),
                sent[..., tones],
                noise if given is None else replace(noise, level=level),
                noise.level / 4 if given is None else level,  # the blind measure errs upward
                windows if pilots.ndim == 3 else None,
            )
            for (users, tones), noise in zip(parts, noises, strict=True)
        ]
        response = find_response(groups)
        # Threads go to the groups if there are enough, and else to the segments within each.
        learn, many = partial(learn_group, response=response), len(groups) >= 2 * thread_count()
        priors, levels = zip(*in_parallel(learn, groups, many, counted=True), strict=True)
        prior, level = Prior.join(priors), float(np.average(levels, weights=[len(tones) for _, tones in parts]))
    prior = prior if response is None else assign_paths(prior, windows, response, len(values), old)
    if old is None:
        _warn_of_confusion(windows.aliases.confused())
    if old is None and len(cut := cut_short(prior, windows)):
        warn(
            f"The paths of {name_users(cut)} reach the end of the delay window, and any later ones can be told from "
            "the next user's only by their direction. Learn from pilots that change between snapshots, or put fewer "
            "users on a root."
        )
    return prior, level


def _warn_of_confusion(confused: Array) -> None:
    if len(confused):
        warn(
            f"The pilots of {name_users(confused)} look alike, so their statistics cannot be told apart. "
            "Learn from channels, or from pilots that change between snapshots."
        )
