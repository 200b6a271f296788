"""HDF5: plain files, MAT v7.3 and Octave's ``save -hdf5``."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.errors import InputError
from igops.io.formats.matlab import MATLAB_OBJECT, SPARSE
from igops.io.formats.quadriga_lib import list_channels
from igops.io.formats.quadriga_mat import STORED
from igops.io.formats.variable import EMPTY, Contents, Index, Variable, add_range, check_fits_memory, numeric_type


def check_stored(path: Path, dataset: Any) -> None:
    """Refuse a dataset that HDF5 would fill with zeros, or take from other files, without a word."""
    subject = f"'{dataset.name.lstrip('/')}' in {path}"
    if dataset.is_virtual or dataset.external:
        raise InputError(f"{subject} keeps its values in other files. Copy them into one plain dataset.")
    if dataset.chunks:
        check_fits_memory(f"a chunk of {subject}", math.prod(dataset.chunks) * dataset.dtype.itemsize)
        needed = math.prod(-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        complete = dataset.id.get_num_chunks() >= needed
    else:
        complete = dataset.id.get_storage_size() > 0 or not dataset.size
    if not complete:
        raise InputError(f"{subject} has parts that were never written. Was its writer interrupted?")


@dataclass
class _Dataset:
    """Reads open the file afresh, so that nothing needs closing and the reader can go to another process."""

    path: Path
    address: str
    reverse: bool
    checked: bool = False

    def __call__(self, index: Index) -> Array:
        import h5py

        with h5py.File(self.path, "r") as file:
            dataset = file[self.address]
            if not self.checked:
                check_stored(self.path, dataset)
                self.checked = True
            return np.asarray(dataset[index[::-1]]).T if self.reverse else np.asarray(dataset[index])


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@dataclass
class _Walk:
    """A walk over the groups of one file."""

    contents: Contents
    reverse: bool  # MATLAB and Octave store columns first, so HDF5 lists their axes backwards
    visited: set[Any] = field(default_factory=set)

    def add(self, name: str, node: Any) -> None:
        import h5py

        if "MATLAB_object_decode" in node.attrs:
            self.contents.skipped[name] = MATLAB_OBJECT
        elif "MATLAB_sparse" in node.attrs:
            self.contents.skipped[name] = SPARSE
        elif isinstance(node, h5py.Group) and "OCTAVE_NEW_FORMAT" in node.attrs:
            self.reverse, self.contents.format = True, "Octave HDF5"
            self._add_octave(name, _text(node["type"][()]), node["value"])
        elif isinstance(node, h5py.Group) and node.id not in self.visited:
            self.visited.add(node.id)
            self._add_group(name, node)
        elif isinstance(node, h5py.Dataset):
            self._add_dataset(name, node)

    def _add_octave(self, name: str, kind: str, value: Any) -> None:
        if "null" in kind or "OCTAVE_EMPTY_MATRIX" in value.attrs:
            self.contents.skipped[name] = EMPTY
        elif kind.endswith("range"):
            first, last, step = (float(value[()][part]) for part in ("base", "limit", "increment"))
            count = value.attrs.get("OCTAVE_RANGE_NELEM", (last - first) / step + 1 if step else 0)
            add_range(self.contents, name, first, step, float(count))
        elif kind.endswith("string") and value.size < 1e6:
            self.contents.texts[name] = ",".join(_text(row.tobytes()) for row in np.atleast_2d(value[()].T))
        elif re.search("string|sparse|function|diagonal|permutation", kind):
            self.contents.skipped[name] = f"an Octave {kind}"
        else:
            self.add(name, value)

    def _add_group(self, name: str, group: Any) -> None:
        import h5py

        for key in group:
            inner = f"{name}/{key}".lstrip("/")
            if key.startswith("#"):  # MATLAB's store of cell elements and objects
                continue
            if isinstance(group.get(key, getlink=True), h5py.ExternalLink) or group.get(key) is None:
                self.contents.skipped[inner] = "a link that leads out of the file"
                continue
            node = group[key]
            if self._holds_references(node) and "MATLAB_class" not in node.attrs:  # a field of a struct array
                for number, target in enumerate(self._targets(node), 1):
                    self.add(f"{name}/{number}/{key}", target)
            else:
                self.add(inner, node)

    def _holds_references(self, node: Any) -> bool:
        import h5py

        return self.reverse and isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is not None

    def _targets(self, dataset: Any) -> list[Any]:
        if dataset.id in self.visited:
            return []
        self.visited.add(dataset.id)
        check_fits_memory(f"'{dataset.name}' in {self.contents.path}", 1000 * dataset.size)
        return [dataset.file[reference] for reference in np.ravel(dataset[()])]

    def _add_dataset(self, name: str, dataset: Any) -> None:
        contents = self.contents
        if dataset.shape is None or "MATLAB_empty" in dataset.attrs or "OCTAVE_EMPTY_MATRIX" in dataset.attrs:
            contents.skipped[name] = EMPTY
        elif self._holds_references(dataset):
            for number, target in enumerate(self._targets(dataset), 1):
                self.add(name if dataset.size == 1 else f"{name}/{number}", target)
        elif _text(dataset.attrs.get("MATLAB_class")) == "char" and dataset.size < 1e6:
            contents.texts[name] = "".join(map(chr, np.ravel(dataset[()])))
        elif (dtype := numeric_type(dataset.dtype)) is not None:
            order = slice(None, None, -1 if self.reverse else 1)
            labels = tuple(axis.label for axis in dataset.dims)[order]
            fetch = _Dataset(contents.path, dataset.name, self.reverse)
            axes = labels if labels and all(labels) else None
            contents.add(Variable(contents.path, name, dataset.shape[order], dtype, fetch, axes))
        elif dataset.dtype.kind in "SO" and dataset.size < 10 and dataset.dtype.itemsize < 1e6:
            contents.texts[name] = ",".join(map(_text, np.ravel(dataset[()])))
        else:
            contents.skipped[name] = "not numbers"


def open_hdf5(path: Path, *, matlab: bool) -> Contents:
    """List the datasets of an HDF5 file. ``matlab`` says that it has the header of MAT v7.3."""
    import h5py

    contents = Contents(path, "MAT v7.3" if matlab else "HDF5")
    with h5py.File(path, "r") as file:
        if "ChannelDims" in file and "Order" in file and not any(map(STORED.fullmatch, file)):
            return list_channels(path, file)
        _Walk(contents, reverse=matlab).add("", file)
    return contents
