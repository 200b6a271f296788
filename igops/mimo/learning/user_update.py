"""One user in one snapshot: its prior, as the rounds of the estimate revise it, and the track that results."""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.special

from igops.arrays import Array, squared_magnitude
from igops.mimo.inference.joint import GainPrior
from igops.mimo.learning.delay_steps import joint_steps, variance_along
from igops.mimo.learning.path_rules import fitted_delays, hosts, step_delays, widen
from igops.mimo.learning.path_search import PathSearch
from igops.mimo.learning.path_update import merged, with_clusters, with_gains, with_innovations, with_modes
from igops.mimo.learning.phases import is_due, with_phase_rule
from igops.mimo.model.aliases import step_correlation, votes
from igops.mimo.model.history import HISTORY, LoudNoise
from igops.mimo.model.layout import Group
from igops.mimo.model.paths import Paths, from_modes, in_modes
from igops.mimo.model.record import Record, channel_products
from igops.mimo.model.state import YOUNG
from igops.mimo.model.steering import Profile, Steering
from igops.mimo.model.track import Track
from igops.mimo.receiver.gains import GainFit
from igops.mimo.receiver.timing import TimingSearch

_FALSE_OUTLIER = 1e-4  # the chance that a path which keeps to its prior is taken to have left it
# Resolutions in a period, by which a delay may move to fit its cluster better, within _NEAR resolutions of another
# user's window. Tuned on the paper's pilots, where it gains 0.7 dB. On all paths, half of it costs predictions 1 dB.
_REFIT, _NEAR = 0.04, 2
# Of its drift, by which a cluster is moved ahead, and of the process noise, by which it may then move as one. Tuned on
# the downlink rate of built-in and QuaDRiGa users: with no drift, 1.4 bit/s/Hz of 36 are lost at a period of 10 ms.
_FOLLOWED, _CLUSTER_MOVE = 0.7, 1.5
_LOOSE = 3  # soundings, in which a new path has no past to keep to. On the paper's pilots, 10 costs 0.9 dB.
# Where the cyclic prefix holds _FEW resolutions, a lone young path gets a second one, so many resolutions later and
# with this share of its power. Plain choices. They gain up to 2.5 dB on 12 subcarriers, and lose 0.4 dB on 24.
_FEW, _SECOND, _SPREAD = 2, 0.4, 0.1
# The rest are plain choices. The last two only cap the work.
_PREDICTABLE = 5  # times its variance, which a forecast's power must be to say anything of single antennas
_MOST_FACTOR = 2.5  # by which an antenna's gain control may change its amplitude
_KEPT_FACTOR = 0.03  # of that factor, which stays in the past gains, so that their scale cannot drift
_PAST = 0.05  # of the last gains, which is added to a forecast to fit a phase, in case that says nothing
_RECENT = 16  # soundings, over which the variances of timing and gain fade
_TURNED = 4  # the squared change of a prior mean over its variance, which calls for another solve
_LEAST_CONTROL, _CONTROL_TEST = 1e-4, 4  # the variance of gain control that counts, and soundings between tests for it
_SETTLED, _REVIEW = 40, 3  # after so many soundings, the drift and the record are renewed in one of so many
_TIMING_MODES = 16  # the strongest, which are matched


class UpdatedUser(NamedTuple):
    """A user after a snapshot: its track, and its channel as (path,) delays and (path, antenna) gains."""

    track: Track
    delay: Array
    gains: Array


