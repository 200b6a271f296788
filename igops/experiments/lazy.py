"""Channels that are computed or read only when sliced, so that a long recording need not fit in memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.checks import finite_array
from igops.errors import InputError
from igops.mimo import Multipath, Uplink
from igops.resources import require_memory

# Any part of a response takes a pass over all of it, for the users' powers. So up to this size it is computed once,
# and beyond it in chunks this large. A cap on memory.
_PATH_ENTRIES = 1 << 25


@dataclass(frozen=True)
class LazyChannels:
    """Stands in for a complex64 array of shape (snapshot, user, antenna, subcarrier)."""

    read: Callable[[slice], Array]
    snapshots: range
    snapshot_shape: tuple[int, ...]
    chunk_entries: int

    @property
    def shape(self) -> tuple[int, ...]:
        """(snapshot, user, antenna, subcarrier)."""
        return (len(self), *self.snapshot_shape)

    def __len__(self) -> int:
        return len(self.snapshots)

    def __getitem__(self, part: slice) -> Array:
        chosen = self.snapshots[part]
        return self.read(slice(chosen.start, chosen.stop, chosen.step))

    def take(self, part: range) -> "LazyChannels":
        """Return some of the snapshots, still unread."""
        return replace(self, snapshots=self.snapshots[part.start : part.stop : part.step])

    def chunks(self) -> list[slice]:
        """Return slices that cover the snapshots, each small enough to read at once."""
        size = max(1, self.chunk_entries // math.prod(self.snapshot_shape))
        return [slice(start, start + size) for start in range(0, len(self), size)]

    def load(self) -> Array:
        """Read every snapshot."""
        require_memory(8 * math.prod(self.shape), f"Holding {len(self)} snapshots", "Use fewer of them.")
        if len(self.chunks()) == 1:
            return self[:]
        whole = np.empty(self.shape, np.complex64)
        for chunk in self.chunks():
            whole[chunk] = self[chunk]
        return whole


def from_paths(paths: Multipath, snapshots: int, users: Array, uplink: Uplink, *, clip: bool) -> LazyChannels:
    """Return the response of ``users`` in the leading ``snapshots``, each with unit mean power."""
    gains, delays = ([values[user][:snapshots] for user in users] for values in (paths.gains, paths.delays))
    chosen = Multipath(gains, delays, paths.array)
    shape = (len(users), uplink.antennas, uplink.subcarriers)
    whole = cache(lambda: chosen.response(uplink, clip=clip))

    def read(part: slice) -> Array:
        if snapshots * math.prod(shape) > _PATH_ENTRIES:
            return chosen.response(uplink, clip=clip, snapshots=part)
        values = whole()[part]  # a small part is copied, or it would keep the whole in memory
        return values if 2 * len(values) > snapshots else values.copy()

    return LazyChannels(read, range(snapshots), shape, _PATH_ENTRIES)


def from_array(values: Any, snapshots: int, users: Array) -> LazyChannels:
    """Return ``users`` in the leading ``snapshots`` of an array or a file, each with unit mean power."""

    def read(part: slice) -> Array:
        # In double precision, because the square of a gain with path loss can underflow in single.
        picked = [values[n : n + 1] for n in range(snapshots)[part]]
        return np.concatenate([finite_array("channels", one)[:, users] for one in picked], dtype=np.complex128)

    raw = LazyChannels(read, range(snapshots), (len(users), *values.shape[2:]), 1 << 22)
    power = np.concatenate([squared_magnitude(raw[chunk]).mean(axis=(2, 3)) for chunk in raw.chunks()])
    if not power.all():
        snapshot, user = np.argwhere(power == 0)[0]
        raise InputError(
            f"User {users[user]} is all zeros in snapshot {snapshot}, counting from 0, so it has no NMSE. "
            "Remove that user or snapshot."
        )
    scale = 1 / np.sqrt(power.mean(axis=0))[:, None, None]
    return replace(raw, read=lambda part: (read(part) * scale).astype(np.complex64))
