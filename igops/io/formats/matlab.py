"""MAT files up to version 7, through SciPy. Version 7.3 is HDF5.

SciPy trusts a file's tags: it allocates what they declare, and a damaged one can crash the process. So the
tags are checked here first.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from igops.io.formats.variable import Contents, check_declared_size, check_fits_memory, damaged, in_memory

MATLAB_OBJECT = "a MATLAB object: save its properties as plain arrays"
SPARSE = "a sparse matrix: save full() of it"
_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_TEXT_UNITS = {4: 2, 17: 2, 18: 4}  # bytes, where not 1
_PLAIN_TYPES = {*range(1, 8), 9, 12, 13, 16, 17, 18}
_TEXT, _SPARSE, _LAST_NUMERIC = 4, 5, 15  # classes of array; cells and structs are below them


def _elements(path: Path, data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the bytes of each element in ``data``."""
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        if kind >> 16:  # up to four bytes share eight with their tag
            yield kind & 0xFFFF, data[position + 4 : position + 4 + (kind >> 16)]
            position += 8
            continue
        if position + 8 + size > len(data):
            raise damaged(path, f"an array declares {size:,} bytes and {len(data) - position - 8:,} follow")
        yield kind, data[position + 8 : position + 8 + size]
        position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _to_ascii(kind: int, text: memoryview, order: str) -> None:
    """Overwrite other letters. Writers count those in bytes or in UTF-16 units, and SciPy fails on the difference."""
    units = np.frombuffer(text, f"{order}u{_TEXT_UNITS.get(kind, 1)}")
    units[units > 127] = ord("?")


def _check_matrix(path: Path, data: memoryview, order: str) -> None:
    if not (elements := list(_elements(path, data, order))):
        return
    (flags,) = struct.unpack_from(f"{order}I", elements[0][1])
    category, is_complex = flags & 0xFF, bool(flags & 0x800)
    plain = _TEXT <= category <= _LAST_NUMERIC
    if category <= _LAST_NUMERIC and category != _SPARSE:
        count = math.prod(np.frombuffer(elements[1][1], f"{order}u4").tolist())
        check_declared_size(f"An array in {path}", 8 * count)
        if count > len(data):
            raise damaged(path, f"an array declares {count:,} values in {len(data):,} bytes")
    if plain and len(elements) != (6 if category == _SPARSE else 4) + is_complex:
        raise damaged(path, "an array lacks one of its parts")
    if category == _TEXT:
        _to_ascii(*elements[-1], order)
    for kind, inner in elements:
        if kind == _MATRIX and not plain:
            _check_matrix(path, inner, order)
        elif kind not in _PLAIN_TYPES:
            raise damaged(path, f"{kind} is not a type of data")


def _unpacked(path: Path, packed: memoryview, order: str) -> memoryview:
    _, size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(packed[:4096], 8))
    check_fits_memory(f"a variable of {path}", size, copies=3)
    unpacker = zlib.decompressobj()
    data = unpacker.decompress(packed, size + 16)
    if not unpacker.eof:
        raise damaged(path, "a compressed variable is not as long as it declares")
    return memoryview(data)[8 : 8 + size]


def _add(contents: Contents, name: str, value: Any) -> None:
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if isinstance(value, MatlabOpaque | MatlabFunction):
        contents.skipped[name] = MATLAB_OBJECT
    elif not isinstance(value, np.ndarray):
        contents.skipped[name] = SPARSE
    elif value.dtype.names or value.dtype.kind == "O":
        for number, item in enumerate(value.ravel(order="F"), 1):
            prefix = name if value.size == 1 else f"{name}/{number}"
            if value.dtype.names:
                for field in value.dtype.names:
                    _add(contents, f"{prefix}/{field}", item[field])
            elif item is not None:
                _add(contents, prefix, item)
    elif value.dtype.kind in "biufc":
        contents.add(in_memory(contents.path, name, value))
    else:
        contents.texts[name] = ",".join(value.ravel().astype(str))


def open_mat(path: Path, order: str) -> Contents:
    """Load a MAT file whose byte ``order`` is "<" or ">"."""
    from scipy.io import loadmat

    # The file, a variable's bytes, its two parts and the complex array are all held at one time.
    check_fits_memory(str(path), path.stat().st_size, copies=4)
    contents, whole = Contents(path, "MAT v5 to v7"), memoryview(path.read_bytes())
    for kind, stored in _elements(path, whole[_HEADER:], order):
        if kind not in (_MATRIX, _COMPRESSED):
            raise damaged(path, f"{kind} is not a type of variable")
        data = _unpacked(path, stored, order) if kind == _COMPRESSED else stored
        alone = io.BytesIO()
        alone.writelines([whole[:_HEADER], struct.pack(f"{order}II", _MATRIX, len(data)), data])
        del data
        _check_matrix(path, alone.getbuffer()[_HEADER + 8 :], order)
        alone.seek(0)
        with warnings.catch_warnings(action="ignore"):
            loaded = loadmat(alone)
        for name, value in loaded.items():
            if isinstance(value, str) and not name.startswith("__"):  # how SciPy reports a failed read
                raise damaged(path, value)
            if not name.startswith("__"):
                _add(contents, name, value)
    return contents