class UserUpdate:
    """The working state of a member of a group."""

    def __init__(self, track: Track, group: Group, member: int, time: float, process_noise: float) -> None:
        self._track, self._group, self._time, self._member = track, group, time, member
        self._resolution, count = group.resolution[member], len(track.paths)
        self._window, drift = group.window(member, track.window_start), process_noise * (time - track.times[-1])
        if group.neighbours:
            near = np.abs(track.paths.delay[:, None] - self._window).min(axis=1) < _NEAR * self._resolution
            drift = np.hypot(drift, _REFIT * self._resolution * near)
        delay_variance = np.minimum(track.paths.delay_variance + drift**2, self._resolution**2)
        self._mean, self._own, self._variance, spectrum = track.expected(time, learn=True)
        self._process_noise, moved = _CLUSTER_MOVE * process_noise * (time - track.times[-1]), _drifted(track, time)
        delays = {"delay": track.paths.delay + moved, "past_delay": track.paths.past_delay - moved[:, None]}
        self.paths = replace(track.paths, delay_variance=delay_variance, spectrum=spectrum, **delays)
        self._white, self._move = track.white.copy(), np.zeros(count)
        self._information, self._outlier = np.zeros(count), np.zeros(count, bool)
        self._shift, self._step_variance, self._jumped = 0.0, 0.0, False
        self._phase: complex | None = None if track.random_phase else 1 + 0j
        self._antenna_gains, self._gain_variance = np.ones(group.uplink.antennas, complex), 0 * track.gain_variance
        self.jitters, self.is_young = track.jitters(self._resolution), track.soundings <= _LOOSE
        # Gain control comes with new phases. It is sought in each sounding while it shows, and else now and then.
        due = (
            track.gain_variance.max() > _LEAST_CONTROL
            or track.soundings % _CONTROL_TEST == 0
            or track.soundings < _RECENT
        )
        self._has_gain_control = track.random_phase and due
        self._sought = self._loosened = False
        self._unknown = float(self._variance.sum() + track.white.sum() * group.uplink.antennas + track.missing)
        self._missing, self._fitted = 0.0, self.paths.delay

    @property
    def delay(self) -> Array:
        """(path,), as received."""
        return self.paths.delay + self._move + self._shift

    @property
    def loose(self) -> Array:
        """(path,): whether its delay is free of its past."""
        return np.asarray((self.paths.age < _LOOSE) | (self._outlier & self._loosened))

    def restarted(self) -> Track:
        """Return an empty track in the place of this one."""
        old = self._track
        return Track.empty(self._group.uplink, old.period, old.start + self._time * old.period)

    def loosen(self) -> None:
        """Free the delays of the paths that the snapshot contradicts."""
        delay_variance = np.where(self._outlier, (self._resolution / 2) ** 2, self.paths.delay_variance)
        self.paths, self._loosened = replace(self.paths, delay_variance=delay_variance), True

    def prior(self, matched: Array) -> GainPrior:
        """Return the prior of the gains. A new phase is first read from the paths' ``matched`` filters."""
        self._fitted = self.delay
        if self._phase is None:
            self._phase = self._best_phase(matched, self.paths.noise)
        mean = from_modes(self.paths.modes, self._mean, self._phase)
        if self._has_gain_control:
            mean *= self._antenna_gains
        return GainPrior(mean, self.paths.modes, self._variance, self._white)

    def _best_phase(self, gain: Array, noise: Array) -> complex:
        spread, past = self._variance + (self._white + noise + 1e-30)[:, None], self._track.history.values[:, -1]
        predicted = self._mean.copy()
        predicted[: len(past)] += _PAST * past
        return complex(np.exp(1j * np.angle(np.vdot(predicted, in_modes(self.paths.modes, gain) / spread))))

    def find_timing(self, values: Array, steering: Steering, whitener: Array | None, level: float) -> bool:
        """Move all paths to where whitened (antenna, tone) values match their strongest modes best, if that is far."""
        power = (self._variance + squared_magnitude(self._mean)).ravel()
        strongest = np.argsort(-power)[:_TIMING_MODES]
        if not power[strongest].any():
            return False
        path, mode = np.unravel_index(strongest, self._mean.shape)
        modes, signatures = self.paths.modes[path, mode], steering.signatures(self._member, self.delay[path])
        modes = modes if whitener is None else (modes @ whitener.T).astype(np.complex64)
        vectors = modes * np.sqrt(power[strongest] / level).astype(np.float32)[:, None]
        search = TimingSearch(self._group.band, vectors, signatures, ridge=True)
        step, clear = search.jump(values, level, float(np.ptp(self._group.windows[self._member])) / 4)
        if (clear and abs(step) > 0.4 * self._resolution) or (self.jitters and step):
            self._shift, self._jumped, self._phase = step, True, None if self._track.random_phase else self._phase
        return self._jumped

    def revise_gains(self, gain: Array, noise: Array) -> bool:
        """Set the phase, and widen the prior of each path that the snapshot contradicts. Say if that matters."""
        paths, turned = self.paths, False
        if self._track.random_phase:
            before, self._phase = self._phase or 0j, self._best_phase(gain, noise)
            sharpness = np.sum(squared_magnitude(self._mean) / (self._variance + (self._white + noise)[:, None]))
            turned = abs(self._phase - before) ** 2 * sharpness > _TURNED
        if self._has_gain_control:
            mean, factors = from_modes(paths.modes, self._mean, self._phase), self._antenna_gains
            self._revise_antenna_gains(gain, mean, noise)
            gain = (gain - (self._antenna_gains - 1) * mean).astype(np.complex64)
            turned |= squared_magnitude(self._antenna_gains - factors).mean() * sharpness > _TURNED
        given = paths.modes, paths.age, self._mean, self._phase, gain, noise, _outlier_limit(gain.shape[1])
        return bool(widen(*given, self._variance, self._white, self._outlier) or turned)

    def _revise_antenna_gains(self, gain: Array, mean: Array, noise: Array) -> None:
        """Set each antenna's own factor, as far as that antenna has needed one."""
        prior, shares = self._track.gain_variance, squared_magnitude(self.paths.modes)
        spread = (self._variance.astype(np.float32)[:, None] @ shares)[:, 0] + (self._white + noise)[:, None]
        fit = GainFit.of(gain.T, mean.T, 1 / spread.T)
        # A factor that lasts is the channel's own change, and would keep the paths from following it.
        change = np.minimum(squared_magnitude(fit.gain - 1), squared_magnitude(fit.gain - 1 - self._track.last_gains))
        self._gain_variance = (change * fit.precision - 1.5) / (fit.precision + 10)
        self._gain_variance *= squared_magnitude(mean).sum() > _PREDICTABLE * self._variance.sum()
        gains = fit.posterior(prior)
        self._antenna_gains = np.abs(gains).clip(1 / _MOST_FACTOR, _MOST_FACTOR) * np.exp(1j * np.angle(gains))

    def unexpected_share(self, energy: float) -> float:
        """Return the share of the estimated gains' squared norm that is in no direction that was known."""
        unexpected = len(self._antenna_gains) * (self._white.sum() - self._track.white.sum())
        if unexpected <= 0 or self._track.paths.age.max(initial=0) <= 2:
            return 0.0
        return float(unexpected / max(energy, 1e-300))

    def revise_delays(
        self, gains: Array, gradient: Array, information: Array, band: tuple[float, float, float]
    ) -> bool:
        """Take a step of an iterated Kalman filter, in each delay and in their shared timing. Say if it is large.

        The log likelihood has this ``gradient`` in each delay, and this curvature while the ``gains`` stay.
        """
        paths, timing = self.paths, (self._shift, self._step_variance, self._jumped)
        before, along = self.delay, variance_along(paths.modes, self._variance, gains)
        step = joint_steps(before, self.loose, gains, along, self._white, gradient, band, self._process_noise)
        given = paths.delay_variance, paths.age, step, information, self._resolution, self._track.timing_variance
        self._shift, self._step_variance, self._jumped, large = step_delays(*given, *timing, self._move)
        # Until another solve lets the gains follow, they fit only as much of the step as each path would take alone.
        self._information, self._fitted = information, fitted_delays(before, self.delay, gradient, information)
        return bool(large)

    def search(self, residual: Profile, level: float) -> float:
        """Take in a residual with white noise. Return its highest power at a delay, where the noise gives 1."""
        place = self._group, self._member, self._window, self._shift
        self._search = PathSearch(self._track.residual, *place, residual, level)
        return float(self._search.highest)

    def add_paths(self, least: float) -> bool:
        """Add paths where the last ``search`` has power above chance and ``least``. Say if one is strong."""
        delay, power = self._search.peaks(self.delay, least, lasting=not self._sought)
        self._sought = True
        if len(delay):
            self._add(delay, power * self._search.floor)
        if self.is_young and len(self.paths) == 1 and self._group.uplink.taps <= _FEW * self._resolution:
            # With so few tones, what one path leaves of a profile passes for noise, and no search would find it.
            whole = squared_magnitude(self._mean).sum() + self._variance.sum()
            white = self._white + whole / len(self._antenna_gains)
            self._add(self.delay + _SECOND * self._resolution, _SPREAD * white)
            return True
        return bool(len(delay) and power.max() > 1)

    def _add(self, delay: Array, white: Array) -> None:
        new = Paths.new(delay - self._shift, self.paths.modes.shape[2], (self._resolution / 2) ** 2)
        self.paths, self._white = self.paths.joined(new), np.concatenate([self._white, white])
        self._mean, self._own, self._variance, self._move, self._information, self._outlier = (
            np.concatenate([known, np.zeros((len(new), *known.shape[1:]), known.dtype)])
            for known in (self._mean, self._own, self._variance, self._move, self._information, self._outlier)
        )

    def unmodelled_error(self, noise: Array, predicted: float) -> float:
        """Return the squared error that the prior leaves out, where it has ``predicted`` so much.

        The prior believes only what is beyond chance, so the record of each path's errors is one measure. It misses
        what lies between close paths. Stein's unbiased estimate, from the residual, is the other.
        """
        paths, (modes, antennas) = self.paths, self.paths.modes.shape[1:]
        spread = self._variance + (self._white + noise)[:, None]
        inside = (self._own + paths.excess_variance - spread + noise[:, None]) * (noise[:, None] / spread) ** 2
        outside = (antennas - modes) * (paths.white - self._white) * (noise / (self._white + noise)) ** 2
        known = (paths.age > 2) & ~self._outlier
        recorded = max(float(np.sum((inside.sum(axis=1) + outside)[known])), 0) + noise.sum() / 2 + self._missing
        return float(max(recorded, self._search.beside(self.delay) + predicted))

    def finish(self, found: Array, gain: Array, sample: Array, noise: Array, loud: LoudNoise) -> UpdatedUser:
        """Return the user after this snapshot, in which its gains were ``found``. The rest is for ``with_gains``."""
        old, phase, delay = self._track, self._phase or 1 + 0j, self.delay
        host, history = hosts(delay, self.paths.energy, self._resolution), old.history
        if not (kept := host == np.arange(len(host))).all():
            gain, sample, history = merged(host, found, gain, sample, history, self.paths.modes)
        kept &= (delay > self._window[0] - self._resolution) & (delay < self._window[1] + self._resolution)
        if old.random_phase:
            factors = self._antenna_gains ** (1 - _KEPT_FACTOR)
            gain, sample = (gain / (phase * factors)).astype(np.complex64), (sample / factors).astype(np.complex64)
        paths, fresh = with_innovations(self.paths, gain, noise, self._mean, self._own), self.paths.age == 0
        delay_variance = paths.delay_variance / (1 + self._information * paths.delay_variance)
        white = np.where(fresh, self._white / 2, paths.white)
        past_delay = np.zeros_like(paths.past_delay)
        np.subtract(paths.past_delay[:, 1:], self._move[:, None], out=past_delay[:, :-1])
        paths = replace(paths, delay=delay, delay_variance=delay_variance, white=white, past_delay=past_delay)
        paths, history, source = with_gains(paths, history, kept, gain, sample, noise, loud)
        residual, static_delay, static, self._missing = self._search.settle(self._antenna_gains * phase, delay[fresh])
        share, angle = 1 / min(_RECENT, max(old.soundings, 1)), math.pi * self._shift / self._resolution
        # One outlier may raise a variance only so far.
        timing = min(self._step_variance, 4 * old.timing_variance + self._resolution**2)
        gains = np.minimum(self._gain_variance, 4 * old.gain_variance + 0.1)
        paths = with_modes(paths, history, self._group.uplink.array.shape, self._outlier[source])
        times = np.concatenate([old.times[1:], [self._time]])
        failed, user = (self._outlier & (self.paths.age >= _LOOSE)).any(), self._group.users[self._member]
        due = failed or old.soundings <= _SETTLED or (old.soundings + user) % _REVIEW == 0
        track = replace(
            old,
            paths=with_clusters(paths, times, self._resolution) if due else paths,
            history=history,
            times=times,
            phases=np.concatenate([old.phases[1:], [phase]]),
            residual=residual,
            gain_variance=(old.gain_variance + share * (gains - old.gain_variance)).clip(0, 1),
            last_gains=self._antenna_gains - 1,
            missing=self._missing,
            record=self._record(found, noise) if due else old.record,
            soundings=old.soundings + 1,
            timing_variance=max(old.timing_variance + share * (timing - old.timing_variance), 0.0),
            coherence=old.coherence + share * ((math.sin(angle) / angle if angle else 1) - old.coherence),
        )
        due = (failed and not old.random_phase) or is_due(track, user)
        if due and not any(user in ports for ports in self._group.uplink.shared_ports):
            (track,) = with_phase_rule([track])
        return UpdatedUser(track, np.concatenate([self._fitted, static_delay]), np.concatenate([found, static]))

    def _record(self, found: Array, noise: Array) -> Record:
        """Return the record of forecasts, now that the gains have been ``found``."""
        old, held = self._track, np.zeros_like(self._mean)
        held[: len(old.paths)] = old.held
        guesses = (from_modes(self.paths.modes, own, 1 + 0j) for own in (self._mean, held))
        products = channel_products(self.paths.delay, self._resolution, (found, *guesses)).tolist()
        (power, known, last), (_, forecast, before) = (products[k][k].real + 1e-300 for k in range(3)), products[0]
        # The estimate shares the forecast's error where it learned nothing, so its own is missed as well.
        spread, outside = self._variance + self._white[:, None], self.paths.modes.shape[2] - self._variance.shape[1]
        fitted = np.sum(spread / (spread + noise[:, None])) + outside * np.sum(self._white / (self._white + noise))
        own = float(fitted * self._search.floor)
        own += self.unmodelled_error(noise, own)
        missed = power + known - 2 * (abs(forecast) if old.random_phase else forecast.real) + own
        errors = max(missed, 0) / (power + own), self._unknown / (self._unknown + known)
        held_match = min(abs(before) ** 2 / (power + own) / last, 1)
        # Young modes were fitted to the noise of a few soundings, which neither the prior nor the residual shows.
        overfit = 0.0
        if old.soundings < YOUNG:
            learned = found.shape[1] * self._search.floor / (self.paths.age + 1)
            overfit = float(np.minimum(learned, squared_magnitude(found).sum(axis=1)).sum())
        return old.record.after(old.soundings, *errors, held_match, overfit / (power + overfit))


def _drifted(track: Track, time: float) -> Array:
    """Return how far each delay is expected to have moved by then.

    Where the paths' Doppler shifts are all alike the user is slow, and what seems to be drift is the fit settling.
    """
    weight, ahead = votes(track.paths), time - track.times[-1]
    alike = abs(weight @ step_correlation(track.paths)) / (weight.sum() + 1e-300)
    return np.asarray(track.paths.drift * (_FOLLOWED * (1 - alike**2) * min(ahead, HISTORY / 4)))


@cache
def _outlier_limit(antennas: int) -> float:
    return float(1.2 * scipy.special.gammainccinv(antennas, _FALSE_OUTLIER))
