"""What a snapshot shows that the user of a tracker should be told. A lasting fault is told once."""

from collections.abc import Iterable

import numpy as np

from igops.arrays import Array
from igops.mimo.learning.group_update import GroupUpdate
from igops.mimo.learning.stream import State, Step
from igops.mimo.receiver.faults import Faults
from igops.mimo.receiver.messages import name_users
from igops.mimo.receiver.mistakes import find_mistake
from igops.mimo.system.uplink import Uplink

_SUDDEN = 0.15  # of a user's power
_BEYOND, _MARGIN = 1.05, 0.05  # a path is late after so many cyclic prefixes, or in this last share of its window
_LATE = 0.003  # of a user's power
_SURE = 8  # snapshots


class Alarms:
    """Remembers what has been told. ``names`` are the users' numbers, if ``uplink`` is a part of a larger system."""

    def __init__(self, uplink: Uplink, names: Array | None = None) -> None:
        self._uplink, self._faults, self._late = uplink, Faults(), set[int]()
        self._names = np.arange(uplink.users) if names is None else names

    def messages(self, values: Array, sent: Array, old: State, step: Step) -> list[str]:
        """Return those for (antenna, subcarrier) values, which followed the state ``old``."""
        estimates = step.estimates
        anew = all(
            not old.tracks[user].soundings or user in found.lost for found in estimates for user in found.group.users
        )
        if estimates and anew and (mistake := find_mistake(self._uplink, values[None], sent / np.abs(sent).max())):
            whole = np.array_equal(self._names, np.arange(len(self._names)))
            return [
                mistake.message if whole else f"Among {self._named(range(len(sent)))}, counted anew: {mistake.message}"
            ]
        texts = self._of_faults(estimates), self.of_late(step), self._of_sudden(old, estimates)
        return [text for text in texts if text]

    def _named(self, users: Iterable[int]) -> str:
        return name_users(self._names[sorted(users)].tolist())

    def _of_faults(self, estimates: list[GroupUpdate]) -> str:
        now, told = Faults(), self._faults
        for found in estimates:
            if not found.noise.is_even:
                now.add(found.noise, self._uplink.subcarrier_indices[found.group.tones], found.power)
        new = Faults(noisy=now.noisy - told.noisy, spurs=now.spurs - told.spurs)
        told.noisy.update(new.noisy)
        told.spurs.update(new.spurs)
        return new.message

    def of_late(self, step: Step) -> str:
        """Return the message about paths at the end of their window, or an empty one."""
        late = set()
        for found in step.estimates:
            for user, (start, end) in zip(found.group.users.tolist(), found.group.windows.tolist(), strict=True):
                paths, edge = step.tracks[user].paths, min(_BEYOND * self._uplink.taps, end - _MARGIN * (end - start))
                if user not in self._late and paths.delay.max(initial=0) > edge:
                    power = paths.significant_power.sum(axis=1) * (paths.age > _SURE)
                    if power[paths.delay > edge].sum() > _LATE * power.sum():
                        late.add(user)
        self._late |= late
        return (
            f"The paths of {self._named(late)} reach the end of the delay window. Later ones are lost, or taken "
            "for another user's, and are not in the expected error. Put fewer users on a comb, or raise cyclic_prefix."
            if late
            else ""
        )

    def _of_sudden(self, old: State, estimates: list[GroupUpdate]) -> str:
        users = {user for found in estimates for user in found.lost}
        for found in estimates:
            users.update(found.group.users[np.greater(found.unexpected_share(), _SUDDEN)].tolist())
        if not (joined := [user for user in users if old.tracks[user].settled]):
            return ""
        return (
            f"Strong new paths of {self._named(joined)} have come all at once, as at a corner. A user of another cell "
            "with the same pilot would look the same, and is then part of the estimate."
        )
