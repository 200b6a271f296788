"""Track a recording of any length from file to file, one snapshot at a time."""

import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from igops.arrays import Array
from igops.io.atomic import PathLike
from igops.io.axes import AXES
from igops.io.inputs import Input
from igops.io.recording import Recording
from igops.io.writers import Chunks, check_writable, write_arrays
from igops.mimo import ChannelEstimate, Tracker
from igops.mimo.model.readout import chosen_tones

_READ_BYTES = 8e6


def _steps(tracker: Tracker, source: Input, received: Recording, times: Array | None) -> Iterator[ChannelEstimate]:
    size = max(1, int(_READ_BYTES // (math.prod(received.shape[1:]) * received.dtype.itemsize)))
    for start in range(0, len(received), size):
        values, sent = received[start : start + size], source.sent(start, start + size)
        for index, snapshot in enumerate(values):
            pilots = sent[index] if sent is not None and sent.ndim == 3 else sent
            yield tracker.step(snapshot, pilots=pilots, time=None if times is None else float(times[start + index]))


def track_to_file(
    tracker: Tracker,
    source: Input,
    output: PathLike,
    *,
    times: Array | None = None,
    ahead: float | None = None,
    tones: slice = slice(None),
    watch: Callable[[ChannelEstimate], object] = lambda estimate: None,
) -> dict[str, Array]:
    """Write the channels of every snapshot in ``source``, with its order of antennas. Return the small entries.

    ``tones`` picks those to write from the tracker's, all of which ``watch`` sees.
    """
    received, written = source.data, chosen_tones(source.uplink, tracker.tones[tones])
    assert isinstance(received, Recording)
    shape, dtype = (len(received), source.uplink.users, received.shape[1], len(written)), received.dtype
    # Predictions and forecasts wait in temporary files until the channels are written, so they need their room twice.
    check_writable(output, size=math.prod(shape) * dtype.itemsize * (1 if ahead is None else 5))
    small: dict[str, Array] = {}
    if not np.array_equal(written, np.arange(source.uplink.subcarriers)):
        small["subcarriers"] = source.uplink.subcarrier_indices[written]
    if ahead is not None:
        tracker.prediction_error(ahead)  # refuses a bad value before any work

    def channels() -> Iterator[Array]:
        for index, estimate in enumerate(_steps(tracker, source, received, times)):
            figures = {"expected_error": estimate.expected_error} | vars(estimate.report)
            if ahead is not None:
                forecast = tracker.forecast(ahead)
                for file, values in zip(waiting.values(), (tracker.predict(ahead), forecast.channels), strict=True):
                    file.write(received._in_file_order(values[..., tones]).tobytes())
                figures["prediction_error"] = tracker.prediction_error(ahead)
                figures["forecast_error"] = forecast.expected_error
            row: dict[str, Any] = {name: values.astype(np.float32) for name, values in figures.items()}
            row |= {"converged": estimate.converged, "times": tracker.time}
            row["noise_variance"] = float(estimate.noise_variance)
            for name, value in row.items():
                if not index:
                    small[name] = np.zeros((len(received), *np.shape(value)), np.asarray(value).dtype)
                small[name][index] = value
            watch(estimate)
            yield received._in_file_order(estimate.channels[..., tones])[None]

    def replayed(file: IO[bytes]) -> Iterator[Array]:
        file.seek(0)
        while content := file.read(math.prod(shape[1:]) * dtype.itemsize):
            yield np.frombuffer(content, dtype).reshape(1, *shape[1:])

    def entries() -> Iterator[tuple[str, Array | Chunks]]:
        for name, parts in {"channels": channels(), **{name: replayed(file) for name, file in waiting.items()}}.items():
            yield name, Chunks(shape, dtype, AXES["channels"], parts)
        yield from small.items()

    with ExitStack() as stack:
        names, folder = () if ahead is None else ("predicted", "forecast"), Path(output).resolve().parent
        waiting = {name: stack.enter_context(tempfile.TemporaryFile(dir=folder)) for name in names}
        write_arrays(output, entries())
    return small


def while_sounding(found: dict[str, Array], name: str) -> Array:
    """Return a (snapshot, user) entry of ``track_to_file``, masked where the user was silent."""
    return np.ma.masked_where(~(found["snr"] > 0), found[name])
