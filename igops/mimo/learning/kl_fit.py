"""Beam power from the periodogram, by a generalised Kullback-Leibler fit."""

from collections.abc import Callable

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.system.pilots import pilot_groups
from igops.mimo.system.uplink import Uplink


def along_beams(factors: list[Array], values: Array) -> Array:
    """Return (factors[0] ⊗ factors[1] ⊗ …) @ values, for a matrix of values."""
    columns, done = values.shape[1], 1
    for factor in factors:
        values = factor @ values.reshape(done, factor.shape[1], -1)
        done *= len(factor)
    return values.reshape(done, columns)


def beam_periodogram(uplink: Uplink, gains: Array) -> Array:
    """Return the mean of abs(Vᴴg)², (beam, path), for (path, snapshot, antenna) gains."""
    factors = [factor.conj().T.astype(gains.dtype) for factor in uplink.steering()]
    result = np.empty((uplink.beams, len(gains)))
    for path, values in enumerate(gains):
        result[:, path] = squared_magnitude(along_beams(factors, values.T)).mean(axis=1)
    return result


def matched_gains(values: Array, signatures: Array) -> Array:
    """Return Y·B*, as (path, snapshot, antenna), for (snapshot, antenna, subcarrier) Y."""
    rows = values.reshape(-1, values.shape[2])
    return (signatures.conj().T.astype(values.dtype) @ rows.T).reshape(-1, *values.shape[:2])


def pilot_periodogram(uplink: Uplink, received: Array, pilots: Array, users: Array, taps: Array) -> Array:
    """Return the mean of abs(VᴴYB*)², (beam, path), for the paths (users, taps)."""
    delays = uplink.delay_matrix(taps)
    gains = np.empty((len(users), *received.shape[:2]), received.dtype)
    for snapshots, sent in pilot_groups(pilots, len(received)):
        gains[:, snapshots] = matched_gains(received[snapshots], sent[users].T * delays)
    return beam_periodogram(uplink, gains)


def multiplicative_fit(
    observed: Array, blur: Callable[[Array], Array], noise: Array | float, start: Array, iterations: int
) -> Array:
    """Return the power ≥ 0 for which ``blur(power) + noise`` is nearest ``observed``. ``blur`` is symmetric."""
    tiny = 1e-100 * observed.max(initial=0) or 1e-100
    weight = np.maximum(blur(np.ones_like(observed)), 1e-100)
    power = start * (observed.sum() / max(float((start * weight).sum()), 1e-100))
    for _ in range(iterations):
        power *= blur(observed / np.maximum(blur(power) + noise, tiny)) / weight
        power[power < tiny] = 0  # subnormal numbers are slow
    return power


def fit_beam_power(
    uplink: Uplink,
    periodogram: Array,
    coupled: Array | None,
    noise: Array | float = 0.0,
    iterations: int = 100,
    start: Array | None = None,
) -> Array:
    """Return Ω, (beam, path), in periodogram = T_r Ω T_f + noise.

    ``coupled`` is T_f = abs(BᴴB)², (path, path), or ``None`` for the identity. ``noise`` is σ²‖b‖², (path,).
    """
    factors = [squared_magnitude(factor.conj().T @ factor) for factor in uplink.steering()]

    def blur(power: Array) -> Array:
        return along_beams(factors, power if coupled is None else power @ coupled)

    elements = uplink.array.rows * uplink.array.columns
    start = np.ones_like(periodogram) if start is None else start
    return multiplicative_fit(periodogram, blur, noise * elements, start, iterations)


def smooth_beams(uplink: Uplink, power: Array) -> Array:
    """Give 5% of each beam's power to each neighbour, since the fit is too sharp for paths off the grid."""
    factors = []
    for axis, factor in enumerate(uplink.steering()[::-1]):
        same = np.eye(factor.shape[1])
        spread = 0.9 * same + 0.05 * (np.roll(same, 1, axis=0) + np.roll(same, -1, axis=0))
        factors.append(spread if axis < 2 else same)
    return along_beams(factors[::-1], power)


def smooth_taps(users: Array, taps: Array) -> Array:
    """Return the (path, path) matrix that does the same along each user's taps."""
    neighbours = (users[:, None] == users) & (np.abs(taps[:, None] - taps) == 1)
    return 0.05 * neighbours + np.diag(1 - 0.05 * neighbours.sum(axis=1))
