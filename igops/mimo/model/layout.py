"""Where one snapshot's pilots put each user: its tones, its neighbours and its window of delays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from igops.arrays import Array
from igops.mimo.model.steering import Steering
from igops.mimo.system.delays import Aliases, Band, separate_groups
from igops.mimo.system.uplink import Uplink

STEPS = 2  # of the grid on which paths are sought, to a tap: four to a resolution by default
# Plain choices. The first sets the size of the residual profile in the tracker file.
_LONGEST = 1.5  # cyclic prefixes, in a window
_LEAST_EARLY = 0.08  # of a window, before zero, until paths show where it starts


def delay_grid(uplink: Uplink) -> range:
    """Return the steps of the grid, which covers every window."""
    return range(-(STEPS * uplink.taps // 4) - 2, int(STEPS * _LONGEST * uplink.taps) + 2)


@dataclass(frozen=True, eq=False)
class Group:
    """Users who share tones, and are estimated together."""

    uplink: Uplink
    users: Array
    tones: Array
    pilots: Array  # (member, tone)
    windows: Array  # (member, 2): the first and last delay in taps, before any path is known
    aliases: Aliases  # among the members
    steering: Steering  # under even noise

    @cached_property
    def band(self) -> Band:
        """The group's tones."""
        return Band.of(self.uplink, self.tones)

    @cached_property
    def resolution(self) -> list[float]:
        """(member,), in taps."""
        return [Band(self.uplink, self.tones, np.abs(pilot)).resolution for pilot in self.pilots]

    def ends_freely(self, member: int) -> bool:
        """Say whether a member's window ends before another's begins."""
        return bool(self.windows[member, 1] - self.windows[member, 0] > _LONGEST * self.uplink.taps - 1e-6)

    @cached_property
    def neighbours(self) -> list[tuple[int, int, float]]:
        """Each member whose window ends where that of another with pilots as strong begins, that one, and the lag."""
        pairs, energy = ((own, *self.aliases.following(own)) for own in range(len(self.users))), self.steering.energy
        touching = (pair for pair in pairs if pair[0] != pair[1] and not self.ends_freely(pair[0]))
        return [(own, after, lag) for own, after, lag in touching if np.isclose(energy[own], energy[after])]

    @cached_property
    def confused(self) -> list[int]:
        """The members who have the same pilot as another."""
        return [int(member) for member in self.aliases.confused()]

    def window(self, member: int, start: float) -> Array:
        """Return the first and last delay at which to seek the paths of a member whose window has a known ``start``.

        The search begins a resolution early, since what a cluster's first path leaves over lies on both sides of it.
        """
        window = self.windows[member]
        early = min(self.resolution[member], np.ptp(self.windows, axis=1).min() / 8)
        return np.asarray(window + (start - early - window[0]) if start and self.neighbours else window)

    @cached_property
    def key(self) -> bytes:
        """What names the group's tones."""
        return self.tones.tobytes()


def find_groups(uplink: Uplink, pilots: Array) -> list[Group]:
    """Return the groups under (user, subcarrier) pilots. A user's window ends where the next one's begins."""
    groups = []
    for users, tones in separate_groups(pilots):
        aliases, own = Aliases.find(uplink, pilots[users]), pilots[np.ix_(users, tones)]
        length = np.minimum(aliases.widths(len(users)), _LONGEST * uplink.taps)
        early = max((length.min() - uplink.taps) / 2, _LEAST_EARLY * length.min())
        windows = np.column_stack([np.full(len(users), -early), length - early])
        groups.append(Group(uplink, users, tones, own, windows, aliases, Steering.of(uplink, tones, own, aliases)))
    return groups
