"""What a sweep compares: splits with their solver options, and the baselines."""

import importlib.util
import inspect
import math
import sys
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any

from igops.checks import whole_number
from igops.errors import InputError
from igops.splits import Split, as_split

BASELINES = ("ls", "mmse", "gamp")
AUTO = "auto"


@dataclass(frozen=True)
class Method:
    """A split with solver options of its own, as one entry of a sweep's ``splits``.

    Parameters
    ----------
    split
        A ``Split``, the name of one, ``"module:Class"``, ``"auto"`` for the default estimator, or a
        baseline: ``"ls"``, ``"mmse"`` or ``"gamp"``.
    label
        The name that its rows carry. It defaults to the split's name.
    damping, tol, max_iterations
        As for ``solve``. Left out, the estimator chooses.
    snapshots
        Score only this many snapshots, for a split too costly to run on all of them.
    """

    split: Split | str = AUTO
    _: KW_ONLY
    label: str | None = None
    damping: float | None = None
    tol: float | None = None
    max_iterations: int | None = None
    snapshots: int | None = None

    def __post_init__(self) -> None:
        if self.damping is not None and not 0 < self.damping <= 1:
            raise InputError(f"damping must lie above 0 and at most at 1, not {self.damping}.")
        if self.tol is not None and not 0 <= self.tol < math.inf:
            raise InputError(f"tol must be zero or a positive number, not {self.tol}.")
        for name in ("max_iterations", "snapshots"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name))

    def options(self) -> dict[str, Any]:
        """Return the solver options that were given."""
        given = {"damping": self.damping, "tol": self.tol, "max_iterations": self.max_iterations}
        return {name: value for name, value in given.items() if value is not None}


def resolve_methods(splits: list[Any]) -> list[Method]:
    """Return one labelled ``Method`` for each entry, so that a wrong name fails before any work is done."""
    methods: list[Method] = []
    for entry in splits:
        method = entry if isinstance(entry, Method) else Method(entry)
        split = _resolve_split(method.split)
        name = split if isinstance(split, str) else split.name
        if isinstance(method.split, str) and ":" not in method.split:
            name = method.split.lower()
        taken = {other.label for other in methods}
        if method.label is not None and method.label in taken:
            raise InputError(f"Two splits are labelled {method.label!r}. Give each a label of its own.")
        label, copy = method.label or name, 1
        while label in taken:
            copy += 1
            label = f"{name} ({copy})"
        methods.append(replace(method, split=split, label=label))
    return methods


def _resolve_split(split: Any) -> Split | str:
    if isinstance(split, str) and ":" in split:
        split = _load(split)
    if inspect.isclass(split) and issubclass(split, Split):
        try:
            return split()
        except TypeError as error:
            raise InputError(f"{split.__name__}() cannot be built: {error}. Name an instance of it.") from None
    if not isinstance(split, str):
        return as_split(split)
    if split.lower() in (AUTO, *BASELINES):
        return split.lower()
    try:
        as_split(split.lower())
    except InputError as error:
        raise InputError(f"{error} A sweep also takes auto, {', '.join(BASELINES)} and module:Class.") from None
    return split.lower()


def split_files(splits: list[str]) -> list[str | None]:
    """Return the file that each ``module:name`` or ``file.py:name`` among ``splits`` is loaded from."""
    return [getattr(_module(split), "__file__", None) for split in splits if ":" in split]


def _load(reference: str) -> Any:
    """Return what ``module:name`` or ``file.py:name`` refers to."""
    place, _, name = reference.rpartition(":")
    value = getattr(_module(reference), name, None)
    if not (isinstance(value, Split) or (inspect.isclass(value) and issubclass(value, Split))):
        raise InputError(f"{place} has no split named {name!r}. Name a subclass of igops.Split, or an instance.")
    return value


def _module(reference: str) -> Any:
    place = reference.rpartition(":")[0]
    # A console script, unlike `python -m`, does not look for modules in the current folder.
    folder = str(Path(place).resolve().parent if place.endswith(".py") else Path.cwd())
    if folder not in sys.path:
        sys.path.append(folder)
    try:
        return _import(place)
    except Exception as error:
        raise InputError(
            f"The split {reference} cannot be loaded: {type(error).__name__}: {error}. "
            "Give module:Class or file.py:Class."
        ) from error


def _import(place: str) -> Any:
    if not place.endswith(".py"):
        return importlib.import_module(place)
    # Under a name of its own, so that a file called random.py does not hide the real module.
    spec = importlib.util.spec_from_file_location(f"_igops_split_{Path(place).stem}", place)
    if spec is None or spec.loader is None:
        raise ImportError(place)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
