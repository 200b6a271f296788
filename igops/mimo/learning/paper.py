"""The paper's model: the KL fit of beam power on the taps of the cyclic prefix, and nothing more."""

from dataclasses import replace

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.learning.kl_fit import (
    beam_periodogram,
    fit_beam_power,
    matched_gains,
    pilot_periodogram,
    smooth_beams,
    smooth_taps,
)
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.messages import name_users, warn
from igops.mimo.receiver.noise import blind_noise_variance
from igops.mimo.receiver.snapshots import SnapshotReader
from igops.mimo.system.delays import coupling
from igops.mimo.system.uplink import Uplink


def learn_paper(
    uplink: Uplink, recording: SnapshotReader, limit: int, noise_variance: float | None
) -> tuple[Prior, float | None]:
    """Return the ``limit`` strongest entries of each user's fit, and the noise variance of received pilots."""
    if recording.name == "received":
        power, noise = _fit_received(uplink, recording, noise_variance)
        return grid_prior(uplink, power).strongest(limit), noise
    power, outside, total = fit_channels(uplink, recording)
    _check_window(outside / np.maximum(total, 1e-300), (uplink.taps - 1) * uplink.tap_spacing)
    return replace(grid_prior(uplink, power), unexplained=outside).strongest(limit), None


def fit_channels(uplink: Uplink, recording: SnapshotReader) -> tuple[Array, Array, Array]:
    """Return Ω, (user, beam, tap), then each user's power outside the taps and in all, (user,)."""
    delays = uplink.delay_matrix(np.arange(uplink.taps))
    gram = delays.conj().T @ delays
    # Oversampled taps can express somewhat later paths, but only with gains that the prior forbids.
    values, vectors = np.linalg.eigh(gram)
    reach = vectors[:, values > 0.02 * values[-1]] / np.sqrt(values[values > 0.02 * values[-1]])
    periodogram = np.zeros((uplink.users, uplink.beams, uplink.taps))
    inside, total = np.zeros((2, uplink.users))
    for batch, _ in recording.batches():
        for user in range(uplink.users):
            channels = batch[:, user].astype(np.complex128)
            gains = matched_gains(channels, delays)
            periodogram[user] += beam_periodogram(uplink, gains) * len(batch) / recording.snapshots
            inside[user] += squared_magnitude(reach.conj().T @ gains.reshape(uplink.taps, -1)).sum()
            total[user] += squared_magnitude(channels).sum()
    power = np.array([fit_beam_power(uplink, user, squared_magnitude(gram)) for user in periodogram])
    entries = recording.snapshots * uplink.antennas * uplink.subcarriers
    return power, np.maximum(total - inside, 0) / entries, total / entries


def _fit_received(uplink: Uplink, recording: SnapshotReader, given: float | None) -> tuple[Array, float]:
    users, taps = np.divmod(np.arange(uplink.users * uplink.taps), uplink.taps)
    periodogram, noise = np.zeros((uplink.beams, len(users))), 0.0
    for batch, pilots in recording.batches():
        share = len(batch) / recording.snapshots
        periodogram += share * pilot_periodogram(uplink, batch.astype(np.complex128), pilots, users, taps)
        sounded = pilots.reshape(-1, uplink.subcarriers).any(axis=0)
        noise += share * (blind_noise_variance(batch[..., sounded]) if given is None else given)
    coupled = coupling(uplink, recording.pilots)[users[:, None], users, taps - taps[:, None]]
    power = fit_beam_power(uplink, periodogram, coupled, noise * np.sqrt(coupled.diagonal()))
    return power.reshape(uplink.beams, uplink.users, uplink.taps).transpose(1, 0, 2), noise


def benchmark_beam_power(uplink: Uplink, channels: Array, columns: int) -> Array:
    """Return the smoothed fit on the paper's taps, (user, beam, tap), cut to its ``columns`` strongest entries.

    Speed is measured on this prior: it has the paper's structure at any chosen size.
    """
    power = fit_channels(uplink, SnapshotReader(uplink, "channels", channels))[0]
    spread = smooth_taps(np.zeros(uplink.taps), np.arange(uplink.taps))
    power = np.array([smooth_beams(uplink, user) @ spread for user in power])
    power.ravel()[np.argsort(-power, axis=None)[columns:]] = 0
    return power


def grid_prior(uplink: Uplink, beam_power: Array) -> Prior:
    """Return the prior with a column for each positive entry of (user, beam, tap) power."""
    owner, beam, tap = np.nonzero(beam_power)
    return Prior(uplink, owner, tap.astype(float), beam_power[owner, beam, tap], beam, np.zeros(uplink.users))


def _check_window(outside: Array, window: float) -> None:
    """Warn of the users with much power outside the paper's taps. ``outside`` is each user's share."""
    users = np.flatnonzero(outside > 0.05)
    if len(users):
        warn(
            f"Up to {outside.max():.0%} of the power of {name_users(users)} falls outside the paper's window of "
            f'0 to {window * 1e6:.2f} µs. Leave the kind at "auto" to model those paths.'
        )
