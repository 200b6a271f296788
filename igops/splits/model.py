"""The linear Gaussian model that a split cuts into terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from igops import progress
from igops.arrays import Array, blocks, squared_magnitude
from igops.checks import variances
from igops.errors import InputError
from igops.operators import Operator
from igops.operators.estimates import estimated_diagonal, estimated_gram_diagonal, knows_norms
from igops.operators.explicit import Explicit


@dataclass(frozen=True, eq=False)
class Model:
    """y = A·h + z, with h ~ CN(0, D) and z ~ CN(0, σ²I). Its posterior precision is W = σ⁻²AᴴA + D⁻¹.

    The solver builds it. Unknowns of zero prior variance are left out. A noise variance per measurement is divided
    into the rows of A and y, so a split always sees one number. A prior mean is taken out of y. A prior covariance
    L·Lᴴ is multiplied into A, which leaves unknowns of variance 1. With a ``prior_precision`` P, W is σ⁻²AᴴA + P.
    Batches are (snapshot, unknown).
    """

    operator: Operator
    """A."""
    prior_variance: Array
    """The diagonal of D, (unknown,), all positive. Under a ``prior_precision`` it is about 1/diag(P), to start from."""
    noise_variance: float
    """σ²."""
    unknowns: Array
    """For each unknown, its column in the caller's operator."""
    columns: int
    """The number of columns in the caller's operator."""
    prior_precision: Operator | None = None
    """P, which takes the place of D⁻¹, or None if the unknowns are independent."""

    @cached_property
    def diagonal(self) -> Array:
        """c = diag(W), (unknown,). An opaque operator is probed for it."""
        own = 1 / self.prior_variance if self.prior_precision is None else _diagonal(self.prior_precision)
        return self._proper(self.operator.gram_diagonal() / self.noise_variance + own)

    @cached_property
    def rough_diagonal(self) -> Array:
        """c where it needs no probing, and otherwise an estimate from a few products, good enough to set a step."""
        if "diagonal" in vars(self) or (self.prior_precision is None and knows_norms(self.operator)):
            return self.diagonal
        own = 1 / self.prior_variance if self.prior_precision is None else estimated_diagonal(self.prior_precision)
        if knows_norms(self.operator):
            return self._proper(self.operator.gram_diagonal() / self.noise_variance + own)
        return self._proper(
            estimated_gram_diagonal(self.operator, own * self.noise_variance) / self.noise_variance + own
        )

    def _proper(self, diagonal: Array) -> Array:
        if not diagonal.min() > 0:
            raise InputError(
                f"Neither A nor prior_precision says anything of unknown {self.unknowns[np.argmin(diagonal > 0)]}. "
                "Add a small multiple of the identity to prior_precision."
            )
        return diagonal

    @cached_property
    def coherence(self) -> float:
        """The mean over unknowns of their summed squared correlations in W with all others, from one random probe."""
        probe = np.random.default_rng(0).choice([-1.0, 1.0], (1, len(self.prior_variance)))
        scale = self.rough_diagonal**-0.5
        return float(np.mean(squared_magnitude(self.precision_times(probe * scale) * scale - probe)))

    def positive_diagonal(self, name: str, values: ArrayLike) -> Array:
        """Return one positive number for each unknown, or raise an error that says ``name``."""
        plain = type(values) is np.ndarray and values.dtype == float and values.shape == self.prior_variance.shape
        if plain and (array := np.array(values)).min() > 0 and array.max() < np.inf:
            return array
        array = variances(name, values, allow_zero=False)
        if array.shape not in ((), self.prior_variance.shape):
            raise InputError(f"{name} has shape {array.shape}. Give one number, or {self.prior_variance.shape}.")
        return np.broadcast_to(array, self.prior_variance.shape).copy()

    def information(self, y: Array) -> Array:
        """Return θ = σ⁻²Aᴴy for each row of ``y`` (snapshot, measurement)."""
        return self.operator.backward(y) / self.noise_variance

    def prior_times(self, x: Array) -> Array:
        """Return D⁻¹·x, or P·x, for each row of ``x`` (snapshot, unknown)."""
        return x * (1 / self.prior_variance) if self.prior_precision is None else self.prior_precision.forward(x)

    def precision_times(self, x: Array) -> Array:
        """Return W·x for each row of ``x`` (snapshot, unknown)."""
        return self.operator.gram(x) * (1 / self.noise_variance) + self.prior_times(x)

    def precision_block(self, rows: Array, columns: Array) -> Array:
        """Return W[rows][:, columns]."""
        block = self.operator.gram_block(rows, columns) / self.noise_variance
        if self.prior_precision is not None:
            if len(rows) < len(columns):
                return block + self.prior_precision.columns(rows)[columns].conj().T
            return block + self.prior_precision.columns(columns)[rows]
        shared, at_rows, at_columns = np.intersect1d(rows, columns, return_indices=True)
        block[at_rows, at_columns] += 1 / self.prior_variance[shared]
        return block


def _diagonal(hermitian: Operator) -> Array:
    if isinstance(hermitian, Explicit):
        return estimated_diagonal(hermitian)
    hermitian._require_probing("The diagonal of prior_precision", 'Use split="ic-siga" with damping left out.')
    size, result = hermitian.shape[1], np.empty(hermitian.shape[1])
    with progress.task("Probing"):
        for part in blocks(size, size):
            result[part] = hermitian.columns(np.arange(part.start, part.stop))[part].diagonal().real
            progress.advance(part.stop / size)
    return result
