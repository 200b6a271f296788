"""What a few random products tell of an operator that would be costly to probe."""

import numpy as np
import scipy.linalg

from igops.arrays import Array, gaussian, squared_magnitude
from igops.operators.base import Operator
from igops.operators.explicit import Explicit

_FIRST_PROBES, _MORE_PROBES = 4, 12
# A step that is a little off everywhere breaks up clusters of eigenvalues, which costs more iterations than leaving
# squared norms within this factor uneven. Sixteen probes err by as much in under 0.1% of the columns.
_EVEN = 5
_LANCZOS_STEPS = 20


def knows_norms(operator: Operator) -> bool:
    """Say whether exact column norms cost no more than an estimate."""
    return min(operator.shape) <= _FIRST_PROBES or not operator._probes_for_norms(False)


def estimated_gram_diagonal(operator: Operator, negligible: Array) -> Array:
    """Return a stand-in for diag(AᴴA) to choose steps by: one number, except for columns that clearly differ.

    For random signs z, abs(Aᴴz)² has that mean. Differences under ``negligible``, (column,), do not matter.
    """
    rng = np.random.default_rng(0)

    def probes(count: int) -> Array:
        signs = rng.integers(0, 2, (count, operator.shape[0]), np.int8) * 2.0 - 1
        return squared_magnitude(operator.backward(signs))

    seen = probes(_FIRST_PROBES)
    level = seen.mean()
    if not level > 0:
        return np.zeros(operator.shape[1])
    negligible = np.maximum(negligible, 1e-30 * level)
    # Chance differs between the two halves, so what they share is the norms' own spread.
    first, second = (np.log((half.mean(axis=0) + negligible) / (level + negligible)) for half in np.split(seen, 2))
    if np.mean((first - first.mean()) * (second - second.mean())) < np.log(_EVEN) ** 2 / 2:
        return np.full(operator.shape[1], level)
    found = (seen.sum(axis=0) + probes(_MORE_PROBES).sum(axis=0)) / (_FIRST_PROBES + _MORE_PROBES)
    matters = found > negligible
    return np.clip(np.median(found[matters]) if matters.any() else level, found / _EVEN, found * _EVEN)


def estimated_diagonal(hermitian: Operator) -> Array:
    """Return the diagonal of a matrix that holds its entries, and otherwise its mean, from one product."""
    if isinstance(hermitian, Explicit):
        return np.asarray(hermitian.entries.diagonal().real, float)
    signs = np.random.default_rng(0).integers(0, 2, (1, hermitian.shape[1]), np.int8) * 2.0 - 1
    return np.full(signs.size, np.mean(signs * hermitian.forward(signs).real))


def extreme_eigenvalues(hermitian: Operator) -> tuple[float, float]:
    """Return the least and the largest eigenvalue that a few Lanczos steps find. Both err toward the middle."""
    now = gaussian(np.random.default_rng(0), (1, hermitian.shape[1]), real=hermitian.dtype.kind != "c")
    before, now = np.zeros_like(now), now / np.linalg.norm(now)
    diagonal, beside = [], [0.0]
    for _ in range(min(_LANCZOS_STEPS, now.size)):
        image = hermitian.forward(now) - beside[-1] * before
        diagonal.append(np.vdot(now, image).real)
        image -= diagonal[-1] * now
        beside.append(float(np.linalg.norm(image)))
        if beside[-1] <= 1e-6 * np.abs(diagonal).max():
            break
        before, now = now, image / beside[-1]
    values = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1])
    return float(values[0]), float(values[-1])
