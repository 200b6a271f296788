"""The tracker: one snapshot in, channels out, and a memory that does not grow."""

import math
import numbers
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.errors import InputError
from igops.mimo.estimation.estimator import ChannelEstimate
from igops.mimo.receiver.messages import warn
from igops.mimo.receiver.snapshots import SnapshotReader, heard_pilots, mean_power
from igops.mimo.statistics.learned import COLUMNS_PER_USER, Statistics, prior_of
from igops.mimo.statistics.learning.threads import in_parallel
from igops.mimo.statistics.route import Options
from igops.mimo.system.delays import Band
from igops.mimo.system.pilots import pilot_matrix
from igops.mimo.system.uplink import Uplink
from igops.mimo.tracking.exchange import as_prior, as_tracks
from igops.mimo.tracking.findings import Findings
from igops.mimo.tracking.layout import Group, delay_phases, find_groups
from igops.mimo.tracking.prediction import Prediction, predict
from igops.mimo.tracking.snapshot import GroupEstimate, Setting
from igops.mimo.tracking.state import State
from igops.mimo.tracking.track import Track, wander
from igops.solver.result import worst_result
from igops.splits import Split, as_split

_LARGE = 2**14  # received values in a group, which repay a thread


class Tracker:
    """Estimates and predicts the channels of moving users from their pilots, one snapshot after another.

    It needs no statistics, no noise variance and no speeds.

    Parameters
    ----------
    uplink
        The system.
    snapshot_interval
        The usual time between snapshots, in seconds.
    split
        A ``Split`` or its name, or ``"mmse"`` for the exact dense solve. IC-SIGA if left out.
    statistics
        From ``learn`` or another tracker, to start from.
    """

    def __init__(
        self,
        uplink: Uplink,
        *,
        snapshot_interval: float,
        split: str | Split | None = None,
        statistics: Statistics | None = None,
    ) -> None:
        if not isinstance(uplink, Uplink):
            raise InputError(f"uplink must be an igops.Uplink, not a {type(uplink).__name__}.")
        if not _seconds("snapshot_interval", snapshot_interval) > 0:
            raise InputError(f"snapshot_interval must be above zero, not {snapshot_interval}. Give it in seconds.")
        self.uplink, self.snapshot_interval = uplink, float(snapshot_interval)
        self._options, self._slope = Options(split), Band.of(uplink).slope
        self._wander = wander(uplink, self.snapshot_interval)
        self._pilot_unit = float(np.abs(uplink.pilots).max())
        self._state = (
            State([Track.empty(uplink)] * uplink.users, {}) if statistics is None else _start(uplink, statistics)
        )
        self._groups: tuple[Array, list[Group]] = np.zeros(0), []
        self._findings = Findings(uplink)

    @property
    def snapshots(self) -> int:
        """The number of snapshots so far."""
        return self._state.snapshots

    @property
    def time(self) -> float | None:
        """That of the last snapshot, in seconds."""
        return self._state.time if self.snapshots else None

    def __repr__(self) -> str:
        paths = sum(len(track.paths) for track in self._state.tracks)
        return f"<Tracker: {paths} paths of {self.uplink.users} users, after {self.snapshots} snapshots>"

    def step(self, received: Any, *, pilots: Any = None, time: float | None = None) -> ChannelEstimate:
        """Take in one snapshot, and return every user's channel at its time. After an error, nothing has changed.

        Parameters
        ----------
        received
            (antenna, subcarrier). Zeros on all antennas mark a tone, or a snapshot, that was lost.
        pilots
            (user, subcarrier), if not the uplink's own. A user whose row is zeros is silent, and is predicted.
        time
            In seconds, and later than the last. Left out, it is ``snapshot_interval`` after the last, or 0 at first.
        """
        (values, sent, time), old = self._checked(received, pilots, time), self._state
        first = old.first if old.snapshots else time
        setting = Setting((time - first) / self.snapshot_interval, self._wander, self._options)
        groups = self._groups[1] if np.array_equal(sent, self._groups[0]) else find_groups(self.uplink, sent)
        unit = old.unit or math.sqrt(mean_power(values[None] * sent.any(axis=0))) / self._pilot_unit
        scale = 1 / (unit * self._pilot_unit or 1)

        def estimate(group: Group) -> GroupEstimate:
            own, noise = (values[:, group.tones] * scale).astype(np.complex64), old.noise.get(group.tones.tobytes())
            return GroupEstimate(group, own, [old.tracks[user] for user in group.users], noise, setting)

        estimates = in_parallel(estimate, groups, any(len(g.tones) * len(values) > _LARGE for g in groups))
        tracks, paths, errors = list(old.tracks), {}, np.ones(self.uplink.users)
        for found in estimates:
            for user, own, track in zip(found.group.users, found.paths(), found.tracks, strict=True):
                paths[user], tracks[user] = own, track
        for user in np.flatnonzero(~sent.any(axis=1)):
            foreseen = predict(tracks[user], setting.time, self._wander, self._slope)
            paths[user], errors[user] = foreseen[:2], foreseen.error
        channels = self._channels([paths[user] for user in range(len(tracks))], unit, values.dtype)
        for message in self._findings.messages(values, sent, old, estimates):
            warn(message)

        noise = {found.group.tones.tobytes(): found.noise for found in estimates} or old.noise
        self._state = State(tracks, noise, unit, first, time, old.snapshots + 1, values.dtype == np.complex128)
        self._groups = sent, groups
        results = [found.fit.result for found in estimates if found.fit and found.fit.result]
        worst, split = worst_result(results) if results else None, self._options.split or "ic-siga"
        return ChannelEstimate(
            channels,
            self._noise_variance(),
            worst is None or worst.converged,
            worst.iterations if worst else 0,
            worst.status if worst else "converged",
            "mmse" if split == "mmse" else as_split(split).name,
            partial(_expected_errors, self.uplink, estimates, errors),
        )

    def predict(self, ahead: float) -> Array:
        """Return (user, antenna, subcarrier) channels, ``ahead`` seconds after the last snapshot.

        What cannot be foreseen is left at zero. ``prediction_error`` says how much that is.
        """
        dtype = np.complex128 if self._state.double else np.complex64
        return self._channels([found[:2] for found in self._predictions(ahead)], self._state.unit, dtype)

    def prediction_error(self, ahead: float) -> Array:
        """Return the NMSE to expect of ``predict(ahead)``, (user,), as a ratio. At 1, nothing is foreseen."""
        return np.array([found.error for found in self._predictions(ahead)])

    def statistics(self) -> Statistics:
        """Return what is known of the users now, for a ``ChannelEstimator`` or a new tracker."""
        prior = as_prior(self.uplink, self._state.tracks, self._state.unit)
        if not len(prior.variance):
            raise InputError("The tracker has found no path yet. Give it snapshots that hold a signal.")
        most = max(int(np.bincount(prior.owner).max()), COLUMNS_PER_USER["columns"])
        return Statistics(prior, "columns", max(self.snapshots, 1), self._noise_variance() or None, most)

    def to_arrays(self) -> dict[str, Array]:
        """Return the system and the state as plain arrays, for ``from_arrays``."""
        interval = {"snapshot_interval": np.array(self.snapshot_interval)}
        return self.uplink.to_arrays() | interval | self._state.to_arrays(self.uplink)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], *, split: str | Split | None = None) -> "Tracker":
        """Return a tracker that goes on where the one of ``to_arrays`` stood. The split is no part of the state."""
        interval = np.ravel(arrays.get("snapshot_interval", ()))
        if interval.size != 1:
            raise InputError("The stored tracker has no valid 'snapshot_interval'. Start a new one.")
        tracker = cls(Uplink.from_arrays(arrays), snapshot_interval=interval.item(), split=split)
        tracker._state = State.from_arrays(tracker.uplink, arrays)
        return tracker

    def _noise_variance(self) -> float:
        levels = [noise.level for noise in self._state.noise.values()]
        return float(np.mean(levels or 0)) * (self._state.unit * self._pilot_unit) ** 2

    def _predictions(self, ahead: float) -> list[Prediction]:
        if _seconds("ahead", ahead) < 0:
            raise InputError(f"ahead must be zero or more seconds after the last snapshot, not {ahead}.")
        time = (self._state.time - self._state.first + ahead) / self.snapshot_interval
        return [predict(track, time, self._wander, self._slope) for track in self._state.tracks]

    def _channels(self, paths: list[tuple[Array, Array]], unit: float, dtype: Any) -> Array:
        channels = np.empty((len(paths), self.uplink.antennas, self.uplink.subcarriers), dtype)
        for out, (delay, gains) in zip(channels, paths, strict=True):
            np.matmul((gains.T * unit).astype(dtype), delay_phases(self._slope, delay), out=out)
        return channels

    def _checked(self, received: Any, pilots: Any, time: float | None) -> tuple[Array, Array, float]:
        uplink = self.uplink
        if np.ndim(received) == 3:
            raise InputError(
                f"received has shape {np.shape(received)}. Pass one (antenna, subcarrier) snapshot at a time."
            )
        values = SnapshotReader(uplink, "received", received).read(0, 1)
        if pilots is None:
            sent = uplink.pilots
        elif np.shape(pilots) == uplink.pilots.shape and not np.any(pilots):
            sent = 0 * uplink.pilots
        else:
            sent = pilot_matrix(pilots, uplink.pilots.shape)
        if time is None:
            time = 0.0 if self.time is None else self.time + self.snapshot_interval
        elif _seconds("time", time) <= (-math.inf if self.time is None else self.time):
            raise InputError(f"time is {time} s, and must be later than the last snapshot's, {self.time} s.")
        return values[0], heard_pilots(values, sent) / self._pilot_unit, float(time)


def _start(uplink: Uplink, statistics: Statistics) -> State:
    if not isinstance(statistics, Statistics):
        raise InputError(f"statistics must be an igops.Statistics, not a {type(statistics).__name__}.")
    if statistics.uplink.pilots.shape != uplink.pilots.shape or statistics.uplink.with_pilots(uplink.pilots) != uplink:
        raise InputError("The statistics are for another system. Pass statistics.uplink, or leave them out.")
    unit = math.sqrt(statistics.user_power.mean())
    return State(as_tracks(prior_of(statistics), unit), {}, unit)


def _seconds(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number of seconds, not {value!r}.")
    return float(value)


def _expected_errors(uplink: Uplink, estimates: list[GroupEstimate], errors: Array) -> Array:
    result, indices = errors.copy(), uplink.subcarrier_indices
    for found in estimates:
        sounded = np.concatenate([indices[other.group.tones] for other in estimates])
        result[found.group.users] = found.expected_errors(
            np.flatnonzero((indices >= sounded.min()) & (indices <= sounded.max()))
        )
    return result
