"""quadriga-lib's channel files, presented as the variables that QuaDRiGa users save."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.errors import InputError
from igops.io.formats.variable import Contents, Index, Variable, check_fits_memory, in_memory

_POSITIONS = ("rx_position", "tx_position")


def _snapshot(channel: Any, number: int) -> Any:
    """Return a snapshot's group. A single snapshot has none of its own."""
    return channel if channel.attrs["NumSnap"] == 1 and "Snap_0" not in channel else channel[f"Snap_{number}"]


@dataclass
class _Snapshots:
    """Stacks one dataset of each snapshot's group. Snapshots with fewer paths are padded with zeros."""

    path: Path
    group: str
    name: str
    shape: tuple[int, ...]

    def __call__(self, index: Index) -> Array:
        import h5py

        values = np.zeros(self.shape, np.complex64 if self.name == "coeff" else np.float32)
        parts = {"coeff_re": values.real, "coeff_im": values.imag} if self.name == "coeff" else {"delay": values}
        with h5py.File(self.path, "r") as file:
            for snapshot in range(self.shape[-1]):
                group = _snapshot(file[self.group], snapshot)
                if paths := int(group.attrs["NumPath"]):
                    for name, part in parts.items():
                        check_fits_memory(f"'{group.name}' in {self.path}", group[name].nbytes)
                        part[:, :, :paths, snapshot] = group[name][()].T
        return values[index]


def _add_channel(contents: Contents, prefix: str, channel: Any) -> None:
    path, attributes = contents.path, channel.attrs
    snapshots = [_snapshot(channel, k) for k in range(int(attributes["NumSnap"]))]
    filled = [group for group in snapshots if "coeff_re" in group and "delay" in group]
    if not filled:
        raise InputError(f"{channel.name.lstrip('/')} in {path} has no coefficients. Write it with them.")
    paths = max(int(group.attrs["NumPath"]) for group in filled)
    for name, stored, dtype in (("coeff", "coeff_re", np.complex64), ("delay", "delay", np.float32)):
        shape = (*filled[0][stored].shape[:0:-1], paths, len(snapshots))
        fetch = _Snapshots(path, channel.name, name, shape)
        contents.add(Variable(path, f"{prefix}/{name}", shape, np.dtype(dtype), fetch))
    small = {"center_frequency": attributes["CenterFrequency"]}
    small |= {name: channel[name][0] if name in channel else attributes[name] for name in _POSITIONS}
    for name, dataset in channel.get("Data", {}).items():
        if name in ("par_element_position", "par_center_frequency") and dataset.size < 1e6:
            small[name.removeprefix("par_")] = np.transpose(dataset[()])
    for name, values in small.items():
        contents.add(in_memory(path, f"{prefix}/{name}", np.atleast_1d(values)))


def list_channels(path: Path, file: Any) -> Contents:
    """List the channels of an open file, numbered from 1 in the order of their storage slots."""
    contents = Contents(path, "quadriga-lib HDF5")
    check_fits_memory(f"'Order' in {path}", file["Order"].nbytes)
    slots = file["Order"][()]
    for number, stored in enumerate(slots[slots > 0], 1):
        _add_channel(contents, f"channel/{number}", file[f"channel_{stored}"])
    return contents
