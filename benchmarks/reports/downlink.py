"""Score the downlink beside its peers, and rewrite the tables and the picture of docs/downlink.md.

Run ``python -m benchmarks.reports.downlink [rates] [cost]``. The first needs ``IGOPS_DATA``.
"""

import os
import sys
from pathlib import Path

from benchmarks.downlink import EVERY, INTERVAL, measure
from benchmarks.reports.accuracy import table
from benchmarks.reports.tables import FOLDER, duration, write
from igops import Uplink, srs_pilots
from igops.experiments.downlink import METHODS, DownlinkCase, plot_downlink, score_downlink
from igops.experiments.style import save_figure
from igops.experiments.tracking import unit_channels
from igops.io import read_channels

RUNS = {  # the folder, and each case's period and hops
    "QuaDRiGa": ("quadriga-moving", [(10e-3, 1), (20e-3, 1), (40e-3, 1), (5e-3, 4)]),
    "Ray-traced": ("raytraced-moving", [(20e-3, 1)]),
}


def rates() -> None:
    if not (root := os.environ.get("IGOPS_DATA")):
        sys.exit("Set IGOPS_DATA to the folder that holds quadriga-moving/ and raytraced-moving/.")
    sums, speeds = [], []
    for label, (name, cases) in RUNS.items():
        paths, rows = read_channels(Path(root, name)), []
        uplink = Uplink(paths.array, pilots=srs_pilots(paths.users, 3264, comb=4))
        for period, hops in cases:
            case = DownlinkCase(paths.snapshots, paths.snapshot_interval, period, hops)
            rows += score_downlink(unit_channels(paths, uplink, paths.snapshots, clip=True), uplink, case, paths.speeds)
        if label == "QuaDRiGa":
            save_figure(plot_downlink(rows, shown=1), FOLDER.parent / "images" / "downlink.png", dpi=130)
        for row in rows:
            if row["speed_kmh"] is None:
                sums.append([label, f"{1e3 * row['period']:g}", str(row["hops"]), *(f"{row[k]:.1f}" for k in METHODS)])
            elif row["period"] == 20e-3:
                speeds.append([label, f"{row['speed_kmh']:g}", *(f"{row[key]:.2f}" for key in METHODS)])
    write("downlink", table(["Channels", "Period (ms)", "Hops", *METHODS.values()], sums))
    write("downlink_speeds", table(["Channels", "km/h", *METHODS.values()], speeds))


def cost() -> None:
    found = measure()
    rows = [
        [f"`{name}`", duration(found[own]), f"{found[own] / found[peer]:.1f} times {words}"]
        for name, own, peer, words in [
            ("Tracker.step", "step", "window", "the FFT window"),
            ("Tracker.forecast", "forecast", "zero forcing", "zero forcing in NumPy"),
            ("precode", "precode", "zero forcing", "zero forcing in NumPy"),
        ]
    ]
    total = found["step"] + found["forecast"] + found["precode"]
    rows.append(["One of each", duration(total), f"{total / (EVERY * INTERVAL):.1f} times the period of 20 ms"])
    write("downlink_cost", table(["12 users, 64 antennas, 272 resource blocks", "Median", "That is"], rows), timed=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["rates", "cost"]:
        {"rates": rates, "cost": cost}[part]()
