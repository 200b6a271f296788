"""``igops track``."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from igops.arrays import Array
from igops.cli.evaluate import Scheduler, Workers, progress_bar
from igops.cli.facts import counted, decibels, input_facts
from igops.cli.options import RecordingOptions, SystemOptions, Users, chosen_split
from igops.cli.output import announce, print_facts, print_table, progress, say, wall_seconds
from igops.errors import InputError
from igops.io import load_statistics, load_tracker, save_statistics, save_tracker
from igops.io.atomic import check_outputs, same_file
from igops.io.inputs import open_input
from igops.io.readers import open_source, source_files
from igops.io.tracking import track_to_file, while_sounding
from igops.io.writers import check_writable
from igops.mimo import ChannelEstimate, Tracker
from igops.mimo.receiver.messages import name_users


def _file(help: str, *names: str) -> Any:
    return typer.Option(*names, help=help, metavar="FILE", show_default=False)


def track(
    recordings: Annotated[
        list[Path],
        typer.Argument(metavar="RECEIVED...", help="File or folder of received signals, or one for each cell."),
    ],
    *,
    output: Annotated[Path, _file("To write: .npz, .mat or .h5, or a folder for several.", "--output", "-o")],
    interval: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The usual time between snapshots, such as 5e-3.")
    ] = None,
    predict: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Also predict and forecast this long after each snapshot.")
    ] = None,
    split: Annotated[str | None, typer.Option(metavar="NAME", help="ic-siga (default), ic-iga, iga or mmse.")] = None,
    every: Annotated[
        int, typer.Option(metavar="N", min=1, help="Write the middle one of each N tones: 12 for each resource block.")
    ] = 1,
    plot: Annotated[Path | None, _file("Draw delay profiles and expected errors: .png, .pdf or .svg.")] = None,
    stats: Annotated[Path | None, _file("Start from these statistics.")] = None,
    state: Annotated[Path | None, _file("Go on from this saved tracker.")] = None,
    save_stats: Annotated[Path | None, _file("Write the statistics at the end.")] = None,
    save_state: Annotated[Path | None, _file("Write the tracker at the end. It may replace --state.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    users: Users = None,
    system: SystemOptions,
    reading: RecordingOptions,
) -> None:
    """Follow and predict the channels of moving users, from received pilots alone."""
    from igops.experiments.style import check_figure_path, save_figure
    from igops.experiments.tracking_plots import DelayProfiles

    started, described, split = time.perf_counter(), system.described(users), chosen_split(split)
    layout = reading.keywords()
    options: dict[str, Any] = {"split": split, "tones": slice(every // 2, None, every)}
    if interval is None and state is None and not described.has_resources:
        raise InputError("Give --interval, the time between snapshots in seconds, such as 5e-3.")
    if len(recordings) > 1:
        if any((plot, stats, state, save_stats, save_state)):
            raise InputError("--plot, --stats, --state and --save-… are for one recording. Track each by itself.")
        shared = {"tracker": options | {"snapshot_interval": interval}, "system": described, "layout": layout}
        _track_many(recordings, output, workers, scheduler, ahead=predict, **shared)
        return
    if workers is not None or scheduler is not None:
        raise InputError("--workers and --scheduler share out several recordings. One uses all cores without them.")
    for path in filter(None, (output, save_stats, save_state)):
        check_writable(path)
    contents = open_source(recordings[0], **layout)
    inputs = [*source_files(contents), stats, None if same_file(state, save_state) else state, *described.files]
    check_outputs([output, plot, save_stats, save_state], inputs)
    if plot is not None:
        check_figure_path(plot)
    written = slice(None) if plot is None else options.pop("tones")  # delay profiles need every tone
    if stats and state:
        raise InputError("--stats and --state each say where to start. Give one of them.")
    statistics = None if stats is None else load_statistics(stats)
    tracker = None if state is None else load_tracker(state, **options)
    if tracker and interval not in (None, tracker.snapshot_interval):
        raise InputError(f"{state} is for an interval of {tracker.snapshot_interval:g} s. Leave --interval out.")

    known = tracker or statistics
    source = open_input(contents, ["received"], described, known.uplink if known else None, **layout)
    times = source.times(contents)
    if tracker is None:
        tracker = Tracker(source.uplink, snapshot_interval=source.interval(interval), statistics=statistics, **options)
    profiles = None if plot is None else DelayProfiles(source.uplink, source.snapshots)
    with progress("Tracking", source.snapshots, even=True) as advance:

        def watch(estimate: ChannelEstimate) -> None:
            if profiles:
                profiles.add(estimate.channels)
            advance()

        found = track_to_file(tracker, source, output, times=times, ahead=predict, tones=written, watch=watch)
    if save_state:
        save_tracker(save_state, tracker)
    if save_stats:
        save_statistics(save_stats, tracker.statistics())
    if profiles and plot:
        save_figure(profiles.plot(found["times"], while_sounding(found, "expected_error")), plot)

    outcome = "converged" if found["converged"].all() else "NOT converged"
    print_facts(
        [*input_facts(source), ("Noise variance", f"{found['noise_variance'].mean():.4g}"), ("Solver", outcome)]
    )
    say()
    _print_users(found)
    say()
    say(f"Wrote {counted(source.snapshots, 'snapshot')} to {output} in {time.perf_counter() - started:.1f} s.")


def _print_users(found: dict[str, Array]) -> None:
    errors = while_sounding(found, "expected_error")
    silent = np.ma.getmaskarray(errors).all(axis=0)
    users = np.flatnonzero(~silent)

    def later(name: str, form: Callable[[float], str]) -> list[str]:
        series = [np.ma.compressed(own) for own in np.ma.masked_invalid(while_sounding(found, name)).T[users]]
        return [form(float(own[len(own) // 2 :].mean())) if len(own) else "–" for own in series]

    columns = {"First snapshot": [decibels(np.ma.compressed(errors[:, user])[0]) for user in users]}
    names = {"Second half": "expected_error", "Predicted": "prediction_error", "Forecast": "forecast_error"}
    columns |= {title: later(name, decibels) for title, name in names.items() if name in found}
    print_table("Expected NMSE in dB", ["User", *columns], zip(users, *columns.values(), strict=True), left=0)
    say()
    nanoseconds, hertz = lambda value: f"{1e9 * value:.0f}", lambda value: f"{value:.1f}"
    columns = {
        "SNR\n(dB)": later("snr", decibels),
        "Timing\n(ns)": later("timing", nanoseconds),
        "Frequency\noffset (Hz)": later("frequency_offset", hertz),
        "Doppler\nspread (Hz)": later("doppler", hertz),
        "Delay\nspread (ns)": later("delay_spread", nanoseconds),
    }
    print_table("Reports, second half", ["User", *columns], zip(users, *columns.values(), strict=True), left=0)
    if silent.any():
        say(f"Left out, as silent: {name_users(np.flatnonzero(silent))}.")


def _track_many(
    recordings: list[Path], folder: Path, workers: int | None, scheduler: str | None, **shared: Any
) -> None:
    from igops.experiments.recordings import TrackingJob, place_outputs, run_jobs

    def expect(seconds: float) -> None:
        if scheduler is None:
            announce(wall_seconds(seconds, workers))

    jobs = [TrackingJob(*paths, **shared) for paths in place_outputs(recordings, folder)]
    with progress_bar("Tracking") as report:
        results = run_jobs(jobs, workers=workers, scheduler=scheduler, progress=report, expect=expect)
    rows = (
        [job.output.name, len(ended), decibels(errors.mean()) if len(errors) else "–", "yes" if all(ended) else "NO"]
        for job, found in zip(jobs, results, strict=True)
        for ended in [found["converged"]]
        for errors in [np.ma.compressed(while_sounding(found, "expected_error")[len(ended) // 2 :])]
    )
    print_table("", ["File", "Snapshots", "Expected NMSE (dB),\nsecond half", "Converged"], rows)
    say()
    say(f"Wrote {counted(len(jobs), 'file')} to {folder}.")
