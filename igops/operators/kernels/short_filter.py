"""A real filter with few taps, applied as a plain sum."""

import numpy as np

from igops.arrays import Array
from igops.compiling import compiled
from igops.resources import share

_TILE = 1024  # entries of the result, which stay in the first cache while the taps pass over them
_SECONDS_PER_PRODUCT = 1e-10


def correlate(x: Array, kernel: Array, before: list[int]) -> Array:
    """Return Σ kernel[k] · x[n + k − before] for real (batch, ...) ``x``, which is zero beyond its edges."""
    inside = tuple(slice(start, start + size) for start, size in zip(before, x.shape[1:], strict=True))
    padded = np.zeros((len(x), *np.add(x.shape[1:], kernel.shape) - 1), x.dtype)
    padded[:, *inside] = x
    offsets = np.ravel_multi_index(tuple(np.indices(kernel.shape)), padded.shape[1:]).ravel()
    taps, source, result = kernel.astype(x.dtype).ravel(), padded.ravel(), np.empty_like(padded)
    target = result.ravel()[: len(source) - offsets[-1]]
    share(
        lambda start, stop: _sum(source[start:], taps, offsets, target[start:stop]),
        len(target),
        seconds=_SECONDS_PER_PRODUCT * len(target) * len(taps),
    )
    return result[:, *map(slice, x.shape[1:])]


@compiled
def _sum(source: Array, taps: Array, offsets: Array, target: Array) -> None:
    fours = len(taps) // 4 * 4
    for start in range(0, len(target), _TILE):
        out, x = target[start : start + _TILE], source[start:]
        out[:] = 0
        for k in range(0, fours, 4):
            a, b, c, d = x[offsets[k] :], x[offsets[k + 1] :], x[offsets[k + 2] :], x[offsets[k + 3] :]
            p, q, r, s = taps[k], taps[k + 1], taps[k + 2], taps[k + 3]
            for n in range(len(out)):
                out[n] += p * a[n] + q * b[n] + r * c[n] + s * d[n]
        for k in range(fours, len(taps)):
            a, p = x[offsets[k] :], taps[k]
            for n in range(len(out)):
                out[n] += p * a[n]
