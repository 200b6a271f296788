"""The base station's planar array, and its grid of beams."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.checks import finite_array, whole_number
from igops.errors import InputError


@dataclass(frozen=True)
class PlanarArray:
    """A uniform planar array, with one or two polarisations at each position.

    The index of an antenna is (polarization · rows + row) · columns + column.

    Parameters
    ----------
    rows, columns
        Positions down the array and across it.
    spacing
        Distance between rows and between columns, in wavelengths.
    polarizations
        1 or 2.
    """

    rows: int
    columns: int
    _: KW_ONLY
    spacing: tuple[float, float] = (0.5, 0.5)
    polarizations: int = 1

    def __post_init__(self) -> None:
        for name in ("rows", "columns", "polarizations"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name)))
        if self.polarizations > 2:
            raise InputError(f"polarizations must be 1 or 2, not {self.polarizations}.")
        spacing = finite_array("spacing", self.spacing)
        if spacing.shape not in ((), (2,)) or np.iscomplexobj(spacing) or np.any(spacing <= 0):
            raise InputError(
                f"spacing must be two positive distances in wavelengths, such as (0.8, 0.5), not {spacing.tolist()}."
            )
        object.__setattr__(self, "spacing", tuple(np.broadcast_to(spacing, 2).tolist()))

    @property
    def shape(self) -> tuple[int, int, int]:
        """The axes (polarization, row, column) that an antenna axis reshapes to."""
        return self.polarizations, self.rows, self.columns

    @property
    def antennas(self) -> int:
        """The number of antenna ports."""
        return self.polarizations * self.rows * self.columns

    def __str__(self) -> str:
        return f"{self.rows}x{self.columns}" + (" dual-polarised" if self.polarizations == 2 else "")


ArrayLike = PlanarArray | tuple[int, int]


def as_array(array: Any) -> PlanarArray:
    """Return a ``PlanarArray`` as it is, and a pair (rows, columns) as a half-wavelength array."""
    if isinstance(array, PlanarArray):
        return array
    if not isinstance(array, tuple | list | np.ndarray) or np.shape(np.array(array, dtype=object)) != (2,):
        raise InputError(f"array must be (rows, columns), such as (8, 16), or a PlanarArray, not {array!r}.")
    return PlanarArray(*array)


def beam_grids(array: PlanarArray, fine_factors: tuple[int, ...]) -> list[tuple[Array, Array]]:
    """Return, for rows and for columns, the positions in half wavelengths and the beam numbers."""
    # Past half a wavelength, directions alias. A grid over all of them would hold some beams twice and
    # lose its oversampling, so the grid then covers one period, as it does at half a wavelength.
    return [
        (np.arange(count) * min(2 * spacing, 1.0), np.arange(count * fine) - count * fine / 2)
        for count, spacing, fine in zip(array.shape[1:], array.spacing, fine_factors[:2], strict=True)
    ]
