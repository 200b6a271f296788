"""A complex operator, or one that is linear only over the reals, as a real matrix."""

from collections.abc import Callable

import numpy as np

from igops.arrays import Array, float_type, is_single, paired, unpaired
from igops.operators.base import Operator


class OverReals(Operator):
    """``whole`` on real vectors, in which each complex entry is a pair: its real part, then its imaginary part."""

    def __init__(self, whole: Operator, *, complex_in: bool, complex_out: bool) -> None:
        shape = (whole.shape[0] * (1 + complex_out), whole.shape[1] * (1 + complex_in))
        super().__init__(shape, float_type(single=is_single(whole.dtype), real=True))
        self.whole, self._in, self._out = whole, complex_in, complex_out
        # Then AᴴA is the real part of the complex one, which its structure gives.
        self._structured = whole.clinear and complex_out and not complex_in
        self.probed, self.gains_from_single = whole.probed or not self._structured, whole.gains_from_single
        self._flaws = whole._flaws

    def forward(self, x: Array) -> Array:
        return _apply(self.whole.forward, x, self._in, self._out)

    def backward(self, y: Array) -> Array:
        return _apply(self.whole.backward, y, self._out, self._in)

    def gram(self, x: Array) -> Array:
        return _apply(self.whole.gram, x, False, False) if self._structured else super().gram(x)

    def gram_diagonal(self, weights: Array | None = None) -> Array:
        return self.whole.gram_diagonal() if self._structured and weights is None else super().gram_diagonal(weights)

    def gram_block(self, rows: Array, columns: Array) -> Array:
        if self._structured:
            return np.ascontiguousarray(self.whole.gram_block(rows, columns).real)
        return super().gram_block(rows, columns)

    def _probes_for_norms(self, weighted: bool) -> bool:
        return weighted or not self._structured or self.whole._probes_for_norms(False)


def complex_sides(operator: Operator) -> tuple[bool, bool]:
    """Say whether the input and the output are complex, for an operator that is linear only over the reals."""
    image = operator.forward(np.ones((1, operator.shape[1]), complex))
    return np.iscomplexobj(operator.backward(image)), np.iscomplexobj(image)


def _apply(method: Callable[[Array], Array], x: Array, complex_in: bool, complex_out: bool) -> Array:
    if np.iscomplexobj(x):
        return _apply(method, x.real, complex_in, complex_out) + 1j * _apply(method, x.imag, complex_in, complex_out)
    image = method(unpaired(x) if complex_in else x)
    return paired(image) if complex_out else np.ascontiguousarray(image.real)
