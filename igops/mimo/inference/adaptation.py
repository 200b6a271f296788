"""Fits the model to one snapshot that is not as the statistics say.

Each pass hands what the last estimate has left to the receiver, which measures the antennas' gains, the users' timing
and the noise. What is not noise is diffuse power. Nothing is changed unless the change is beyond chance.
"""

from dataclasses import replace

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.inference.misfit import MisfitTest
from igops.mimo.inference.reception import Reception, ReceptionSolver, Solution
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.gains import antenna_gains
from igops.mimo.receiver.noise import LEAST_NOISE, SIGNIFICANT, NoiseShape
from igops.mimo.receiver.noise_floor import NoiseTaps
from igops.mimo.receiver.timing import TimingSearch
from igops.mimo.system.delays import Band
from igops.solver import Result
from igops.solver.options import Options

_MOST_PASSES, _MENDING_PASSES = 8, 4  # caps on the work: in all, and on timing and gains alone
_TIMING_COLUMNS = 200  # a cap on the work
_MANY_UNKNOWNS = 1200  # whose solve takes longer than the rest of a pass. A last one gained up to 0.2 dB in tests.
_ALIKE = 2  # A variance that is wrong by this factor costs an MMSE estimate 0.5 dB at most.
_LOUDER = 4  # times the power of its statistics, from which a user's prior is scaled up. That costs 2 dB at most.


class _Pass(ReceptionSolver):
    def unsolved(self, received: Array, mean: Array, result: Result) -> Solution:
        """Return the estimate that keeps ``mean``, given on all columns, and renews only the diffuse part."""
        mean = mean[self.posterior.on_all_columns(np.ones((len(self.posterior.prior.tap), 1), bool))[:, 0]]
        return Solution(*self._whole(mean, received), mean, result)


def adapt(
    start: Reception, received: Array, mean: Array, result: Result, options: Options, *, told: bool
) -> tuple[Reception, Solution]:
    """Return the model that suits (1, antenna, seen) values, and its estimate.

    ``mean`` and ``result`` are the estimate under ``start``, on all its columns. If the caller has ``told`` the noise
    level, it may only rise.
    """
    options = replace(options, plan_for=1)
    least = start.noise.level if told else LEAST_NOISE * start.prior.received_power(start.pilots)
    solver = _Pass(start, options)
    finest = solver.posterior.noise_variance - start.noise.level  # under which the model does not hold anyway
    solution = solver.unsolved(received, mean, result)
    for count in range(_MOST_PASSES):
        before = solver.reception
        gains = antenna_gains(received[0], solution.signal[0], before.gains, on_trial=count < _MENDING_PASSES - 1)
        residual = received - (solution.signal * gains[:, None]).astype(received.dtype)
        kept = max(1 - solver.posterior.resolved.sum() / received.size, 0.4)
        noise = NoiseShape.measure(before.without_diffuse(residual, before.diffuse), kept, finest, directions=False)
        shifts, moved = _timing(solver, solution, residual, noise)
        ratio = solver.posterior.prior.channel_power(solution.mean) / np.maximum(start.prior.user_power, 1e-300)
        model = replace(before, prior=_scaled(start.prior, ratio), gains=gains, shifts=shifts, noise=noise)
        # A gain that is 3% off, or a tone with 100 times the noise, has spoiled the estimate elsewhere too.
        moved |= bool(np.abs(gains - before.gains).max() > 0.03 or np.any(noise.tones > 100 * before.noise.tones))
        moved |= not _near(model.prior.user_power + 1e-300, before.prior.user_power + 1e-300, _LOUDER)
        if moved and count < _MENDING_PASSES:
            # The residual is mostly what has now been mended. Diffuse power, once fitted to it, would feed on itself.
            model = replace(model, noise=replace(noise, level=min(noise.level, start.noise.level)))
        else:
            model = _noise_and_misfit(model, residual, _fitted_paths(solver), kept, least, finest)
            if model.noise.level < before.noise.level / 4:
                # An estimate that expected more noise has left signal in the residual, which is no misfit.
                model = replace(model, misfit=before.misfit)
        settled, mean = not moved and _alike(before, model, finest), solver.posterior.on_all_columns(solution.mean)
        if settled and len(solution.mean) > _MANY_UNKNOWNS:
            solver = _Pass(replace(model, shifts=before.shifts), options)
            return solver.reception, solver.unsolved(received, mean, solution.result)
        solver = _Pass(model, options)
        solution = solver.solve(received, start=mean)
        if settled or not solution.result.converged:
            break
    return solver.reception, solution


def _near(one: Array, other: Array, factor: float) -> bool:
    return bool(np.all((one < factor * other) & (other < factor * one)))


