"""How received power is spread over each user's delays."""

import numpy as np
import scipy.fft
import scipy.linalg

from igops.arrays import Array, blocks, squared_magnitude
from igops.mimo.system.pilots import pilot_groups
from igops.mimo.system.uplink import Uplink


def delay_spectrum(uplink: Uplink, values: Array, pilots: Array) -> Array:
    """Return the mean over snapshots and antennas of abs(bᴴy)², as (user, tap mod ``delay_bins``).

    ``values`` is (snapshot, antenna, subcarrier), and b what a path of the user at the tap puts on the subcarriers.
    """
    bins = uplink.delay_bins
    total, places = np.zeros((pilots.shape[-2], bins)), uplink.subcarrier_indices % bins
    for snapshots, sent in pilot_groups(pilots, len(values)):
        rows = values[snapshots].reshape(-1, uplink.subcarriers)
        if len(rows) > 4 * uplink.subcarriers:  # fewer rows with the same covariance
            lower = scipy.linalg.get_blas_funcs("herk", dtype=np.promote_types(rows.dtype, "F"))(1, rows.T, lower=True)
            power, axes = np.linalg.eigh(lower.astype(np.complex128))
            rows = (axes * np.sqrt(np.maximum(power, 0))).T.astype(lower.dtype)
        for part in blocks(len(rows), bins, entries=2**18):
            padded = np.zeros((part.stop - part.start, bins), rows.dtype)
            for user, pilot in enumerate(sent.conj().astype(rows.dtype)):
                padded[:, places] = rows[part] * pilot
                total[user] += squared_magnitude(scipy.fft.ifft(padded, norm="forward")).sum(axis=0)
    return total / (values.shape[0] * values.shape[1])
