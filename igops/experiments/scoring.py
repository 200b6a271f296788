"""The second stage of a sweep: run one method at one SNR on a prepared case."""

import json
import time
from typing import Any, NamedTuple

import numpy as np

from igops.arrays import Array
from igops.experiments.baselines import Gamp, LeastSquares
from igops.experiments.cases import Case, Prepared, noise_variance_at, recorded_warnings
from igops.experiments.methods import AUTO, Method
from igops.experiments.rows import Outcome, mean_history, worst_status
from igops.mimo import ChannelEstimator, Statistics
from igops.mimo.channels.metrics import normalized_errors

_BATCH_ENTRIES = 1 << 23


class Point(NamedTuple):
    """One point of the grid."""

    case: Case
    method: Method
    snr_db: float
    history: bool = False

    @property
    def key(self) -> str:
        """The point's name in a journal."""
        return json.dumps([self.method.label, self.snr_db, *self.case])


class _History:
    """Scores each iterate, and keeps the time that takes out of the estimator's."""

    def __init__(self, truth: Array) -> None:
        self.truth, self.seconds = truth, 0.0
        self.errors: list[float] = []

    def __call__(self, channels: Array) -> None:
        start = time.perf_counter()
        self.errors.append(float(normalized_errors(channels, self.truth).mean()))
        self.seconds += time.perf_counter() - start


def build_estimator(statistics: Statistics, method: Method, snapshots: int) -> Any:
    """Return the estimator that ``method`` stands for, prepared for that many snapshots."""
    if method.split == "ls":
        return LeastSquares(statistics.uplink)
    if method.split == "gamp":
        return Gamp(statistics, **method.options())
    if method.split == "mmse":
        return ChannelEstimator(statistics, split="mmse")
    split = None if method.split == AUTO else method.split
    return ChannelEstimator(statistics, split=split, plan_for=snapshots, **method.options())


def score(prepared: Prepared, point: Point) -> Outcome:
    """Estimate the held-out channels from simulated pilots, a batch at a time."""
    method = point.method
    signals = range(prepared.signals)[: method.snapshots]
    size = max(1, _BATCH_ENTRIES // prepared.held_out[0].size)
    batches = [signals[start : start + size] for start in range(0, len(signals), size)]
    # GAMP has no way to find the noise variance, so it is always told.
    told = not prepared.protocol.unknown_noise or method.split == "gamp"
    noise_variance = noise_variance_at(point.snr_db) if told else None
    errors, histories, endings = [], [], []
    with recorded_warnings() as notes:
        start = time.perf_counter()
        estimator = build_estimator(prepared.statistics, method, len(signals))
        seconds = time.perf_counter() - start
        for batch in batches:
            truth, received = prepared.simulate(batch, point.snr_db)
            history = _History(truth)
            start = time.perf_counter()
            estimate = estimator.estimate(
                received, noise_variance=noise_variance, callback=history if point.history else None
            )
            seconds += time.perf_counter() - start - history.seconds
            errors.append(normalized_errors(estimate.channels, truth))
            histories.append(history.errors if estimate.iterations else [])
            endings.append((int(estimate.iterations), estimate.status, estimate.method))
            del estimate
    iterations, statuses, routes = zip(*endings, strict=True)
    error = np.concatenate(errors).astype(float)  # (snapshot, user)
    return Outcome(
        snapshot_errors=error.mean(axis=1).tolist(),
        user_errors=error.mean(axis=0).tolist(),
        history=mean_history(histories, list(map(len, batches))) if all(histories) else None,
        iterations=max(iterations),
        status=worst_status(statuses),
        method=", ".join(dict.fromkeys(routes)),
        kind=prepared.statistics.kind,
        unknowns=len(prepared.statistics.prior_variance),
        seconds=seconds,
        learning_seconds=prepared.learning_seconds,
        warnings=prepared.warnings + notes,
    )
