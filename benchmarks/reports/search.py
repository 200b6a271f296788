"""Solve 10,000 hard problems with default options, and rewrite docs/tables/search.md.

Run ``python -m benchmarks.reports.search``. It takes about six minutes.
"""

import sys

from benchmarks.reports.tables import write
from benchmarks.search import LIMITS, SHAPES, attempt


def main(count: int = 10_000) -> None:
    outcomes = [attempt(seed) for seed in range(count)]
    lines = [
        "| Precision | A | Problems | Converged | Of those, over the limit | Largest error | Above `relative_error` |",
        "|---|---|--:|--:|--:|--:|--:|",
    ]
    for precision, limit in LIMITS.items():
        for shape in SHAPES:
            own = [found for found in outcomes if (found.precision, found.shape) == (precision, shape)]
            done = [found for found in own if found.converged]
            lines.append(
                f"| {precision} | {shape} | {len(own):,} | {len(done):,} | {sum(f.error > limit for f in done)} | "
                f"{max(f.error for f in done):.0e} | {sum(f.error > f.claimed for f in done)} |"
            )
    write("search", lines)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
