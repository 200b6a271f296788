"""An operator with rows or columns chosen and scaled, or transposed or conjugated."""

import numpy as np

from igops.arrays import Array, float_type, in_precision, is_single, squared_magnitude
from igops.operators.base import Operator
from igops.operators.selection import Selection


def pick_columns(operator: Operator, indices: Array, scale: Array | None = None) -> Operator:
    """Return A[:, indices] · diag(scale) in the precision of A, folded into A where its structure allows."""
    scale = np.ones(len(indices)) if scale is None else in_precision(scale, float)
    folded = operator._pick_columns(indices, scale) if len(indices) else None
    return _typed(folded or _Columns(operator, indices, scale), operator)


def pick_rows(operator: Operator, indices: Array, scale: Array) -> Operator:
    """Return diag(scale) · A[indices] in the precision of A, folded into A where its structure allows."""
    scale = in_precision(scale, float)
    folded = operator._pick_rows(indices, scale) if len(indices) else None
    return _typed(folded or Rows(operator, indices, scale), operator)


def _typed(result: Operator, source: Operator) -> Operator:
    # Scales stay in double precision, so that a solver can check a single-precision answer exactly.
    result.dtype = float_type(single=is_single(source.dtype), real=result.dtype.kind != "c")
    return result


def flipped(operator: Operator, transpose: bool, conjugate: bool) -> Operator:
    """Return Aᵀ, conj(A) or Aᴴ."""
    return operator._flip(transpose, conjugate) or _Flipped(operator, transpose, conjugate)


class _Picked(Operator):
    def __init__(self, whole: Operator, indices: Array, scale: Array, axis: int) -> None:
        shape = (whole.shape[0], len(indices)) if axis else (len(indices), whole.shape[1])
        super().__init__(shape, np.promote_types(whole.dtype, scale.dtype))
        self.whole, self.indices, self.scale = whole, indices, scale
        self.power = squared_magnitude(self.scale)
        self.probed, self.gains_from_single = whole.probed, whole.gains_from_single
        self._inherit([whole])
        self._spread = Selection(whole.shape[axis], indices).forward


class _Columns(_Picked):
    def __init__(self, whole: Operator, indices: Array, scale: Array) -> None:
        super().__init__(whole, indices, scale, 1)

    def forward(self, x: Array) -> Array:
        return self.whole.forward(self._spread(x * in_precision(self.scale, x.dtype)))

    def backward(self, y: Array) -> Array:
        return self.whole.backward(y)[:, self.indices] * in_precision(self.scale, y.dtype).conj()

    def gram_diagonal(self, weights: Array | None = None) -> Array:
        if self.probed:  # only the kept columns need probing
            return super().gram_diagonal(weights)
        return self.whole.gram_diagonal(weights)[..., self.indices] * self.power

    def gram_block(self, rows: Array, columns: Array) -> Array:
        block = self.whole.gram_block(self.indices[rows], self.indices[columns])
        return self.scale[rows, None].conj() * block * self.scale[columns]

    def squared_gram(self, v: Array) -> Array:
        if self.probed:
            return super().squared_gram(v)
        return self.whole.squared_gram(self._spread(v * self.power))[:, self.indices] * self.power

    def columns(self, indices: Array) -> Array:
        return self.whole.columns(self.indices[indices]) * self.scale[indices]

    def _probes_for_norms(self, weighted: bool) -> bool:
        return self.probed or self.whole._probes_for_norms(weighted)

    def _pick_columns(self, indices: Array, scale: Array) -> Operator:
        return pick_columns(self.whole, self.indices[indices], self.scale[indices] * scale)


class Rows(_Picked):
    """Some rows of an operator, scaled."""

    def __init__(self, whole: Operator, indices: Array, scale: Array) -> None:
        super().__init__(whole, indices, scale, 0)
        weights = self._spread(self.power[None])[0]
        # Equal weights, as under a pilot of constant modulus, only scale AᴴA.
        self._gain = float(weights[0]) if np.allclose(weights, weights[0], 1e-14, 0) else None

    def forward(self, x: Array) -> Array:
        return self.whole.forward(x)[:, self.indices] * in_precision(self.scale, x.dtype)

    def backward(self, y: Array) -> Array:
        return self.whole.backward(self._spread(y * in_precision(self.scale, y.dtype).conj()))

    def gram_diagonal(self, weights: Array | None = None) -> Array:
        if weights is not None:
            return self.whole.gram_diagonal(self._spread(weights * self.power))
        return super().gram_diagonal() if self._gain is None else self._gain * self.whole.gram_diagonal()

    def gram_block(self, rows: Array, columns: Array) -> Array:
        return (
            super().gram_block(rows, columns)
            if self._gain is None
            else self._gain * self.whole.gram_block(rows, columns)
        )

    def squared_gram(self, v: Array) -> Array:
        return super().squared_gram(v) if self._gain is None else self._gain**2 * self.whole.squared_gram(v)

    def columns(self, indices: Array) -> Array:
        return self.whole.columns(indices)[self.indices] * self.scale[:, None]

    def _probes_for_norms(self, weighted: bool) -> bool:
        return self.whole._probes_for_norms(weighted or self._gain is None)

    def _pick_columns(self, indices: Array, scale: Array) -> Operator:
        return pick_rows(pick_columns(self.whole, indices, scale), self.indices, self.scale)

    def _pick_rows(self, indices: Array, scale: Array) -> Operator:
        return pick_rows(self.whole, self.indices[indices], self.scale[indices] * scale)


class _Flipped(Operator):
    def __init__(self, whole: Operator, transpose: bool, conjugate: bool) -> None:
        super().__init__(whole.shape[::-1] if transpose else whole.shape, whole.dtype)
        self._maps = (whole.backward, whole.forward) if transpose else (whole.forward, whole.backward)
        self._conjugated = transpose != conjugate
        self._inherit([whole])

    def forward(self, x: Array) -> Array:
        return self._maps[0](x.conj()).conj() if self._conjugated else self._maps[0](x)

    def backward(self, y: Array) -> Array:
        return self._maps[1](y.conj()).conj() if self._conjugated else self._maps[1](y)
