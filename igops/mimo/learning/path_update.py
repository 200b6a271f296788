"""Takes one snapshot's gains into a user's paths: their innovations, covariances, past gains and spatial modes."""

import math
from dataclasses import replace

import numpy as np

from igops.arrays import Array
from igops.compiling import brief, compiled, helper
from igops.mimo.learning.spatial_modes import array_axes, renew_modes
from igops.mimo.model.drift import cluster_weights, fit_drift
from igops.mimo.model.history import HISTORY, History, LoudNoise, packed
from igops.mimo.model.paths import FADING, Paths, entry_error, squared
from igops.mimo.model.residual_profile import in_lanes, out_of_lanes
from igops.mimo.model.track import Track
from igops.operators.kernels.lanes import LANES
from igops.operators.kernels.rows import inner

# Modes are found again when a path has aged by this share, or by so many snapshots. Tuned on QuaDRiGa's moving users.
_AGEING, _LONGEST_WAIT = 0.25, 8
_POOLED = 0.1  # of its spectrum, which a path takes from its cluster in each sounding. Tuned on the same.
# The rest are plain choices.
_ANTENNAS = 64  # beyond which paths wait longer, since the cost grows with the square
_RECENT = 20  # soundings, over which the record of innovations fades
_TRIAL = 6  # snapshots, which a new path has to prove itself
_RATE_STEPS = 6e-4, 3e-4  # of the Doppler rate, for a path's own phase error and for that of all paths


def with_innovations(paths: Paths, gain: Array, noise: Array, mean: Array, variance: Array) -> Paths:
    """Return the paths with a record of how far a (path, mode) forecast was from the ``gain`` that came."""
    doppler_rate, excess_variance, white = paths.doppler_rate.copy(), paths.excess_variance.copy(), paths.white.copy()
    given = paths.modes, paths.age, paths.spectrum, gain, noise, mean, variance
    _innovations(*given, _RATE_STEPS, doppler_rate, excess_variance, white)
    return replace(paths, doppler_rate=doppler_rate, excess_variance=excess_variance, white=white)


def merged(
    host: Array, found: Array, gain: Array, sample: Array, history: History, modes: Array
) -> tuple[Array, Array, History]:
    """Return the last three with what each path has, and was ``found`` to have now, added to its ``host``."""
    hidden = np.flatnonzero(host != np.arange(len(host)))
    gain, sample, old = gain.copy(), sample.copy(), hidden[np.maximum(hidden, host[hidden]) < len(history.gains)]
    for values in (gain, sample):
        np.add.at(values, host[hidden], found[hidden])
    if len(old):
        history = History(history.covariance.copy(), history.gains.copy(), history.values.copy())
        for values in (history.covariance, history.gains):
            np.add.at(values, host[old], values[old])
        history.project(modes, host[old])
    return gain, sample, history


def with_gains(
    paths: Paths, history: History, kept: Array, gain: Array, sample: Array, noise: Array, loud: LoudNoise
) -> tuple[Paths, History, Array]:
    """Return the ``kept`` paths that are alive after a snapshot, their history, and their positions among these.

    The noise in ``gain`` is white, and that in ``sample`` is ``loud`` in some directions.
    """
    own = paths.age, paths.total_precision, paths.energy, paths.precision, paths.power, history.gains
    total_precision, energy, precision, share, source = _aged(*own, kept, gain, sample, noise, loud.excess)
    changes = {"total_precision": total_precision, "energy": energy, "precision": precision, "noise": noise}
    paths = replace(paths, age=paths.age + 1, mode_age=paths.mode_age + 1, **changes).take(source)
    arrays = history.covariance, history.gains, history.values, source, paths.modes, gain, sample, share, noise
    return paths, History(*_moved_on(*arrays, loud.directions, loud.excess)), source


