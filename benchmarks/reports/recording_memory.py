"""Measure the peak memory of ``igops estimate`` and ``igops track``, and rewrite docs/tables/recording_memory.md.

Run ``python -m benchmarks.reports.recording_memory [USERS]`` on Linux. It needs 0.25 GB of temporary disk
space for each user, and 0.6 GB more.
"""

import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import h5py
import numpy as np

from benchmarks.reports import tables
from igops.io import save_statistics
from igops.mimo import Uplink, clustered_channels, learn, moving_channels, srs_pilots

LENGTHS = [200, 2000]
# The child reports its own peak: the one in getrusage would start from this process's.
CHILD = """
import re, sys
from igops.cli import main
status = main(sys.argv[1:])
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
sys.exit(status)
"""


def write_recordings(folder: Path, users: int, lengths: list[int]) -> None:
    """Write stats.npz, and for each length N a recording at 10 dB as N.npy and N.h5."""
    uplink = Uplink(users=users)
    channels = clustered_channels(uplink.array, users, 60, seed=0).response(uplink, clip=True)
    save_statistics(folder / "stats.npz", learn(uplink, channels=channels[:40]))
    for length in lengths:
        parts = [uplink.receive(channels[40:], 0.1, seed=seed) for seed in range(length // 20)]
        np.save(folder / f"{length}.npy", received := np.concatenate(parts))
        with h5py.File(folder / f"{length}.h5", "w") as file:
            file["received"] = received


def write_drive(folder: Path) -> None:
    """Write, for each length N, two moving users at 10 dB as driveN.npy."""
    uplink = Uplink((4, 8), pilots=srs_pilots(2, 576, comb=4))
    received = uplink.receive(moving_channels(uplink.array, 2, max(LENGTHS)).response(uplink, clip=True), 0.1, seed=0)
    for length in LENGTHS:
        np.save(folder / f"drive{length}.npy", received[:length])


def peak_megabytes(*arguments: str) -> float:
    """Return the peak resident memory of a whole command."""
    printed = subprocess.run([sys.executable, "-c", CHILD, *arguments], check=True, stdout=subprocess.PIPE)
    return int(printed.stdout.split()[-1]) * 1024 / 1e6


def main(users: int = 24) -> None:
    lines = ["| Command, with HDF5 out | 200 snapshots | 2,000 snapshots | Ratio |", "|---|--:|--:|--:|"]
    estimate = f"`estimate`, 8×16 antennas, 120 subcarriers, {users} users"
    track = "track drive{}.npy --array 4x8 --users 2 --subcarriers 576 --srs-comb 4 --interval 5e-3 --predict 5e-3"
    commands = {
        f"{estimate}, `.npy` in": "estimate {}.npy --stats stats.npz",
        f"{estimate}, HDF5 in": "estimate {}.h5 --stats stats.npz",
        "`track --predict`, 4×8 antennas, 576 subcarriers, 2 users": track,
    }
    with tempfile.TemporaryDirectory() as name, chdir(name):
        write_recordings(Path(), users, LENGTHS)
        write_drive(Path())
        for label, command in commands.items():
            peaks = []
            for length in [LENGTHS[0], *LENGTHS]:  # Compiling the kernels would raise the first peak.
                peaks.append(peak_megabytes(*command.format(length).split(), "--output=out.h5"))
                Path("out.h5").unlink()
            lines.append(f"| {label} | {peaks[1]:.0f} MB | {peaks[2]:.0f} MB | {peaks[2] / peaks[1]:.2f} |")
    tables.write("recording_memory", lines)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
