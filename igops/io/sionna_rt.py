"""Paths from Sionna RT: its ``Paths`` objects, or their arrays, in memory or in a file."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.constants import speed_of_light

from igops.arrays import Array
from igops.checks import finite_array
from igops.errors import IgopsWarning, InputError
from igops.io.antennas import antenna_layout, order_from_positions, stated_order
from igops.io.formats import Contents
from igops.io.formats.variable import in_memory
from igops.io.layout import Layout
from igops.io.traced import chosen, from_first_arrival, moments, padded
from igops.mimo import Multipath, PlanarArray

_OPTIONS = "antenna_order user_antenna station"


@dataclass(frozen=True)
class _Traced:
    """One run of the path solver. The axes are receiver, its antenna, transmitter, its antenna, and path."""

    gains: Array  # in baseband, and with a last axis for time
    delays: Array  # of length 1 on the antennas' axes if the array is synthetic, and negative where there is no path
    doppler: Array | None = None  # as the delays

    @classmethod
    def of(cls, name: str, a: Any, tau: Any, doppler: Any = None, carrier: float | None = None) -> "_Traced":
        """Check what ``cir`` returns, or the passband ``a`` of the object."""
        gains, delays = finite_array(f"a of {name}", np.array(a)), finite_array(f"tau of {name}", np.array(tau))
        if gains.dtype.kind != "c" and gains.shape[:1] == (2,):  # Dr.Jit's pair of parts
            gains = gains[0] + 1j * gains[1]
        sizes = gains.shape[:5]
        if gains.ndim not in (5, 6) or delays.shape not in (sizes, sizes[::2]) or np.iscomplexobj(delays):
            raise InputError(
                f"a and tau of {name} have shapes {gains.shape} and {delays.shape}. They must be [rx, rx antenna, tx, "
                "tx antenna, path, time], and the same without time or also without antennas, as paths.cir gives them."
            )
        if (
            doppler is not None
            and (doppler := finite_array(f"doppler of {name}", np.array(doppler))).shape != delays.shape
        ):
            raise InputError(f"doppler of {name} has shape {doppler.shape}, and must have that of tau, {delays.shape}.")
        whole = delays.ndim == 5
        delays = delays.astype(float) if whole else delays.astype(float)[:, None, :, None]
        if gains.ndim == 5 and carrier is None:
            message = f"a of {name} has no time axis, so it may lack the carrier's phase. Save 'frequency' beside it."
            if whole:
                raise InputError(message)
            warnings.warn(message, IgopsWarning, stacklevel=2)
        if gains.ndim == 5:
            gains = (gains * np.exp(-2j * np.pi * (carrier or 0) * delays))[..., None]
        return cls(gains * (delays >= 0)[..., None], delays, None if doppler is None else doppler.reshape(delays.shape))


def is_traced(source: Any) -> bool:
    """Say whether ``source`` is a ``Paths``, a pair (a, tau), or a list of either."""
    return hasattr(source, "cir") or isinstance(source, tuple | list)


def holds_traced(contents: Contents) -> bool:
    """Say whether a file holds Sionna's gains and delays."""
    a = contents.variables.get("a")
    return a is not None and len(a.shape) > 4 and ("tau" in contents.variables or "tau" in contents.skipped)


