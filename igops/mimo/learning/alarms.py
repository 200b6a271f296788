"""What a snapshot shows that the user of a tracker should be told. A lasting fault is told once."""

from collections import defaultdict
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.mimo.learning.group_update import GroupUpdate
from igops.mimo.learning.stream import Step
from igops.mimo.model.layout import Group
from igops.mimo.model.state import State
from igops.mimo.model.track import Track
from igops.mimo.receiver.faults import Faults
from igops.mimo.receiver.messages import name_users
from igops.mimo.receiver.mistakes import find_mistake

# Plain choices of what is worth a word. None changes an estimate.
_SUDDEN, _LATE, _CONTESTED = 0.15, 0.003, 0.03  # of a user's power
_BEYOND, _MARGIN = 1.05, 0.05  # a path is late after so many cyclic prefixes, or in this last share of its window
_DEAF = 0.01  # of the median antenna's power
_SURE = 8  # soundings

_SAME = "The same pilot is sent by {}, so their channels cannot be told apart. Give each its own cyclic shift or comb."
_TOUCHING = (
    "Paths lie where the delay windows of {} meet, so one user's may be taken for the other's. "
    "Put fewer users on a sequence, or change their cyclic shifts between snapshots."
)
_TOO_LATE = (
    "The paths of {} reach the end of the delay window. Later ones are lost, or taken for another user's, and are not "
    "in the expected error. Put fewer users on a comb, or raise cyclic_prefix."
)
_CORNER = (
    "Strong new paths of {} have come all at once, as at a corner. A user of another cell with the same pilot would "
    "look the same, and is then part of the estimate."
)
_NEW_PHASE = (
    "predict gives zeros for {}, whose phase seems new in each sounding. Call forecast for the channels up to that "
    "phase, which is all that a precoder needs."
)


class Alarms:
    """Remembers what has been told."""

    def __init__(self) -> None:
        self._told: defaultdict[str, set[Any]] = defaultdict(set)

    def messages(self, values: Array, old: State, step: Step) -> list[str]:
        """Return those for (antenna, subcarrier) values, which followed the state ``old``."""
        for band in dict.fromkeys(update.band for update in step.updates):
            if mistake := _mistake(values, old, [update for update in step.updates if update.band is band]):
                return [mistake]
        faults, found = Faults(), defaultdict[str, set[Any]](set)
        for update in step.updates:
            group, users = update.group, update.group.users.tolist()
            tracks = [step.state.users[user].tracks[update.band] for user in users]
            if not update.noise.is_even:
                faults.add(update.noise, group.band.indices, update.power)
            if update.lost_antenna or tracks[0].soundings == _SURE:
                faults.dead.update(_deaf_antennas(tracks))
            found[_SAME].update(users[member] for member in group.confused)
            found[_TOO_LATE].update(user for k, user in enumerate(users) if _is_late(tracks[k], group, k))
            for pair in (pair[:2] for pair in group.neighbours if tracks[pair[0]].soundings > _SURE):
                if update.contested[pair[0]] > max(_CONTESTED * min(tracks[k].paths.energy.sum() for k in pair), 0):
                    found[_TOUCHING].update(users[member] for member in pair)
            for member, share in enumerate(update.unexpected_share()):
                if share > _SUDDEN or users[member] in update.lost:
                    before = old.users[users[member]].tracks.get(update.band)
                    found[_CORNER].update([users[member]] if before and before.settled else [])
        self._told[_CORNER].clear()  # it does not last
        faults = Faults(**{kind: self._new(kind, places) for kind, places in vars(faults).items()})
        named = {text: users if text == _TOUCHING else users - self._told[text] for text, users in found.items()}
        texts = [text.format(name_users(sorted(users))) for text, users in named.items() if self._new(text, users)]
        return [text for text in (faults.message, *texts) if text]

    def unpredictable(self, state: State, predicted: Array) -> str:
        """Return a pointer to ``forecast``, the first time that new phases leave a user's prediction at zero."""
        if self._told[_NEW_PHASE]:
            return ""
        handsets = (k for k, user in enumerate(state.users) if any(own.random_phase for own in user.tracks.values()))
        users = self._new(_NEW_PHASE, {user for user in handsets if not predicted[user].any()})
        return _NEW_PHASE.format(name_users(sorted(users))) if users else ""

    def _new(self, kind: str, found: set[Any]) -> set[Any]:
        new = found - self._told[kind]
        self._told[kind] |= new
        return new


def _deaf_antennas(tracks: list[Track]) -> list[int]:
    power = sum(np.einsum("pm,pma->a", own.paths.significant_power, np.abs(own.paths.modes) ** 2) for own in tracks)
    return [int(antenna) for antenna in np.flatnonzero(power < _DEAF * np.median(power))]


def _is_late(track: Track, group: Group, member: int) -> bool:
    (start, end), paths, edge = group.windows[member], track.paths, _BEYOND * group.uplink.taps
    if not (track.window_start and any(pair[0] == member for pair in group.neighbours)):
        edge = min(edge, end - _MARGIN * (end - start))
    if paths.delay.max(initial=0) <= edge:
        return False
    power = paths.significant_power.sum(axis=1) * (paths.age > _SURE)
    return bool(power[paths.delay > edge].sum() > _LATE * power.sum())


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
