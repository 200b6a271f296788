"""Sionna's arrays, resource grids and channel tensors in our terms, and back."""

import math
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.checks import finite_array, whole_number
from igops.errors import InputError
from igops.mimo.sionna.extra import require_sionna
from igops.mimo.sionna.slot import Slot
from igops.mimo.system.array import PlanarArray, as_array
from igops.mimo.system.uplink import Uplink


def as_numpy(values: Any) -> Any:
    """Return a torch tensor as a NumPy array, and anything else as it is."""
    return values.numpy(force=True) if hasattr(values, "detach") else values


def planar_array(array: Any) -> PlanarArray:
    """Return a ``PlanarArray`` for one, for (rows, columns), or for a Sionna array of one panel."""
    if not hasattr(array, "num_rows_per_panel"):
        return as_array(array)
    if array.num_panels > 1:
        raise InputError(f"The array has {array.num_panels} panels, and igops models one. Use an AntennaArray.")
    spacing = array.element_vertical_spacing, array.element_horizontal_spacing
    return PlanarArray(
        array.num_rows_per_panel,
        array.num_cols_per_panel,
        spacing=(round(float(spacing[0]), 6), round(float(spacing[1]), 6)),
        polarizations=2 if array.polarization == "dual" else 1,
    )


def sionna_indices(array: PlanarArray) -> Array:
    """Return Sionna's index of each of our antennas. Sionna counts down each column first."""
    return np.arange(array.antennas).reshape(-1, array.columns, array.rows).transpose(0, 2, 1).ravel()


def read_slot(resource_grid: Any) -> Slot:
    """Return the pilots of a resource grid, with one user for each stream of each transmitter."""
    require_sionna()
    if not hasattr(resource_grid, "pilot_pattern"):
        raise InputError(f"resource_grid must be Sionna's ResourceGrid, not {type(resource_grid).__name__}.")
    pattern = resource_grid.pilot_pattern
    reserved = as_numpy(pattern.mask).astype(bool).reshape(-1, *pattern.mask.shape[2:])
    pilots = np.zeros(reserved.shape, np.complex128)
    pilots[reserved] = finite_array("The pilot pattern", as_numpy(pattern.pilots)).ravel()
    if not pilots.any():
        raise InputError('The resource grid has no pilots. Give it a pilot_pattern, such as "kronecker".')
    if np.any(pilots.any(axis=0) & ~reserved.all(axis=0)):
        raise InputError("One stream sends data where another sends a pilot. Mask every pilot in all streams.")
    return Slot(pilots.transpose(1, 0, 2))


def uplink_for(resource_grid: Any, array: Any, *, fine_factors: tuple[int, int, int] = (2, 2, 2)) -> Uplink:
    """Return the ``Uplink`` to learn statistics for a Sionna ``ResourceGrid``.

    It has the effective subcarriers, counted from the carrier, the pilots of the first pilot symbol, and
    stream s of transmitter t as user t · streams + s. A grid with no cyclic prefix is given the normal one of
    5G, 144/2048 of a symbol. ``array`` is a Sionna array of one panel, a ``PlanarArray`` or (rows, columns).
    """
    slot, grid = read_slot(resource_grid), resource_grid
    return Uplink(
        planar_array(array),
        subcarriers=grid.effective_subcarrier_ind - grid.dc_ind,
        subcarrier_spacing=grid.subcarrier_spacing,
        fft_size=grid.fft_size,
        cyclic_prefix=grid.cyclic_prefix_length or math.ceil(grid.fft_size * 144 / 2048),
        fine_factors=fine_factors,
        pilots=slot.pilots[slot.symbols[0]],
    )


def from_sionna(h: Any, resource_grid: Any, array: Any, *, receiver: int = 0) -> Array:
    """Return Sionna's channels at one receiver as (batch, symbol, user, antenna, subcarrier).

    ``h`` is [batch, rx, rx antenna, tx, stream, symbol, subcarrier], with all ``fft_size`` subcarriers or
    only the effective ones. The result has the effective ones, and our antenna order.
    """
    array, grid, values = planar_array(array), resource_grid, finite_array("h", as_numpy(h))
    wanted = array.antennas, grid.num_tx, grid.num_streams_per_tx
    counts = grid.fft_size, grid.num_effective_subcarriers
    if values.ndim != 7 or values.shape[2:5] != wanted or values.shape[6] not in counts:
        raise InputError(
            f"h has shape {list(values.shape)}, and must be [batch, rx, rx antenna, tx, stream, symbol, "
            f"subcarrier] = [any, any, {wanted[0]}, {wanted[1]}, {wanted[2]}, any, {counts[0]} or {counts[1]}]."
        )
    if whole_number("receiver", receiver, minimum=0) >= values.shape[1]:
        raise InputError(f"receiver is {receiver}, and h has {values.shape[1]}. Count them from 0.")
    values = values[:, receiver, sionna_indices(array)]
    if values.shape[-1] == grid.fft_size:
        values = values[..., grid.effective_subcarrier_ind]
    return values.reshape(*values.shape[:2], -1, *values.shape[-2:]).transpose(0, 3, 2, 1, 4)


def to_sionna(channels: Any, resource_grid: Any, array: Any) -> Any:
    """Return our channels as the tensor that Sionna's ``ApplyOFDMChannel`` takes, constant over the slot.

    ``channels`` is (snapshot, user, antenna, subcarrier) on the effective subcarriers. The result is
    [snapshot, 1, rx antenna, tx, stream, symbol, fft_size], and zero on guard and DC subcarriers.
    """
    require_sionna()
    import torch

    array, grid, values = planar_array(array), resource_grid, finite_array("channels", channels)
    wanted = grid.num_tx * grid.num_streams_per_tx, array.antennas, grid.num_effective_subcarriers
    if values.shape[1:] != wanted:
        raise InputError(
            f"channels has shape {values.shape}, and must be (snapshot, user, antenna, subcarrier) = "
            f"(any, {wanted[0]}, {wanted[1]}, {wanted[2]})."
        )
    h = np.zeros((len(values), array.antennas, wanted[0], grid.fft_size), np.result_type(values, np.complex64))
    h[..., grid.effective_subcarrier_ind] = values[:, :, np.argsort(sionna_indices(array))].swapaxes(1, 2)
    h = h.reshape(len(h), 1, array.antennas, grid.num_tx, grid.num_streams_per_tx, 1, grid.fft_size)
    return torch.as_tensor(h, device=grid.device).expand(*h.shape[:5], grid.num_ofdm_symbols, -1)
