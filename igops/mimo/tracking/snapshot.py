"""The estimate of one group of users in one snapshot: solve, see what is left, revise the priors, and go round."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.receiver.noise import LEAST_NOISE, NoiseShape
from igops.mimo.statistics.route import Options
from igops.mimo.system.delays import Band
from igops.mimo.tracking.joint import GainPrior, JointFit
from igops.mimo.tracking.layout import Group, delay_phases
from igops.mimo.tracking.paths import Paths
from igops.mimo.tracking.quiet import QuietDelays
from igops.mimo.tracking.sighting import Sighting
from igops.mimo.tracking.track import Track

_MOST_ROUNDS = 12
_REVISIONS = 3  # rounds, after which only new paths and the noise call for another, except at a start
_OTHERS_LEAK = 0.03  # of the strongest peak of a group, which a new path must pass
_LEAST_NOISE = 100 * LEAST_NOISE  # of the received power, which covariances in single precision can resolve
_STRANGE = 0.5  # of a user's power. With more than this unforeseen, its past is of no use.
_UPSET = 0.05  # the same, beyond which the paths that have changed are sought as new ones are
_SPUR = 10  # times the usual power, which no peak of a channel reaches


@dataclass(frozen=True)
class Setting:
    """What all groups of a snapshot share."""

    time: float  # in snapshot intervals
    wander: float
    options: Options


class GroupEstimate:
    """The gains and delays of a group's users, from (antenna, tone) values and the last snapshot's noise."""

    def __init__(
        self, group: Group, values: Array, tracks: list[Track], noise: NoiseShape | None, setting: Setting
    ) -> None:
        self.group, self._values, self._setting = group, values, setting
        self.power = float(np.median(squared_magnitude(values).mean(axis=0)))
        """That of a usual tone."""
        self._least = _LEAST_NOISE * self.power
        self._quiet = QuietDelays(group, values)
        self._most = max(1.5 * self._quiet.level, self._least)
        self._new = noise is None  # so the noise is as good a guess as can be had before there are paths
        self._upset = False
        if noise is None:
            blind = NoiseShape.measure(values[None], directions=False)
            level = max(min(self._most, blind.level), self._least)
            noise = NoiseShape(level, None, np.where(blind.tones > _SPUR, blind.tones * blind.level / level, 1))
        self.noise = noise
        self._sightings = [self._sight(track, member) for member, track in enumerate(tracks)]
        self.lost: list[int] = []
        """The users whose tracks were started anew."""
        for sighting in self._sightings:
            sighting.find_timing(values / self.noise.tones.astype(np.float32), self.noise.level)
        self._solve()
        for self._round in range(_MOST_ROUNDS):
            before = [len(sighting.paths) for sighting in self._sightings], len(self.lost)
            again = self._revise()
            if again or before != ([len(sighting.paths) for sighting in self._sightings], len(self.lost)):
                self._solve()
            if not again:
                break
        self.tracks = self._tracks()
        """Each member's, after the snapshot."""

    def _sight(self, track: Track, member: int) -> Sighting:
        return Sighting(track, self.group, member, self._setting.time, self._setting.wander)

    def _solve(self) -> None:
        noise, priors = self.noise, [sighting.prior() for sighting in self._sightings]
        self._parts = [slice(*edges) for edges in pairwise(np.cumsum([0, *(len(prior.white) for prior in priors)]))]
        self._weights = ((noise.level * noise.tones) ** -0.5).astype(np.float32)
        self._residual = noise.whiten(self._values) / np.float32(np.sqrt(noise.level))
        self.fit: JointFit | None = None
        self._used = noise
        self._gains = self._clean = self._sample = np.zeros((0, len(self._values)))
        self._variance: Array = np.zeros(0)
        self._colour: Array = np.eye(len(self._values), dtype=np.float32)[None]
        if not self._parts[-1].stop:
            return
        prior = GainPrior(*(np.concatenate(field) for field in zip(*(vars(p).values() for p in priors), strict=True)))
        modes = prior.modes
        if noise.whitener is not None:
            prior = replace(prior, mean=prior.mean @ noise.whitener.T, modes=prior.modes @ noise.whitener.T)
        signatures = np.vstack([sighting.signatures() for sighting in self._sightings]) * self._weights
        self.fit = fit = JointFit(self._residual, signatures, prior, self._setting.options)
        self._residual, self._gains, (self._sample, self._variance) = fit.residual, fit.gains, fit.beliefs
        self._clean, self._white = self._sample, prior.white[:, None]
        if noise.antennas is not None:
            (loudness, axes), variance = np.linalg.eigh(noise.antennas), self._variance[:, None]
            gains = fit.in_modes + self._quieter(fit.gains - fit.in_modes)
            self._gains = self._coloured(gains)
            # A sample is unbiased only with the noise as loud as it was. A weak path would take that for a mode.
            power, left = squared_magnitude(self._gains).mean(axis=1, keepdims=True), self._sample - gains
            kept = np.maximum(np.sqrt(loudness) * power / (power + variance * loudness), 1)  # (path, direction)
            self._clean, self._sample = self._gains + left, self._gains + (left @ axes.conj() * kept) @ axes.T
            self._clean += self._unheard(modes, prior.modes, left)
            self._colour = ((axes * kept[:, None] ** 2) @ axes.conj().T).astype(np.complex64)

    def _unheard(self, modes: Array, whitened: Array, left: Array) -> Array:
        """Return what whitening took from the news of the modes. Without it they would learn their own forecasts."""
        power = np.vstack([sighting.paths.sure_power for sighting in self._sightings]) / self._variance[:, None]
        seen = whitened * np.sqrt(power)[:, :, None]
        joint = np.linalg.solve(seen.conj() @ seen.mT + np.eye(power.shape[1]), seen.conj() @ left[:, :, None])[..., 0]
        news = np.sqrt(power) * joint - power / (1 + power) * (modes.conj() @ left[:, :, None])[..., 0]
        return np.asarray((news[:, None] @ modes)[:, 0])

    def _quieter(self, rest: Array) -> Array:
        """Mend estimates of the white parts, which the fit took to be as loud in a direction as the noise is there."""
        if self._used.antennas is None:
            return rest
        (loudness, axes), white, variance = np.linalg.eigh(self._used.antennas), self._white, self._variance[:, None]
        return np.asarray((rest @ axes.conj() * (white + variance) / (white + variance * loudness)) @ axes.T)

    def _coloured(self, gains: Array) -> Array:
        noise = self._used
        return gains if noise.antennas is None else gains @ (noise.antennas @ noise.whitener).T

    def _revise(self) -> bool:
        """Revise the priors and the noise by the last solve. Say whether they have changed enough for another."""
        again = False
        if self.fit is not None:
            loose = np.concatenate([sighting.loose for sighting in self._sightings])
            step, information = self.fit.delay_scores(self.group.slope, loose)
            for sighting, own in zip(self._sightings, self._parts, strict=True):
                again |= sighting.revise_gains(self._clean[own], self._variance[own])
                if sighting.strangeness(self._gains[own]) > _UPSET:
                    sighting.loosen()
                    self._upset = True
                again |= sighting.revise_delays(step[own], information[own])
        again &= self._round < _REVISIONS or self._new or self._upset
        residual: Array = self._used.color(self._residual) * np.float32(np.sqrt(self._used.level))
        again |= (self.fit is not None or not self._new) and self._revise_noise(residual)
        weights = ((self.noise.level * self.noise.tones) ** -0.5).astype(np.float32)
        residual = self.noise.whiten(residual) / np.float32(np.sqrt(self.noise.level))
        highest = max(sighting.look(residual, weights) for sighting in self._sightings)
        if again and self._round == 0 and self.fit:  # what is left is still the known paths' own
            return True
        for member, (sighting, own) in enumerate(zip(self._sightings, self._parts, strict=True)):
            if self._round and sighting.strangeness(self._gains[own]) > _STRANGE:
                self._sightings[member], again = self._sight(Track.empty(self.group.uplink), member), True
                self._sightings[member].look(residual, weights)
                self.lost.append(int(self.group.users[member]))
            else:
                again |= sighting.add_paths(_OTHERS_LEAK * (highest - 1))
        return again

    def _revise_noise(self, residual: Array) -> bool:
        kept = max(1 - (self.fit.absorbed if self.fit else 0) / residual.size, 0.1)
        before, found = self.noise, NoiseShape.measure(residual[None], kept, self._least / 100)
        # Paths that are still missing raise the residual, and not the quiet delays.
        if found.level > self._most:
            found = NoiseShape(self._most, before.antennas, before.tones)
        self.noise = self._quiet.trimmed(replace(found, level=max(found.level, self._least)))
        change = self.noise.level / before.level
        shapes = [np.eye(len(residual)) if noise.antennas is None else noise.antennas for noise in (before, self.noise)]
        moved = (
            np.linalg.eigvals(np.linalg.solve(*shapes)).real
            if before.antennas is not None or self.noise.antennas is not None
            else 1
        )
        uneven = np.abs(np.log(np.r_[moved, self.noise.tones / before.tones])).max()
        return bool(abs(np.log(change)) > 0.3 or (uneven > 1.5 and self._round < 2 * _REVISIONS))

    def paths(self) -> list[tuple[Array, Array]]:
        """Return each member's (path,) delays and (path, antenna) gains."""
        return [
            (np.r_[sighting.delay, delay], np.vstack([self._gains[own], gains]))
            for sighting, own in zip(self._sightings, self._parts, strict=True)
            for delay, gains in [sighting.steady_paths()]
        ]

    def strangeness(self) -> Array:
        """Return the share of each member's power that came from no direction that was known."""
        pairs = zip(self._sightings, self._parts, strict=True)
        return np.array([sighting.strangeness(self._gains[own]) for sighting, own in pairs])

    def _tracks(self) -> list[Track]:
        colour = np.broadcast_to(self._colour, (len(self._variance), *self._colour.shape[1:]))
        return [
            sighting.track(self._clean[own], self._sample[own], self._variance[own], colour[own])
            for sighting, own in zip(self._sightings, self._parts, strict=True)
        ]

    def expected_errors(self, tones: Array) -> Array:
        """Return each member's expected NMSE on some of the uplink's tones."""
        result, slope = np.ones(len(self._parts)), Band.of(self.group.uplink).slope[tones]
        if self.fit is None:
            return result
        truth, in_modes, rest = self.fit.draws(
            np.random.default_rng(int(1e3 * self._setting.time)), self._used.whitener
        )
        errors = self._coloured(truth - in_modes - self._quieter(rest))
        for member, (sighting, own) in enumerate(zip(self._sightings, self._parts, strict=True)):
            phases = delay_phases(slope, sighting.delay).astype(np.complex128)
            gram = phases.conj() @ phases.T / len(tones)
            error, found = (np.vdot(values, gram @ values).real for values in (errors[:, own], self._gains[own]))
            error = error / len(errors) + sighting.overlooked(self._variance[own], error / len(errors))
            error += self._mislearned(sighting.paths, own)
            result[member] = error / (error + found) if found else 1
        return result

    def _mislearned(self, paths: Paths, own: slice) -> float:
        """Return the squared error that loud noise has put into the paths themselves, which no residual shows.

        One antenna's noise averages out of the modes over time. Another cell's lasts, and passes for part of a path.
        """
        if self._used.antennas is None:
            return 0.0
        loudness, axes = np.linalg.eigh(self._used.antennas)
        noise = np.outer(self._variance[own], np.maximum(loudness - 1, 0))  # (path, direction)
        real = paths.sure_power / (paths.sure_power + self._variance[own, None])
        inside = np.einsum("pm,pmd->pd", real, squared_magnitude(paths.modes @ axes.conj()))
        lasting = noise * inside**2 * (1 - squared_magnitude(axes).max(axis=0))
        heard = squared_magnitude(self._gains[own] @ axes.conj())
        fading, power = (noise * paths.inexperience[:, None])[:, None], paths.sure_power[:, :, None] / len(axes)
        return float(sum(np.sum(a * b / (a + b + 1e-300)) for a, b in ((lasting, heard), (fading, power))))
