"""Finds where each antenna sits in its array, from data whose cables are in any order and have any gains.

Two pairs of antennas that are the same step apart have the same correlation in every path, but for one phase.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import linear_sum_assignment

from igops.arrays import Array, squared_magnitude

_TRIED_STEPS = 6  # a cap on the work


def find_order(covariances: Array, rows: int, columns: int) -> Array | None:
    """Return the antenna at each (row, column), or ``None`` if the (path, antenna, antenna) data show no such grid.

    The grid may come out turned over, which plane waves do not mind.
    """
    power = np.einsum("paa->pa", covariances).real  # with the noise taken off, so it may be negative
    scale = np.sqrt(np.maximum(power, 0.05 * np.abs(power).mean(axis=1, keepdims=True) + 1e-300))
    features = (covariances / (scale[:, :, None] * scale[:, None])).transpose(1, 2, 0)
    found = []
    for length in {rows, columns} - {1}:
        cost, lines = _chains(features[:, :, None], length)
        if lines is not None and len(lines) > 1:
            more, across = _chains(features[lines[:, None], lines[None]], len(lines))
            cost, lines = cost + more, None if across is None else lines[across[0]]
        if lines is not None:
            found.append((cost, lines if length == columns else lines.T))
    return min(found, key=lambda entry: entry[0])[1] if found else None


def _chains(features: Array, length: int) -> tuple[float, Array | None]:
    """Link nodes into (chain, ``length``) by one common step. ``features`` is (node, node, member, path)."""
    count, energy = len(features), squared_magnitude(features).sum(axis=(2, 3))
    ends, results = count // length, []
    # The shortest step is among the most coherent pairs.
    for pair in np.argsort(-np.triu(energy, 1), axis=None)[:_TRIED_STEPS]:
        step = features.reshape(count**2, *features.shape[2:])[pair]
        distance = energy + energy.flat[pair] - 2 * np.abs(np.sum(features * step.conj(), axis=3)).sum(axis=2)
        # Spare nodes stand for the chains' ends, and may not meet each other.
        costs = np.pad(distance, (0, ends))
        costs[count:, count:] = costs[np.diag_indices(count)] = 10 * distance.max() + 1
        after = linear_sum_assignment(costs)[1]
        chains = [_follow(first, after.__getitem__, count) for first in after[count:]]
        if all(len(chain) == length for chain in chains):
            results.append((float(costs[np.arange(len(after)), after].sum()), np.array(chains)))
    return min(results, key=lambda entry: entry[0]) if results else (np.inf, None)


def _follow(node: int, after: Callable[[int], int], count: int) -> list[int]:
    chain = []
    while node < count:
        chain.append(node)
        node = after(node)
    return chain
