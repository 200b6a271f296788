"""Channels as paths, the way QuaDRiGa and quadriga-lib give them: one link for each user."""

import math
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from igops.arrays import Array
from igops.checks import finite_array, whole_number
from igops.errors import IgopsWarning, InputError
from igops.io.antennas import antenna_layout, stated_order
from igops.io.folders import SUFFIXES, folder_files, name_pattern, natural_key
from igops.io.formats import Contents, Variable, named_variable, open_file
from igops.io.formats.quadriga_mat import QUADRIGA_MAT
from igops.mimo import Multipath, PlanarArray

_LONGEST_DELAY = 0.01  # seconds; 3,000 km


class Link(NamedTuple):
    """The variables of one user."""

    coeff: Variable
    delay: Variable
    neighbours: dict[str, Variable]  # by Variable.leaf
    contents: Contents

    def find(self, leaf: str) -> Variable | None:
        """Return the variable of that name that goes with this user."""
        if leaf in self.neighbours or not any(v.leaf == leaf for v in self.contents.variables.values()):
            return self.neighbours.get(leaf) or self.contents.find(leaf, self.coeff.group)
        return None


def _trimmed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _delays_for(coeff: Variable, group: Iterable[Variable]) -> list[Variable]:
    """Return the variables that, by shape and by value, could be the delays of ``coeff``."""
    shapes = (_trimmed(coeff.shape[2:]), _trimmed(coeff.shape))
    return [
        v
        for v in group
        if v.dtype.kind == "f"
        and _trimmed(v.shape) in shapes
        and 1 < math.prod(v.shape) < 1e7
        and (values := v.read()).min() >= 0
        and 0 < values.max() < 1e-4
    ]


def find_links(contents: Contents, variable: str | None = None) -> list[Link]:
    """Return the users in a file: each struct or group with ``coeff`` and ``delay``, or their like."""
    groups: dict[str, dict[str, Variable]] = defaultdict(dict)
    for found in contents.variables.values():
        groups[found.group][found.leaf] = found
    scope = re.sub(r"[./(){}]+", "/", variable or "").strip("/")
    chosen = [name for name in groups if not scope or f"{name}/".startswith(f"{scope}/")]
    named = named_variable(contents, variable) if variable and not chosen else None
    if named:
        chosen = [named.group]
    # What stands outside the users' structs is for all of them, such as one element_position.
    shared: dict[str, Variable] = {}
    for group in groups.values():
        if not any(v.dtype.kind == "c" for v in group.values()):
            shared |= group
    shared |= groups.get("", {})
    links = []
    for name in sorted(chosen, key=natural_key):
        group = groups[name]
        neighbours = shared | group
        gains = [v for v in group.values() if v.dtype.kind == "c" and len(v.shape) in (3, 4)]
        gains = [named] if named else [group["coeff"]] if "coeff" in group else gains
        if len(gains) != 1 or gains[0].leaf in ("channels", "received"):
            continue
        coeff, delay = gains[0], neighbours.get("delay")
        if coeff.leaf == "coeff" and delay:
            links.append(Link(coeff, delay, neighbours, contents))
        elif len(delays := _delays_for(coeff, group.values())) == 1:
            links.append(Link(coeff, delays[0], neighbours, contents))
        elif coeff.leaf == "coeff" and not named and len(coeff.shape) > 2 and 1 in coeff.shape[:2]:
            contents.find("delay", name)  # says what is wrong with one that cannot be read
            raise InputError(f"{contents.path} has path gains, '{coeff.name}', but no 'delay'. Save both.")
    if len(kinds := {re.sub(r"[0-9]+", "", link.coeff.name) for link in links}) > 1:
        names = ", ".join(sorted({kind.split("/")[0] for kind in kinds}))
        raise InputError(f"{contents.path} holds several sets of channels: {names}. Name one with --variable.")
    return links


def folder_links(folder: Path, variable: str | None = None) -> Iterator[Link]:
    """Yield the users of a folder that has one file, or a few users, in each file."""
    patterns, others = set(), []
    for path in folder_files(folder):
        contents = open_file(path)
        if links := find_links(contents, variable):
            patterns.add(name_pattern(path))
            yield from links
        else:
            others.append((path, contents.summary()))
    for path, summary in others:
        # Skipping a user's file would renumber all who follow, and give them the wrong pilots.
        if not patterns or name_pattern(path) in patterns:
            raise InputError(f"{path} has no 'coeff' and 'delay', as each user's file must. It holds {summary}.")
    if not patterns:
        raise InputError(f"{folder} has no {', '.join(SUFFIXES)} files. Give the folder of per-user files.")
    if len(patterns) > 1:
        warnings.warn(
            f"The users' files in {folder} are named in several ways, and are taken in natural order. "
            "Run igops inspect on the folder to see it.",
            IgopsWarning,
            stacklevel=2,
        )


