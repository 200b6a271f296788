"""Learning statistics from true channels or from received pilots."""

from typing import Any

import numpy as np

from igops import progress
from igops.arrays import squared_magnitude
from igops.errors import InputError
from igops.mimo.learning.channels import learn_from_channels
from igops.mimo.learning.columns import least_share
from igops.mimo.learning.merge import merge
from igops.mimo.learning.paper import learn_paper
from igops.mimo.learning.received import learn_from_received
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.snapshots import SnapshotReader, one_variance
from igops.mimo.system.uplink import Uplink
from igops.resources import serial_blas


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
        prior = prior.take(np.flatnonzero(prior.variance >= power * least_share(noise / (energy * power))))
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
        with progress.part(seen / recording.snapshots, (seen + len(values)) / recording.snapshots):
            if recording.name == "channels":
                prior = learn_from_channels(uplink, values, kind, limit, given, known)
            else:
                # The products are small, and BLAS's spinning threads would take cores from our own.
                with serial_blas():
                    prior, noise = learn_from_received(uplink, values, pilots, kind, given, known)
                noise_sum += noise * len(values)
        seen += len(values)
        priors = [(merge(priors[0], prior, len(values) / seen) if priors else prior).strongest(limit)]
    return priors[0], noise_sum / seen or None
