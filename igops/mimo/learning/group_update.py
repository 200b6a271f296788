"""The estimate of one group of users in one snapshot: solve, see what is left, revise the priors, and go round."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from igops.arrays import Array
from igops.mimo.inference.beliefs import Beliefs
from igops.mimo.inference.joint import JointFit
from igops.mimo.inference.observation import WhitenedObservation
from igops.mimo.learning.path_rules import delay_scores
from igops.mimo.learning.path_update import with_antenna_gains
from igops.mimo.learning.user_update import UpdatedUser, UserUpdate
from igops.mimo.model.steering import Profile, Steering
from igops.mimo.model.sub_band import SubBand
from igops.mimo.model.track import Track
from igops.mimo.receiver.gains import antenna_gains
from igops.mimo.receiver.noise import NoiseShape
from igops.mimo.receiver.snapshots import mean_powers
from igops.solver.options import Options

_MOST_ROUNDS = 12  # a cap
_REVISIONS = 2  # rounds, after which only new paths and the noise call for another, except at a start; a cap
_OTHERS_LEAK = 0.03  # of the strongest peak of a group, which a new path must pass. Ten times this costs 0.2 dB.
_TRACK_LOST = 0.5  # of a user's power. With more than this unpredicted, its past is of no use: a choice.
_TRACK_CHANGED = 0.05  # the same, beyond which the paths that have changed are sought as new ones are: a choice
_LOUDER = 100  # times a user's power. The sidelobes of a band are about that far down, a few resolutions away.
_UNEVEN = 1.5  # times the median, which an antenna's residual must pass to be tested: a choice that saves time
_DEAD = 0.3  # an antenna's gain, under which it is taken out at once. Gain control stays above this.
_MISTAKEN = 0.2  # of contested gains, which go to the wrong user; fitted on the paper's pilots, to about 5 dB
# The model was learned from the same noise. Without this, expected errors are 0.7 to 1 dB low on built-in, QuaDRiGa and
# ray-traced channels alike. It makes up half of that.
_OVERFIT = 1.1
_NUDGE = 0.05  # resolutions, over which the residual's slope is taken, to about 0.3%


@dataclass(frozen=True)
class Setting:
    """Where and when a group sounded, and how to solve."""

    band: SubBand
    time: float  # in seconds after the tracker's first snapshot
    options: Options


class GroupUpdate:
    """The gains and delays of a group's users. It is ``new`` if the noise is only a guess."""

    def __init__(self, observed: WhitenedObservation, tracks: list[Track], new: bool, setting: Setting) -> None:
        self.band, self.group, self.power = setting.band, observed.group, observed.power
        self._observed, self._setting, self._new, self._changed = observed, setting, new, False
        self.contested = np.zeros(len(tracks))
        """What ``hand_over`` found."""
        self.lost: list[int] = []
        """The users whose tracks were started anew."""
        self._start(tracks)
        self.lost_antenna = self._find_dead_antennas(tracks)
        if self._find_timing(self._suspects(), cancel=len(tracks) > 1):
            self._solve()
        for self._round in range(_MOST_ROUNDS):
            before = [len(update.paths) for update in self._updates], len(self.lost)
            again = self._revise()
            if again or before != ([len(update.paths) for update in self._updates], len(self.lost)):
                self._solve()
            if not again:
                break
        self.noise: NoiseShape = observed.noise
        del self._observed

    def _start(self, tracks: list[Track]) -> None:
        self._updates: list[UserUpdate] = [self._begin(track, member) for member, track in enumerate(tracks)]
        self._loudest = max(track.paths.energy.sum() for track in tracks)
        self._find_timing([own for own in self._updates if self._sought_first(own)], cancel=False)
        self._solve()

    def _begin(self, track: Track, member: int) -> UserUpdate:
        time = track.moment(self._setting.time)
        return UserUpdate(track, self.group, member, time, self.band.process_noise(track.period))

    def _sought_first(self, update: UserUpdate) -> bool:
        # A young track would take its neighbours' paths for its own at another timing, so it waits for their fit.
        # So does any that a far louder user's sidelobes would drown.
        drowned = update.paths.energy.sum() * _LOUDER < self._loudest
        return not drowned and (update.jitters or (update.is_young and not self.group.neighbours))

    def _find_timing(self, updates: list[UserUpdate], cancel: bool) -> bool:
        observed, found = self._observed, False
        for update in updates:
            values = observed.whitened()[0]
            if cancel and self.fit is not None:
                own, values = self._parts[self._updates.index(update)], np.empty_like(values)
                paths = observed.steering.at(self._member[own], self._delay[own])
                paths.add(self.fit.gains[own], 1.0, values, self._residuals()[0])
            found |= update.find_timing(values, observed.steering, observed.noise.whitener, observed.noise.level)
        return found

    def _find_dead_antennas(self, tracks: list[Track]) -> bool:
        """Take antennas that no longer hear what is predicted out of the tracks, and solve again."""
        (residual, (_, power)), observed = self._residuals(), self._observed
        if self.fit is None or power.max() < _UNEVEN * np.sort(power)[len(power) // 2]:
            return False
        gains = antenna_gains(observed.values, observed.values - observed.noise.color(residual), np.ones(len(power)))
        if np.abs(gains).min() > _DEAD:
            return False
        gains, shape = np.where(np.abs(gains) > _DEAD, 1, gains), self.group.uplink.array.shape
        self._start([with_antenna_gains(own, gains, shape) for own in tracks])
        return True

    def _suspects(self) -> list[UserUpdate]:
        """Return the members that have waited, and those so weak that a step in timing could hide in the residual."""
        observed, size = self._observed, self._observed.values.size
        left = (
            self._residuals()[1][1].mean() * size / observed.noise.level - size + (self.fit.absorbed if self.fit else 0)
        )
        left = (left + 3 * math.sqrt(size)) * observed.noise.level / _TRACK_CHANGED
        pairs = zip(self._updates, observed.steering.energy, strict=True)
        later = ((own, energy) for own, energy in pairs if len(own.paths) and not self._sought_first(own))
        return [own for own, energy in later if own.is_young or own.jitters or own.paths.energy.sum() * energy < left]

    def _solve(self) -> None:
        observed, counts = self._observed, [len(update.paths) for update in self._updates]
        noise, profile = observed.noise, observed.whitened()[1]
        self._parts = [slice(*edges) for edges in pairwise(accumulate(counts, initial=0))]
        self._member = np.arange(len(counts)).repeat(counts)
        self._delay = np.concatenate([update.delay for update in self._updates])
        self._residual: tuple[Array, tuple[Array, Array]] | None = None
        self.fit: JointFit | None = None
        self._beliefs = Beliefs.none(profile.antennas)
        matched = self._matched(profile, 0.0, 1 / noise.level)
        priors = [update.prior(matched[own]) for update, own in zip(self._updates, self._parts, strict=True)]
        if not sum(counts):
            return
        gram = observed.steering.at(self._member, self._delay).gram_matrix(1 / noise.level)
        self.fit = JointFit(gram, matched, priors, noise, self._setting.options)
        self._beliefs = Beliefs.of(self.fit, [update.paths for update in self._updates])

    def _matched(self, profile: Profile, later: float, scale: float) -> Array:
        delay = self._delay + later
        return np.concatenate([profile.matched(member, delay[own], scale) for member, own in enumerate(self._parts)])

    def _residuals(self) -> tuple[Array, tuple[Array, Array]]:
        """Return the last fit's whitened (antenna, tone) residual, and its ``mean_powers``."""
        if self._residual is None:
            residual = values = self._observed.whitened()[0]
            if self.fit is not None:
                residual = np.empty_like(values)
                self._observed.steering.at(self._member, self._delay).add(self.fit.gains, -1.0, residual, values)
            self._residual = residual, mean_powers(residual)
        return self._residual

    def _delay_scores(self, fit: JointFit, profile: Profile) -> tuple[Array, Array]:
        """Return the log likelihood's gradient in each delay, and its curvature there while the gains stay."""
        steering, level, nudge = profile.steering, self._observed.noise.level, _NUDGE * min(self.group.resolution)
        nudge = min(nudge, 0.2 / max(abs(steering.gridding.turn), 1e-300))
        after, before = (self._matched(profile, later, 1 / (nudge * level)) for later in (nudge, -nudge))
        gradient, energy = delay_scores(fit.gains, after, before)
        return gradient, energy * (2 / level * steering.sharpness)[self._member]

    def _revise(self) -> bool:
        """Revise the priors and the noise by the last solve. Say whether they have changed enough for another."""
        observed, beliefs, (residual, powers), again = self._observed, self._beliefs, self._residuals(), False
        profile = observed.steering.profile(residual)
        if self.fit is not None:
            gradient, information = self._delay_scores(self.fit, profile)
            for update, own, band in zip(self._updates, self._parts, profile.steering.moments, strict=True):
                again |= update.revise_gains(beliefs.clean[own], beliefs.variance[own])
                if update.unexpected_share(beliefs.energy(own)) > _TRACK_CHANGED:
                    update.loosen()
                    self._changed = True
                heard = band[0] / observed.noise.level, *band[1:]
                again |= update.revise_delays(self.fit.gains[own], gradient[own], information[own], heard)
        again &= self._round < _REVISIONS or self._new or self._changed
        if self.fit is not None or not self._new:
            whitened, change, uneven = observed.revise(residual, powers, self.fit.absorbed if self.fit else 0)
            again |= change > 0.3 or (uneven > 1.5 and self._round < 2 * _REVISIONS)
            profile = profile if whitened is residual else observed.steering.profile(whitened)
        if again and self._round == 0 and self.fit:  # what is left is still the known paths' own
            return True
        highest = max(update.search(profile, observed.noise.level) for update in self._updates)
        for member, (update, own) in enumerate(zip(self._updates, self._parts, strict=True)):
            if self._round and update.unexpected_share(beliefs.energy(own)) > _TRACK_LOST:
                self._updates[member], again = self._begin(update.restarted(), member), True
                self._updates[member].search(profile, observed.noise.level)
                self.lost.append(int(self.group.users[member]))
            else:
                again |= update.add_paths(_OTHERS_LEAK * (highest - 1))
        return again

    def finish(self, member: int) -> UpdatedUser:
        """Return a member's track and channel after the snapshot."""
        beliefs, own = self._beliefs, self._parts[member]
        loud = replace(beliefs.loud, excess=beliefs.loud.excess[own])
        rows = beliefs.gains[own], beliefs.clean[own], beliefs.sample[own], beliefs.variance[own]
        return self._updates[member].finish(*rows, loud)

    def unexpected_share(self) -> list[float]:
        """Return the share of each member's power that came from no direction that was known."""
        pairs = zip(self._updates, self._parts, strict=True)
        return [update.unexpected_share(self._beliefs.energy(own)) for update, own in pairs]

    def snr(self) -> list[float]:
        """Return each member's estimated power over the noise, on one antenna and one of its pilot tones."""
        if self.fit is None:
            return [0.0] * len(self._parts)
        gram = self.group.steering.at(self._member, self._delay).gram_matrix(1 / self.noise.level)
        gains, sizes = self._beliefs.gains, np.count_nonzero(self.group.pilots, axis=1) * self.group.uplink.antennas
        return list(np.array([np.vdot(gains[own], gram[own, own] @ gains[own]).real for own in self._parts]) / sizes)

    def expected_errors(self, band: Steering) -> Array:
        """Return each member's expected NMSE on the tones of a plain steering, after its ``finish``."""
        result, beliefs = np.ones(len(self._parts)), self._beliefs
        if self.fit is None:
            return result
        errors = self.fit.draw_errors(np.random.default_rng(int(2e5 * self._setting.time)))
        for member, (update, own) in enumerate(zip(self._updates, self._parts, strict=True)):
            gram = band.at(np.zeros(len(update.paths), int), update.delay).gram_matrix(1 / band.energy[0])
            error, found = (np.vdot(values, gram @ values).real for values in (errors[:, own], beliefs.gains[own]))
            error = error / len(errors) + update.unmodelled_error(beliefs.variance[own], error / len(errors))
            error += beliefs.mislearned(update.paths, own)
            error *= _OVERFIT
            error += _MISTAKEN * sum(self.contested[a] for a, b, _ in self.group.neighbours if member in (a, b))
            error += found * (member in self.group.confused)
            result[member] = error / (error + found) if found else 1
        return result
