"""From a path to channels, received signals or pilots."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.errors import InputError
from igops.io.atomic import PathLike
from igops.io.formats import Contents, open_file
from igops.io.quadriga import find_links, folder_links, read_links
from igops.io.recording import Recording, open_recording
from igops.mimo import Multipath, PlanarArray
from igops.mimo.system.array import ArrayLike, as_array

Axes = str | Sequence[str] | None


def open_source(path: PathLike) -> Contents | Path:
    """Return the contents of a file, or a folder as it is."""
    return Path(path) if Path(path).is_dir() else open_file(path)


def read_source(
    source: Contents | Path,
    kinds: Sequence[str],
    *,
    array: PlanarArray | None = None,
    variable: str | None = None,
    axes: Axes = None,
    antenna_order: str | None = None,
    user_antenna: int | None = None,
    **sizes: Any,
) -> Multipath | Recording:
    """Read whichever of ``kinds`` an opened source holds. ``sizes`` are ``users`` and ``subcarriers``."""
    options: dict[str, Any] = {"array": array, "antenna_order": antenna_order}
    if isinstance(source, Path):
        if "channels" not in kinds:
            raise InputError(f"{source} is a folder. Give the file of received signals.")
        if axes:
            raise InputError("A folder of per-user files has QuaDRiGa's order of axes. Leave out --axes.")
        return read_links(source, folder_links(source, variable), user_antenna=user_antenna, **options)
    documented = not variable and any(v.leaf in kinds for v in source.variables.values())
    if not axes and not documented and (links := find_links(source, variable)):
        if "channels" not in kinds:
            raise InputError(f"{source.path} holds channels as paths, not received signals. Use igops evaluate.")
        return read_links(source.path, links, user_antenna=user_antenna, **options)
    if user_antenna is not None:
        raise InputError(f"--user-antenna is for channels as paths, and {source.path} has none. Leave it out.")
    return open_recording(source, kinds, variable=variable, axes=axes, **options, **sizes)


def read_channels(
    path: PathLike,
    *,
    array: ArrayLike | None = None,
    users: int | None = None,
    subcarriers: int | None = None,
    variable: str | None = None,
    axes: Axes = None,
    antenna_order: str | None = None,
    user_antenna: int | None = None,
) -> Multipath | Recording:
    """Read channels from a file, or from a folder of per-user QuaDRiGa files.

    Parameters
    ----------
    path
        .npy, .npz, MAT v5 to v7.3, Octave text, HDF5, a quadriga-lib file, or a folder.
    array, users, subcarriers
        What is known of the system. A stored array must have these sizes, which also tell its axes apart.
    variable
        Which variable to read, where several fit: "H", "results.H", or "real,imaginary".
    axes
        The stored order of axes, such as "antenna,subcarrier,user,snapshot".
    antenna_order
        "row-major" (ours), "column-major" or "quadriga". Left out, ``element_position`` gives it.
    user_antenna
        Which of a user's antennas to take, from 0, in files of paths.

    Returns
    -------
    Multipath or Recording
        Paths, if the file has gains and delays; otherwise (snapshot, user, antenna, subcarrier).
    """
    return read_source(
        open_source(path),
        ["channels"],
        array=None if array is None else as_array(array),
        users=users,
        subcarriers=subcarriers,
        variable=variable,
        axes=axes,
        antenna_order=antenna_order,
        user_antenna=user_antenna,
    )


def read_received(
    path: PathLike,
    *,
    array: ArrayLike | None = None,
    subcarriers: int | None = None,
    variable: str | None = None,
    axes: Axes = None,
    antenna_order: str | None = None,
) -> Recording:
    """Read received signals, (snapshot, antenna, subcarrier). The options are those of ``read_channels``."""
    recording = read_source(
        open_source(path),
        ["received"],
        array=None if array is None else as_array(array),
        subcarriers=subcarriers,
        variable=variable,
        axes=axes,
        antenna_order=antenna_order,
    )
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
