"""Learning statistics from true channels or from received pilots."""

from typing import Any

import numpy as np

from igops import progress
from igops.arrays import squared_magnitude
from igops.errors import InputError
from igops.mimo.learning.beams import beams_from_channels
from igops.mimo.learning.channels import learn_from_channels
from igops.mimo.learning.merge import LEAST_SHARE, merge
from igops.mimo.learning.paper import learn_paper
from igops.mimo.learning.received import learn_from_received
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.snapshots import SnapshotReader, one_variance
from igops.mimo.system.uplink import Uplink
from igops.resources import serial_blas

# What an update keeps of a column: its SNR in training, or its share of the user's power, for use at a higher SNR.
_LEAST_SNR, _SURE_SHARE = 0.15, 3e-5


def add_to_prior(
    old: Prior, recording: SnapshotReader, kind: str, limit: int, noise_variance: Any, share: float
) -> tuple[Prior, float | None]:
    """Return ``old`` with the recording taken in at the weight ``share``, and the recording's noise variance."""
    new, noise = learn_prior(old.uplink, recording, kind, limit, noise_variance, old)
    if not len(new.variance):
        raise InputError(f"{recording.name} holds no signal to learn from. Check the data and the pilots.")
    prior = merge(old, new, share).strongest(limit)
    if noise and kind == "columns":
        # Each update brings some columns of noise, which would pile up.
        energy = prior.uplink.antennas * squared_magnitude(recording.pilots).sum(axis=-1).max()
        power = prior.user_power[prior.owner]
        prior = prior.take(
            np.flatnonzero(
                prior.variance >= power * np.clip(_LEAST_SNR * noise / (energy * power), LEAST_SHARE, _SURE_SHARE)
            )
        )
    return prior, noise


def learn_prior(
    uplink: Uplink, recording: SnapshotReader, kind: str, limit: int, noise_variance: Any, old: Prior | None
) -> tuple[Prior, float | None]:
    """Return the prior of the recording alone, and its noise variance if it holds received pilots."""
    given = None if noise_variance is None else one_variance(noise_variance, allow_zero=True)
    if kind == "paper":
        return learn_paper(uplink, recording, limit, given)
    priors: list[Prior] = []
    seen, noise_sum = 0, 0.0
    for values, pilots in recording.batches():
        known = priors[0] if priors else old
        # The products are small, and BLAS's spinning threads would take cores from our own.
        with progress.part(seen / recording.snapshots, (seen + len(values)) / recording.snapshots), serial_blas():
            if recording.name == "channels":
                prior = (beams_from_channels if kind == "beams" else learn_from_channels)(uplink, values, given)
            else:
                prior, noise = learn_from_received(uplink, values, pilots, kind, given, known)
                noise_sum += noise * len(values)
        seen += len(values)
        priors = [(merge(priors[0], prior, len(values) / seen) if priors else prior).strongest(limit)]
    return priors[0], noise_sum / seen or None
