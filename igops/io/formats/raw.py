"""Resource grids with no header, as base stations dump them."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.errors import InputError
from igops.io.formats.variable import Contents, Index, Variable, check_fits_memory, in_memory, join_parts
from igops.io.ranges import positions

RAW = "a raw grid"
_TYPES = {"complex64": np.dtype("<c8"), "int16": np.dtype([("i", "<i2"), ("q", "<i2")]), "complex128": np.dtype("<c16")}
_AXES = ("slot", "symbol", "antenna", "subcarrier")
_OTHER_NAMES = {"snapshot": "slot", "port": "antenna", "tone": "subcarrier"}
_UNNAMED = {2: ("antenna", "subcarrier"), 3: ("antenna", "symbol", "subcarrier")}
_ABSURD = 1e15  # as floats, other bytes are often larger
_CHECKED = 2**16  # values


@dataclass
class _Grid:
    """Reads (snapshot, antenna, subcarrier). A map of the file lasts for one read, so that its pages do not add up."""

    path: Path
    dtype: np.dtype
    sizes: dict[str, int]  # in the stored order
    slots: Array
    symbols: Array
    tones: Array

    def __call__(self, index: Index) -> Array:
        stored = np.memmap(self.path, self.dtype, "r", shape=tuple(self.sizes.values()))
        grid = stored.transpose([list(self.sizes).index(name) for name in _AXES])
        slot, symbol = np.divmod(np.arange(index[0].start, index[0].stop), len(self.symbols))
        values = np.asarray(grid[self.slots[slot], self.symbols[symbol]])[:, index[1]][..., self.tones[index[2]]]
        return join_parts(values["i"], values["q"]) if self.dtype.names else values


def _sizes(shape: Any) -> dict[str, int]:
    """Return each axis' length in the stored order. That of the slots is 0 if the file's size is to tell."""
    if isinstance(shape, dict):
        shape = ",".join(f"{name}={size}" for name, size in shape.items())
    text = (shape if isinstance(shape, str) else "x".join(map(str, np.ravel(shape)))).lower().replace(" ", "")
    if re.fullmatch(r"[0-9]+([x×,][0-9]+){1,2}", text):
        lengths = re.split("[x×,]", text)
        text = ",".join(map("=".join, zip(_UNNAMED[len(lengths)], lengths, strict=True)))
    parts = [re.fullmatch(r"([a-z]+?)s?(?:=([0-9]+))?", part) for part in text.split(",")]
    sizes = {_OTHER_NAMES.get(part[1], part[1]): int(part[2] or 0) for part in parts if part}
    known = all(name in _AXES and (size or name == "slot") for name, size in sizes.items())
    if len(sizes) < len(parts) or not known or not {"antenna", "subcarrier"} <= set(sizes):
        raise InputError(
            f"--shape is {shape!r}. Give one slot's axes from slowest to fastest, such as "
            "antenna=4,symbol=14,subcarrier=3276, or 4x14x3276 for that order."
        )
    return ({} if "slot" in sizes else {"slot": 0}) | sizes | ({} if "symbol" in sizes else {"symbol": 1})


def open_raw(
    path: Path, kind: Any, shape: Any, *, symbol: Any = None, tones: Any = None, slots: Any = None
) -> Contents:
    """Present a dump as ``received``, with a snapshot for each chosen symbol of each chosen slot."""
    if kind is None or shape is None:
        raise InputError("A raw file needs both --raw, such as complex64 or int16, and --shape, such as 4x14x3276.")
    if (name := kind.lower() if isinstance(kind, str) else np.dtype(kind).name) not in _TYPES:
        raise InputError(f"--raw is {kind!r}, and must be one of {', '.join(_TYPES)}.")
    dtype, sizes, held = _TYPES[name], _sizes(shape), path.stat().st_size
    slot = math.prod(size for axis, size in sizes.items() if axis != "slot") * dtype.itemsize
    count, rest = divmod(held, slot)
    if rest or sizes["slot"] not in (0, count):
        more = f" and {rest:,} bytes more" if rest else f", not {sizes['slot']:,}"
        raise InputError(
            f"{path} holds {count:,} slots of {slot:,} bytes{more}. It is truncated, or --shape or --raw is wrong."
        )
    if symbol is None and sizes["symbol"] > 1:
        raise InputError(f"A slot of {path} has {sizes['symbol']} symbols. Choose the pilots' with --symbol, from 0.")
    sizes["slot"], width = count, sizes["subcarrier"]
    check_fits_memory(f"a slot of {path}", slot)
    if not dtype.names:
        first = np.abs(np.fromfile(path, f"<f{dtype.itemsize // 2}", _CHECKED))
        if not np.all(first < _ABSURD) or np.mean((first > 0) & (first < np.finfo(first.dtype).tiny)) > 0.1:
            raise InputError(f"{path} does not hold {name} samples: some are NaN or absurd. Is it --raw int16?")
    chosen = positions("--tones", tones, width)
    taken = [
        np.sort(positions(*given) % given[2])
        for given in (("--slots", slots, count), ("--symbol", symbol, sizes["symbol"]))
    ]
    fetch = _Grid(path, dtype, sizes, taken[0], taken[1], chosen)
    shape = len(taken[0]) * len(taken[1]), sizes["antenna"], len(chosen)
    contents, axes = Contents(path, RAW), ("snapshot", "antenna", "subcarrier")
    contents.add(Variable(path, "received", shape, np.dtype("D" if dtype.itemsize > 8 else "F"), fetch, axes))
    if tones is not None:
        wraps = chosen.min() >= 0 and np.any(np.diff(chosen) < -width / 2)  # from an FFT's end to its start
        contents.add(in_memory(path, "subcarriers", chosen - width * (wraps & (chosen >= width / 2))))
    return contents
