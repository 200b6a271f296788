"""About how long learning takes. The constants were fitted on one core, and hold to a factor of about three."""

import math

from igops.mimo.system.uplink import Uplink


def learning_seconds(uplink: Uplink, snapshots: int, kind: str, *, from_pilots: bool, changing: bool = False) -> float:
    """Return the seconds of one core. ``changing`` says whether the pilots change between snapshots."""
    users, antennas, band = uplink.users, uplink.antennas, uplink.subcarriers / 120
    if kind in ("paper", "beams"):
        return users * snapshots * antennas * band * (1e-6 if kind == "paper" else 2e-5)
    each = (0.3 + 0.012 * antennas) if not from_pilots else (0.25 + 0.007 * antennas) * (6 if changing else 1)
    return float(math.ceil(snapshots / 100) * users * each * band**0.75)
