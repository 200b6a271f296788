"""The figures of the paper's results section, each with its caption and its numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from igops.arrays import Array
from igops.experiments.paper import plan as paper
from igops.experiments.paper.accuracy import Accuracy
from igops.experiments.paper.claims import full_history
from igops.experiments.paper.complexity import Cost
from igops.experiments.paper.plan import NAMES, Plan
from igops.experiments.plots import blew_up, draw_history, draw_nmse, limit_height
from igops.experiments.rows import Row
from igops.experiments.style import COLOURS, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDE = (7.16, 3.1)  # two journal columns, in inches
_LOOK: dict[str, dict[str, Any]] = {
    "iga": {"color": COLOURS[2], "marker": "^"},
    "ic-iga": {"color": COLOURS[0], "marker": "o", "markersize": 6},
    "ic-siga": {"color": COLOURS[1], "marker": "s", "markersize": 3.5},
    "mmse": {"color": "black", "marker": None, "linewidth": 0.8},
}
_DASHES = ("-", "--")
_DAMPING = ", ".join(f"{value} for {NAMES[split]}" for split, value in paper.DAMPING.items())


@dataclass(frozen=True)
class Plate:
    """A figure, the stem of its files, and the numbers that it shows."""

    name: str
    title: str
    caption: str
    figure: "Figure"
    records: list[dict[str, Any]]


# The name of every plate that a run may write.
PLATES = (
    *("layout", "time-complexity", "space-complexity", "nmse", "convergence-10db"),
    *(f"convergence-{split}" for split in paper.PROPOSED),
)


def draw_plates(plan: Plan, accuracy: Accuracy, costs: Sequence[Cost], positions: Array | None) -> Iterator[Plate]:
    """Yield the figures in the paper's order. Call it under ``journal_style``."""
    if positions is not None:
        yield _layout(positions, min(accuracy.users))
    yield _time(plan, costs)
    yield _space(costs)
    yield _nmse(plan, accuracy)
    yield _beside_iga(plan, accuracy)
    for split in paper.PROPOSED:
        yield _convergence(accuracy, split)


def _layout(positions: Array, few: int) -> Plate:
    from matplotlib.patches import Wedge

    figure = new_figure(3.5, 3.9)
    axes = figure.subplots()
    axes.add_patch(Wedge((0, 0), 500, -60, 60, facecolor="0.5", alpha=0.1, edgecolor="black", linewidth=0.6))
    axes.plot(0, 0, "k^", markersize=7, label="Base station")
    for start, stop, marker, colour in [(0, few, "o", COLOURS[0]), (few, len(positions), "s", COLOURS[1])]:
        if stop > start:
            label = f"Users {start + 1}–{stop}" if stop > start + 1 else f"User {stop}"
            axes.plot(*positions[start:stop, :2].T, marker, color=colour, markersize=4, label=label)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(loc="upper left", handlelength=1)
    records = [{"user": n + 1, "x_m": x, "y_m": y, "z_m": z} for n, (x, y, z) in enumerate(positions.tolist())]
    caption = "Where each user starts. The shaded area is the paper's 120° sector of radius 500 m."
    return Plate("layout", "User layout", caption, figure, records)


def _time(plan: Plan, costs: Sequence[Cost]) -> Plate:
    caption = (
        f"Time for one snapshot and {paper.ITERATIONS} iterations, set-up included. igops applies AᴴA and "
        "its squared magnitudes through their structure, so IC-IGA does less work than its formula counts."
    )
    if plan.iga_timed_iterations < paper.ITERATIONS:
        caption += f" IGA was timed for {plan.iga_timed_iterations} iterations and scaled up."
    panels = [("time_formula", "Operations", 1.0), ("seconds", "Time (s)", 1.0)]
    return Plate("time-complexity", "Time complexity", caption, *_cost_panels(costs, panels))


def _space(costs: Sequence[Cost]) -> Plate:
    caption = (
        "Values stored by the paper's formulas, and the peak memory allocated by set-up and iterations. "
        "The paper gives N³ for MMSE, and a Cholesky solve stores N²."
    )
    panels = [("space_formula", "Values stored", 1.0), ("peak_bytes", "Peak memory (MB)", 1e-6)]
    return Plate("space-complexity", "Space complexity", caption, *_cost_panels(costs, panels))


