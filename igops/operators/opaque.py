"""Operators that can only be applied."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from igops import checks
from igops.arrays import Array, float_type, in_precision, is_single
from igops.errors import InputError
from igops.operators.base import Flaws, Operator
from igops.operators.trials import ALLOWED, dot_test, naming_faults, nonlinearity, wrong_adjoint


class Opaque(Operator):
    """Wrap an operator that offers only ``shape``, ``matvec`` and ``rmatvec``, after testing it.

    Solvers do this by themselves. Call it to supply the column norms, or to let an approximate adjoint pass. Whether
    the operator is complex is read from its output, since pylops declares float64 by default. A real operator is
    applied to the real and imaginary parts in turn. One that is linear only over the reals gets ``clinear = False``.

    Parameters
    ----------
    operator
        A pylops operator, a SciPy ``LinearOperator`` or anything like them.
    column_norms
        The Euclidean norm of each column (not its square): a scalar or (column,). A few are spot-checked.
    check_adjoint
        Whether to refuse an adjoint that fails the dot test. Without the check, a solver works with the adjoint as it
        is, and its result says how far off that is.

    Raises
    ------
    InputError
        If the adjoint is wrong or missing, the map is not linear, or a norm is wrong.
    """

    def __init__(self, operator: Any, *, column_norms: ArrayLike | None = None, check_adjoint: bool = True) -> None:
        if not all(hasattr(operator, name) for name in ("shape", "matvec", "rmatvec")):
            raise InputError(f"Opaque needs shape, matvec and rmatvec, which a {type(operator).__name__} lacks.")
        self.wrapped = operator
        self._label = f"The {operator.shape[0]}×{operator.shape[1]} {type(operator).__name__.lstrip('_')}"
        declared = np.dtype(getattr(operator, "dtype", None) or float)
        super().__init__(operator.shape, float_type(single=is_single(declared), real=declared.kind != "c"))
        self.dims = tuple(map(int, np.ravel(getattr(operator, "dims", self.dims))))
        self.dimsd = getattr(operator, "dimsd", self.dimsd)
        self._test(declared.kind == "c", check_adjoint)
        self._squared_norms = None if column_norms is None else self._checked_norms(column_norms) ** 2
        self.probed = column_norms is None

    def _apply(self, method: Callable[[Array], Array], x: Array, size: int, takes_complex: bool) -> Array:
        if x.dtype.kind == "c" and not takes_complex:
            image = self._apply(method, x.real, size, False)
            return image + 1j * self._apply(method, x.imag, size, False) if self.clinear else image
        given = np.promote_types(x.dtype, "F") if takes_complex else x.dtype
        # One at a time, and copied both ways: a user's matvec often mishandles columns, or reuses buffers.
        results = [np.array(method(vector.astype(given))).reshape(1, size) for vector in x]
        return in_precision(results[0] if len(x) == 1 else np.array(results).reshape(len(x), size), x.dtype)

    def forward(self, x: Array) -> Array:
        return self._apply(self.wrapped.matvec, x, self.shape[0], self._complex_in)

    def backward(self, y: Array) -> Array:
        return self._apply(self.wrapped.rmatvec, y, self.shape[1], self._complex_out)

    def gram_diagonal(self, weights: Array | None = None) -> Array:
        if self._squared_norms is None or weights is not None:
            return super().gram_diagonal(weights)
        return self._squared_norms

    def squared_gram(self, v: Array) -> Array:
        self._require_probing("IC-IGA's variance", 'Use split="ic-siga", which needs only products.')
        return super().squared_gram(v)

    def _probes_for_norms(self, weighted: bool) -> bool:
        return self.probed or weighted

    def _test(self, declared_complex: bool, check_adjoint: bool) -> None:
        """Read the operator as a matrix or, if its adjoint fits that better, as linear only over the reals."""
        gaps = {}
        if getattr(self.wrapped, "clinear", True):
            with suppress(InputError):  # a real FFT may refuse complex input. Any other fault shows again below.
                gaps[self._as_matrix] = self._as_matrix(declared_complex)
        if not gaps or min(gaps.values()) > ALLOWED:
            gaps[self._as_real_map] = self._as_real_map(declared_complex)
            if gaps.get(self._as_matrix, np.inf) < 10 * gaps[self._as_real_map]:
                self._as_matrix(declared_complex)
        gap = gaps[self._as_matrix if self.clinear else self._as_real_map]
        self._flaws = Flaws(rounding=gap)
        if gap > ALLOWED:
            self._flaws = Flaws(rounding=nonlinearity(self, self._label, -1.7), adjoint=gap)
            if self._flaws.rounding > ALLOWED:
                raise InputError(f"{self._label} is not linear. Check its matvec and its dtype.")
            if check_adjoint:
                raise wrong_adjoint(self._label, gap)

    def _as_matrix(self, declared_complex: bool) -> float:
        self.clinear, self._complex_in, self._complex_out = True, declared_complex, declared_complex
        gap, is_complex = dot_test(self, self._label, real=not declared_complex)
        self.dtype = float_type(single=is_single(self.dtype), real=not (is_complex or declared_complex))
        return gap

    def _as_real_map(self, declared_complex: bool) -> float:
        self.clinear, self._complex_in, (rows, columns) = False, False, self.shape
        with naming_faults(self._label):
            self._complex_out = np.iscomplexobj(self.forward(np.ones((1, columns))))
            self._complex_in = np.iscomplexobj(self.backward(np.ones((1, rows))))
            if declared_complex and not (self._complex_in or self._complex_out):
                with suppress(TypeError):  # a map such as conjugation keeps real input real
                    self._complex_in = np.iscomplexobj(self.wrapped.rmatvec(np.ones(rows, complex)))
            self._complex_out |= np.iscomplexobj(self.forward(np.ones((1, columns))))
        self.dtype = float_type(single=is_single(self.dtype), real=not (self._complex_in or self._complex_out))
        return dot_test(self, self._label, real=False)[0]

    def _checked_norms(self, column_norms: ArrayLike) -> Array:
        norms = checks.variances("column_norms", column_norms, allow_zero=True)
        if norms.shape not in ((), (self.shape[1],)):
            raise InputError(f"column_norms has shape {norms.shape}. Give a scalar or {self.shape[1]} values.")
        norms = np.broadcast_to(norms, self.shape[1])
        for column in np.linspace(0, self.shape[1] - 1, 5).astype(int):
            actual = np.linalg.norm(self.columns(np.array([column])))
            if abs(actual - norms[column]) > 0.01 * max(actual, 1e-6 * norms.max()):
                raise InputError(
                    f"column_norms gives {norms[column]:.4g} for column {column}, whose norm is {actual:.4g}. "
                    "Give the Euclidean norms, not their squares."
                )
        return norms
