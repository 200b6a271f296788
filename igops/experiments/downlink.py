"""Scores the downlink of users who move, and who sound as handsets do, beside simpler receivers."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from igops.arrays import Array
from igops.checks import whole_number
from igops.errors import InputError
from igops.experiments.style import COLOURS, DASHES, MARKERS, journal_style, new_figure
from igops.experiments.tracking import users_by_speed
from igops.experiments.window import FftWindow
from igops.mimo import HandsetFaults, Tracker, Uplink, precode, spectral_efficiency
from igops.splits import Split

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS = {
    "window": "FFT window",
    "wiener": "Wiener filter",
    "forecast": "igops forecast",
    "precode": "igops precode",
    "perfect": "Perfect knowledge",
}
"""Each method's key in a row, and its name. All but "precode" use regularised zero forcing."""
_BLOCK = 12  # subcarriers of a resource block, which share a precoder


@dataclass(frozen=True)
class DownlinkCase:
    """``snapshots`` lie ``interval`` seconds apart. Every ``period`` seconds, all users sound one of ``hops`` parts."""

    snapshots: int
    interval: float
    period: float
    hops: int = 1
    snr_db: float = 0.0
    downlink_snr_db: float = 10.0  # the total power over a user's noise, through a channel of unit gain

    def __post_init__(self) -> None:
        ratio = self.period / self.interval
        if not (0.5 < ratio < np.inf and abs(ratio - round(ratio)) < 1e-6):
            raise InputError(f"--period is {self.period:g}. Give a multiple of {self.interval:g} seconds.")
        if whole_number("--hops", self.hops) * round(ratio) > self.settled:
            raise InputError(
                f"Sounding the band takes {self.hops * self.period:g} s, which is over half of the run. "
                "Give a shorter --period, in seconds, or more --snapshots."
            )
        if not abs(self.downlink_snr_db) <= 200:
            raise InputError("--downlink-snr must be in decibels, from -200 to 200.")

    @property
    def settled(self) -> int:
        """The first snapshot that is scored."""
        return self.snapshots // 2

    def windows(self, uplink: Uplink) -> list[tuple[slice, FftWindow]]:
        """Return each hop's subcarriers and its window, in the order of sounding: the even hops, and then the odd."""
        width, rest = divmod(uplink.subcarriers, self.hops)
        if rest or width % _BLOCK:
            raise InputError(
                f"{uplink.subcarriers} subcarriers do not make {self.hops} hop(s) of whole resource blocks of "
                f"{_BLOCK}. Change --hops or --subcarriers."
            )
        bands = [slice(start, start + width) for start in range(0, uplink.subcarriers, width)]
        return [(band, FftWindow(uplink.on_tones(band))) for band in bands[::2] + bands[1::2]]


def score_downlink(
    channels: Iterable[Array],
    uplink: Uplink,
    case: DownlinkCase,
    speeds: Array | None,
    *,
    split: str | Split | None = None,
    seed: int = 0,
    advance: Callable[[], object] = lambda: None,
) -> list[dict[str, Any]]:
    """Return a row of each method's bit/s/Hz for a user at each speed, and a last one with the sum over all users.

    All are served in each snapshot of the (user, antenna, subcarrier) ``channels``, from the soundings before it.
    """
    rng, every, blocks = np.random.default_rng(seed), round(case.period / case.interval), slice(6, None, _BLOCK)
    tracker, windows = Tracker(uplink, snapshot_interval=case.period, split=split, tones=blocks), case.windows(uplink)
    faults = HandsetFaults(uplink, case.snapshots, snapshot_interval=case.interval, seed=rng)
    noise, user_noise = 10 ** (-case.snr_db / 10), 10 ** (-case.downlink_snr_db / 10)
    held, rates = np.zeros((2, uplink.users, uplink.antennas, uplink.subcarriers), np.complex64), []
    for number, truth in enumerate(channels):
        if number >= case.settled:
            forecast, now = tracker.forecast(((number - 1) % every + 1) * case.interval), truth[..., blocks]
            known = [*held[..., blocks], forecast, now]
            weights = [precode(own, noise_variance=user_noise, method="rzf") for own in known]
            weights.insert(3, precode(forecast, noise_variance=user_noise))
            rates.append([spectral_efficiency(own, now, noise_variance=user_noise) for own in weights])
        if number % every == 0:
            (band, window), pilots = windows[number // every % case.hops], np.zeros_like(uplink.pilots)
            pilots[:, band] = uplink.pilots[:, band]
            received = uplink.receive(faults.apply(truth, number), noise, seed=rng, pilots=pilots)
            method = tracker.step(received, pilots=pilots if case.hops > 1 else None).method
            taps = window.taps(received[:, band])
            held[..., band] = window.channels(taps), window.channels(window.filtered(taps, noise))
        advance()
    settings = {"split": method, "snr_db": case.snr_db, "period": case.period, "hops": case.hops}
    return [
        settings
        | {"speed_kmh": speed, "users": len(users)}
        | {
            key: float(own[users].sum() if speed is None else own[users].mean())
            for key, own in zip(METHODS, np.mean(rates, axis=0), strict=True)
        }
        for speed, users in users_by_speed(speeds, uplink.users).items()
    ]


def plot_downlink(rows: Sequence[dict[str, Any]], shown: int = 0) -> "Figure":
    """Plot the sum rate of each case, and a user's rate against speed in the case of number ``shown``."""
    sums = [row for row in rows if row["speed_kmh"] is None]
    settings = ("split", "snr_db", "period", "hops")
    by_speed = [row for row in rows if row not in sums and all(row[key] == sums[shown][key] for key in settings)]

    def label(row: dict[str, Any]) -> str:
        words = [f"{1e3 * row['period']:g} ms"] + [f"{row['hops']} hops"] * (row["hops"] > 1)
        varying = {"split": row["split"], "snr_db": f"{row['snr_db']:g} dB"}
        return "\n".join(words + [text for key, text in varying.items() if len({own[key] for own in sums}) > 1])

    with journal_style():
        figure = new_figure(7.0, 2.9)
        panels, places = figure.subplots(1, 1 + bool(by_speed), squeeze=False)[0], np.arange(len(sums))
        for index, ((key, name), colour) in enumerate(zip(METHODS.items(), [4, 1, 5, 0, 6], strict=True)):
            panels[0].bar(
                places + (index - 2) / 6, [row[key] for row in sums], 1 / 6, color=COLOURS[colour], label=name
            )
            if by_speed:
                speeds, style = [row["speed_kmh"] for row in by_speed], DASHES[(index + 1) % len(DASHES)]
                panels[1].plot(speeds, [own[key] for own in by_speed], style, marker=MARKERS[index], c=COLOURS[colour])
        panels[0].set_xticks(places, [label(row) for row in sums])
        panels[0].set(xlabel="Sounding period", ylabel="Sum rate (bit/s/Hz)")
        panels[0].grid(visible=False, axis="x")
        if by_speed:
            xlabel = "Speed (km/h), sounded every " + label(sums[shown]).replace("\n", ", ")
            panels[1].set(xlabel=xlabel, ylabel="Rate of a user (bit/s/Hz)", ylim=(0, None))
        figure.legend(loc="outside upper center", ncols=len(METHODS), frameon=False, handlelength=1.2)
    return figure
