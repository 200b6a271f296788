"""Measure each kind of learning, and rewrite the tables of docs/accuracy.md.

Run ``python -m benchmarks.reports.accuracy [PART ...]`` with ``IGOPS_DATA`` set. The parts are ``quadriga``,
``systems``, ``powers`` and ``cost``. Only ``cost`` is timed; it needs Linux and a quiet machine.
"""

import os
import re
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.reports.tables import write
from igops import ChannelEstimator, ModelWarning, Multipath, Statistics, Uplink, clustered_channels, learn
from igops.io import read_channels
from igops.mimo import ChannelEstimate, normalized_errors

SHOWN = (-10, 10, 30)
TRAINING_NOISE = 0.1
SOURCES = {"channels": "channels", "pilots": "pilots at 10 dB", "hopping": "changing pilots at 10 dB"}
CASES = {
    "12 users, clipped": (12, True),
    "24 users, clipped": (24, True),
    "12 users, whole": (12, False),
    "24 users, whole": (24, False),
}
ROWS = [
    ("paper", "channels"),
    ("beams", "channels"),
    ("columns", "channels"),
    ("beams", "pilots"),
    ("columns", "pilots"),
    ("columns", "hopping"),
]
# What differs from 12 users on an 8×16 array, with no line of sight and 80 training snapshots.
SYSTEMS = {
    "unchanged": {},
    "line of sight": {"line_of_sight": True},
    "4×8 array": {"array": (4, 8)},
    "1×64 array": {"array": (1, 64)},
    "1 user": {"users": 1},
    "36 users": {"users": 36},
    "10 training snapshots": {"training": 10},
}


@dataclass(frozen=True)
class Drop:
    """Channels to learn from, and later ones to score."""

    uplink: Uplink
    training: np.ndarray
    scored: np.ndarray

    @classmethod
    def of(cls, paths: Multipath, users: int, clip: bool, training: int = 80, every: int = 2) -> "Drop":
        uplink = Uplink(paths.array, users)
        channels = paths.response(uplink, clip=clip)
        return cls(uplink, channels[:training], channels[80::every].copy())

    def scaled(self, gains: np.ndarray) -> "Drop":
        gains = gains.astype(np.float32)[:, None, None]
        return Drop(self.uplink, self.training * gains, self.scored * gains)

    def inputs(self, source: str, noise: float = TRAINING_NOISE) -> dict[str, np.ndarray | None]:
        """Return the arguments of ``learn``. It is never told the noise variance."""
        if source == "channels":
            return {"channels": self.training}
        pilots = self.uplink.hopping_pilots(len(self.training), seed=2) if source == "hopping" else None
        return {"received": self.uplink.receive(self.training, noise, seed=1, pilots=pilots), "pilots": pilots}

    def learn(self, source: str, kind: str = "auto", noise: float = TRAINING_NOISE) -> Statistics:
        return learn(self.uplink, kind=kind, **self.inputs(source, noise))

    def errors(self, estimator: ChannelEstimator, noise: float, told: bool) -> tuple[np.ndarray, ChannelEstimate]:
        """Return each user's NMSE as a ratio, and the estimate."""
        received = self.uplink.receive(self.scored, noise, seed=0)
        estimate = estimator.estimate(received, noise_variance=noise if told else None)
        return normalized_errors(estimate.channels, self.scored).mean(axis=0), estimate

    def nmse(self, source: str, kind: str = "auto", unit: float = 1.0) -> list[float]:
        """Return NMSE in dB at the ``SHOWN`` SNRs, which are relative to the power ``unit``."""
        estimator = estimator_for(self.learn(source, kind, unit * TRAINING_NOISE))
        told = source == "channels" or kind == "paper"
        return [decibels(self.errors(estimator, unit * 10 ** (-snr / 10), told)[0].mean()) for snr in SHOWN]


def estimator_for(statistics: Statistics) -> ChannelEstimator:
    # The paper's model gets its exact answer, so that no solver is to blame for its figures.
    return ChannelEstimator(statistics, split="mmse" if statistics.kind == "paper" else None)


@cache
def quadriga_paths() -> Multipath:
    if not (folder := os.environ.get("IGOPS_DATA")):
        sys.exit("Set IGOPS_DATA to the folder that holds quadriga-uma-nlos/.")
    return read_channels(Path(folder, "quadriga-uma-nlos"))


def decibels(ratio):
    return 10 * np.log10(ratio)


def figures(values, form: str = ".1f") -> str:
    return " / ".join(format(value, form) for value in values).replace("-", "−")


def table(heads: list[str], rows: list[list[str]], labels: int = 1) -> list[str]:
    rule = ["---"] * labels + ["--:"] * (len(heads) - labels)
    return [f"| {' | '.join(cells)} |" for cells in (heads, rule, *rows)]


