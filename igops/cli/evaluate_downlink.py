"""``igops evaluate --downlink``: precode for moving users, and print bit/s/Hz by speed, period and hops."""

from itertools import product
from typing import Any

from igops.cli.evaluate_tracking import Drive, print_drive
from igops.cli.output import print_table, progress, say
from igops.errors import InputError
from igops.experiments.downlink import METHODS, DownlinkCase, score_downlink

SNAPSHOTS = 160  # generated ones, so that 10 soundings 40 ms apart come before the scored half
_PERIOD = 20e-3


def evaluate_downlink(
    drive: Drive,
    *,
    periods: list[float] | None,
    hops: list[int],
    snrs: list[float],
    downlink_snr: float,
    splits: list[str | None],
) -> dict[str, Any]:
    """Return the object that ``--json`` prints."""
    if drive.source.system.has_resources:
        raise InputError("--downlink sounds by --period and --hops. Leave out [[srs.resource]], and give a comb.")
    periods, snapshots = periods or [max(round(_PERIOD / drive.interval), 1) * drive.interval], drive.source.snapshots
    cases = [DownlinkCase(snapshots, drive.interval, *own, downlink_snr) for own in product(periods, hops, snrs)]
    for case in cases:
        case.windows(drive.uplink)  # refuses a band now, and not after the cases before it
    rows = []
    with progress("Precoding", len(splits) * len(cases) * snapshots, even=True) as advance:
        for split, case in product(splits, cases):
            options: dict[str, Any] = {"split": split, "seed": drive.seed, "advance": advance}
            rows += score_downlink(drive.channels(), drive.uplink, case, drive.speeds, **options)
    return drive.document(rows, cases[0].settled) | {"downlink_snr_db": downlink_snr}


def print_downlink(document: dict[str, Any]) -> None:
    """Print the settings and the rows."""
    print_drive(document)
    results = document["results"]
    splits = len({row["split"] for row in results}) > 1
    header = ["Split"] * splits + ["SNR\n(dB)", "Period\n(ms)", "Hops", "Speed\n(km/h)"]
    rows = (
        [row["split"]] * splits
        + [f"{row['snr_db']:g}", f"{1e3 * row['period']:g}", row["hops"]]
        + ["sum" if row["speed_kmh"] is None else f"{row['speed_kmh']:g}", *(f"{row[key]:.1f}" for key in METHODS)]
        for row in results
    )
    title = f"Downlink bit/s/Hz of a user, and the sum over all {results[-1]['users']}"
    print_table(title, header + [name.replace(" ", "\n") for name in METHODS.values()], rows, left=splits)
    say()
    say("All but igops precode use regularised zero forcing.")
