"""Learning from true channels, a user at a time."""

from dataclasses import replace

import numpy as np

from igops.arrays import Array
from igops.mimo.learning.beams import beams_from_channels
from igops.mimo.learning.columns import fit_columns, is_noisy, missed_power, search_delays, steps_per_tap
from igops.mimo.learning.covariance import Shrinkage
from igops.mimo.learning.received import learn_in_noise
from igops.mimo.learning.steady import split_steady
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.noise import LEAST_NOISE, NoiseShape, blind_noise_variance
from igops.mimo.receiver.snapshots import mean_power
from igops.mimo.receiver.timing import align
from igops.mimo.system.delays import Band, all_taps
from igops.mimo.system.uplink import Uplink
from igops.threads import in_parallel

_FEW = 8
_LEAST_REST = 1e-9  # of the power, which is rounding
_LEAST_NOISE = 1e-4  # of the power, at which the likelihood is raised
_WORKING_COLUMNS = 800
_JUNK = 100  # times the usual power of a tone, which no channel has on one tone alone


def learn_from_channels(
    uplink: Uplink, channels: Array, kind: str, limit: int, noise_variance: float | None, old: Prior | None
) -> Prior:
    """Return the prior of (snapshot, user, antenna, subcarrier) channels, which will be merged into ``old``."""

    def one_user(user: int) -> Prior:
        band, values = _usable(uplink, channels[:, user])
        if not values.size:
            return Prior.empty(uplink, on_beams=kind == "beams")
        power = mean_power(values)
        values = (values / np.sqrt(power)).astype(np.complex64)
        noise = None if noise_variance is None else noise_variance / power
        if kind == "beams":
            return beams_from_channels(band, user, values, noise).scaled(power)
        known = None if old is None else old.of_users(user).scaled(1 / power)
        return _user_prior(band, user, values, noise, max(limit, _WORKING_COLUMNS), known).scaled(power)

    return Prior.join(in_parallel(one_user, range(uplink.users), uplink.antennas >= 32, counted=True))


def _usable(uplink: Uplink, channels: Array) -> tuple[Band, Array]:
    """Return the tones that hold a channel, and the snapshots that were not lost, as (snapshot, antenna, seen)."""
    snapshots, tones = np.asarray(channels.any(axis=(1, 2))), np.asarray(channels.any(axis=(0, 1)))
    if tones.any():
        scaled = channels[snapshots][..., tones] / np.abs(channels).max()
        tones[tones] = NoiseShape.measure(scaled, directions=False).tones < _JUNK
    return Band.of(uplink, np.flatnonzero(tones)), channels[snapshots][..., tones]


def _user_prior(band: Band, user: int, channels: Array, noise: float | None, limit: int, old: Prior | None) -> Prior:
    """Take out the timing of each snapshot, then what never changes, and learn paths from the rest."""
    uplink, own = band.uplink, np.arange(band.uplink.users) == user
    level = _noise_in(channels) if noise is None else noise
    shifts = align(band, channels, level, uplink.taps / 3)
    spread = own * (0.0 if shifts is None else np.std(shifts))
    steady, rest = split_steady(band, user, channels, level, shifts)
    power = mean_power(rest)
    if len(steady.tap) and power < _LEAST_REST:
        return replace(steady, timing_spread=spread)
    if shifts is None and not level:  # no receiver has touched them, so paths fit them, a strong direct one too
        return _without_noise(band, user, channels, level, limit, old)
    if len(steady.tap):
        # What is left has a floor of its own, which the whole was too strong to show.
        channels = rest / np.float32(np.sqrt(power))
        level = max(_noise_in(channels) if noise is None else noise / power, _LEAST_NOISE / power)
    # Blind timing is not exact enough for sample covariances. The likelihood refines it.
    if is_noisy(level) or shifts is not None or len(steady.tap):
        paths = _in_noise(band, user, channels, level)
    else:
        paths = _without_noise(band, user, channels, level, limit, old)
    prior = Prior.join([steady, paths.scaled(power) if len(steady.tap) else paths])
    return replace(prior, timing_spread=spread)


def _noise_in(channels: Array) -> float:
    """Return the noise variance of channels of power 1, or 0 if there is none to speak of."""
    # With a handful of tones, the channel itself fills every direction.
    if (tones := channels.shape[2]) < 8:
        return 0.0
    noise, rows = blind_noise_variance(channels), channels.reshape(-1, tones).astype(np.complex128)
    if len(rows) > 2 * tones:
        # A few snapshots do not show each other's directions, which then pass for noise. True noise would also keep
        # every eigenvalue over the tones above the edge that Marchenko and Pastur give.
        least = np.linalg.eigvalsh(rows.T @ rows.conj() / len(rows))[tones // 8]
        noise = min(noise, 2 * float(least) / (1 - np.sqrt(tones / len(rows))) ** 2)
    return noise if noise > 10 * LEAST_NOISE else 0.0


def _in_noise(band: Band, user: int, channels: Array, noise: float) -> Prior:
    """Learn as from the pilots of a user who sounds ones, alone."""
    uplink, own = band.uplink, np.arange(band.uplink.users) == user
    values, ones = (
        np.zeros((*channels.shape[:2], uplink.subcarriers), np.complex64),
        np.zeros((1, uplink.subcarriers), complex),
    )
    values[..., band.rows], ones[:, band.rows] = channels, 1
    alone = learn_in_noise(
        uplink.with_users(1).with_pilots(ones), values, ones, "columns", max(noise, _LEAST_NOISE), None
    )[0]
    return Prior(
        uplink,
        alone.owner + user,
        alone.tap,
        alone.variance,
        alone.spatial,
        own * alone.unexplained,
        own * alone.diffuse,
    )


def _without_noise(band: Band, user: int, channels: Array, noise: float, limit: int, old: Prior | None) -> Prior:
    """Sample covariances are then enough, which is far quicker than raising the likelihood."""
    uplink = band.uplink
    taps = all_taps(uplink, steps_per_tap(uplink))
    old = None if old is None or old.shape.any() else old
    found = search_delays(band, channels, noise, taps, old)
    # A few snapshots that join many others need no help from the array's structure.
    plain = Shrinkage(False, 0.0) if old is not None and len(channels) < _FEW else None
    prior, shrinkage = fit_columns(band, user, channels, found, limit, plain)
    missed = []
    if len(channels) > 1:
        # Columns fit the snapshots that they came from too well, so the miss is measured on others.
        known, held = np.split(channels, [-max(1, len(channels) // 8)])
        if len(known) < 4 * _FEW:
            found = search_delays(band, known, noise, taps, old)
        missed.append(missed_power(band, fit_columns(band, user, known, found, limit, shrinkage)[0], held, noise))
    if old is not None:
        missed.append(missed_power(band, old, channels, noise))
    lost = max(min(missed, default=0.01), prior.unexplained[user]) * (np.arange(uplink.users) == user)
    return replace(prior, unexplained=lost, diffuse=lost)
