"""Warnings for received data that contradict the statistics."""

from dataclasses import replace

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.inference.batch import BatchEstimate
from igops.mimo.inference.prepared import PreparedSolver
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.faults import Faults
from igops.mimo.receiver.messages import name_users, warn
from igops.mimo.receiver.mistakes import find_mistake
from igops.mimo.receiver.noise import LEAST_NOISE
from igops.mimo.receiver.snapshots import mean_power
from igops.mimo.receiver.spectrum import delay_spectrum
from igops.mimo.system.delays import all_taps, near


def check_fit(solver: PreparedSolver, batch: BatchEstimate, received: Array) -> bool:
    """Give the warnings that some snapshots call for, and say whether any snapshot was out of the ordinary."""
    if not batch.result.converged:  # what an unfinished iteration leaves over says nothing about the statistics
        return False
    prior, pilots, faults = solver.reception.prior, solver.reception.pilots, Faults()
    unusual = bool(batch.adapted) or bool(np.any(batch.excess > 0.1 * batch.power))
    if unusual and (mistake := find_mistake(prior.uplink, received[batch.checked], pilots)):
        warn(mistake.message)
        return True
    for _, model in (group for groups in batch.adapted.values() for group in groups):
        faults.dead.update(np.flatnonzero(model.gains == 0))
        faults.add(model.noise, model.grid.band.indices, model.prior.received_power(model.pilots))
    for message in filter(None, (faults.message, _power_message(solver, batch), _residual_message(solver, batch))):
        warn(message)
    return unusual


def _power_message(solver: PreparedSolver, batch: BatchEstimate) -> str:
    power = batch.power[batch.checked].mean(axis=0)
    least, most = solver.power_range  # of one snapshot, since several may fade together
    change = np.abs(10 * np.log10(power / np.maximum(solver.reception.prior.user_power, 1e-300) + 1e-30))
    found = "; ".join(
        f"{name_users(np.flatnonzero(users))} came in {change[users].min():.0f} dB"
        f"{' or more' if users.sum() > 1 else ''} {way} than the statistics predict"
        for users, way in ((power > most, "stronger"), (power < least, "weaker"))
        if users.any()
    )
    cure = "Check the units, the pilots and the order of users and antennas, or learn the statistics again."
    return found and f"U{found[1:]}. {cure}"


def _residual_message(solver: PreparedSolver, batch: BatchEstimate) -> str:
    whole, posterior, pilots = solver.reception.prior, solver.posterior, solver.reception.pilots
    prior = replace(whole, unexplained=np.maximum(whole.unexplained, posterior.prior.unexplained))
    noise, sounded = min(solver.reception.noise.level, batch.noise[batch.checked].mean()), pilots.any(axis=0)
    residual, size = batch.residual.astype(np.complex128) * sounded, batch.residual[..., sounded].size
    power = mean_power(batch.whitened[..., sounded])
    floor = noise + prior.unexplained_noise(pilots[:, sounded])
    # An estimate takes the noise out of no more dimensions than it resolves.
    free = (size / len(residual)) - posterior.resolved.sum()
    signal = prior.received_power(pilots)
    if free > 30 and noise > 2 * LEAST_NOISE * signal and power < 0.2 * noise * free / (size / len(residual)):
        return (
            f"The data hold far less noise than the noise variance of {noise:.3g}. Give a "
            "variance and not an SNR in decibels, or leave it out to have it measured."
        )
    if mean_power(residual[..., sounded]) < floor * (1 + 4 / np.sqrt(size)):
        return ""
    if message := _stray_path_message(prior, pilots, residual, floor):
        return message
    if power < (2 + 8 / np.sqrt(size)) * floor + 2 * (floor - noise) + 2e-3 * signal:
        return ""
    return (
        f"What the estimate leaves unexplained is {10 * np.log10(power / floor):.0f} dB above the noise. Check "
        "the noise variance, the pilots and the order of the antennas, or learn the statistics again."
    )


def _stray_path_message(prior: Prior, pilots: Array, residual: Array, floor: float) -> str:
    uplink = prior.uplink
    taps, energy = all_taps(uplink), np.maximum(squared_magnitude(pilots).sum(axis=1), 1e-300)
    spectrum = delay_spectrum(uplink, residual, pilots)[:, taps.astype(int)] / energy[:, None]
    peak = spectrum.max()
    if peak < (3 + 30 / (len(residual) * uplink.antennas)) * max(floor, np.median(spectrum)):
        return ""
    # Users who share a root all see the same peak. The likeliest have it in or just after their window.
    users, positions = np.nonzero(spectrum > 0.9 * peak)
    late = np.maximum(taps[positions] - (uplink.taps - 1), 0) + 3 * np.maximum(-taps[positions], 0)
    suspects: dict[int, float] = {}
    for index in np.lexsort((-spectrum[users, positions], late // uplink.taps)):
        if late[index] <= late.min() + uplink.taps:
            suspects.setdefault(int(users[index]), taps[positions[index]] * uplink.tap_spacing)
    named = sorted(list(suspects)[:2])
    share = peak / energy[named]
    if np.all(share < 0.01 * prior.user_power[named] + 4 * prior.unexplained[named]):
        return ""
    who = " or from ".join(f"user {user} at {suspects[user] * 1e6:.2f} µs" for user in named)
    # Power left at a delay that the statistics have must have come from another direction.
    known = any(
        near(prior.of_users(user).tap, np.array([suspects[user] / uplink.tap_spacing]), 1).any() for user in named
    )
    return (
        f"A path that the statistics lack arrives from {who}. "
        f"{'Check the order of the antennas, or update' if known else 'Update'} the statistics, from channels or from "
        "pilots that change between snapshots. A user of another cell with the same pilot would look the same, and is "
        "then part of the estimate."
    )
