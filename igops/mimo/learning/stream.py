"""Takes all users through one snapshot. The whole band and each hop go the same way."""

import math
from concurrent.futures import Future
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count

import numpy as np

from igops.arrays import Array
from igops.mimo.inference.observation import WhitenedObservation
from igops.mimo.inference.report import Report, tracked_report
from igops.mimo.learning.carrier import find_carrier
from igops.mimo.learning.group_update import GroupUpdate, Setting
from igops.mimo.learning.hand_over import hand_over
from igops.mimo.learning.hop_tracks import first_track, with_track
from igops.mimo.learning.periods import with_period
from igops.mimo.learning.ports import join_ports
from igops.mimo.model.forecast import band_errors, errors_of, predict_user, write
from igops.mimo.model.layout import Group
from igops.mimo.model.state import State, User
from igops.mimo.model.sub_band import SubBand
from igops.mimo.model.track import Track
from igops.mimo.receiver.noise import NoiseShape
from igops.mimo.receiver.snapshots import heard_pilots, on_tones
from igops.mimo.system.delays import separate_groups
from igops.mimo.system.hops import covered_band
from igops.solver.options import Options
from igops.threads import in_parallel

_LARGE = 2**14  # received values in a group, which repay a thread; a plain choice that changes no result
_THOROUGH = 8  # snapshots between full tests of a group's noise, for speed. The groups take turns.


@dataclass(frozen=True, eq=False)
class Step:
    """What one snapshot gave."""

    state: State
    updates: list[GroupUpdate]
    predicted: list[list[tuple[SubBand, float]]]  # for each user, the expected errors of the pieces of its band

    def expected_errors(self) -> Array:
        """Return each user's expected NMSE, (user,)."""
        return band_errors(self.state, self._errors)

    def report(self) -> Report:
        """Return what a scheduler reads."""
        snr = {int(user): own for one in self.updates for user, own in zip(one.group.users, one.snr(), strict=True)}
        return tracked_report(self.state, snr, self._errors)

    @cached_property
    def _errors(self) -> list[list[tuple[SubBand, float]]]:
        def of_group(update: GroupUpdate) -> Array:
            tones = np.concatenate([other.group.tones for other in self.updates if other.band is update.band])
            return update.expected_errors(update.band.between(tones))

        errors, system = [list(own) for own in self.predicted], self.state.whole.system
        found = in_parallel(of_group, self.updates, system.antennas * system.subcarriers > 4 * _LARGE)
        for update, own in zip(self.updates, found, strict=True):
            for user, error in zip(update.group.users, own, strict=True):
                errors[user] = [(band, error if band is update.band else other) for band, other in errors[user]]
        return errors