def _alike(before: Reception, after: Reception, finest: float) -> bool:
    """Say whether the columns meet about the same noise and misfit under two models."""
    window = max(before.prior.uplink.taps / before.grid.band.resolution, 1)  # a user's dimensions among the tones

    def totals(model: Reception) -> Array:
        level, tones = model.noise.level + finest, model.noise.tones
        misfit = np.bincount(model.grid.users, model.misfit, len(model.shifts)) + level * window / len(tones)
        return np.r_[level, tones.sum(), model.directions[0].sum(), misfit]

    return _near(totals(before), totals(after), _ALIKE)


def _scaled(prior: Prior, ratio: Array) -> Prior:
    """Return the prior with the users who came in far louder at that power, or their columns could not hold them."""
    scale = np.where(ratio > _LOUDER, ratio, 1)
    lost = {name: getattr(prior, name) * scale for name in ("unexplained", "diffuse")}
    return replace(prior, variance=prior.variance * scale[prior.owner], **lost) if scale.max() > 1 else prior


def _timing(solver: ReceptionSolver, solution: Solution, residual: Array, noise: NoiseShape) -> tuple[Array, bool]:
    """Return each user's shift, and whether any has moved by enough to matter."""
    reception, prior, test = solver.reception, solver.posterior.prior, MisfitTest(solver.reception)
    shifts, moved, left = reception.shifts.copy(), False, test.whitened(residual)
    free = (prior.timing_spread > 0) | (shifts != 0)
    suspects = free | test.misfit_users(test.spectrum(left))[0] | test.mistimed(left, solution.channels)[0]
    for user in np.intersect1d(prior.owner, np.flatnonzero(suspects)):
        own, sent = prior.of_users(user).strongest(_TIMING_COLUMNS), reception.pilots[user, reception.tones]
        vectors = reception.gains[:, None] * own.vectors().T * np.sqrt(own.power / noise.level)
        vectors = (vectors if noise.whitener is None else noise.whitener @ vectors).T
        signatures = own.signatures(reception.pilots)[reception.tones].T[own.paths[2]] / np.sqrt(noise.tones)
        values = noise.whiten(residual[0] + solver.own_signal(solution.mean, user)[0]) / np.sqrt(noise.level)
        search = TimingSearch(Band(prior.uplink, reception.tones, np.abs(sent)), vectors, signatures)
        reach = min(prior.uplink.taps, np.ptp(reception.grid.taps[reception.grid.users == user]) + 1) / 2
        shift = float(search.find(values, float(max(reach, 4 * prior.timing_spread[user]))))
        now, best = 2 * search.likelihood(values, np.array([shifts[user], shift]))
        if best - now > (0 if free[user] else SIGNIFICANT):
            shifts[user], moved = shift, moved or best - now > SIGNIFICANT
    return shifts, moved


def _fitted_paths(solver: ReceptionSolver) -> Array:
    """Return the (path, seen) signatures, each with about the share of the noise that its columns take for signal."""
    posterior = solver.posterior
    paths = posterior.prior.signatures(posterior.pilots)[solver.reception.tones].T
    shares = np.bincount(posterior.prior.paths[2], posterior.resolved) / posterior.prior.uplink.antennas
    return np.asarray(paths * np.sqrt(shares / np.maximum(squared_magnitude(paths).sum(axis=1), 1e-300))[:, None])


def _noise_and_misfit(
    reception: Reception, residual: Array, fitted: Array, kept: float, least: float, finest: float
) -> Reception:
    """Share the residual out between noise, which is flat over the delays, and each user's diffuse power."""
    white, sent = reception.floor - reception.noise.level, reception.pilots[:, reception.tones]

    def with_noise(model: Reception, noise: NoiseShape, level: float) -> Reception:
        level = max(level - white, level / 10)
        return replace(model, noise=replace(noise, level=least if level < 1.3 * least else level))

    for _ in range(3):
        noise = reception.noise
        floor = NoiseTaps(reception.grid.band.indices, sent, noise.whiten(residual)[0]).level(fitted, kept)
        model = with_noise(replace(reception, misfit=reception.grid.power), noise, min(noise.level, floor))
        test = MisfitTest(model)
        if len(users := np.flatnonzero(test.misfit_users(test.spectrum(test.whitened(residual)))[0])):
            values = model.along_axes(residual[0].astype(complex)) / np.sqrt(model.floor)
            power = model.diffuse.fitted(users, values, model.directions[0]).power
            model = replace(model, misfit=(power - model.diffuse.power) * model.floor)
        share = max(kept * (1 - model.diffuse.absorbed), 0.05)
        noise = NoiseShape.measure(model.without_diffuse(residual, model.diffuse), share, finest)
        # Where diffuse power may lie at every delay, it would otherwise take the noise for itself bit by bit.
        before, reception = reception, with_noise(model, noise, max(noise.level, 0.7 * floor))
        if _alike(replace(before, misfit=reception.misfit), reception, 0):
            break
    return reception
