"""``igops estimate``."""

import time
from pathlib import Path
from typing import Annotated

import typer

from igops.cli.facts import counted, decibels, input_facts, statistics_facts
from igops.cli.options import PilotAxes, Pilots, RecordingOptions, chosen_split
from igops.cli.output import print_facts, print_table, progress, say
from igops.io import load_statistics
from igops.io.atomic import check_outputs
from igops.io.estimation import estimate_to_file
from igops.io.inputs import open_input
from igops.io.readers import open_source, source_files
from igops.io.system import System
from igops.io.writers import check_writable
from igops.mimo import ChannelEstimator

# Longer recordings get the solver of this length, so that memory does not grow with the recording.
_PLANNED_SNAPSHOTS = 200


def estimate(
    received: Annotated[Path, typer.Argument(metavar="RECEIVED", help="File or folder of received signals.")],
    *,
    stats: Annotated[Path, typer.Option(metavar="FILE", help="Statistics from igops learn.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="Channels to write: .npz, .mat or .h5.")
    ],
    noise_variance: Annotated[
        float | None, typer.Option(metavar="POWER", help="Linear, for each entry. Default: measured.")
    ] = None,
    split: Annotated[
        str | None, typer.Option(metavar="NAME", help="ic-siga, ic-iga, iga, siga or mmse. Default: the fastest.")
    ] = None,
    damping: Annotated[
        float | None, typer.Option(metavar="STEP", help="Run the paper's plain iteration with this step.")
    ] = None,
    tol: Annotated[float | None, typer.Option(metavar="RATIO", help="Relative residual to stop at.")] = None,
    max_iterations: Annotated[int | None, typer.Option(metavar="N", help="Most iterations to run.")] = None,
    pilots: Pilots = None,
    pilot_axes: PilotAxes = None,
    system: Annotated[
        Path | None, typer.Option(metavar="FILE", help="TOML system, for sounding that changes between snapshots.")
    ] = None,
    layout: RecordingOptions,
) -> None:
    """Estimate every user's channel from received pilots and learned statistics."""
    started = time.perf_counter()
    split = chosen_split(split)
    sent = System.from_options(system, pilots=pilots, pilot_axes=pilot_axes)
    check_writable(output)
    contents = open_source(received, **layout.keywords())
    check_outputs([output], [*source_files(contents), stats, *sent.files])
    statistics = load_statistics(stats)
    source = open_input(contents, ["received"], sent, statistics.uplink, **layout.keywords())
    plan_for = min(source.snapshots, _PLANNED_SNAPSHOTS)
    estimator = ChannelEstimator(
        statistics, split=split, damping=damping, tol=tol, max_iterations=max_iterations, plan_for=plan_for
    )
    with progress("Estimating", source.snapshots, even=True) as advance:
        summary = estimate_to_file(estimator, source, output, noise_variance=noise_variance, advance=advance)

    outcome = "converged" if summary.converged.all() else "NOT converged"
    effort = f" in {counted(summary.iterations, 'iteration')}" if summary.iterations else ""
    print_facts(
        [
            *input_facts(source),
            statistics_facts(statistics)[0],
            ("Noise variance", f"{summary.noise_variance:.4g}, {'measured' if noise_variance is None else 'given'}"),
            ("Solver", f"{' and '.join(summary.methods)}, {outcome}{effort}"),
        ]
    )
    say()
    rows = zip(
        range(source.uplink.users),
        map(decibels, statistics.user_power),
        map(decibels, summary.expected_error),
        strict=True,
    )
    print_table("", ["User", "Power (dB)", "Expected NMSE (dB)"], rows, left=0)
    say()
    say(f"Wrote {counted(source.snapshots, 'snapshot')} to {output} in {time.perf_counter() - started:.1f} s.")
