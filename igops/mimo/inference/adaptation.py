"""Fits the model to one snapshot that is not as the statistics say.

Each pass estimates the channels, and reads from what is left the antennas' gains, the users' timing, the noise and
the diffuse power. Nothing is changed unless the change is beyond chance.
"""

from dataclasses import replace

import numpy as np
import scipy.special

from igops.arrays import Array, squared_magnitude
from igops.mimo.inference.misfit import MisfitTest
from igops.mimo.inference.reception import Reception, ReceptionSolver, Solution
from igops.mimo.receiver.gains import antenna_gains
from igops.mimo.receiver.noise import LEAST_NOISE, SIGNIFICANT, NoiseShape
from igops.mimo.receiver.spectrum import delay_spectrum
from igops.mimo.receiver.timing import TimingSearch
from igops.mimo.system.delays import Band
from igops.solver.options import Options

_MOST_PASSES = 8
_MENDING_PASSES = 4  # that may go to timing and gains alone
_GAIN_STEP = 0.03
_SPUR_STEP = 100  # times its former noise, at which a tone has spoiled the estimate on the others
_TIMING_COLUMNS = 200
_QUIET_SHARE = 0.2  # of the delays, which show the noise while the others hold misfit
_MOST_ABSORBED = 0.3  # of the noise at a delay that may still show its level
_LEAST_QUIET = 0.7  # of the power at those delays, which is noise


def adapt(
    start: Reception, received: Array, mean: Array, options: Options, *, told: bool
) -> tuple[ReceptionSolver, Solution]:
    """Return the solver that suits (1, antenna, seen) values, and its estimate.

    ``mean`` is the estimate under ``start``, on all its columns. If the caller has ``told`` the noise level, it
    may only rise.
    """
    options = replace(options, plan_for=1)
    least = start.noise.level if told else LEAST_NOISE * start.prior.received_power(start.pilots)
    solver = ReceptionSolver(start, options)
    finest = solver.posterior.noise_variance - start.noise.level  # under which the model does not hold anyway
    solution, settled = solver.solve(received, start=mean), False
    for count in range(_MOST_PASSES):
        if not solution.result.converged or settled:
            break
        before = solver.reception
        gains = antenna_gains(received[0], solution.signal[0], before.gains, on_trial=count < _MENDING_PASSES - 1)
        residual = received - (solution.signal * gains[:, None]).astype(received.dtype)
        kept = max(1 - solver.posterior.resolved.sum() / received.size, 0.4)
        rough = NoiseShape.measure(before.leftover(residual, before.diffuse), kept, finest, directions=False)
        shifts, moved = _timing(solver, solution, residual, rough)
        reception = replace(before, gains=gains, shifts=shifts)
        moved |= bool(np.abs(gains - before.gains).max() > _GAIN_STEP)
        moved |= bool(np.any(rough.tones > _SPUR_STEP * before.noise.tones))
        if moved and count < _MENDING_PASSES:
            # The residual is mostly what has now been mended. Diffuse power, once fitted to it, would feed on itself.
            reception = replace(reception, noise=replace(rough, level=min(rough.level, start.noise.level)))
        else:
            absorbed = _absorbed(solver)
            reception = _noise_and_misfit(replace(reception, noise=rough), residual, absorbed, kept, least, finest)
            settled = not moved and _alike(before, reception)
            if reception.noise.level < before.noise.level / 4:
                # An estimate that expected more noise has left signal in the residual, which is no misfit.
                reception = replace(reception, misfit=before.misfit)
        mean, solver = solver.posterior.on_all_columns(solution.mean), ReceptionSolver(reception, options)
        solution = solver.solve(received, start=mean)
    return solver, solution


def _alike(before: Reception, after: Reception) -> bool:
    """Say whether two models are so near that another pass would change nothing."""
    window = max(before.prior.uplink.taps / before.grid.band.resolution, 1)  # a user's dimensions among the tones

    def totals(model: Reception) -> Array:
        noise, misfit = model.noise, np.bincount(model.grid.users, model.misfit, len(model.shifts))
        sizes = [noise.level, noise.tones.sum(), model.directions[0].sum()]
        return np.r_[sizes, misfit + noise.level * window / len(noise.tones), np.abs(model.gains) + 0.1]

    return bool(np.abs(np.log(totals(before) / totals(after))).max() < 0.4)


