"""The first stage of a sweep: draw a drop, learn its statistics, and keep the snapshots to score."""

import math
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from igops import errors
from igops.arrays import Array
from igops.checks import whole_number
from igops.errors import IgopsWarning, InputError
from igops.experiments.lazy import LazyChannels
from igops.experiments.sources import Source
from igops.mimo import Statistics, Uplink, learn

_CHANNELS, _TRAINING_NOISE, _SCORING_NOISE, _PILOTS = range(4)
# Training snapshots up to this size are held in memory. Longer recordings are read again on each pass.
_TRAINING_BYTES = 300e6


@dataclass(frozen=True, kw_only=True)
class Protocol:
    """How a sweep learns and scores.

    Parameters
    ----------
    training_fraction
        Statistics are learned on this leading share of the snapshots. The rest are held out.
    score_every
        Score every n-th held-out snapshot.
    signals
        How many received signals to score. Beyond the held-out snapshots, these come round again with
        fresh noise. By default each is used once.
    clip
        Drop the paths that arrive after the last delay tap, so that the paper's model can hold.
    training_snr_db
        Learn from pilots received at this SNR, with the noise variance unknown. By default learning is
        given the true channels, which is the favourable case.
    hopping
        Change the pilots between those training snapshots.
    unknown_noise
        Do not tell the estimator the noise variance of the signals that it is scored on.
    columns_per_user
        As for ``learn``.
    """

    training_fraction: float = 0.8
    score_every: int = 1
    signals: int | None = None
    clip: bool = False
    training_snr_db: float | None = None
    hopping: bool = False
    unknown_noise: bool = False
    columns_per_user: int | None = None

    def __post_init__(self) -> None:
        if not 0 < self.training_fraction < 1:
            raise InputError(f"training_fraction must lie between 0 and 1, not {self.training_fraction}.")
        for name in ("score_every", "signals", "columns_per_user"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name)))
        if self.training_snr_db is not None:
            noise_variance_at(self.training_snr_db)
        elif self.hopping:
            raise InputError("Hopping applies to learning from pilots. Give the training SNR too.")

    def divide(self, snapshots: int) -> tuple[range, range]:
        """Return the snapshots to learn from and the snapshots to score. They never overlap."""
        edge = min(max(math.floor(self.training_fraction * snapshots + 1e-9), 1), snapshots - 1)
        return range(edge), range(edge, snapshots, self.score_every)[: self.signals]


class Case(NamedTuple):
    """The part of a grid point that decides the statistics."""

    drop: int
    users: int
    kind: str


@dataclass(frozen=True)
class Setting:
    """What every case of a sweep shares."""

    source: Source
    uplink: Uplink
    protocol: Protocol
    seed: int

    def channel_seed(self, drop: int) -> int:
        """Return the seed of a drop's channels."""
        return int(_seed(self.seed, _CHANNELS, drop).generate_state(1)[0] >> 1)


@dataclass(frozen=True)
class Prepared:
    """A case, ready to score."""

    case: Case
    protocol: Protocol
    seed: int
    statistics: Statistics
    held_out: Array  # (snapshot, user, antenna, subcarrier)
    learning_seconds: float = 0.0
    warnings: list[tuple[str, str]] = field(default_factory=list)

    @property
    def signals(self) -> int:
        """How many received signals there are to score."""
        return self.protocol.signals or len(self.held_out)

    def simulate(self, signals: range, snr_db: float) -> tuple[Array, Array]:
        """Return the true channels and the received pilots of ``signals``."""
        truth = self.held_out[np.array(signals) % len(self.held_out)]
        seeds = [_seed(self.seed, _SCORING_NOISE, self.case.drop, signal) for signal in signals]
        return truth, _receive(self.statistics.uplink, truth, snr_db, seeds, None)


def noise_variance_at(snr_db: float) -> float:
    """Return σ² for users of unit power."""
    # Single-precision channels cannot show noise beyond this range.
    if not -120 <= snr_db <= 120:
        raise InputError(f"An SNR of {snr_db} dB is outside −120 to 120. Give it in decibels.")
    return float(10 ** (-snr_db / 10))


def prepare(setting: Setting, case: Case) -> Prepared:
    """Learn the statistics of ``case`` from its leading snapshots."""
    protocol, uplink = setting.protocol, setting.uplink.with_users(case.users)
    training, scored = protocol.divide(setting.source.snapshots)
    with recorded_warnings() as notes:
        seed = setting.channel_seed(case.drop)
        channels = setting.source.drop(uplink, seed, shuffle=case.drop > 0, clip=protocol.clip)
        inputs = _training_inputs(setting, case, uplink, channels.take(training))
        start = time.perf_counter()
        statistics = learn(uplink, kind=case.kind, columns_per_user=protocol.columns_per_user, **inputs)
        seconds = time.perf_counter() - start
        del inputs
        held_out = channels.take(scored).load()
    return Prepared(case, protocol, setting.seed, statistics, held_out, seconds, notes)


@contextmanager
def recorded_warnings() -> Iterator[list[tuple[str, str]]]:
    """Collect igops' warnings as (class name, message), so that they can travel with a result."""
    notes: list[tuple[str, str]] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IgopsWarning)
        yield notes
    for warning in caught:
        if not issubclass(warning.category, IgopsWarning):
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
        elif (note := (warning.category.__name__, str(warning.message))) not in notes:
            notes.append(note)


def warn_again(notes: Iterable[Sequence[str]]) -> None:
    """Give each distinct one of some ``recorded_warnings``, at the line that called the caller."""
    for category, message in dict.fromkeys(map(tuple, notes)):
        warnings.warn(message, getattr(errors, category, IgopsWarning), stacklevel=3)


def _training_inputs(setting: Setting, case: Case, uplink: Uplink, training: LazyChannels) -> dict:
    snr_db, count = setting.protocol.training_snr_db, len(training)
    if snr_db is None:
        fits = 8 * math.prod(training.shape) <= _TRAINING_BYTES
        return {"channels": training.load() if fits else training}
    pilots = None
    if setting.protocol.hopping:
        pilots = uplink.hopping_pilots(count, _seed(setting.seed, _PILOTS, case.drop))
    seeds = [_seed(setting.seed, _TRAINING_NOISE, case.drop, snapshot) for snapshot in range(count)]
    received = [
        _receive(uplink, training[part], snr_db, seeds[part], None if pilots is None else pilots[part])
        for part in training.chunks()
    ]
    return {"received": np.concatenate(received), "pilots": pilots}


def _seed(seed: int, *place: int) -> np.random.SeedSequence:
    """Return the seed of one place in the grid, whatever else the grid holds and wherever it runs.

    Split, kind and SNR are no part of a place. They are compared on the same noise, only scaled.
    """
    return np.random.SeedSequence(seed, spawn_key=place)


def _receive(
    uplink: Uplink, channels: Array, snr_db: float, seeds: list[np.random.SeedSequence], pilots: Array | None
) -> Array:
    noise_variance = noise_variance_at(snr_db)
    return np.concatenate(
        [
            uplink.receive(
                channels[n : n + 1], noise_variance, seed=seed, pilots=None if pilots is None else pilots[n : n + 1]
            )
            for n, seed in enumerate(seeds)
        ]
    )
