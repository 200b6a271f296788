"""The tracker: one snapshot in, channels out, and a memory that does not grow."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.checks import finite_array
from igops.errors import InputError
from igops.mimo.inference.estimate import ChannelEstimate
from igops.mimo.learning.alarms import Alarms
from igops.mimo.learning.stream import advance
from igops.mimo.model.exchange import as_tracks, state_prior
from igops.mimo.model.forecast import Forecast, Predicted, as_forecast, band_errors, errors_of, predict_user, write
from igops.mimo.model.former_files import migrated
from igops.mimo.model.readout import channel_array, chosen_tones
from igops.mimo.model.schema import VERSION, invalid, state_from_arrays, state_to_arrays
from igops.mimo.model.state import State
from igops.mimo.model.sub_band import SubBand
from igops.mimo.model.track import Track
from igops.mimo.receiver.messages import warn
from igops.mimo.receiver.snapshots import SnapshotReader, mean_powers
from igops.mimo.statistics import COLUMNS_PER_USER, Statistics, prior_of
from igops.mimo.system.pilots import pilot_matrix
from igops.mimo.system.uplink import Uplink
from igops.resources import serial_blas
from igops.solver.options import Options
from igops.splits import Split, as_split
from igops.threads import in_parallel

_LARGE = 2**16  # entries of one user's channel, which repay a thread: a choice that changes no result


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
        self.uplink, self.snapshot_interval, self._options = uplink, float(snapshot_interval), Options(split)
        whole = SubBand(uplink, np.arange(uplink.subcarriers), chosen_tones(uplink, tones))
        self._state, self._alarms = _start(whole, self.snapshot_interval, statistics), Alarms()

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
        return self._state.whole.read.copy()

    def __repr__(self) -> str:
        paths = sum(len(track.paths) for user in self._state.users for track in user.tracks.values())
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
        (values, power, sent, time), old = self._checked(received, pilots, time), self._state
        channels = self._channels(values.dtype, out)
        with serial_blas():
            step = advance(old, values, power, sent, time, self._options, channels)
            for message in self._alarms.messages(values, old, step):
                warn(message)
        self._state = step.state
        endings = [(end.status, end.iterations) for found in step.updates if found.fit for end in found.fit.endings]
        status, iterations = max(endings, key=lambda end: (end[0] != "converged", end[1]), default=("converged", 0))
        split = self._options.split or "ic-siga"
        return ChannelEstimate(
            channels,
            step.state.noise_variance([update.noise for update in step.updates]),
            status == "converged",
            iterations,
            status,
            "mmse" if split == "mmse" else as_split(split).name,
            step.expected_errors,
            step.report,
        )

    def predict(self, ahead: float, *, out: Any = None) -> Array:
        """Return (user, antenna, subcarrier) channels, ``ahead`` seconds after the last snapshot.

        What cannot be predicted is left at zero. ``prediction_error`` says how much that is. ``out`` is as in ``step``.
        """
        channels = self._channels(np.dtype(np.complex128 if self._state.double else np.complex64), out)
        self._predict(ahead, channels, as_received=True)
        if message := self._alarms.unpredictable(self._state, channels):
            warn(message)
        return channels

    def forecast(self, ahead: float, *, out: Any = None) -> Forecast:
        """Return the channels ``ahead`` seconds after the last snapshot, up to each terminal's next phase and timing.

        No precoder needs those, so this is what to give ``igops.precode``. ``out`` is as in ``step``.
        """
        channels = self._channels(np.dtype(np.complex128 if self._state.double else np.complex64), out)
        return as_forecast(self._state, channels, self._predict(ahead, channels, as_received=False))

    def prediction_error(self, ahead: float) -> Array:
        """Return the NMSE to expect of ``predict(ahead)``, (user,), as a ratio. At 1, nothing is predicted."""
        return band_errors(self._state, list(map(errors_of, self._predict(ahead, None, as_received=True))))

    def statistics(self) -> Statistics:
        """Return what is known of the users now, for a ``ChannelEstimator`` or a new tracker."""
        prior = state_prior(self._state)
        if not len(prior.variance):
            raise InputError("The tracker has found no path yet. Give it snapshots that hold a signal.")
        most = max(int(np.bincount(prior.owner).max()), COLUMNS_PER_USER["columns"])
        return Statistics(prior, "columns", max(self.snapshots, 1), self._state.noise_variance([]) or None, most)

    def to_arrays(self) -> dict[str, Array]:
        """Return the system and the state as plain arrays, for ``from_arrays``."""
        header = {"tracker_version": np.array(VERSION), "snapshot_interval": np.array(self.snapshot_interval)}
        return header | self.uplink.to_arrays() | state_to_arrays(self._state)

    @classmethod
    def from_arrays(
        cls, arrays: Mapping[str, Any], *, split: str | Split | None = None, tones: Any = None
    ) -> "Tracker":
        """Return a tracker that goes on where the one of ``to_arrays`` stood. The options are no part of that."""
        interval, version = np.ravel(arrays.get("snapshot_interval", ())), np.ravel(arrays.get("tracker_version", 2))
        if version.tolist() not in ([known] for known in range(1, VERSION + 1)):
            raise InputError(f"The stored tracker has version {version}, and 1 to {VERSION} are known. Upgrade igops.")
        if interval.size != 1:
            raise invalid("snapshot_interval")
        tracker = cls(Uplink.from_arrays(arrays), snapshot_interval=interval.item(), split=split, tones=tones)
        entries = arrays if "track_user" in arrays or version == VERSION else migrated(tracker.uplink, arrays)
        tracker._state = state_from_arrays(tracker._state, entries)
        return tracker

    def _channels(self, dtype: np.dtype[Any], out: Any) -> Array:
        return channel_array((self.uplink.users, self.uplink.antennas, len(self._state.whole.read)), dtype, out)

    def _predict(self, ahead: float, channels: Array | None, *, as_received: bool) -> list[Predicted]:
        if _seconds("ahead", ahead) < 0:
            raise InputError(f"ahead must be zero or more seconds after the last snapshot, not {ahead}.")
        state, time = self._state, self._state.time - self._state.first + ahead

        def predict(user: int) -> Predicted:
            pieces = predict_user(state.users[user], time, state.interval, as_received=as_received)
            if channels is not None:
                write(pieces, state.unit, channels[user])
            return pieces

        return in_parallel(predict, range(len(state.users)), self.uplink.antennas * self.uplink.subcarriers > _LARGE)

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


def _start(whole: SubBand, interval: float, statistics: Statistics | None) -> State:
    uplink = whole.system
    if statistics is None:
        return State.of(whole, interval, [Track.empty(uplink, interval)] * uplink.users)
    if not isinstance(statistics, Statistics):
        raise InputError(f"statistics must be an igops.Statistics, not a {type(statistics).__name__}.")
    if statistics.uplink.pilots.shape != uplink.pilots.shape or statistics.uplink.with_pilots(uplink.pilots) != uplink:
        raise InputError("The statistics are for another system. Pass statistics.uplink, or leave them out.")
    unit = math.sqrt(statistics.user_power.mean())
    return State.of(whole, interval, as_tracks(prior_of(statistics), unit, interval), unit)


def _seconds(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number of seconds, not {value!r}.")
    return float(value)
