"""A data file, opened together with the system and the pilots that go with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.checks import finite_array, whole_number
from igops.errors import InputError
from igops.io.axes import MismatchError
from igops.io.folders import stacked
from igops.io.formats import Contents, Variable
from igops.io.formats.variable import Index
from igops.io.readers import read_source, source_files
from igops.io.recording import Recording, open_recording, stored_indices
from igops.io.statistics import holds_statistics
from igops.io.system import System
from igops.io.tracker import holds_tracker
from igops.mimo import Multipath, Sounding, Uplink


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
    sounding: Sounding | None = None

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

    def interval(self, given: float | None) -> float:
        """Return the usual seconds between a user's snapshots: as given, or else the sounding's."""
        return self.sounding.snapshot_interval if given is None and self.sounding else given or 0

    def times(self, source: Contents | Path) -> Array | None:
        """Return those of the snapshots in seconds: the variable ``times`` beside the data, or the sounding's."""
        found = _beside(source, self.data, "times")
        if isinstance(source, Contents) and source.series and (found := found or _beside(source, self.data, "time")):
            found = stacked(source, found)
        if found is None:
            return None if self.sounding is None else self.sounding.times(0, self.snapshots)
        times = finite_array(str(found), found.read()).ravel()
        if np.iscomplexobj(times) or len(times) != self.snapshots or np.any(np.diff(times) <= 0):
            raise InputError(f"{found} must hold {self.snapshots} rising times in seconds, one for each snapshot.")
        return times.astype(np.float64)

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


def _beside(source: Contents | Path, data: Multipath | Recording, leaf: str) -> Variable | None:
    group = data._variable.group if isinstance(data, Recording) else ""
    return None if isinstance(source, Path) else source.find(leaf, group)


def _stored_pilots(source: Contents | Path, system: System, data: Recording, users: int | None) -> Recording | None:
    """Open the variable ``pilots`` beside the data, if there is one."""
    if isinstance(source, Path) or not (found := _beside(source, data, "pilots")):
        return None
    sizes: dict[str, Any] = {"users": users or (data.shape[1] if data.holds == "channels" else None)}
    sizes |= {"subcarriers": data.shape[-1], "axes": system.settings.get("pilot_axes")}
    pilots = open_recording(source, ["pilots"], variable=found.name, **sizes)
    if source.series:  # whose files may all repeat one set
        first = pilots[0]
        return pilots._first(1) if all(np.array_equal(pilots[k], first) for k in range(1, len(pilots))) else pilots
    return pilots


def _with_stored_subcarriers(
    source: Contents | Path, data: Multipath | Recording, system: System, count: int | None
) -> System:
    """Take the indices of the subcarriers from beside the data, unless the settings list them."""
    settings = system.settings
    if "subcarrier_order" in settings or np.ndim(settings.get("subcarriers", 0)):
        return system
    if not (variable := _beside(source, data, "subcarriers")) or max(variable.shape, default=1) == 1:
        return system
    if count not in (None, len(indices := stored_indices(variable))):
        raise InputError(f"{variable} lists {len(indices)} subcarriers, and the data have {count}.")
    return replace(system, settings={**settings, "subcarriers": indices})


def open_channels(
    source: Contents | Path, system: System, **layout: Any
) -> tuple[Multipath | Recording, System, Array | None]:
    """Return all the users in opened channels, ``system`` with the file's subcarriers, and the file's pilots.

    The pilots are (user, subcarrier), or None if the file has none or the settings choose others. With ``tones``, the
    system is that of the chosen ones, and new pilots are made for those.
    """
    tones = layout.get("tones")
    _refuse_statistics(source, ["channels"])
    data = read_source(source, ["channels"], array=system.array, subcarriers=system.subcarriers, **layout)
    if isinstance(data, Multipath):
        return data, _with_stored_subcarriers(source, data, system, system.subcarriers), None
    pilots = None if system.chooses_pilots else _stored_pilots(source, system, data, None)
    system = _with_stored_subcarriers(source, data, system, data.shape[-1])
    if tones is not None:
        data, pilots, system = data._on_tones(tones), pilots and pilots._on_tones(tones), _narrowed(system, data, tones)
    return data, system, None if pilots is None else pilots[0]


