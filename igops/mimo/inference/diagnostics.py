"""Warnings for received data that contradict the statistics."""

from dataclasses import replace

import numpy as np
import scipy.special

from igops.arrays import Array, squared_magnitude
from igops.mimo.inference.posterior import Posterior
from igops.mimo.inference.reception import Reception
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.faults import Faults
from igops.mimo.receiver.messages import name_users, warn
from igops.mimo.receiver.noise import LEAST_NOISE
from igops.mimo.receiver.spectrum import delay_spectrum
from igops.mimo.system.delays import all_taps, near

_CHANCE = 1e-7  # that fading alone passes a limit on a user's power
_MARGIN = 2.0  # on top of that, for statistics that are learned and not known


def check_fit(prior: Prior, posterior: Posterior, residual: Array, channels: Array, noise: float) -> None:
    """Warn if the estimate of a few snapshots, or what its columns leave over, is not what the statistics predict."""
    for message in (_power_message(prior, posterior, channels), _residual_message(prior, posterior, residual, noise)):
        if message:
            warn(message)


def report_faults(receptions: list[Reception]) -> None:
    """Warn of the faults in the receiver that have been weighted out, since someone may want to mend them."""
    faults = Faults()
    for reception in receptions:
        faults.dead.update(np.flatnonzero(reception.gains == 0))
        faults.add(reception.noise, reception.grid.band.indices, reception.prior.received_power(reception.pilots))
    if faults.message:
        warn(faults.message)


def _power_message(whole: Prior, posterior: Posterior, channels: Array) -> str:
    prior = posterior.prior
    expected = np.maximum(whole.user_power, 1e-300)
    parts = channels.view(channels.real.dtype).reshape(*channels.shape[:2], -1)
    found = np.einsum("ski,ski->k", parts, parts, dtype=np.float64) / channels[:, 0].size
    share = prior.power * posterior.resolved / expected[prior.owner]
    visible = prior.per_user(share)
    # Snapshots may fade together, so they count as one. Neighbouring columns fade together too.
    overlap = np.prod(prior.uplink.fine_factors) if prior.on_beams else 3
    modes = np.maximum(visible**2 / np.maximum(prior.per_user(share**2), 1e-300) / overlap, 1)
    high = scipy.special.gammainccinv(modes, _CHANCE) / modes * _MARGIN
    low = scipy.special.gammaincinv(modes, _CHANCE) / modes / _MARGIN * visible
    ratio = found / expected
    sentences = [
        f"{name_users(np.flatnonzero(users))} came in {np.abs(10 * np.log10(ratio[users] + 1e-30)).min():.0f} dB"
        f"{' or more' if users.sum() > 1 else ''} {way} than the statistics predict"
        for users, way in (
            ((ratio > high) & (visible > 0), "stronger"),
            ((ratio < low) & (visible > 0.7), "weaker"),
        )
        if users.any()
    ]
    if not sentences:
        return ""
    return (
        f"{'; '.join(sentences).capitalize().replace(' db', ' dB')}. Check the units, the pilots and the order "
        "of users and antennas, or learn the statistics again."
    )


def _residual_message(whole: Prior, posterior: Posterior, residual: Array, noise: float) -> str:
    pilots, sounded = posterior.pilots, posterior.pilots.any(axis=0)
    prior = replace(whole, unexplained=np.maximum(whole.unexplained, posterior.prior.unexplained))
    residual, size = residual.astype(np.complex128) * sounded, residual[..., sounded].size
    power = float(np.vdot(residual, residual).real / size)
    floor = noise + prior.unexplained_noise(pilots[:, sounded])
    # An estimate takes the noise out of no more dimensions than it resolves.
    free = (size / len(residual)) - posterior.resolved.sum()
    signal = prior.received_power(pilots)
    if free > 30 and noise > 2 * LEAST_NOISE * signal and power < 0.2 * noise * free / (size / len(residual)):
        return (
            f"The data hold far less noise than the noise variance of {noise:.3g}. Give a "
            "variance and not an SNR in decibels, or leave it out to have it measured."
        )
    if power < floor * (1 + 4 / np.sqrt(size)):
        return ""
    if message := _stray_path_message(prior, pilots, residual, floor):
        return message
    if power < (_MARGIN + 8 / np.sqrt(size)) * floor + 2 * (floor - noise) + 2e-3 * signal:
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
