"""About how long a sweep takes. The constants were fitted on one core, and hold to a factor of about three."""

import math
from collections.abc import Sequence
from typing import Any

from igops.experiments.cases import Protocol
from igops.experiments.methods import AUTO, BASELINES, Method
from igops.mimo import Uplink
from igops.mimo.learning.effort import learning_seconds


def sweep_seconds(
    snapshots: int,
    protocol: Protocol,
    methods: Sequence[Method],
    kinds: Sequence[str],
    *,
    uplink: Uplink,
    snr_db: Sequence[float],
    users: Sequence[int] | None,
    drops: int,
    **_: Any,
) -> float:
    """Return the seconds of one core. The arguments are those of ``sweep``."""
    (training, scored), from_pilots, total = protocol.divide(snapshots), protocol.training_snr_db is not None, 0.0
    for count in users or [uplink.users]:
        own = uplink.with_users(count)
        for kind in kinds:
            total += learning_seconds(own, len(training), kind, from_pilots=from_pilots, changing=protocol.hopping)
            for method in methods:
                signals = len(range(protocol.signals or len(scored))[: method.snapshots])
                total += signals * sum(_snapshot_seconds(own, method, snr, from_pilots) for snr in snr_db)
    return total * drops


def _snapshot_seconds(uplink: Uplink, method: Method, snr_db: float, from_pilots: bool) -> float:
    size = uplink.antennas * uplink.subcarriers
    if method.split in (AUTO, *BASELINES):
        # Statistics from pilots miss weak paths, to which each snapshot of a high SNR is then adapted.
        return uplink.users * (3e-4 + size * (4e-6 if from_pilots and snr_db > 10 else 1.5e-7))
    iterations = min(25 * 10 ** ((min(snr_db, 40) + 10) / 17), method.max_iterations or 10_000)
    return float(iterations * (5e-9 * size * math.ceil(uplink.users / 12) + 1.3e-6 * uplink.users))
