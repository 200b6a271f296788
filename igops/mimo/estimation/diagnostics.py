"""Warnings for received data that contradict the statistics."""

import numpy as np
import scipy.special

from igops.arrays import Array, squared_magnitude
from igops.mimo.receiver.messages import name_users, warn
from igops.mimo.statistics.learning.windows import all_taps, delay_spectrum, lateness, near
from igops.mimo.statistics.posterior import Posterior
from igops.mimo.statistics.prior import Prior

_CHANCE = 1e-7  # that fading alone passes a limit on a user's power
_MARGIN = 2.0  # on top of that, for statistics that are learned and not known


def check_fit(posterior: Posterior, received: Array, channels: Array, noise: float) -> None:
    """Warn if the estimate of a few snapshots, or what it leaves over, is not what the statistics predict."""
    residual = received.copy()
    for user, pilot in enumerate(posterior.pilots.astype(channels.dtype)):
        residual -= channels[:, user] * pilot
    for message in (_power_message(posterior, channels), _residual_message(posterior, residual, noise)):
        if message:
            warn(message)


def _resolved(posterior: Posterior) -> Array:
    """Return the share of each column, (N,), that would be recovered if it were alone."""
    prior = posterior.prior
    energy = prior.uplink.antennas * squared_magnitude(posterior.pilots).sum(axis=1)
    snr = prior.power * energy[prior.owner] / posterior.noise_variance
    return snr / (1 + snr)


def _power_message(posterior: Posterior, channels: Array) -> str:
    prior = posterior.prior
    expected = np.maximum(prior.user_power, 1e-300)
    parts = channels.view(channels.real.dtype).reshape(*channels.shape[:2], -1)
    found = np.einsum("ski,ski->k", parts, parts, dtype=np.float64) / channels[:, 0].size
    share = prior.power * _resolved(posterior) / expected[prior.owner]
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


def _residual_message(posterior: Posterior, residual: Array, noise: float) -> str:
    prior, pilots = posterior.prior, posterior.pilots
    residual = residual.astype(np.complex128)
    power = float(np.vdot(residual, residual).real / residual.size)
    floor = noise + prior.unexplained_noise(pilots)
    # An estimate takes the noise out of no more dimensions than it resolves.
    free = residual[0].size - _resolved(posterior).sum()
    if free > 30 and power < 0.2 * noise * free / residual[0].size:
        return (
            f"The data hold far less noise than the noise variance of {noise:.3g}. Give a "
            "variance and not an SNR in decibels, or leave it out to have it measured."
        )
    if power < floor * (1 + 4 / np.sqrt(residual.size)):
        return ""
    if message := _stray_path_message(prior, pilots, residual, floor):
        return message
    signal = prior.received_power(pilots)
    if power < (_MARGIN + 8 / np.sqrt(residual.size)) * floor + 2 * (floor - noise) + 2e-3 * signal:
        return ""
    return (
        f"What the estimate leaves unexplained is {10 * np.log10(power / floor):.0f} dB above the noise. Check "
        "the noise variance, the pilots and the order of the antennas, or learn the statistics again."
    )


def _stray_path_message(prior: Prior, pilots: Array, residual: Array, floor: float) -> str:
    uplink = prior.uplink
    taps, energy = all_taps(uplink), np.maximum(squared_magnitude(pilots).sum(axis=1), 1e-300)
    spectrum = delay_spectrum(uplink, residual, pilots) / energy[:, None]
    peak = spectrum.max()
    if peak < (3 + 30 / (len(residual) * uplink.antennas)) * max(floor, np.median(spectrum)):
        return ""
    # Users who share a root all see the same peak. The likeliest have it in or just after their window.
    users, positions = np.nonzero(spectrum > 0.9 * peak)
    late = lateness(uplink, taps[positions])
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
        near(prior.of_user(user).tap, np.array([suspects[user] / uplink.tap_spacing]), 1).any() for user in named
    )
    return (
        f"A path that the statistics lack arrives from {who}. "
        f"{'Check the order of the antennas, or update' if known else 'Update'} the statistics, from channels or from "
        "pilots that change between snapshots."
    )
