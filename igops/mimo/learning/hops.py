"""Users who sound a part of the band at a time. Each part has a tracker of its own, and the others are predicted.

Within one part, paths are resolved far more coarsely than they would have to be to say anything of the next.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from igops.arrays import Array
from igops.checks import finite_array
from igops.errors import InputError
from igops.mimo.inference.estimate import ChannelEstimate
from igops.mimo.learning.hop_boundaries import HopBoundaries
from igops.mimo.model.prior import Prior
from igops.mimo.system.delays import WIDEST_COMB, WIDEST_HOP, comb_teeth, separate_groups
from igops.mimo.system.uplink import Uplink

if TYPE_CHECKING:
    from igops.mimo.tracker import Tracker

_MOST_PARTS = 1024
_ANOTHER_SWEEP = 0.5  # snapshot intervals, after which a part is not just repeated

Builder = Callable[[Uplink, Array, Array | None, float], "Tracker"]
"""Makes the tracker of a part from its system, its users' numbers, the tones to read out and its interval."""


@dataclass(frozen=True, eq=False)
class Part:
    """Some users on a run of subcarriers."""

    users: Array
    tones: Array  # positions on the whole subcarrier axis
    tracker: "Tracker"
    timed: bool = False  # whether the tracker's interval is that of a sweep yet

    def lag(self, member: int, time: float) -> float:
        """Return the sweeps from a member's last sounding to a time in seconds."""
        return float((time - self.tracker._heard()[member]) / self.tracker.snapshot_interval)

    def at(self, member: int, time: float, subcarrier: float) -> Array:
        """Return a member's (antenna,) channel on any subcarrier, as if nothing were aliased."""
        found, uplink = self.tracker._predicted(member, time, 1), self.tracker.uplink
        cycles = (subcarrier - uplink.subcarrier_indices.mean()) * found.delay / uplink.delay_bins
        return np.asarray(self.tracker._state.unit * (np.exp(-2j * np.pi * cycles) @ found.gains))

    def seam(self, other: "Part") -> float | None:
        """Return the subcarrier at which another part touches this one, if it does."""
        own, others = (part.tracker.uplink.subcarrier_indices for part in (self, other))
        for below, above in ((own.max(), others.min()), (others.max(), own.min())):
            if 0 < above - below <= WIDEST_COMB:
                return float(below + above) / 2
        return None


