"""A full 5G carrier: tracking and learning from pilots, beside the delay window that deployed receivers use."""

import os
import pickle
import time
import tracemalloc
from pathlib import Path
from typing import NamedTuple

import numpy as np

import igops
from benchmarks.cases import SMALL
from igops.experiments.tracking import unit_channels
from igops.experiments.window import FftWindow
from igops.io import read_channels

TRAINING, STEPS = (4, 8) if SMALL else (40, 140)


class Cell(NamedTuple):
    subcarriers: int = 3264
    antennas: int = 64
    users: int = 12

    def __repr__(self) -> str:
        return f"{self.subcarriers} tones, {self.antennas} antennas, {self.users} users"

    @property
    def file(self) -> Path:
        return Path(f"carrier-{self.subcarriers}-{self.antennas}-{self.users}.pickle")

    def record(self, steps: int, *, quadriga: bool = False) -> None:
        """Save the system and its snapshots at 0 dB, of built-in users or of QuaDRiGa's if those are at hand."""
        if quadriga and not SMALL and (root := os.environ.get("IGOPS_DATA")):
            paths = read_channels(Path(root, "quadriga-moving"))
        else:
            paths = igops.moving_channels(igops.PlanarArray(4, self.antennas // 8, polarizations=2), self.users, steps)
        uplink = igops.Uplink(paths.array, pilots=igops.srs_pilots(self.users, self.subcarriers, comb=4))
        channels = unit_channels(paths, uplink, steps, clip=True)
        received = np.array([uplink.receive(own, 1.0, seed=seed) for seed, own in enumerate(channels)], np.complex64)
        self.file.write_bytes(pickle.dumps((uplink, received)))
        follow(uplink, received[:3])  # compiles the kernels

    def recorded(self) -> tuple[igops.Uplink, np.ndarray]:
        uplink, received = pickle.loads(self.file.read_bytes())
        follow(uplink, received[:2])  # loads the kernels
        return uplink, received


FULL = Cell(96, 8, 2) if SMALL else Cell()
FEW = FULL._replace(users=3)
GROWTH = {
    "Ten times the band": (FEW, FEW._replace(subcarriers=32640)),
    "Four times the antennas": (FEW, FEW._replace(antennas=256)),
    "Four times the users": (FEW, FULL),
    "Four times the users again": (FULL, FULL._replace(users=48)),
}


def step_seconds(uplink, received, *, beside_window=True, **options):
    """Return the seconds of each settled step, and of the window on the same snapshots. They take turns."""
    tracker, window, times = igops.Tracker(uplink, snapshot_interval=5e-3, **options), FftWindow(uplink), []
    for snapshot in received:
        start = time.perf_counter()
        if beside_window:
            window.channels(window.taps(snapshot))
        middle = time.perf_counter()
        tracker.step(snapshot)
        times.append((time.perf_counter() - middle, middle - start))
    return np.transpose(times[TRAINING:])


def learning_seconds(uplink, received):
    start = time.perf_counter()
    igops.learn(uplink, received=received[:TRAINING])
    return time.perf_counter() - start


def held_bytes(task) -> int:
    """Return the most that NumPy and the kernels hold at once while ``task`` runs."""
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def follow(uplink, received) -> None:
    tracker = igops.Tracker(uplink, snapshot_interval=5e-3)
    for snapshot in received:
        tracker.step(snapshot)


class Carrier:
    params = ([FULL],)
    param_names = ("cell",)
    number, repeat, rounds, warmup_time = 1, 2, 1, 0

    def setup_cache(self):
        FULL.record(STEPS, quadriga=True)

    def setup(self, cell):
        self.uplink, self.received = cell.recorded()

    def track_step_seconds(self, cell):
        return np.median(step_seconds(self.uplink, self.received)[0])

    def track_step_over_window(self, cell):
        own, window = step_seconds(self.uplink, self.received)
        return np.median(own) / np.median(window)

    def track_slow_step_over_window(self, cell):
        own, window = step_seconds(self.uplink, self.received)
        return np.percentile(own, 99) / np.median(window)

    def track_compact_step_over_window(self, cell):
        own, window = step_seconds(self.uplink, self.received, tones=slice(6, None, 12))
        return np.median(own) / np.median(window)

    def track_learning_over_window(self, cell):
        window = step_seconds(self.uplink, self.received[: TRAINING + 20])[1]
        return learning_seconds(self.uplink, self.received) / (TRAINING * np.median(window))

    def time_learn(self, cell):
        igops.learn(self.uplink, received=self.received[:TRAINING])

    def peakmem_learn(self, cell):
        self.time_learn(cell)

    def peakmem_track(self, cell):
        follow(self.uplink, self.received)

    track_step_seconds.unit = "seconds"
    track_step_over_window.unit = track_slow_step_over_window.unit = "ratio"
    track_compact_step_over_window.unit = track_learning_over_window.unit = "ratio"


class Growth:
    """Built-in users, in cells that differ in one size."""

    params = ([FULL] if SMALL else list(dict.fromkeys(cell for cells in GROWTH.values() for cell in cells)),)
    param_names = ("cell",)

    def setup_cache(self):
        for cell in self.params[0]:
            cell.record(TRAINING + TRAINING // 4)

    def setup(self, cell):
        self.uplink, self.received = cell.recorded()

    def track_step_seconds(self, cell):
        return np.median(step_seconds(self.uplink, self.received, beside_window=False)[0])

    def track_step_bytes(self, cell):
        return held_bytes(lambda: follow(self.uplink, self.received))

    def track_learning_seconds(self, cell):
        return learning_seconds(self.uplink, self.received)

    def track_learning_bytes(self, cell):
        return held_bytes(lambda: learning_seconds(self.uplink, self.received))

    track_step_seconds.unit = track_learning_seconds.unit = "seconds"
    track_step_bytes.unit = track_learning_bytes.unit = "bytes"