def _cost_panels(costs: Sequence[Cost], panels: list[tuple[str, str, float]]) -> tuple["Figure", list]:
    figure = new_figure(*_WIDE)
    titles = ("(a) The paper's formulas", "(b) Measured")
    for axes, title, (field, label, scale) in zip(figure.subplots(1, 2), titles, panels, strict=True):
        for split, look in _LOOK.items():
            own = [cost for cost in costs if cost.split == split]
            values = scale * np.array([getattr(cost, field) for cost in own], dtype=float)
            style = {**look, "marker": look["marker"] or "d", "markerfacecolor": "none"}
            axes.semilogy([cost.users for cost in own], values, label=NAMES[split], **style)
        axes.set(title=title, xlabel="Users K", ylabel=label, xticks=sorted({cost.users for cost in costs}))
    _legend_below(figure, 4)
    fields = ("split", "users", "roots", "unknowns", *(field for field, _, _ in panels))
    return figure, [{field: getattr(cost, field) for field in fields} for cost in costs]


def _nmse(plan: Plan, accuracy: Accuracy) -> Plate:
    figure, panels = _rule_panels("SNR (dB)")
    for rule, axes in panels.items():
        failures = 0
        for dashes, count in zip(_DASHES, accuracy.users, strict=False):
            for split in ("mmse", *paper.PROPOSED, "iga"):
                if rows := accuracy.curve(split, rule, count):
                    label = f"{NAMES[split]}, K = {count}"
                    look = {**_LOOK[split], "linestyle": dashes if len(rows) > 1 else "none"}
                    if split != "mmse":  # The bands would only hide one another.
                        rows = [replace(row, nmse_low_db=None, nmse_high_db=None) for row in rows]
                    draw_nmse(axes, rows, offset=0.06 * failures, label=label, **look)
                    if any(map(blew_up, rows)):
                        _name_crosses(axes, rows, label, 0.06 * failures, look["color"])
                        failures += 1
        axes.set_xticks(accuracy.snr_db)
    _legend_below(figure, 4)
    caption = (
        f"NMSE after at most {paper.ITERATIONS} iterations, over {plan.signals} snapshots. The damping is "
        f"{_DAMPING}. A cross on the top edge marks a run that diverged, and the band is MMSE's 95% "
        f"confidence interval. IGA is scored on {_snapshots(plan.iga_signals)} only, because of its cost, "
        "so it need not lie on the other curves."
    )
    fields = ("users", "snr_db", "nmse_db", "nmse_low_db", "nmse_high_db", "snapshots", "iterations", "status")
    records = [
        {**_identity(split, rule), **{field: getattr(row, field) for field in fields}}
        for (split, rule, *_), row in sorted(accuracy.rows.items())
        if (split, rule) != ("mmse", paper.DEFAULT)
    ]
    return Plate("nmse", "NMSE against SNR", caption, figure, records)


def _name_crosses(axes: Any, rows: Sequence[Row], label: str, offset: float, colour: str) -> None:
    axes.annotate(
        f"{label} diverged",
        (max(row.snr_db for row in rows if blew_up(row)), 0.97 - offset),
        xycoords=axes.get_xaxis_transform(),
        xytext=(0, -5),
        textcoords="offset points",
        ha="right" if blew_up(rows[-1]) else "left",
        va="top",
        color=colour,
        fontsize=7,
    )


def _beside_iga(plan: Plan, accuracy: Accuracy) -> Plate:
    figure, panels = _rule_panels("Iteration")
    records = []
    for (split, rule), row in accuracy.beside_iga.items():
        look = {**_LOOK[split], "linestyle": ":" if split == "mmse" else "-", "markersize": 4}
        records += _draw_run(panels[rule], row, rule, NAMES[split], look)
    _finish_convergence(figure, panels, 4)
    caption = (
        f"{max(accuracy.users)} users at 10 dB. The damping is {_DAMPING}. Every curve is scored on the same "
        f"{_snapshots(plan.iga_signals)}, because IGA holds M×N beliefs for each. The default step rule takes the "
        "mean by conjugate gradients, which gives IC-IGA and IC-SIGA the same steps."
    )
    return Plate("convergence-10db", "Convergence at 10 dB", caption, figure, records)


