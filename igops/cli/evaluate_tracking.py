"""``igops evaluate --track``: run the tracker on moving users, and print NMSE by speed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib.metadata import version
from itertools import product
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.cli.output import print_facts, print_table, progress, say
from igops.errors import InputError
from igops.experiments.sources import Source
from igops.experiments.tracking import TrackingScore, score_tracking, unit_channels
from igops.mimo import Multipath, Uplink, moving_channels
from igops.mimo.channels.moving import SPEEDS

_INTERVAL = 5e-3


def _system(source: Source, users: int | None) -> Uplink:
    """Return the system. Where the settings are silent, paths are sounded as in 5G, on 48 resource blocks."""
    system, defaults = source.system, dict[str, Any]()
    if source.has_paths and not system.chooses_pilots:
        defaults = {"subcarriers": 576, "srs": {"comb": 4}}
    if source.data is None:
        defaults |= {"array": (4, 8)} | ({} if system.has_resources else {"users": len(SPEEDS)})
    return replace(source, system=replace(system, settings={**defaults, **system.settings})).default_uplink(users)


@dataclass(frozen=True)
class Drive:
    """Users who move, and the system that hears them."""

    source: Source
    uplink: Uplink
    paths: Any  # a ``Multipath``, or frequency responses
    speeds: Array | None  # (user,), in m/s
    interval: float
    clip: bool
    seed: int

    def channels(self) -> Iterator[Array]:
        """Yield each snapshot's (user, antenna, subcarrier) channels, each user at unit mean power."""
        if isinstance(self.paths, Multipath):
            return unit_channels(self.paths, self.uplink, self.source.snapshots, clip=self.clip)
        drop = self.source.drop(self.uplink, self.seed, shuffle=False, clip=False)
        return (snapshot for chunk in drop.chunks() for snapshot in drop[chunk])

    def document(self, rows: list[dict[str, Any]], settled: int) -> dict[str, Any]:
        """Return the object that ``--json`` prints."""
        uplink = self.uplink
        return {
            "results": rows,
            "channels": self.source.name,
            "system": {"array": str(uplink.array), "antennas": uplink.antennas, "subcarriers": uplink.subcarriers},
            "snapshot_interval": self.interval,
            "scored_snapshots": self.source.snapshots - settled,
            "settling_snapshots": settled,
            "seed": self.seed,
            "igops_version": version("igops"),
        }


def open_drive(
    source: Source, *, users: int | None, speeds: list[float] | None, interval: float | None, clip: bool, seed: int
) -> Drive:
    """Return the source's users, or draw built-in ones at these ``speeds`` in km/h."""
    if source.model not in (None, "built-in"):
        raise InputError(f"{source.name} has no moving users. Leave it out, or give a folder of them.")
    if speeds and source.data is not None:
        raise InputError("--speed is an option of built-in channels and DeepMIMO. Leave it out with your own.")
    uplink = _system(source, users)
    source.check(uplink, clip=clip)
    paths = source.data
    if paths is None:
        options: dict[str, Any] = {"line_of_sight": source.line_of_sight, "seed": seed}
        options |= {"snapshot_interval": _INTERVAL if interval is None else interval}
        paths = moving_channels(
            uplink.array, uplink.users, source.snapshots, speed=np.divide(speeds, 3.6) if speeds else SPEEDS, **options
        )
    known = paths.speeds[: uplink.users] if isinstance(paths, Multipath) and paths.speeds is not None else None
    interval = getattr(paths, "snapshot_interval", None) if interval is None else interval
    if interval is None:
        raise InputError(f"{source.name} has no 'snapshot_interval'. Give --interval, in seconds.")
    if not 0 < interval < np.inf:
        raise InputError(f"--interval must be above zero, not {interval}. Give it in seconds.")
    return Drive(source, uplink, paths, known, interval, clip, seed)


def evaluate_tracking(
    drive: Drive, *, snrs: list[float], splits: list[str | None]
) -> tuple[dict[str, Any], list[TrackingScore]]:
    """Return the object that ``--json`` prints, and the score of each split at each SNR."""
    source, uplink = drive.source, drive.uplink
    shared: dict[str, Any] = {"seed": drive.seed, "sounding": source.system.sounding(uplink.subcarrier_indices)}
    with progress("Tracking", len(splits) * len(snrs) * source.snapshots, even=True) as advance:
        shared["watch"] = lambda *_: advance()
        scores = [
            score_tracking(drive.channels(), uplink, snr, drive.interval, drive.speeds, split=split, **shared)
            for split, snr in product(splits, snrs)
        ]
    return drive.document([row for score in scores for row in score.rows()], scores[0].settled), scores


def print_drive(document: dict[str, Any]) -> None:
    """Print the settings."""
    system, gap = document["system"], f"{1e3 * document['snapshot_interval']:g} ms"
    print_facts(
        [
            ("Channels", document["channels"]),
            ("System", f"{system['array']} antennas, {system['subcarriers']} subcarriers"),
            (
                "Snapshots",
                f"{document['settling_snapshots']} to settle, {document['scored_snapshots']} to score, {gap} apart",
            ),
        ]
    )
    say()


def print_tracking(document: dict[str, Any]) -> None:
    """Print the settings and the rows."""
    print_drive(document)
    header = [
        "Split",
        "SNR\n(dB)",
        "Speed\n(km/h)",
        "Users",
        "Estimated",
        "Expected",
        f"Predicted,\n{1e3 * document['snapshot_interval']:g} ms ahead",
        "ms per\nsnapshot",
    ]
    rows = (
        [
            row["split"] + " unfinished" * (not row["converged"]),
            f"{row['snr_db']:g}",
            "all" if row["speed_kmh"] is None else f"{row['speed_kmh']:g}",
            row["users"],
            *(f"{row[name]:.1f}" for name in ("nmse_db", "expected_nmse_db", "predicted_nmse_db")),
            f"{1e3 * row['seconds_per_snapshot']:,.0f}" * (row["speed_kmh"] is None),
        ]
        for row in document["results"]
    )
    print_table("NMSE in dB, from pilots alone", header, rows)
