"""Run the experiments of the paper's results section, and write their figures, numbers and report."""

import os
import platform
from collections.abc import Callable
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from igops.checks import whole_number
from igops.errors import InputError
from igops.experiments.cases import Protocol, Setting
from igops.experiments.execution import check_placement
from igops.experiments.paper import plan as paper
from igops.experiments.paper.accuracy import Accuracy, accuracy_points, run_accuracy
from igops.experiments.paper.claims import Claim, judge, verdict_word
from igops.experiments.paper.complexity import measure_costs, timed_user_counts
from igops.experiments.paper.figures import PLATES, draw_plates
from igops.experiments.paper.plan import Plan
from igops.experiments.paper.report import report_html
from igops.experiments.sources import Source, open_source
from igops.experiments.style import journal_style, render, write_bytes
from igops.experiments.text import csv_text
from igops.io.atomic import check_outputs
from igops.mimo import Uplink
from igops.resources import thread_count

REPORT = "report.html"
_SETTINGS, _CLAIMS, _JOURNAL = "settings.csv", "claims.csv", "unfinished.jsonl"
_TRAINING_SNAPSHOTS = 80


def reproduce(
    folder: str | os.PathLike[str],
    channels: Any = None,
    *,
    full: bool = False,
    uplink: Uplink | None = None,
    clip: bool | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> list[Claim]:
    """Write each results figure of the paper as PNG, PDF and CSV, and ``report.html``, into ``folder``.

    Parameters
    ----------
    folder
        It is created if need be. Files of an earlier run are replaced only when this one has finished.
    channels, seed, workers, scheduler, progress
        As for ``sweep``. Time and memory are always measured in this process.
    full
        Score the paper's 200 snapshots at nine SNRs. A full run that is interrupted resumes. By default a
        few snapshots are scored at five SNRs.
    uplink
        The system, with the larger of the two user counts. The smaller is the users of one pilot root.
    clip
        Drop the paths that arrive after the last tap, as the paper's model assumes that there are none.
        By default that is done wherever the channels hold paths.

    Returns
    -------
    list of Claim
        The paper's claims, each with what was measured and whether it held.
    """
    plan, folder = paper.FULL if full else paper.QUICK, Path(folder)
    check_placement(workers, scheduler)
    setting = _setting(plan, open_source(channels), uplink, clip, whole_number("seed", seed, minimum=0))
    users = _user_counts(setting.uplink)
    _make_folder(folder)
    names = [f"{name}.{form}" for name in PLATES for form in ("png", "pdf", "csv")]
    check_outputs([folder / name for name in (*names, _SETTINGS, _CLAIMS, REPORT, _JOURNAL)], setting.source.inputs)

    counts = timed_user_counts(plan, users)
    steps = len(counts) * len(paper.NAMES)
    points = len({point.key for group in accuracy_points(plan, users, iga=True) for point in group.values()})
    report = progress or (lambda done, total: None)
    report(0, steps + points)
    costs = []
    for cost in measure_costs(setting, plan, counts):
        costs.append(cost)
        report(len(costs), steps + points)
    accuracy = run_accuracy(
        setting,
        plan,
        users,
        iga=all(cost.seconds is not None for cost in costs if cost.split == "iga"),
        workers=workers,
        scheduler=scheduler,
        journal=folder / _JOURNAL if full else None,
        progress=lambda done, total: report(steps + done, steps + total),
    )

    claims = judge(accuracy, costs)
    positions = None
    if setting.source.has_paths:
        positions = setting.source.paths(setting.uplink, setting.channel_seed(0)).positions
    with journal_style():
        plates = list(draw_plates(plan, accuracy, costs, None if positions is None else positions[: max(users)]))
    files = {f"{plate.name}.{form}": render(plate.figure, form) for plate in plates for form in ("png", "pdf")}
    files |= {f"{plate.name}.csv": csv_text(plate.records).encode() for plate in plates}
    settings = _describe(setting, plan, accuracy)
    if positions is None:
        settings["User layout"] = "Not drawn: these channels come without the users' positions"
    files[_SETTINGS] = csv_text({"setting": n, "value": value} for n, value in settings.items()).encode()
    files[_CLAIMS] = csv_text(map(_claim_record, claims)).encode()
    images = [files[f"{plate.name}.png"] for plate in plates]
    files[REPORT] = report_html(settings, claims, plates, images).encode()
    for name, content in files.items():
        write_bytes(folder / name, content)
    if full:
        (folder / _JOURNAL).unlink()
    return claims


def default_users(source: Source) -> int:
    """Return the paper's larger user count, or all the users that there are."""
    return min(paper.MOST_USERS, source.users or paper.MOST_USERS)


def _setting(plan: Plan, source: Source, uplink: Uplink | None, clip: bool | None, seed: int) -> Setting:
    uplink = uplink or source.default_uplink(default_users(source))
    protocol = Protocol(clip=source.has_paths if clip is None else clip)
    if source.data is None:
        source = replace(source, snapshots=_TRAINING_SNAPSHOTS + plan.signals)
        protocol = replace(protocol, training_fraction=_TRAINING_SNAPSHOTS / source.snapshots)
    source.check(uplink, clip=protocol.clip)
    # Spread a few snapshots over all that are held out, since those next to the training ones are easiest.
    stride = max(1, len(protocol.divide(source.snapshots)[1]) // plan.signals)
    return Setting(source, uplink, replace(protocol, score_every=stride, signals=plan.signals), seed)


def _user_counts(uplink: Uplink) -> tuple[int, ...]:
    per_root = uplink.users_per_root or uplink.users
    few = per_root if per_root < uplink.users else max(1, uplink.users // 2)
    return tuple(sorted({few, uplink.users}))


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Name another.") from None


def _describe(setting: Setting, plan: Plan, accuracy: Accuracy) -> dict[str, str]:
    uplink, protocol = setting.uplink, setting.protocol
    training, scored = protocol.divide(setting.source.snapshots)
    signals = f"{plan.signals}, none of them learned from"
    if len(scored) < plan.signals:
        signals = f"{plan.signals}: the {len(scored)} held out, used again with fresh noise"
    unknowns = (f"N = {accuracy.curve('mmse', paper.PAPER, k)[0].unknowns:,} for {k} users" for k in accuracy.users)
    ran_iga = ("iga", paper.PAPER) in accuracy.beside_iga
    last_tap = (uplink.taps - 1) * uplink.tap_spacing * 1e6
    return {
        "Channels": setting.source.name,
        "Late paths": f"Dropped after the last tap, at {last_tap:.2f} µs" if protocol.clip else "Kept",
        "System": f"{uplink.array} antennas, {uplink.subcarriers} subcarriers at "
        f"{uplink.subcarrier_spacing / 1e3:g} kHz, {uplink.taps} taps, fine factors {uplink.fine_factors}",
        "Statistics": f"The paper's model, from the true channels of {len(training)} snapshots; " + ", ".join(unknowns),
        "Mode": f"{plan.name.capitalize()}, seed {setting.seed}",
        "Snapshots scored": signals,
        "Snapshots for IGA": f"{plan.iga_signals}, because of its cost" if ran_iga else "None: it needs more memory",
        "Run by": f"igops {version('igops')} on {platform.machine()}, threads: {thread_count()}",
    }


def _claim_record(claim: Claim) -> dict[str, Any]:
    by_default = verdict_word(claim.held_by_default) if claim.measured_by_default else ""
    return asdict(claim) | {"held": verdict_word(claim.held), "held_by_default": by_default}
