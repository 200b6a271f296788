"""Estimate a recording of any length from file to file, a few snapshots at a time."""

import math
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from igops.arrays import Array
from igops.errors import ConvergenceWarning, IgopsWarning, InputError
from igops.io.atomic import PathLike
from igops.io.axes import AXES
from igops.io.inputs import Input
from igops.io.recording import Recording
from igops.io.writers import Chunks, check_writable, write_arrays
from igops.mimo import ChannelEstimator

# Larger batches solve no faster, and these keep a chunk small beside the program itself.
_CHUNK_SNAPSHOTS = 64
_CHUNK_BYTES = 64e6


@dataclass
class Summary:
    """How the estimation of a recording went."""

    converged: Array  # (snapshot,); one flag covers each chunk
    errors: Array  # (snapshot, user): the expected NMSE
    noise_variance: float = 0.0  # the mean over snapshots
    iterations: int = 0  # the most that any chunk took
    methods: list[str] = field(default_factory=list)

    @property
    def expected_error(self) -> Array:
        """(user,): the mean of ``errors``."""
        return self.errors.mean(axis=0, dtype=np.float64)


def _chunks(
    estimator: ChannelEstimator,
    source: Input,
    noise_variance: float | None,
    summary: Summary,
    advance: Callable[[int], object],
) -> Iterator[Array]:
    received = source.data
    assert isinstance(received, Recording)
    snapshot_bytes = source.uplink.users * math.prod(received.shape[1:]) * received.dtype.itemsize
    count = math.ceil(len(received) / np.clip(_CHUNK_BYTES // snapshot_bytes, 1, _CHUNK_SNAPSHOTS))
    told: set[str] = set()
    reason = ""
    for chunk in range(count):
        start, stop = len(received) * chunk // count, len(received) * (chunk + 1) // count
        with warnings.catch_warnings(record=True, action="always", category=IgopsWarning) as caught:
            estimate = estimator.estimate(
                received[start:stop], noise_variance=noise_variance, pilots=source.sent(start, stop)
            )
            summary.errors[start:stop] = estimate.expected_error
        unfinished = [str(w.message) for w in caught if issubclass(w.category, ConvergenceWarning)]
        if estimate.status == "diverged":
            cause = unfinished[0] if unfinished else f"{estimate.method} diverged. Leave out --damping."
            raise InputError(f"Nothing was written. {cause}")
        reason = reason or "".join(unfinished[:1])
        for warning in caught:
            # Each chunk would say the same, with other figures.
            gist = re.sub(r"[-+−]?[0-9][0-9.,e+ -]*", "", str(warning.message))
            if gist not in told and not issubclass(warning.category, ConvergenceWarning):
                told.add(gist)
                where = f"Snapshots {start} to {stop - 1}: " if count > 1 else ""
                warnings.warn(f"{where}{warning.message}", warning.category, stacklevel=2)
        summary.converged[start:stop] = estimate.converged
        summary.noise_variance += estimate.noise_variance * (stop - start) / len(received)
        summary.iterations = max(summary.iterations, estimate.iterations)
        summary.methods = list(dict.fromkeys([*summary.methods, estimate.method]))
        yield received._in_file_order(estimate.channels)
        del estimate
        advance(stop - start)
    if not summary.converged.all():
        warnings.warn(
            f"The solve did not converge for {np.sum(~summary.converged)} of {len(received)} snapshots, "
            f"which 'converged' marks in the output. {reason or 'Raise --max-iterations or --tol.'}",
            ConvergenceWarning,
            stacklevel=2,
        )


def estimate_to_file(
    estimator: ChannelEstimator,
    source: Input,
    output: PathLike,
    *,
    noise_variance: float | None = None,
    advance: Callable[[int], object] = lambda snapshots: None,
) -> Summary:
    """Write the channels of every snapshot in ``source`` to ``output``, with its order of antennas."""
    received = source.data
    assert isinstance(received, Recording)
    shape = (len(received), source.uplink.users, *received.shape[1:])
    check_writable(output, size=math.prod(shape) * received.dtype.itemsize)
    summary = Summary(np.zeros(len(received), bool), np.zeros(shape[:2], np.float32))

    def entries() -> Iterator[tuple[str, Array | Chunks]]:
        parts = _chunks(estimator, source, noise_variance, summary, advance)
        yield "channels", Chunks(shape, received.dtype, AXES["channels"], parts)
        summary.noise_variance = summary.noise_variance if noise_variance is None else noise_variance
        yield "noise_variance", np.array(summary.noise_variance)
        yield "expected_error", summary.expected_error
        yield "snapshot_expected_error", summary.errors
        yield "converged", summary.converged

    write_arrays(output, entries())
    return summary
