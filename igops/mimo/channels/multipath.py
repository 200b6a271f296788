"""Channels as lists of paths, and their response on an uplink's subcarriers."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from igops.arrays import Array, squared_magnitude
from igops.checks import finite_array
from igops.errors import InputError
from igops.mimo.system.array import ArrayLike, as_array
from igops.mimo.system.uplink import Uplink, complex_dtype
from igops.resources import require_memory

_CHUNK = 64  # snapshots at a time. A cap on memory.


class Multipath:
    """The paths from each user to the array, as a channel simulator gives them.

    Parameters
    ----------
    gains
        One (snapshot, path, antenna) array for each user. Users may differ in their number of paths.
    delays
        One (snapshot, path) array for each user, in seconds. It may be (path,) where delays do not change,
        or (snapshot, path, antenna) where they differ across the array.
    array
        The array that the antenna axis belongs to.
    positions
        (user, 3): where each user starts, in metres.
    name
        Where the channels come from, for reports.
    speeds, snapshot_interval
        (user,) in metres per second, and the seconds between snapshots, where these are known.
    """

    def __init__(
        self,
        gains: Sequence[Any],
        delays: Sequence[Any],
        array: ArrayLike,
        positions: Any = None,
        name: str = "",
        *,
        speeds: Any = None,
        snapshot_interval: float | None = None,
    ) -> None:
        self.array, self.name = as_array(array), name
        if len(gains) != len(delays) or not len(gains):
            raise InputError(f"There are gains for {len(gains)} users and delays for {len(delays)}. Give both.")
        self.gains = [finite_array(f"gains[{user}]", values) for user, values in enumerate(gains)]
        self.delays = [self._checked_delays(user, values) for user, values in enumerate(delays)]
        self.positions = None if positions is None else finite_array("positions", positions)
        if self.positions is not None and self.positions.shape != (self.users, 3):
            raise InputError(f"positions has shape {self.positions.shape}, not (user, 3) = ({self.users}, 3).")
        self.speeds = None if speeds is None else finite_array("speeds", speeds)
        if self.speeds is not None and self.speeds.shape != (self.users,):
            raise InputError(f"speeds has shape {self.speeds.shape}. Give one for each of the {self.users} users.")
        self.snapshot_interval = snapshot_interval

    @property
    def users(self) -> int:
        """The number of users."""
        return len(self.gains)

    @property
    def snapshots(self) -> int:
        """The number of snapshots."""
        return len(self.gains[0])

    def response(
        self,
        uplink: Uplink,
        *,
        clip: bool = False,
        snapshots: slice | Sequence[int] | Array = slice(None),
        normalize: bool = True,
        dtype: DTypeLike = np.complex64,
    ) -> Array:
        """Return Σ gain · exp(−2πj · frequency · delay), as (snapshot, user, antenna, subcarrier).

        Parameters
        ----------
        uplink
            Gives the subcarriers, and how many users to take, from the first.
        clip
            Drop the paths that arrive after the uplink's last tap, so that the paper's model can hold.
        snapshots
            Which snapshots to return.
        normalize
            Scale each user to unit mean power over all snapshots, returned or not, after clipping.
        dtype
            complex64 or complex128.
        """
        if uplink.array.shape != self.array.shape:
            raise InputError(
                f"The channels are for a {self.array} array, the uplink for {uplink.array}. Make them match."
            )
        if uplink.users > self.users:
            raise InputError(f"{uplink.users} users were asked for, and the channels hold {self.users}. Ask for fewer.")
        dtype = complex_dtype(dtype)
        try:
            chosen = np.arange(self.snapshots)[snapshots].ravel()
        except IndexError:
            raise InputError(f"snapshots must be a slice, or indices below {self.snapshots}.") from None
        shape = (len(chosen), uplink.users, uplink.antennas, uplink.subcarriers)
        require_memory(math.prod(shape) * dtype.itemsize, "The channels", "Use fewer snapshots or users.")
        result = np.empty(shape, dtype)
        whole = np.array_equal(chosen, np.arange(self.snapshots))
        for user in range(uplink.users):
            # Gains with path loss are tiny, and their squares would underflow in single precision.
            unit = (float(np.abs(self.gains[user]).max()) or 1.0) if normalize else 1.0
            respond = partial(self._respond, user, uplink, clip, unit, dtype)
            part = respond(chosen)
            if normalize:
                starts = range(0, self.snapshots, _CHUNK)
                parts = [part] if whole else (respond(slice(start, start + _CHUNK)) for start in starts)
                energy = sum(float(squared_magnitude(values).sum()) for values in parts)
                if energy == 0:
                    late = clip and self.gains[user].any()
                    cure = " within the taps. Turn clipping off." if late else ". Leave that user out."
                    raise InputError(f"User {user} has no power{cure}")
                part *= math.sqrt(self.snapshots * uplink.antennas * uplink.subcarriers / energy)
            result[:, user] = part
        return result

    def __repr__(self) -> str:
        name = f" {self.name!r}" if self.name else ""
        return f"<Multipath{name}: {self.array} array, {self.users} users, {self.snapshots} snapshots>"

    def _respond(
        self, user: int, uplink: Uplink, clip: bool, unit: float, dtype: DTypeLike, chosen: slice | Array
    ) -> Array:
        """Return one user's response in multiples of ``unit``, (snapshot, antenna, subcarrier)."""
        gains, delays = self.gains[user][chosen] / unit, self.delays[user][chosen]
        if clip:
            arrival = delays.mean(axis=2) if delays.ndim == 3 else delays
            gains[arrival > (uplink.taps - 1) * uplink.tap_spacing * (1 + 1e-12)] = 0
        if delays.ndim == 3:
            return _per_antenna_response(gains, delays, uplink).astype(dtype)
        if np.all(delays == delays[:1]):
            delays = delays[:1]
        phases = np.exp(-2j * np.pi * delays[..., None] * uplink.frequencies)  # (snapshot, path, subcarrier)
        return gains.astype(dtype).mT @ phases.astype(dtype)

    def _checked_delays(self, user: int, values: Any) -> Array:
        shape = self.gains[user].shape
        if len(shape) != 3 or 0 in shape or shape[2] != self.array.antennas:
            raise InputError(
                f"gains[{user}] has shape {shape}, and must be (snapshot, path, antenna) with the "
                f"{self.array.antennas} antennas of a {self.array} array."
            )
        if shape[0] != self.snapshots:
            raise InputError(f"User {user} has {shape[0]} snapshots and user 0 has {self.snapshots}. Make them equal.")
        delays = finite_array(f"delays[{user}]", values)
        if delays.shape not in (shape, shape[:2], shape[1:2]) or np.iscomplexobj(delays):
            raise InputError(
                f"delays[{user}] is {delays.dtype} of shape {delays.shape}, and must be real, "
                f"(snapshot, path) = {shape[:2]}."
            )
        if np.abs(delays).max() > 1:
            raise InputError(f"delays[{user}] reaches {np.abs(delays).max():.3g}. Give delays in seconds.")
        return np.broadcast_to(delays.astype(np.float64), shape[: max(2, delays.ndim)])


def _per_antenna_response(gains: Array, delays: Array, uplink: Uplink) -> Array:
    # Stepping from one subcarrier to the next costs a product, far less than an exponential.
    turn = -2j * np.pi * uplink.subcarrier_spacing * delays
    result = np.empty((uplink.subcarriers, len(gains), uplink.antennas), np.complex128)
    terms, step = gains.astype(np.complex128), np.ones(1)
    reached, last_gap = 0, 0
    for column in np.argsort(uplink.subcarrier_indices):
        if (gap := uplink.subcarrier_indices[column] - reached) != last_gap:
            step, last_gap = np.exp(turn * gap), gap
        terms *= step
        reached += gap
        result[column] = terms.sum(axis=1)
    return result.transpose(1, 2, 0)
