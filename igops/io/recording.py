"""A file's array in our order of axes and antennas, read a few snapshots at a time."""

import copy
import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from igops.arrays import Array
from igops.errors import IgopsWarning, InputError
from igops.io.antennas import antenna_layout
from igops.io.axes import AXES, PARTS, Order, Sizes, axis_order, mismatch, possible_orders
from igops.io.folders import stacked
from igops.io.formats import Contents, Variable, named_variable
from igops.io.formats.numpy_files import NPZ
from igops.io.formats.raw import RAW
from igops.io.formats.variable import check_declared_size, complex_type, join_parts
from igops.io.ranges import positions
from igops.mimo import PlanarArray


class Recording:
    """Channels, received signals or pilots that stay in their file until they are indexed.

    ``recording[10:20]`` reads ten snapshots and ``np.asarray(recording)`` reads all. Values come back
    complex and finite, in the documented order of axes and antennas.

    Attributes
    ----------
    holds : str
        "channels", "received" or "pilots".
    shape : tuple of int
        (snapshot, user, antenna, subcarrier), without the user for received signals, and without the
        antenna for pilots.
    array : PlanarArray or None
        The array, if the file or the options describe one.
    subcarriers : ndarray or None
        Their indices, if the file lists them or only some tones are taken.
    """

    subcarriers: Array | None = None
    _tones: Array | None = None  # the positions that are taken

    def __init__(
        self, variable: Variable, holds: str, order: Order, array: PlanarArray | None, antennas: Array | None
    ) -> None:
        check_declared_size(str(variable), variable.nbytes)
        self._variable, self._order, self._antennas = variable, order, antennas
        self.holds, self.array = holds, array
        self.shape = tuple(variable.shape[order.index(n)] if n in order else 1 for n in AXES[holds])
        self.ndim, self.dtype = len(self.shape), complex_type(variable.dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        axes = ", ".join(f"{size} {name}s" for name, size in zip(AXES[self.holds], self.shape, strict=True))
        return f"<Recording of {self.holds}, {self._variable}: {axes}>"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> Array:
        first, *rest = index if isinstance(index, tuple) and index else (index,)
        if first is Ellipsis or first is None:
            return self._read(0, len(self))[index]
        if isinstance(first, slice) and first.step in (None, 1):
            start, stop, _ = first.indices(len(self))
            return self._read(start, max(start, stop))[:, *rest]
        chosen = np.arange(len(self))[first]
        values = np.empty((chosen.size, *self.shape[1:]), self.dtype)
        for place, snapshot in enumerate(chosen.ravel().tolist()):
            values[place] = self._read(snapshot, snapshot + 1)[0]
        return values[np.arange(chosen.size).reshape(chosen.shape), *rest]

    def _read(self, start: int, stop: int) -> Array:
        order = self._order
        if start == stop:
            return np.empty((0, *self.shape[1:]), self.dtype)
        values = self._variable.read(order.index("snapshot") if "snapshot" in order else None, start, stop)
        present = [name for name in order if name]
        values = values.squeeze(tuple(axis for axis, name in enumerate(order) if not name))
        values = values.transpose([present.index(n) for n in (PARTS, *AXES[self.holds]) if n in present])
        if PARTS in present:
            values = join_parts(values[0], values[1])
        values = values.reshape(stop - start, *self.shape[1:-1], -1)
        values = np.ascontiguousarray(values if self._tones is None else values[..., self._tones], self.dtype)
        if not (finite := np.isfinite(values)).all():
            place = np.add(np.unravel_index(np.argmin(finite), values.shape), [start] + [0] * (self.ndim - 1))
            where = ", ".join(f"{name} {k}" for name, k in zip(AXES[self.holds], place, strict=True))
            raise InputError(
                f"{self._variable} holds NaN or infinity at {where}, counting from 0. Remove or replace those values."
            )
        if not (filled := values.reshape(len(values), -1).any(axis=1)).all() and self.holds != "pilots":
            warnings.warn(
                f"Snapshot {start + np.argmin(filled)} of {self._variable} is all zeros. Was it never written?",
                IgopsWarning,
                stacklevel=3,
            )
        return values if self._antennas is None else values.take(self._antennas, axis=-2)

    def _power(self) -> float:
        """Return the mean power of an entry. This reads, and so checks, every value."""
        step = max(1, 4_000_000 // math.prod(self.shape[1:]))
        parts = (self[start : start + step].astype(np.complex128) for start in range(0, len(self), step))
        return sum(np.vdot(part, part).real for part in parts) / math.prod(self.shape)

    def _first(self, snapshots: int) -> "Recording":
        """Return a recording of the first snapshots only."""
        shorter = copy.copy(self)
        shorter.shape = (snapshots, *self.shape[1:])
        return shorter

    def _on_tones(self, tones: Any) -> "Recording":
        """Return a recording of some tones only."""
        narrower, chosen = copy.copy(self), positions("--tones", tones, self.shape[-1])
        narrower.shape, narrower._tones = (*self.shape[:-1], len(chosen)), chosen
        narrower.subcarriers = chosen if self.subcarriers is None else self.subcarriers[chosen]
        return narrower

    def _in_file_order(self, values: Array) -> Array:
        """Put the antennas of ``values``, (..., antenna, subcarrier), back in the order of this file."""
        return values if self._antennas is None else values.take(np.argsort(self._antennas), axis=-2)


def _sizes(holds: str, known: Sizes) -> Sizes:
    return {name: known.get(name) for name in AXES[holds][1:]}


def stored_indices(variable: Variable) -> Array:
    """Return the subcarriers that a variable lists, or that it marks with ones."""
    indices = np.atleast_1d(variable.read().squeeze())
    is_mask = indices.ndim == 1 and (indices.dtype == bool or (len(indices) > 2 and set(indices) <= {0, 1}))
    return np.flatnonzero(indices) if is_mask else indices


def _documented(contents: Contents, kinds: Sequence[str]) -> Variable | None:
    """Return the variable that is named after what it holds. One at the top level comes first."""
    for holds in kinds:
        if holds in contents.variables:
            return contents.variables[holds]
        if unread := contents.skipped.get(holds, "text" * (holds in contents.texts)):
            raise InputError(f"'{holds}' in {contents.path} is {unread}. Save a numeric array.")
    for holds in kinds:
        named = [variable for variable in contents.variables.values() if variable.leaf == holds]
        if len(named := [variable for variable in named if not variable.group] or named) == 1:
            return named[0]
    return None


def _find_variable(contents: Contents, kinds: Sequence[str], known: Sizes) -> Variable:
    """Return the only variable that fits."""
    variables = list(contents.variables.values())
    others = [v for v in variables if v.leaf in kinds or v.leaf not in AXES]
    arrays = [v for v in others if v.dtype.kind == "c" and math.prod(v.shape) > 1] or others
    fitting = [v for v in arrays if any(possible_orders(v, k, _sizes(k, known)) for k in kinds)]
    if len(fitting) > 1:
        names = ", ".join(f"{v.name} ({v.size_text})" for v in fitting[:8])
        raise InputError(
            f"Several variables in {contents.path} could be the {' or '.join(kinds)}: {names}. "
            + (f"Name one, as {contents.path}:NAME." if "pilots" in kinds else "Name one with --variable.")
        )
    if fitting or len(arrays) == 1:
        return (fitting or arrays)[0]
    wanted = " or ".join(f"'{holds}'" for holds in kinds)
    raise InputError(
        f"{contents.path} has no variable {wanted}, and no other array fits. It holds {contents.summary()}."
    )


def _what_it_holds(variable: Variable, kinds: Sequence[str], known: Sizes, axes: Any) -> str:
    if len(kinds) == 1 or variable.leaf in kinds:
        return variable.leaf if variable.leaf in kinds else kinds[0]
    if stated := axes or variable.axes:
        return "channels" if "user" in str(stated).lower() else "received"
    fitting = [holds for holds in kinds if possible_orders(variable, holds, _sizes(holds, known))]
    if len(fitting) > 1:
        raise InputError(
            f"{variable}, of shape {variable.size_text}, is ambiguous: it could hold channels or received "
            "signals. Say which with --holds."
        )
    return fitting[0] if fitting else "channels" if len(variable.shape) > 3 else "received"


def open_recording(
    contents: Contents,
    kinds: Sequence[str],
    *,
    array: PlanarArray | None = None,
    users: int | None = None,
    subcarriers: int | None = None,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    antenna_order: str | None = None,
) -> Recording:
    """Find the one array in ``contents`` that holds one of ``kinds``, and work out its layout."""
    known = {"antenna": array.antennas if array else None, "user": users, "subcarrier": subcarriers}
    antennas = None
    found = named_variable(contents, variable) if variable else _documented(contents, kinds)
    beside = partial(contents.find, group=found.group if found else "")
    if "pilots" not in kinds and (layout := antenna_layout(beside, array, antenna_order)):
        array, antennas = layout
        known["antenna"] = array.antennas
    found = found or _find_variable(contents, kinds, known)
    axes = axes or contents.stated_axes(found.name)
    listed = contents.find("subcarriers", found.group)
    indices = stored_indices(listed) if listed and max(listed.shape, default=1) > 1 else None
    if subcarriers is None and indices is not None and len(indices) in found.shape and "pilots" not in kinds:
        known["subcarrier"] = len(indices)
    holds = _what_it_holds(found, kinds, known, axes)
    sizes = _sizes(holds, known)
    if not found.shape:
        raise mismatch(found, holds, sizes)
    documented = contents.format == NPZ and found.name == holds and found.dtype.kind == "c"
    order = axis_order(found, holds, sizes, axes, documented=documented)
    if found.dtype.kind != "c" and PARTS not in order and holds != "pilots":
        warnings.warn(
            f"{found} is real. If its imaginary part is stored apart, give --variable REAL,IMAGINARY.",
            IgopsWarning,
            stacklevel=2,
        )
    if contents.series:
        has_axis = contents.format == RAW  # a raw file may hold several slots
        if "snapshot" in order and not has_axis:
            raise InputError(f"{found} has shape {found.size_text}, and each file of a folder must hold one snapshot.")
        found = stacked(contents, found, has_axis=has_axis)
        order = ("snapshot", *(order[1:] if has_axis else order))
    recording = Recording(found, holds, order, array, antennas)
    recording.subcarriers = indices if indices is not None and len(indices) == recording.shape[-1] else None
    return recording
