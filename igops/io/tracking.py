"""Track a recording of any length from file to file, one snapshot at a time."""

import math
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from igops.arrays import Array
from igops.io.atomic import PathLike
from igops.io.axes import AXES
from igops.io.inputs import Input
from igops.io.recording import Recording
from igops.io.writers import Chunks, check_writable, write_arrays
from igops.mimo import ChannelEstimate, Tracker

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
    watch: Callable[[ChannelEstimate], object] = lambda estimate: None,
) -> dict[str, Array]:
    """Write the channels of every snapshot in ``source``, with its order of antennas. Return the small entries."""
    received = source.data
    assert isinstance(received, Recording)
    shape, dtype = (len(received), source.uplink.users, received.shape[1], len(tracker.tones)), received.dtype
    # Predictions wait in a temporary file until the channels are written, so they need their room twice.
    check_writable(output, size=math.prod(shape) * dtype.itemsize * (1 if ahead is None else 3))
    small = {"expected_error": np.zeros(shape[:2], np.float32), "converged": np.zeros(len(received), bool)}
    small |= {"noise_variance": np.zeros(len(received)), "times": np.zeros(len(received))}
    if not np.array_equal(tracker.tones, np.arange(source.uplink.subcarriers)):
        small["subcarriers"] = source.uplink.subcarrier_indices[tracker.tones]
    if ahead is not None:
        tracker.prediction_error(ahead)  # refuses a bad value before any work
        small["prediction_error"] = np.zeros(shape[:2], np.float32)

    with tempfile.TemporaryFile(dir=Path(output).resolve().parent) as waiting:

        def channels() -> Iterator[Array]:
            for index, estimate in enumerate(_steps(tracker, source, received, times)):
                for name in ("expected_error", "converged", "noise_variance"):
                    small[name][index] = getattr(estimate, name)
                small["times"][index] = tracker.time
                if ahead is not None:
                    waiting.write(received._in_file_order(tracker.predict(ahead)).tobytes())
                    small["prediction_error"][index] = tracker.prediction_error(ahead)
                watch(estimate)
                yield received._in_file_order(estimate.channels)[None]

        def predicted() -> Iterator[Array]:
            waiting.seek(0)
            while content := waiting.read(math.prod(shape[1:]) * dtype.itemsize):
                yield np.frombuffer(content, dtype).reshape(1, *shape[1:])

        large = {"channels": channels} | ({} if ahead is None else {"predicted": predicted})
        chunks = [(name, Chunks(shape, dtype, AXES["channels"], parts())) for name, parts in large.items()]
        write_arrays(output, [*chunks, *small.items()])
    return small
