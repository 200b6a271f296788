"""Learning from pilots on a band that resolves the paths: follow them through the snapshots, as the tracker does.

Its cost grows in step with the band, the antennas and the users. Fitting stretches of delay by their likelihood, as
``separation`` does, is more accurate only where most paths lie within a resolution of another.
"""

import numpy as np

from igops import progress
from igops.arrays import Array
from igops.mimo.receiver.messages import warn
from igops.mimo.receiver.snapshots import heard_pilots
from igops.mimo.statistics.following.exchange import as_prior
from igops.mimo.statistics.following.findings import Findings
from igops.mimo.statistics.following.hearing import mean_powers
from igops.mimo.statistics.following.snapshot import Setting
from igops.mimo.statistics.following.stream import State, Stream
from igops.mimo.statistics.following.track import Track, wander
from igops.mimo.statistics.prior import Prior
from igops.mimo.statistics.route import Options
from igops.mimo.system.delays import Band
from igops.mimo.system.uplink import Uplink

_LEAST_PATHS = 90  # resolutions in a cyclic prefix
_LEAST_ANTENNAS = 8  # under which the likelihood is cheap on any band
_INTERVAL = 5e-3  # seconds, taken to lie between snapshots
_LOOKED_BACK = 10  # snapshots, over which the drift of a delay is measured


def is_wide(uplink: Uplink, pilots: Array) -> bool:
    """Say whether to follow paths under these pilots. Those that change can part late paths, which this cannot."""
    if pilots.ndim == 3 or uplink.antennas < _LEAST_ANTENNAS:
        return False
    bands = (Band.of(uplink, np.flatnonzero(pilot)) for pilot in pilots if pilot.any())
    return all(uplink.taps > _LEAST_PATHS * band.resolution for band in bands)


def follow_paths(uplink: Uplink, received: Array, pilots: Array) -> tuple[Prior, float]:
    """Return the prior and the noise variance of (snapshot, antenna, subcarrier) data."""
    stream, findings, steps = Stream(uplink), Findings(uplink), wander(uplink, _INTERVAL)
    state, levels = State([Track.empty(uplink)] * uplink.users, {}), []
    earlier = [np.zeros(0)] * uplink.users
    for index, snapshot in enumerate(received):
        power = mean_powers(values := np.require(snapshot, requirements=["C", "W", "A"]))[0]
        groups = stream.groups(pilots if power.all() else heard_pilots(power[None, None], pilots))
        step = stream.step(state, values, power, groups, Setting(float(index), steps, Options()))
        state = State(step.tracks, step.noise, step.unit, snapshots=index + 1)
        levels.append(stream.noise_variance(state))
        if index == len(received) - 1 and (late := findings.of_late(step)):
            warn(late)
        if index == max(len(received) - 1 - _LOOKED_BACK, 0):
            earlier = [track.paths.delay for track in state.tracks]
        progress.advance((index + 1) / len(received))
    reach = Band.of(uplink).resolution / 2
    drift = [
        np.abs(track.paths.delay[:, None] - before).min(axis=1, initial=reach)
        for track, before in zip(state.tracks, earlier, strict=True)
    ]
    global LAST
    LAST = uplink, state.tracks, state.unit, drift
    return as_prior(uplink, state.tracks, state.unit, drift), float(np.median(levels))
