"""Write named arrays as .npz, .mat or HDF5, chosen by suffix."""

import math
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from igops.arrays import Array
from igops.checks import finite_array
from igops.errors import InputError, TooLargeError
from igops.io.atomic import PathLike, atomic_write, check_output
from igops.io.axes import AXES
from igops.resources import require_memory

_MAT_LIMIT = 2**31 - 1024  # MATLAB's, for one variable of a v5 file


class Chunks(NamedTuple):
    """An array that arrives a few snapshots at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype
    axes: tuple[str, ...]
    parts: Iterable[Array]


# Entries are taken one by one, so a generator can work out the later ones while the first is written.
Entries = Iterable[tuple[str, Array | Chunks]]


def _write_npz(file: IO[bytes], entries: Entries) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, values in entries:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if not isinstance(values, Chunks):
                    np.lib.format.write_array(member, values, allow_pickle=False)
                    continue
                header = {"descr": values.dtype.str, "fortran_order": False, "shape": values.shape}
                np.lib.format.write_array_header_1_0(member, header)
                for part in values.parts:
                    member.write(np.ascontiguousarray(part, values.dtype).data.cast("B"))


def _fill(target: Any, chunks: Chunks) -> None:
    start = 0
    for part in chunks.parts:
        target[start : start + len(part)] = part
        start += len(part)


def _write_hdf5(file: IO[bytes], entries: Entries) -> None:
    import h5py

    with h5py.File(file, "w") as root:
        for name, values in entries:
            if isinstance(values, Chunks):
                dataset = root.create_dataset(name, values.shape, values.dtype)
                for axis, label in zip(dataset.dims, values.axes, strict=True):
                    axis.label = label
                _fill(dataset, values)
            elif values.dtype.kind == "U":
                root[name] = values.astype("S")
            else:
                root.create_dataset(name, data=values, fletcher32=values.ndim > 0)


def _write_mat(file: IO[bytes], entries: Entries) -> None:
    from scipy.io import savemat

    variables: dict[str, Any] = {}
    for name, values in entries:
        variables[name] = values
        if isinstance(values, Chunks):
            variables[name] = np.empty(values.shape, values.dtype, order="F")
            variables[f"{name}_axes"] = ",".join(values.axes)
            _fill(variables[name], values)
    # Compression adds a checksum, but takes too long on large arrays.
    savemat(file, variables, do_compression=sum(np.asarray(v).nbytes for v in variables.values()) < 2e7)


_WRITERS: dict[str, Callable[[IO[bytes], Entries], None]] = {
    ".npz": _write_npz,
    ".mat": _write_mat,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
}


def check_writable(path: PathLike, *, size: int = 0) -> None:
    """Refuse, before any work is done, an output whose place, format or ``size`` in bytes will not do."""
    check_output(path, size=size)
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"The suffix of {path} names no format that igops writes. End it in {', '.join(_WRITERS)}.")
    if suffix == ".mat":
        if size > _MAT_LIMIT:
            raise TooLargeError(
                f"{path} would hold {size / 1e9:.3g} GB, over a MAT file's limit of 2.1 GB. Write .h5, which "
                "MATLAB opens with h5read."
            )
        require_memory(2 * size, f"Writing {path}", "Write .h5 or .npz, which are written in chunks.")


def write_arrays(path: PathLike, entries: Entries) -> None:
    """Write the entries, completely or not at all."""
    check_writable(path)
    with atomic_write(path) as partial, open(partial, "r+b") as file:
        _WRITERS[Path(path).suffix.lower()](file, entries)


def write_channels(path: PathLike, channels: Any) -> None:
    """Write (snapshot, user, antenna, subcarrier) as ``channels`` in a .npz, .mat or .h5 file."""
    values = finite_array("channels", channels)
    if values.ndim != 4 or not values.size:
        raise InputError(f"channels has shape {values.shape}, and must be ({', '.join(AXES['channels'])}).")
    dtype = np.result_type(values, np.complex64)
    check_writable(path, size=math.prod(values.shape) * dtype.itemsize)
    chunks = Chunks(values.shape, dtype, AXES["channels"], [values.astype(dtype, copy=False)])
    write_arrays(path, [("channels", chunks)])
