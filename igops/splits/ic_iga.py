"""IC-IGA: the paper's Algorithm 1."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from igops.arrays import Array, blocks, squared_magnitude
from igops.operators import Operator
from igops.resources import require_memory
from igops.splits.base import Split
from igops.splits.cancellation import Cancellation
from igops.splits.model import Model
from igops.splits.scheme import Scheme
from igops.splits.terms import LowRank


class ICIGA(Split):
    """Interference cancellation with a mean and a variance for each unknown.

    Notes
    -----
    One term for each column wₙ of W: bₙ = wₙ·θₙ/cₙ, Cₙ = wₙ·wₙᴴ/cₙ and Λ_c = 0. The closed form proposes
    μₙ + (θ − Wμ)ₙ/cₙ with variance 1/cₙ + Σ over m ≠ n of abs(Wₙₘ)²·vₘ/cₙ². It starts from the prior.
    """

    name = "IC-IGA"

    def terms(self, model: Model, y: Array) -> Iterator[tuple[Array, LowRank]]:
        every = np.arange(len(model.prior_variance))
        for n, information in enumerate(model.information(y[None])[0]):
            column = model.precision_block(every, every[n : n + 1])[:, 0]
            yield column * information / model.diagonal[n], LowRank(column / np.sqrt(model.diagonal[n]))

    def common_precision(self, model: Model) -> Array:
        return np.zeros_like(model.prior_variance)

    def prepare(self, model: Model) -> Scheme:
        floor = 1 / model.diagonal
        if model.prior_precision is not None:
            return Cancellation(model, floor, floor=floor, leakage=_dense_leakage(model).dot)
        gain = (floor / model.noise_variance) ** 2
        leakage = partial(_leakage, model.operator, gain, gain * model.operator.gram_diagonal() ** 2)
        return Cancellation(model, floor, floor=floor, leakage=leakage)


def _leakage(operator: Operator, gain: Array, own: Array, variance: Array) -> Array:
    return gain * operator.squared_gram(variance[None])[0] - own * variance


def _dense_leakage(model: Model) -> Array:
    """With a prior precision, abs(W)² has no structure to read, so it is held."""
    every = np.arange(len(model.diagonal))
    require_memory(8 * len(every) ** 2, "IC-IGA's variance", 'Use split="ic-siga", which needs only products.')
    leakage = np.empty((len(every), len(every)))
    for part in blocks(len(every), len(every)):
        leakage[:, part] = squared_magnitude(model.precision_block(every, every[part]) / model.diagonal[:, None])
    np.fill_diagonal(leakage, 0)
    return leakage
