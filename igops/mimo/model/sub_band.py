"""A run of subcarriers on which users are tracked: the whole band, or a hop."""

import math
from functools import cached_property

import numpy as np

from igops.arrays import Array
from igops.mimo.model.layout import Group, find_groups
from igops.mimo.model.steering import Steering
from igops.mimo.system.delays import Band
from igops.mimo.system.hops import narrowed
from igops.mimo.system.uplink import Uplink
from igops.operators.kernels.upsampling import Upsampling

_SPEED = 6 / 299_792_458  # the standard deviation of a delay's rate of change: a plain choice of 6 m/s
_CLUSTER_DRIFT = 0.003  # resolutions in a sounding, by which a cluster's centre moves as its rays fade; a plain choice
_KEPT_LAYOUTS = 16  # the size of a cache


class SubBand:
    """The subcarriers ``tones`` of a system. Channels are read out on those of them that are among ``read``.

    A hop resolves paths too coarsely to say much of the next. So each sub-band has tracks of its own, whose delays are
    in the taps of its own ``uplink`` and whose phases refer to its centre.
    """

    def __init__(self, system: Uplink, tones: Array, read: Array) -> None:
        self.system, self.tones, self.read, self.is_whole = system, tones, read, len(tones) == system.subcarriers
        ones = np.ones((system.users, len(tones)))
        self.uplink = system if self.is_whole else narrowed(system, np.arange(system.users), tones, ones)
        self.pilot_unit = float(np.abs(system.pilots).max())
        self.slope, self.resolution = Band.of(self.uplink).slope, Band.of(self.uplink).resolution
        indices = self.uplink.subcarrier_indices
        self.edges, self.centre = (int(indices.min()), int(indices.max())), float(indices.mean())
        self.mask = np.isin(np.arange(system.subcarriers), tones)
        self._places = np.flatnonzero(np.isin(read, tones))
        self._layouts: list[tuple[Array, list[Group]]] = []
        self._spans: dict[tuple[int, int], Steering] = {}

    def overlap(self, other: "SubBand") -> int:
        """Return the width in subcarriers that two sub-bands share, or minus that of the gap between them."""
        return min(self.edges[1], other.edges[1]) - max(self.edges[0], other.edges[0]) + 1

    def holds(self, other: "SubBand") -> bool:
        """Say whether another sub-band lies inside this one."""
        return self.edges[0] <= other.edges[0] and other.edges[1] <= self.edges[1]

    def steering(self, delay: Array, indices: Array) -> Array:
        """Return what paths of gain 1 put on any subcarrier indices, (subcarrier, path)."""
        return np.exp(np.outer(indices - self.centre, delay * (-2j * np.pi / self.uplink.delay_bins)))

    def process_noise(self, period: float) -> float:
        """Return the standard deviation, in taps, of a delay's change between soundings so many seconds apart.

        Delays follow a random walk. With a rate of their own, close paths that stand in for each other would run away.
        """
        return math.hypot(_SPEED * period / self.uplink.tap_spacing, _CLUSTER_DRIFT * self.resolution)

    def groups(self, pilots: Array) -> list[Group]:
        """Return those of (user, tone) pilots."""
        for known, groups in self._layouts:
            if known is pilots or np.array_equal(known, pilots):
                return groups
        groups = find_groups(self.uplink, pilots / self.pilot_unit)
        kept = pilots if pilots is self.system.pilots else pilots.copy()
        self._layouts = [(kept, groups), *self._layouts[: _KEPT_LAYOUTS - 1]]
        return groups

    def between(self, tones: Array) -> Steering:
        """Return the steering of all subcarriers from the lowest to the highest of some."""
        indices, spans = self.uplink.subcarrier_indices, self._spans
        if (edges := (indices[tones].min(), indices[tones].max())) not in spans:
            span = Steering.plain(self.uplink, np.flatnonzero((indices >= edges[0]) & (indices <= edges[1])))
            self._spans = spans = {edges: span}
        return spans[edges]

    @cached_property
    def _readout(self) -> Upsampling:
        indices, tones = self.uplink.subcarrier_indices, np.searchsorted(self.tones, self.read[self._places])
        return Upsampling(indices[tones], self.uplink.delay_bins, indices.mean())

    def write(self, delay: Array, gains: Array, unit: float, out: Array) -> None:
        """Fill this sub-band's part of a user's (antenna, read tone) channel ``out``.

        The paths have (path,) delays, and (path, antenna) gains in multiples of ``unit``.
        """
        if not len(places := self._places):
            return
        gains, is_all = np.ascontiguousarray(gains, np.complex64), len(places) == out.shape[1]
        piece = out if is_all and out.dtype == np.complex64 else np.empty((len(out), len(places)), np.complex64)
        self._readout.synthesise(gains, delay, unit if piece is out else 1.0, piece)
        if places[-1] - places[0] >= len(places):
            out[:, places] = np.multiply(piece, unit, dtype=out.dtype)
        elif piece is not out:  # a unit may be beyond single precision
            np.multiply(piece, unit, out=out[:, places[0] : places[-1] + 1], dtype=out.dtype)