def _narrowed(system: System, whole: Recording, tones: Any) -> System:
    """Return the system in which the chosen tones of a recording are the only subcarriers."""
    chosen, indices = whole._on_tones(tones)._tones, system.indices(whole.shape[-1])
    settings = {key: value for key, value in system.settings.items() if key != "subcarrier_order"}
    return replace(system, settings=settings | {"subcarriers": indices[chosen] if np.ndim(indices) else chosen})


def _refuse_statistics(source: Contents | Path, kinds: Sequence[str]) -> None:
    if isinstance(source, Contents) and holds_statistics(source):
        raise InputError(f"{source.path} holds statistics, not {' or '.join(kinds)}. Give the data file.")
    if isinstance(source, Contents) and holds_tracker(source):
        raise InputError(f"{source.path} holds a tracker, not {' or '.join(kinds)}. Give the data file.")


def _uplink_for(system: System, data: Multipath | Recording, pilots: Recording | None) -> Uplink:
    counted = "users" in system.settings or system.has_resources or pilots is not None
    if isinstance(data, Recording) and data.holds == "received" and not counted:
        raise InputError("Received signals do not show how many users sent them. Give --users.")
    uplink = system.uplink(data, pilots=pilots)
    if pilots is not None and len(pilots) == 1 and uplink.with_pilots(pilots[0]) != uplink:
        raise InputError(f"{pilots._variable} differs from the pilots that the settings choose. Remove one.")
    return uplink


def _sounded(sounding: Sounding, index: Index) -> Array:
    return sounding.pilots(index[0].start, index[0].stop)


def _pilots_of(sounding: Sounding, data: Recording, system: System) -> Recording:
    """Return the pilots of each snapshot, which are worked out as they are read."""
    shape = len(data), sounding.users, data.shape[-1]
    variable = Variable(system.files[0], "srs.resource", shape, np.dtype(complex), partial(_sounded, sounding))
    return Recording(variable, "pilots", ("snapshot", "user", "subcarrier"), None, None)


def open_input(
    source: Contents | Path, kinds: Sequence[str], system: System, uplink: Uplink | None = None, **layout: Any
) -> Input:
    """Open ``source`` as one of ``kinds``, for the ``uplink`` of statistics, or else for ``system``.

    The settings describe the file whole, and ``tones`` then picks from it. ``uplink`` is for the chosen tones.
    """
    _refuse_statistics(source, kinds)
    users = uplink.users if uplink else system.settings.get("users")
    known, tones = uplink or system, None if layout.get("raw") is not None else layout.get("tones")
    count = known.subcarriers if tones is None else system.subcarriers
    try:
        data = read_source(source, kinds, array=known.array, users=users, subcarriers=count, **layout)
        count = data.shape[-1] if isinstance(data, Recording) else known.subcarriers
        system = _with_stored_subcarriers(source, data, system, count)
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
            whole = _uplink_for(system, data, pilots)
        except InputError as error:
            unknown = UnknownSystemError(str(error))
            unknown.data = data
            raise unknown from None
    else:
        whole = uplink
        if tones is not None and isinstance(data, Recording):
            _check_tones(system, data, tones, uplink)
        else:
            system.check_agrees(uplink)
    sounding = None
    if isinstance(data, Recording):
        indices = whole.subcarrier_indices if tones is None else system.indices(data.shape[-1])
        sounding = system.sounding(indices, whole.subcarrier_spacing)
        if sounding and signals and not sounding.is_fixed and pilots is None:
            pilots = _pilots_of(sounding, data, system)
        if tones is not None:
            data, pilots = data._on_tones(tones), pilots and pilots._on_tones(tones)
            whole = uplink or whole.on_tones(data._tones)
    return Input(data, whole, pilots, (*source_files(source), *system.files), sounding)


def _check_tones(system: System, whole: Recording, tones: Any, uplink: Uplink) -> None:
    """Refuse tones, or settings for the whole file, that contradict the system of existing statistics."""
    narrow = _narrowed(system, whole, tones)
    own, wanted = narrow.settings["subcarriers"], uplink.subcarrier_indices
    if len(own) != len(wanted) or (whole.subcarriers is not None and np.any(own != wanted)):
        raise InputError(f"The statistics are for {len(wanted)} other subcarriers. Give the --tones that they had.")
    rest = {key: value for key, value in narrow.settings.items() if key not in ("subcarriers", "srs")}
    replace(narrow, settings=rest).check_agrees(uplink)
