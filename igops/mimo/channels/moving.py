"""Built-in channels of users who move, along whose way the clusters of ``clustered`` drift, vanish and appear."""

from typing import Any

import numpy as np

from igops.arrays import Array, Seed
from igops.checks import finite_array, variances, whole_number
from igops.errors import InputError
from igops.mimo.channels.cell import drop_user
from igops.mimo.channels.clustered import LOS, NLOS, Scenario, array_gains, draw_rays
from igops.mimo.channels.multipath import Multipath
from igops.mimo.system.array import ArrayLike, PlanarArray, as_array
from igops.resources import require_memory

SPEEDS = (3 / 3.6, 15 / 3.6, 30 / 3.6, 60 / 3.6)  # m/s: a walker, a cyclist and two cars
_LIGHT = 299_792_458
_LIFE = 50.0  # metres: TR 38.901's correlation distance of an urban macro cell's clusters, in table 7.6.3.1-2
_FADE = 5.0  # metres, at each end of a life. A choice.


def moving_channels(
    array: ArrayLike = (8, 16),
    users: int = 4,
    snapshots: int = 100,
    *,
    speed: Any = SPEEDS,
    acceleration: Any = 0.0,
    snapshot_interval: float = 5e-3,
    carrier_frequency: float = 3.5e9,
    line_of_sight: bool = False,
    seed: Seed = 0,
) -> Multipath:
    """Draw the channels of ``clustered_channels`` for users who move.

    Each ray has its Doppler shift, and each path's delay and azimuth drift. A path lasts for 50 m, and a newly drawn
    one takes its place, so a drive may be of any length.

    Parameters
    ----------
    array, users, snapshots, line_of_sight, seed
        As in ``clustered_channels``.
    speed
        In metres per second: one, or several that the users take in turn. By default 3, 15, 30 and 60 km/h.
    acceleration
        In metres per second squared, given like ``speed``, which is then that at the start. It makes each Doppler
        shift drift. A user who brakes to a halt stays there.
    snapshot_interval
        In seconds.
    carrier_frequency
        In hertz.
    """
    array, scenario = as_array(array), LOS if line_of_sight else NLOS
    users, snapshots = whole_number("users", users), whole_number("snapshots", snapshots)
    speeds = np.ravel(variances("speed", speed, allow_zero=True))
    interval = variances("snapshot_interval", snapshot_interval, allow_zero=False)
    carrier = finite_array("carrier_frequency", carrier_frequency)
    if not len(speeds) or interval.ndim or speeds.max() * interval > _LIFE:
        raise InputError("Give speed in metres per second, and snapshot_interval as one number of seconds.")
    if carrier.ndim or np.iscomplexobj(carrier) or carrier < 1e6:
        raise InputError(f"carrier_frequency must be in hertz, such as 3.5e9, not {carrier_frequency!r}.")
    rates = np.ravel(finite_array("acceleration", acceleration))
    if not len(rates) or np.iscomplexobj(rates) or rates.max() * interval**2 * snapshots > _LIFE:
        raise InputError("Give acceleration in metres per second squared.")
    size = users * snapshots * (scenario.clusters + 4) * array.antennas * 8
    require_memory(size, "Drawing the paths", "Use fewer users, snapshots or antennas.")
    speeds, seeds = np.resize(speeds, users), np.random.default_rng(seed).integers(2**63, size=users)
    drives = [
        _drive(np.random.default_rng(own), scenario, array, _way(pace, rate, interval, snapshots), _LIGHT / carrier)
        for own, pace, rate in zip(seeds, speeds, np.resize(rates, users), strict=True)
    ]
    gains, delays, positions = zip(*drives, strict=True)
    name = f"built-in UMa {'LOS' if line_of_sight else 'NLOS'}, moving"
    return Multipath(gains, delays, array, positions, name, speeds=speeds, snapshot_interval=float(interval))


def _way(speed: float, acceleration: float, interval: Array, snapshots: int) -> Array:
    """Return the metres that have been covered at each snapshot."""
    times = np.minimum(interval * np.arange(snapshots), speed / -acceleration if acceleration < 0 else np.inf)
    return np.asarray(speed * times + acceleration * times**2 / 2)


def _drive(
    rng: np.random.Generator, scenario: Scenario, array: PlanarArray, way: Array, wavelength: Array
) -> tuple[Array, Array, Array]:
    """Return (snapshot, path, antenna) gains and (snapshot, path) delays after ``way`` metres, and the start."""
    position, heading = drop_user(rng)
    slots = scenario.clusters + 4
    life, along = np.divmod(way[:, None] + rng.uniform(0, _LIFE, slots), _LIFE)
    along -= _LIFE / 2
    gains, delays = np.zeros((len(way), slots, array.antennas), np.complex64), np.zeros((len(way), slots))
    sideways = np.sin(heading - np.arctan2(position[1], position[0])) / np.hypot(*position[:2])  # radians in a metre
    across = (np.arange(array.antennas) % array.columns + 1 - array.columns) * array.spacing[1]
    for generation in range(int(life.max()) + 1):
        rays = draw_rays(rng, scenario, position)
        at_array = array_gains(rng, scenario, rays, array)
        seen_at, azimuth, _, zenith = np.radians(rays.angles)
        nearing = np.sin(zenith) * np.cos(azimuth - heading)
        for slot, delay in enumerate(np.unique(rays.delay)):
            own, now = rays.delay == delay, life[:, slot] == generation
            metres = along[now, slot]
            closer, turn = (np.average(values[own], weights=rays.power[own]) for values in (nearing, np.cos(seen_at)))
            fade = np.sin(np.pi / 2 * np.minimum((_LIFE / 2 - np.abs(metres)) / _FADE, 1))
            drift = fade[:, None] * np.exp(2j * np.pi * np.outer(metres * sideways * turn, across))
            gains[now, slot] = drift * (
                np.exp(2j * np.pi * np.outer(metres / wavelength, nearing[own])) @ at_array[own]
            )
            delays[now, slot] = delay + (_LIFE / 2 * abs(closer) - metres * closer) / _LIGHT  # never before zero
    return gains, delays, position