@dataclass(frozen=True, eq=False)
class Hops:
    """The parts, from the one that was sounded longest ago. A step returns a new one."""

    uplink: Uplink
    read: Array  # the tones to read out
    interval: float
    build: Builder
    seams: HopBoundaries
    parts: tuple[Part, ...] = ()

    def among(self, sent: Array) -> list[tuple[Array, Array]]:
        """Return the users and the run of tones of each group that (user, subcarrier) pilots confine to a part."""
        indices, found = self.uplink.subcarrier_indices, []
        if not self.parts and (sent is self.uplink.pilots or np.array_equal(sent != 0, self.uplink.pilots != 0)):
            return []
        band = indices[self.uplink.pilots.any(axis=0) | sent.any(axis=0)]
        for part in self.parts:
            band = np.r_[band.min(), band.max(), indices[part.tones]]
        for users, tones in separate_groups(sent):
            if len(tones) > 1 and np.ptp(indices[tones]) < WIDEST_HOP * np.ptp(band):
                teeth = comb_teeth(indices, tones)
                found.append((users, np.flatnonzero((teeth >= teeth[tones].min()) & (teeth <= teeth[tones].max()))))
        return found

    def stepped(
        self, hops: list[tuple[Array, Array]], values: Array, sent: Array, time: float
    ) -> tuple["Hops", dict[Part, ChannelEstimate]]:
        """Return the parts after (antenna, subcarrier) values, and the estimates of those that were sounded."""
        parts, estimates, wanted = list(self.parts), {}, dict[Part, list[int]]()
        for users, tones in hops:
            known = (p for p in parts[::-1] if np.array_equal(p.tones, tones) and np.isin(users, p.users).all())
            part = next(known, None) or self._new(users, tones, sent[np.ix_(users, tones)], self.interval)
            wanted.setdefault(part, []).extend(users.tolist())
        looks = []
        for old, heard in wanted.items():
            part = replace(old, tracker=copy.copy(old.tracker))
            gap = 0.0 if part.tracker.time is None else time - part.tracker._state.first
            if not part.timed and gap > _ANOTHER_SWEEP * self.interval:
                part.tracker._set_interval(gap)
                part = replace(part, timed=True)
            pilots = sent[np.ix_(part.users, part.tones)] * np.isin(part.users, heard)[:, None]
            estimates[part] = part.tracker._step(values[:, part.tones], pilots, time, None, may_hop=False)
            parts = [*(other for other in parts if other is not old), part]
            looks += [look for other in parts if other.timed for look in _looks(part, other, heard, time)]
        return replace(self, parts=tuple(parts[-_MOST_PARTS:]), seams=self.seams.noted(looks)), estimates

    def _new(self, users: Array, tones: Array, pilots: Array, interval: float) -> Part:
        uplink = self.uplink._part(users, tones, pilots)
        read = np.searchsorted(tones, self.read[np.isin(self.read, tones)])
        return Part(users, tones, self.build(uplink, users, read if len(read) else None, interval))

    def lay_over(
        self, channels: Array | None, time: float, heard: Array, estimates: Mapping[Part, ChannelEstimate]
    ) -> Callable[[Array], Array]:
        """Write the parts into (user, antenna, tone) channels, for the users who were last ``heard`` whole before them.

        Return a function from the (user,) expected errors of those channels to the new ones.
        """
        layers: list[tuple[Part, Array, Any]] = []
        for part in self.parts:
            if not len(newer := np.flatnonzero(part.tracker._heard() > heard[part.users])):
                continue
            own, tracker = estimates.get(part), part.tracker
            places = np.flatnonzero(np.isin(self.read, part.tones))
            run = slice(places[0], places[-1] + 1) if len(places) and np.ptp(places) < len(places) else places
            foreseen = np.ones(len(part.users))
            for member, user in zip(newer.tolist(), part.users[newer], strict=True):
                if own is None:
                    found = tracker._predicted(member, time, self.seams.factor(user, part.lag(member, time)))
                    foreseen[member] = found.error
                if channels is None or not len(places):
                    continue
                if own is None:
                    piece = np.empty((channels.shape[1], len(places)), channels.dtype)
                    tracker._readout.write(found.delay, found.gains, tracker._state.unit, piece)
                channels[user][:, run] = piece if own is None else own.channels[member]
            layers.append((part, newer, own or foreseen))

        def errors(whole: Array) -> Array:
            if not layers:
                return whole
            each = np.repeat(whole[:, None], self.uplink.subcarriers, axis=1)
            covered = np.array(self.uplink.pilots.any(axis=0))
            for part, newer, own in layers:
                expected = own.expected_error if isinstance(own, ChannelEstimate) else own
                each[np.ix_(part.users[newer], part.tones)], covered[part.tones] = expected[newer, None], True
            indices = self.uplink.subcarrier_indices
            inside = (indices >= indices[covered].min()) & (indices <= indices[covered].max())
            return np.asarray(each[:, inside].mean(axis=1))

        return errors

    def joined(self, prior: Prior, heard: Array) -> Prior:
        """Return ``prior``, in which users never ``heard`` whole have each part's columns, confined to its tones."""
        if not self.parts:
            return prior
        whole, hopping = self.uplink, np.concatenate([part.users for part in self.parts])
        priors = [prior.of_users(np.flatnonzero(np.isfinite(heard) | ~np.isin(np.arange(whole.users), hopping)))]
        for part in self.parts:
            own = part.tracker._prior().of_users(np.flatnonzero(np.isinf(heard[part.users])))
            priors.append(own.within(whole, part.users, part.tones))
        return Prior.join(priors)

    def to_arrays(self) -> dict[str, Array]:
        """Return the parts as plain arrays."""
        entries = {"parts": np.array(len(self.parts)), "seams": self.seams.sums} if self.parts else {}
        for number, part in enumerate(self.parts):
            own = part.tracker.to_arrays() | {"users": part.users, "tones": part.tones, "timed": np.array(part.timed)}
            entries |= {f"part{number}_{name}": values for name, values in own.items()}
        return entries

    def from_arrays(self, arrays: Mapping[str, Any]) -> "Hops":
        """Return the parts of ``to_arrays``."""
        parts, blank = [], self.seams.sums
        try:
            seams = HopBoundaries(
                finite_array("seams", arrays.get("seams", blank)).reshape(blank.shape).astype(complex)
            )
            for prefix in (f"part{number}_" for number in range(int(np.ravel(arrays.get("parts", 0))[0]))):
                own = {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
                users, tones = (np.ravel(own[name]).astype(int) for name in ("users", "tones"))
                pilots, interval = (
                    np.reshape(own["pilots"], (len(users), -1)),
                    float(np.ravel(own["snapshot_interval"])[0]),
                )
                part = self._new(users, tones, pilots, interval)
                part.tracker._load(own)
                parts.append(replace(part, timed=bool(np.ravel(own["timed"])[0])))
        except (KeyError, IndexError, TypeError, ValueError):
            raise InputError("The stored tracker has no valid 'parts'. Start a new one.") from None
        return replace(self, parts=tuple(parts), seams=seams)


def _looks(fresh: Part, other: Part, users: list[int], time: float) -> list[tuple[int, float, Array, Array]]:
    """Return what ``HopBoundaries`` notes of users who have just sounded one part, about another."""
    if (seam := fresh.seam(other)) is None:
        return []
    shared = [
        (user, *(part.users.tolist().index(user) for part in (fresh, other))) for user in users if user in other.users
    ]
    return [
        (user, lag, fresh.at(here, time, seam), other.at(there, time, seam))
        for user, here, there in shared
        if (lag := other.lag(there, time)) < 1
    ]
