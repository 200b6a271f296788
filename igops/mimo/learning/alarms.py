"""What a snapshot shows that the user of a tracker should be told. A lasting fault is told once."""

import numpy as np

from igops.arrays import Array
from igops.mimo.learning.group_update import GroupUpdate
from igops.mimo.learning.stream import Step
from igops.mimo.model.state import State
from igops.mimo.receiver.faults import Faults
from igops.mimo.receiver.messages import name_users
from igops.mimo.receiver.mistakes import find_mistake

_SUDDEN = 0.15  # of a user's power
_BEYOND, _MARGIN = 1.05, 0.05  # a path is late after so many cyclic prefixes, or in this last share of its window
_LATE = 0.003  # of a user's power
_SURE = 8  # snapshots


class Alarms:
    """Remembers what has been told."""

    def __init__(self) -> None:
        self._faults, self._late = Faults(), set[int]()

    def messages(self, values: Array, old: State, step: Step) -> list[str]:
        """Return those for (antenna, subcarrier) values, which followed the state ``old``."""
        for band in dict.fromkeys(update.band for update in step.updates):
            if mistake := _mistake(values, old, [update for update in step.updates if update.band is band]):
                return [mistake]
        texts = self._of_faults(step.updates), self.of_late(step), _of_sudden(old, step.updates)
        return [text for text in texts if text]

    def _of_faults(self, estimates: list[GroupUpdate]) -> str:
        now, told = Faults(), self._faults
        for found in estimates:
            if not found.noise.is_even:
                now.add(found.noise, found.group.uplink.subcarrier_indices[found.group.tones], found.power)
        new = Faults(noisy=now.noisy - told.noisy, spurs=now.spurs - told.spurs)
        told.noisy.update(new.noisy)
        told.spurs.update(new.spurs)
        return new.message

    def of_late(self, step: Step) -> str:
        """Return the message about paths at the end of their window, or an empty one."""
        late = set()
        for found in step.updates:
            for user, (start, end) in zip(found.group.users.tolist(), found.group.windows.tolist(), strict=True):
                paths = step.state.users[user].tracks[found.band].paths
                edge = min(_BEYOND * found.group.uplink.taps, end - _MARGIN * (end - start))
                if user not in self._late and paths.delay.max(initial=0) > edge:
                    power = paths.significant_power.sum(axis=1) * (paths.age > _SURE)
                    if power[paths.delay > edge].sum() > _LATE * power.sum():
                        late.add(user)
        self._late |= late
        return (
            f"The paths of {name_users(sorted(late))} reach the end of the delay window. Later ones are lost, or taken "
            "for another user's, and are not in the expected error. Put fewer users on a comb, or raise cyclic_prefix."
            if late
            else ""
        )


def _mistake(values: Array, old: State, updates: list[GroupUpdate]) -> str:
    """Return the mistake that a sub-band's values show, if all its tracks have just started."""
    band = updates[0].band
    tracks = (old.users[user].tracks.get(band) for own in updates for user in own.group.users if user not in own.lost)
    if any(track and track.soundings for track in tracks):
        return ""
    sent = np.zeros(band.uplink.pilots.shape, complex)
    for group in (update.group for update in updates):
        sent[np.ix_(group.users, group.tones)] = group.pilots
    mistake = find_mistake(band.uplink, values[None, :, band.tones], sent / np.abs(sent).max())
    return mistake.message if mistake else ""


def _of_sudden(old: State, updates: list[GroupUpdate]) -> str:
    joined = [
        user
        for update in updates
        for user, share in zip(update.group.users.tolist(), update.unexpected_share(), strict=True)
        if share > _SUDDEN or user in update.lost
        if (track := old.users[user].tracks.get(update.band)) and track.settled
    ]
    return (
        f"Strong new paths of {name_users(sorted(joined))} have come all at once, as at a corner. A user of another "
        "cell with the same pilot would look the same, and is then part of the estimate."
        if joined
        else ""
    )
