"""All users through one snapshot after another."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from igops.arrays import Array
from igops.mimo.inference.observation import WhitenedObservation
from igops.mimo.learning.group_update import GroupUpdate, Setting
from igops.mimo.learning.ports import shared
from igops.mimo.learning.user_update import UpdatedUser
from igops.mimo.model.layout import Group, find_groups
from igops.mimo.model.track import Track
from igops.mimo.receiver.noise import NoiseShape
from igops.mimo.receiver.snapshots import on_tones
from igops.mimo.system.uplink import Uplink
from igops.threads import in_parallel

_LARGE = 2**14  # received values in a group, which repay a thread
_THOROUGH = 8  # snapshots between full tests of a group's noise. The groups take turns.
_KEPT_LAYOUTS = 16


@dataclass(frozen=True, eq=False)
class State:
    """A step replaces it whole, so an error changes nothing."""

    tracks: list[Track]
    noise: dict[bytes, NoiseShape]  # by a group's key
    unit: float = 0.0  # the amplitude of a gain of 1, or zero before any signal
    first: float = 0.0  # the time of the first snapshot, in seconds
    time: float = 0.0  # and of the last
    snapshots: int = 0
    double: bool = False  # whether the last snapshot was in double precision


@dataclass(frozen=True, eq=False)
class Step:
    """What one snapshot gave."""

    estimates: list[GroupUpdate]
    tracks: list[Track]
    noise: dict[bytes, NoiseShape]
    unit: float


class Stream:
    """Takes the snapshots of one system. It holds only what follows from the system and the pilots."""

    def __init__(self, uplink: Uplink) -> None:
        self.uplink, self.pilot_unit = uplink, float(np.abs(uplink.pilots).max())
        self._ports = uplink.shared_ports
        self._layouts: list[tuple[Array, list[Group]]] = []

    def groups(self, pilots: Array) -> list[Group]:
        """Return those of (user, subcarrier) pilots."""
        for known, groups in self._layouts:
            if known is pilots or np.array_equal(known, pilots):
                return groups
        groups = find_groups(self.uplink, pilots / self.pilot_unit)
        kept = pilots if pilots is self.uplink.pilots else pilots.copy()
        self._layouts = [(kept, groups), *self._layouts[: _KEPT_LAYOUTS - 1]]
        return groups

    def noise_variance(self, state: State) -> float:
        """Return that of the last snapshot, in the units of the data."""
        levels = [noise.level for noise in state.noise.values()]
        return sum(levels) / max(len(levels), 1) * (state.unit * self.pilot_unit) ** 2

    def step(
        self,
        old: State,
        values: Array,
        power: Array,
        groups: list[Group],
        setting: Setting,
        deliver: Callable[[int, UpdatedUser, float], None] | None = None,
    ) -> Step:
        """Take in (antenna, subcarrier) values of mean (subcarrier,) ``power``.

        ``deliver`` is given each user who sounded, its outcome and the unit of its gains, on the thread that made them.
        """
        unit = old.unit or math.sqrt(sum(power[group.tones].sum() for group in groups) / len(power)) / self.pilot_unit
        scale, tracks = 1 / (unit * self.pilot_unit or 1), list(old.tracks)

        pending: list[Future[GroupUpdate]] = [Future() for _ in groups]

        def estimate(place: int) -> None:
            group, noise = groups[place], old.noise.get(groups[place].key)
            try:
                usual = np.partition(power[group.tones], len(group.tones) // 2)[len(group.tones) // 2] * scale**2
                thorough = (old.snapshots + place) % _THOROUGH == 0
                hearing = WhitenedObservation(
                    group, on_tones(values, group.tones, scale), float(usual), noise, thorough
                )
                own = [old.tracks[user] for user in group.users]
                pending[place].set_result(GroupUpdate(hearing, own, noise is None, setting))
            except BaseException as error:  # no thread may wait for it in vain
                pending[place].set_exception(error)
                raise

        def finish(place: int, member: int) -> None:
            user, outcome = int(groups[place].users[member]), pending[place].result().outcome(member)
            tracks[user] = outcome.track
            if deliver is not None:
                deliver(user, outcome, unit)

        # One queue, so that a thread which has no group left starts on the users of those that are done.
        tasks = [partial(estimate, place) for place in range(len(groups))]
        tasks += [partial(finish, place, k) for place, group in enumerate(groups) for k in range(len(group.users))]
        in_parallel(lambda task: task(), tasks, any(len(group.tones) * len(values) > _LARGE for group in groups))
        estimates = [future.result() for future in pending]
        if self._ports:
            heard = {user: own for group in groups for user, own in zip(group.users, group.resolution, strict=True)}
            for one, two in (pair for ports in self._ports for pair in combinations(ports, 2)):
                if one in heard and two in heard:
                    tracks[one], tracks[two] = shared(tracks[one], tracks[two], heard[one])
        return Step(estimates, tracks, {own.group.key: own.noise for own in estimates} or old.noise, unit)
