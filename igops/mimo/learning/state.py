"""All that a tracker remembers, as plain arrays."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.errors import InputError
from igops.mimo.learning.stream import State
from igops.mimo.model.history import HISTORY, History, packed
from igops.mimo.model.paths import Paths
from igops.mimo.model.residual_profile import ResidualProfile, in_lanes, out_of_lanes
from igops.mimo.model.track import Track
from igops.mimo.receiver.noise import NoiseShape
from igops.mimo.system.uplink import Uplink

_OF_USER = [field.name for field in fields(Track) if field.name not in ("paths", "history", "residual")]
_LEFTOVER = [field.name for field in fields(ResidualProfile)]
_NUMBERS = ("unit", "first", "time", "snapshots", "double")
_SIGNED = (
    "delay",
    "energy",
    "packed",
    "doppler_rate",
    "excess_variance",
    "white",
    "times",
    "excess",
    "origin",
    "coherence",
    "first",
    "time",
)


_STORED = {
    "path_delay_variance": "path_doubt",
    "path_mode_age": "path_stale",
    "path_total_precision": "path_evidence",
    "path_doppler_rate": "path_chirp",
    "path_excess_variance": "path_surprise",
    "user_gain_variance": "user_chains",
    "user_soundings": "user_heard",
    "user_timing_variance": "user_jitter",
    "user_coherence": "user_steadiness",
    "user_random_phase": "user_erratic",
}


def state_to_arrays(state: State, uplink: Uplink) -> dict[str, Array]:
    """Return the entries, with all users' paths in one row."""
    entries = {name: np.array(getattr(state, name)) for name in _NUMBERS}
    entries |= {f"user_{name}": np.array([getattr(track, name) for track in state.tracks]) for name in _OF_USER}
    leftovers = [_plain(track.residual, uplink) for track in state.tracks]
    entries |= {f"leftover_{name}": np.array([getattr(own, name) for own in leftovers]) for name in _LEFTOVER}
    entries["user_paths"] = np.array([len(track.paths) for track in state.tracks])
    paths = [
        track.paths.arrays() | {"packed": track.history.covariance, "gains": track.history.gains}
        for track in state.tracks
    ]
    entries |= {f"path_{name}": np.concatenate([own[name] for own in paths]) for name in paths[0]}
    group, weight = np.zeros(uplink.subcarriers, int), np.ones(uplink.subcarriers)
    shapes = np.zeros((len(state.noise), uplink.antennas, uplink.antennas), complex)
    for index, (key, noise) in enumerate(state.noise.items()):
        tones = np.frombuffer(key, np.intp)
        group[tones], weight[tones] = index + 1, noise.tones
        shapes[index] = 0 if noise.antennas is None else noise.antennas
    levels = np.array([noise.level for noise in state.noise.values()], float)
    entries |= {"noise_groups": group, "noise_tones": weight, "noise_antennas": shapes, "noise_levels": levels}
    # Not every format holds an array with no entries.
    return {_STORED.get(name, name): values for name, values in entries.items() if values.size}


def state_from_arrays(uplink: Uplink, arrays: Mapping[str, Any]) -> State:
    """Rebuild a state from ``state_to_arrays``, checking every entry."""

    def entry(name: str, like: Any, *leading: int) -> Array:
        like = np.asarray(like)
        shape, values = (*leading, *like.shape), np.asarray(arrays.get(_STORED.get(name, name), ()))
        valid = values.size == np.prod(shape) and values.dtype.kind in "biuf" + "c" * (like.dtype.kind == "c")
        valid = valid and bool(np.all(np.isfinite(values) | (name == "path_total_precision") & (values == np.inf)))
        if not valid or (like.dtype.kind != "c" and not name.endswith(_SIGNED) and np.any(values < 0)):
            raise InputError(f"The stored tracker has no valid {name!r}. Start a new one.")
        return values.reshape(shape).astype(like.dtype, order="C")

    empty, blank = Track.empty(uplink), State([], {})
    counts = entry("user_paths", 0, uplink.users)
    total, antennas = counts.sum(), uplink.antennas
    delay, square = entry("path_delay", 0.0, total), np.zeros((antennas, antennas), np.float32)
    if "path_covariance" in arrays:  # version 1
        whole = entry("path_covariance", square + 0j, total)
        added = {"packed": packed(whole), "energy": np.einsum("pii->p", whole).real, "stale": np.zeros(len(delay), int)}
        arrays = {**arrays, **{f"path_{name}": values for name, values in added.items()}}
    covariance, gains = (
        entry("path_packed", square, total),
        entry("path_gains", np.zeros((HISTORY, antennas), "F"), total),
    )
    one = Paths.new(np.zeros(1), antennas, 0.0).arrays()
    paths = Paths(**{name: entry(f"path_{name}", like[0], total) for name, like in one.items()})

    def of_users(prefix: str, like: object, names: list[str]) -> list[dict[str, Any]]:
        found = {name: entry(f"{prefix}_{name}", getattr(like, name), uplink.users) for name in names}
        rows = {name: values if values.ndim > 1 else values.tolist() for name, values in found.items()}
        return [{name: values[user] for name, values in rows.items()} for user in range(uplink.users)]

    owner, tracks = np.repeat(np.arange(uplink.users), counts), []
    leftovers = of_users("leftover", _plain(empty.residual, uplink), _LEFTOVER)
    for user, (own, residual) in enumerate(zip(of_users("user", empty, _OF_USER), leftovers, strict=True)):
        rows, residual["mean"] = np.flatnonzero(owner == user), in_lanes(residual["mean"])
        history = History.of(covariance[rows], gains[rows], paths.modes[rows])
        tracks.append(Track(paths.take(rows), history, residual=ResidualProfile(**residual), **own))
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


def _plain(residual: ResidualProfile, uplink: Uplink) -> ResidualProfile:
    return replace(residual, mean=out_of_lanes(residual.mean, uplink.antennas))
