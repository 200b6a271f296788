"""The table that a newcomer sees first: what each way of estimating gives on the same channels and noise."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from igops.errors import ModelWarning
from igops.experiments.cases import Protocol, recorded_warnings, warn_again
from igops.experiments.effort import sweep_seconds
from igops.experiments.execution.processes import in_background
from igops.experiments.methods import AUTO, Method
from igops.experiments.rows import Row
from igops.experiments.sources import Source
from igops.experiments.sweeps import Progress, sweep
from igops.mimo import Uplink
from igops.resources import thread_count
from igops.splits import ICIGA

TRAINING_SNR_DB = 10.0
NAMES = ("least squares", "paper, IC-SIGA", "paper, IC-IGA", "igops, from pilots", "igops, from true channels")
_SPLITS = ("ls", "ic-siga", "ic-iga", AUTO, AUTO)
_ENTRIES, _LEAST_SNAPSHOTS = 300_000, 5  # of channel to score each way on, since the slow ones take seconds on each
FEW_USERS = 12  # on whom a first look compares the ways: all of one Zadoff-Chu root
_START_SECONDS = 3  # that another process takes to import igops and load its kernels, measured on one core

_Run = tuple[str, Protocol, list[Method]]


def _runs(source: Source, protocol: Protocol, uplink: Uplink, with_default: bool) -> list[_Run]:
    from_pilots = protocol.training_snr_db is not None
    known = replace(protocol, training_snr_db=None, hopping=False)
    heard = protocol if from_pilots else replace(protocol, training_snr_db=TRAINING_SNR_DB)
    count = max(_ENTRIES // (uplink.users * uplink.antennas * uplink.subcarriers), _LEAST_SNAPSHOTS)
    ways = [Method(split, label=name, snapshots=count) for split, name in zip(_SPLITS, NAMES, strict=True)]
    whole = [Method()] if with_default and count < len(protocol.divide(source.snapshots)[1]) else []
    return [
        ("paper", known, ways[:2]),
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
    (paper, *others), rows = _runs(source, protocol, uplink, with_default), list[Row]()
    grid["uplink"] = uplink
    task = partial(_paper_rows, source, paper, **grid)
    beside = _worth_a_process(source, paper, grid)
    with in_background(task, thread_count() // 2) if beside else nullcontext() as wait:
        for place, (kind, own, methods) in enumerate(others):
            report = partial(_report, progress, place)
            rows += sweep(source, splits=methods, kinds=kind, protocol=own, progress=report, **grid)
        first, notes = wait() if wait else task(progress=partial(_report, progress, len(others)))
    warn_again(notes)
    rows = first + rows
    default = AUTO if any(row.split == AUTO for row in rows) else NAMES[4 if protocol.training_snr_db is None else 3]
    return [replace(row, split=AUTO) for row in rows if row.split == default], [r for r in rows if r.split != AUTO]


def _paper_rows(source: Source, run: _Run, **grid: Any) -> tuple[list[Row], list[tuple[str, str]]]:
    """Return the rows under the paper's model, and their warnings but those whose advice is to use the next column.

    IC-IGA proposes the same mean as IC-SIGA, and the estimator asks for no variance. With conjugate gradients the two
    are then one computation, which is done once.
    """
    kind, protocol, methods = run
    with recorded_warnings() as notes:
        rows = sweep(source, splits=methods, kinds=kind, protocol=protocol, **grid)
    rows += [replace(row, split=NAMES[2], method=ICIGA.name) for row in rows if row.split == NAMES[1]]
    return rows, [note for note in notes if note[0] != ModelWarning.__name__]


def _worth_a_process(source: Source, run: _Run, grid: dict[str, Any]) -> bool:
    """Say whether to run the paper's model beside the others. Its many short iterations leave most cores idle."""
    kind, protocol, methods = run
    spare = thread_count() > 1 and grid.get("workers") is None and grid.get("scheduler") is None
    seconds = sweep_seconds(source.snapshots, protocol, methods, [kind], **grid)
    return spare and source.is_built_in and seconds > _START_SECONDS


def _report(progress: Progress, place: int, done: int, total: int) -> None:
    progress(100 * place + 100 * done // total, 300)
