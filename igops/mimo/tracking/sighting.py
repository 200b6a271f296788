"""One user in one snapshot: its prior, as the rounds of the estimate revise it, and the track that results."""

from dataclasses import replace

import numpy as np
import scipy.special

from igops.arrays import Array, squared_magnitude
from igops.mimo.tracking.joint import GainPrior
from igops.mimo.tracking.layout import STEPS, Group, delay_phases, vertex
from igops.mimo.tracking.leftover import Look
from igops.mimo.tracking.paths import Paths
from igops.mimo.tracking.phases import with_phase_rule
from igops.mimo.tracking.track import Track

_SURPRISE = 1e-4  # the chance that a path which keeps to its prior is taken to have left it
_MERGED = 0.12  # resolutions, within which two paths become one
_SMALL_MOVE = 0.04  # resolutions, which need no further round
_TIMING_MODES, _RIDGE = 16, 0.05
_BETTER = 1.15  # times the power that the usual timing explains, which a step must explain
_FORESEEN = 5  # times its variance, which a forecast's power must be to say anything of single antennas
_MOST_FACTOR = 2.5  # by which an antenna's gain control may change its amplitude
_KEPT_FACTOR = 0.03  # of that factor, which stays in the past gains, so that their scale cannot drift
_RECENT = 16
_LOOSE = 3  # snapshots, in which a new path has no past to keep to


