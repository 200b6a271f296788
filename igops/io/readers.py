"""From a path to channels, received signals or pilots."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.errors import InputError
from igops.io.atomic import PathLike
from igops.io.deepmimo import is_scenario, read_scenario
from igops.io.folders import folder_files, numbered_series, snapshot_files
from igops.io.formats import Contents, check_file, open_file
from igops.io.formats.raw import open_raw
from igops.io.formats.variable import parsing
from igops.io.layout import Layout
from igops.io.quadriga import Link, find_links, folder_links, read_links
from igops.io.recording import Recording, open_recording
from igops.io.sionna_rt import holds_traced, is_traced, read_saved, read_traced
from igops.mimo import Multipath, PlanarArray
from igops.mimo.system.array import ArrayLike, as_array

Axes = str | Sequence[str] | None


def _open_one(layout: Layout, path: Path) -> Contents:
    if not layout.is_raw:
        return open_file(path)
    check_file(path)
    with parsing(path):
        return open_raw(path, layout.raw, layout.shape, symbol=layout.symbol, tones=layout.tones, slots=layout.slots)


def open_source(path: PathLike, **options: Any) -> Contents | Path:
    """Return the contents of a file or of a folder of snapshots, and any other folder as it is.

    ``options`` are those of ``Layout``.
    """
    path, layout = Path(path), Layout(**options)
    opener = partial(_open_one, layout)
    if not path.is_dir():
        return opener(path)
    if is_scenario(path) or not (series := numbered_series(path, raw=layout.is_raw)):
        return path
    if not layout.is_raw and _holds_users(path, series[0], layout):
        return path
    files = snapshot_files(path, series)
    return replace(opener(files[0]), path=path, series=files, opener=opener)


def _holds_users(folder: Path, series: list[Path], layout: Layout) -> bool:
    """Say whether a folder has a file for each user, and not for each snapshot."""
    if re.match(r"(user|ue)s?[-_ ]?[0-9]", series[0].name, re.IGNORECASE):
        return True
    files = folder_files(folder)
    opened = map(open_file, dict.fromkeys([series[0], *files[:2], *files[-1:]]))
    return any(not holds_traced(contents) and find_links(contents, layout.variable) for contents in opened)


def source_files(source: Contents | Path) -> list[Path]:
    """Return the files that a source is read from."""
    if not isinstance(source, Path):
        return list(source.series or [source.path])
    # A ray-traced scenario has its settings and its matrices in the folder, or in one folder for each scene.
    return [*source.glob("*"), *source.glob("*/*")] if is_scenario(source) else folder_files(source)


def read_source(
    source: Contents | Path,
    kinds: Sequence[str],
    *,
    array: PlanarArray | None = None,
    users: int | None = None,
    subcarriers: int | None = None,
    **options: Any,
) -> Multipath | Recording:
    """Read whichever of ``kinds`` an opened source holds. But for a raw grid, the caller picks the ``tones``."""
    layout = Layout(**options)
    if isinstance(source, Path):
        if "channels" not in kinds:
            raise InputError(
                f"{source} is a folder with no numbered files of received signals. Give it one for each snapshot."
            )
        if is_scenario(source):
            return read_scenario(source, array, layout)
        if layout.axes:
            raise InputError("A folder of per-user files has QuaDRiGa's order of axes. Leave out --axes.")
        return _read_links(source, folder_links(source, layout.variable), array, layout)
    documented = not layout.variable and any(v.leaf in kinds and not v.group for v in source.variables.values())
    traced = not documented and not layout.variable and holds_traced(source)
    documented |= not layout.variable and not traced and any(v.leaf in kinds for v in source.variables.values())
    links = [] if layout.axes or documented or traced else find_links(source, layout.variable)
    if (traced or links) and "channels" not in kinds:
        raise InputError(f"{source.path} holds channels as paths, not received signals. Use igops evaluate.")
    if traced or links:
        return read_saved(source, array, layout) if traced else _read_links(source.path, links, array, layout)
    if layout.user_antenna is not None:
        raise InputError(f"--user-antenna is for channels as paths, and {source.path} has none. Leave it out.")
    if layout.is_raw:
        layout.allow("raw shape symbol slots tones antenna_order", source.path, "which is a raw grid")
        if "received" not in kinds:
            raise InputError("A raw grid holds received signals, not channels. Use igops learn or igops track.")
    else:
        layout.allow("variable axes antenna_order tones", source.path, "which holds arrays")
    sizes: dict[str, Any] = {"array": array, "users": users, "subcarriers": subcarriers}
    return open_recording(
        source, kinds, variable=layout.variable, axes=layout.axes, antenna_order=layout.antenna_order, **sizes
    )


def _read_links(path: Path, links: Iterable[Link], array: PlanarArray | None, layout: Layout) -> Multipath:
    layout.allow("variable antenna_order user_antenna", path, "which holds paths")
    return read_links(path, links, array=array, antenna_order=layout.antenna_order, user_antenna=layout.user_antenna)


def _read(
    path: Any, holds: str, array: ArrayLike | None, sizes: dict[str, Any], **options: Any
) -> Multipath | Recording:
    array = None if array is None else as_array(array)
    if holds == "channels" and is_traced(path):
        return read_traced(path, array, Layout(**options))
    data = read_source(open_source(path, **options), [holds], array=array, **sizes, **options)
    whole = options["tones"] is None or Layout(**options).is_raw
    return data if whole or isinstance(data, Multipath) else data._on_tones(options["tones"])


def read_channels(
    path: Any,
    *,
    array: ArrayLike | None = None,
    users: int | None = None,
    subcarriers: int | None = None,
    variable: str | None = None,
    axes: Axes = None,
    antenna_order: str | None = None,
    user_antenna: int | None = None,
    tones: Any = None,
    station: int | None = None,
    points: Any = None,
    route: Any = None,
    snapshots: int | None = None,
    snapshot_interval: float | None = None,
    speed: Any = None,
) -> Multipath | Recording:
    """Read channels from a file, a folder, or Sionna RT's paths.

    Parameters
    ----------
    path
        .npy, .npz, MAT v5 to v7.3, Octave text, HDF5 or a quadriga-lib file. A folder with a file for each user or for
        each snapshot, or a DeepMIMO scenario. Sionna RT's ``Paths``, its tuple (a, tau), or a list of either.
    array, users, subcarriers
        What is known of the system. A stored array must have these sizes, which also tell its axes apart.
    variable
        Which variable to read, where several fit: "H", "results.H", or "real,imaginary".
    axes
        The stored order of axes, such as "antenna,subcarrier,user,snapshot".
    antenna_order
        "row-major" (ours), "column-major", "quadriga" or "sionna". Left out, ``element_position`` gives it.
    user_antenna, station
        Which of a user's antennas to take, and which base station of a ray-traced scene, from 0.
    tones
        The positions on a stored subcarrier axis to take: a slice, numbers, a mask, or ranges such as "0..575/2".
    points, route
        The users of a DeepMIMO scenario: their points' numbers, or for each a list of stops, as points or as (x, y).
    snapshots, snapshot_interval, speed
        How many snapshots to make of a ray-traced scene, the seconds between them, and DeepMIMO users' metres per
        second. By default users who move have 100, 5 ms apart.

    Returns
    -------
    Multipath or Recording
        Paths, if the source has gains and delays; otherwise (snapshot, user, antenna, subcarrier).
    """
    return _read(
        path,
        "channels",
        array,
        {"users": users, "subcarriers": subcarriers},
        variable=variable,
        axes=axes,
        antenna_order=antenna_order,
        user_antenna=user_antenna,
        tones=tones,
        station=station,
        points=points,
        route=route,
        snapshots=snapshots,
        snapshot_interval=snapshot_interval,
        speed=speed,
    )


def read_received(
    path: PathLike,
    *,
    array: ArrayLike | None = None,
    subcarriers: int | None = None,
    variable: str | None = None,
    axes: Axes = None,
    antenna_order: str | None = None,
    tones: Any = None,
    raw: Any = None,
    shape: Any = None,
    symbol: Any = None,
    slots: Any = None,
) -> Recording:
    """Read received signals, (snapshot, antenna, subcarrier), from a file or a folder with one for each snapshot.

    The other options are those of ``read_channels``.

    Parameters
    ----------
    raw
        For a grid with no header: "complex64", "complex128", or "int16" for interleaved parts.
    shape
        Its axes from slowest to fastest: "antenna=4,symbol=14,subcarrier=3276", or (4, 14, 3276) for that order.
    symbol, slots
        Which of those to take, as ``tones`` are given. Each symbol of each slot is a snapshot.
    """
    options = {"variable": variable, "axes": axes, "antenna_order": antenna_order, "tones": tones}
    options |= {"raw": raw, "shape": shape, "symbol": symbol, "slots": slots}
    recording = _read(path, "received", array, {"subcarriers": subcarriers}, **options)
    assert isinstance(recording, Recording)
    return recording


def split_variable(path: PathLike) -> tuple[Path, str | None]:
    """Return the file and the variable that ``FILE`` or ``FILE:VARIABLE`` names."""
    file, _, variable = str(path).rpartition(":")
    return (Path(file), variable) if not Path(path).exists() and Path(file).is_file() else (Path(path), None)


def open_pilots(path: PathLike, *, axes: Axes = None, **sizes: Any) -> Recording:
    """Open ``FILE[:VARIABLE]`` as (snapshot, user, subcarrier); fixed pilots are one snapshot."""
    file, variable = split_variable(path)
    return open_recording(open_file(file), ["pilots"], variable=variable, axes=axes, **sizes)


def read_pilots(
    path: PathLike, *, users: int | None = None, subcarriers: int | None = None, axes: Axes = None
) -> Array:
    """Read pilots from ``FILE`` or ``FILE:VARIABLE``.

    The result is (user, subcarrier), or (snapshot, user, subcarrier) if they change between snapshots.
    """
    pilots = np.asarray(open_pilots(path, axes=axes, users=users, subcarriers=subcarriers))
    return pilots[0] if len(pilots) == 1 else pilots
