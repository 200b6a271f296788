"""Frequency hopping: the sub-band that a sounding covers."""

import numpy as np

from igops.arrays import Array
from igops.mimo.system.uplink import Uplink

WIDEST_COMB = 12  # subcarriers: a resource block
_WIDEST_HOP = 0.6  # of the band. The widest hop of 5G is a half.


def covered_band(uplink: Uplink, tones: Array, band: Array) -> Array:
    """Return the subcarriers that a sounding on ``tones`` covers, where soundings have reached all of ``band``.

    A hop covers its own run of subcarriers, with the gaps of its comb. A wider sounding covers every subcarrier.
    All three arrays are positions on the subcarrier axis.
    """
    indices = uplink.subcarrier_indices
    if len(tones) < 2 or np.ptp(indices[tones]) >= _WIDEST_HOP * np.ptp(indices[band]):
        return np.arange(len(indices))
    comb = int(np.clip(np.gcd.reduce(np.diff(indices[tones])), 1, WIDEST_COMB))
    teeth = (indices - indices.min()) // comb
    return np.flatnonzero((teeth >= teeth[tones].min()) & (teeth <= teeth[tones].max()))


def narrowed(uplink: Uplink, users: Array, tones: Array, pilots: Array) -> Uplink:
    """Return the system of some users on some subcarriers, with these (user, tone) pilots."""
    return uplink._part(users, tones, pilots)
