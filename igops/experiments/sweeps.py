"""Run a grid of split, SNR, user count, kind of statistics and drop."""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import asdict, replace
from importlib.metadata import version
from itertools import product
from typing import Any

import numpy as np

from igops.checks import finite_array, whole_number
from igops.errors import InputError
from igops.experiments.cases import Case, Protocol, Setting, noise_variance_at, prepare, warn_again
from igops.experiments.execution import Work, check_placement, execute
from igops.experiments.fingerprint import fingerprint
from igops.experiments.journal import Journal, open_journal
from igops.experiments.methods import Method, resolve_methods
from igops.experiments.rows import Outcome, Row, pool
from igops.experiments.scoring import Point, score
from igops.experiments.sources import open_source
from igops.mimo import Uplink
from igops.mimo.statistics import KINDS
from igops.splits import Split

Progress = Callable[[int, int], object]
DEFAULT_SNR_DB = (-10.0, 0.0, 10.0, 20.0, 30.0)


def sweep(
    channels: Any = None,
    *,
    splits: Iterable[Split | Method | str] | Split | Method | str = "auto",
    snr_db: Iterable[float] | float = DEFAULT_SNR_DB,
    users: Iterable[int] | int | None = None,
    kinds: Iterable[str] | str = "auto",
    drops: int = 1,
    uplink: Uplink | None = None,
    protocol: Protocol | None = None,
    snapshots: int | None = None,
    line_of_sight: bool = False,
    seed: int = 0,
    history: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    journal: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> list[Row]:
    """Learn statistics, simulate pilots and score each split, at every point of a grid.

    Parameters
    ----------
    channels
        A file or folder, a ``Multipath``, an array of shape (snapshot, user, antenna, subcarrier), or a
        Sionna model such as ``"sionna:uma"``. Left out, the built-in generator is used. Each user is
        scaled to unit mean power, so the SNR is 1/σ².
    splits
        ``Split`` objects, their names, or ``Method`` entries. ``"auto"`` is the default estimator, and
        ``"ls"``, ``"mmse"`` and ``"gamp"`` are baselines.
    snr_db, users, kinds
        The other axes of the grid. ``kinds`` are those of ``learn``. ``users`` defaults to the uplink's.
    drops
        How many random drops each row pools. A generator places new users for each. With your own
        channels, every drop after the first draws the users, and who gets which pilot, at random.
    uplink
        The system. It defaults to the paper's, with the array and users that the channels have.
    protocol
        How to learn and score. By default, learn on the first 80% of the snapshots and score the rest.
    snapshots
        How many snapshots to generate (100 by default), or how many of your own to use (all).
    line_of_sight
        Generate channels with a direct path.
    seed
        With a point's place in the grid, it fixes that point's channels and noise.
    history
        Record NMSE after each iteration, for ``plot_convergence``. This slows the iterations.
    workers
        Run on this many single-threaded local processes, as a Dask cluster if Dask is installed.
    scheduler
        The address of a Dask scheduler to run on.
    journal
        A file in which each point is saved as it finishes. The same call then resumes from it.
    progress
        Called with the number of points finished and their total.

    Returns
    -------
    list of Row
        One for each user count, kind, split and SNR, in that order.
    """
    methods = resolve_methods(_axis("splits", splits))
    levels = _levels(snr_db)
    kinds = _axis("kinds", kinds)
    for kind in kinds:
        if kind not in ("auto", *KINDS):
            raise InputError(f"{kind!r} is no kind of statistics. Choose from auto, {', '.join(KINDS)}.")
    counts = [] if users is None else [whole_number("users", count) for count in _axis("users", users)]
    drops, seed = whole_number("drops", drops), whole_number("seed", seed, minimum=0)
    check_placement(workers, scheduler)

    source = open_source(channels, snapshots=snapshots, line_of_sight=line_of_sight)
    uplink = uplink or source.default_uplink(max(counts, default=None))
    counts = counts or [uplink.users]
    setting = Setting(source, uplink.with_users(max(counts)), protocol or Protocol(), seed)
    grid = [
        [Point(Case(drop, count, kind), method, level, history) for drop in range(drops)]
        for count, kind, method, level in product(counts, kinds, methods, levels)
    ]
    outcomes = run_grid(setting, grid, workers=workers, scheduler=scheduler, journal=journal, progress=progress)
    warn_again(note for row in outcomes for outcome in row for note in outcome["warnings"])
    return pooled(grid, outcomes)


def run_grid(
    setting: Setting,
    grid: Sequence[Sequence[Point]],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    journal: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> list[list[Outcome]]:
    """Return the outcome of each point, running only those that the journal lacks."""
    setting.source.check(setting.uplink, clip=setting.protocol.clip)
    points = [point for row in grid for point in row]
    with nullcontext(Journal()) if journal is None else open_journal(journal, _settings(setting, points)) as log:
        waiting: dict[Case, list[Point]] = {}
        for point in points:
            if point.key not in log.finished:
                waiting.setdefault(point.case, []).append(point)

        def report() -> None:
            if progress is not None:
                progress(len(log.finished), len(points))

        def deliver(point: Point, outcome: Outcome) -> None:
            log.add(point.key, outcome)
            report()

        report()
        if waiting and (workers or scheduler):
            setting = replace(setting, source=setting.source.portable())
        classes = {type(point.method.split) for point in points}
        execute(Work(setting, waiting, prepare, score, classes), deliver, workers=workers, scheduler=scheduler)
    return [[log.finished[point.key] for point in row] for row in grid]


def pooled(grid: Sequence[Sequence[Point]], outcomes: Sequence[Sequence[Outcome]]) -> list[Row]:
    """Return one row for each list of points, which differ only in their drop."""
    return [
        pool(str(points[0].method.label), points[0].snr_db, drops) for points, drops in zip(grid, outcomes, strict=True)
    ]


def _axis(name: str, values: Any) -> list[Any]:
    """Return one axis of the grid, in the order given and without repeats."""
    if isinstance(values, np.ndarray):
        values = values.tolist()
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    if not listed:
        raise InputError(f"{name} is empty. Give at least one value.")
    return [value for place, value in enumerate(listed) if value not in listed[:place]]


def _levels(snr_db: Any) -> list[float]:
    levels = finite_array("snr_db", _axis("snr_db", snr_db))
    if levels.ndim != 1 or np.iscomplexobj(levels):
        raise InputError("snr_db must be a real number or a list of them.")
    for level in levels:
        noise_variance_at(level)
    return [float(level) for level in levels]


def _settings(setting: Setting, points: Sequence[Point]) -> dict[str, Any]:
    """Return everything that a result depends on. A name here appears in the refusal to resume."""

    def distinct(values: Iterable[Any]) -> list[Any]:
        return sorted(set(values))

    methods = {str(point.method.label): point.method for point in points}
    return {
        "igops version": version("igops"),
        "seed": setting.seed,
        "splits": sorted(methods),
        "split options or code": fingerprint(methods[label] for label in sorted(methods)),
        "SNRs": distinct(point.snr_db for point in points),
        "users": distinct(point.case.users for point in points),
        "kinds": distinct(point.case.kind for point in points),
        "drops": len(distinct(point.case.drop for point in points)),
        "history": any(point.history for point in points),
        "snapshots": setting.source.snapshots,
        **asdict(setting.protocol),
        "system or pilots": fingerprint([setting.uplink.to_arrays()]),
        "channels": setting.source.identity(),
    }
