"""The entries of the tracker file, as docs/formats.md lists them, and the fields that hold them."""

from collections.abc import Mapping
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from igops.arrays import Array
from igops.errors import InputError
from igops.mimo.model.doppler import BINS
from igops.mimo.model.history import HISTORY, History
from igops.mimo.model.layout import STEPS, delay_grid
from igops.mimo.model.paths import MOST_MODES, UNKNOWN_DRIFT, Paths
from igops.mimo.model.record import Record
from igops.mimo.model.residual_profile import ResidualProfile, in_lanes, out_of_lanes
from igops.mimo.model.state import LAGS, State, User
from igops.mimo.model.sub_band import SubBand
from igops.mimo.model.track import Track
from igops.mimo.receiver.noise import NoiseShape

VERSION = 3  # Raise this when an older release would misread the file, and add a step to former_files.py.


class Entry(NamedTuple):
    """An array of the file. Its values are in multiples of the state's unit to the power ``unit``."""

    axes: str
    dtype: type
    field: str = ""  # of the state, if it has no axis, and else of a track
    unit: int = 0
    least: float = -np.inf
    default: float | None = None  # for a file that lacks it

    @property
    def first_axis(self) -> str:
        """Its name, which is empty for a number."""
        return self.axes.partition(" ")[0]


ENTRIES = {
    "unit": Entry("", float, "unit", least=0),
    "first_time": Entry("", float, "first"),
    "last_time": Entry("", float, "time"),
    "snapshots": Entry("", int, "snapshots", least=0),
    "double_precision": Entry("", bool, "double"),
    "band_subcarriers": Entry("band subcarrier", bool),
    "decorrelation": Entry("user lag sum", float, least=0, default=0),
    "noise_band": Entry("group", int, least=0),
    "noise_levels": Entry("group", float, unit=2, least=1e-300),
    "noise_subcarriers": Entry("group subcarrier", float, least=0),
    "noise_antennas": Entry("group antenna antenna", complex),
    "track_user": Entry("track", int, least=0),
    "track_band": Entry("track", int, least=0),
    "track_paths": Entry("track", int, least=0),
    "track_start": Entry("track", float, "start"),
    "track_period": Entry("track", float, "period", least=1e-300),
    "track_soundings": Entry("track", int, "soundings", least=0),
    "track_times": Entry("track past", float, "times"),
    "track_phases": Entry("track past", complex, "phases"),
    "track_random_phase": Entry("track", bool, "random_phase"),
    "track_timing_variance": Entry("track", float, "timing_variance", least=0),
    "track_window_start": Entry("track", float, "window_start"),
    "track_carrier": Entry("track", float, "carrier", least=0, default=0),
    "track_frame_offset": Entry("track", float, "frame_offset", default=0),
    "track_forecast_error": Entry("track", float, "record.missed", least=0, default=1),
    "track_forecast_expected": Entry("track", float, "record.expected", least=0, default=1),
    "track_overfit": Entry("track", float, "record.overfit", least=0, default=0),
    "track_held_match": Entry("track", float, "record.held", least=0, default=0),
    "track_coherence": Entry("track", float, "coherence"),
    "track_gain_variance": Entry("track antenna", float, "gain_variance", least=0),
    "track_last_gains": Entry("track antenna", complex, "last_gains", default=0),
    "track_missed_energy": Entry("track", float, "missing", 2, least=0),
    "track_residual_origin": Entry("track", float, "residual.origin"),
    "residual_power": Entry("step", float, "residual.excess"),
    "residual_soundings": Entry("step", float, "residual.depth", least=0),
    "residual_mean": Entry("tap antenna", np.complex64, unit=1),
    "path_delay": Entry("path", float, "paths.delay"),
    "path_delay_variance": Entry("path", float, "paths.delay_variance", least=0),
    "path_past_delay": Entry("path past", float, "paths.past_delay", default=0),
    "path_drift": Entry("path", float, "paths.drift", default=0),
    "path_drift_variance": Entry("path", float, "paths.drift_variance", least=0, default=UNKNOWN_DRIFT),
    "path_cluster_share": Entry("path", float, "paths.cluster_share", least=0, default=1),
    "path_age": Entry("path", int, "paths.age", least=0),
    "path_energy": Entry("path", float, "paths.energy", 2),
    "path_packed_covariance": Entry("path antenna antenna", np.float32, "history.covariance", 2),
    "path_total_precision": Entry("path", float, "paths.total_precision", -2, least=0),
    "path_modes": Entry("path mode antenna", np.complex64, "paths.modes"),
    "path_mode_power": Entry("path mode", float, "paths.power", 2, least=0),
    "path_mode_age": Entry("path", int, "paths.mode_age", least=0),
    "path_white_variance": Entry("path", float, "paths.white", 2),
    "path_excess_variance": Entry("path mode", float, "paths.excess_variance", 2),
    "path_doppler_spectrum": Entry("path bin", np.float32, "paths.spectrum", least=0),
    "path_doppler_rate": Entry("path", float, "paths.doppler_rate"),
    "path_gains": Entry("path past antenna", np.complex64, "history.gains", 1),
    "path_gain_precision": Entry("path past", float, "paths.precision", -2, least=0),
    "path_gain_variance": Entry("path", float, "paths.noise", 2, least=0),
}
_JOINED = "path", "step", "tap"  # the axes along which the tracks follow each other
_COUNTED_BY = {"group": "noise_band", "track": "track_user"}


