"""One numeric array of a file, described by its header and read only on request."""

import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.errors import IgopsError, InputError, TooLargeError
from igops.resources import require_memory

DEFAULT_LIMIT_GB = 32.0
EMPTY = "empty"
_PART_FIELDS = (("r", "i"), ("real", "imag"), ("re", "im"), ("i", "q"))
_CELL_NUMBERS = r"(/_?[0-9]+)+$"

Index = tuple[slice, ...]


def check_declared_size(subject: str, size: float) -> None:
    """Refuse ``size`` bytes that a header declares, if they pass the limit on one array."""
    setting = os.environ.get("IGOPS_MAX_ARRAY_GB") or DEFAULT_LIMIT_GB
    try:
        limit = float(setting)
    except ValueError:
        limit = math.nan
    if not limit > 0:
        raise InputError(f"IGOPS_MAX_ARRAY_GB is {setting!r}. Set it to a positive number, such as 100.")
    if size > limit * 1e9:
        raise TooLargeError(
            f"{subject} declares {size / 1e9:.3g} GB, over the limit of {limit:g} GB for one array. "
            "If the file is sound, raise the limit with IGOPS_MAX_ARRAY_GB."
        )


def check_fits_memory(subject: str, size: float, *, copies: int = 1) -> None:
    """Refuse to load ``size`` bytes at once, if they pass the limit or the free memory."""
    check_declared_size(subject, size)
    require_memory(copies * size, f"Reading {subject}", "Save it as HDF5 or .npy, which are read in chunks.")


def damaged(path: Path, detail: object) -> InputError:
    """Return the error for a file that breaks its own format."""
    return InputError(f"{path} is truncated or damaged ({str(detail).rstrip('.')}). Copy or save it again.")


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Report whatever a format's library raises as damage to ``path``: each has many exception types."""
    try:
        yield
    except (IgopsError, Warning):
        raise
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"Cannot read {path}: {os.strerror(error.errno or 0)}.") from error
    except Exception as error:
        raise damaged(path, " ".join(str(error).split())[:160] or type(error).__name__) from error


def part_fields(dtype: np.dtype) -> tuple[str, str] | None:
    """Return the names of the real and imaginary fields, if ``dtype`` is a complex number as a record."""
    names = {name.lower(): name for name in dtype.names or ()}
    for real, imag in _PART_FIELDS:
        if set(names) == {real, imag} and all(dtype[name].kind in "iuf" for name in names.values()):
            return names[real], names[imag]
    return None


def complex_type(*parts: np.dtype) -> np.dtype:
    """Return the complex type, single or double, that holds values of these types."""
    return np.dtype(np.complex64 if np.result_type(np.complex64, *parts).itemsize == 8 else np.complex128)


def numeric_type(stored: np.dtype) -> np.dtype | None:
    """Return the type in which values of type ``stored`` are read, or None if they are not numbers."""
    if fields := part_fields(stored):
        return complex_type(*(stored[name] for name in fields))
    return stored.newbyteorder("=") if stored.kind in "biufc" else None


def join_parts(real: Array, imag: Array) -> Array:
    """Return real + j·imag. Multiplying by j would turn an infinity into NaN, with a warning."""
    values = np.empty(real.shape, complex_type(real.dtype, imag.dtype))
    values.real, values.imag = real, imag
    return values


@dataclass(frozen=True)
class Variable:
    """A numeric array in a file. ``shape`` is as its author saw it: MATLAB's order for MATLAB's files."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Index], Array] = field(repr=False)
    axes: tuple[str, ...] | None = None  # names that the file itself gives to the axes

    def __str__(self) -> str:
        return f"'{self.name}' in {self.path}" if self.name else str(self.path)

    @cached_property
    def leaf(self) -> str:
        """The name without its groups, structs or cell numbers, in lower case."""
        return re.sub(_CELL_NUMBERS, "", self.name).rpartition("/")[2].lower()

    @cached_property
    def group(self) -> str:
        """The rest of the name. ``coeff{2}`` and ``delay{2}`` share one, as ``ch(2)``'s fields do."""
        outside = re.sub(_CELL_NUMBERS, "", self.name)
        return (outside.rpartition("/")[0] + self.name[len(outside) :]).lstrip("/")

    @property
    def size_text(self) -> str:
        return " × ".join(map(str, self.shape)) or "scalar"

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def read(self, axis: int | None = None, start: int = 0, stop: int = 0) -> Array:
        """Return the values: all, or those from ``start`` to ``stop`` along ``axis``."""
        check_declared_size(str(self), self.nbytes)
        index = tuple(slice(start, stop) if k == axis else slice(0, n) for k, n in enumerate(self.shape))
        check_fits_memory(str(self), math.prod(s.stop - s.start for s in index) * self.dtype.itemsize)
        with parsing(self.path):
            values = np.asarray(self.fetch(index))
        if fields := part_fields(values.dtype):
            return join_parts(values[fields[0]], values[fields[1]])
        return values.astype(self.dtype, copy=False)


