"""Built-in channels: the clustered model of 3GPP TR 38.901 (release 16), section 7.5, urban macro cell.

The standard describes the downlink, so its departure angles belong to the base station and its arrival
angles to the user. Angles are in degrees.
"""

from dataclasses import dataclass

import numpy as np

from igops.arrays import Array, Seed, squared_magnitude
from igops.checks import whole_number
from igops.mimo.channels.cell import STATION_HEIGHT, STEP_WAVELENGTHS, drop_user
from igops.mimo.channels.multipath import Multipath
from igops.mimo.system.array import ArrayLike, PlanarArray, as_array
from igops.resources import require_memory

# For this scenario the standard evaluates its formulas at 6 GHz for every carrier below that.
_LOG_FREQUENCY = np.log10(6.0)
# Table 7.5-3: the 20 rays of a cluster, at unit angle spread.
_RAY_OFFSETS = np.outer(
    [0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551], [1, -1]
).ravel()
# Table 7.5-5: each of the two strongest clusters arrives in three parts.
_RAY_PART = np.repeat([0, 1, 2, 1, 0], [8, 4, 4, 2, 2])
_PART_DELAYS = np.array([0, 1.28, 2.56]) * (6.5622 - 3.4084 * _LOG_FREQUENCY) * 1e-9


@dataclass(frozen=True)
class Scenario:
    """One column of tables 7.5-6 and 7.5-7.

    ``mean`` and ``deviation`` describe log₁₀ of the spreads of delay, station azimuth, user azimuth, station
    zenith and user zenith, and then the Rice factor in decibels. ``correlation`` is the upper triangle of
    their correlation matrix, row by row.
    """

    line_of_sight: bool
    mean: tuple[float, ...]
    deviation: tuple[float, ...]
    correlation: tuple[float, ...]
    clusters: int
    delay_scaling: float
    cluster_spreads: tuple[float, float, float]  # station azimuth, user azimuth, user zenith
    angle_scaling: tuple[float, float]  # azimuth, zenith
    cross_polarization_db: tuple[float, float]  # mean, deviation


def _means(*lines: tuple[float, float]) -> tuple[float, ...]:
    return tuple(offset + slope * _LOG_FREQUENCY for offset, slope in lines)


NLOS = Scenario(
    line_of_sight=False,
    mean=_means((-6.28, -0.204), (1.5, -0.1144), (2.08, -0.27), (0.9, 0), (1.512, -0.3236), (0, 0)),
    deviation=(0.39, 0.28, 0.11, 0.49, 0.16, 0),
    correlation=(0.4, 0.6, -0.5, 0, 0, 0.4, 0.5, -0.1, 0, 0, 0, 0, 0, 0, 0),
    clusters=20,
    delay_scaling=2.3,
    cluster_spreads=(2, 15, 7),
    angle_scaling=(1.289, 1.178),
    cross_polarization_db=(7, 3),
)
LOS = Scenario(
    line_of_sight=True,
    mean=_means((-6.955, -0.0963), (1.06, 0.1114), (1.81, 0), (0.75, 0), (0.95, 0), (9, 0)),
    deviation=(0.66, 0.28, 0.20, 0.40, 0.16, 3.5),
    correlation=(0.4, 0.8, -0.2, 0, -0.4, 0, 0.5, 0, 0, -0.3, 0.4, -0.2, 0, 0, 0),
    clusters=12,
    delay_scaling=2.5,
    cluster_spreads=(5, 11, 7),
    angle_scaling=(1.146, 1.104),
    cross_polarization_db=(8, 4),
)


@dataclass(frozen=True)
class Rays:
    """One user's rays. Each field has the ray as its last axis; a direct ray comes last."""

    power: Array
    delay: Array
    angles: Array  # (station azimuth, user azimuth, station zenith, user zenith), ray


