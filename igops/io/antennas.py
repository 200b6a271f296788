"""Which antenna of a file is which: from element positions, or from a stated order."""

import re
from collections.abc import Callable

import numpy as np
from scipy.constants import speed_of_light

from igops.arrays import Array
from igops.checks import finite_array
from igops.errors import InputError
from igops.io.axes import MismatchError
from igops.io.formats import Variable
from igops.mimo import PlanarArray

_AXES = ("polarization", "row", "column")
_ORDERS = {
    "row-major": _AXES,
    "column-major": ("polarization", "column", "row"),
    "quadriga": ("column", "row", "polarization"),
    "sionna": ("polarization", "column", "row"),  # and from the top row down
}
_TOLERANCE = 0.02  # of the element spacing


def stated_order(order: str, array: PlanarArray) -> Array:
    """Return, for each of our antennas, its index in a file whose antennas are in ``order``."""
    text = order.strip().lower().replace("_", "-").replace("polaris", "polariz")
    axes = _ORDERS.get(text) or tuple(word.removesuffix("s") for word in re.split(r"[,\s]+", text))
    if array.polarizations == 1 and "polarization" not in axes:
        axes = ("polarization", *axes)
    if sorted(axes) != sorted(_AXES):
        raise InputError(
            f"--antenna-order is {order!r}. Give {', '.join(_ORDERS)}, or the three axes from slowest to "
            "fastest, such as row,column,polarization."
        )
    stored = np.arange(array.antennas).reshape([array.shape[_AXES.index(axis)] for axis in axes])
    return stored.transpose([axes.index(axis) for axis in _AXES])[:, :: -1 if text == "sionna" else 1].ravel()


def _grid_steps(offsets: Array) -> Array:
    """Return the steps (2, 3) from row to row and from column to column; zero where there is one only."""
    lengths = np.linalg.norm(offsets, axis=1)
    steps = np.zeros((2, 3))
    remaining = lengths > 1e-4 * lengths.max()
    for step in steps:
        if remaining.any():
            step[:] = offsets[remaining][np.argmin(lengths[remaining])]
            off_line = np.linalg.norm(np.cross(offsets, step), axis=1) / (step @ step)
            remaining &= off_line > 10 * _TOLERANCE
    units = steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-300)
    # Rows rise with z. In an array that lies flat, they follow x, and columns y.
    rise = np.abs(units[:, 2])
    if steps[1].any():
        columns_first = rise[1] > rise[0] if rise.max() > 0.01 else abs(units[0, 1]) > abs(units[1, 1])
    else:
        columns_first = rise[0] < np.sqrt(0.5)
    steps = steps[::-1] if columns_first else steps
    for step, preferred in zip(steps, ((2, 0, 1), (1, 0, 2)), strict=True):
        step *= next((np.sign(step[k]) for k in preferred if abs(step[k]) > 0.01 * np.linalg.norm(step)), 1)
    return steps


def order_from_positions(positions: Variable, frequency: float | None) -> tuple[PlanarArray, Array]:
    """Return the array that elements at ``positions`` form, and each of our antennas' index among them.

    Two elements at one position are two polarisations. Without ``frequency``, in hertz, the closest
    elements are taken to be half a wavelength apart.
    """
    if len(positions.shape) != 2 or 3 not in positions.shape or not positions.nbytes:
        raise InputError(f"{positions} is {positions.size_text}, and must be 3 × antenna, in metres.")
    points = finite_array(str(positions), positions.read()).real.astype(np.float64)
    points = points.T if points.shape[0] == 3 else points
    steps = _grid_steps(points - points[0])
    places = (points - points[0]) @ np.linalg.pinv(steps)
    cells = np.rint(places).astype(int)
    lengths = np.linalg.norm(steps, axis=1)
    closest = min(lengths[lengths > 0], default=1.0)
    design = np.column_stack([cells, np.ones(len(cells))])
    misfit = np.abs(design @ np.linalg.lstsq(design, points)[0] - points).max() / closest
    cells -= cells.min(axis=0)
    rows, columns = (int(count) for count in cells.max(axis=0) + 1)
    flat = cells[:, 0] * columns + cells[:, 1]
    counts = np.unique(flat, return_counts=True)[1]
    skew = abs(steps[0] @ steps[1]) > _TOLERANCE * lengths.prod()
    if misfit > _TOLERANCE or skew or len(counts) != rows * columns or set(counts) not in ({1}, {2}):
        raise InputError(
            f"{positions} is not a uniform rectangular grid with one or two elements at each point. "
            "To treat it as one, give --array and --antenna-order."
        )
    wavelength = speed_of_light / frequency if frequency else 2 * closest
    # Three digits, so that a file made with c = 3e8 or saved in single precision still reads as 0.5.
    vertical, horizontal = (float(f"{length / wavelength:.3g}") or 0.5 for length in lengths)
    array = PlanarArray(rows, columns, spacing=(vertical, horizontal), polarizations=int(counts[0]))
    return array, np.argsort(flat, kind="stable").reshape(-1, array.polarizations).T.ravel()


def antenna_layout(
    find: Callable[[str], Variable | None], array: PlanarArray | None, order: str | None
) -> tuple[PlanarArray, Array] | None:
    """Return the array and our antennas' indices in the file, or None if nothing states them.

    ``find`` gives the variable beside the data that has a name. A stated ``order`` overrides them.
    """
    found = None
    if not (order and array) and (positions := find("element_position") or find("element_positions")):
        frequency = None
        carrier = find("center_frequency") or find("centre_frequency")
        if carrier and np.prod(carrier.shape) == 1 and 0 < (value := carrier.read().real.item()) < np.inf:
            frequency = value
        found = order_from_positions(positions, frequency)
        if array and array.shape[1:] != found[0].shape[1:]:
            raise MismatchError(f"{positions} describes a {found[0]} array, not {array}", "Leave out --array.")
        array = found[0]
    if not order:
        return found
    if array is None:
        raise InputError("--antenna-order needs the array's rows and columns. Give --array too.")
    return array, stated_order(order, array)