def sweep(drop: Drop, kind: str, source: str) -> tuple[list[float], list[str]]:
    """Return NMSE at the ``SHOWN`` SNRs and, for the default kind, its row of checks."""
    if kind != "columns":
        return drop.nmse(source, kind), []
    estimator = estimator_for(drop.learn(source))
    nmse, noise_miss, error_miss = [], [], []
    for snr in SHOWN:
        noise = 10 ** (-snr / 10)
        errors, estimate = drop.errors(estimator, noise, source == "channels")
        nmse.append(decibels(errors.mean()))
        error_miss.append(np.abs(decibels(estimate.expected_error.mean(axis=0) / errors)).max())
        if snr <= 10:
            estimate = drop.errors(estimator, noise, False)[1] if source == "channels" else estimate
            noise_miss.append(abs(decibels(estimate.noise_variance / noise)))
    return nmse, [f"{max(noise_miss):.2f}", figures(error_miss)]


def quadriga() -> None:
    rows, checks = [[f"`{kind}`", SOURCES[source]] for kind, source in ROWS], []
    for case, (users, clip) in CASES.items():
        drop = Drop.of(quadriga_paths(), users, clip)
        for row, (kind, source) in zip(rows, ROWS, strict=True):
            nmse, checked = sweep(drop, kind, source)
            row.append(figures(nmse))
            checks += [[case, SOURCES[source], *checked]] if checked else []
            print(case, kind, source, row[-1], *checked, sep="; ", file=sys.stderr, flush=True)
    write("accuracy", table(["Kind", "Learned from", *CASES], rows, 2))
    heads = ["Noise miss, to 10 dB", "Error miss at −10 / 10 / 30 dB"]
    write("accuracy_checks", table(["Case", "Learned from", *heads], checks, 2))


def built_in(array=(8, 16), users=12, training=80, line_of_sight=False) -> Drop:
    return Drop.of(clustered_channels(array, users, line_of_sight=line_of_sight, seed=1), users, True, training, 5)


def systems() -> None:
    pairs = [(source, kind) for source in ("channels", "pilots") for kind in ("paper", "auto")]
    rows = []
    for name, changes in SYSTEMS.items():
        drop = built_in(**changes)
        rows.append([name, *(figures(drop.nmse(*pair)) for pair in pairs)])
        print(*rows[-1], sep="; ", file=sys.stderr, flush=True)
    heads = [f"{'`paper`' if kind == 'paper' else 'Default'}, from {source}" for source, kind in pairs]
    write("accuracy_systems", table(["System", *heads], rows))


def powers() -> None:
    drop, rows = Drop.of(quadriga_paths(), 12, True, every=5), []
    weak = np.arange(12) % 2 == 1
    tiny, uneven = drop.scaled(np.full(12, 1e-6)), drop.scaled(np.where(weak, 1, 10**1.5))
    for source in ("channels", "pilots"):
        change = np.abs(np.subtract(tiny.nmse(source, unit=1e-12), drop.nmse(source))).max()
        estimator = estimator_for(uneven.learn(source))
        errors = np.array([uneven.errors(estimator, 10 ** (-snr / 10), source == "channels")[0] for snr in SHOWN])
        groups = [figures(decibels(errors[:, group].mean(axis=1))) for group in (weak, ~weak)]
        rows.append([SOURCES[source], f"{change:.3f}", *groups])
    heads = ["Learned from", "Change when scaled by 1e-6", "Weak users", "Users 30 dB stronger"]
    write("accuracy_powers", table(heads, rows))


def timed_learning(kind: str, source: str) -> tuple[float, float, int]:
    """Return seconds, the peak gigabytes of this process, and the number of columns."""
    warnings.simplefilter("ignore", ModelWarning)
    Drop.of(clustered_channels((4, 8), 2), 2, True, 8).learn(source, kind)  # loads the compiled kernels
    drop = Drop.of(quadriga_paths(), 24, True)
    inputs = drop.inputs(source)
    start = time.perf_counter()
    statistics = learn(drop.uplink, kind=kind, **inputs)
    seconds = time.perf_counter() - start
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text(encoding="utf-8"))[1]
    return seconds, int(peak) * 1024 / 1e9, len(statistics.prior_variance)


def cost() -> None:
    rows = []
    for kind, source in ROWS:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            seconds, peak, columns = fresh.submit(timed_learning, kind, source).result()
        rows.append([f"`{kind}`", SOURCES[source], f"{seconds:.1f} s", f"{peak:.2f} GB", f"{columns:,}"])
    write("learning_cost", table(["Kind", "Learned from", "Time", "Peak memory", "Unknowns"], rows, 2), timed=True)


PARTS = {part.__name__: part for part in (quadriga, systems, powers, cost)}


def main(names: list[str]) -> None:
    if unknown := set(names) - set(PARTS):
        sys.exit(f"There is no part {unknown.pop()!r}. Choose from {', '.join(PARTS)}.")
    warnings.simplefilter("ignore", ModelWarning)  # many rows use a model that is known not to hold
    for name in names or PARTS:
        PARTS[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
