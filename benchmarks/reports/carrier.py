"""Rewrite the tables for a full carrier from a saved run of the asv suite.

Run ``python -m benchmarks.reports.carrier [RESULTS.json]``. By default the newest file in .asv/results is read.
"""

import json
import sys
from pathlib import Path

from benchmarks.carrier import GROWTH
from benchmarks.reports.tables import FOLDER, duration, write


def main(path: Path) -> None:
    results = json.loads(path.read_text(encoding="utf-8"))["results"]

    def full(name: str) -> float:
        return results[f"carrier.Carrier.{name}"][0][0]

    def grown(name: str, small, large) -> str:
        values, (cells,) = results[f"carrier.Growth.track_{name}"][:2]
        return f"{values[cells.index(repr(large))] / values[cells.index(repr(small))]:.1f}"

    lines = [
        "| 12 users, 64 antennas, 3,264 subcarriers | Time | Times the window's | Peak memory |",
        "|---|--:|--:|--:|",
        f"| `Tracker.step`, median | {duration(full('track_step_seconds'))} | {full('track_step_over_window'):.1f} "
        f"| {full('peakmem_track') / 1e9:.2f} GB |",
        f"| Its 99th percentile | | {full('track_slow_step_over_window'):.1f} | |",
        f"| Its median with one tone for each resource block | | {full('track_compact_step_over_window'):.1f} | |",
        f"| `learn` from 40 snapshots of pilots | {duration(full('time_learn'))} "
        f"| {full('track_learning_over_window'):.1f} | {full('peakmem_learn') / 1e9:.2f} GB |",
    ]
    write("carrier", lines, timed=True)
    lines = ["| Growth in cost | From | Step, time | Step, memory | Learning, time | Learning, memory |"]
    lines.append("|---|---|--:|--:|--:|--:|")
    for label, (small, large) in GROWTH.items():
        names = "step_seconds", "step_bytes", "learning_seconds", "learning_bytes"
        lines.append(f"| {label} | {small.users} users | {' | '.join(grown(name, small, large) for name in names)} |")
    write("carrier_growth", lines)


if __name__ == "__main__":
    saved = [path for path in (FOLDER.parents[1] / ".asv/results").glob("*/*.json") if path.name != "machine.json"]
    if not (sys.argv[1:] or saved):
        sys.exit("No run is saved. See docs/benchmarks.md.")
    main(Path(sys.argv[1]) if sys.argv[1:] else max(saved, key=lambda path: path.stat().st_mtime))
