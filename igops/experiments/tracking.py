"""Scores the tracker on channels of moving users."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.errors import InputError
from igops.experiments.rows import decibels
from igops.mimo import Multipath, Sounding, Tracker, Uplink, normalized_errors
from igops.splits import Split

SETTLED = 40  # snapshots, or half of a shorter run, before which nothing is scored
_POWER_SAMPLES = 20


def unit_channels(paths: Multipath, uplink: Uplink, snapshots: int, *, clip: bool) -> Iterator[Array]:
    """Yield (user, antenna, subcarrier) channels, each user at unit mean power over a sample of the snapshots."""
    # Gains with path loss are tiny, and their squares would underflow in single precision.
    level = Multipath([own / (np.abs(own).max() or 1) for own in paths.gains], paths.delays, paths.array)

    def at(snapshot: int) -> Array:
        return np.asarray(level.response(uplink, clip=clip, snapshots=[snapshot], normalize=False)[0])

    sample = range(0, snapshots, -(-snapshots // _POWER_SAMPLES))
    power = np.mean([squared_magnitude(at(snapshot)).mean(axis=(1, 2)) for snapshot in sample], axis=0)
    if not power.all():
        raise InputError(f"User {power.argmin()} has no power. Leave that user out{', or --clip' * clip}.")
    return (at(snapshot) / np.sqrt(power)[:, None, None] for snapshot in range(snapshots))


def users_by_speed(speeds: Array | None, users: int) -> dict[float | None, Array]:
    """Return the users at each speed in km/h, and all of them under ``None``."""
    kmh = np.zeros(0) if speeds is None else np.round(3.6 * speeds, 1)
    return {float(speed): np.flatnonzero(kmh == speed) for speed in np.unique(kmh)} | {None: np.arange(users)}


@dataclass(frozen=True, eq=False)
class TrackingScore:
    """NMSE as ratios, (snapshot, user). A prediction is made one snapshot before, so the first is zero."""

    split: str
    snr_db: float
    interval: float
    speeds: Array | None  # (user,), in m/s
    estimated: Array
    expected: Array
    predicted: Array
    seconds: Array  # (snapshot,)
    converged: bool

    @property
    def settled(self) -> int:
        """The first snapshot that is scored."""
        return min(SETTLED, len(self.seconds) // 2)

    def by_speed(self) -> dict[float | None, Array]:
        """Return the users at each speed in km/h, and all of them under ``None``."""
        return users_by_speed(self.speeds, self.estimated.shape[1])

    def rows(self) -> list[dict[str, Any]]:
        """Return the mean of the settled snapshots for each of ``by_speed``."""
        figures = {"nmse_db": self.estimated, "expected_nmse_db": self.expected, "predicted_nmse_db": self.predicted}
        return [
            {"split": self.split, "snr_db": self.snr_db, "speed_kmh": speed, "users": len(users)}
            | {name: float(decibels(values[self.settled :, users].mean())) for name, values in figures.items()}
            | {"converged": self.converged, "seconds_per_snapshot": float(np.median(self.seconds))}
            for speed, users in self.by_speed().items()
        ]


def score_tracking(
    channels: Iterator[Array],
    uplink: Uplink,
    snr_db: float,
    interval: float,
    speeds: Array | None,
    *,
    split: str | Split | None = None,
    seed: int = 0,
    sounding: Sounding | None = None,
    watch: Callable[[Array, Array], object] = lambda truth, received: None,
) -> TrackingScore:
    """Run a tracker that is given the received pilots of (user, antenna, subcarrier) channels, and nothing else.

    The snapshots take the pilots of ``sounding`` in turn.
    """
    tracker, rng = Tracker(uplink, snapshot_interval=interval, split=split), np.random.default_rng(seed)
    rows, converged = [], True
    for number, truth in enumerate(channels):
        pilots = None if sounding is None else sounding.pilots(number, number + 1)[0]
        received = uplink.receive(truth, 10 ** (-snr_db / 10), seed=rng, pilots=pilots)
        predicted, start = tracker.predict(interval), time.perf_counter()
        estimate = tracker.step(received, pilots=pilots)
        seconds, converged = time.perf_counter() - start, converged and estimate.converged
        errors = [normalized_errors(found[None], truth[None])[0] for found in (estimate.channels, predicted)]
        rows.append((errors[0], estimate.expected_error, errors[1], seconds))
        watch(truth, received)
    estimated, expected, ahead, durations = map(np.array, zip(*rows, strict=True))
    return TrackingScore(estimate.method, snr_db, interval, speeds, estimated, expected, ahead, durations, converged)
