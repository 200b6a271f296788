"""Track many cells or recordings side by side, where sweeps run."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from igops import errors
from igops.arrays import Array
from igops.errors import InputError
from igops.experiments.cases import recorded_warnings
from igops.experiments.execution import Work, check_placement, execute
from igops.io.atomic import check_outputs
from igops.io.inputs import Input, open_input
from igops.io.readers import open_source
from igops.io.system import System
from igops.io.tracking import track_to_file
from igops.mimo import Tracker, Uplink
from igops.splits import Split


@dataclass(frozen=True)
class TrackingJob:
    """One recording, and all that says how to track it."""

    received: Path
    output: Path
    tracker: Mapping[str, Any]  # the options of Tracker
    ahead: float | None = None
    uplink: Uplink | None = None
    system: System = field(default_factory=System)
    layout: Mapping[str, Any] = field(default_factory=dict)

    def open(self) -> tuple[Tracker, Input, Array | None]:
        """Return a new tracker, the recording and its times. This reads next to nothing, and refuses what is wrong."""
        contents = open_source(self.received, **self.layout)
        source = open_input(contents, ["received"], self.system, self.uplink, **self.layout)
        options = {**self.tracker, "snapshot_interval": source.interval(self.tracker["snapshot_interval"])}
        return Tracker(source.uplink, **options), source, source.times(contents)


def track_recordings(
    recordings: Sequence[str | os.PathLike[str]],
    folder: str | os.PathLike[str],
    *,
    uplink: Uplink | Sequence[Uplink],
    snapshot_interval: float,
    ahead: float | None = None,
    split: str | Split | None = None,
    tones: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> list[Path]:
    """Track each file of received signals with a tracker of its own, and return the files that were written.

    Parameters
    ----------
    recordings
        The files. Workers must see them, and ``folder``, under the same paths.
    folder
        It is created if need be, and gets what ``igops track`` writes, as NAME.npz for each recording.
    uplink
        The system of them all, or of each.
    snapshot_interval, split, tones
        As for ``Tracker``.
    ahead
        Also predict the channels so many seconds after each snapshot.
    workers, scheduler, progress
        As for ``sweep``. The results do not depend on where they are worked out.
    """
    if isinstance(recordings, str | os.PathLike):
        raise InputError("recordings must be a list of files. Put a single one in brackets.")
    uplinks = [uplink] * len(recordings) if isinstance(uplink, Uplink) else list(uplink)
    if len(uplinks) != len(recordings):
        raise InputError(f"There are {len(recordings)} recordings and {len(uplinks)} uplinks. Give one, or one each.")
    options = {"snapshot_interval": snapshot_interval, "split": split, "tones": tones}
    pairs = zip(place_outputs(recordings, folder), uplinks, strict=True)
    jobs = [TrackingJob(*paths, options, ahead, own) for paths, own in pairs]
    run_jobs(jobs, workers=workers, scheduler=scheduler, progress=progress)
    return [job.output for job in jobs]


def place_outputs(recordings: Sequence[Any], folder: str | os.PathLike[str]) -> list[tuple[Path, Path]]:
    """Return each recording's absolute path, and that of its output in ``folder``."""
    paths, folder = [Path(os.path.abspath(path)) for path in recordings], Path(os.path.abspath(folder))
    names = [path.stem for path in paths]
    if len(set(names)) < len(names):  # as with cell1/received.npz and cell2/received.npz
        names = [f"{path.parent.name}-{path.stem}" for path in paths]
    if len(set(names)) < len(names):
        raise InputError("Two recordings have the same name, so their outputs would too. Rename one.")
    return [(path, folder / f"{name}.npz") for path, name in zip(paths, names, strict=True)]


def run_jobs(
    jobs: Sequence[TrackingJob],
    *,
    workers: int | None,
    scheduler: str | None,
    progress: Callable[[int, int], object] | None = None,
    expect: Callable[[float], object] | None = None,
) -> list[dict[str, Array]]:
    """Check every job, run them, and return what ``track_to_file`` gave for each.

    ``expect`` is told beforehand how many seconds of one core they will take.
    """
    check_placement(workers, scheduler)
    files, seconds = list[Path](), 0.0
    for job in jobs:
        with recorded_warnings():  # the run gives them
            source = job.open()[1]
        files += source.files
        entries = source.uplink.antennas * source.uplink.subcarriers
        seconds += source.snapshots * source.uplink.users * (1.5e-3 + 3e-8 * entries)  # as measured on one core
    for job in jobs:
        try:
            job.output.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {job.output.parent}: {error.strerror}. Name another.") from None
    check_outputs([job.output for job in jobs], files)
    if expect is not None:
        expect(seconds)
    results: dict[int, dict[str, Array]] = {}
    report = progress or (lambda done, total: None)

    def deliver(number: int, outcome: tuple[dict[str, Array], list[tuple[str, str]]]) -> None:
        results[number], notes = outcome
        for category, message in notes:
            kind = getattr(errors, category, errors.IgopsWarning)
            warnings.warn(f"{jobs[number].received}: {message}", kind, stacklevel=2)
        report(len(results), len(jobs))

    report(0, len(jobs))
    classes = {type(job.tracker.get("split")) for job in jobs}
    work = Work(list(jobs), {number: [number] for number in range(len(jobs))}, _pick, _track, classes)
    execute(work, deliver, workers=workers, scheduler=scheduler)
    return [results[number] for number in range(len(jobs))]


def _pick(jobs: list[TrackingJob], number: int) -> TrackingJob:
    return jobs[number]


def _track(job: TrackingJob, number: int) -> tuple[dict[str, Array], list[tuple[str, str]]]:
    with recorded_warnings() as notes:
        tracker, source, times = job.open()
        found = track_to_file(tracker, source, job.output, times=times, ahead=job.ahead)
    return found, notes
