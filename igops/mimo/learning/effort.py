"""About how long learning takes. The constants were fitted on one core, and hold to a factor of about three."""

import math

from igops.mimo.system.delays import separate_groups
from igops.mimo.system.uplink import Uplink


def learning_seconds(uplink: Uplink, snapshots: int, kind: str, *, from_pilots: bool, changing: bool = False) -> float:
    """Return the seconds of one core. ``changing`` says whether the pilots change between snapshots."""
    users, antennas, band = uplink.users, uplink.antennas, uplink.subcarriers / 120
    if kind in ("paper", "beams"):
        return users * snapshots * antennas * band * (1e-6 if kind == "paper" else 2e-5)
    batches = math.ceil(snapshots / 100)
    if not from_pilots:
        return float(batches * users * (0.15 + 0.0035 * antennas) * band**1.5)
    pairs = sum(len(members) ** 2 for members, _ in separate_groups(uplink.pilots))
    return float(batches * (users * (0.25 + 0.016 * antennas) + 0.002 * pairs) * band**0.75 * (2 if changing else 1))
