"""Checks predictions between a hop's soundings, where a Doppler shift and its aliases part ways.

A hop cannot tell them apart. But the channel is continuous in frequency, so whenever a neighbouring hop is sounded,
its estimate at their boundary shows what the prediction there should have been.
"""

import numpy as np

from igops.arrays import Array
from igops.mimo.model.prediction import predict
from igops.mimo.model.state import LAGS, User
from igops.mimo.model.sub_band import SubBand
from igops.mimo.model.track import Track
from igops.mimo.system.hops import WIDEST_COMB

_KEPT = 0.9  # of the record, at each comparison: a plain choice, which averages about ten sweeps


def checked_boundaries(user: User, band: SubBand, fresh: Track, time: float, interval: float) -> Array:
    """Return ``user.boundaries``, after a sounding at ``time`` has given the track ``fresh`` on a sub-band."""
    sums, own = user.boundaries.copy(), band.uplink.subcarrier_indices
    for other, track in user.tracks.items():
        step = round(track.lag(time) * LAGS)
        if other is band or not (0 < step < LAGS and track.has_period(interval)):
            continue
        theirs = other.uplink.subcarrier_indices
        below, above = min(own.max(), theirs.max()), max(own.min(), theirs.min())
        if 0 < above - below <= WIDEST_COMB:
            estimate, predicted = (_at(*pair, time, (below + above) / 2) for pair in ((band, fresh), (other, track)))
            if power := np.vdot(estimate, estimate).real:
                sums[step] = _KEPT * sums[step] + predicted.conj() @ np.column_stack([estimate, predicted]) / power
    return sums


def _at(band: SubBand, track: Track, time: float, subcarrier: float) -> Array:
    """Return a track's (antenna,) channel on any subcarrier, as if nothing were aliased."""
    found = predict(band, track, time, 1, as_received=True)
    cycles = (subcarrier - band.uplink.subcarrier_indices.mean()) * found.delay / band.uplink.delay_bins
    return np.asarray(np.exp(-2j * np.pi * cycles) @ found.gains)