def invalid(name: str) -> InputError:
    """Return the error for an entry that is missing or damaged."""
    return InputError(f"The stored tracker has no valid {name!r}. Start a new one.")


def state_to_arrays(state: State) -> dict[str, Array]:
    """Return the entries. Those that are empty are left out, since not every format can hold them."""
    system, bands = state.whole.system, {band: number for number, band in enumerate(state.bands)}
    rows: dict[str, list[Any]] = {name: [] for name in ENTRIES}
    rows["band_subcarriers"] = [np.isin(np.arange(system.subcarriers), band.tones) for band in bands]
    rows["decorrelation"] = [user.decorrelation for user in state.users]
    for (band, key), noise in state.noise.items():
        weights, shape = np.zeros(system.subcarriers), np.zeros((system.antennas, system.antennas), complex)
        weights[band.tones[np.frombuffer(key, np.intp)]] = noise.tones
        own = bands[band], noise.level, weights, shape if noise.antennas is None else noise.antennas
        for name, value in zip(("band", "levels", "subcarriers", "antennas"), own, strict=True):
            rows[f"noise_{name}"].append(value)
    tracks = [(user, bands[band], track) for user, own in enumerate(state.users) for band, track in own.tracks.items()]
    rows["track_user"], rows["track_band"] = [row[0] for row in tracks], [row[1] for row in tracks]
    rows["track_paths"] = [len(track.paths) for *_, track in tracks]
    rows["residual_mean"] = [out_of_lanes(track.residual.mean, system.antennas).T for *_, track in tracks]
    arrays: dict[str, Array] = {}
    for name, entry in ENTRIES.items():
        values = rows[name]
        if entry.field:
            read = attrgetter(entry.field)
            values = [read(track) for *_, track in tracks] if entry.axes else read(state)
        arrays[name] = np.array(np.concatenate(values) if entry.first_axis in _JOINED else values, entry.dtype)
    return {name: values for name, values in arrays.items() if values.size}