def read_traced(source: Any, array: PlanarArray | None, layout: Layout) -> Multipath:
    """Return the paths of what ``is_traced`` accepts. A list has an entry for each snapshot."""
    layout.allow(_OPTIONS, "these", "which are Sionna RT's paths")
    pair = isinstance(source, tuple) and len(source) == 2 and not hasattr(source[0], "cir")
    runs, traced = [source] if pair or hasattr(source, "cir") else source, []
    for run in runs or [None]:
        if hasattr(run, "cir"):
            a, tau = run.cir(normalize_delays=False, out_type="numpy")
            traced.append(_Traced.of("the paths", a, tau, run.doppler))
        elif isinstance(run, tuple) and len(run) == 2:
            traced.append(_Traced.of("the paths", *run))
        else:
            raise InputError(
                "Give Sionna RT's Paths, the tuple (a, tau) from its cir, or a list with one for each snapshot."
            )
    order, end = None, _station_end(traced[0], array)
    if hasattr(runs[0], "cir") and not (array and layout.antenna_order):
        own = runs[0].tx_array if end else runs[0].rx_array
        places = np.tile(np.array(own.normalized_positions), own.num_ant // own.array_size)
        array, order = order_from_positions(in_memory(Path("the scene"), "array", places), speed_of_light)
    return _paths(traced, array, order, layout, "Sionna RT", None)


def read_saved(contents: Contents, array: PlanarArray | None, layout: Layout) -> Multipath:
    """Return the paths in a file of ``a`` and ``tau``, or in a folder with one for each snapshot."""
    layout.allow(_OPTIONS, contents.path, "which holds Sionna RT's paths")
    traced = []
    for own in map(contents.opener, contents.series) if contents.series else [contents]:
        a, tau, doppler = (found.read() if (found := own.find(name)) else None for name in ("a", "tau", "doppler"))
        if a is None or tau is None:
            raise InputError(
                f"{own.path} has no 'a' and 'tau', as each snapshot's file must. It holds {own.summary()}."
            )
        traced.append(
            _Traced.of(str(own.path), a, tau, doppler, own.number("frequency") or own.number("center_frequency"))
        )
    array, order = antenna_layout(contents.find, array, layout.antenna_order) or (array, None)
    rate = contents.number("sampling_frequency")
    interval = contents.number("snapshot_interval") or (1 / rate if rate else None)
    return _paths(traced, array, order, layout, contents.path.resolve().name, interval)


def _station_end(traced: _Traced, array: PlanarArray | None) -> int:
    """Return 0 if the array receives, and 1 if it transmits."""
    ends = traced.gains.shape[1:4:2]
    if array is not None and array.antennas not in ends:
        raise InputError(
            f"The paths link {ends[0]} antennas with {ends[1]}, and a {array} array has {array.antennas}. "
            "Check --array and --polarizations."
        )
    if ends[0] == ends[1]:
        if ends[0] > 1:
            raise InputError(
                f"Either end could be the array: both have {ends[0]} antennas. Keep one user antenna only."
            )
        return int(traced.gains.shape[0] > traced.gains.shape[2])
    return ends.index(array.antennas if array else max(ends))


def _paths(
    runs: Sequence[_Traced],
    array: PlanarArray | None,
    order: Array | None,
    layout: Layout,
    name: str,
    interval: float | None,
) -> Multipath:
    if array is None:
        raise InputError("Gains and delays do not describe the array. Give --array, and --polarizations if it has two.")
    if len({run.gains.shape[:4] for run in runs}) > 1:
        raise InputError("The snapshots differ in their receivers, transmitters or antennas. Trace them alike.")
    order = stated_order(layout.antenna_order or "sionna", array) if order is None else order
    end = _station_end(runs[0], array)
    axes = (2, 3, 0, 1) if end else (0, 1, 2, 3)
    stations, _, users, ports = (runs[0].gains.shape[axis] for axis in axes)
    station = chosen("--station", layout.station, stations, "base stations")
    port = chosen("--user-antenna", layout.user_antenna, ports, "antennas at each user")

    def of_user(values: Array, user: int) -> Array:
        own = np.moveaxis(values, axes, (0, 1, 2, 3))[station, :, user]
        return np.asarray((own[order, port] if own.shape[0] > 1 else own[:, min(port, own.shape[1] - 1)]).T)

    first, times = runs[0], None
    if len(runs) == first.gains.shape[5] == 1 and first.doppler is not None:
        times, interval = moments(layout, interval, several=bool(first.doppler.any()))
    gains, delays = [], []
    for user in range(users):
        own = [of_user(run.gains, user) for run in runs]  # (time, path, antenna)
        late = [
            np.broadcast_to(d := of_user(run.delays, user), (len(g), *d.shape))
            for run, g in zip(runs, own, strict=True)
        ]
        if times is not None and first.doppler is not None:
            own = [own[0] * np.exp(2j * np.pi * np.multiply.outer(times, of_user(first.doppler, user)))]
            late = [np.repeat(late[0], len(times), axis=0)]
        found = from_first_arrival(padded(own), padded(late), f"User {user}")
        gains.append(found[0])
        delays.append(found[1])
    return Multipath(gains, delays, array, None, name, snapshot_interval=layout.snapshot_interval or interval)