def _convergence(accuracy: Accuracy, split: str) -> Plate:
    figure, panels = _rule_panels("Iteration")
    records = []
    for rule, axes in panels.items():
        for snr, colour in [(paper.LOW_SNR, COLOURS[0]), (paper.HIGH_SNR, COLOURS[1])]:
            for dashes, marker, count in zip(_DASHES, "os", accuracy.users, strict=False):
                label = f"K = {count}, {snr:g} dB".replace("-", "−")
                look = {"color": colour, "linestyle": dashes, "marker": marker, "markersize": 4}
                records += _draw_run(axes, accuracy.rows[split, rule, count, snr], rule, label, look)
        for (name, its_rule, _, snr), row in accuracy.rows.items():
            if (name, its_rule) == ("mmse", rule) and snr in (paper.LOW_SNR, paper.HIGH_SNR):
                records += _draw_run(axes, row, rule, "MMSE", {**_LOOK["mmse"], "linestyle": ":"})
    _finish_convergence(figure, panels, 5)
    caption = f"{NAMES[split]} at −10 and 30 dB, with damping {paper.DAMPING[split]} and with the default. "
    caption += "MMSE is exact for the paper's model, which real channels leave, so an iterate can lie below it."
    return Plate(f"convergence-{split}", f"Convergence of {NAMES[split]}", caption, figure, records)


def _draw_run(axes: Any, row: Row, rule: str, label: str, look: dict[str, Any]) -> list[dict[str, Any]]:
    """Draw one run, and return its numbers."""
    shown = row
    if row.history_db and not blew_up(row):
        shown = replace(row, history_db=tuple(full_history(row)))
    # Staggered markers keep curves that coincide apart.
    draw_history(axes, shown, label=label, markevery=(3 * len(axes.lines) % 12, 12), **look)
    if row.history_db and blew_up(row):
        axes.plot([], [], " ", gid=f"{label} diverged", color=look["color"])
    if (row.split, rule) == ("mmse", paper.DEFAULT):
        return []
    place = {**_identity(row.split, rule), "users": row.users, "snr_db": row.snr_db}
    steps = enumerate(row.history_db, start=1) if row.history_db else [(0, row.nmse_db)]
    return [{**place, "iteration": step, "nmse_db": value} for step, value in steps]


def _finish_convergence(figure: "Figure", panels: dict[str, Any], columns: int) -> None:
    for axes in panels.values():
        notes = [line for line in axes.lines if line.get_gid()]
        for number, note in enumerate(notes):
            place = (0.98, 0.97 - 0.06 * number)
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            axes.text(
                *place,
                note.get_gid(),
                transform=axes.transAxes,
                ha="right",
                va="top",
                color=note.get_color(),
                fontsize=7,
                bbox=box,
            )
            note.remove()
        axes.set_xlim(0, paper.ITERATIONS)
    limit_height(*panels.values())
    _legend_below(figure, columns)


def _rule_panels(xlabel: str) -> tuple["Figure", dict[str, Any]]:
    figure = new_figure(*_WIDE)
    panels = dict(zip(paper.RULES, figure.subplots(1, 2, sharey=True), strict=True))
    for letter, (rule, axes) in zip("ab", panels.items(), strict=True):
        axes.set(title=f"({letter}) {paper.RULES[rule]}", xlabel=xlabel)
    panels[paper.PAPER].set_ylabel("NMSE (dB)")
    return figure, panels


def _legend_below(figure: "Figure", columns: int) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False)


def _identity(split: str, rule: str) -> dict[str, Any]:
    damping = paper.DAMPING.get(split) if rule == paper.PAPER else None
    return {"split": split, "step_rule": "direct" if split == "mmse" else rule, "damping": damping}


def _snapshots(count: int) -> str:
    return f"{count} snapshot{'s' * (count > 1)}"
