"""The shapes in which a caller gives vectors and gets them back: flat, or as a pylops operator's dims."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from igops import checks
from igops.arrays import Array
from igops.errors import InputError


@dataclass(frozen=True)
class Axis:
    """The rows or the columns of A."""

    name: str
    size: int
    shape: tuple[int, ...]

    @classmethod
    def of(cls, operator: Any, name: str, size: int) -> "Axis":
        """Return the "row" or the "column" axis of a caller's operator."""
        # pylops' apply_columns leaves a bare number in dims.
        shape = tuple(map(int, np.ravel(getattr(operator, "dimsd" if name == "row" else "dims", None) or size)))
        return cls(name, size, shape if math.prod(shape) == size else (size,))

    def is_shaped(self, values: Any) -> bool:
        """Say whether ``values`` have this axis' own shape, and could not be flat vectors."""
        shape = np.shape(values)
        flat = len(shape) <= 2 and shape[:1] == (self.size,)
        return not flat and self.shape in (shape, shape[:-1])

    def spread(self, name: str, values: Array) -> Array:
        """Return one number, or one for each entry, as a new (size,)."""
        if values.shape not in ((), (self.size,), self.shape):
            raise InputError(f"{self._mismatch(name, values)} Give a number, or {self._either('')}.")
        return np.broadcast_to(values.ravel(), self.size).copy()

    def vectors(self, name: str, values: ArrayLike) -> tuple[Array, bool]:
        """Return one vector or a batch as (snapshot, size), and whether it was one vector."""
        array = checks.finite_array(name, values)
        if self.is_shaped(array) and array.size:
            return array.reshape(self.size, -1).T, array.shape == self.shape
        if array.ndim not in (1, 2) or len(array) != self.size or not array.size:
            turned = array.ndim == 2 and array.shape[1] == self.size
            cure = "Transpose it." if turned else f"Give {self._either(f' or ({self.size}, snapshots)')}."
            raise InputError(f"{self._mismatch(name, array)} {cure}")
        return array.reshape(self.size, -1).T, array.ndim == 1

    def _mismatch(self, name: str, values: Array) -> str:
        return f"{name} has shape {values.shape}, but A has {self.size} {self.name}s."

    def _either(self, batch: str) -> str:
        return f"({self.size},){batch}" + (f", or {self.shape}" if len(self.shape) > 1 else "")
