"""What a track's forecasts have lately got wrong, over the whole of its band."""

import math
from dataclasses import dataclass, replace

import numpy as np

from igops.arrays import Array
from igops.compiling import compiled
from igops.operators.kernels.rows import inner

_DEPTH = 8  # soundings, over which the record fades: a plain choice


@dataclass(frozen=True)
class Record:
    """Running means over the soundings, each of which was forecast from the one before."""

    missed: float = 1.0  # the NMSE of the forecasts
    expected: float = 1.0  # what their own variances made that
    held: float = 0.0  # the squared cosine between a sounding and the one before
    overfit: float = 0.0  # no mean, but the NMSE that noise has left in the modes of a young track

    def after(self, soundings: int, missed: float, expected: float, held: float, overfit: float) -> "Record":
        """Return the record with one more, after so many. The first forecasts are soon forgotten."""
        if not soundings:
            return replace(self, overfit=overfit)
        share = max(1 / _DEPTH, 3 / (soundings + 2))
        pairs = (self.missed, min(missed, 2)), (self.expected, expected), (self.held, held)
        missed, expected, held = (before + share * (now - before) for before, now in pairs)
        return Record(missed, expected, held, overfit)

    def caution(self, ahead: float) -> float:
        """Return the factor on a forecast's variance, so many periods ahead.

        What was missed beyond the variance may be the estimate's own error. What was less wrong is so only by then.
        """
        missed, expected = (min(max(error, 1e-12), 0.9) for error in (self.missed, self.expected))
        ratio = missed / (1 - missed) * (1 - expected) / expected
        return ratio if ratio > 1 else float(ratio ** min(2 * ahead, 1, 1 / max(ahead, 1e-9)))


@compiled
def channel_products(delay: Array, resolution: float, channels: tuple[Array, ...]) -> Array:
    """Return the products over the band of a few channels, which have (path, antenna) gains at the same delays."""
    overlap, sines, cosines = np.empty((len(delay), len(delay)), np.float32), np.empty(len(delay)), np.empty(len(delay))
    for p in range(len(delay)):
        sines[p], cosines[p] = math.sin(math.pi * delay[p] / resolution), math.cos(math.pi * delay[p] / resolution)
        for q in range(p + 1):
            angle = math.pi * (delay[p] - delay[q]) / resolution
            sine = sines[p] * cosines[q] - cosines[p] * sines[q]
            overlap[p, q] = overlap[q, p] = sine / angle if abs(angle) > 1e-4 else 1.0
    result = np.zeros((len(channels), len(channels)), np.complex128)
    for j in range(len(channels) if len(delay) else 0):
        spread = np.dot(overlap, channels[j].view(np.float32)).view(np.complex64)
        for i in range(j + 1):
            for p in range(len(delay)):
                result[i, j] += inner(channels[i], p, spread, p)
            result[j, i] = result[i, j].conjugate()
    return result
