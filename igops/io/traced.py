"""What the readers of ray-traced scenes share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.checks import variances, whole_number
from igops.errors import InputError
from igops.io.layout import Layout

_SNAPSHOTS, _INTERVAL = 100, 5e-3


def chosen(option: str, value: int | None, count: int, what: str) -> int:
    """Return the one of ``count`` that an option chooses. It may be left out only if there is no choice."""
    if value is None and count > 1:
        raise InputError(f"The paths are for {count} {what}. Choose one with {option}, from 0.")
    if whole_number(option, value or 0, minimum=0) >= count:
        raise InputError(f"{option} is {value}, and must be from 0 to {count - 1}.")
    return value or 0


def moments(layout: Layout, interval: float | None, *, several: bool) -> tuple[Array, float]:
    """Return the times of the snapshots to make, and their interval. Unless told, ``several`` are made, or one."""
    count = whole_number("snapshots", (_SNAPSHOTS if several else 1) if layout.snapshots is None else layout.snapshots)
    given = (interval or _INTERVAL) if layout.snapshot_interval is None else layout.snapshot_interval
    seconds = float(variances("snapshot_interval", given, allow_zero=False))
    return seconds * np.arange(count), seconds


def padded(parts: Sequence[Array]) -> Array:
    """Join (snapshot, path, any) arrays. Those with fewer paths get zeros."""
    most = max(part.shape[1] for part in parts)
    return np.concatenate([np.pad(part, [(0, 0), (0, most - part.shape[1]), (0, 0)]) for part in parts])


def from_first_arrival(gains: Array, delays: Array, who: str) -> tuple[Array, Array]:
    """Return (snapshot, path, antenna) gains without idle paths, and their delays after the earliest of all.

    That is the timing advance of a network. The delays' last axis may have length 1, and is then dropped.
    """
    there: Any = gains != 0 if delays.shape == gains.shape else gains.any(axis=2, keepdims=True)
    if not (kept := there.any(axis=(0, 2))).any():
        raise InputError(f"{who} has no path to the base station. Leave that user out.")
    delays = np.where(there, delays - delays[there].min(), 0)[:, kept]
    return gains[:, kept].astype(np.complex64), delays[..., 0] if delays.shape[2] == 1 else delays
