"""The tones on which a caller asks for channels, and the array that takes them."""

from typing import Any

import numpy as np

from igops.arrays import Array
from igops.errors import InputError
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


def channel_array(shape: tuple[int, ...], dtype: np.dtype[Any], out: Any) -> Array:
    """Return the (user, antenna, tone) array to fill: ``out``, or a new one."""
    if out is None:
        return np.empty(shape, dtype)
    fits = isinstance(out, np.ndarray) and (out.shape, out.dtype) == (shape, dtype)
    if not (fits and out.flags.c_contiguous and out.flags.writeable):
        raise InputError(f"out must be a writable {dtype} array of shape {shape}, in C order.")
    return np.asarray(out)
