"""Which subcarriers the data hold, and in what order."""

from typing import Any

import numpy as np

from igops.arrays import Array
from igops.checks import finite_array, whole_number
from igops.errors import InputError

# Far above any OFDM system. A larger index is most likely a frequency in hertz.
_LARGEST_INDEX = 2**17


def subcarrier_indices(subcarriers: Any) -> Array:
    """Return a count as the indices from 0, and a vector of distinct whole numbers as a copy."""
    if np.isscalar(subcarriers):
        if (count := whole_number("subcarriers", subcarriers)) > _LARGEST_INDEX:
            raise InputError(f"subcarriers is {count}, and the limit is {_LARGEST_INDEX}. Use fewer.")
        return np.arange(count, dtype=np.int64)
    values = finite_array("subcarriers", subcarriers)
    if np.asarray(subcarriers).dtype == bool:
        raise InputError("subcarriers is a mask. Pass the indices: np.flatnonzero(mask).")
    if values.ndim != 1 or not values.size or np.iscomplexobj(values) or np.any(values % 1):
        raise InputError("subcarriers must be a count, or a vector of whole-number indices.")
    if np.abs(values).max() > _LARGEST_INDEX:
        raise InputError(f"subcarriers reaches {np.abs(values).max():.3g}. Give indices, not frequencies.")
    distinct, counts = np.unique(values, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"subcarriers lists index {distinct[counts.argmax()]:.0f} twice. List each once.")
    return values.astype(np.int64)


def spacing_in_hertz(value: Any) -> float:
    """Return the subcarrier spacing as a float."""
    spacing = finite_array("subcarrier_spacing", value)
    # No OFDM radio is under 100 Hz, and 30 meant as kilohertz would give wrong taps in silence.
    if spacing.ndim or np.iscomplexobj(spacing) or spacing < 100:
        raise InputError(f"subcarrier_spacing must be in hertz, such as 30e3, and at least 100, not {value!r}.")
    return float(spacing)
