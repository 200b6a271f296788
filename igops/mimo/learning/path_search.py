"""Searches a user's residual power delay profile for new paths, and for static ones too weak to track."""

import math
from functools import cache

import numpy as np
import scipy.special

from igops.arrays import Array
from igops.compiling import brief, compiled, helper
from igops.mimo.model.layout import STEPS, Group, delay_grid
from igops.mimo.model.residual_profile import ResidualProfile
from igops.mimo.model.steering import Profile
from igops.mimo.system.delays import near
from igops.operators.kernels.lanes import LANES, add_times, conjugate, dot, load, store, times, zero
from igops.operators.kernels.small_matrices import put, taken

_FALSE_PATHS = 0.02  # the false discovery rate of new paths
_FALSE_STATIC = 0.01  # the chance that noise passes for a static path, which then does little harm
# Plain choices, not tuned.
_CLOSEST = 0.3  # resolutions, between a new path and another
_POWER_DEPTH, _MEAN_DEPTH = 24, 100  # snapshots, over which the two averages fade


@cache
def _static_limit(antennas: int) -> float:
    return float(scipy.special.gammainccinv(antennas, _FALSE_STATIC) / antennas)


class PathSearch:
    """A member's residual profile with one more residual, whose noise is white and has the variance ``level``.

    The member has moved by ``shift`` taps, and is sought in a ``window`` of delays.
    """

    def __init__(
        self,
        old: ResidualProfile,
        group: Group,
        member: int,
        window: Array,
        shift: float,
        residual: Profile,
        level: float,
    ) -> None:
        self._old, self._moved, grid = old, STEPS * round(old.origin + shift), delay_grid(group.uplink)
        self._origin, self._resolution = old.origin + shift - self._moved / STEPS, group.resolution[member]
        start, stop = (math.ceil((edge - self._origin) * STEPS) for edge in window)
        start, stop = max(start - 1, grid.start), min(stop + 1, grid.stop)  # a peak needs both neighbours
        self._first, self._delays = start - grid.start, np.arange(start, stop) / STEPS + self._origin
        self._antennas, energy = residual.antennas, residual.steering.energy[member]
        self._free = group.ends_freely(member)
        self.floor = float(level / energy)
        """The variance that noise gives an entry of a gain."""
        (samples, lag, scale), taps = residual.of(member), _taps(self._first, len(self._delays))
        self._scale, self._gains = scale / energy, np.empty_like(old.mean)  # kept while the transform is in the cache
        power = residual.steering.gridding.power(samples, self._delays + lag, taps, self._gains)
        unit = abs(self._scale) ** 2 / (self._antennas * self.floor)
        self._now, self._excess, self._depth, self.highest = _averaged(
            power, unit, old.excess, old.depth, self._first - self._moved
        )
        """The highest power at a delay, where noise gives 1."""

    def peaks(self, known: Array, least: float, *, lasting: bool) -> tuple[Array, Array]:
        """Return the delay and the power, over the noise's, of each peak that is beyond chance and not ``known``.

        A peak of this snapshot must pass ``least``. With ``lasting``, those of recent snapshots count too.
        """
        own = self._delays, self._now, self._excess, self._depth, self._antennas, self._resolution
        return _peaks(*own, known, float(least), lasting, self._free)

    def settle(self, factor: Array, fresh: Array) -> tuple[ResidualProfile, Array, Array, float]:
        """Take the snapshot into the averages, once. They start anew around the delays of ``fresh`` paths.

        The member has the (antenna,) ``factor`` in it. Also return the (path,) delays and (path, antenna) gains that
        the mean shows, as they are now, and the squared norm of the gains that neither those nor the paths hold.
        """
        seen = self._gains, self._scale, factor
        own = self._delays, self._excess, self._depth, self._old.mean, len(self._old.depth), self._first, self._moved
        sizes = self.floor, self._resolution, _static_limit(self._antennas)
        *averages, delays, gains, missing = _settled(*seen, *own, fresh, *sizes)
        return ResidualProfile(averages[0], averages[1], averages[2], self._origin), delays, gains, missing

    def beside(self, delays: Array) -> float:
        """Return the squared norm that is left near some delays, less the noise's, as that of gains."""
        close = near(self._delays, delays, self._resolution)
        return float(self._excess[close].sum() * self._antennas * self.floor / (STEPS * self._resolution))


@brief
def _taps(first: int, steps: int) -> Array:
    """Return the row of the mean for each of some steps of the grid, or −1 if it has none."""
    taps = np.full(steps, -1)
    for k in range(-first % STEPS, steps, STEPS):
        taps[k] = (first + k) // STEPS
    return taps


@helper
def _vertex(values: Array, peak: int) -> float:
    """Return where a parabola through a peak and its neighbours has its top, in steps from the peak."""
    before, at, after = values[max(peak - 1, 0)], values[peak], values[min(peak + 1, len(values) - 1)]
    return min(max((before - after) / (2 * min(before - 2 * at + after, -1e-300)), -0.5), 0.5)


