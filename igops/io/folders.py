"""Folders of files, in natural order, and those with one file for each snapshot."""

import re
import warnings
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from igops.arrays import Array
from igops.errors import IgopsWarning, InputError
from igops.io.formats import Contents, Variable
from igops.io.formats.variable import Index

SUFFIXES = (".mat", ".h5", ".hdf5", ".hdf", ".npz")


def natural_key(name: str) -> list[str | int]:
    """Return a key that sorts user2 before user10, in any case."""
    return [int(part) if k % 2 else part.casefold() for k, part in enumerate(re.split(r"([0-9]+)", name))]


def name_pattern(path: Path) -> str:
    """Return a file's name without its numbers."""
    return re.sub(r"[0-9]+", "", path.name.lower())


def folder_files(folder: Path, suffixes: tuple[str, ...] | None = SUFFIXES) -> list[Path]:
    """Return the data files of a folder in natural order, without hidden ones such as macOS leaves."""
    files = [p for p in folder.iterdir() if not suffixes or p.suffix.lower() in suffixes]
    visible = (p for p in files if not p.is_dir() and not p.name.startswith("."))
    return sorted(visible, key=lambda p: (natural_key(p.stem), natural_key(p.name), p.name))


def numbered_series(folder: Path, *, raw: bool) -> list[list[Path]]:
    """Return the files that differ only in their numbers, from the longest such series to the shortest."""
    series = defaultdict(list)
    for path in folder_files(folder, None if raw else (*SUFFIXES, ".npy", ".txt")):
        if re.search("[0-9]", path.name if path.suffix[1:].isdigit() else path.stem):
            series[name_pattern(path)].append(path)
    return sorted(series.values(), key=len, reverse=True)


def snapshot_files(folder: Path, series: list[list[Path]]) -> tuple[Path, ...]:
    """Return the one series that can be the snapshots."""
    files, *others = series
    if others and len(others[0]) > min(len(files) - 1, 1):
        raise InputError(
            f"{folder} has files like {files[0].name} and like {others[0][0].name}. Keep one series in it."
        )
    decimals = {len(digits) for path in files for digits in re.findall(r"[0-9]\.([0-9]+)", path.stem)[-1:]}
    if len(decimals) > 1 and len({re.sub(r"\.[0-9]+[^.]*$", "", path.stem) for path in files}) > 1:
        raise InputError(f"The order of names like {files[0].name} is ambiguous. Give all as many decimals.")
    steps = np.diff([float(re.findall("[0-9]+", path.name.removesuffix(".h5"))[-1]) for path in files])
    if len(gaps := np.flatnonzero(steps > 1)) and np.mean(steps == 1) >= 0.5:
        message = f"A file seems to be missing after {files[gaps[0]]}. The later snapshots move up to fill the gap."
        warnings.warn(message, IgopsWarning, stacklevel=2)
    return tuple(files)


@dataclass
class _Stack:
    """Reads one variable from each file of a series. Each holds ``each`` snapshots."""

    contents: Contents
    first: Variable
    each: int | None  # along the first axis, or None if the variable has no axis for them

    def __call__(self, index: Index) -> Array:
        each, wanted = self.each or 1, index[0]
        files = range(wanted.start // each, -(-wanted.stop // each))
        parts = [self._read(self.contents.opener(self.contents.series[number])) for number in files]
        values = np.concatenate(parts) if self.each else np.stack(parts)
        return values[wanted.start - files[0] * each : wanted.stop - files[0] * each, *index[1:]]

    def _read(self, own: Contents) -> Array:
        first = self.first
        found = own.variables.get(first.name)
        if found is None or (found.shape, found.axes) != (first.shape, first.axes):
            raise InputError(f"{own.path} holds {own.summary()}, unlike {first} ({first.size_text}). Make them alike.")
        listed = (contents.find("subcarriers", first.group) for contents in (own, self.contents))
        here, there = (np.ravel(tones.read() if tones else ()) for tones in listed)
        if not np.array_equal(here, there):
            raise InputError(f"{own.path} has other subcarriers than {first.path}. Make them alike.")
        if found.dtype.kind == "c" and first.dtype.kind != "c":
            raise InputError(f"{found} is complex, and {first} is real. Make them alike.")
        return found.read()


def stacked(contents: Contents, variable: Variable, *, has_axis: bool = False) -> Variable:
    """Return a variable of a folder's first file, with all files along a first axis, which is new unless it has one."""
    each, count = variable.shape[0] if has_axis else None, len(contents.series)
    shape = (count * each, *variable.shape[1:]) if each else (count, *variable.shape)
    return replace(variable, path=contents.path, shape=shape, fetch=_Stack(contents, variable, each), axes=None)
