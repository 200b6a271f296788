"""DeepMIMO v4 scenarios: the paths from a base station to each point of a grid."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.constants import speed_of_light

from igops.arrays import Array
from igops.checks import variances
from igops.errors import InputError
from igops.io.formats import check_file, open_file
from igops.io.formats.text import read_text
from igops.io.formats.variable import parsing
from igops.io.layout import Layout
from igops.io.ranges import positions
from igops.io.traced import chosen, from_first_arrival, moments, padded
from igops.mimo import Multipath, PlanarArray

_SETTINGS = "params.json"
_OF_PATHS = ("power", "phase", "delay", "aod_az", "aod_el", "aoa_az", "aoa_el")
_WALK = 3 / 3.6  # metres per second
_GOLDEN = np.pi * (3 - np.sqrt(5))  # radians between the headings of neighbouring points
_SAME_PATH, _SAME_DELAY = 0.3, 3e-8  # radians by which a path may differ at two points, and the seconds to a radian
_OFF_GRID = 1.5  # times the distance between points


def is_scenario(folder: Path) -> bool:
    """Say whether a folder is a scenario."""
    return any(any(inner.glob("power_t*_tx*_r*")) for inner in (folder, *sorted(folder.glob("*/"))[:1]))


@dataclass(frozen=True)
class _Scene:
    """The matrices of one base station, with the points of all sets of receivers in one row."""

    folder: Path
    station: tuple[int, int]  # its set, and its place there
    receivers: list[int]

    def matrix(self, key: str) -> Array:
        parts = []
        for receivers in self.receivers:
            stem = f"{key}_t{self.station[0]:03}_tx{self.station[1]:03}_r{receivers:03}"
            names = (self.folder / (stem + suffix) for suffix in (".mat", ".npz", ".npy", ".npz.npy"))
            if (path := next((name for name in names if name.exists()), None)) is None:
                raise InputError(f"{self.folder} has no {stem}.npz or .mat. Download or convert the scenario again.")
            contents = open_file(path)
            found = contents.variables.get(key) or contents.variables.get("")
            if found is None or len(found.shape) != 2 or found.dtype.kind not in "iuf":
                raise InputError(
                    f"{path} holds {contents.summary()}, not a real matrix {key!r} with a row for each point."
                )
            parts.append(found.read())
        most = max(part.shape[1] for part in parts)
        return np.vstack(
            [np.pad(1.0 * part, [(0, 0), (0, most - part.shape[1])], constant_values=np.nan) for part in parts]
        )

    @cached_property
    def places(self) -> Array:
        return self.matrix("rx_pos").astype(float)

    @cached_property
    def _paths(self) -> Array:
        matrices = [self.matrix(key) for key in _OF_PATHS]
        if len({matrix.shape for matrix in matrices}) > 1 or len(matrices[0]) != len(self.places):
            raise InputError(f"The matrices in {self.folder} differ in size. Download or convert the scenario again.")
        return np.array(matrices)

    def paths(self, points: Array, offsets: Array, array: PlanarArray, carrier: float) -> tuple[Array, Array]:
        """Return the gains and delays of a user who is (snapshot, 3) metres from (snapshot,) points."""
        values = self._paths[:, points].astype(float)
        there = np.isfinite(values).all(axis=0)
        if not there.any(axis=1).all():
            point = points[there.any(axis=1).argmin()]
            raise InputError(f"Point {point} of {self.folder} has no path to the base station. Choose others.")
        power, phase, delay, *angles = np.where(there, values, 0)
        leaving, arriving = (_direction(*np.radians(pair)) for pair in (angles[:2], angles[2:]))
        nearer = np.einsum("spx,sx->sp", arriving, offsets) / speed_of_light  # each path is a plane wave there
        phase, delay = np.radians(phase) + 2 * np.pi * carrier * nearer, delay - nearer
        # Scenarios that come from Sionna RT lack the carrier's phase, so a path keeps its own from point to point.
        changes, ways = np.flatnonzero(np.diff(points)) + 1, np.diff(self.places[points] + offsets, axis=0)
        for now, end in zip(changes, [*changes[1:], len(points)], strict=False):
            step = arriving[now - 1] @ ways[now - 1] / speed_of_light
            new, old = (
                np.column_stack([leaving[s], arriving[s], late / _SAME_DELAY])
                for s, late in ((now, delay[now]), (now - 1, delay[now - 1] - step))
            )
            apart = np.where(there[now - 1], np.linalg.norm(new[:, None] - old, axis=2), np.inf)
            turn = (phase[now - 1] + 2 * np.pi * carrier * step)[apart.argmin(axis=1)] - phase[now]
            phase[now:end] += turn * (apart.min(axis=1) < _SAME_PATH)
        gains = there * 10 ** (power / 20) * np.exp(1j * phase)
        row, column = np.divmod(np.arange(array.antennas), array.columns)
        cycles = leaving[..., 2:] * row * array.spacing[0] + leaving[..., 1:2] * column * array.spacing[1]
        return gains[..., None] * np.exp(2j * np.pi * cycles), delay[..., None]


def _direction(azimuth: Array, zenith: Array) -> Array:
    return np.stack([np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)], axis=-1)


def _open(folder: Path, station: int | None) -> tuple[list[_Scene], float]:
    """Return the scenes, and the carrier frequency."""
    check_file(
        path := next(iter([*folder.glob(_SETTINGS), *sorted(folder.glob(f"*/{_SETTINGS}"))]), folder / _SETTINGS)
    )
    with parsing(path):
        settings = json.loads(read_text(path))
        sets = sorted(settings["txrx_sets"].values(), key=lambda own: own["id"])
        stations = [(int(own["id"]), k) for own in sets if own["is_tx"] for k in range(own["num_points"])]
        receivers = [int(own["id"]) for own in sets if own["is_rx"] and not own["is_tx"]]
        carrier, count = float(settings["rt_params"]["frequency"]), int(settings["scene"]["num_scenes"])
    folders = sorted(inner for inner in folder.iterdir() if inner.is_dir())[:count] if count > 1 else [folder]
    if not (stations and receivers and 0 < carrier < np.inf) or len(folders) < count:
        raise InputError(f"{folder} lacks a base station, users, a carrier or a scene. Download the scenario again.")
    own = stations[chosen("--station", station, len(stations), "base stations")]
    return [_Scene(inner, own, receivers) for inner in folders], carrier


def _corners(route: Any, places: Array) -> Array:
    """Return the (corner, 2) positions of points' numbers or of pairs (x, y)."""
    try:
        stops = (
            [[float(word) for word in stop.split(",")] for stop in route.split(":")]
            if isinstance(route, str)
            else route
        )
        stops = [np.ravel(stop).astype(float) for stop in stops]
        known = all(len(stop) > 1 or (stop[0] >= 0 and stop[0] % 1 == 0) for stop in stops)
        corners = np.array([stop[:2] if len(stop) > 1 else places[int(stop[0]), :2] for stop in stops])
        if known and np.isfinite(corners).all() and np.ptp(corners, axis=0).any():
            return corners
    except (ValueError, TypeError, IndexError, OverflowError):
        pass
    raise InputError(
        f"--route is {route!r}. Give each user two or more different stops, as points from 0 to {len(places) - 1} or "
        "as x,y in metres, such as 10:250 or 0,0:40,0:40,25."
    )