def _timing(solver: ReceptionSolver, solution: Solution, residual: Array, noise: NoiseShape) -> tuple[Array, bool]:
    """Return each user's shift, and whether any has moved by enough to matter."""
    reception, prior = solver.reception, solver.posterior.prior
    shifts, moved, uplink = reception.shifts.copy(), False, prior.uplink
    left = reception.gains[:, None] / np.sqrt(noise.level)
    band = Band.of(uplink, reception.tones)
    for user in np.unique(prior.owner):
        own = prior.of_users(user).strongest(_TIMING_COLUMNS)
        if not (sent := reception.pilots[user]).any():
            continue
        vectors = left * own.vectors().T * np.sqrt(own.power)
        vectors = (vectors if noise.whitener is None else noise.whitener @ vectors).T
        signatures = own.signatures(reception.pilots)[reception.tones].T[own.paths[2]] / np.sqrt(noise.tones)
        values = noise.whiten(residual[0] + solver.own_signal(solution.mean, user)[0]) / np.sqrt(noise.level)
        search = TimingSearch(Band(uplink, band.rows, np.abs(sent[band.rows])), vectors, signatures)
        reach = min(uplink.taps, np.ptp(reception.grid.taps[reception.grid.users == user]) + 1) / 2
        shift = float(search.find(values, float(max(reach, 4 * prior.timing_spread[user]))))
        still, now, best = 2 * search.likelihood(values, np.array([0, shifts[user], shift]))
        if best - still > SIGNIFICANT or (prior.timing_spread[user] and best > now) or shifts[user]:
            shifts[user], moved = shift, moved or best - now > SIGNIFICANT
    return shifts, moved


def _power_by_delay(reception: Reception, values: Array) -> Array:
    """Return the power of (row, seen) values at each delay of each user who sounds, which is 1 for unit noise."""
    uplink, tones = reception.prior.uplink, reception.tones
    sounded, whole = np.zeros(reception.pilots.shape, complex), np.zeros((1, len(values), uplink.subcarriers), complex)
    sounded[:, tones], whole[..., tones] = reception.pilots[:, tones] * reception.grid.band.taper, values
    sounded = sounded[sounded.any(axis=1)]
    return np.asarray(delay_spectrum(uplink, whole, sounded) / squared_magnitude(sounded).sum(axis=1)[:, None])


def _absorbed(solver: ReceptionSolver) -> Array:
    """Return about what share of the noise the columns take for signal, at the delays of ``_power_by_delay``."""
    reception, prior = solver.reception, solver.posterior.prior
    if not len(prior.tap):
        return _power_by_delay(reception, np.zeros((1, len(reception.tones))))
    paths = prior.signatures(solver.posterior.pilots)[reception.tones].T
    shares = np.bincount(prior.paths[2], solver.posterior.resolved) / prior.uplink.antennas
    paths = paths * np.sqrt(shares / np.maximum(squared_magnitude(paths).sum(axis=1), 1e-300))[:, None]
    return len(paths) * _power_by_delay(reception, paths)


def _noise_and_misfit(
    reception: Reception, residual: Array, absorbed: Array, kept: float, least: float, finest: float
) -> Reception:
    """Share the residual out between noise, which is flat over the delays, and each user's diffuse power.

    The columns have left the share ``kept`` of the noise in all, and taken ``absorbed`` at each delay.
    """
    uplink, white = reception.prior.uplink, reception.floor - reception.noise.level
    clear, left = absorbed < _MOST_ABSORBED, 1 - absorbed
    if clear.mean() < _QUIET_SHARE / 2:
        clear, left = np.ones_like(clear), np.full_like(left, kept)
    quantile = scipy.special.gammaincinv(uplink.antennas, _QUIET_SHARE) / uplink.antennas

    def with_noise(model: Reception, noise: NoiseShape, level: float) -> Reception:
        level = max(level - white, level / 10)
        return replace(model, noise=replace(noise, level=least if level < 1.3 * least else level))

    for _ in range(3):
        spectra = _power_by_delay(reception, reception.noise.whiten(residual)[0])
        quiet = np.quantile(spectra[clear] / left[clear], _QUIET_SHARE) / quantile
        # Where diffuse power may lie at every delay, it would otherwise take the noise for itself bit by bit.
        lowest = _LEAST_QUIET * quiet
        model = with_noise(
            replace(reception, misfit=reception.grid.power), reception.noise, min(reception.noise.level, quiet)
        )
        test, unit = MisfitTest(model), np.sqrt(model.floor)
        spectrum = test.spectrum(model.noise.whiten(model.leftover(residual, model.diffuse)) / unit)
        if len(misfit := np.flatnonzero(test.misfit_users(spectrum)[0])):
            fitted = model.diffuse.fitted(misfit, model.turned(residual[0].astype(complex)) / unit, model.directions[0])
            model = replace(model, misfit=(fitted.power - model.diffuse.power) * model.floor)
        share = max(kept * (1 - model.diffuse.absorbed), 0.05)
        noise = NoiseShape.measure(model.leftover(residual, model.diffuse), share, finest)
        before, reception = reception, with_noise(model, noise, max(noise.level, lowest))
        if _alike(replace(before, misfit=reception.misfit), reception):
            break
    return reception
