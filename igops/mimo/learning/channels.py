"""Learning from true or measured channels: each user is a group of its own, which sounds ones."""

import numpy as np

from igops.arrays import Array
from igops.mimo.learning.group import TrainingGroup
from igops.mimo.learning.passes import find_response, learn_group
from igops.mimo.learning.steady import split_steady
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.calibration import ArrayResponse
from igops.mimo.receiver.noise import LEAST_NOISE, NoiseShape, blind_noise_variance
from igops.mimo.receiver.snapshots import mean_power
from igops.mimo.system.delays import Band, all_taps
from igops.mimo.system.uplink import Uplink
from igops.threads import in_parallel

_LEAST_REST = 1e-9  # of the power, which is rounding
# Noise-free channels are learned as if they held this share of noise, or less if a snapshot's SNR stays under the
# second. Tuned on QuaDRiGa's UMa NLOS with 128 antennas and on built-in channels with 16.
_LEAST_NOISE, _MOST_SNR = 1e-3, 1.5e7
_JUNK = 100  # times the usual power of a tone, which no channel has on one tone alone


def learn_from_channels(uplink: Uplink, channels: Array, noise_variance: float | None) -> Prior:
    """Return the learned columns of (snapshot, user, antenna, subcarrier) channels."""
    large = uplink.antennas >= 32
    users = in_parallel(
        lambda user: _prepare(uplink, user, channels[:, user], noise_variance), range(uplink.users), large
    )
    groups = [(group, power) for _, group, power in users if group is not None]
    response = find_response([group for group, _ in groups]) if groups else ArrayResponse.ideal(uplink.array)
    paths = in_parallel(lambda own: learn_group(own[0], response)[0].scaled(own[1]), groups, large, counted=True)
    return Prior.join([*(steady for steady, *_ in users), *paths])


def usable(uplink: Uplink, channels: Array) -> tuple[Band, Array, float]:
    """Return the tones that hold one user's channel, the snapshots not lost, at unit power, and their power."""
    snapshots, tones = np.asarray(channels.any(axis=(1, 2))), np.asarray(channels.any(axis=(0, 1)))
    if not tones.any():
        return Band.of(uplink), channels[:0], 0.0
    values = channels[snapshots][..., tones]
    kept = NoiseShape.measure(values / np.abs(values).max(), directions=False).tones < _JUNK
    power = mean_power(values := values[..., kept])
    return (
        Band.of(uplink, np.flatnonzero(tones)[kept]),
        (values / np.sqrt(power)).astype(np.complex64, order="C"),
        power,
    )


def noise_in(channels: Array) -> float:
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


def _prepare(
    uplink: Uplink, user: int, channels: Array, given: float | None
) -> tuple[Prior, TrainingGroup | None, float]:
    """Return the columns of what never changes, and the rest as a group with its power, if there is any."""
    band, values, power = usable(uplink, channels)
    if not power:
        return Prior.empty(uplink, on_beams=False), None, 0.0
    noise = noise_in(values) if given is None else given / power
    least = min(_LEAST_NOISE, values[0].size / _MOST_SNR)
    steady, rest = split_steady(band, user, values, noise)
    steady, left = steady.scaled(power), mean_power(rest)
    if left < _LEAST_REST:
        return steady, None, 0.0
    if len(steady.tap):  # what is left has a floor of its own, which the whole was too strong to show
        values = rest / np.float32(np.sqrt(left))
        noise = max(noise_in(values) if given is None else noise / left, 0.1 * least / left)
    level, taps = max(noise, least), all_taps(uplink)
    pilots = np.broadcast_to((np.arange(uplink.users) == user)[:, None], (1, uplink.users, len(band.rows))).astype(
        complex
    )
    windows, shape = (
        np.tile([taps[0], taps[-1] + 1], (uplink.users, 1)),
        NoiseShape(level, None, np.ones(len(band.rows))),
    )
    return steady, TrainingGroup(uplink, [{user: 0.0}], windows, band.rows, values, pilots, shape, level), power * left