def _along(corners: Array, times: Array, speed: float | None, places: Array) -> tuple[Array, Array, float]:
    """Return the nearest point at each time, the offset from it, and the speed. By default it fills the route."""
    from scipy.spatial import KDTree

    marks = np.r_[0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1))]
    speed = marks[-1] / (times[-1] or np.inf) if speed is None else speed
    if (way := speed * times)[-1] > marks[-1] * (1 + 1e-9):
        raise InputError(f"The snapshots span {way[-1]:.3g} m, and a route has {marks[-1]:.3g} m. Ask for fewer.")
    at, tree = np.column_stack([np.interp(way, marks, axis) for axis in corners.T]), KDTree(places[:, :2])
    distance, points = tree.query(at)
    if (astray := distance > _OFF_GRID * tree.query(places[points, :2], 2)[0][:, 1] + 1e-6).any():
        x, y = at[astray.argmax()]
        raise InputError(f"The route passes {x:.4g},{y:.4g}, where the scenario has no points. Keep it on the grid.")
    return points, np.pad(at - places[points, :2], [(0, 0), (0, 1)]), speed


def read_scenario(folder: Path, array: PlanarArray | None, layout: Layout) -> Multipath:
    """Return the paths of the users whom ``layout`` picks."""
    layout.allow("station points route", folder, "which is a DeepMIMO scenario")
    if array is None or array.polarizations > 1:
        raise InputError("DeepMIMO's paths have no array and one polarisation. Give --array, and no --polarizations.")
    scenes, carrier = _open(folder, layout.station)
    places = scenes[0].places
    if (layout.points is None) == (layout.route is None):
        raise InputError(f"Pick the users of {folder} with either --points, from 0 to {len(places) - 1}, or --route.")
    if len(scenes) > 1 and layout.route is not None:
        raise InputError(f"{folder} has {len(scenes)} scenes, which are its snapshots. Pick users with --points.")
    times, interval = moments(layout, None, several=layout.route is not None)
    given: list[Any] = (
        [None] if layout.speed is None else np.ravel(variances("speed", layout.speed, allow_zero=True)).tolist()
    )
    walks: list[tuple[Array, Array, float]] = []
    if layout.route is None:
        for user, point in enumerate(positions("--points", layout.points, len(places)) % len(places)):
            speed = _WALK if given[0] is None else given[user % len(given)]
            way = times * speed if len(scenes) == 1 else np.zeros(1)
            walks.append(
                (np.full(len(way), point), np.outer(way, _direction(point * _GOLDEN, np.array(np.pi / 2))), speed)
            )
    else:
        routes = layout.route if isinstance(layout.route, list | tuple | np.ndarray) else [layout.route]
        walks = [
            _along(_corners(route, places), times, given[k % len(given)], places) for k, route in enumerate(routes)
        ]
    found = []
    for scene in scenes:
        found.append([scene.paths(points, offsets, array, carrier) for points, offsets, _ in walks])
        vars(scene).pop("_paths", None)  # one scene's matrices at a time
    users = [
        from_first_arrival(padded([gains for gains, _ in own]), padded([delays for _, delays in own]), "A user")
        for own in zip(*found, strict=True)
    ]
    still = len(scenes) > 1 or len(times) == 1
    return Multipath(
        [gains for gains, _ in users],
        [delays for _, delays in users],
        array,
        np.array([places[points[0]] + offsets[0] for points, offsets, _ in walks]),
        folder.resolve().name,
        speeds=None if still else [speed for *_, speed in walks],
        snapshot_interval=layout.snapshot_interval if still else interval,
    )