class Sighting:
    """The working state of a member of a group."""

    def __init__(self, track: Track, group: Group, member: int, time: float, wander: float) -> None:
        self._track, self._group, self._time = track, group, time
        self._pilot, self._window = group.pilots[member].astype(np.complex64), group.windows[member]
        self._resolution, self._member = group.resolution[member], member
        doubt = np.minimum(track.paths.doubt + (wander * (time - track.times[-1])) ** 2, self._resolution**2)
        spectrum = track.forecast.likelier_spectrum(time) if len(doubt) else track.paths.spectrum
        self.paths = replace(track.paths, doubt=doubt, spectrum=spectrum)
        self._mean, self._own, self._variance = track.expected(time)
        self._white, self._move = track.white, np.zeros(len(self.paths))
        self._information, self._wild = np.zeros(len(self.paths)), np.zeros(len(self.paths), bool)
        self._shift, self._step_variance, self._jumped = 0.0, 0.0, False
        self._phase: complex | None = None if track.erratic else 1.0
        self._chains, self._chain_variance = np.ones(group.uplink.antennas), 0 * track.chains
        self._sought = self._loosened = False

    @property
    def delay(self) -> Array:
        """(path,), as received."""
        return self.paths.delay + self._move + self._shift

    @property
    def loose(self) -> Array:
        """(path,): whether its delay is free of its past."""
        return np.asarray((self.paths.age < _LOOSE) | (self._wild & self._loosened))

    def loosen(self) -> None:
        """Free the delays of the paths that the snapshot contradicts."""
        doubt = np.where(self._wild, (self._resolution / 2) ** 2, self.paths.doubt)
        self.paths, self._loosened = replace(self.paths, doubt=doubt), True

    def signatures(self) -> Array:
        """Return what each path puts on the group's tones, (path, tone)."""
        return delay_phases(self._group.slope, self.delay) * self._pilot

    def prior(self) -> GainPrior:
        """Return the prior of the gains. While the phase is unknown, the mean counts as variance."""
        modes, phase = self.paths.modes, self._phase
        variance = self._variance + (squared_magnitude(self._mean) if phase is None else 0)
        return GainPrior(
            (phase or 0) * self._chains * (self._mean[:, None] @ modes)[:, 0], modes, variance, self._white
        )

    def find_timing(self, values: Array, noise: float) -> None:
        """Move all paths to where (antenna, tone) values match their strongest modes best, if that is far."""
        power = (self._variance + squared_magnitude(self._mean)).ravel()
        strongest = np.argsort(-power)[:_TIMING_MODES]
        if not power[strongest].any():
            return
        path, mode = np.unravel_index(strongest, self._mean.shape)
        modes, signatures = self.paths.modes[path, mode], self.signatures()[path]
        reach = int(STEPS * np.ptp(self._window) / 4) + 1
        steps = np.arange(-reach, reach + 1)
        root = np.sqrt(power[strongest] / noise)[:, None]
        matched = root * self._group.to_delay((modes.conj() @ values) * signatures.conj(), steps)
        gram = root * (modes.conj() @ modes.T) * (signatures.conj() @ signatures.T) * root.T
        # The ridge keeps paths that are nearly alike from making up for a wrong timing.
        gram += np.diag(1 + _RIDGE * gram.diagonal().real)
        score = np.sum(matched.conj() * np.linalg.solve(gram, matched), axis=0).real / noise  # the log likelihood
        best, usual = int(score.argmax()), self._track.jitter > (self._resolution / 4) ** 2
        clear = abs(steps[best]) > 0.4 * STEPS * self._resolution and score[best] > _BETTER * score[reach] + 12
        if clear or (usual and best != reach):
            self._shift, self._jumped = (steps[best] + vertex(score, best)) / STEPS, True

    def revise_gains(self, gain: Array, noise: Array) -> bool:
        """Set the phase, and widen the prior of each path that the snapshot contradicts. Say if that matters."""
        modes, antennas = self.paths.modes, gain.shape[1]
        values, changed = (modes.conj() @ gain[:, :, None])[..., 0], self._phase is None
        spread = self._variance + (self._white + noise)[:, None]
        if self._track.erratic:
            last = (modes.conj() @ self.paths.gains[:, -1, :, None])[..., 0]
            self._phase = np.exp(1j * np.angle(np.sum((self._mean + 0.05 * last).conj() * values / spread)))
            self._revise_chains(gain / self._phase, noise)
            gain = gain - (self._chains - 1) * self._phase * (self._mean[:, None] @ modes)[:, 0]
            values = (modes.conj() @ gain[:, :, None])[..., 0]
        missed = squared_magnitude(values - self._phase * self._mean)
        outside = np.maximum(squared_magnitude(gain).sum(axis=1) - squared_magnitude(values).sum(axis=1), 0)
        misfit = np.sum(missed / spread, axis=1) + outside / (self._white + noise)
        wild = misfit > 1.2 * scipy.special.gammainccinv(antennas, _SURPRISE)
        young = self.paths.age < 2
        inside = np.sum(missed * ((self._white + noise)[:, None] / spread) ** 2, axis=1)
        white = np.maximum((outside + inside) / antennas - noise, 0)
        white = np.where(young, white, np.where(wild, np.maximum(white, self._white), self._white))
        self._variance = np.where(
            wild[:, None], np.maximum(self._variance, missed - (white + noise)[:, None]), self._variance
        )
        ratio = (white + noise) / (self._white + noise)
        self._white, self._wild = white, self._wild | wild
        return bool(changed or np.any(wild & ~young) or np.any(np.abs(np.log(ratio)) > 0.7))

    def _revise_chains(self, gain: Array, noise: Array) -> None:
        """Set each antenna's own factor, as far as that antenna has needed one."""
        mean, prior = (self._mean[:, None] @ self.paths.modes)[:, 0], self._track.chains
        spread = (self._variance[:, None] @ squared_magnitude(self.paths.modes))[:, 0] + (self._white + noise)[:, None]
        precision = np.sum(squared_magnitude(mean) / spread, axis=0) + 1e-30
        pull = np.sum(mean.conj() * (gain - mean) / spread, axis=0)
        self._chain_variance = (squared_magnitude(pull) / precision - 1.5) / (precision + 10)
        self._chain_variance *= squared_magnitude(mean).sum() > _FORESEEN * self._variance.sum()
        chains = 1 + pull * prior / (1 + precision * prior)
        self._chains = np.abs(chains).clip(1 / _MOST_FACTOR, _MOST_FACTOR) * np.exp(1j * np.angle(chains))

    def strangeness(self, gains: Array) -> float:
        """Return the share of the estimated (path, antenna) gains that is in no direction that was known."""
        if self._track.paths.age.max(initial=0) <= 2:
            return 0.0
        unforeseen = gains.shape[1] * (self._white.sum() - self._track.white.sum())
        return float(unforeseen / max(squared_magnitude(gains).sum(), 1e-300))

    def revise_delays(self, step: Array, information: Array) -> bool:
        """Take a step of an iterated Kalman filter, in each delay and in their shared timing. Say if it is large."""
        if not len(self.paths):
            return False
        before, doubt = self.delay, self.paths.doubt
        step = np.clip(step, -self._resolution / 3, self._resolution / 3)
        seen = self._move + self._shift + step
        weight = information / (1 + information * doubt) * (self.paths.age > 0)
        if weight.sum() > 0:
            common, variance = weight @ seen / weight.sum(), 1 / weight.sum()
            self._step_variance, jitter = common**2 - variance, self._track.jitter
            self._jumped |= bool(common**2 > 16 * (variance + jitter))
            self._shift = common if self._jumped else common * jitter / (jitter + variance)
        fresh = self.paths.age == 0
        self._move = (seen - self._shift) * information * doubt / (1 + information * doubt)
        self._move += fresh * (before - self.paths.delay - self._shift) / (1 + information * doubt)
        self._information = information
        moved = self.delay - before
        return bool(np.any((np.abs(moved) > _SMALL_MOVE * self._resolution) & (information * moved**2 > 20)))

    def look(self, residual: Array, weights: Array) -> float:
        """Take in a whitened (antenna, tone) residual. Return its highest power at a delay, where noise gives 1."""
        factor = self._chains * (self._phase or 1)
        self._look = Look(self._track.leftover, self._group, self._member, self._shift, residual, weights, factor)
        return self._look.highest

    def add_paths(self, least: float) -> bool:
        """Add paths where the last ``look`` has power above chance and ``least``. Say if one is strong."""
        delay, power = self._look.peaks(self.delay, least, lasting=not self._sought)
        self._sought = True
        if len(delay):
            self._add(delay, power * self._look.floor)
        return bool(np.any(power > 1))

    def _add(self, delay: Array, white: Array) -> None:
        new = Paths.new(delay - self._shift, self.paths.modes.shape[2], (self._resolution / 2) ** 2)
        self.paths, self._white = self.paths.joined(new), np.r_[self._white, white]
        self._mean, self._own, self._variance = (
            np.vstack([a, new.power]) for a in (self._mean, self._own, self._variance)
        )
        self._move, self._information = (np.r_[a, np.zeros(len(new))] for a in (self._move, self._information))
        self._wild = np.r_[self._wild, np.zeros(len(new), bool)]

    def steady_paths(self) -> tuple[Array, Array]:
        """Return the (path,) delays and (path, antenna) gains that are too weak to follow, but that stand still."""
        return self._look.steady_paths

    def overlooked(self, noise: Array, foreseen: float) -> float:
        """Return the squared error that the prior leaves out, where it has ``foreseen`` so much.

        The prior believes only what is beyond chance, so the record of each path's errors is one measure. It misses
        what lies between close paths. Stein's unbiased estimate, from the residual, is the other.
        """
        paths, (modes, antennas) = self.paths, self.paths.modes.shape[1:]
        spread = self._variance + (self._white + noise)[:, None]
        inside = (self._own + paths.surprise - spread + noise[:, None]) * (noise[:, None] / spread) ** 2
        outside = (antennas - modes) * (paths.white - self._white) * (noise / (self._white + noise)) ** 2
        known = (paths.age > 2) & ~self._wild
        recorded = max(float(np.sum((inside.sum(axis=1) + outside)[known])), 0) + noise.sum() / 2 + self._look.missing
        return float(max(recorded, self._look.beside(self.delay) + foreseen))

    def track(self, gain: Array, sample: Array, noise: Array, coloured: Array) -> Track:
        """Return the track after this snapshot. The arguments are those of ``Paths.with_gains``."""
        old, phase = self._track, 1.0 if self._phase is None else self._phase
        chains = self._chains ** (1 - _KEPT_FACTOR)
        gain, sample = (gain / (phase * chains)).astype(np.complex64), (sample / chains).astype(np.complex64)
        paths = self.paths.judged(gain, noise, self._mean, self._own)
        paths = replace(
            paths,
            delay=self.delay,
            doubt=paths.doubt / (1 + self._information * paths.doubt),
            white=np.where(paths.age == 0, self._white / 2, paths.white),
        )
        apart = np.abs(np.subtract.outer(paths.delay, paths.delay)) / self._resolution
        hidden = np.any((apart < _MERGED) & (paths.energy[:, None] < paths.energy), axis=1)
        kept = ~hidden & (np.abs(paths.delay - self._window.mean()) < np.ptp(self._window) / 2 + self._resolution)
        fresh, wild = paths.delay[paths.age == 0], paths.delay[self._wild]
        paths = paths.take(kept).with_gains(gain[kept], sample[kept], noise[kept], coloured[kept])
        paths = paths.with_modes(self._group.uplink.array.shape, np.isin(paths.delay, wild))
        share, likeness = 1 / min(_RECENT, max(old.heard, 1)), np.sinc(self._shift / self._resolution)
        track = replace(
            old,
            paths=paths,
            times=np.r_[old.times[1:], self._time],
            phases=np.r_[old.phases[1:], phase],
            leftover=self._look.leftover(fresh),
            missing=self._look.missing,
            chains=np.clip(
                old.chains + share * (np.minimum(self._chain_variance, 4 * old.chains + 0.1) - old.chains), 0, 1
            ),
            heard=old.heard + 1,
            jitter=max(
                old.jitter + share * (min(self._step_variance, 4 * old.jitter + self._resolution**2) - old.jitter), 0
            ),
            steadiness=old.steadiness + share * (likeness - old.steadiness),
        )
        return with_phase_rule(track)