def in_memory(path: Path, name: str, values: Array) -> Variable:
    """Return a variable for values that are already loaded."""
    return Variable(path, name, values.shape, values.dtype.newbyteorder("="), values.__getitem__)


def add_range(contents: "Contents", name: str, first: float, step: float, count: float) -> None:
    """Add what Octave keeps of ``first:step:last``."""
    if count > 1e6:
        contents.skipped[name] = "a long range"
    else:
        contents.add(in_memory(contents.path, name, first + step * np.arange(max(math.floor(count + 1e-9), 0))[None]))


@dataclass
class Contents:
    """What a file holds. Names of nested variables are joined by slashes."""

    path: Path
    format: str
    variables: dict[str, Variable] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)  # name -> what it is, if not a numeric array
    texts: dict[str, str] = field(default_factory=dict)
    parts: dict[str, Variable] = field(default_factory=dict)  # halves that were joined into a variable
    series: tuple[Path, ...] = ()  # a folder's files, one for each snapshot. The variables are then the first's.
    opener: Any = None  # from one of those to its contents

    def add(self, variable: Variable) -> None:
        self.variables[variable.name] = variable

    def find(self, leaf: str, group: str = "") -> Variable | None:
        """Return the variable with a documented name: that in ``group``, at the top level, or else the only one.

        One that is there and cannot be read is an error. An empty one counts as none.
        """
        unread = self.skipped | dict.fromkeys(self.texts, "text")
        for prefix in dict.fromkeys([f"{group}/".lstrip("/"), ""]):
            wanted = (prefix + leaf).lower()
            names = [name for name in (prefix + leaf, *self.variables, *unread) if name.lower() == wanted]
            if name := next((name for name in names if name in self.variables or name in unread), None):
                return self._readable(name, unread)
            holds_others = any(name.lower().startswith(f"{wanted}/") for name in (*self.variables, *unread))
            if holds_others and not any(v.leaf == leaf and v.group == group for v in self.variables.values()):
                return self._readable(prefix + leaf, {prefix + leaf: "a struct or a cell array"})
        nested = [v for v in self.variables.values() if v.leaf == leaf and v.nbytes]
        nested = [v for v in nested if v.group == group] or nested
        if len(nested) > 1 and not all(np.array_equal(v.read(), nested[0].read()) for v in nested[1:]):
            places = ", ".join(v.name for v in nested[:8])
            raise InputError(f"{self.path} has several '{leaf}': {places}. Save the right one beside the data.")
        return nested[0] if nested else None

    def _readable(self, name: str, unread: dict[str, str]) -> Variable | None:
        if name in self.variables:
            return self.variables[name] if self.variables[name].nbytes else None
        if unread[name] == EMPTY or self.texts.get(name) == "":
            return None
        raise InputError(f"'{name}' in {self.path} is {unread[name]}. Save it as a numeric array, or rename it.")

    def number(self, leaf: str, group: str = "") -> float | None:
        """Return what ``find`` does, which must be one number that is not negative. NaN counts as none."""
        if (found := self.find(leaf, group)) is None:
            return None
        values = np.unique(found.read())
        if len(values) > 1 or found.dtype.kind not in "iuf" or values[0] < 0 or values[0] == np.inf:
            raise InputError(f"{found} must be one number that is not negative. Correct it, or rename it.")
        return None if np.isnan(values[0]) else float(values[0])

    def stated_axes(self, name: str) -> str | None:
        """Return the text ``NAME_axes``, or its cells joined."""
        key = f"{name}_axes"
        if words := [text for own, text in self.texts.items() if own == key or own.startswith(f"{key}/")]:
            return ",".join(words)
        numbers = any(f"{own}/".startswith(f"{key}/") and v.nbytes for own, v in self.variables.items())
        if numbers or self.skipped.get(key, EMPTY) != EMPTY:
            raise InputError(
                f"'{key}' in {self.path} is not plain text. Save it as 'antenna,subcarrier,snapshot' or so."
            )
        return None

    def summary(self) -> str:
        """Return the first few names and sizes, for a message."""
        items = [f"{v.name or 'one array'} ({v.size_text})" for v in self.variables.values()]
        items += [f"{name} ({what})" for name, what in self.skipped.items()]
        return ", ".join(items[:8] + [f"and {len(items) - 8} more"] * (len(items) > 8)) or "nothing"