def clustered_channels(
    array: ArrayLike = (8, 16), users: int = 24, snapshots: int = 100, *, line_of_sight: bool = False, seed: Seed = 0
) -> Multipath:
    """Draw urban macro-cell channels with the statistics of 3GPP TR 38.901, below 6 GHz.

    Users stand outdoors, 35 to 500 m from a 25 m mast in a 120° sector, and move two wavelengths between
    snapshots. Delays and angles lie on no grid. There is no path loss.

    Parameters
    ----------
    array
        (rows, columns), or a ``PlanarArray``. Two polarisations are slanted by ±45°.
    users, snapshots
        How many to draw. With the same seed, asking for more keeps the first ones as they were.
    line_of_sight
        Use the statistics with a direct path.
    seed
        Fixes the whole drop.
    """
    array = as_array(array)
    users, snapshots = whole_number("users", users), whole_number("snapshots", snapshots)
    scenario = LOS if line_of_sight else NLOS
    size = users * snapshots * (scenario.clusters + 4) * array.antennas * 8
    require_memory(size, "Drawing the paths", "Use fewer users, snapshots or antennas.")
    gains, delays, positions = [], [], []
    for user_seed in np.random.default_rng(seed).integers(2**63, size=users):
        rng = np.random.default_rng(user_seed)
        position, heading = drop_user(rng)
        rays = draw_rays(rng, scenario, position)
        at_array = array_gains(rng, scenario, rays, array)  # (ray, antenna)
        _, azimuth, _, zenith = np.radians(rays.angles)
        turns = STEP_WAVELENGTHS * np.sin(zenith) * np.cos(azimuth - heading)
        motion = np.exp(2j * np.pi * np.outer(np.arange(snapshots), turns))  # (snapshot, ray)
        path_delays = np.unique(rays.delay)
        paths = [motion[:, rays.delay == delay] @ at_array[rays.delay == delay] for delay in path_delays]
        gains.append(np.stack(paths, axis=1, dtype=np.complex64))
        delays.append(path_delays)
        positions.append(position)
    return Multipath(gains, delays, array, positions, f"built-in UMa {'LOS' if line_of_sight else 'NLOS'}")


