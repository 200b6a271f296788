"""A user's channel on one sub-band, how well two such pieces agree, and how fast a held one goes stale."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.fft

from igops.arrays import Array, squared_magnitude
from igops.mimo.model.prediction import Prediction, predict
from igops.mimo.model.state import LAGS
from igops.mimo.model.sub_band import SubBand
from igops.mimo.model.track import Track
from igops.mimo.system.hops import WIDEST_COMB

# Plain choices, not tuned.
_BEYOND = 0.25  # of its width, by which a piece is extrapolated to compare timings
_KEPT = 0.9  # of the record of decorrelation, at each comparison
_SHORTEST = 4  # octaves under the snapshot interval, at which that record starts
_STILLEST = 0.999  # the most of a squared correlation that is carried to longer lags, so that nothing is held for ever
_TURNING = 0.05  # of the power, which a change of phase and timing must cost to count
_LEAST_SCALE = 0.2  # of a piece, which keeps its directions for a precoder at the cost of 4% of error

_HELD = WeakKeyDictionary[Track, Prediction]()  # a hop waits through several steps and forecasts for its next sounding


@dataclass(frozen=True, eq=False)
class Piece:
    """A track's prediction, which may since have been turned, delayed and scaled down."""

    band: SubBand
    track: Track
    source: Prediction
    delay: Array  # (path,)
    gains: Array  # (path, antenna)
    error: float  # the NMSE to expect
    scale: float = 1.0

    @classmethod
    def at(cls, band: SubBand, track: Track, time: float, *, as_received: bool, checked: bool = False) -> "Piece":
        """Return the prediction for a time after the tracker's first snapshot.

        One that will be ``checked`` against its neighbours is made as if nothing were aliased.
        """
        found = predict(band, track, time, 1 if checked else None, as_received=as_received)
        return cls(band, track, found, found.delay, found.gains, found.error)

    @classmethod
    def held(cls, band: SubBand, track: Track) -> "Piece":
        """Return the channel at the track's last sounding."""
        if (found := _HELD.get(track)) is None:
            found = _HELD[track] = predict(band, track, track.last, as_received=False)
        return cls(band, track, found, found.delay, found.gains, found.error)

    @cached_property
    def covariance(self) -> Array:
        """(antenna, antenna): that of the error on one tone."""
        if self.scale == 1:
            return self.source.covariance
        gains = self.source.gains
        return np.asarray(self.source.covariance + (1 - self.scale**2) * (gains.T @ gains.conj()))

    def on(self, indices: Array) -> Array:
        """Return the (subcarrier, antenna) channel at any subcarrier indices."""
        return np.asarray(self.band.steering(self.delay, indices) @ self.gains)

    def faded(self, kept: float) -> "Piece":
        """Return the Wiener estimate of a channel whose squared correlation with this one's is ``kept``."""
        scale = max(math.sqrt(kept), min(_LEAST_SCALE / self.scale, 1))
        error = 1 - kept * (1 - self.error)
        return replace(self, gains=self.gains * np.float32(scale), error=error, scale=self.scale * scale)

    def turned(self, phase: float, slope: float, origin: float) -> "Piece":
        """Return the piece with a ``phase`` added at the subcarrier ``origin``, and a ``slope`` from there on."""
        turn = np.complex64(np.exp(1j * (phase + slope * (self.band.centre - origin))))
        return replace(self, delay=self.delay - slope * self.band.uplink.delay_bins / math.tau, gains=self.gains * turn)


class Match(NamedTuple):
    """What turns one piece into another, in radians and subcarriers, where they meet."""

    origin: float
    phase: float
    phase_variance: float
    slope: float
    slope_variance: float
    coherence: float  # their squared correlation, once turned
    plain: complex  # their correlation as they are
    level: float  # their power there over its mean, up to 1. In a fade, small errors lower the coherence.


