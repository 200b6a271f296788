"""Score the tracker beside its peers, and rewrite the tables and the picture of docs/tracking.md.

Run ``python -m benchmarks.reports.tracking [moving] [hops] [long]``. The first two need ``IGOPS_DATA``.
"""

import os
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import psutil

from benchmarks.reports.accuracy import decibels, figures, table
from benchmarks.reports.tables import FOLDER, write
from benchmarks.tracking_peers import TapKalman, oracle_errors
from igops import Sounding, SrsResource, Uplink, moving_channels, srs_pilots
from igops.experiments.style import save_figure
from igops.experiments.tracking import SETTLED, score_tracking, unit_channels
from igops.experiments.tracking_plots import plot_tracking
from igops.experiments.window import FftWindow
from igops.io import read_channels
from igops.mimo import normalized_errors

RUNS = [("quadriga-moving", -10), ("quadriga-moving", 0), ("quadriga-moving", 10), ("raytraced-moving", 0)]


def beside_peers(paths, uplink, snr):
    """Return the tracker's score, and the (snapshot, user) errors of each way, in the settled snapshots."""
    noise, window, rows = 10 ** (-snr / 10), FftWindow(uplink), []
    kalman = TapKalman(noise / np.count_nonzero(uplink.pilots[0]))

    def watch(truth, received):
        taps = window.taps(received)
        ahead = kalman.predicted + 0 * taps
        found = taps, kalman.step(taps), ahead
        rows.append([normalized_errors(window.channels(own)[None], truth[None])[0] for own in found])

    channels = unit_channels(paths, uplink, paths.snapshots, clip=True)
    score = score_tracking(channels, uplink, snr, paths.snapshot_interval, paths.speeds, watch=watch)
    plain, filtered, ahead = np.swapaxes(rows, 0, 1)
    ways = {"window": plain, "kalman": filtered, "tracker": score.estimated, "expected": score.expected}
    return score, {
        name: own[SETTLED:] for name, own in (ways | {"kalman ahead": ahead, "ahead": score.predicted}).items()
    }


def moving() -> None:
    if not (root := os.environ.get("IGOPS_DATA")):
        sys.exit("Set IGOPS_DATA to the folder that holds quadriga-moving/ and raytraced-moving/.")
    rows = []
    for name, snr in RUNS:
        paths = read_channels(Path(root, name))
        uplink = Uplink(paths.array, pilots=srs_pilots(paths.users, 3264, comb=4))
        score, ways = beside_peers(paths, uplink, snr)
        if name == "quadriga-moving":  # the ray tracer's paths have no identity, and so no covariance
            ways["oracle"] = oracle_errors(paths, uplink, 10 ** (-snr / 10), range(SETTLED, paths.snapshots, 8))
        if (name, snr) == ("quadriga-moving", 0):
            save_figure(plot_tracking([score]), FOLDER.parent / "images" / "tracking.png", dpi=130)
        for speed, users in score.by_speed().items():
            means = {way: figures([decibels(errors[:, users].mean())]) for way, errors in ways.items()}
            miss = np.abs(decibels(ways["expected"].mean(axis=0) / ways["tracker"].mean(axis=0)))[users].max()
            cells = [means.get(way, "") for way in ("window", "kalman", "tracker", "oracle", "kalman ahead", "ahead")]
            label = "QuaDRiGa" if name == "quadriga-moving" else "Ray-traced"
            rows.append([label, figures([snr], "d"), "all" if speed is None else f"{speed:g}", *cells, f"{miss:.1f}"])
    heads = ["Window", "Kalman", "igops", "Oracle", "Kalman, 5 ms ahead", "igops, 5 ms ahead", "Error miss"]
    write("tracking", table(["Channels", "SNR", "km/h", *heads], rows))


def hops() -> None:
    paths, rows = read_channels(Path(os.environ["IGOPS_DATA"], "quadriga-moving")), []
    places = [{"comb_offset": user % 4, "cyclic_shift": 4 * (user // 4)} for user in range(paths.users)]
    sounding = Sounding([SrsResource(c_srs=61, b_srs=2, periodicity=10, **own) for own in places], 3264)
    channels = unit_channels(paths, uplink := sounding.uplink(paths.array), paths.snapshots, clip=True)
    for row in score_tracking(channels, uplink, 0, 5e-3, paths.speeds, sounding=sounding).rows()[:-1]:
        rows.append([f"{row['speed_kmh']:g}", figures([row["nmse_db"]]), figures([row["expected_nmse_db"]])])
    write("tracking_hops", table(["km/h", "NMSE over the whole band", "Expected"], rows))


def long() -> None:
    uplink, memory = Uplink((2, 4), pilots=srs_pilots(2, 144, comb=2)), []
    paths = moving_channels(uplink.array, 2, 10_000, speed=[30 / 3.6, 60 / 3.6])
    channels = unit_channels(paths, uplink, paths.snapshots, clip=True)
    score = score_tracking(
        channels, uplink, 10, 5e-3, None, watch=lambda *_: memory.append(psutil.Process().memory_info().rss)
    )
    rows = [
        [f"{start:,} to {stop - 1:,}"]
        + [
            figures([decibels(errors[start:stop].mean())])
            for errors in (score.estimated, score.expected, score.predicted)
        ]
        + [f"{max(memory[start:stop]) / 1e6:.0f} MB"]
        for start, stop in pairwise([SETTLED, *range(2000, 10_001, 2000)])
    ]
    write("tracking_long", table(["Snapshots", "NMSE", "Expected", "5 ms ahead", "Memory of the process"], rows))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["moving", "hops", "long"]:
        {"moving": moving, "hops": hops, "long": long}[part]()
