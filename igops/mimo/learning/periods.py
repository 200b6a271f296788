"""A track's sounding period, read from the times of its own soundings."""

import math
from dataclasses import replace

import numpy as np

from igops.arrays import Array
from igops.mimo.model.doppler import BINS
from igops.mimo.model.history import HISTORY
from igops.mimo.model.track import Track

# Plain choices, not tuned.
_AGREEING, _ALIKE = 3, 1.05  # so many gaps in a row, within this ratio of each other, are a period
_FAR = 3  # the ratio to the period, beyond which the median of uneven gaps takes its place


def with_period(track: Track, time: float, spacing: float) -> Track:
    """Return the track on the period that its soundings and one more at ``time`` show.

    Repeated symbols, which lie within a slot at this subcarrier ``spacing``, are one sounding.
    """
    if not track.soundings:
        return track
    if 1 / _ALIKE < track.lag(time) < _ALIKE:
        return track
    past = track.start + track.period * track.times[-min(track.soundings, HISTORY) :]
    times, slot = np.append(past, time), 15 / spacing
    gaps = np.diff(times[np.diff(times, prepend=-np.inf) > slot * 13.5 / 14])
    if not len(gaps) or np.diff(times).min() < 1 / spacing:  # times closer than a symbol are not those of sending
        return track
    recent, period = gaps[-_AGREEING:], float(np.median(gaps))
    if recent.max() < _ALIKE * recent.min():
        period, limit = float(np.median(recent)), _ALIKE
    else:
        limit = _FAR
    return track if 1 / limit < period / track.period < limit else _rescaled(track, period)


def _rescaled(track: Track, period: float) -> Track:
    ratio, paths, unused = period / track.period, track.paths, max(HISTORY - track.soundings, 0)
    times = track.times / ratio
    times[:unused] = times[unused] + np.arange(-unused, 0)
    if track.soundings > 2:  # before that, no spectrum has been learned
        spectrum = paths.spectrum @ _resampling(ratio)
        paths = replace(paths, spectrum=spectrum, doppler_rate=paths.doppler_rate * min(ratio, 1 / ratio) * ratio)
    paths = replace(paths, drift=paths.drift * ratio, drift_variance=paths.drift_variance * ratio**2)
    return replace(track, paths=paths, times=times, period=period, frame_offset=track.frame_offset * ratio)


def _resampling(ratio: float) -> Array:
    """Return the share of each Doppler bin that goes to each bin of a period ``ratio`` times as long.

    A shorter period tells apart the aliases of the longer one. A tenth of the power is spread for them to grow from.
    """
    parts = min(2 * math.ceil(ratio), 2 * BINS)
    inside = np.outer(np.arange(BINS) > 0, (np.arange(parts) + 0.5) / parts - 0.5)  # the first bin is a line
    targets = np.rint((np.fft.fftfreq(BINS, 1 / BINS)[:, None] + inside) * ratio).astype(int) % BINS
    shares, spread = np.zeros((BINS, BINS), np.float32), 0.1 * (ratio < 1)
    np.add.at(shares, (np.arange(BINS)[:, None], targets), (1 - spread) / parts)
    return shares + spread / BINS