def compare(fixed: Piece, piece: Piece) -> Match | None:
    """Return how to turn a ``piece`` onto a ``fixed`` one, or ``None`` if they do not meet or one is zero.

    The phase comes from the subcarriers that both have, or their boundary. The slope also needs those around it.
    """
    (low, high), (other_low, other_high) = fixed.band.edges, piece.band.edges
    if fixed.band.overlap(piece.band) < -WIDEST_COMB or not (fixed.gains.any() and piece.gains.any()):
        return None
    first, last = sorted([max(low, other_low), min(high, other_high)])
    origin, reach, system = (first + last) / 2, (last - first) / 2, piece.band.system
    wide = max(reach, _BEYOND * min(high - low, other_high - other_low), 1)
    # So many samples tell apart the timings within a cyclic prefix.
    count = max(math.ceil(wide * system.cyclic_prefix / system.fft_size), 4)
    offsets = np.arange(-count, count + 1) * (wide / count)
    pair = np.array([fixed.on(origin + offsets), piece.on(origin + offsets)])
    products, powers = np.vecdot(pair[1], pair[0]), np.vecdot(pair, pair).real
    slope = _peak(products) * count / wide
    turned, both = products * np.exp(-1j * slope * offsets), np.abs(offsets) <= reach + 1e-9
    shared, whole = powers @ both, powers.sum(axis=1)
    near, far, plain = (
        complex(own) / math.sqrt(power[0] * power[1] + 1e-300)
        for own, power in ((turned @ both, shared), (turned.sum(), whole), (products @ both, shared))
    )
    energy = squared_magnitude(piece.gains).sum(axis=1, dtype=float)
    paths = energy.sum() ** 2 / (energy @ energy)  # whose errors are independent
    phase_variance, far_variance = (max(1 / (abs(own) ** 2 + 1e-9) - 1, 1e-9) / (2 * paths) for own in (near, far))
    slope_variance = far_variance / float(offsets @ offsets / len(offsets))
    level = min(float(shared.sum() / both.sum() / whole.sum() * len(both)), 1)
    return Match(origin, float(np.angle(near)), phase_variance, slope, slope_variance, abs(near) ** 2, plain, level)


def _peak(samples: Array) -> float:
    """Return the frequency of the strongest line in some samples, in radians for each, up to a quarter of a cycle."""
    size = scipy.fft.next_fast_len(16 * len(samples))
    steps = np.arange(-(size // 4), size // 4 + 1)
    power = np.abs(scipy.fft.fft(samples, size)[steps])
    best = 1 + int(power[1:-1].argmax())
    before, at, after = power[best - 1 : best + 2]
    vertex = min(max((before - after) / (2 * min(before - 2 * at + after, -1e-30)), -1), 1)
    return float(math.tau * (steps[best] + vertex) / size)


def with_decorrelation(record: Array, lag: float, match: Match, usual: float) -> Array:
    """Return a user's record, with the match of two estimates ``lag`` intervals apart.

    Their errors alone would leave them a squared correlation of ``usual``.
    """
    record, kept = record.copy(), np.array([match.coherence, max(match.plain.real, 0) ** 2])
    record[_octave(lag)] = _KEPT * record[_octave(lag)] + np.r_[usual, kept]
    return record


def still_correlated(record: Array, lag: float, *, as_received: bool) -> float:
    """Return the squared correlation of a user's channel with that ``lag`` intervals before, or 0 if it is unknown.

    It is taken from the next longer lag that was measured. Beyond the longest, it falls as a Gaussian.
    """
    if not len(seen := np.flatnonzero(record[:, 0] > 0)):
        return 0.0
    octave = seen[min(int(np.searchsorted(seen, _octave(lag))), len(seen) - 1)]
    kept, beyond = record[octave, 1 + as_received] / record[octave, 0], _octave(lag) - octave
    return float(min(kept, _STILLEST) ** 4.0**beyond if beyond > 0 else min(kept, 1))


def turns_while_held(record: Array) -> bool:
    """Say whether much of what a user's held estimates lose is a change in phase and timing."""
    usual, aligned, plain = record.sum(axis=0)
    return bool(aligned - plain > max(usual - aligned, 0) / 2 + _TURNING * usual)


def _octave(lag: float) -> int:
    return min(max(round(math.log2(max(lag, 1e-9))) + _SHORTEST, 0), LAGS - 1)
