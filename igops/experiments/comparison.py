"""The table that a newcomer sees first: what each way of estimating gives on the same channels and noise."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

from igops.errors import ModelWarning
from igops.experiments.cases import Protocol
from igops.experiments.effort import sweep_seconds
from igops.experiments.methods import AUTO, Method
from igops.experiments.rows import Row
from igops.experiments.sources import Source
from igops.experiments.sweeps import Progress, sweep
from igops.mimo import Uplink

TRAINING_SNR_DB = 10.0
NAMES = ("least squares", "paper, IC-SIGA", "paper, IC-IGA", "igops, from pilots", "igops, from true channels")
_SPLITS = ("ls", "ic-siga", "ic-iga", AUTO, AUTO)
_ENTRIES, _LEAST_SNAPSHOTS = 300_000, 5  # of channel to score each way on, since the slow ones take seconds on each
FEW_USERS = 12  # on whom a first look compares the ways: all of one Zadoff-Chu root

_Run = tuple[str, Protocol, list[Method]]


def _runs(source: Source, protocol: Protocol, uplink: Uplink, with_default: bool) -> list[_Run]:
    from_pilots = protocol.training_snr_db is not None
    known = replace(protocol, training_snr_db=None, hopping=False)
    heard = protocol if from_pilots else replace(protocol, training_snr_db=TRAINING_SNR_DB)
    count = max(_ENTRIES // (uplink.users * uplink.antennas * uplink.subcarriers), _LEAST_SNAPSHOTS)
    ways = [Method(split, label=name, snapshots=count) for split, name in zip(_SPLITS, NAMES, strict=True)]
    whole = [Method()] if with_default and count < len(protocol.divide(source.snapshots)[1]) else []
    return [
        ("paper", known, ways[:3]),
        (AUTO, heard, [ways[3], *(whole if from_pilots else [])]),
        (AUTO, known, [ways[4], *([] if from_pilots else whole)]),
    ]


def comparison_seconds(source: Source, protocol: Protocol, *, uplink: Uplink, **grid: Any) -> float:
    """Return about how many seconds of one core ``compare`` takes."""
    runs = _runs(source, protocol, uplink, True)
    return sum(sweep_seconds(source.snapshots, own, ways, [kind], uplink=uplink, **grid) for kind, own, ways in runs)


def compare(
    source: Source, protocol: Protocol, progress: Progress, *, uplink: Uplink, with_default: bool = True, **grid: Any
) -> tuple[list[Row], list[Row]]:
    """Return the rows of the default estimator under ``protocol``, and those of every way in ``NAMES``.

    The paper's model is learned from true channels, which favours it. On a large system the ways are compared on the
    first few held-out snapshots, and so is the default unless ``with_default``. ``grid`` holds other arguments of
    ``sweep``.
    """
    runs, rows = _runs(source, protocol, uplink, with_default), list[Row]()
    for place, (kind, own, methods) in enumerate(runs):
        report = partial(_report, progress, place, len(runs))
        with warnings.catch_warnings():
            if kind == "paper":  # its advice is to use the kind in the next column
                warnings.simplefilter("ignore", ModelWarning)
            rows += sweep(source, splits=methods, kinds=kind, protocol=own, progress=report, uplink=uplink, **grid)
    default = AUTO if any(row.split == AUTO for row in rows) else NAMES[4 if protocol.training_snr_db is None else 3]
    return [replace(row, split=AUTO) for row in rows if row.split == default], [r for r in rows if r.split != AUTO]


def _report(progress: Progress, place: int, parts: int, done: int, total: int) -> None:
    progress(100 * place + 100 * done // total, 100 * parts)
