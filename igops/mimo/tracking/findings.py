"""What a snapshot shows that the user of a tracker should be told. A lasting fault is told once."""

from collections.abc import Iterator

from igops.arrays import Array
from igops.mimo.receiver.faults import Faults
from igops.mimo.receiver.messages import name_users
from igops.mimo.receiver.mistakes import find_mistake
from igops.mimo.system.uplink import Uplink
from igops.mimo.tracking.snapshot import GroupEstimate
from igops.mimo.tracking.state import State

_SUDDEN = 0.15  # of a user's power


def findings(uplink: Uplink, values: Array, sent: Array, old: State, estimates: list[GroupEstimate], told: Faults) -> Iterator[str]:
    """Yield the messages for (antenna, subcarrier) values after the state ``old``. ``told`` gains the faults."""
    anew = all(not old.tracks[user].heard or user in found.lost for found in estimates for user in found.group.users)
    if estimates and anew and (mistake := find_mistake(uplink, values[None], sent)):
        yield mistake.message
        return
    now, joined = Faults(), []
    for found in estimates:
        group = found.group
        now.add(found.noise, uplink.subcarrier_indices[group.tones], found.power)
        joined += [user for user in group.users[found.strangeness() > _SUDDEN] if old.tracks[user].settled]
    if now.noisy - told.noisy or now.spurs - told.spurs:
        told.noisy.update(now.noisy)
        told.spurs.update(now.spurs)
        yield now.message
    if joined:
        yield (
            f"Strong new paths of {name_users(sorted(joined))} have come all at once, beside the old ones. A user of "
            "another cell with the same pilot would look the same, and is then part of the estimate."
        )