def with_modes(paths: Paths, history: History, shape: tuple[int, ...], urgent: Array) -> Paths:
    """Return the paths with new modes for the ``urgent`` ones and those whose turn it is. ``history`` follows.

    A batch costs the same however full it is, so the paths that have waited longest fill it.
    """
    patience = max(paths.modes.shape[2] / _ANTENNAS, 1) ** 0.75
    need = np.where(urgent, np.inf, paths.mode_age / (patience * np.minimum(_AGEING * paths.age, _LONGEST_WAIT)))
    if not (due := np.count_nonzero(need >= 1)):
        return paths
    chosen, modes, power, mode_age = np.argsort(-need), paths.modes.copy(), paths.power.copy(), paths.mode_age.copy()
    chosen = chosen[: -(-due // LANES) * LANES]
    for first in range(0, due, LANES):
        batch, noise = chosen[first : first + LANES], (paths.covariance_error, paths.total_precision)
        renew_modes(history.covariance, batch, array_axes(shape), *noise, modes, power)
    history.project(modes, chosen)
    mode_age[chosen] = 0
    return replace(paths, modes=modes, power=power, mode_age=mode_age)


def with_clusters(paths: Paths, times: Array, resolution: float) -> Paths:
    """Return the paths with what those of a cluster share: the drift of their delays, and some of their spectra."""
    weights = cluster_weights(paths.delay, paths.modes, paths.energy, resolution)
    drift, variance = fit_drift(paths.past_delay, paths.precision, times, weights, resolution)
    spectrum = paths.spectrum + _POOLED * (weights @ paths.spectrum - paths.spectrum)
    share = weights.diagonal().astype(float)
    return replace(paths, drift=drift, drift_variance=variance, cluster_share=share, spectrum=spectrum)


def with_antenna_gains(track: Track, gains: Array, shape: tuple[int, ...]) -> Track:
    """Return the track as antennas with these (antenna,) gains would have had it."""
    old, paths, gains = track.history, track.paths, gains.astype(np.complex64)
    covariance = (old.covariance * (0.5 + 0.5j) + old.covariance.mT * (0.5 - 0.5j)) * np.outer(gains, gains.conj())
    history = History.of(packed(covariance), old.gains * gains, paths.modes)
    for _ in range(2):  # steps of subspace iteration
        paths = with_modes(paths, history, shape, np.ones(len(paths), bool))
    mean = in_lanes(out_of_lanes(track.residual.mean, len(gains)) * gains[:, None])
    return replace(track, paths=paths, history=history, residual=replace(track.residual, mean=mean))


@brief
def _innovations(
    modes: Array,
    age: Array,
    spectrum: Array,
    gain: Array,
    noise: Array,
    mean: Array,
    variance: Array,
    steps: tuple[float, float],
    doppler_rate: Array,
    excess_variance: Array,
    white: Array,
) -> None:
    paths, count, antennas = modes.shape
    all_lead, all_size = 0.0, 1e-300
    for p in range(paths):
        # The first forecasts are far worse than later ones, and must soon be forgotten.
        share = max(1 / _RECENT, 2.5 / (age[p] + 1.5)) if age[p] else 0.0
        outside, lead, size = float(inner(gain, p, gain, p).real), 0.0, noise[p]
        for m in range(count):
            value = inner(modes, p * count + m, gain, p)
            excess = squared(value - mean[p, m]) - noise[p] - variance[p, m]
            excess_variance[p, m] += share * (excess - excess_variance[p, m])
            outside, size = outside - squared(value), size + squared(value) + squared(mean[p, m])
            lead += (mean[p, m].conjugate() * value).imag  # a wrong Doppler rate makes forecasts lead or lag
        white[p] += share * ((outside / (antennas - count) - noise[p] if antennas > count else 0.0) - white[p])
        doppler_rate[p] = doppler_rate[p] * (1 - 1 / FADING) + steps[0] * lead / size * (1 - spectrum[p, 0])
        all_lead, all_size = all_lead + lead, all_size + size
    for p in range(paths):
        doppler_rate[p] += steps[1] * 2 * all_lead / all_size * (1 - spectrum[p, 0])


@brief
def _aged(
    age: Array,
    old_total: Array,
    old_energy: Array,
    old_precision: Array,
    power: Array,
    past: Array,
    kept: Array,
    gain: Array,
    sample: Array,
    noise: Array,
    excess: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """Take in one more gain. A path is alive if it has shown power, and has not lost it since."""
    paths, antennas = gain.shape
    total_precision, energy, share = np.empty(paths), np.empty(paths), np.empty(paths)
    precision = np.empty((paths, HISTORY))
    alive, count, chance = np.empty(paths, np.int64), 0, 2 * math.sqrt(_TRIAL * antennas)
    for p in range(paths):
        before = old_total[p] if old_total[p] < math.inf else age[p] / noise[p]
        total_precision[p] = before * math.exp(-1 / FADING) + 1 / noise[p]
        share[p], heard = 1 / (noise[p] * total_precision[p]), inner(sample, p, sample, p).real - noise[p] * antennas
        for k in range(excess.shape[1]):
            heard -= noise[p] * excess[p, k]
        energy[p] = old_energy[p] + share[p] * (heard - old_energy[p])
        for t in range(HISTORY):
            precision[p, t] = old_precision[p, t + 1] if t < HISTORY - 1 else 1 / noise[p]
        lives, error = age[p] + 1 < _TRIAL, entry_error(age[p] + 1, total_precision[p])
        if not lives and max(energy[p] / math.sqrt(antennas), power[p, 0] / 4) > error:
            seen, total = inner(gain, p, gain, p).real / noise[p] - antennas, 1 / noise[p]
            for t in range(HISTORY - _TRIAL + 1, HISTORY):
                seen += old_precision[p, t] * inner(past, p * HISTORY + t, past, p * HISTORY + t).real - antennas
                total, lives = total + old_precision[p, t], lives or old_precision[p, t] == 0
            lives = lives or seen >= chance or energy[p] * total <= 20 * chance
        if lives and kept[p]:
            alive[count], count = p, count + 1
    return total_precision, energy, precision, share, alive[:count]


@helper
def _add_outer(old: Array, keep: float, rows: Array, row: int, weight: float, parts: Array, new: Array) -> None:
    """Set packed ``new`` to ``keep`` times ``old`` plus ``weight`` times the outer product of a row."""
    for a in range(len(new)):
        parts[0, a], parts[1, a] = rows[row, a].real - rows[row, a].imag, rows[row, a].real + rows[row, a].imag
    for a in range(len(new)):
        real, imaginary = np.float32(weight * rows[row, a].real), np.float32(weight * rows[row, a].imag)
        for b in range(len(new)):
            new[a, b] = np.float32(keep) * old[a, b] + real * parts[0, b] + imaginary * parts[1, b]


@helper
def _shift(old: Array, new: Array) -> None:
    source, target = old[1:].ravel().view(np.float32), new.ravel().view(np.float32)
    for k in range(len(source)):
        target[k] = source[k]


@compiled
def _moved_on(
    old_covariance: Array,
    old_gains: Array,
    old_values: Array,
    source: Array,
    modes: Array,
    gain: Array,
    sample: Array,
    share: Array,
    noise: Array,
    directions: Array,
    excess: Array,
) -> tuple[Array, Array, Array]:
    paths, count, size = modes.shape
    covariance, parts = np.empty((paths, size, size), np.float32), np.empty((2, size), np.float32)
    gains, values = np.empty((paths, HISTORY, size), np.complex64), np.empty((paths, HISTORY, count), np.complex64)
    for p, old in enumerate(source):
        own = covariance[p]
        if old < len(old_gains):
            _shift(old_gains[old], gains[p])
            _shift(old_values[old], values[p])
        else:
            own[:], gains[p], values[p] = 0, 0, 0
        before = old_covariance[old] if old < len(old_gains) else own
        _add_outer(before, 1 - share[old], sample, old, share[old], parts, own)
        for k in range(len(directions)):
            _add_outer(own, 1.0, directions, k, -share[old] * noise[old] * excess[old, k], parts, own)
        for a in range(size):
            own[a, a] -= share[old] * noise[old]
            gains[p, -1, a] = gain[old, a]
        for m in range(count):
            values[p, -1, m] = inner(modes, p * count + m, gain, old)
    return covariance, gains, values