def _array_axis(coeff: Variable, antennas: int, user_antenna: int | None) -> tuple[int, int]:
    """Return which of the first two axes is the array's, and which antenna to take on the other."""
    ends = (*coeff.shape, 1, 1)[:2]
    if len(coeff.shape) > 4 or antennas not in ends or 0 in coeff.shape:
        raise InputError(
            f"{coeff} has shape {coeff.size_text}, but must be receiver × transmitter × path × snapshot, "
            f"with the array's {antennas} antennas at one end."
        )
    axis = ends.index(antennas)
    count = ends[1 - axis]
    if count == antennas > 1:
        raise InputError(f"{coeff} is ambiguous: either end could be the array. Save one user antenna only.")
    if count > 1 and user_antenna is None:
        raise InputError(f"{coeff} has {count} antennas at the user. Choose one with --user-antenna, from 0.")
    chosen = whole_number("--user-antenna", user_antenna or 0, minimum=0)
    if chosen >= count:
        raise InputError(f"--user-antenna is {chosen}, but those of {coeff} run from 0 to {count - 1}.")
    return axis, chosen


def _paths(link: Link, antennas: Array, user_antenna: int | None) -> tuple[Array, Array]:
    """Return gains (snapshot, path, antenna) and delays (snapshot, path[, antenna])."""
    axis, chosen = _array_axis(link.coeff, len(antennas), user_antenna)
    shape = (*link.coeff.shape, 1, 1, 1)[:4]  # MATLAB drops trailing axes of length 1
    stored = _trimmed(link.delay.shape)
    layouts = [shape, (1, 1, *shape[2:]), (1, 1, shape[2], 1)]
    layout = next((sizes for sizes in layouts if _trimmed(sizes) == stored), None)
    if layout is None:
        raise InputError(
            f"{link.delay} has shape {link.delay.size_text}, but '{link.coeff.name}' has {shape[2]} paths "
            f"and {shape[3]} snapshots. Save it as path × snapshot, or in the shape of '{link.coeff.name}'."
        )
    delays = finite_array(str(link.delay), link.delay.read()).reshape(layout)
    if np.iscomplexobj(delays) or np.abs(delays).max() > _LONGEST_DELAY:
        raise InputError(f"{link.delay} reaches {np.abs(delays).max():.3g}. Save real delays, in seconds.")
    gains = finite_array(str(link.coeff), link.coeff.read()).reshape(shape)
    gains, delays = (np.moveaxis(np.broadcast_to(values, shape), 1 - axis, 0)[chosen].T for values in (gains, delays))
    shared = layout != shape or bool(np.all(delays == delays[..., :1]))
    return gains.take(antennas, axis=2), delays[..., 0].copy() if shared else delays.take(antennas, axis=2)


def _position(link: Link, antennas: int) -> Array | None:
    end = "tx_position" if link.coeff.shape[0] == antennas > 1 else "rx_position"
    found = link.find("position") or link.find(end)
    if not found or not found.nbytes or not (found.shape[:1] == (3,) or _trimmed(found.shape) == (3,)):
        return None
    first = found.read().real.reshape(3, -1)[:, 0]
    return first if np.isfinite(first).all() else None


def _number(link: Link, name: str) -> float | None:
    """Return the variable beside a link, if it is one finite number that is not negative."""
    found = link.find(name)
    if not found or math.prod(found.shape) != 1 or found.dtype.kind not in "iuf":
        return None
    value = float(found.read().item())
    return value if 0 <= value < math.inf else None


def _layout(link: Link, array: PlanarArray | None, order: str | None) -> tuple[PlanarArray, Array]:
    if layout := antenna_layout(link.find, array, order):
        return layout
    if link.contents.format == QUADRIGA_MAT:  # which has no place for the array
        if array is None:
            array = PlanarArray(1, max(link.coeff.shape[:2]))
            message = f"{link.coeff.path} does not describe the array, which is taken as {array}. Give --array."
            warnings.warn(message, IgopsWarning, stacklevel=2)
        return array, stated_order("quadriga", array)
    if array and sum(size > 1 for size in array.shape) <= 1:
        return array, np.arange(array.antennas)
    raise InputError(
        f"The order of antennas is ambiguous: {link.coeff.path} has no 'element_position'. Save it there, or "
        "give --array and --antenna-order (quadriga, for QuaDRiGa's own arrays)."
    )


def read_links(
    source: Path,
    links: Iterable[Link],
    *,
    array: PlanarArray | None = None,
    antenna_order: str | None = None,
    user_antenna: int | None = None,
) -> Multipath:
    """Read each link as one user, with the antennas in our order."""
    gains: list[Array] = []
    delays, positions, speeds, intervals = [], [], [], set()
    common, first = None, ""
    for link in links:
        found, antennas = _layout(link, array, antenna_order)
        if link.contents.format == QUADRIGA_MAT:
            array = found
        user_gains, user_delays = _paths(link, antennas, user_antenna)
        if common is None:
            common, first = found, str(link.coeff)
        elif found != common:
            raise InputError(
                f"{link.coeff} is for a {found} array with spacing {found.spacing}, and {first} for a "
                f"{common} array with spacing {common.spacing}. All users must share one array."
            )
        elif len(user_gains) != len(gains[0]):
            raise InputError(
                f"{link.coeff} has {len(user_gains)} snapshots and {first} has {len(gains[0])}. Make them equal."
            )
        gains.append(user_gains)
        delays.append(user_delays)
        positions.append(_position(link, found.antennas))
        speeds.append(_number(link, "speed"))
        intervals.add(_number(link, "snapshot_interval"))
    assert common is not None
    known = None if any(position is None for position in positions) else np.array(positions)
    name, interval = os.path.basename(os.path.abspath(source)), intervals.pop() if len(intervals) == 1 else None
    return Multipath(
        gains, delays, common, known, name, speeds=None if None in speeds else speeds, snapshot_interval=interval
    )
