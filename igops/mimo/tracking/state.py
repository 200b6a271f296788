"""All that a tracker remembers, and its plain-array form."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.errors import InputError
from igops.mimo.receiver.noise import NoiseShape
from igops.mimo.system.uplink import Uplink
from igops.mimo.tracking.leftover import Leftover
from igops.mimo.tracking.paths import Paths
from igops.mimo.tracking.track import Track

_OF_USER = [field.name for field in fields(Track) if field.name not in ("paths", "leftover")]
_LEFTOVER = [field.name for field in fields(Leftover)]
_NUMBERS = ("unit", "first", "time", "snapshots", "double")
_SIGNED = ("delay", "chirp", "surprise", "white", "times", "excess", "origin", "steadiness", "first", "time")


@dataclass(frozen=True, eq=False)
class State:
    """A step replaces it whole, so an error changes nothing."""

    tracks: list[Track]
    noise: dict[bytes, NoiseShape]  # by the bytes of a group's tones
    unit: float = 0.0  # the amplitude of a gain of 1, or zero before any signal
    first: float = 0.0  # the time of the first snapshot, in seconds
    time: float = 0.0  # and of the last
    snapshots: int = 0
    double: bool = False  # whether the last snapshot was in double precision

    def to_arrays(self, uplink: Uplink) -> dict[str, Array]:
        """Return the entries, with all users' paths in one row."""
        entries = {name: np.array(getattr(self, name)) for name in _NUMBERS}
        entries |= {f"user_{name}": np.array([getattr(track, name) for track in self.tracks]) for name in _OF_USER}
        leftovers = [track.leftover for track in self.tracks]
        entries |= {f"leftover_{name}": np.array([getattr(own, name) for own in leftovers]) for name in _LEFTOVER}
        entries["user_paths"] = np.array([len(track.paths) for track in self.tracks])
        paths = [track.paths.arrays() for track in self.tracks]
        entries |= {f"path_{name}": np.concatenate([own[name] for own in paths]) for name in paths[0]}
        group, weight = np.zeros(uplink.subcarriers, int), np.ones(uplink.subcarriers)
        shapes = np.zeros((len(self.noise), uplink.antennas, uplink.antennas), complex)
        for index, (key, noise) in enumerate(self.noise.items()):
            tones = np.frombuffer(key, np.intp)
            group[tones], weight[tones] = index + 1, noise.tones
            shapes[index] = 0 if noise.antennas is None else noise.antennas
        levels = np.array([noise.level for noise in self.noise.values()], float)
        entries |= {"noise_groups": group, "noise_tones": weight, "noise_antennas": shapes, "noise_levels": levels}
        # Not every format holds an array with no entries.
        return {name: values for name, values in entries.items() if values.size}

    @classmethod
    def from_arrays(cls, uplink: Uplink, arrays: Mapping[str, Any]) -> "State":
        """Rebuild a state from ``to_arrays``, checking every entry."""

        def entry(name: str, like: Any, *leading: int) -> Array:
            like = np.asarray(like)
            shape, values = (*leading, *like.shape), np.asarray(arrays.get(name, ()))
            valid = values.size == np.prod(shape) and values.dtype.kind in "biuf" + "c" * (like.dtype.kind == "c")
            valid = valid and bool(np.all(np.isfinite(values) | (name == "path_evidence") & (values == np.inf)))
            if not valid or (like.dtype.kind != "c" and not name.endswith(_SIGNED) and np.any(values < 0)):
                raise InputError(f"The stored tracker has no valid {name!r}. Start a new one.")
            return values.reshape(shape).astype(like.dtype)

        empty, blank = Track.empty(uplink), cls([], {})
        counts = entry("user_paths", 0, uplink.users)
        one = Paths.new(np.zeros(1), uplink.antennas, 0.0).arrays()
        paths = Paths(**{name: entry(f"path_{name}", like[0], counts.sum()) for name, like in one.items()})

        def of_users(prefix: str, like: object, names: list[str]) -> list[dict[str, Any]]:
            found = {name: entry(f"{prefix}_{name}", getattr(like, name), uplink.users) for name in names}
            rows = {name: values if values.ndim > 1 else values.tolist() for name, values in found.items()}
            return [{name: values[user] for name, values in rows.items()} for user in range(uplink.users)]

        owner, leftovers = np.repeat(np.arange(uplink.users), counts), of_users("leftover", empty.leftover, _LEFTOVER)
        tracks = [
            Track(paths.take(owner == user), leftover=Leftover(**leftovers[user]), **own)
            for user, own in enumerate(of_users("user", empty, _OF_USER))
        ]
        group, weight = entry("noise_groups", 0, uplink.subcarriers), entry("noise_tones", 0.0, uplink.subcarriers)
        levels = entry("noise_levels", 0.0, group.max())
        shapes = entry("noise_antennas", 0j, group.max(), uplink.antennas, uplink.antennas)
        noise = {
            np.flatnonzero(group == index).tobytes(): NoiseShape(
                float(level), shape if shape.any() else None, weight[group == index]
            )
            for index, (level, shape) in enumerate(zip(levels, shapes, strict=True), 1)
        }
        numbers = {name: entry(name, getattr(blank, name)).item() for name in _NUMBERS}
        return replace(blank, tracks=tracks, noise=noise, **numbers)
