"""Channel estimates, and their expected error, from received pilots and learned statistics."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.errors import InputError
from igops.mimo.inference.batch import BatchEstimate, estimate_batch
from igops.mimo.inference.diagnostics import check_fit
from igops.mimo.inference.estimate import ChannelEstimate
from igops.mimo.inference.prepared import KEPT, Profiles, SolverCache
from igops.mimo.inference.report import Report
from igops.mimo.receiver.snapshots import SnapshotReader, heard_pilots, one_variance
from igops.mimo.statistics import Statistics, prior_of
from igops.mimo.system.pilots import pilot_groups, pilot_matrix
from igops.resources import require_memory
from igops.solver.options import Options
from igops.solver.result import worst_result
from igops.splits import Split

# For the expected error, which they give to 0.25 and 0.5 dB if it has 20 dimensions. The second is for changing pilots.
_ERROR_DRAWS, _FEW_DRAWS = 16, 4
_Groups = list[tuple[Array, Array]]  # the snapshots that share pilots, and those pilots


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
    adapt
        Fit timing, antennas, noise and missing paths to each snapshot that the statistics do not explain. Without
        it, and in the paper's model, the estimate is linear in the data.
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
        adapt: bool = True,
    ) -> None:
        if not isinstance(statistics, Statistics):
            raise InputError(f"statistics must come from igops.learn, not be a {type(statistics).__name__}.")
        self.statistics, self._check = statistics, check
        self._options = Options(split, damping, tol, max_iterations, plan_for)
        self._prior = prior_of(statistics)
        self._adapt = adapt and statistics.kind != "paper"
        self._solvers = SolverCache(self._prior, literal=statistics.kind == "paper")

    def __repr__(self) -> str:
        return f"<ChannelEstimator for {self.statistics!r}>"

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
            Called with the channels after each iteration, before any snapshot is adapted to.
        """
        uplink = self.statistics.uplink
        recording = SnapshotReader(uplink, "received", received, pilots)
        values = recording.read(0, recording.snapshots)
        require_memory(values.nbytes * uplink.users, "The channels", "Pass fewer snapshots at a time.")
        sent = heard_pilots(values, recording.pilots)
        if not np.all(sounded := sent.any(axis=-2, keepdims=True)):
            values = values * sounded
        if callback is not None and len(pilot_groups(recording.pilots, 1)) > 1:
            raise InputError("callback needs the same pilots in every snapshot. Pass one snapshot at a time.")
        told = noise_variance is not None
        level = one_variance(noise_variance, allow_zero=True) if told else self._solvers.noise_variance(values, sent)
        if (noise := level) and not told:  # steps of 0.25 dB cost nothing, and let later calls share the solver
            unit = self._prior.user_power.mean()
            level = float(unit * 10 ** (np.round(40 * np.log10(noise / unit)) / 40))

        axis, groups = 0 if recording.single else slice(None), pilot_groups(sent, len(values))
        report = None if callback is None or len(groups) > 1 else lambda channels: callback(channels[axis])
        channels = np.empty((len(values) if len(groups) > 1 else 0, uplink.users, *values.shape[1:]), values.dtype)
        batches, levels, warned = list[BatchEstimate](), list[float](), not self._check
        for chosen, own in groups:
            if len(groups) <= KEPT:
                solver = self._solvers.solver(level, own, self._options)
            else:  # it would be forgotten before its next use
                solver = self._solvers.prepare(level, own, replace(self._options, plan_for=len(chosen)))
            some = values if len(groups) == 1 else values[chosen]
            found, batch = estimate_batch(solver, some, self._options if self._adapt else None, report, told=told)
            if own.any():
                levels += batch.noise.tolist()
                warned = warned or (bool(batch.adapted or not batches) and check_fit(solver, batch, some))
            if len(groups) == 1:
                channels = found
            else:
                channels[chosen] = found
            batches.append(batch)

        if not told and np.mean(levels or 0) < 0.9 * noise:  # a fault, since weighted out, raised the first measure
            noise = float(np.mean(levels or 0))
        worst = worst_result(batch.result for batch in batches)
        done = level, groups, batches, axis
        later = partial(self._expected_errors, *done), partial(self._report, *done)
        return ChannelEstimate(
            channels[axis], noise, worst.converged, worst.iterations, worst.status, worst.method, *later
        )

    def expected_error(self, noise_variance: float, *, pilots: Any = None) -> Array:
        """Return each user's expected squared error over its mean power, (user,), unexplained power included.

        This is for a snapshot that fits the statistics. ``ChannelEstimate.expected_error`` is for the one at hand.
        """
        _, frequency, lost = self._error_profiles(noise_variance, pilots)
        power, error = self._prior.user_power, frequency.mean(axis=1) + lost
        return np.divide(error, power, out=np.ones_like(power), where=power > 0)

    def error_variance(self, noise_variance: float, *, pilots: Any = None) -> Array:
        """Return the expected squared error of each entry of an estimate, (user, antenna, subcarrier)."""
        space, frequency, lost = self._error_profiles(noise_variance, pilots)
        return space[:, :, None] * frequency[:, None, :] + lost[:, None, None]

    def _each_group(self, noise: float, groups: _Groups) -> list[Callable[[], Profiles]]:
        draws = _ERROR_DRAWS if len(groups) <= KEPT else _FEW_DRAWS
        return [partial(self._solvers.errors, noise, pilots, draws) for _, pilots in groups]

    def _expected_errors(self, noise: float, groups: _Groups, batches: list[BatchEstimate], axis: int | slice) -> Array:
        pairs = zip(batches, self._each_group(noise, groups), strict=True)
        return _in_order(groups, [batch.expected_error(ordinary) for batch, ordinary in pairs])[axis]

    def _report(self, noise: float, groups: _Groups, batches: list[BatchEstimate], axis: int | slice) -> Report:
        each = zip(batches, groups, self._each_group(noise, groups), strict=True)
        reports = [vars(batch.report(self._prior, pilots, ordinary)) for batch, (_, pilots), ordinary in each]
        return Report(**{name: _in_order(groups, [own[name] for own in reports])[axis] for name in reports[0]})

    def _error_profiles(self, noise_variance: float, pilots: Any) -> Profiles:
        own = self.statistics.uplink.pilots
        sent = own if pilots is None else pilot_matrix(pilots, own.shape)
        return self._solvers.errors(one_variance(noise_variance, allow_zero=True), sent, _ERROR_DRAWS)


def _in_order(groups: _Groups, parts: list[Array]) -> Array:
    """Return the rows of all groups in the order of their snapshots."""
    return np.concatenate(parts)[np.argsort(np.concatenate([chosen for chosen, _ in groups]))]
