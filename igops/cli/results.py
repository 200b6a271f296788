"""The tables that ``igops evaluate`` prints."""

from typing import TYPE_CHECKING, Any

from igops.cli.output import print_facts, print_table, say

if TYPE_CHECKING:
    from igops.experiments import Row


def print_results(document: dict[str, Any], rows: list["Row"], compared: list["Row"]) -> None:
    """Print the settings, then the ways of estimating side by side if they were ``compared``, and else ``rows``."""
    protocol, system = document["protocol"], document["system"]
    snr, drops = protocol["training_snr_db"], f" in each of {rows[0].drops} drops" if rows[0].drops > 1 else ""
    source = "" if compared else " (true channels)" if snr is None else f" (pilots at {snr:g} dB)"
    scored = compared[0].snapshots // compared[0].drops if compared else document["scored_snapshots"]
    facts: list[tuple[str, object]] = [
        ("Channels", document["channels"] + (", late paths clipped" if protocol["clip"] else "")),
        ("System", f"{system['array']} antennas, {system['subcarriers']} subcarriers"),
        (
            "Snapshots",
            f"{document['training_snapshots']} to learn from{source}, {scored} to score{drops}",
        ),
    ]
    if compared:
        _print_comparison(facts, protocol, compared)
    else:
        print_facts([*facts, ("Learning", _learning(rows))])
        say()
        _print_rows(rows)


def _learning(rows: list["Row"]) -> str:
    return f"{max(row.learning_seconds / row.drops for row in rows):.1f} s"


def _print_comparison(facts: list[tuple[str, object]], protocol: dict[str, Any], rows: list["Row"]) -> None:
    from igops.experiments.comparison import NAMES, TRAINING_SNR_DB

    def cell(row: "Row") -> str:
        ending = "" if row.converged else " DIVERGED" if row.status == "diverged" else " unfinished"
        return f"{row.nmse_db:.2f}" + (f" ({row.iterations})" if row.split in NAMES[1:3] else "") + ending

    ways = [[row for row in rows if row.split == name] for name in NAMES]
    snr = TRAINING_SNR_DB if protocol["training_snr_db"] is None else protocol["training_snr_db"]
    pilots = "changing" if protocol["hopping"] else "fixed"
    pace = (f"{1e3 * sum(row.seconds_per_snapshot for row in way) / len(way):,.1f}" for way in ways)
    print_facts(
        [
            *facts,
            ("Pilots", f"{pilots}, heard at {snr:g} dB, learned in {_learning(ways[3])}"),
            ("True channels", f"learned in {_learning(ways[4])}; the paper's model has them too"),
            ("ms per snapshot", ", ".join(pace) + ", by column"),
        ]
    )
    say()
    say("NMSE in dB, with iterations in brackets. A receiver gets the column from pilots.")
    say("The paper's two splits take the same steps here, so one run gives both columns.")
    header = [
        "Users",
        "SNR\n(dB)",
        "Least\nsquares",
        "Paper,\nIC-SIGA",
        "Paper,\nIC-IGA",
        "igops,\npilots",
        "igops, true\nchannels",
    ]
    print_table(
        "", header, ([own[0].users, f"{own[0].snr_db:g}", *map(cell, own)] for own in zip(*ways, strict=True)), left=0
    )


def _print_rows(rows: list["Row"]) -> None:
    def cells(row: "Row") -> list[object]:
        width = "" if row.nmse_high_db is None else f"{row.nmse_high_db - row.nmse_db:.2f}"
        ending = "yes" if row.converged else "DIVERGED" if row.status == "diverged" else "no"
        time = f"{row.seconds_per_snapshot * 1e3:,.1f}"
        return [
            row.split,
            row.kind,
            row.users,
            f"{row.snr_db:g}",
            f"{row.nmse_db:.2f}",
            width,
            row.iterations,
            ending,
            time,
        ]

    header = ["Split", "Kind", "Users", "SNR\n(dB)", "NMSE\n(dB)", "± 95%", "Iter.", "Converged", "ms per\nsnapshot"]
    print_table("", header, map(cells, rows), left=2)
