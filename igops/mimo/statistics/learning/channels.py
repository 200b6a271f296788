"""Learning from true channels, a user at a time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from igops.arrays import Array
from igops.mimo.receiver.snapshots import mean_power
from igops.mimo.statistics.learning.beams import beams_from_channels
from igops.mimo.statistics.learning.columns import fit_columns, missed_power, search_delays, steps_per_tap
from igops.mimo.statistics.learning.covariance import Shrinkage
from igops.mimo.statistics.learning.delays import Band
from igops.mimo.statistics.learning.windows import all_taps
from igops.mimo.statistics.prior import Prior
from igops.mimo.system.uplink import Uplink
from igops.resources import share

_FEW = 8


def for_each_user(uplink: Uplink, task: Callable[[int], Prior]) -> Prior:
    """Join the priors that ``task`` gives. Its matrices are small, so threads go to users and not to BLAS."""
    parts, waiting = {}, iter(range(uplink.users))

    def work(start: int, stop: int) -> None:
        for user in waiting:
            parts[user] = task(user)

    with threadpool_limits(1):
        share(work, uplink.users, seconds=uplink.users if uplink.antennas >= 32 else 0)
    return Prior.join([parts[user] for user in range(uplink.users)])


def learn_from_channels(
    uplink: Uplink, channels: Array, kind: str, limit: int, noise_variance: float | None, old: Prior | None
) -> Prior:
    """Return the prior of (snapshot, user, antenna, subcarrier) channels, which will be merged into ``old``."""

    def one_user(user: int) -> Prior:
        power = mean_power(channels[:, user])
        if not power:
            return Prior.empty(uplink, on_beams=kind == "beams")
        values = (channels[:, user] / np.sqrt(power)).astype(np.complex64)
        noise = None if noise_variance is None else noise_variance / power
        if kind == "beams":
            return beams_from_channels(uplink, user, values, noise).strongest(limit).scaled(power)
        known = None if old is None else old.of_user(user).scaled(1 / power)
        return _columns(uplink, user, values, noise, limit, known).scaled(power)

    return for_each_user(uplink, one_user)


def _columns(uplink: Uplink, user: int, channels: Array, noise: float | None, limit: int, old: Prior | None) -> Prior:
    band, taps = Band.whole(uplink), all_taps(uplink, steps_per_tap(uplink))
    found = search_delays(band, channels, noise, taps, old)
    # A few snapshots that join many others need no help from the array's structure.
    plain = Shrinkage(False, 0.0) if old is not None and len(channels) < _FEW else None
    prior, shrinkage = fit_columns(band, user, channels, found, limit, plain)
    level, missed = found.noise_variance, []
    if len(channels) > 1:
        # Columns fit the snapshots that they came from too well, so the miss is measured on others.
        known, held = np.split(channels, [-max(1, len(channels) // 8)])
        if len(known) < 4 * _FEW:
            found = search_delays(band, known, noise, taps, old)
        missed.append(missed_power(fit_columns(band, user, known, found, limit, shrinkage)[0], held, level))
    if old is not None:
        missed.append(missed_power(old, channels, level))
    lost = max(min(missed, default=0.01), prior.unexplained[user])
    return replace(prior, unexplained=lost * (np.arange(uplink.users) == user))