def advance(old: State, values: Array, power: Array, sent: Array, time: float, options: Options, out: Array) -> Step:
    """Take in (antenna, subcarrier) values of mean (subcarrier,) ``power``, and fill the users' channels ``out``."""
    groups = [(band, group) for band, own in _soundings(old, power, sent) for group in band.groups(own)]
    first, pilot_unit = old.first if old.snapshots else time, old.whole.pilot_unit
    unit = old.unit or math.sqrt(sum(power[b.tones[g.tones]].sum() / len(b.tones) for b, g in groups)) / pilot_unit
    elapsed, scale, users = time - first, 1 / (unit * pilot_unit or 1), list(old.users)
    pending: list[Future[GroupUpdate]] = [Future() for _ in groups]
    predicted: list[list[tuple[SubBand, float]]] = [[] for _ in users]
    finished = [count(1) for _ in groups]

    def estimate(place: int, band: SubBand, group: Group) -> None:
        try:
            noise, tones = old.noise.get((band, group.key)), band.tones[group.tones]
            usual = np.partition(power[tones], len(tones) // 2)[len(tones) // 2] * scale**2
            thorough = (old.snapshots + place) % _THOROUGH == 0
            observed = WhitenedObservation(group, on_tones(values, tones, scale), float(usual), noise, thorough)
            tracks = [_track(old.users[user], band, elapsed, old.interval) for user in group.users]
            pending[place].set_result(GroupUpdate(observed, tracks, noise is None, Setting(band, elapsed, options)))
        except BaseException as error:  # no thread may wait for it in vain
            pending[place].set_exception(error)
            raise

    def finish(place: int, member: int, user: int) -> None:
        (band, group), update = groups[place], pending[place].result()
        track, delay, gains = update.finish(member)
        users[user] = with_track(users[user], band, track, old.interval)
        if len(users[user].tracks) > 1:
            carry(user, (delay, gains))
        else:
            predicted[user] = [(band, 1.0)]
            band.write(delay, gains, unit, out[user])
        if next(finished[place]) == len(group.users):  # the last of them, whose neighbours are ready
            tracks = {int(own): users[own].tracks[band] for own in group.users}
            update.contested = hand_over(tracks, group)
            _set_tracks(users, band, tracks)

    def carry(user: int, fresh: tuple[Array, Array] | None = None) -> None:
        pieces = predict_user(users[user], elapsed, old.interval, as_received=False, fresh=fresh)
        predicted[user] = errors_of(pieces)
        write(pieces, unit, out[user])

    # One queue, so that a thread which has no group left starts on the users of those that are done.
    members = [(place, *member) for place, (_, group) in enumerate(groups) for member in enumerate(group.users)]
    tasks = [partial(estimate, place, *pair) for place, pair in enumerate(groups)]
    tasks += [partial(carry, user) for user in set(range(len(users))).difference(user for *_, user in members)]
    tasks += [partial(finish, *member) for member in members]
    in_parallel(lambda task: task(), tasks, any(len(group.tones) * len(values) > _LARGE for _, group in groups))

    updates, double = [future.result() for future in pending], values.dtype == np.complex128
    state = State(old.whole, old.interval, users, {}, unit, first, time, old.snapshots + 1, double)
    for band in dict.fromkeys(band for band, _ in groups):
        own = [update for update in updates if update.band is band]
        tracks = {int(user): users[user].tracks[band] for update in own for user in update.group.users}
        find_carrier(tracks, band.uplink)
        join_ports(tracks, [update.group for update in own])
        _set_tracks(users, band, tracks)
    state.noise.update(_noises(old, state, updates))
    return Step(state, updates, predicted)


def _soundings(state: State, power: Array, sent: Array) -> list[tuple[SubBand, Array]]:
    """Return each sub-band that (user, subcarrier) pilots sound, with its (user, tone) pilots on the tones heard."""
    whole, system, found = state.whole, state.whole.system, dict[SubBand, Array]()
    if len(state.bands) == 1 and (sent is system.pilots or np.array_equal(sent != 0, system.pilots != 0)):
        found[whole] = sent
    else:
        reached = np.r_[state.sounded, np.flatnonzero(sent.any(axis=0))]
        for users, tones in separate_groups(sent):
            covered = covered_band(system, tones, reached)
            known = (band for band in (*found, *state.bands) if np.array_equal(band.tones, covered))
            band = next(known, None) or SubBand(system, covered, whole.read)
            pilots = found.setdefault(band, np.zeros((len(sent), len(covered)), sent.dtype))
            pilots[users] = sent[np.ix_(users, covered)]
    lost = not power.all()
    return [(band, heard_pilots(power[None, None, band.tones], own) if lost else own) for band, own in found.items()]


def _track(user: User, band: SubBand, time: float, interval: float) -> Track:
    """Return the track that a sounding goes into."""
    track = user.tracks.get(band)
    if track is None or not (track.soundings or len(track.paths)):
        track = first_track(user, band, time, interval)
    return with_period(track, time, band.system.subcarrier_spacing)


def _set_tracks(users: list[User], band: SubBand, tracks: dict[int, Track]) -> None:
    for user, track in tracks.items():
        users[user].tracks[band] = track


def _noises(old: State, new: State, updates: list[GroupUpdate]) -> dict[tuple[SubBand, bytes], NoiseShape]:
    """Return the noise of each group of a snapshot, and that of earlier groups on other tones or sub-bands."""
    fresh, bands = {(update.band, update.group.key): update.noise for update in updates}, set(new.bands)

    def replaced(band: SubBand, key: bytes) -> bool:
        tones = np.frombuffer(key, np.intp)
        return any(update.band is band and np.isin(tones, update.group.tones).any() for update in updates)

    return {
        key: own for key, own in old.noise.items() if key[0] in bands and not (key in fresh or replaced(*key))
    } | fresh
