"""A data file, opened together with the system and the pilots that go with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.checks import whole_number
from igops.errors import InputError
from igops.io.axes import MismatchError
from igops.io.formats import Contents
from igops.io.quadriga import folder_files
from igops.io.readers import open_source, read_source
from igops.io.recording import Recording, open_recording
from igops.io.settings import stored_indices
from igops.io.statistics import holds_statistics
from igops.io.system import System
from igops.io.tracker import holds_tracker
from igops.mimo import Multipath, Uplink


class UnknownSystemError(InputError):
    """The file was read, as ``data``, but the settings do not make a system for it."""

    data: Multipath | Recording


@dataclass(frozen=True)
class Input:
    """Channels or received signals, with their uplink and any pilots that came from a file."""

    data: Multipath | Recording
    uplink: Uplink
    pilots: Recording | None
    files: tuple[Path, ...]  # everything that was read, which no output may replace

    @property
    def holds(self) -> str:
        return self.data.holds if isinstance(self.data, Recording) else "channels"

    @property
    def snapshots(self) -> int:
        return len(self.data) if isinstance(self.data, Recording) else self.data.snapshots

    def sent(self, start: int, stop: int) -> Array | None:
        """Return the pilots of these snapshots: (user, subcarrier) if fixed, or None for the uplink's own."""
        if self.pilots is None or self.holds == "channels":
            return None
        if len(self.pilots) > 1:
            return self.pilots[start:stop]
        return None if self.uplink.with_pilots(self.pilots[0]) == self.uplink else self.pilots[0]

    def training(self, snapshots: int | None = None, *, clip: bool = False, normalize: bool = True) -> dict[str, Any]:
        """Return the first ``snapshots``, still unread, as the arguments of ``learn`` and ``update``."""
        count = self.snapshots if snapshots is None else whole_number("--snapshots", snapshots)
        if count > self.snapshots:
            raise InputError(f"--snapshots is {count}, and the file has {self.snapshots}. Ask for fewer.")
        data, uplink = self.data, self.uplink
        if isinstance(data, Multipath):
            shape = (count, uplink.users, uplink.antennas, uplink.subcarriers)
            return {"channels": _Response(shape, data, uplink, clip, normalize)}
        if clip:
            raise InputError("--clip drops late paths, and this file holds no paths. Leave it out.")
        arguments = {self.holds: data._first(count), "pilots": self.sent(0, count)}
        return {name: value for name, value in arguments.items() if value is not None}


@dataclass(frozen=True)
class _Response:
    """The response of paths, worked out a few snapshots at a time."""

    shape: tuple[int, ...]
    paths: Multipath
    uplink: Uplink
    clip: bool
    normalize: bool

    def __getitem__(self, index: slice) -> Array:
        chosen = np.arange(self.shape[0])[index]
        return self.paths.response(self.uplink, clip=self.clip, snapshots=chosen, normalize=self.normalize)


def _stored_pilots(source: Contents | Path, system: System, data: Recording, users: int | None) -> Any:
    """Open the variable ``pilots`` beside the data, if there is one."""
    if isinstance(source, Path) or not any(v.leaf == "pilots" for v in source.variables.values()):
        return None
    users = users or (data.shape[1] if data.holds == "channels" else None)
    axes = system.settings.get("pilot_axes")
    return open_recording(source, ["pilots"], users=users, subcarriers=data.shape[-1], axes=axes)


def _with_stored_subcarriers(source: Contents | Path, system: System, count: int | None) -> System:
    """Take the indices of the subcarriers from beside the data, unless the settings list them."""
    settings = system.settings
    if isinstance(source, Path) or "subcarrier_order" in settings or np.ndim(settings.get("subcarriers", 0)):
        return system
    for variable in source.variables.values():
        if variable.leaf == "subcarriers" and max(variable.shape, default=1) > 1:
            indices = stored_indices(variable)
            if count not in (None, len(indices)):
                raise InputError(f"{variable} lists {len(indices)} subcarriers, and the data have {count}.")
            return replace(system, settings={**settings, "subcarriers": indices})
    return system


def open_channels(path: Path, system: System, **layout: Any) -> tuple[Multipath | Recording, System, Array | None]:
    """Return all the users in a file of channels, ``system`` with the file's subcarriers, and the file's pilots.

    The pilots are (user, subcarrier), or None if the file has none or the settings choose others.
    """
    source = open_source(path)
    _refuse_statistics(source, ["channels"])
    data = read_source(source, ["channels"], array=system.array, subcarriers=system.subcarriers, **layout)
    if isinstance(data, Multipath):
        return data, _with_stored_subcarriers(source, system, system.subcarriers), None
    pilots = None if system.chooses_pilots else _stored_pilots(source, system, data, None)
    return data, _with_stored_subcarriers(source, system, data.shape[-1]), None if pilots is None else pilots[0]


def _refuse_statistics(source: Contents | Path, kinds: Sequence[str]) -> None:
    if isinstance(source, Contents) and holds_statistics(source):
        raise InputError(f"{source.path} holds statistics, not {' or '.join(kinds)}. Give the data file.")
    if isinstance(source, Contents) and holds_tracker(source):
        raise InputError(f"{source.path} holds a tracker, not {' or '.join(kinds)}. Give the data file.")


def _uplink_for(system: System, data: Multipath | Recording, pilots: Recording | None) -> Uplink:
    counted = "users" in system.settings or pilots is not None
    if isinstance(data, Recording) and data.holds == "received" and not counted:
        raise InputError("Received signals do not show how many users sent them. Give --users.")
    uplink = system.uplink(data, pilots=pilots)
    if pilots is not None and len(pilots) == 1 and uplink.with_pilots(pilots[0]) != uplink:
        raise InputError(f"{pilots._variable} differs from the pilots that the settings choose. Remove one.")
    return uplink


def open_input(
    source: Contents | Path, kinds: Sequence[str], system: System, uplink: Uplink | None = None, **layout: Any
) -> Input:
    """Open ``source`` as one of ``kinds``, for the ``uplink`` of statistics, or else for ``system``."""
    _refuse_statistics(source, kinds)
    users = uplink.users if uplink else system.settings.get("users")
    known = uplink or system
    try:
        data = read_source(source, kinds, array=known.array, users=users, subcarriers=known.subcarriers, **layout)
        count = data.shape[-1] if isinstance(data, Recording) else known.subcarriers
        system = _with_stored_subcarriers(source, system, count)
        pilots = system.pilots(users=users, subcarriers=count)
        if pilots is None and isinstance(data, Recording):
            pilots = _stored_pilots(source, system, data, users)
        if uplink and data.array and data.array.shape != uplink.array.shape:
            raise MismatchError(f"The file is for a {data.array} array, not {uplink.array}", "")
    except MismatchError as error:
        if uplink is None:
            raise
        raise InputError(f"{error.cause}. The statistics are for another system: learn them for this one.") from None
    signals = len(data) if isinstance(data, Recording) and data.holds == "received" else None
    if pilots is not None and signals and len(pilots) not in (1, signals):
        raise InputError(
            f"{pilots._variable} has pilots for {len(pilots)} snapshots, and the signals have {signals}. "
            "Give one set of pilots, or one for each snapshot."
        )
    if uplink is None:
        try:
            uplink = _uplink_for(system, data, pilots)
        except InputError as error:
            unknown = UnknownSystemError(str(error))
            unknown.data = data
            raise unknown from None
    else:
        system.check_agrees(uplink)
    files = folder_files(source) if isinstance(source, Path) else [source.path]
    return Input(data, uplink, pilots, (*files, *system.files))
