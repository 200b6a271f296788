"""Learning from pilots on a band that resolves the paths: follow them through the snapshots, as the tracker does.

Its cost grows in step with the band, the antennas and the users. Fitting stretches of delay by their likelihood, as
``passes`` does, takes over ten times as long here, and is 2 dB worse for users who move, since their delays drift.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from igops import progress
from igops.arrays import Array, squared_magnitude
from igops.mimo.learning.alarms import Alarms
from igops.mimo.learning.path_update import with_modes
from igops.mimo.learning.stream import advance
from igops.mimo.model.exchange import as_prior
from igops.mimo.model.prior import Prior
from igops.mimo.model.state import State
from igops.mimo.model.sub_band import SubBand
from igops.mimo.model.track import Track
from igops.mimo.receiver.messages import warn
from igops.mimo.receiver.snapshots import mean_powers
from igops.mimo.system.array import PlanarArray
from igops.mimo.system.delays import Band
from igops.mimo.system.uplink import Uplink
from igops.solver.options import Options
from igops.threads import in_parallel

_LEAST_PATHS = 90  # resolutions in a cyclic prefix. A choice, as are the next.
_LEAST_SIZE = 5000  # those times the antennas, under which the likelihood takes seconds for a user
_INTERVAL = 5e-3  # seconds. It only sets how many snapshots the covariances remember.
_MIRRORED = 0.95  # of the power, whose mirror image must lie in the modes
_LOOKED_BACK = 10  # snapshots, over which the drift of a delay is measured


def is_wide(uplink: Uplink, pilots: Array) -> bool:
    """Say whether to follow paths under these pilots. Those that change can part late paths, which this cannot."""
    if pilots.ndim == 3:
        return False
    bands = (Band.of(uplink, np.flatnonzero(pilot)) for pilot in pilots if pilot.any())
    return all(uplink.taps / band.resolution > max(_LEAST_PATHS, _LEAST_SIZE / uplink.antennas) for band in bands)


def follow_paths(uplink: Uplink, received: Array, pilots: Array, given: float | None) -> tuple[Prior, float]:
    """Return the prior and the noise variance of (snapshot, antenna, subcarrier) data. A ``given`` one is checked."""
    whole = SubBand(uplink, np.arange(uplink.subcarriers), np.zeros(0, int))
    state, levels = State.of(whole, _INTERVAL, [Track.empty(uplink, _INTERVAL)] * uplink.users), []
    nothing = np.empty((uplink.users, uplink.antennas, 0), np.complex64)
    earlier = [np.zeros(0)] * uplink.users
    for index, snapshot in enumerate(received):
        power = mean_powers(values := np.require(snapshot, requirements=["C", "W", "A"]))[0]
        step = advance(state, values, power, pilots, index * _INTERVAL, Options(), nothing)
        state = step.state
        levels.append(state.noise_variance([]))
        for message in Alarms().messages(values, state, step) if index == len(received) - 1 else []:
            if "end of the delay window" in message:
                warn(message)
        del step  # which holds the tracks before these
        if index == max(len(received) - 1 - _LOOKED_BACK, 0):
            earlier = [track.paths.delay for track in [user.tracks[whole] for user in state.users]]
        progress.advance((index + 1) / len(received))
    reach = Band.of(uplink).resolution / 2
    drift = [
        np.abs(track.paths.delay[:, None] - before).min(axis=1, initial=reach)
        for track, before in zip([user.tracks[whole] for user in state.users], earlier, strict=True)
    ]
    tracks = in_parallel(partial(_polished, uplink.array), [user.tracks[whole] for user in state.users], large=True)
    noise = float(np.median(levels))
    if given is not None and not noise / 2 <= given <= 2 * noise:
        warn(
            f"noise_variance is {given:.3g}, but the delays that hold no path show {noise:.3g}, and the paths were "
            "learned under that. Check its unit, or leave it out."
        )
    return as_prior(uplink, tracks, state.unit, drift), noise if given is None else given


def _polished(array: PlanarArray, track: Track) -> Track:
    """Return the track with settled modes. Its memory is used up.

    On a calibrated array a plane wave is its own mirror image, conjugated. Where the modes bear that out, the images
    count as a second set of snapshots.
    """
    paths, memory = track.paths, track.history
    mirror = np.arange(array.antennas).reshape(array.polarizations, -1)[:, ::-1].ravel()
    power = paths.significant_power
    held = squared_magnitude(paths.modes[..., mirror] @ paths.modes.mT) @ (power > 0)[:, :, None]
    if np.sum(power * held[..., 0]) > _MIRRORED * power.sum():
        for covariance in memory.covariance:  # in place, since on a large array these are most of the memory
            covariance[:] = (covariance + covariance.T[np.ix_(mirror, mirror)]) / 2
        paths = replace(paths, total_precision=paths.total_precision * np.sqrt(2))
    for _ in range(2):
        paths = with_modes(paths, memory, array.shape, np.ones(len(paths), bool))
    return replace(track, paths=paths)
