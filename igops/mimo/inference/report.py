"""What a scheduler reads of each user: SNR, timing, frequency offset, spreads, and the error by sub-band."""

from dataclasses import dataclass

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.model.prior import Prior
from igops.mimo.model.state import State, User
from igops.mimo.model.sub_band import SubBand
from igops.mimo.model.track import Track
from igops.mimo.system.hops import WIDEST_COMB
from igops.mimo.system.uplink import Uplink

SUB_BAND = 48  # subcarriers: four resource blocks, the step in which 5G sounds and hops
# The first arrival is the mean delay between these shares of the power. On built-in users at −10 dB, the first
# hundredth alone scatters by up to six times as much, since paths that noise has made fall into it.
_FIRST = 0.01, 0.1
_LEAST_SOUNDINGS = 8  # before a Doppler spectrum, which starts flat, is reported: a plain choice
_NARROW = 0.5  # a correlation, above which one lag gives the width of Jakes' spectrum to 10%
_SAME_GAP = 0.05  # by which two gaps may differ: a plain choice


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What ``ChannelEstimate.report`` holds. Each figure is (user,), or (snapshot, user). What is not known is NaN.

    Attributes
    ----------
    snr
        As a ratio: the user's received power over the noise variance, on one antenna and one of its pilot tones.
    timing
        In seconds: when the first tenth of the user's power arrived in this snapshot. It is positive if that is late.
    frequency_offset
        In hertz: the mean of the Doppler spectrum, which holds the oscillator's offset and the mean Doppler shift.
    doppler
        In hertz: the rms width of that spectrum about its mean.
    delay_spread
        In seconds: the rms width of the power delay profile.
    sub_band_error
        (..., user, sub-band): the NMSE to expect on each run of 48 subcarriers from the lowest, as a ratio.
    """

    snr: Array
    timing: Array
    frequency_offset: Array
    doppler: Array
    delay_spread: Array
    sub_band_error: Array

    def __repr__(self) -> str:
        return f"<Report: {', '.join(vars(self))}, for {self.snr.shape[-1]} users>"


def sub_band_means(uplink: Uplink, values: Array) -> Array:
    """Return the means of (..., subcarrier) values on each sub-band. One that has no subcarrier gets NaN."""
    place = (uplink.subcarrier_indices - uplink.subcarrier_indices.min()) // SUB_BAND
    members = place[:, None] == np.arange(place.max() + 1)
    return np.asarray(values @ members / np.where(members.any(axis=0), members.sum(axis=0), np.nan))


def delay_figures(delay: Array, power: Array) -> tuple[float, float]:
    """Return the first arrival and the rms spread of paths."""
    if not (power := np.maximum(power, 0)).sum() > 0:
        return np.nan, np.nan
    order = np.argsort(delay)
    arrived = np.r_[0, np.cumsum(power[order])] / power.sum()
    return float(np.average(delay[order], weights=np.diff(arrived.clip(*_FIRST)))), _spread(delay, power)


def prior_delays(prior: Prior) -> Array:
    """Return each user's first arrival and delay spread in seconds, (2, user)."""
    users = (prior.owner == user for user in range(prior.uplink.users))
    return np.transpose([delay_figures(prior.tap[own], prior.power[own]) for own in users]) * prior.uplink.tap_spacing


def tracked_report(state: State, snr: dict[int, float], errors: list[list[tuple[SubBand, float]]]) -> Report:
    """Return the report of a tracker, given the ``snr`` of the users who sounded, and each user's errors."""
    system = state.whole.system
    indices, by_tone = system.subcarrier_indices, np.ones((system.users, system.subcarriers))
    for user, own in enumerate(errors):
        for band, error in own:
            by_tone[user, band.tones] = error
    sounded = indices[state.sounded]
    by_tone[:, (indices <= sounded.min() - WIDEST_COMB) | (indices >= sounded.max() + WIDEST_COMB)] = 1
    timing, offset, doppler, spread = np.transpose([_user_figures(user) for user in state.users])
    heard = np.array([snr.get(user, np.nan) for user in range(system.users)])
    return Report(
        heard, np.where(np.isnan(heard), np.nan, timing), offset, doppler, spread, sub_band_means(system, by_tone)
    )


def _user_figures(user: User) -> list[float]:
    """Return the timing, frequency offset, Doppler spread and delay spread, on the sub-band that was sounded last."""
    band, track = user.current[-1]
    timing, spread = delay_figures(track.paths.delay * band.uplink.tap_spacing, track.paths.energy)
    return [timing, *_doppler_figures(track), spread]


def _doppler_figures(track: Track) -> tuple[float, float]:
    """Return the mean and the rms width of the Doppler spectrum, in hertz."""
    power = np.maximum(track.paths.energy, 0)
    if track.soundings < _LEAST_SOUNDINGS or not power.sum() > 0:
        return np.nan, np.nan
    (correlation, gap), (mean, square) = _lag_one(track), np.average(track.doppler.moments(), axis=1, weights=power)
    mean, spread = mean - np.rint(mean), np.sqrt(max(square - mean**2, 0))
    if abs(correlation) > _NARROW:  # the pulse-pair estimate, which is free of the spectrum's floor and its resolution
        mean = np.angle(correlation) / (2 * np.pi * gap)
        if spread < _width(_NARROW):  # and no fast scatter is aliased beside a line of sight
            spread = _width(abs(correlation)) / gap
    return np.nan if track.random_phase else mean / track.period, spread / track.period


def _width(correlation: float) -> float:
    """Return the rms width, in cycles per lag, of a Gaussian spectrum that has this correlation at one lag."""
    return float(np.sqrt(2 * np.log(max(1 / correlation, 1))) / (2 * np.pi))


def _lag_one(track: Track) -> tuple[complex, float]:
    """Return the correlation of the channel, without noise, over the usual gap between soundings, and that gap."""
    paths, gaps = track.paths, np.diff(track.times)
    seen = (paths.precision[:, 1:] > 0) & (paths.precision[:, :-1] > 0)
    if not seen.any():
        return 0j, 1.0
    gap, modes = np.quantile(gaps[seen.any(axis=0)], 0.5, method="lower"), paths.significant_power > 0
    path, time = np.nonzero(seen & np.isclose(gaps, gap, rtol=_SAME_GAP))
    pair = path, time + np.array([[0], [1]])
    values = track.history.values[pair].astype(complex) * modes[path]
    power = squared_magnitude(values).sum(axis=(1, 2)) - (modes[path].sum(axis=1) / paths.precision[pair]).sum(axis=1)
    return (np.vdot(*values) / np.sqrt(power.prod()) if power.min() > 0 else 0j), float(gap)


def _spread(values: Array, weights: Array) -> float:
    return float(np.sqrt(np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)))
