"""Build an uplink from settings, and from the data file where the settings are silent."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.errors import InputError
from igops.io.atomic import PathLike
from igops.io.readers import open_pilots, split_variable
from igops.io.recording import Recording
from igops.io.settings import GRID_KEYS, SRS_KEYS, parse_settings, read_settings
from igops.mimo import Multipath, PlanarArray, Sounding, Uplink, srs_pilots

_PAPER_ARRAY = (8, 16)
_PILOT_KEYS = ("pilots", "srs", "users_per_root")


def _ordered_indices(count: int, order: str) -> Array:
    centered = np.arange(count) - count // 2
    orders = {"ascending": np.arange(count), "centered": centered, "fft": np.fft.ifftshift(centered)}
    if (name := order.strip().lower().replace("centred", "centered")) not in orders:
        raise InputError(f"subcarrier_order is {order!r}, and must be one of {', '.join(orders)}.")
    return orders[name]


@dataclass(frozen=True)
class System:
    """What a user has said about a system, which may be little. ``files`` are the files that say it."""

    settings: Mapping[str, Any] = field(default_factory=dict)
    files: tuple[Path, ...] = ()

    @classmethod
    def from_options(cls, path: PathLike | None = None, **options: Any) -> "System":
        """Read a TOML file, if there is one, and lay ``options`` over it."""
        stored, given = {} if path is None else read_settings(Path(path)), parse_settings(options)
        if "srs" in given:
            given["srs"] = stored.get("srs", {}) | given["srs"]
        if any(key in given for key in _PILOT_KEYS):
            stored = {key: value for key, value in stored.items() if key not in _PILOT_KEYS}
        settings = stored | given
        if len(chosen := [key for key in _PILOT_KEYS if key in settings]) > 1:
            raise InputError(f"{' and '.join(chosen)} each choose the pilots. Give one of them.")
        if "resource" in (srs := settings.get("srs", {})) and (plain := [key for key in SRS_KEYS if key in srs]):
            raise InputError(
                f"The srs setting {plain[0]} and [[srs.resource]] each choose the pilots. Give one of them."
            )
        named = [path, settings.get("pilots"), settings.get("subcarrier_file")]
        return cls(settings, tuple(split_variable(file)[0] for file in named if file is not None))

    @property
    def array(self) -> PlanarArray | None:
        """The array, if its rows and columns are given."""
        size = self.settings.get("array")
        return self._array_with_settings(PlanarArray(*size)) if size else None

    @property
    def subcarriers(self) -> int | None:
        """The number of subcarriers, if it is given."""
        given = self.settings.get("subcarriers")
        return len(given) if isinstance(given, np.ndarray) else given

    @property
    def chooses_pilots(self) -> bool:
        """Whether a setting says which pilots are sent."""
        return any(key in self.settings for key in _PILOT_KEYS)

    @property
    def has_resources(self) -> bool:
        """Whether ``[[srs.resource]]`` describes the sounding, which then also gives the users and the interval."""
        return "resource" in self.settings.get("srs", {})

    def pilots(self, *, users: int | None = None, subcarriers: int | None = None) -> Recording | None:
        """Open the file of pilots, if one is given."""
        if "pilots" not in self.settings:
            return None
        return open_pilots(
            self.settings["pilots"],
            axes=self.settings.get("pilot_axes"),
            users=users or self.settings.get("users"),
            subcarriers=subcarriers or self.subcarriers,
        )

    def indices(self, count: int) -> Any:
        """Return the subcarriers as ``Uplink`` takes them. ``count`` stands in where the settings give none."""
        subcarriers = self.settings.get("subcarriers", count)
        if "subcarrier_order" not in self.settings:
            return subcarriers
        if isinstance(subcarriers, np.ndarray):
            raise InputError("subcarrier_order goes with a count. A list of subcarriers is its own order.")
        return _ordered_indices(count, self.settings["subcarrier_order"])

    def sounding(self, subcarriers: Any, spacing: float = 30e3) -> Sounding | None:
        """Return what ``[[srs.resource]]`` describes on these subcarriers, if the settings have that."""
        if not self.has_resources:
            return None
        srs, spacing = self.settings["srs"], self.settings.get("subcarrier_spacing", spacing)
        sounding = Sounding(
            srs["resource"], subcarriers, subcarrier_spacing=spacing, first_slot=srs.get("first_slot", 0)
        )
        if self.settings.get("users", sounding.users) != sounding.users:
            raise InputError(f"The resources have {sounding.users} ports, and each is a user. Leave out users.")
        return sounding

    def uplink(
        self, source: Multipath | Recording | None = None, *, users: int | None = None, pilots: Recording | None = None
    ) -> Uplink:
        """Return the uplink. Sizes that no setting gives come from ``source``, and then from the paper.

        ``pilots`` stand in for a file of pilots, where the settings choose none.
        """
        settings = self.settings
        users, count = users or settings.get("users"), self.subcarriers
        if isinstance(source, Recording):
            count = count or source.shape[-1]
            users = users or (source.shape[1] if source.holds == "channels" else None)
        if self.chooses_pilots or pilots is None:
            pilots = self.pilots(users=users, subcarriers=count)
        if pilots is not None:
            users, count = pilots.shape[1:]
        users, count = users or (source.users if isinstance(source, Multipath) else 24), count or 120
        subcarriers = self.indices(count)
        grid = {key: settings[key] for key in GRID_KEYS if key in settings}
        if sounding := self.sounding(subcarriers):
            return sounding.uplink(self._array_for(source), **grid)
        symbols = None if pilots is None else pilots[0]
        if "srs" in settings:
            symbols = srs_pilots(users, subcarriers, **settings["srs"])
        array = self._array_for(source)
        uplink = Uplink(array, users, subcarriers=subcarriers, pilots=symbols, **grid)
        if pilots is None:
            return uplink
        try:
            paper = Uplink(array, users, subcarriers=subcarriers, **grid)
        except InputError:
            return uplink
        # Users who swap the paper's pilots between snapshots still have the paper's as their own.
        swapped = len(pilots) > 1 and all(np.isclose(paper.pilots, row).all(1).any() for row in uplink.pilots)
        return paper if swapped or paper == uplink else uplink

    def check_agrees(self, uplink: Uplink) -> None:
        """Refuse settings that contradict the system of existing statistics."""
        stored, given = uplink.to_arrays() | {"users": uplink.users}, dict(self.settings)
        if "subcarrier_order" in given:
            count = self.subcarriers or uplink.subcarriers
            given["subcarriers"] = _ordered_indices(count, given["subcarrier_order"])
        elif isinstance(given.get("subcarriers"), int):
            stored["subcarriers"] = uplink.subcarriers
        differing = [
            key for key in stored if key != "pilots" and key in given and not np.array_equal(given[key], stored[key])
        ]
        if "srs" in given and not differing:
            if sounding := self.sounding(uplink.subcarrier_indices, uplink.subcarrier_spacing):
                symbols = sounding.uplink(uplink.array).pilots
            else:
                symbols = srs_pilots(uplink.users, uplink.subcarrier_indices, **given["srs"])
            differing = [] if len(symbols) == uplink.users and uplink.with_pilots(symbols) == uplink else ["srs"]
        if differing:
            raise InputError(
                f"The statistics are for another system, with other {' and '.join(differing)} settings. "
                "Learn new ones for this system."
            )

    def _array_with_settings(self, array: PlanarArray) -> PlanarArray:
        return replace(array, **{k: self.settings[k] for k in ("spacing", "polarizations") if k in self.settings})

    def _array_for(self, source: Multipath | Recording | None) -> PlanarArray:
        found = None if source is None else source.array
        array = self._array_with_settings(found or self.array or PlanarArray(*_PAPER_ARRAY))
        if found and found.polarizations != array.polarizations:
            raise InputError(f"The file is for a {found} array, not {array}. Leave out --polarizations.")
        if isinstance(source, Recording) and source.shape[-2] != array.antennas:
            raise InputError(
                f"The file has {source.shape[-2]} antennas, and the default {array} array has "
                f"{array.antennas}. Give its rows and columns with --array."
            )
        return array


def read_system(path: PathLike) -> Uplink:
    """Read a system from a TOML file. Keys that it leaves out take the paper's values."""
    system = System.from_options(path)
    try:
        return system.uplink()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_sounding(path: PathLike) -> Sounding:
    """Read the tables ``[[srs.resource]]`` of a system file, which give the pilots and the time of each snapshot."""
    system = System.from_options(path)
    try:
        if (sounding := system.sounding(system.indices(system.subcarriers or 120))) is None:
            raise InputError("There is no table [[srs.resource]]. Write one for each terminal.")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return sounding
