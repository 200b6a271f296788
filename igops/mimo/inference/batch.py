"""Snapshots under one set of pilots: solve them together, then go back to each one that does not fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from igops.arrays import Array
from igops.mimo.inference.adaptation import adapt
from igops.mimo.inference.diagnostics import check_fit, report_faults
from igops.mimo.inference.misfit import MisfitTest
from igops.mimo.inference.reception import Reception, ReceptionSolver
from igops.mimo.receiver.messages import warn
from igops.mimo.receiver.mistakes import find_mistake
from igops.mimo.system.delays import separate_groups
from igops.resources import serial_blas
from igops.solver import Result
from igops.solver.options import Options
from igops.solver.result import worst_result

_CHECKED_SNAPSHOTS = 4
_ADAPTED_DRAWS = 6
Profiles = tuple[Array, Array, Array]


class PreparedSolver(ReceptionSolver):
    """The solver for snapshots that fit the statistics, with the test of whether they do."""

    @cached_property
    def test(self) -> MisfitTest:
        """The test."""
        return MisfitTest(self.reception)

    @cached_property
    def groups(self) -> list[tuple[Array, Reception]]:
        """The users of each separate problem, and its model."""
        whole, result = self.reception, []
        for users, tones in separate_groups(whole.pilots):
            pilots = whole.pilots * np.isin(np.arange(len(whole.pilots)), users)[:, None]
            grid = whole.grid.within(users, tones)
            result.append((users, Reception.ordinary(whole.prior.of_users(users), pilots, whole.noise.level, grid)))
        return result


@dataclass(frozen=True, eq=False)
class BatchEstimate:
    """All but the channels of the estimate of some snapshots."""

    result: Result
    method: str
    noise: Array  # (snapshot,)
    power: Array  # (snapshot, user): of an entry of the estimate, within ``span``
    excess: Array  # (snapshot, user): left in the residual, where no model was fitted to it
    span: Array  # (subcarrier,): a mask from the lowest to the highest that was sounded
    adapted: dict[int, list[tuple[Array, Reception]]]  # by snapshot: the users and the model of each group
    checked: Array  # the snapshots that warnings speak of
    residual: Array  # (checked, antenna, subcarrier): what their columns leave, without the receiver's faults

    def expected_error(self, ordinary: Callable[[], Profiles]) -> Array:
        """Return the NMSE to expect, (snapshot, user). ``ordinary`` gives the error of a snapshot that fits."""
        error = self.excess.copy()
        if not self.span.any():
            return np.ones_like(error)
        if len(self.adapted) < len(error):
            _, frequency, lost = ordinary()
            error += frequency[:, self.span].mean(axis=1) + lost
        for snapshot, groups in self.adapted.items():
            error[snapshot] = 0
            for users, reception in groups:
                with serial_blas():
                    solver = ReceptionSolver(reception, Options(plan_for=_ADAPTED_DRAWS))
                    _, frequency, lost = solver.error_profiles(_ADAPTED_DRAWS)
                error[snapshot, users] = (frequency[:, self.span].mean(axis=1) + lost)[users]
        # The channel's power is that of the estimate and of its error together.
        return np.asarray(np.divide(error, self.power + error, out=np.ones_like(error), where=self.power > 0))

    def warn(self, solver: PreparedSolver, received: Array, channels: Array) -> bool:
        """Give the warnings that these snapshots call for, and say whether any snapshot was out of the ordinary."""
        # What an unfinished iteration leaves over says nothing about the statistics.
        if not self.result.converged:
            return False
        reception = solver.reception
        unusual = bool(self.adapted) or bool(np.any(self.excess > 0.1 * self.power))
        if unusual and (mistake := find_mistake(reception.prior.uplink, received[self.checked], reception.pilots)):
            warn(mistake.message)
            return True
        report_faults([model for groups in self.adapted.values() for _, model in groups])
        noise = min(reception.noise.level, float(self.noise[self.checked].mean()))
        check_fit(reception.prior, solver.posterior, self.residual, channels[self.checked], noise)
        return unusual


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
    excess, unfit = np.zeros(channels.shape[:2]), np.zeros(len(received), bool)
    indices = reception.prior.uplink.subcarrier_indices
    sounded = indices[reception.pilots.any(axis=0)]
    span = (indices >= sounded.min(initial=indices.max() + 1)) & (indices <= sounded.max(initial=indices.min()))
    if span.any():
        left = reception.leftover(residual, reception.diffuse) / received.real.dtype.type(np.sqrt(reception.floor))
        with serial_blas(), np.errstate(over="ignore", invalid="ignore"):  # a run may have diverged
            spectrum = solver.test.spectrum(left)
            excess = np.nan_to_num(
                solver.test.excess(spectrum), nan=np.finfo(float).max / 4, posinf=np.finfo(float).max / 4
            )
            if options is not None and solution.result.converged:
                unfit |= solver.test.misfit_users(spectrum).any(axis=1) | reception.prior.timing_spread.any()
                unfit |= solver.test.uneven_noise(left) | solver.test.mistimed(left, channels).any(axis=1)
    adapted: dict[int, list[tuple[Array, Reception]]] = {}
    noise = np.full(len(received), reception.noise.level)
    for snapshot in np.flatnonzero(unfit).tolist():
        assert options is not None
        adapted[snapshot] = []
        for users, start in solver.groups:
            values = received[snapshot : snapshot + 1, :, start.tones]
            mean = solver.posterior.on_all_columns(solution.mean[:, [snapshot]])[np.isin(reception.prior.owner, users)]
            with serial_blas():
                own, found = adapt(start, values, mean, options, told=told)
            model = own.reception
            channels[snapshot, users] = found.channels[0, users]
            left = values - found.signal * model.gains[:, None]
            residual[snapshot][:, start.tones] = model.noise.whiten(left)[0]
            adapted[snapshot].append((users, model.with_strength(left)))
            results.append(found.result)
        noise[snapshot] = np.mean([model.noise.level for _, model in adapted[snapshot]])
    checked = np.arange(len(received))[:: -(-len(received) // _CHECKED_SNAPSHOTS)]
    if adapted:
        worst = np.argsort(-_mean_power(residual[unfit][:, None])[:, 0])
        checked = np.flatnonzero(unfit)[worst[:_CHECKED_SNAPSHOTS]]
    power = _mean_power(channels if span.all() or not span.any() else channels[..., span])
    method = solver.posterior.method
    return channels, BatchEstimate(
        worst_result(results), method, noise, power, excess, span, adapted, checked, residual[checked]
    )


def _mean_power(values: Array) -> Array:
    """Return the mean power of each matrix in (snapshot, user, antenna, subcarrier) values."""
    parts = np.ascontiguousarray(values).view(values.real.dtype).reshape(*values.shape[:2], -1)
    with np.errstate(over="ignore", under="ignore"):
        power = np.vecdot(parts, parts).astype(np.float64)
    if not np.all((power > 1e-25) & (power < 1e25)):  # single precision may not have held the squares
        power = np.einsum("ski,ski->sk", parts, parts, dtype=np.float64)
    return np.asarray(power / values[0, 0].size)
