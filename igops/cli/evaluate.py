"""``igops evaluate``: learn, simulate pilots, estimate, and print NMSE and time."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from igops.checks import whole_number
from igops.cli.options import LayoutOptions, SystemOptions, chosen_split
from igops.cli.output import announce, duration, progress, say, wall_seconds
from igops.cli.results import print_results
from igops.errors import InputError
from igops.io.atomic import check_outputs

if TYPE_CHECKING:
    from igops.experiments.sources import Source


def _option(panel: str, help: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel, show_default=False)


_GRID, _PROTOCOL, _SOLVER, _RUN, _OUTPUT = "Grid", "Learning and scoring", "Solver", "Running", "Output"
_MOVING = "Moving users"
_SPLIT_HELP = "auto (default), ic-siga, ic-iga, iga, siga, module:Class, or a baseline: ls, mmse, gamp. Repeatable."

Channels = Annotated[
    str | None,
    typer.Argument(
        help="A file, a folder, or sionna:uma, sionna:umi, sionna:cdl-a to -e. Default: built-in channels.",
        show_default=False,
    ),
]
Seed = Annotated[int, _option(_RUN, "Fixes the channels and the noise. Default: 0.", "N")]
Workers = Annotated[int | None, _option(_RUN, "Run on this many single-threaded local processes.", "N")]
Scheduler = Annotated[str | None, _option(_RUN, "Run on the Dask scheduler at this address.", "ADDRESS")]


def evaluate(
    channels: Channels = None,
    *,
    users: Annotated[
        list[int] | None, _option(_GRID, "Number of users. Repeatable. Default: the file's, or 24.", "N")
    ] = None,
    snr: Annotated[list[float] | None, _option(_GRID, "Repeatable. Default: -10, 0, 10, 20, 30.", "DB")] = None,
    split: Annotated[list[str] | None, _option(_GRID, _SPLIT_HELP, "NAME")] = None,
    baselines: Annotated[bool, _option(_GRID, "Add ls, mmse and gamp.", None, "--baselines")] = False,
    kind: Annotated[
        list[str] | None, _option(_GRID, "Statistics: auto (default), paper, beams, columns. Repeatable.", "KIND")
    ] = None,
    no_comparison: Annotated[
        bool, _option(_GRID, "Run the default estimator alone, and not beside the others.", None, "--no-comparison")
    ] = False,
    drops: Annotated[int, _option(_GRID, "Random drops that each row pools. Default: 1.", "N")] = 1,
    snapshots: Annotated[
        int | None, _option(_PROTOCOL, "Snapshots to use. Default: all, or 100 generated.", "N")
    ] = None,
    training_fraction: Annotated[float, _option(_PROTOCOL, "Share to learn from. Default: 0.8.", "X")] = 0.8,
    score_every: Annotated[int, _option(_PROTOCOL, "Score every n-th of the rest. Default: 1.", "N")] = 1,
    clip: Annotated[bool, _option(_PROTOCOL, "Drop paths later than the last tap.", None, "--clip")] = False,
    line_of_sight: Annotated[
        bool, _option(_PROTOCOL, "Generate channels with a direct path.", None, "--line-of-sight")
    ] = False,
    training_snr: Annotated[
        float | None, _option(_PROTOCOL, "Learn from pilots at this SNR, with the noise unknown.", "DB")
    ] = None,
    hopping: Annotated[bool, _option(_PROTOCOL, "Change those pilots in every snapshot.", None, "--hopping")] = False,
    unknown_noise: Annotated[
        bool, _option(_PROTOCOL, "Let the estimator find the noise variance.", None, "--unknown-noise")
    ] = False,
    columns_per_user: Annotated[int | None, _option(_PROTOCOL, "The most columns to keep.", "N")] = None,
    track: Annotated[bool, _option(_MOVING, "Score the tracker, on users who move.", None, "--track")] = False,
    speed: Annotated[
        list[float] | None,
        _option(_MOVING, "Of built-in or DeepMIMO users. Repeatable. Default: 3, 15, 30, 60.", "KM/H"),
    ] = None,
    interval: Annotated[
        float | None, _option(_MOVING, "Between snapshots. Default: the file's, or 5e-3 generated.", "SECONDS")
    ] = None,
    downlink: Annotated[bool, _option(_MOVING, "Score precoders, in bit/s/Hz.", None, "--downlink")] = False,
    period: Annotated[
        list[float] | None, _option(_MOVING, "Between soundings. Repeatable. Default: 20e-3.", "SECONDS")
    ] = None,
    hops: Annotated[
        list[int] | None, _option(_MOVING, "Soundings that cover the band. Repeatable. Default: 1.", "N")
    ] = None,
    downlink_snr: Annotated[float | None, _option(_MOVING, "Total power over noise. Default: 10.", "DB")] = None,
    damping: Annotated[float | None, _option(_SOLVER, "Run the plain iteration with this step.", "X")] = None,
    tol: Annotated[float | None, _option(_SOLVER, "Relative residual to reach.", "X")] = None,
    max_iterations: Annotated[int | None, _option(_SOLVER, "The most iterations.", "N")] = None,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    journal: Annotated[
        Path | None, _option(_RUN, "Save each point here as it finishes, and resume from it.", "FILE")
    ] = None,
    as_json: Annotated[bool, _option(_OUTPUT, "Print only a JSON object.", None, "--json")] = False,
    output: Annotated[
        Path | None, _option(_OUTPUT, "Also write the rows, as .csv or .json.", "FILE", "--output", "-o")
    ] = None,
    plot: Annotated[Path | None, _option(_OUTPUT, "Draw NMSE against SNR: .png, .pdf or .svg.", "FILE")] = None,
    system: SystemOptions,
    layout: LayoutOptions,
) -> None:
    """Learn on the first 80% of the snapshots, estimate the rest, and print NMSE and time."""
    from igops.experiments import Method, Protocol, Row, plot_nmse, sweep
    from igops.experiments.comparison import FEW_USERS, compare, comparison_seconds
    from igops.experiments.effort import sweep_seconds
    from igops.experiments.export import check_rows_path, results_document
    from igops.experiments.methods import BASELINES, split_files
    from igops.experiments.style import check_figure_path
    from igops.experiments.sweeps import DEFAULT_SNR_DB

    # A sweep can take hours, so a bad name must fail now.
    if output is not None:
        check_rows_path(output)
    if plot is not None:
        check_figure_path(plot)

    def opened(motion: dict[str, Any] | None = None) -> "Source":
        source = open_channels(channels, system, layout, motion, snapshots=snapshots, line_of_sight=line_of_sight)
        check_outputs([output, plot, journal], [*source.inputs, *split_files(split or [])])
        return source

    if not downlink and (period or hops or downlink_snr is not None):
        raise InputError("--period, --hops and --downlink-snr score the downlink. Give --downlink too.")
    if track or downlink:
        from igops.cli.evaluate_downlink import SNAPSHOTS, evaluate_downlink, print_downlink
        from igops.cli.evaluate_tracking import evaluate_tracking, open_drive, print_tracking
        from igops.experiments.downlink import plot_downlink
        from igops.experiments.tracking_plots import plot_tracking

        mode = "--downlink" if downlink else "--track"
        counts = {"columns-per-user": columns_per_user, "max-iterations": max_iterations, "training-snr": training_snr}
        others: dict[str, Any] = {"damping": damping, "tol": tol, "workers": workers, "scheduler": scheduler, **counts}
        others |= {"kind": kind, "journal": journal, "baselines": baselines or None, "hopping": hopping or None}
        others |= {"drops": drops != 1 or None, "score-every": score_every != 1 or None}
        others |= {"training-fraction": training_fraction != 0.8 or None, "track": (track and downlink) or None}
        if unused := [name for name, value in others.items() if value is not None]:
            raise InputError(f"--{unused[0]} has no meaning with {mode}. Leave it out.")
        if users and len(users) > 1:
            raise InputError(f"{mode} takes one number of users. Give --users once.")
        snrs, splits = snr or [0.0], [chosen_split(name) for name in split or ["auto"]]
        if not all(abs(value) <= 200 for value in snrs):
            raise InputError("--snr must be in decibels, from -200 to 200.")
        if downlink and channels is None and snapshots is None:
            snapshots = SNAPSHOTS
        source = opened({"snapshot_interval": interval, "speed": [kmh / 3.6 for kmh in speed] if speed else None})
        speed = None if layout.points or layout.route else speed
        drive = open_drive(
            source, users=users[0] if users else None, speeds=speed, interval=interval, clip=clip, seed=seed
        )
        if downlink:
            level = 10.0 if downlink_snr is None else downlink_snr
            document = evaluate_downlink(
                drive, periods=period, hops=hops or [1], snrs=snrs, downlink_snr=level, splits=splits
            )
            printer, draw = print_downlink, partial(plot_downlink, document["results"])
        else:
            document, scores = evaluate_tracking(drive, snrs=snrs, splits=splits)
            printer, draw = print_tracking, partial(plot_tracking, scores)
        _deliver(document, as_json, partial(printer, document), output, plot, draw)
        return
    if speed or interval is not None:
        raise InputError("--speed and --interval are for moving users. Give --track or --downlink too.")

    protocol = Protocol(
        training_fraction=training_fraction,
        score_every=score_every,
        clip=clip,
        training_snr_db=training_snr,
        hopping=hopping,
        unknown_noise=unknown_noise,
        columns_per_user=columns_per_user,
    )
    names = [*(split or ["auto"]), *(BASELINES if baselines else [])]
    methods = [Method(name, damping=damping, tol=tol, max_iterations=max_iterations) for name in names]
    source = opened()
    uplink = source.default_uplink(max(users) if users else None)
    grid: dict[str, Any] = {
        "snr_db": snr or DEFAULT_SNR_DB,
        "users": users or None,
        "drops": drops,
        "uplink": uplink,
        "seed": seed,
    }
    grid |= {"workers": workers, "scheduler": scheduler}
    chosen = split or kind or baselines or journal or no_comparison or methods[0].options()
    for count in [*(users or []), drops]:
        whole_number("Each of --users and --drops", count)
    if chosen:
        seconds = sweep_seconds(source.snapshots, protocol, methods, kind or ["auto"], **grid)
    else:
        seconds = comparison_seconds(source, protocol, **grid)
    # With no size asked for, this is a first look, which must not take minutes.
    first_look = not chosen and channels is None and not users and not system.described().settings
    wait = 0 if first_look or scheduler is not None else wall_seconds(seconds, workers)
    advice = "Fewer --users or --snr values would shorten it." + " So would --no-comparison." * (not chosen)
    compared: list[Row] = []
    with progress_bar("Evaluating", wait, advice) as report:
        if chosen:
            options: dict[str, Any] = {"splits": methods, "kinds": kind or "auto", "journal": journal, **grid}
            rows = sweep(source, protocol=protocol, progress=report, **options)
        elif first_look:
            few = grid | {"uplink": uplink.with_users(FEW_USERS)}
            rows, compared = compare(source, protocol, report, with_default=False, **few)
            if as_json or output is not None:
                rows = sweep(source, splits=methods, protocol=protocol, **grid)
        else:
            rows, compared = compare(source, protocol, report, **grid)

    def show() -> None:
        print_results(document, rows, compared)
        if first_look:
            whole = duration(wall_seconds(seconds, workers))
            say()
            say(f"For the paper's {uplink.users} users, give --users {uplink.users}. That takes {whole}.")

    document = results_document(rows, source, uplink, protocol, seed)
    if compared:
        document["comparison"] = [asdict(row) for row in compared]
    _deliver(document, as_json, show, output, plot, lambda: plot_nmse(compared or rows))


def _deliver(
    document: dict[str, Any],
    as_json: bool,
    show: Callable[[], None],
    output: Path | None,
    plot: Path | None,
    draw: Callable[[], Any],
) -> None:
    from igops.experiments.export import save_rows
    from igops.experiments.style import save_figure

    if as_json:
        print(json.dumps(document, allow_nan=False))
    else:
        show()
    if output is not None:
        save_rows(document, output)
    if plot is not None:
        save_figure(draw(), plot)


def open_channels(
    channels: str | None,
    system: SystemOptions,
    layout: LayoutOptions,
    motion: dict[str, Any] | None = None,
    **options: Any,
) -> "Source":
    """Return the source that the CHANNELS argument names."""
    from igops.experiments.sources import is_generator, open_source

    if channels is not None and channels.lstrip("+").replace(".", "", 1).isdigit() and not Path(channels).exists():
        raise InputError(f"No file is named {channels}. For several values, repeat the option: --snr 0 --snr 10.")
    given = [name for name, value in layout.keywords().items() if value is not None]
    if given and is_generator(channels):
        raise InputError(f"--{given[0].replace('_', '-')} describes a file of channels. Name that file too.")
    return open_source(channels, system=system.described(), layout=layout.keywords() | (motion or {}), **options)


@contextmanager
def progress_bar(description: str, seconds: float = 0, advice: str = "") -> Iterator[Callable[[int, int], None]]:
    """Yield ``report(done, total)``.

    The first report brings the total, and shows that the input was accepted. Only then does the bar appear, after a
    note with the ``advice`` if the work's ``seconds`` are many.
    """
    with ExitStack() as stack:
        advance, shown = None, 0

        def report(done: int, total: int) -> None:
            nonlocal advance, shown
            if advance is None:
                announce(seconds, advice)
                advance = stack.enter_context(progress(description, total))
            advance(done - shown)
            shown = done

        yield report
