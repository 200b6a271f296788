"""Channels on the tones that a caller asks for, from paths."""

from typing import Any

import numpy as np

from igops.arrays import Array
from igops.errors import InputError
from igops.mimo.statistics.following.waves import Waves
from igops.mimo.system.uplink import Uplink


def chosen_tones(uplink: Uplink, tones: Any) -> Array:
    """Return the positions on the subcarrier axis that ``tones`` picks. ``None`` picks all."""
    try:
        picked = np.arange(uplink.subcarriers)[slice(None) if tones is None else tones]
    except (IndexError, TypeError, ValueError):
        picked = np.zeros(0, int)
    if picked.ndim != 1 or not len(picked) or len(np.unique(picked)) < len(picked):
        raise InputError(
            f"tones must pick some of the {uplink.subcarriers} subcarriers, each once. Give a slice, positions or a "
            "mask, such as slice(6, None, 12) for the middle of each resource block."
        )
    return np.asarray(picked)


class Readout:
    """One FFT for each user, whose size follows the number of ``tones``."""

    def __init__(self, uplink: Uplink, tones: Array) -> None:
        self.tones, self._waves = tones, Waves.plain(uplink, tones)
        self._shape = uplink.users, uplink.antennas, len(tones)
        self._uplink, self._bands = uplink, dict[tuple[int, int], Waves]()

    def between(self, tones: Array) -> Waves:
        """Return the plain waves of all subcarriers from the lowest to the highest of some."""
        indices = self._uplink.subcarrier_indices
        if (edges := (indices[tones].min(), indices[tones].max())) not in (bands := self._bands):
            band = Waves.plain(self._uplink, np.flatnonzero((indices >= edges[0]) & (indices <= edges[1])))
            self._bands = bands = {edges: band}
        return bands[edges]

    def target(self, dtype: np.dtype[Any], out: Any) -> Array:
        """Return the (user, antenna, tone) array to fill: ``out``, or a new one."""
        if out is None:
            return np.empty(self._shape, dtype)
        fits = isinstance(out, np.ndarray) and (out.shape, out.dtype) == (self._shape, dtype)
        if not (fits and out.flags.c_contiguous and out.flags.writeable):
            raise InputError(f"out must be a writable {dtype} array of shape {self._shape}, in C order.")
        return np.asarray(out)

    def write(self, delay: Array, gains: Array, unit: float, out: Array) -> None:
        """Fill (antenna, tone) ``out`` from (path,) delays and (path, antenna) gains in multiples of ``unit``."""
        member = np.zeros(len(delay), int)
        if out.dtype == np.complex64:
            self._waves.add(member, delay, gains, unit, out, None)
        else:
            self._waves.add(member, delay, gains, 1.0, single := np.empty(out.shape, np.complex64), None)
            np.multiply(single, unit, out=out, dtype=out.dtype)
