"""``igops track``."""

import time
from pathlib import Path
from typing import Annotated, Any

import typer

from igops.cli.facts import counted, decibels, input_facts
from igops.cli.options import AntennaOrder, Axes, SystemOptions, Users, VariableName, chosen_split
from igops.cli.output import print_facts, print_table, progress, say
from igops.errors import InputError
from igops.io import load_statistics, load_tracker, save_statistics, save_tracker
from igops.io.atomic import check_output
from igops.io.inputs import open_input
from igops.io.readers import open_source
from igops.io.tracking import stored_times, track_to_file
from igops.io.writers import check_writable
from igops.mimo import ChannelEstimate, Tracker


def _file(help: str, *names: str) -> Any:
    return typer.Option(*names, help=help, metavar="FILE", show_default=False)


def track(
    received: Annotated[Path, typer.Argument(metavar="RECEIVED", help="File of received signals.")],
    *,
    output: Annotated[Path, _file("Channels to write: .npz, .mat or .h5.", "--output", "-o")],
    interval: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The usual time between snapshots, such as 5e-3.")
    ] = None,
    predict: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Also predict the channels this long after each snapshot.")
    ] = None,
    split: Annotated[str | None, typer.Option(metavar="NAME", help="ic-siga (default), ic-iga, iga or mmse.")] = None,
    plot: Annotated[Path | None, _file("Draw delay profiles and expected errors: .png, .pdf or .svg.")] = None,
    stats: Annotated[Path | None, _file("Start from these statistics.")] = None,
    state: Annotated[Path | None, _file("Go on from this saved tracker.")] = None,
    save_stats: Annotated[Path | None, _file("Write the statistics at the end.")] = None,
    save_state: Annotated[Path | None, _file("Write the tracker at the end. It may replace --state.")] = None,
    users: Users = None,
    system: SystemOptions,
    variable: VariableName = None,
    axes: Axes = None,
    antenna_order: AntennaOrder = None,
) -> None:
    """Follow and predict the channels of moving users, from received pilots alone."""
    from igops.experiments.style import check_figure_path, save_figure
    from igops.experiments.tracking_plots import DelayProfiles

    started, described, split = time.perf_counter(), system.described(users), chosen_split(split)
    outputs = [path for path in (output, plot, save_stats, save_state) if path is not None]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError(
            "Two of --output, --plot, --save-stats and --save-state name the same file. Give each its own."
        )
    for path in outputs:
        inputs = [received, stats, None if path is save_state else state, *described.files]
        (check_output if path is plot else check_writable)(path, inputs=inputs)
    if plot is not None:
        check_figure_path(plot)
    if stats and state:
        raise InputError("--stats and --state each say where to start. Give one of them.")
    statistics = None if stats is None else load_statistics(stats)
    tracker = None if state is None else load_tracker(state, split=split)
    if tracker and interval not in (None, tracker.snapshot_interval):
        raise InputError(f"{state} is for an interval of {tracker.snapshot_interval:g} s. Leave --interval out.")

    contents, known = open_source(received), tracker or statistics
    layout = {"variable": variable, "axes": axes, "antenna_order": antenna_order}
    source = open_input(contents, ["received"], described, known.uplink if known else None, **layout)
    times = stored_times(contents, source.snapshots)
    if tracker is None:
        if interval is None:
            raise InputError("Give --interval, the time between snapshots in seconds, such as 5e-3.")
        tracker = Tracker(source.uplink, snapshot_interval=interval, split=split, statistics=statistics)
    profiles = None if plot is None else DelayProfiles(source.uplink, source.snapshots)
    with progress("Tracking", source.snapshots) as advance:

        def watch(estimate: ChannelEstimate) -> None:
            if profiles:
                profiles.add(estimate.channels)
            advance()

        found = track_to_file(tracker, source, output, times=times, ahead=predict, watch=watch)
    if save_state:
        save_tracker(save_state, tracker)
    if save_stats:
        save_statistics(save_stats, tracker.statistics())
    if profiles and plot:
        save_figure(profiles.plot(found["times"], found["expected_error"]), plot)

    outcome = "converged" if found["converged"].all() else "NOT converged"
    print_facts(
        [*input_facts(source), ("Noise variance", f"{found['noise_variance'].mean():.4g}"), ("Solver", outcome)]
    )
    say()
    later = source.snapshots // 2
    columns = {
        "First snapshot": found["expected_error"][0],
        "Second half": found["expected_error"][later:].mean(axis=0),
    }
    if predict is not None:
        columns["Predicted"] = found["prediction_error"][later:].mean(axis=0)
    rows = ([user, *map(decibels, errors)] for user, errors in enumerate(zip(*columns.values(), strict=True)))
    print_table("Expected NMSE in dB", ["User", *columns], rows, left=0)
    say()
    say(f"Wrote {counted(source.snapshots, 'snapshot')} to {output} in {time.perf_counter() - started:.1f} s.")
