"""The statistics file: the system, its pilots and the learned prior, as plain arrays with a version."""

import numpy as np

from igops.arrays import Array
from igops.errors import InputError
from igops.io.atomic import PathLike
from igops.io.formats import Contents, open_file
from igops.io.formats.numpy_files import PICKLED
from igops.io.writers import write_arrays
from igops.mimo import Statistics

# Raise this when an older release would misread the file. Every earlier version must still open.
# Version 1 lacks the entries that ``Statistics.from_arrays`` takes as zero where they are absent.
FORMAT_VERSION = 2


def save_statistics(path: PathLike, statistics: Statistics) -> None:
    """Write statistics, with their system and pilots, as .npz, .mat or .h5."""
    if not isinstance(statistics, Statistics):
        raise InputError(f"Call save_statistics(path, statistics), not with a {type(statistics).__name__}.")
    write_arrays(path, [("format_version", np.array(FORMAT_VERSION)), *statistics.to_arrays().items()])


def holds_statistics(contents: Contents) -> bool:
    """Say whether a file is a statistics file, of any version."""
    return "format_version" in contents.variables and not {"channels", "received"} & set(contents.variables)


def stored_arrays(contents: Contents, key: str, newest: int, cure: str) -> dict[str, Array]:
    """Return all of a file whose entry ``key`` is a format version from 1 to ``newest``."""
    stored = contents.variables[key].read()
    version = stored.item() if stored.size == 1 and stored.dtype.kind in "iuf" else 0
    if version > newest:
        raise InputError(
            f"{contents.path} has format version {version:g}, newer than the {newest} that this igops reads. "
            f"Upgrade igops, or {cure}."
        )
    if version not in range(1, newest + 1):
        raise InputError(f"{contents.path} has no valid {key!r}. {cure.capitalize()}.")
    arrays = {name: variable.read() for name, variable in contents.variables.items()}
    return arrays | {name: np.array(text) for name, text in contents.texts.items()}


def stored_statistics(contents: Contents) -> Statistics:
    """Return the statistics in an opened file."""
    path = contents.path
    for name, what in contents.skipped.items():
        if what == PICKLED:
            raise InputError(f"'{name}' in {path} is {PICKLED}. Make the file with igops learn.")
    if not holds_statistics(contents):
        raise InputError(
            f"{path} is not a statistics file: it has no 'format_version', and holds {contents.summary()}. "
            "Make one with igops learn."
        )
    arrays = stored_arrays(contents, "format_version", FORMAT_VERSION, "learn the statistics again")
    try:
        return Statistics.from_arrays(arrays)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def load_statistics(path: PathLike) -> Statistics:
    """Read statistics that ``save_statistics`` or ``igops learn`` wrote, in this or an earlier release."""
    return stored_statistics(open_file(path))