def draw_rays(rng: np.random.Generator, scenario: Scenario, position: Array) -> Rays:
    """Run steps 4 to 8 of the standard for a user at ``position``."""
    distance = float(np.hypot(*position[:2]))
    mean = np.array(scenario.mean)
    mean[3] = max(-0.5, mean[3] - 2.1e-3 * distance)
    correlation = np.eye(6)
    correlation[np.triu_indices(6, 1)] = scenario.correlation
    drawn = mean + scenario.deviation * (np.linalg.cholesky(correlation.T) @ rng.standard_normal(6))
    spreads, rice_db = np.minimum(10 ** drawn[:5], [np.inf, 104, 104, 52, 52]), drawn[5]

    scale = scenario.delay_scaling
    delay = np.sort(rng.exponential(scale * spreads[0], scenario.clusters))
    delay -= delay[0]
    power = np.exp(-delay * (scale - 1) / (scale * spreads[0])) * 10 ** (-rng.normal(0, 3, len(delay)) / 10)
    power /= power.sum()
    direct, angle_scaling = 0.0, np.repeat(scenario.angle_scaling, 2)
    if scenario.line_of_sight:
        # The direct ray narrows every spread. The standard's polynomials widen them back.
        direct = 1 / (1 + 10 ** (-rice_db / 10))
        delay /= np.polyval([0.000017, 0.0002, -0.0433, 0.7705], rice_db)
        angle_scaling[:2] *= np.polyval([0.0001, -0.002, -0.028, 1.1035], rice_db)
        angle_scaling[2:] *= np.polyval([0.0002, -0.0077, 0.0339, 1.3086], rice_db)
    total = (1 - direct) * power
    total[0] += direct

    weakness = -np.log(total / total.max())
    offsets = np.array([2 / 1.4 * np.sqrt(weakness)] * 2 + [weakness] * 2) / angle_scaling[:, None]
    offsets = spreads[1:, None] * (offsets * rng.choice([-1, 1], offsets.shape) + rng.normal(0, 1 / 7, offsets.shape))
    azimuth = np.degrees(np.arctan2(position[1], position[0]))
    zenith = 90 + np.degrees(np.arctan2(STATION_HEIGHT - position[2], distance))
    sight = np.array([azimuth, azimuth + 180, zenith, 180 - zenith])
    if scenario.line_of_sight:
        offsets -= offsets[:, :1].copy()
    else:
        exponent = (0.208 * _LOG_FREQUENCY - 0.782) * np.log10(max(25, distance)) + 2.03 - 0.13 * _LOG_FREQUENCY
        offsets[2] += 7.66 * _LOG_FREQUENCY - 5.96 - 10**exponent

    widths = np.insert(np.array(scenario.cluster_spreads, float), 2, 3 / 8 * 10 ** mean[3])
    shuffled = rng.permuted(np.tile(_RAY_OFFSETS, (4, len(delay), 1)), axis=2)
    strongest = np.argsort(power)[-2:]
    for part in range(3):  # step 8 couples the rays of those two only within each part
        own = np.ix_(np.arange(4), strongest, np.flatnonzero(part == _RAY_PART))
        shuffled[own] = _RAY_OFFSETS[part == _RAY_PART][np.argsort(shuffled[own], axis=2)]
    angles = (sight[:, None] + offsets)[..., None] + widths[:, None, None] * shuffled  # (4, cluster, ray)
    ray_delay = np.repeat(delay[:, None], len(_RAY_OFFSETS), axis=1)
    ray_delay[strongest] += _PART_DELAYS[_RAY_PART]
    kept = power >= 10**-2.5 * power.max()
    ray_power = np.repeat((1 - direct) * power[kept] / len(_RAY_OFFSETS), len(_RAY_OFFSETS))
    rays = Rays(ray_power, ray_delay[kept].ravel(), angles[:, kept].reshape(4, -1))
    if scenario.line_of_sight:
        rays = Rays(np.append(rays.power, direct), np.append(rays.delay, 0), np.column_stack([rays.angles, sight]))
    rays.angles[2:] = 180 - np.abs(rays.angles[2:] % 360 - 180)
    return rays


def array_gains(rng: np.random.Generator, scenario: Scenario, rays: Rays, array: PlanarArray) -> Array:
    """Return each ray's gain at each antenna, (ray, antenna), from a vertically polarised user."""
    azimuth, zenith = (rays.angles[0] + 180) % 360 - 180, rays.angles[2]
    # Table 7.3-1: an element of 8 dBi, 65° wide, at most 30 dB down.
    pattern_db = 8 - np.minimum(12 * (squared_magnitude(zenith - 90) + squared_magnitude(azimuth)) / 65**2, 30)
    fields = np.exp(2j * np.pi * rng.random((len(zenith), 2)))  # vertical, horizontal
    fields[:, 1] *= 10 ** (-rng.normal(*scenario.cross_polarization_db, len(zenith)) / 20)
    if scenario.line_of_sight:
        fields[-1, 1] = 0
    slant = np.radians([45, -45] if array.polarizations == 2 else [0])
    ports = fields @ [np.cos(slant), np.sin(slant)] * np.sqrt(rays.power * 10 ** (pattern_db / 10))[:, None]
    azimuth, zenith = np.radians(azimuth), np.radians(zenith)
    # Equation 7.5-22, with rows that rise with z and columns with y. The last element is at the origin.
    up = np.outer(np.cos(zenith), np.arange(1 - array.rows, 1) * array.spacing[0])
    across = np.outer(np.sin(zenith) * np.sin(azimuth), np.arange(1 - array.columns, 1) * array.spacing[1])
    gains = np.einsum("np,nr,nc->nprc", ports, np.exp(2j * np.pi * up), np.exp(2j * np.pi * across))
    return gains.reshape(len(zenith), array.antennas)
