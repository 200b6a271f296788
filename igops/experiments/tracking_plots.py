"""Plots of a tracker's run: its errors against time and speed, and each user's delays."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.fft

from igops.arrays import Array, squared_magnitude
from igops.experiments.rows import decibels
from igops.experiments.style import COLOURS, DASHES, MARKERS, journal_style, new_figure
from igops.experiments.tracking import TrackingScore
from igops.mimo import Uplink
from igops.mimo.system.delays import Band

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TIMES, _RANGE_DB = 400, 40


def plot_tracking(scores: Sequence[TrackingScore]) -> "Figure":
    """Plot NMSE against time for each speed in the first run, and against speed in every run."""
    with journal_style():
        figure, first = new_figure(7.0, 2.9), scores[0]
        over_time, over_speed = figure.subplots(1, 2, sharey=True)
        times = first.interval * np.arange(len(first.seconds))
        groups = {speed: users for speed, users in first.by_speed().items() if speed is not None} or first.by_speed()
        for index, (speed, users) in enumerate(groups.items()):
            label, colour = "all users" if speed is None else f"{speed:g} km/h", COLOURS[index % len(COLOURS)]
            over_time.plot(times, decibels(first.estimated[:, users].mean(axis=1)), color=colour, label=label)
        over_time.set(xlabel="Time (s)", ylabel="NMSE (dB)", title=f"Estimates at an SNR of {first.snr_db:g} dB")
        over_time.legend(ncols=2)
        for index, score in enumerate(scores):
            rows = score.rows()[:-1] or score.rows()
            speeds = ["unknown" if row["speed_kmh"] is None else row["speed_kmh"] for row in rows]
            run = f", {score.split}, {score.snr_db:g} dB" * (len(scores) > 1)
            names = {"predicted_nmse_db": f"{1e3 * score.interval:g} ms ahead", "nmse_db": "estimated"}
            for (key, name), dash, marker in zip(names.items(), DASHES[1::-1], MARKERS, strict=False):
                colour = COLOURS[-1 - index % len(COLOURS)]
                over_speed.plot(speeds, [row[key] for row in rows], dash, marker=marker, color=colour, label=name + run)
        over_speed.set(xlabel="Speed (km/h)", title=f"From snapshot {first.settled} on")
        over_speed.legend()
    return figure


class DelayProfiles:
    """Each user's power over delay and time, gathered into a picture of bounded size."""

    def __init__(self, uplink: Uplink, snapshots: int) -> None:
        self._uplink, self._stride, self._seen = uplink, math.ceil(snapshots / _MOST_TIMES), 0
        self._taps = np.arange(-(uplink.taps // 4) - 1, uplink.taps * 5 // 4 + 1)
        self.power = np.zeros((uplink.users, len(self._taps), math.ceil(snapshots / self._stride)), np.float32)
        """(user, tap, time)."""
        self._unit = 0.0

    def add(self, channels: Array) -> None:
        """Take in the next (user, antenna, subcarrier) channels."""
        uplink, (column, skipped) = self._uplink, divmod(self._seen, self._stride)
        self._seen, self._unit = self._seen + 1, self._unit or float(np.abs(channels).max())
        if skipped or not self._unit:
            return
        spread, weights = (
            np.zeros((uplink.antennas, uplink.delay_bins), np.complex64),
            Band.of(uplink).taper / self._unit,
        )
        for own, power in zip(channels, self.power, strict=True):
            spread[:, uplink.subcarrier_indices % uplink.delay_bins] = own * weights
            power[:, column] = squared_magnitude(scipy.fft.ifft(spread)[:, self._taps % uplink.delay_bins]).sum(axis=0)

    def plot(self, times: Array, expected_error: Array) -> "Figure":
        """Plot a panel for each user, and under them the (snapshot, user) expected error.

        That is masked where a user was silent, and one who always was is left out.
        """
        sounded, expected_error = ~np.ma.getmaskarray(expected_error), np.ma.getdata(expected_error)
        heard = np.flatnonzero(sounded.any(axis=0))
        users, delays = max(len(heard), 1), 1e6 * self._uplink.tap_spacing * self._taps
        columns = min(users, 4 if users <= 24 else 8)
        rows, shown = math.ceil(users / columns), times[:: self._stride]
        with journal_style():
            figure = new_figure(max(7.0, 1.75 * columns), 2.2 + 1.5 * rows)
            top, bottom = np.ravel(figure.subfigures(2, 1, height_ratios=[1.5 * rows + 0.3, 1.9], squeeze=False))
            panels = top.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
            errors = bottom.subplots()
            for user, axes, power in zip(heard, panels.ravel(), self.power[heard], strict=False):
                level = decibels(power.astype(float) / (power.max() or 1))
                image = axes.pcolormesh(shown, delays, level, vmin=-_RANGE_DB, vmax=0, rasterized=True)
                axes.set_title(f"User {user}", color=COLOURS[user % len(COLOURS)])
                style = {"color": COLOURS[user % len(COLOURS)], "linestyle": DASHES[user // len(COLOURS) % len(DASHES)]}
                errors.plot(times[sounded[:, user]], decibels(expected_error[sounded[:, user], user]), **style)
            for axes in panels.ravel()[users:]:
                axes.set_visible(False)
            top.supylabel("Delay (µs)", fontsize=9)
            if len(heard):
                top.colorbar(image, ax=panels, label="dB from the user's peak")
            errors.set(xlabel="Time (s)", ylabel="Expected NMSE (dB)")
        return figure
