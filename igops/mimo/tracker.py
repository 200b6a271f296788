"""The tracker: one snapshot in, channels out, and a memory that does not grow."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.checks import finite_array
from igops.errors import InputError
from igops.mimo.inference.estimate import ChannelEstimate
from igops.mimo.learning.alarms import Alarms
from igops.mimo.learning.group_update import GroupUpdate, Setting
from igops.mimo.learning.hop_boundaries import HopBoundaries
from igops.mimo.learning.hops import Hops
from igops.mimo.learning.state import state_from_arrays, state_to_arrays
from igops.mimo.learning.stream import State, Stream
from igops.mimo.learning.user_update import UpdatedUser
from igops.mimo.model.exchange import as_prior, as_tracks
from igops.mimo.model.prediction import Prediction, predict
from igops.mimo.model.prior import Prior
from igops.mimo.model.readout import Readout, chosen_tones
from igops.mimo.model.track import Track, process_noise
from igops.mimo.receiver.messages import warn
from igops.mimo.receiver.snapshots import SnapshotReader, heard_pilots, mean_powers
from igops.mimo.statistics import COLUMNS_PER_USER, Statistics, prior_of
from igops.mimo.system.delays import Band
from igops.mimo.system.pilots import pilot_matrix
from igops.mimo.system.uplink import Uplink
from igops.resources import serial_blas
from igops.solver.options import Options
from igops.splits import Split, as_split
from igops.threads import in_parallel

_LARGE = 2**16  # entries of one user's channel, which repay a thread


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
    tones
        The subcarriers on which to return channels, as a slice, positions or a mask: ``slice(6, None, 12)`` gives one
        value for each resource block. All pilots are used either way.
    """

    def __init__(
        self,
        uplink: Uplink,
        *,
        snapshot_interval: float,
        split: str | Split | None = None,
        statistics: Statistics | None = None,
        tones: Any = None,
    ) -> None:
        if not isinstance(uplink, Uplink):
            raise InputError(f"uplink must be an igops.Uplink, not a {type(uplink).__name__}.")
        if not _seconds("snapshot_interval", snapshot_interval) > 0:
            raise InputError(f"snapshot_interval must be above zero, not {snapshot_interval}. Give it in seconds.")
        self.uplink, self._options, self._slope = uplink, Options(split), Band.of(uplink).slope
        self._set_interval(float(snapshot_interval))
        self._stream, self._readout = Stream(uplink), Readout(uplink, chosen_tones(uplink, tones))
        self._state = (
            State([Track.empty(uplink)] * uplink.users, {}) if statistics is None else _start(uplink, statistics)
        )
        self._alarms, build = Alarms(uplink), partial(_part_tracker, split)
        self._hops = Hops(uplink, self._readout.tones, self.snapshot_interval, build, HopBoundaries.empty(uplink.users))

    @property
    def snapshots(self) -> int:
        """The number of snapshots so far."""
        return self._state.snapshots

    @property
    def time(self) -> float | None:
        """That of the last snapshot, in seconds."""
        return self._state.time if self.snapshots else None

    @property
    def tones(self) -> Array:
        """The positions, on the uplink's subcarrier axis, of the tones that channels are returned on."""
        return self._readout.tones.copy()

    def __repr__(self) -> str:
        paths = sum(len(track.paths) for own in self._with_parts() for track in own._state.tracks)
        return f"<Tracker: {paths} paths of {self.uplink.users} users, after {self.snapshots} snapshots>"

    def step(self, received: Any, *, pilots: Any = None, time: float | None = None, out: Any = None) -> ChannelEstimate:
        """Take in one snapshot, and return every user's channel at its time. After an error, nothing has changed.

        Parameters
        ----------
        received
            (antenna, subcarrier). Zeros on all antennas mark a tone, or a snapshot, that was lost.
        pilots
            (user, subcarrier), if not the uplink's own. A user whose row is zeros is silent, and is predicted.
            One who hops is estimated on this hop, and predicted on the others.
        time
            In seconds, and later than the last. Left out, it is ``snapshot_interval`` after the last, or 0 at first.
        out
            An array for the channels, such as an earlier estimate's, which spares a new one.
        """
        return self._step(received, pilots, time, out, may_hop=True)

    def _step(self, received: Any, pilots: Any, time: float | None, out: Any, *, may_hop: bool) -> ChannelEstimate:
        (values, power, declared, time), old = self._checked(received, pilots, time), self._state
        sent, narrow = declared, self._hops.among(declared) if may_hop else []
        if narrow:
            sent = declared.copy()
            sent[np.concatenate([users for users, _ in narrow])] = 0
        sent = sent if power.all() else heard_pilots(power[None, None], sent)
        first, channels = old.first if old.snapshots else time, self._readout.target(values.dtype, out)
        setting = Setting((time - first) / self.snapshot_interval, self._process_noise, self._options)
        groups, errors = self._stream.groups(sent), np.ones(self.uplink.users)

        def deliver(user: int, outcome: UpdatedUser, unit: float) -> None:
            self._readout.write(outcome.delay, outcome.gains, unit, channels[user])

        hops, parts = self._hops.stepped(narrow, values, declared, time) if narrow else (self._hops, {})
        with serial_blas():
            step = self._stream.step(old, values, power, groups, setting, deliver)
            silent = sorted(set(range(len(errors))).difference(*(group.users.tolist() for group in groups)))
            errors[silent] = self._foresee(silent, setting.time, step.unit, channels)
            for message in self._alarms.messages(values, sent, old, step):
                warn(message)
        double = values.dtype == np.complex128
        self._state = State(step.tracks, step.noise, step.unit, first, time, old.snapshots + 1, double)
        self._hops, with_parts = hops, hops.lay_over(channels, time, self._heard(), parts)
        endings = [(end.status, end.iterations) for found in step.estimates if found.fit for end in found.fit.endings]
        endings += [(part.status, part.iterations) for part in parts.values()]
        status, iterations = max(endings, key=lambda end: (end[0] != "converged", end[1]), default=("converged", 0))
        split = self._options.split or "ic-siga"
        return ChannelEstimate(
            channels,
            self._noise_variance(),
            status == "converged",
            iterations,
            status,
            "mmse" if split == "mmse" else as_split(split).name,
            partial(_expected_errors, self._readout, step.estimates, errors, with_parts),
        )

    def predict(self, ahead: float, *, out: Any = None) -> Array:
        """Return (user, antenna, subcarrier) channels, ``ahead`` seconds after the last snapshot.

        What cannot be foreseen is left at zero. ``prediction_error`` says how much that is. ``out`` is as in ``step``.
        """
        time, dtype = self._later(ahead), np.dtype(np.complex128 if self._state.double else np.complex64)
        channels = self._readout.target(dtype, out)
        self._foresee(range(self.uplink.users), time, self._state.unit, channels)
        self._hops.lay_over(channels, self._state.time + ahead, self._heard(), {})
        return channels

    def prediction_error(self, ahead: float) -> Array:
        """Return the NMSE to expect of ``predict(ahead)``, (user,), as a ratio. At 1, nothing is foreseen."""
        whole = np.array(self._foresee(range(self.uplink.users), self._later(ahead), 0, None))
        return self._hops.lay_over(None, self._state.time + ahead, self._heard(), {})(whole)

    def statistics(self) -> Statistics:
        """Return what is known of the users now, for a ``ChannelEstimator`` or a new tracker."""
        prior = self._hops.joined(self._prior(), self._heard())
        if not len(prior.variance):
            raise InputError("The tracker has found no path yet. Give it snapshots that hold a signal.")
        most = max(int(np.bincount(prior.owner).max()), COLUMNS_PER_USER["columns"])
        return Statistics(prior, "columns", max(self.snapshots, 1), self._noise_variance() or None, most)

    def to_arrays(self) -> dict[str, Array]:
        """Return the system and the state as plain arrays, for ``from_arrays``."""
        interval = {"snapshot_interval": np.array(self.snapshot_interval)}
        return self.uplink.to_arrays() | interval | state_to_arrays(self._state, self.uplink) | self._hops.to_arrays()

    @classmethod
    def from_arrays(
        cls, arrays: Mapping[str, Any], *, split: str | Split | None = None, tones: Any = None
    ) -> "Tracker":
        """Return a tracker that goes on where the one of ``to_arrays`` stood. The options are no part of that."""
        interval = np.ravel(arrays.get("snapshot_interval", ()))
        if interval.size != 1:
            raise InputError("The stored tracker has no valid 'snapshot_interval'. Start a new one.")
        tracker = cls(Uplink.from_arrays(arrays), snapshot_interval=interval.item(), split=split, tones=tones)
        tracker._load(arrays)
        return tracker

    def _load(self, arrays: Mapping[str, Any]) -> None:
        self._state, self._hops = state_from_arrays(self.uplink, arrays), self._hops.from_arrays(arrays)

    def _set_interval(self, seconds: float) -> None:
        self.snapshot_interval, self._process_noise = seconds, process_noise(self.uplink, seconds)

    def _predicted(self, user: int, time: float, factor: complex | None) -> Prediction:
        moment = (time - self._state.first) / self.snapshot_interval
        return predict(self._state.tracks[user], moment, self._process_noise, self._slope, factor)

    def _with_parts(self) -> list["Tracker"]:
        return [self, *(part.tracker for part in self._hops.parts)]

    def _heard(self) -> Array:
        """Return when each user last sounded the whole band, in seconds, or minus infinity."""
        last = [track.times[-1] if track.soundings else -math.inf for track in self._state.tracks]
        return self._state.first + np.array(last) * self.snapshot_interval

    def _prior(self) -> Prior:
        return as_prior(self.uplink, self._state.tracks, self._state.unit)

    def _noise_variance(self) -> float:
        levels = [level for own in self._with_parts() if (level := own._stream.noise_variance(own._state))]
        return sum(levels) / max(len(levels), 1)

    def _later(self, ahead: float) -> float:
        if _seconds("ahead", ahead) < 0:
            raise InputError(f"ahead must be zero or more seconds after the last snapshot, not {ahead}.")
        return (self._state.time - self._state.first + ahead) / self.snapshot_interval

    def _foresee(self, users: Sequence[int], time: float, unit: float, channels: Array | None) -> list[float]:
        """Write the predictions of some users into their ``channels``, and return their expected errors."""

        def foresee(user: int) -> float:
            found = predict(self._state.tracks[user], time, self._process_noise, self._slope)
            if channels is not None:
                self._readout.write(found.delay, found.gains, unit, channels[user])
            return found.error

        return in_parallel(foresee, users, self.uplink.antennas * self.uplink.subcarriers > _LARGE) if users else []

    def _checked(self, received: Any, pilots: Any, time: float | None) -> tuple[Array, Array, Array, float]:
        uplink = self.uplink
        if np.ndim(received) == 3:
            raise InputError(
                f"received has shape {np.shape(received)}. Pass one (antenna, subcarrier) snapshot at a time."
            )
        plain = type(received) is np.ndarray and received.dtype in (np.complex64, np.complex128)
        if not (plain and received.shape == (uplink.antennas, uplink.subcarriers)):
            received = SnapshotReader(uplink, "received", received).read(0, 1)[0]
        values = np.require(received, np.complex64 if received.dtype == np.complex64 else complex, ["C", "W", "A"])
        if not np.isfinite(power := mean_powers(values)[0]).all():
            finite_array("received", values)
            raise InputError("received is too large to be squared. Rescale its units.")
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
        return values, power, sent, float(time)


def _part_tracker(
    split: str | Split | None, uplink: Uplink, names: Array, tones: Array | None, interval: float
) -> Tracker:
    tracker = Tracker(uplink, snapshot_interval=interval, split=split, tones=tones)
    tracker._alarms = Alarms(uplink, names)
    return tracker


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


def _expected_errors(
    readout: Readout, estimates: list[GroupUpdate], errors: Array, with_parts: Callable[[Array], Array]
) -> Array:
    result = errors.copy()
    if estimates:
        band = readout.between(np.concatenate([found.group.tones for found in estimates]))
        large = estimates[0].group.uplink.antennas * len(band.slope) > _LARGE
        expected = in_parallel(lambda found: found.expected_errors(band), estimates, large)
        for found, own in zip(estimates, expected, strict=True):
            result[found.group.users] = own
    return with_parts(result)
