"""Checks and batches the snapshots that callers pass, which may be on disk."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.checks import finite_array, variances
from igops.compiling import compiled
from igops.errors import InputError
from igops.mimo.system.pilots import pilot_matrix
from igops.mimo.system.uplink import Uplink

# Caps, so that memory stays the same for any length of recording. Learning gains little from more at once.
_BATCH_SNAPSHOTS, _BATCH_ENTRIES = 100, 40_000_000


class SnapshotReader:
    """``channels`` or ``received`` with the pilots that go with it. Nothing is read until it is asked for."""

    def __init__(self, uplink: Uplink, name: str, values: Any, pilots: Any = None) -> None:
        axes = {"user": uplink.users} if name == "channels" else {}
        axes |= {"antenna": uplink.antennas, "subcarrier": uplink.subcarriers}
        if not hasattr(values, "shape"):
            values = finite_array(name, values)
        shape, wanted = tuple(values.shape), tuple(axes.values())
        self.single = shape == wanted
        if not self.single and shape[1:] != wanted:
            raise InputError(
                f"{name} has shape {shape}, and this uplink needs (snapshot, {', '.join(axes)}) = "
                f"(any, {', '.join(map(str, wanted))}). Check the order of the axes and the system's sizes."
            )
        self._values = finite_array(name, values[:])[None] if self.single else values
        self.name, self.snapshots, self._entries = name, self._values.shape[0], int(np.prod(wanted))
        if not self.snapshots:
            raise InputError(f"{name} holds no snapshot. Give at least one.")
        fixed = uplink.pilots.shape
        self.pilots = uplink.pilots if pilots is None else pilot_matrix(pilots, fixed, (self.snapshots, *fixed))

    def read(self, start: int, stop: int) -> Array:
        """Return some snapshots as a finite complex array."""
        name = self.name if start == 0 else f"{self.name}[{start}:]"
        values = finite_array(name, self._values[start:stop])
        return values.astype(np.result_type(values, np.complex64), copy=False)

    def batches(self) -> Iterator[tuple[Array, Array]]:
        """Yield the snapshots and their pilots, in batches of even size."""
        largest = min(_BATCH_SNAPSHOTS, max(16, _BATCH_ENTRIES // self._entries))
        count = -(-self.snapshots // largest)
        for batch in range(count):
            start, stop = self.snapshots * batch // count, self.snapshots * (batch + 1) // count
            yield self.read(start, stop), self.pilots if self.pilots.ndim == 2 else self.pilots[start:stop]


def one_variance(value: Any, *, allow_zero: bool = False) -> float:
    """Return a noise variance as a float."""
    noise = variances("noise_variance", value, allow_zero=allow_zero)
    if noise.size != 1:
        raise InputError(f"noise_variance must be one number, not an array of shape {noise.shape}.")
    return float(noise.item())


def mean_power(values: Array) -> float:
    """Return the mean of abs(values)², which neither underflows nor overflows in single precision."""
    return float(sum(np.vdot(wide := snapshot.astype(np.complex128), wide).real for snapshot in values) / values.size)


def heard_pilots(received: Array, pilots: Array) -> Array:
    """Return the pilots with zeros wherever every antenna holds an exact zero.

    Noise never gives that. The receiver has blanked the tone, or lost the snapshot, so it says nothing of a channel.
    """
    heard = np.asarray(received.any(axis=1))  # (snapshot, subcarrier)
    if np.all(heard | ~pilots.any(axis=-2)):
        return pilots
    return pilots * (heard[0] if pilots.ndim == 2 and np.all(heard == heard[0]) else heard[:, None])


@compiled
def mean_powers(values: Array) -> tuple[Array, Array]:
    """Return the mean power of (antenna, tone) values on each tone and on each antenna, in double precision."""
    antennas, tones = values.shape
    by_tone, by_antenna = np.zeros(tones), np.empty(antennas)
    for a in range(antennas):
        total = 0.0
        for n in range(tones):
            power = np.float64(values[a, n].real) ** 2 + np.float64(values[a, n].imag) ** 2
            by_tone[n] += power * (1 / antennas)
            total += power
        by_antenna[a] = total / tones
    return by_tone, by_antenna


@compiled
def on_tones(values: Array, tones: Array, scale: float) -> Array:
    """Return ``scale`` times some tones of (antenna, subcarrier) values, in single precision."""
    result = np.empty((len(values), len(tones)), np.complex64)
    for a in range(len(values)):
        for n in range(len(tones)):
            value = values[a, np.uint64(tones[n])]
            result[a, n] = complex(value.real * scale, value.imag * scale)
    return result