@brief
def _averaged(power: Array, unit: float, excess: Array, depth: Array, first: int) -> tuple[Array, Array, Array, float]:
    now, mean, count, highest = np.empty(len(power)), np.empty(len(power)), np.empty(len(power)), 0.0
    for k in range(len(power)):
        known = 0 <= first + k < len(depth)
        before = excess[first + k] if known else 0.0
        now[k], count[k] = power[k] * unit - 1, min(depth[first + k] + 1, _MEAN_DEPTH) if known else 1.0
        mean[k], highest = before + (now[k] - before) / min(count[k], _POWER_DEPTH), max(highest, now[k] + 1)
    return now, mean, count, highest


@helper
def _chance(excess: float, samples: float) -> float:
    """Return the chance that noise has so much power, by Wilson and Hilferty's cube root."""
    deviations = (max(1 + excess, 0) ** (1 / 3) - 1 + 1 / (9 * samples)) * 3 * math.sqrt(samples)
    return math.erfc(deviations / math.sqrt(2)) / 2


@brief
def _peaks(
    delays: Array,
    now: Array,
    excess: Array,
    depth: Array,
    antennas: int,
    resolution: float,
    known: Array,
    least: float,
    lasting: bool,
    free: bool,
) -> tuple[Array, Array]:
    """Benjamini and Hochberg's test, on peaks that are no sidelobes of others. A ``free`` end counts as one."""
    steps, found, order = len(delays), 0, np.empty(len(delays), np.int64)
    places, powers, cells = np.empty(2 * steps), np.empty(2 * steps), 2 * steps / (STEPS * resolution)
    for recent in range(1 + lasting):
        power, count, passed = excess if recent else now, 0, 0
        for k in range(1, steps - 1):
            samples = antennas * (min(depth[k], _POWER_DEPTH) if recent else 1)
            after = 0.0 if free and k == steps - 2 else max(power[k + 1], 0)
            if power[k] >= power[k - 1] and power[k] > after and power[k] ** 2 * samples > 3:
                at, count = count, count + 1
                while at and power[order[at - 1]] < power[k]:
                    order[at], at = order[at - 1], at - 1
                order[at] = k
        for rank in range(count):
            samples = antennas * (min(depth[order[rank]], _POWER_DEPTH) if recent else 1)
            if _chance(power[order[rank]], samples) < _FALSE_PATHS * (1 + rank) / cells:
                passed = rank + 1
        for peak in order[:passed]:
            delay, bar, nearest = delays[peak] + _vertex(power, peak) / STEPS, 0.0 if recent else least, math.inf
            for k in range(len(known) + found):
                nearest = min(nearest, abs(delay - (known[k] if k < len(known) else places[k - len(known)])))
            for other in order[:count]:
                bar = max(bar, 0.4 * power[other] / max(abs(delays[other] - delay) / resolution, 1) ** 2)
            if nearest > _CLOSEST * resolution and power[peak] > bar:
                places[found], powers[found], found = delay, power[peak], found + 1
    return places[:found], powers[:found]


@compiled
def _settled(
    mean: Array,
    scale: complex,
    factor: Array,
    delays: Array,
    excess: Array,
    depth: Array,
    old: Array,
    steps: int,
    first: int,
    moved: int,
    fresh: Array,
    floor: float,
    resolution: float,
    limit: float,
) -> tuple[Array, Array, Array, Array, Array, float]:
    """``mean`` comes with this snapshot's gains inside the window, and leaves as the new mean."""
    (taps, tiles, _), antennas = old.shape, len(factor)
    new_excess, new_depth = np.zeros(steps), np.zeros(steps)
    undo, share = np.zeros((tiles + 1, 2 * LANES), np.float32), np.zeros(taps)
    for a in range(antennas):
        put(undo, a // LANES, a % LANES, scale / factor[a])
    undo[tiles, :LANES] = 1
    count, missing = 0, 0.0
    for k in range(len(delays)):
        if excess[k] > 2 / math.sqrt(antennas * min(depth[k], _POWER_DEPTH)):
            missing += excess[k] * antennas * floor / (STEPS * resolution)
        new_excess[first + k], new_depth[first + k] = excess[k], depth[k]
        for delay in fresh:
            if abs(delays[k] - delay) <= 1.5 * resolution:
                new_excess[first + k] = new_depth[first + k] = 0
    for k in range(-first % STEPS, len(delays), STEPS):
        tap, total, keep = (first + k) // STEPS, zero(mean), 1 - 1 / depth[k]
        for tile in range(tiles):
            value = times(load(mean, tap * tiles + tile) * (1 - keep), load(undo, tile))
            if keep > 0:
                value = value + load(old, (tap - moved // STEPS) * tiles + tile) * keep
            store(mean, tap * tiles + tile, value)
            total = add_times(total, conjugate(value), value)
        size = dot(total, load(undo, tiles)).real
        ratio = size / antennas * depth[k] / (floor * max(1 + excess[k], 1))
        if ratio > limit:
            share[tap], count = (1 - 1 / ratio) / resolution, count + 1
            missing -= size * share[tap] ** 2 * resolution
    places, gains, count = np.empty(count), np.empty((count, antennas), np.complex64), 0
    for tap in range(taps):
        if share[tap]:
            for a in range(antennas):
                gains[count, a] = taken(mean[tap], a // LANES, a % LANES) * share[tap] * factor[a]
            places[count], count = delays[STEPS * tap - first], count + 1
        for tile in range(tiles if new_depth[STEPS * tap] == 0 else 0):
            store(mean, tap * tiles + tile, zero(mean))
    return new_excess, mean, new_depth, places, gains, max(missing, 0.0)
