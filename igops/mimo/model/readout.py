"""Channels on the tones that a caller asks for, from paths."""

from typing import Any

import numpy as np

from igops.arrays import Array
from igops.compiling import brief
from igops.errors import InputError
from igops.mimo.model.steering import Steering
from igops.mimo.system.uplink import Uplink

_PIECES = range(400, 1100)  # tones in a piece: a choice for speed, which changes no result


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


def channel_array(shape: tuple[int, ...], dtype: np.dtype[Any], out: Any) -> Array:
    """Return the (user, antenna, tone) array to fill: ``out``, or a new one."""
    if out is None:
        return np.empty(shape, dtype)
    fits = isinstance(out, np.ndarray) and (out.shape, out.dtype) == (shape, dtype)
    if not (fits and out.flags.c_contiguous and out.flags.writeable):
        raise InputError(f"out must be a writable {dtype} array of shape {shape}, in C order.")
    return np.asarray(out)


class Readout:
    """FFTs whose size follows the number of ``tones``. Evenly spaced ones go in pieces that stay in the cache."""

    def __init__(self, uplink: Uplink, tones: Array) -> None:
        indices, count = uplink.subcarrier_indices[tones], len(tones)
        sizes = [size for size in _PIECES if count % size == 0 and np.ptp(np.diff(indices)) == 0]
        size = sizes[-1] if sizes else count
        self._steering = Steering.plain(uplink, tones[:size])
        self._turns = -2j * np.pi * (indices[::size] - indices[0]) / uplink.delay_bins

    def write(self, delay: Array, gains: Array, unit: float, out: Array) -> None:
        """Fill (antenna, tone) ``out`` from (path,) delays and (path, antenna) gains in multiples of ``unit``."""
        single = out if out.dtype == np.complex64 else np.empty(out.shape, np.complex64)
        rows = _in_pieces(gains, delay, self._turns)
        scale, pieces = unit if single is out else 1.0, single.reshape(rows.shape[1], -1)
        self._steering.at(np.zeros(len(delay), int), delay).add(rows, scale, pieces, None)
        if single is not out:
            np.multiply(single, unit, out=out, dtype=out.dtype)


@brief
def _in_pieces(gains: Array, delay: Array, turns: Array) -> Array:
    """Return the (path, antenna · piece) gains, each turned to where its piece of the band begins."""
    rows = np.empty((len(gains), gains.shape[1] * len(turns)), np.complex64)
    for p in range(len(gains)):
        for piece in range(len(turns)):
            turn = np.complex64(np.exp(turns[piece] * delay[p]))
            for a in range(gains.shape[1]):
                rows[p, np.uint64(a * len(turns) + piece)] = gains[p, a] * turn
    return rows
