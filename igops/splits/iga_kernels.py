"""IGA's rank-one m-projections, compiled.

Row m's *cavity* is the target less that row's own belief: variances v and means u. With s = σ² + Σ abs(a)²·v,
the Sherman-Morrison formula gives the new beliefs Ξₙ = abs(aₙ)²/sₙ and ξₙ = conj(aₙ)·(y − Σ a·u + aₙuₙ)/sₙ,
where sₙ = s − abs(aₙ)²·vₙ. Real and imaginary parts lie apart, so that the loops vectorise.
"""

import numpy as np

from igops.arrays import Array
from igops.compiling import compiled


@compiled
def settle(power: Array, precision: Array, target: Array, prior: Array, noise: float) -> Array:
    """Replace the precision beliefs (row, column) by their projections, and return their sum over the rows."""
    columns = len(target)
    total, spread = np.zeros(columns), np.empty(columns)
    for row in range(len(power)):
        gains, beliefs, whole = power[row], precision[row], 0.0
        for n in range(columns):
            spread[n] = gains[n] / max(target[n] - beliefs[n], prior[n])
            whole += spread[n]
        for n in range(columns):
            beliefs[n] = gains[n] / (noise + max(whole - spread[n], 0.0))
            total[n] += beliefs[n]
    return total


@compiled
def exchange(
    entries: Array,
    y: Array,
    shift: Array,
    precision: Array,
    target_shift: Array,
    target: Array,
    prior: Array,
    noise: float,
    damping: float,
    start: int,
    stop: int,
) -> tuple[Array, Array, Array]:
    """Move the beliefs of rows ``start`` to ``stop``, and return the sums of their shifts and precisions.

    With no damping nothing moves, and the third result holds the m-condition's gaps: the largest relative one in
    any variance, then for each snapshot the largest squared distance of a projected mean from the target's.
    """
    columns = len(target)
    shift_sum, precision_sum, gaps = np.zeros(target_shift.shape), np.zeros(columns), np.zeros(1 + len(y))
    variance, gain, weight = np.empty(columns), np.empty(columns), np.empty(columns)
    real, imaginary = np.empty(columns), np.empty(columns)
    for row in range(start, stop):
        a, b, beliefs, whole = entries[row, 0], entries[row, 1], precision[row], 0.0
        for n in range(columns):
            variance[n] = 1 / max(target[n] - beliefs[n], prior[n])
            gain[n] = a[n] * a[n] + b[n] * b[n]
            whole += gain[n] * variance[n]
        for n in range(columns):
            weight[n] = 1 / (noise + max(whole - gain[n] * variance[n], 0.0))
            beliefs[n] += damping * (gain[n] * weight[n] - beliefs[n])
            precision_sum[n] += beliefs[n]
        for snapshot in range(len(y)):
            old_real, old_imaginary = shift[snapshot, row, 0], shift[snapshot, row, 1]
            all_real, all_imaginary = target_shift[snapshot, 0], target_shift[snapshot, 1]
            p, q = y[snapshot, row].real, y[snapshot, row].imag
            for n in range(columns):
                real[n] = (all_real[n] - old_real[n]) * variance[n]
                imaginary[n] = (all_imaginary[n] - old_imaginary[n]) * variance[n]
                p -= a[n] * real[n] - b[n] * imaginary[n]
                q -= a[n] * imaginary[n] + b[n] * real[n]
            if damping == 0:
                distance = 0.0
                for n in range(columns):
                    projected = 1 / (1 / variance[n] + gain[n] * weight[n])
                    gaps[0] = max(gaps[0], abs(projected * target[n] - 1))
                    pull = variance[n] / (noise + whole) * complex(a[n], -b[n]) * complex(p, q)
                    off = complex(real[n], imaginary[n]) + pull - complex(all_real[n], all_imaginary[n]) / target[n]
                    distance += off.real**2 + off.imag**2
                gaps[1 + snapshot] = max(gaps[1 + snapshot], distance)
            _move(old_real, shift_sum[snapshot, 0], a, b, p, q, gain, real, weight, damping)
            _move(old_imaginary, shift_sum[snapshot, 1], a, b, q, -p, gain, imaginary, weight, damping)
    return shift_sum, precision_sum, gaps


@compiled
def _move(
    belief: Array,
    total: Array,
    a: Array,
    b: Array,
    p: float,
    q: float,
    gain: Array,
    mean: Array,
    weight: Array,
    damping: float,
) -> None:
    for n in range(len(belief)):
        belief[n] += damping * ((a[n] * p + b[n] * q + gain[n] * mean[n]) * weight[n] - belief[n])
        total[n] += belief[n]
