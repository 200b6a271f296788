"""A sweep's rows and settings as JSON or CSV."""

import json
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from igops.errors import InputError
from igops.experiments.cases import Protocol
from igops.experiments.rows import Row
from igops.experiments.sources import Source
from igops.experiments.style import write_bytes
from igops.experiments.text import csv_text
from igops.mimo import Uplink

_FORMAT_VERSION = 1
_LISTS = ("drop_nmse_db", "user_nmse_db", "history_db")


def results_document(rows: list[Row], source: Source, uplink: Uplink, protocol: Protocol, seed: int) -> dict[str, Any]:
    """Return the object that ``igops evaluate --json`` prints."""
    training, scored = protocol.divide(source.snapshots)
    return {
        "results": [asdict(row) for row in rows],
        "channels": source.name,
        "system": {"array": str(uplink.array), "antennas": uplink.antennas, "subcarriers": uplink.subcarriers},
        "protocol": asdict(protocol),
        "training_snapshots": len(training),
        "scored_snapshots": len(scored),
        "seed": seed,
        "igops_version": version("igops"),
        "format_version": _FORMAT_VERSION,
    }


def check_rows_path(path: Path) -> None:
    """Refuse a path whose suffix names no format for rows."""
    if path.suffix.lower() not in (".csv", ".json"):
        raise InputError(f"{path} names no format for the rows. End it in .csv or .json.")


def save_rows(document: dict[str, Any], path: Path) -> None:
    """Write a ``results_document`` whole or not at all. CSV leaves out the fields that are lists."""
    check_rows_path(path)
    if path.suffix.lower() == ".json":
        text = json.dumps(document, allow_nan=False, indent=1) + "\n"
    else:
        text = csv_text(
            {name: value for name, value in row.items() if name not in _LISTS}
            | {
                "warnings": " ".join(row.get("warnings", ())),
                "channels": document["channels"],
                "seed": document["seed"],
            }
            for row in document["results"]
        )
    write_bytes(path, text.encode())
