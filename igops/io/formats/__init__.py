"""One view of every file format: a list of named arrays, told apart by content and not by suffix."""

import re
from dataclasses import replace
from pathlib import Path

from igops.errors import InputError
from igops.io.atomic import PathLike
from igops.io.formats.hdf5 import open_hdf5
from igops.io.formats.matlab import open_mat
from igops.io.formats.numpy_files import open_npy, open_npz
from igops.io.formats.octave import VARIABLE_START, open_octave_text
from igops.io.formats.parts import join_named_parts, joined
from igops.io.formats.quadriga_mat import rename_channels
from igops.io.formats.text import decode
from igops.io.formats.variable import Contents, Variable, damaged, parsing

__all__ = ["Contents", "Variable", "check_file", "named_variable", "open_file"]

_HDF5 = b"\x89HDF\r\n\x1a\n"
_NPY = b"\x93NUMPY"
_ZIP = b"PK\x03\x04"
_MAT_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_REFUSED = {
    rb"\x80[\x02-\x05]": "is a pickle, which could run code and is never loaded. Save it with np.savez.",
    rb"Octave-1-[LB]": "is in Octave's own binary format. Save it with save -v7.",
    rb"\x1f\x8b": "is compressed with gzip. Unpack it first.",
    rb"version https://git-lfs": "is a Git LFS pointer, not the data. Run git lfs pull.",
}


def check_file(path: Path) -> None:
    """Refuse a path that is missing, not a regular file, or empty."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if not path.is_file():
        raise InputError(f"{path} is {'a folder' if path.is_dir() else 'not a regular file'}. Give a file.")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty. Copy or save it again.")


def _is_hdf5(path: Path) -> bool:
    """Look for the signature at the start, and after a user block: 512 bytes, or any power of two more."""
    with open(path, "rb") as file:
        for offset in (0, *(1 << bit for bit in range(9, path.stat().st_size.bit_length()))):
            file.seek(offset)
            if file.read(len(_HDF5)) == _HDF5:
                return True
    return False


def _open(path: Path) -> Contents:
    with open(path, "rb") as file:
        head = file.read(4096)
    if head.startswith(_NPY):
        return open_npy(path)
    if head.startswith((_ZIP, b"PK\x05\x06")):
        return open_npz(path)
    if head[124:128] in _MAT_BYTE_ORDERS:
        return open_mat(path, _MAT_BYTE_ORDERS[head[124:128]])
    if _is_hdf5(path):
        return open_hdf5(path, matlab=head.startswith(b"MATLAB"))
    if VARIABLE_START.search(text := decode(head)) or text.startswith("# Created by Octave"):
        return open_octave_text(path)
    for pattern, reason in _REFUSED.items():
        if re.match(pattern, head):
            raise InputError(f"{path} {reason}")
    if any(mark.startswith(head[: len(mark)]) for mark in (_NPY, _ZIP, _HDF5, b"MATLAB", b"# Created by")):
        raise damaged(path, "it ends inside its header")
    raise InputError(
        f"{path} is not in a format that igops reads. Save it as .npy, .npz, MAT v5 to v7.3 or HDF5, or give --raw and "
        "--shape for a bare grid."
    )


def open_file(path: PathLike) -> Contents:
    """List what a file holds. Values are read later, where the format allows."""
    path = Path(path)
    check_file(path)
    with parsing(path):
        contents = _open(path)
    rename_channels(contents)
    join_named_parts(contents)
    for name, variable in contents.variables.items():
        if axes := contents.texts.get(f"{name}_axes"):
            contents.add(replace(variable, axes=tuple(re.findall(r"\w+", axes))))
    return contents


def named_variable(contents: Contents, name: str) -> Variable:
    """Return the variable that a user named: ``H``, ``group/H``, ``struct.H``, or ``real,imaginary``."""
    known = contents.variables | contents.parts
    if name in known:
        return known[name]
    if name.count(",") == 1:
        real, imag = (named_variable(contents, part.strip()) for part in name.split(","))
        return joined(real, imag, name)
    wanted = re.sub(r"[./(){}]+", "/", name).strip("/")
    matches = [wanted] if wanted in known else [key for key in known if key.endswith(f"/{wanted}")]
    if len(matches) == 1:
        return known[matches[0]]
    if matches:
        raise InputError(f"{contents.path} has several '{name}': {', '.join(matches[:8])}. Give the full name.")
    raise InputError(f"{contents.path} has no numeric variable '{name}'. It holds {contents.summary()}.")
