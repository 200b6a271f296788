"""Snapshots under one set of pilots: solve them together, then go back to each one that does not fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from igops.arrays import Array, paired, squared_magnitude
from igops.mimo.inference.adaptation import adapt
from igops.mimo.inference.prepared import PreparedSolver, Profiles
from igops.mimo.inference.reception import Reception, ReceptionSolver
from igops.mimo.inference.report import Report, prior_delays, sub_band_means
from igops.mimo.model.prior import Prior
from igops.resources import serial_blas
from igops.solver import Result
from igops.solver.options import Options
from igops.solver.result import worst_result

_CHECKED_SNAPSHOTS = 4  # that warnings speak of. A cap on the work.
_ADAPTED_DRAWS = 6  # for an adapted snapshot's expected error, which they give to 0.4 dB if it has 20 dimensions


@dataclass(frozen=True, eq=False)
class BatchEstimate:
    """All but the channels of the estimate of some snapshots."""

    result: Result
    noise: Array  # (snapshot,)
    power: Array  # (snapshot, user): of an entry of the estimate, within ``span``
    excess: Array  # (snapshot, user): left in the residual, where no model was fitted to it
    span: Array  # (subcarrier,): a mask from the lowest to the highest that was sounded
    adapted: dict[int, list[tuple[Array, Reception]]]  # by snapshot: the users and the model of each group
    checked: Array  # the snapshots that warnings speak of
    residual: Array  # (checked, antenna, subcarrier): what their columns leave, without spurs
    whitened: Array  # the same without the noise of single antennas and directions

    def expected_error(self, ordinary: Callable[[], Profiles]) -> Array:
        """Return the NMSE to expect, (snapshot, user). ``ordinary`` gives the error of a snapshot that fits."""
        return self.errors(ordinary, lambda error: error[:, :0])[..., 0]

    def errors(self, ordinary: Callable[[], Profiles], means: Callable[[Array], Array]) -> Array:
        """Return that NMSE on the last axis, and after it that of some ``means`` of a (user, subcarrier) error."""

        def averaged(profiles: Profiles) -> Array:
            _, frequency, lost = profiles
            return np.column_stack([frequency[:, self.span].mean(axis=1), means(frequency)]) + lost[:, None]

        shape = (*self.excess.shape, 1 + means(np.ones((1, len(self.span)))).shape[1])
        if not self.span.any():
            return np.ones(shape)
        error = np.zeros(shape)
        if len(self.adapted) < len(error):
            error += self.excess[..., None] + averaged(ordinary())
        for snapshot, groups in self.adapted.items():
            error[snapshot] = 0
            for users, reception in groups:
                with serial_blas():
                    solver = ReceptionSolver(reception, Options(plan_for=_ADAPTED_DRAWS))
                    error[snapshot, users] = averaged(solver.error_profiles(_ADAPTED_DRAWS))[users]
        # The channel's power is that of the estimate and of its error together.
        power = self.power[..., None]
        return np.asarray(np.divide(error, power + error[..., :1], out=np.ones(shape), where=power > 0))

    def report(self, prior: Prior, pilots: Array, ordinary: Callable[[], Profiles]) -> Report:
        """Return the (snapshot, user) report. Snapshots by themselves say nothing of Doppler."""
        tones, shifts = np.count_nonzero(pilots, axis=1), np.zeros(self.power.shape)
        sent = squared_magnitude(pilots).sum(axis=1) / np.where(tones, tones, np.nan)
        for snapshot, groups in self.adapted.items():
            for users, reception in groups:
                shifts[snapshot, users] = reception.shifts[users] * prior.uplink.tap_spacing
        (first, spread), unknown = prior_delays(prior), np.full(shifts.shape, np.nan)
        errors = self.errors(ordinary, partial(sub_band_means, prior.uplink))[..., 1:]
        snr, timing = self.power * sent / self.noise[:, None], np.where(tones, first + shifts, np.nan)
        return Report(snr, timing, unknown, unknown, np.broadcast_to(spread, shifts.shape), errors)


def estimate_batch(
    solver: PreparedSolver,
    received: Array,
    options: Options | None,
    callback: Callable[[Array], object] | None,
    *,
    told: bool,
) -> tuple[Array, BatchEstimate]:
    """Return the channels of (snapshot, antenna, subcarrier) values, and the rest. Without ``options``, none adapts."""
    reception, solution = solver.reception, solver.solve(received, callback)
    channels, residual, results = solution.channels, received - solution.signal, [solution.result]
    indices = reception.prior.uplink.subcarrier_indices
    sounded = indices[reception.pilots.any(axis=0)]
    span = (indices >= sounded.min(initial=indices.max() + 1)) & (indices <= sounded.max(initial=indices.min()))
    within = slice(None) if span.all() or not span.any() else span
    power, test, huge = _mean_power(channels[..., within]), solver.test, np.finfo(float).max / 4
    excess, unfit = np.zeros(channels.shape[:2]), np.zeros(len(received), bool)
    if span.any():
        with serial_blas(), np.errstate(over="ignore", invalid="ignore"):  # a run may have diverged
            spectrum = test.spectrum(left := test.whitened(residual))
            excess = np.nan_to_num(test.excess(spectrum), nan=huge, posinf=huge)
            if options is not None and solution.result.converged:
                users = test.misfit_users(spectrum) | test.mistimed(left, channels) | (power > solver.power_range[1])
                unfit = users.any(axis=1) | test.uneven_noise(left) | reception.prior.timing_spread.any()
    adapted = {snapshot: list[tuple[Array, Reception]]() for snapshot in np.flatnonzero(unfit).tolist()}
    noise, whitened = np.full(len(received), reception.noise.level), residual.copy() if adapted else residual
    for snapshot, models in adapted.items():
        assert options is not None
        mean = solver.posterior.on_all_columns(solution.mean[:, [snapshot]])
        for users, start in solver.groups:
            values, own = received[[snapshot]][..., start.tones], np.isin(reception.prior.owner, users)
            with serial_blas():
                model, found = adapt(start, values, mean[own], solution.result, options, told=told)
            channels[snapshot, users], left = found.channels[0, users], values - found.signal * model.gains[:, None]
            residual[snapshot][:, start.tones] = left[0] / np.sqrt(model.noise.tones)
            whitened[snapshot][:, start.tones] = model.noise.whiten(left)[0]
            models.append((users, model.with_strength(left)))
            results.append(found.result)
        noise[snapshot] = np.mean([model.noise.level for _, model in models])
        power[snapshot] = _mean_power(channels[[snapshot]][..., within])[0]
    checked = np.arange(len(received))[:: -(-len(received) // _CHECKED_SNAPSHOTS)]
    if adapted:
        worst = np.argsort(-_mean_power(whitened[unfit][:, None])[:, 0])
        checked = np.flatnonzero(unfit)[worst[:_CHECKED_SNAPSHOTS]]
    left_over = checked, residual[checked], whitened[checked]
    return channels, BatchEstimate(worst_result(results), noise, power, excess, span, adapted, *left_over)


def _mean_power(values: Array) -> Array:
    """Return the mean power of each matrix in (snapshot, user, antenna, subcarrier) values."""
    parts = paired(values).reshape(*values.shape[:2], -1)
    with np.errstate(over="ignore", under="ignore"):
        power = np.vecdot(parts, parts).astype(np.float64)
    if not np.all((power > 1e-25) & (power < 1e25)):  # single precision may not have held the squares
        power = np.einsum("ski,ski->sk", parts, parts, dtype=np.float64)
    return np.asarray(power / values[0, 0].size)
