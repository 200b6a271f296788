"""The column-wise Kronecker product."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from igops import checks
from igops.arrays import Array, in_precision, squared_magnitude
from igops.errors import InputError
from igops.operators.base import Operator, as_operator
from igops.operators.kernels import fused
from igops.operators.kernels.held_squares import HeldSquares
from igops.operators.kernels.plan import Factor, Plan, merged
from igops.operators.kernels.squared_gram import SquaredGram


class KhatriRao(Operator):
    """The column-wise Kronecker product of two operators.

    A Kronecker product with selected columns is one of these, so ``Kronecker(...) @ Selection(...)`` returns it.
    One compiled kernel applies it. Columns of ``right`` that are a common vector times DFT columns, as the
    delay taps of one pilot root are, run by FFT.

    Parameters
    ----------
    left, right
        Arrays or operators. The columns in use are held in memory; a ``Kronecker`` stays in its factors.
    left_columns, right_columns
        The column of each factor that each column of the product uses. All, in order, if left out.
    dtype
        That of the factors if left out.

    Notes
    -----
    Column n is lₙ ⊗ rₙ, with lₙ = left[:, left_columns[n]] and rₙ = right[:, right_columns[n]]. With y as a
    matrix Y, forward is Y = Σₙ xₙ·lₙ·rₙᵀ, and the adjoint is xₙ = lₙᴴ·Y·conj(rₙ).
    """

    probed = False
    gains_from_single = True

    def __init__(
        self,
        left: Any,
        right: Any,
        *,
        left_columns: ArrayLike | None = None,
        right_columns: ArrayLike | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        sides = as_operator(left), as_operator(right)
        if not all(side.clinear for side in sides):
            raise InputError("A factor is linear only over the reals, so it has no columns. Give its matrix.")
        picks = [
            np.arange(side.shape[1]) if chosen is None else checks.indices(name, chosen, side.shape[1])
            for name, side, chosen in zip(
                ("left_columns", "right_columns"), sides, (left_columns, right_columns), strict=True
            )
        ]
        if len(picks[0]) != len(picks[1]) or not len(picks[0]):
            raise InputError(
                f"The factors give {len(picks[0])} and {len(picks[1])} columns, but need as many as each other "
                "and at least one. Pair them with left_columns and right_columns."
            )
        factors = [factor for side, pick in zip(sides, picks, strict=True) for factor in side._factors(pick)]
        self._set(factors, np.ones(len(picks[0])), product_type(sides, dtype))

    def _set(self, factors: Sequence[Factor], scale: Array, dtype: DTypeLike) -> None:
        self.factors, self.scale = list(factors), scale
        super().__init__((math.prod(len(matrix) for matrix, _ in factors), len(scale)), dtype)

    @staticmethod
    def _from_factors(factors: Sequence[Factor], scale: Array, dtype: DTypeLike) -> "KhatriRao":
        operator = KhatriRao.__new__(KhatriRao)
        operator._set(factors, scale, dtype)
        return operator

    @cached_property
    def _plan(self) -> Plan:
        return Plan(self.factors, self.scale)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_plan", "_squared")}

    def _apply(self, mode: int, x: Array) -> Array:
        result = self._plan.apply(mode, x)
        return result if "c" in (self.dtype.kind, x.dtype.kind) else result.real

    def forward(self, x: Array) -> Array:
        return self._apply(fused.FORWARD, checked_batch(x, self.shape[1]))

    def backward(self, y: Array) -> Array:
        return self._apply(fused.BACKWARD, checked_batch(y, self.shape[0]))

    def gram(self, x: Array) -> Array:
        return self._apply(fused.GRAM, checked_batch(x, self.shape[1]))

    def gram_diagonal(self, weights: Array | None = None) -> Array:
        squares = [(squared_magnitude(in_precision(matrix, float)), index) for matrix, index in self.factors]
        power = squared_magnitude(self.scale)
        if weights is None:
            return math.prod((matrix.sum(axis=0)[index] for matrix, index in squares), start=power)
        return KhatriRao._from_factors(squares, power, float).backward(weights)

    def gram_block(self, rows: Array, columns: Array) -> Array:
        result = np.outer(self.scale[rows].conj(), self.scale[columns]).astype(np.promote_types(self.dtype, float))
        for matrix, index in self.factors:
            (left, at_rows), (right, at_columns) = (_in_use(matrix, index[side]) for side in (rows, columns))
            result *= (in_precision(left, float).conj().T @ right).take(at_columns, axis=1).take(at_rows, axis=0)
        return result

    @cached_property
    def _squared(self) -> SquaredGram | HeldSquares | None:
        if (on_grid := SquaredGram(self.factors, self.scale)).fits:
            return on_grid
        return HeldSquares(self.factors, self.scale) if HeldSquares.fits(len(self.scale)) else None

    def squared_gram(self, v: Array) -> Array:
        if self._squared is None:
            return super().squared_gram(v)
        return np.array([self._squared(row) for row in v]).reshape(v.shape)

    def columns(self, indices: Array) -> Array:
        result = in_precision(self.scale[None, indices], float)
        for matrix, index in self.factors:
            result = (result[:, None] * matrix[:, index[indices]]).reshape(-1, len(indices))
        return result

    def _pick_columns(self, indices: Array, scale: Array) -> Operator:
        factors = [_in_use(matrix, index[indices]) for matrix, index in self.factors]
        return KhatriRao._from_factors(factors, self.scale[indices] * scale, np.promote_types(self.dtype, scale.dtype))

    def _pick_rows(self, indices: Array, scale: Array) -> Operator | None:
        """Fold rows into the factors if the choice and the scale are each (antenna) × (subcarrier)."""
        *left, (right, right_index) = self.factors
        upper, lower = np.divmod(indices, len(right))
        width = int(np.argmax(upper != upper[0])) or len(upper)
        if len(upper) % width or scale[0] == 0:
            return None
        upper, lower, table = (values.reshape(-1, width) for values in (upper, lower, in_precision(scale, float)))
        down, across = table[:, :1] / table[0, 0], table[0]
        if (
            np.any(upper != upper[:, :1])
            or np.any(lower != lower[0])
            or not np.allclose(down * across, table, 1e-14, 0)
        ):
            return None
        if len(down) * len(right) != self.shape[0] or np.any(upper[:, 0] != np.arange(len(down))) or np.any(down != 1):
            matrix, index = merged(left, self.shape[1])
            left = [(down * matrix[upper[:, 0]], index)]
        factors = [*left, (across[:, None] * right[lower[0]], right_index)]
        return KhatriRao._from_factors(factors, self.scale, np.promote_types(self.dtype, scale.dtype))


def side_by_side(parts: Sequence[KhatriRao]) -> KhatriRao | None:
    """Return one product with the columns of all ``parts``, if their factors have matching rows."""
    if len({tuple(len(matrix) for matrix, _ in part.factors) for part in parts}) > 1:
        return None
    factors = []
    for group in zip(*(part.factors for part in parts), strict=True):
        starts = np.cumsum([0] + [matrix.shape[1] for matrix, _ in group])
        stacked = np.hstack([matrix for matrix, _ in group])
        index = np.concatenate([index + start for (_, index), start in zip(group, starts, strict=False)])
        # Parts usually share their array, and the kernel is quickest when each column is stored once.
        seen: dict[bytes, int] = {}
        first = np.array([seen.setdefault(column.tobytes(), k) for k, column in enumerate(stacked.T)])
        factors.append(_in_use(stacked, first[index]))
    return KhatriRao._from_factors(factors, np.concatenate([part.scale for part in parts]), product_type(parts))


def product_type(parts: Sequence[Operator], dtype: DTypeLike | None = None) -> np.dtype[Any]:
    """Return ``dtype``, or that of ``parts`` if it is None."""
    natural = np.result_type(*(part.dtype for part in parts))
    if dtype is not None and natural.kind == "c" and np.dtype(dtype).kind != "c":
        raise InputError(f"A factor is complex, so dtype must be complex, not {np.dtype(dtype)}.")
    return natural if dtype is None else np.dtype(dtype)


def _in_use(matrix: Array, index: Array) -> Factor:
    used, index = np.unique(index, return_inverse=True)
    return (matrix if len(used) == matrix.shape[1] else matrix[:, used]), index


def checked_batch(x: Array, width: int) -> Array:
    """Return (batch, width) ``x``, and refuse any other shape, since kernels do not check bounds."""
    if x.ndim != 2 or x.shape[1] != width:
        raise InputError(f"Expected shape (batch, {width}), not {x.shape}. For one vector, use the @ operator.")
    return x