def state_from_arrays(blank: State, arrays: Mapping[str, Any]) -> State:
    """Rebuild a state of the system of ``blank`` from ``state_to_arrays``, checking every entry."""
    system = blank.whole.system
    sizes = {"user": system.users, "antenna": system.antennas, "subcarrier": system.subcarriers, "past": HISTORY}
    sizes |= {"mode": min(MOST_MODES, system.antennas), "bin": BINS, "lag": LAGS, "sum": 3}
    sizes |= {axis: np.size(arrays.get(name, ())) for axis, name in _COUNTED_BY.items()}
    sizes["band"] = np.size(arrays.get("band_subcarriers", ())) // system.subcarriers
    masks, band_of, user_of, counts = (
        _checked(arrays, name, sizes) for name in ("band_subcarriers", "track_band", "track_user", "track_paths")
    )
    if not (len(masks) and masks[0].all()) or not np.all(np.isin(masks[1:].sum(axis=1), range(2, system.subcarriers))):
        raise invalid("band_subcarriers")
    if np.any(band_of >= len(masks)) or sorted(user_of[band_of == 0]) != [*range(user_of.max(initial=0) + 1)]:
        raise invalid("track_band")
    if user_of.max() + 1 != system.users:
        raise invalid("track_user")
    bands = [blank.whole, *(SubBand(system, np.flatnonzero(mask), blank.whole.read) for mask in masks[1:])]
    steps = np.array([len(delay_grid(bands[band].uplink)) for band in band_of])
    lengths = {"path": counts, "step": steps, "tap": -(-steps // STEPS)}
    sizes |= {axis: int(own.sum()) for axis, own in lengths.items()}
    stored: dict[str, Any] = {name: _checked(arrays, name, sizes) for name in ENTRIES}
    for name, entry in ENTRIES.items():
        if entry.first_axis in lengths:
            stored[name] = np.split(stored[name], np.cumsum(lengths[entry.first_axis])[:-1])
    users = [User({}, sums) for sums in stored["decorrelation"]]
    tracks = [(_track(stored, row), user_of[row], bands[band_of[row]]) for row in range(len(user_of))]
    for track, user, band in sorted(tracks, key=lambda own: own[0].last if own[0].soundings else -np.inf):
        if track.soundings or band.is_whole:
            users[user].tracks.pop(band, None)
            users[user].tracks[band] = track
    numbers = {entry.field: stored[name].item() for name, entry in ENTRIES.items() if not entry.axes}
    state = replace(blank, users=users, noise={}, **numbers)
    noises = (stored[f"noise_{name}"] for name in ("band", "levels", "subcarriers", "antennas"))
    for band, level, weights, shape in zip(*noises, strict=True):
        if band not in band_of:
            raise invalid("noise_band")
        tones = np.flatnonzero(weights := weights[bands[band].tones])
        noise = NoiseShape(float(level), shape if shape.any() else None, weights[tones])
        state.noise[bands[band], tones.tobytes()] = noise
    return state


def _checked(arrays: Mapping[str, Any], name: str, sizes: dict[str, int]) -> Array:
    entry, values = ENTRIES[name], np.asarray(arrays.get(name, ()))
    shape, is_complex = [sizes[axis] for axis in entry.axes.split()], np.dtype(entry.dtype).kind == "c"
    if name not in arrays and entry.default is not None:
        return np.full(shape, entry.default, entry.dtype)
    if values.size != np.prod(shape) or values.dtype.kind not in "biuf" + "c" * is_complex:
        raise invalid(name)
    allowed = np.isfinite(values) | (name == "path_total_precision")  # which is infinite for a path from statistics
    if not np.all(allowed & (values.real >= np.float64(entry.least))):
        raise invalid(name)
    return values.reshape(shape).astype(entry.dtype, order="C")


def _track(stored: dict[str, Any], row: int) -> Track:
    fields: dict[str, dict[str, Any]] = {"": {}, "paths": {}, "history": {}, "residual": {}, "record": {}}
    for name, entry in ENTRIES.items():
        if entry.axes and entry.field:
            (part, _, field), value = entry.field.rpartition("."), stored[name][row]
            fields[part][field] = value if value.ndim else value.item()
    paths, mean = Paths(**fields["paths"]), in_lanes(stored["residual_mean"][row].T)
    fields[""]["record"] = Record(**fields["record"])
    history = History.of(**fields["history"], modes=paths.modes)
    return Track(paths, history, residual=ResidualProfile(mean=mean, **fields["residual"]), **fields[""])
