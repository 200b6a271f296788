"""Time igops beside its peers, and rewrite docs/tables/speed_*.md.

Run ``python -m benchmarks.reports.speed [TABLE ...]`` with ``IGOPS_DATA`` set and nothing else running. All the
tables take about twenty minutes. The one for Sionna is left as it is unless Sionna is installed.
"""

import importlib.util
import sys

from benchmarks.problems import source
from benchmarks.reports import tables
from benchmarks.reports.speed_estimator import iterations, sionna, snapshots
from benchmarks.reports.speed_pylops import pylops
from benchmarks.reports.speed_scaling import scaling
from benchmarks.reports.speed_solver import operator, solve

TABLES = {table.__name__: table for table in (operator, solve, pylops, iterations, snapshots, scaling, sionna)}


def main(*names: str) -> None:
    if source() is None:
        sys.exit("Set IGOPS_DATA to the folder that holds quadriga-uma-nlos/. The tables are for those channels.")
    if unknown := set(names) - set(TABLES):
        sys.exit(f"There is no table {', '.join(unknown)}. Choose from {', '.join(TABLES)}.")
    for name in names or [name for name in TABLES if name != "sionna" or importlib.util.find_spec("sionna")]:
        tables.write(f"speed_{name}", list(TABLES[name]()), timed=name != "iterations")


if __name__ == "__main__":
    main(*sys.argv[1:])
