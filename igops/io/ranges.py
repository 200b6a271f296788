"""Whole numbers that a user lists, as in ``-60..-1,1..60/2``."""

import re
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.errors import InputError

_RANGE = re.compile(r"([-+]?[0-9]{1,15})(?:\s*\.\.\s*([-+]?[0-9]{1,15})(?:\s*/\s*([0-9]{1,15}))?)?")
_LONGEST = 1 << 20


def listed(text: str) -> Array | None:
    """Return the numbers in rising ranges FIRST..LAST/STEP, or ``None`` if the text is something else."""
    pieces = [_RANGE.fullmatch(piece.strip()) for piece in text.split(",")]
    spans = [(int(m[1]), int(m[2] or m[1]), int(m[3] or 1)) for m in pieces if m]
    if not all(pieces) or not all(step and 0 <= last - first < _LONGEST for first, last, step in spans):
        return None
    return np.concatenate([np.arange(first, last + 1, step) for first, last, step in spans])


def positions(name: str, chosen: Any, count: int) -> Array:
    """Return the places among ``count`` that ranges, a slice, a mask or numbers choose. Negative ones stay so."""
    if chosen is None or isinstance(chosen, slice):
        found: Any = np.arange(count)[chosen or slice(None)]
    else:
        found = np.atleast_1d(np.array(listed(chosen) if isinstance(chosen, str) else chosen))
        found = np.flatnonzero(found) if found.dtype == bool and found.shape == (count,) else found
    valid = found.ndim == 1 and found.size and found.dtype.kind in "iu" and -count <= found.min() <= found.max() < count
    if not valid or len(np.unique(found % count)) < len(found):
        raise InputError(
            f"{name} must choose from 0 to {count - 1}, each at most once. Give numbers, or ranges FIRST..LAST/STEP "
            "with commas between. Negative ones count from the end."
        )
    return np.asarray(found, int)
