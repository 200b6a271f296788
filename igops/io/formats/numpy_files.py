"""NumPy's .npy and .npz. Plain reads stand in for a memory map, whose pages would stay resident."""

import math
import struct
import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO

import numpy as np

from igops.arrays import Array
from igops.errors import InputError
from igops.io.formats.variable import (
    Contents,
    Index,
    Variable,
    check_declared_size,
    check_fits_memory,
    damaged,
    numeric_type,
)

_BLOCK = 1 << 22
NPZ = "NumPy .npz"
PICKLED = "a pickled object, which is never loaded"


@dataclass
class _Stored:
    """The bytes of one array: a whole .npy file, or one member of a .npz."""

    path: Path
    member: zipfile.ZipInfo | None
    header_size: int
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype

    def __call__(self, index: Index) -> Array:
        if self.member and self.member.compress_type != zipfile.ZIP_STORED:
            return self._unpacked[index].copy()
        if self.fortran:
            return self._read(self.shape[::-1], index[::-1]).T
        return self._read(self.shape, index)

    @cached_property
    def _unpacked(self) -> Array:
        assert self.member
        check_fits_memory(f"{self.member.filename} in {self.path}", self.member.file_size)
        with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    @cached_property
    def _offset(self) -> int:
        if not self.member:
            return self.header_size
        # Reading a member to its end makes zipfile verify the checksum, which seeking would skip.
        with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as stream:
            while stream.read(_BLOCK):
                pass
        with open(self.path, "rb") as file:
            file.seek(self.member.header_offset)
            name_size, extra_size = struct.unpack("<26xHH", file.read(30))
            return file.tell() + name_size + extra_size + self.header_size

    def _read(self, shape: tuple[int, ...], index: Index) -> Array:
        sizes = tuple(part.stop - part.start for part in index)
        axis = next((k for k in range(len(shape)) if sizes[k] != shape[k]), len(shape))
        values = np.empty(sizes, self.dtype)
        if not values.size:
            return values
        # The file is a run of equal rows, of which the same stretch is wanted from each.
        if axis == len(shape):
            rows, row_size, first = 1, values.nbytes, 0
        else:
            step = math.prod(shape[axis + 1 :]) * self.dtype.itemsize
            rows, row_size, first = math.prod(shape[:axis]), shape[axis] * step, index[axis].start * step
        wanted = values.reshape(rows, -1).view(np.uint8)
        with open(self.path, "rb") as file:
            if row_size > 1 << 14:
                for row in range(rows):
                    self._fill(file, row * row_size + first, wanted[row])
                return values
            for row in range(0, rows, _BLOCK // row_size):
                block = np.empty((min(_BLOCK // row_size, rows - row), row_size), np.uint8)
                self._fill(file, row * row_size, block)
                wanted[row : row + len(block)] = block[:, first : first + wanted.shape[1]]
        return values

    def _fill(self, file: IO[bytes], position: int, buffer: Array) -> None:
        file.seek(self._offset + position)
        if file.readinto(buffer.data) != buffer.nbytes:  # type: ignore[attr-defined]
            raise damaged(self.path, "it ends early")


def _add(contents: Contents, name: str, stream: IO[bytes], size: int, member: zipfile.ZipInfo | None) -> None:
    formats = np.lib.format
    first_version = formats.read_magic(stream) == (1, 0)
    read_header = formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0
    shape, fortran, stored = read_header(stream)
    if stored.hasobject:
        contents.skipped[name] = PICKLED
        return
    declared, held = math.prod(shape) * stored.itemsize, size - stream.tell()
    subject = f"'{name}' in {contents.path}" if name else str(contents.path)
    if declared > held or min(shape, default=0) < 0:
        check_declared_size(subject, declared)
        raise damaged(contents.path, f"its header declares {declared:,} bytes and {held:,} follow")
    if declared < held:
        raise InputError(f"{subject} has data after its array, as from repeated np.save. Save one array.")
    fetch = _Stored(contents.path, member, stream.tell(), shape, fortran, stored)
    if (dtype := numeric_type(stored)) is not None:
        contents.add(Variable(contents.path, name, shape, dtype, fetch))
    elif stored.kind in "US" and math.prod(shape) < 10 and declared < _BLOCK:
        contents.texts[name] = ",".join(fetch(tuple(slice(0, size) for size in shape)).astype(str).ravel())
    else:
        contents.skipped[name] = f"{stored.name} values"


def open_npy(path: Path) -> Contents:
    """Read the header of a .npy file."""
    contents = Contents(path, "NumPy .npy")
    with open(path, "rb") as file:
        _add(contents, "", file, path.stat().st_size, None)
    if "" in contents.skipped:
        raise InputError(f"{path} holds {contents.skipped['']}. Save a plain numeric array with np.save.")
    return contents


def open_npz(path: Path) -> Contents:
    """Read the headers of a .npz file."""
    contents = Contents(path, NPZ)
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as stream:
                    _add(contents, member.filename.removesuffix(".npy"), stream, member.file_size, member)
            elif member.filename.endswith(".pkl"):
                contents.skipped[member.filename] = PICKLED
            elif not member.is_dir():
                contents.skipped[member.filename] = "not an array"
    return contents
