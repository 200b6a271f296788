"""Channel estimates, and their expected error, from received pilots and learned statistics."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from igops.arrays import Array, gaussian, squared_magnitude
from igops.errors import InputError
from igops.mimo.estimation.diagnostics import check_fit
from igops.mimo.receiver.snapshots import SnapshotReader, one_variance
from igops.mimo.statistics.learned import Statistics, prior_of
from igops.mimo.statistics.noise import LEAST_NOISE, NoiseMeter, measure_noise
from igops.mimo.statistics.posterior import Posterior
from igops.mimo.statistics.route import Options
from igops.mimo.system.pilots import pilot_groups, pilot_matrix
from igops.resources import require_memory
from igops.solver import Result
from igops.solver.result import worst_result
from igops.splits import Split

_KEPT_SOLVERS = 8
_CHECKED_SNAPSHOTS = 4
_MEASURED_SNAPSHOTS = 32
_ERROR_DRAWS = 16


@dataclass(frozen=True, eq=False)
class ChannelEstimate:
    """What ``ChannelEstimator.estimate`` returns.

    Attributes
    ----------
    channels
        (snapshot, user, antenna, subcarrier), in the units and the precision of the input. It has no snapshot
        axis if the input had none.
    noise_variance
        As given, or as found in the data.
    converged, iterations, status
        As in ``Result``. Where the pilots change, those of the worst snapshot.
    method
        The split or the direct solve that ran.
    """

    channels: Array
    noise_variance: float
    converged: bool
    iterations: int
    status: str
    method: str


class ChannelEstimator:
    """The MMSE estimate of every user's channel under learned statistics.

    Keep one for as long as the statistics hold: it reuses its prepared solvers.

    Parameters
    ----------
    statistics
        From ``learn``.
    split
        ``None`` takes the fastest route, ``"mmse"`` is the exact dense solve, and a ``Split`` or its name
        runs that split.
    damping, tol, max_iterations
        As in ``Solver``. With ``tol`` left out, the iteration ends when more of it cannot change the NMSE.
    plan_for
        How many snapshots to prepare for. Left out, a costlier and quicker solver is prepared once enough
        snapshots have come to repay it.
    check
        Give a ``ModelWarning`` when the data contradict the statistics.
    """

    def __init__(
        self,
        statistics: Statistics,
        *,
        split: str | Split | None = None,
        damping: float | None = None,
        tol: float | None = None,
        max_iterations: int | None = None,
        plan_for: int | None = None,
        check: bool = True,
    ) -> None:
        if not isinstance(statistics, Statistics):
            raise InputError(f"statistics must come from igops.learn, not be a {type(statistics).__name__}.")
        self.statistics, self._check = statistics, check
        self._options = Options(split, damping, tol, max_iterations, plan_for)
        self._prior = prior_of(statistics)
        self._meter = NoiseMeter(self._prior, statistics.uplink.pilots)
        self._posteriors: dict[tuple[float, bytes], Posterior] = {}
        self._errors: dict[tuple[float, bytes], tuple[Array, Array, Array]] = {}

    def estimate(
        self,
        received: Any,
        *,
        noise_variance: float | None = None,
        pilots: Any = None,
        callback: Callable[[Array], object] | None = None,
    ) -> ChannelEstimate:
        """Estimate the channels, on every subcarrier, sounded by that user or not.

        Parameters
        ----------
        received
            (snapshot, antenna, subcarrier), or one snapshot without its axis.
        noise_variance
            Per antenna and subcarrier. If left out, it is measured in ``received``.
        pilots
            (user, subcarrier) or (snapshot, user, subcarrier), if not the uplink's own.
        callback
            Called with the channels after each iteration.
        """
        uplink = self.statistics.uplink
        recording = SnapshotReader(uplink, "received", received, pilots)
        values = recording.read(0, recording.snapshots)
        require_memory(values.nbytes * uplink.users, "The channels", "Pass fewer snapshots at a time.")
        if noise_variance is None:
            noise = self._measure(values, recording.pilots)
            # Steps of 0.25 dB cost no accuracy, and let the chunks of a recording share a solver.
            unit = self._prior.user_power.mean()
            solved_at = float(unit * 10 ** (np.round(40 * np.log10(noise / unit)) / 40))
        else:
            noise = solved_at = one_variance(noise_variance, allow_zero=True)

        groups = pilot_groups(recording.pilots, len(values))
        if callback is not None and len(groups) > 1:
            raise InputError("callback needs the same pilots in every snapshot. Pass one snapshot at a time.")
        axis = 0 if recording.single else slice(None)
        if len(groups) == 1:
            report = None if callback is None else lambda channels: callback(channels[axis])
            posterior = self._posterior(solved_at, groups[0][1])
            channels, worst, method = self._solve(posterior, values, solved_at, report, self._check)
        else:
            channels = np.empty((len(values), uplink.users, *values.shape[1:]), values.dtype)
            results: list[Result] = []
            for chosen, sent in groups:
                check = self._check and not results
                if len(groups) <= _KEPT_SOLVERS:
                    posterior = self._posterior(solved_at, sent)
                else:  # it would be forgotten before its next use
                    posterior = self._prepare(solved_at, sent, replace(self._options, plan_for=len(chosen)))
                channels[chosen], result, method = self._solve(posterior, values[chosen], solved_at, None, check)
                results.append(result)
            worst = worst_result(results)
        return ChannelEstimate(channels[axis], noise, worst.converged, worst.iterations, worst.status, method)

    def expected_error(self, noise_variance: float, *, pilots: Any = None) -> Array:
        """Return each user's expected squared error over its mean power, (user,), unexplained power included."""
        _, frequency, lost = self._error_profiles(noise_variance, pilots)
        power, error = self._prior.user_power, frequency.mean(axis=1) + lost
        return np.divide(error, power, out=np.ones_like(power), where=power > 0)

    def error_variance(self, noise_variance: float, *, pilots: Any = None) -> Array:
        """Return the expected squared error of each entry of an estimate, (user, antenna, subcarrier)."""
        space, frequency, lost = self._error_profiles(noise_variance, pilots)
        return space[:, :, None] * frequency[:, None, :] + lost[:, None, None]

    def _measure(self, values: Array, pilots: Array) -> float:
        step = -(-len(values) // _MEASURED_SNAPSHOTS)
        if pilots.ndim == 2 and np.array_equal(pilots, self.statistics.uplink.pilots):
            return self._meter.measure(values[::step])
        return measure_noise(self._prior, values[::step], pilots if pilots.ndim == 2 else pilots[::step])

    def _solve(
        self,
        posterior: Posterior,
        values: Array,
        noise: float,
        callback: Callable[[Array], object] | None,
        check: bool,
    ) -> tuple[Array, Result, str]:
        to_channels = posterior.prior.channels
        mean, result = posterior.solve(values, callback and (lambda mean: callback(to_channels(mean))))
        channels = to_channels(mean)
        # What an unfinished iteration leaves over says nothing about the statistics.
        if check and result.converged:
            some = slice(None, None, -(-len(values) // _CHECKED_SNAPSHOTS))
            check_fit(posterior, values[some], channels[some], noise)
        return channels, result, posterior.route.method

    def _posterior(self, noise: float, pilots: Array) -> Posterior:
        key = noise, pilots.tobytes()
        posterior = self._posteriors.pop(key, None) or self._prepare(noise, pilots, self._options)
        self._posteriors[key] = posterior
        if len(self._posteriors) > _KEPT_SOLVERS:
            del self._posteriors[next(iter(self._posteriors))]
        return posterior

    def _prepare(self, noise: float, pilots: Array, options: Options) -> Posterior:
        noise = max(noise, LEAST_NOISE * self._prior.received_power(pilots))
        return Posterior(self._prior, pilots, noise, options, literal=self.statistics.kind == "paper")

    def _error_profiles(self, noise_variance: float, pilots: Any) -> tuple[Array, Array, Array]:
        """Return the error's shape, (user, antenna), its size, (user, subcarrier), and the unsolved power, (user,).

        Channels are drawn from the prior and estimated. A user's error is a sum over many columns, so a few
        draws give it to a few percent, with no N×N matrix.
        """
        own = self.statistics.uplink.pilots
        sent = own if pilots is None else pilot_matrix(pilots, own.shape)
        noise = one_variance(noise_variance, allow_zero=True)
        key = noise, sent.tobytes()
        if key not in self._errors:
            # A solver of its own, so that asking leaves later estimates as they would have been.
            posterior = self._prepare(noise, sent, Options(plan_for=_ERROR_DRAWS))
            prior, rng = posterior.prior, np.random.default_rng(0)
            truth = np.sqrt(prior.variance)[:, None] * gaussian(rng, (len(prior.variance), _ERROR_DRAWS))
            values = posterior.received(truth)
            values += np.sqrt(max(posterior.noise_variance, noise + prior.unexplained_noise(sent))) * gaussian(
                rng, values.shape
            )
            miss = posterior.solve(values)[0] - truth
            error = sum(squared_magnitude(prior.channels(draw[:, None])[0]) for draw in miss.T) / _ERROR_DRAWS
            space = np.mean(error, axis=2)
            space /= np.maximum(space.mean(axis=1, keepdims=True), 1e-300)
            self._errors = dict(list(self._errors.items())[-_KEPT_SOLVERS:])
            self._errors[key] = space, np.mean(error, axis=1), prior.unexplained
        return self._errors[key]
