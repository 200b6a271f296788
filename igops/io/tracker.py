"""The tracker file: the system and all that a tracker remembers, as plain arrays with a version."""

from typing import Any

from igops.errors import InputError
from igops.io.atomic import PathLike
from igops.io.formats import Contents, open_file
from igops.io.statistics import stored_arrays
from igops.io.writers import write_arrays
from igops.mimo import Tracker
from igops.mimo.model.schema import VERSION as TRACKER_VERSION
from igops.splits import Split

_KEY = "tracker_version"


def save_tracker(path: PathLike, tracker: Tracker) -> None:
    """Write a tracker's state, with its system and pilots, as .npz, .mat or .h5."""
    if not isinstance(tracker, Tracker):
        raise InputError(f"Call save_tracker(path, tracker), not with a {type(tracker).__name__}.")
    write_arrays(path, list(tracker.to_arrays().items()))


def holds_tracker(contents: Contents) -> bool:
    """Say whether a file is a tracker file, of any version."""
    return _KEY in contents.variables


def stored_tracker(contents: Contents, split: str | Split | None = None, tones: Any = None) -> Tracker:
    """Return the tracker in an opened file."""
    if not holds_tracker(contents):
        raise InputError(
            f"{contents.path} is not a tracker file: it has no {_KEY!r}, and holds {contents.summary()}. "
            "Make one with igops track --save-state."
        )
    arrays = stored_arrays(contents, _KEY, TRACKER_VERSION, "start a new tracker")
    try:
        return Tracker.from_arrays(arrays, split=split, tones=tones)
    except InputError as error:
        raise InputError(f"{contents.path}: {error}") from None


def load_tracker(path: PathLike, *, split: str | Split | None = None, tones: Any = None) -> Tracker:
    """Return a tracker that goes on where the saved one stood. The options are as in ``Tracker``."""
    return stored_tracker(open_file(path), split, tones)
