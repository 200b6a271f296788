"""Where a sweep's channels come from: a generator, or the user's own."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.checks import whole_number
from igops.errors import InputError
from igops.experiments.fingerprint import fingerprint
from igops.experiments.lazy import LazyChannels, from_array, from_paths
from igops.io import Recording, readers
from igops.io.inputs import open_channels
from igops.io.system import System
from igops.mimo import Multipath, Uplink, clustered_channels
from igops.mimo.sionna import MODELS, draw_channels
from igops.resources import require_memory

_BUILT_IN, _SIONNA = "built-in", "sionna:"
_SNAPSHOTS = 100


@dataclass(frozen=True)
class Source:
    """A supply of drops. ``data`` is the user's channels, or ``None`` if ``model`` generates them."""

    name: str
    snapshots: int
    model: str | None = None
    line_of_sight: bool = False
    data: Any = None
    system: System = field(default_factory=System)
    pilots: Array | None = None  # (user, subcarrier), from beside the channels in their file
    files: tuple[Path, ...] = ()  # that the channels are read from

    @property
    def has_paths(self) -> bool:
        """Whether the channels are sums of paths, not frequency responses."""
        return self.data is None or isinstance(self.data, Multipath)

    @property
    def users(self) -> int | None:
        """How many users there are. A generator has no limit."""
        return None if self.data is None else int(self.data.users if self.has_paths else self.data.shape[1])

    @property
    def is_built_in(self) -> bool:
        """Whether the channels come from igops' own generator, so that any process can make them at little cost."""
        return self.model == _BUILT_IN

    @property
    def inputs(self) -> tuple[Path, ...]:
        """The files of the channels and of the system, which no output may replace."""
        return *self.files, *self.system.files

    def default_uplink(self, users: int | None = None) -> Uplink:
        """Return the system that the settings and the channels describe, and otherwise the paper's."""
        if not (self.has_paths or isinstance(self.data, Recording)):
            return Uplink(users=users or self.users, subcarriers=self.data.shape[3])
        uplink = self.system.uplink(self.data, users=users)
        if self.pilots is None or uplink.users > len(self.pilots):
            return uplink
        own = uplink.with_pilots(self.pilots[: uplink.users])
        return uplink if own == uplink else own

    def check(self, uplink: Uplink, *, clip: bool) -> None:
        """Refuse a system that these channels cannot serve."""
        if self.users is not None and uplink.users > self.users:
            raise InputError(f"{self.name} has {self.users} users, not {uplink.users}. Ask for fewer.")
        if self.has_paths:
            return
        if clip:
            raise InputError(f"{self.name} holds frequency responses, with no paths to clip. Leave clip out.")
        if tuple(self.data.shape[2:]) != (uplink.antennas, uplink.subcarriers):
            raise InputError(
                f"{self.name} has {self.data.shape[2]} antennas and {self.data.shape[3]} subcarriers, but "
                f"the system has {uplink.antennas} and {uplink.subcarriers}. Give the array and subcarriers."
            )

    def paths(self, uplink: Uplink, seed: int) -> Multipath:
        """Return the user's paths, or generate the drop of ``seed``."""
        if self.data is not None:
            return self.data
        draw = clustered_channels if self.is_built_in else partial(draw_channels, str(self.model))
        return draw(uplink.array, uplink.users, self.snapshots, line_of_sight=self.line_of_sight, seed=seed)

    def drop(self, uplink: Uplink, seed: int, *, shuffle: bool, clip: bool) -> LazyChannels:
        """Return one drop as (snapshot, user, antenna, subcarrier), each user with unit mean power.

        The user's own channels are a single drop. ``shuffle`` makes another, by choosing who takes part
        and who gets which pilot.
        """
        users = np.arange(self.users or uplink.users)
        if shuffle and self.data is not None:
            users = np.random.default_rng(seed).permutation(users)
        users = users[: uplink.users]
        if not self.has_paths:
            return from_array(self.data, self.snapshots, users)
        return from_paths(self.paths(uplink, seed), self.snapshots, users, uplink, clip=clip)

    def identity(self) -> str:
        """Return a text that changes with the channels' values, but not with the place of their file."""
        if self.data is None:
            return self.name
        if self.has_paths:
            return fingerprint([*self.data.gains, *self.data.delays])
        return fingerprint(np.asarray(self.data[n : n + 1]) for n in range(self.snapshots))

    def portable(self) -> "Source":
        """Return this source with nothing left in a file, which a worker could not open."""
        if self.has_paths or type(self.data) is np.ndarray:
            return self
        size = 16 * float(np.prod([self.snapshots, *self.data.shape[1:]]))
        require_memory(3 * size, f"Sending {self.name} to workers", "Use fewer snapshots, or no workers.")
        return replace(self, data=np.array(self.data[: self.snapshots]))


def is_generator(channels: Any) -> bool:
    """Say whether ``channels`` asks for generated channels."""
    return channels is None or (isinstance(channels, str) and channels.lower().startswith(_SIONNA))


def open_source(
    channels: Any,
    *,
    snapshots: int | None = None,
    line_of_sight: bool = False,
    system: System | None = None,
    layout: Mapping[str, Any] | None = None,
) -> Source:
    """Return the source that ``channels`` names or holds. ``layout`` has the options of ``read_channels``."""
    if isinstance(channels, Source):
        return channels
    system, pilots, files = system or System(), None, list[Path]()
    if snapshots is not None:
        whole_number("snapshots", snapshots, minimum=2)
    if is_generator(channels):
        model = _BUILT_IN if channels is None else _sionna_model(channels)
        name = (_BUILT_IN if channels is None else _SIONNA + model) + ", line of sight" * line_of_sight
        return Source(name, snapshots or _SNAPSHOTS, model, line_of_sight, system=system)
    if line_of_sight:
        raise InputError("Line of sight is an option of generated channels. Leave it out with your own.")

    name = getattr(channels, "name", "") or "channels"
    if isinstance(channels, str | os.PathLike):
        name = Path(os.path.abspath(channels)).name
        options = {"snapshots": snapshots or _SNAPSHOTS, **(layout or {})}  # for a ray-traced scene
        opened = readers.open_source(channels, **options)
        (channels, system, pilots), files = open_channels(opened, system, **options), readers.source_files(opened)
    if not isinstance(channels, Multipath) and len(getattr(channels, "shape", ())) != 4:
        raise InputError(
            f"{name} must be a path, a Multipath or an array of shape (snapshot, user, antenna, subcarrier), "
            f"not {getattr(channels, 'shape', type(channels).__name__)}."
        )
    held = channels.snapshots if isinstance(channels, Multipath) else channels.shape[0]
    if held < 2:
        raise InputError(f"{name} has too few snapshots ({held}). Give at least 2: some to learn, some to score.")
    if snapshots is not None and snapshots > held:
        raise InputError(f"{name} has {held} snapshots, not {snapshots}. Ask for fewer.")
    return Source(name, snapshots or held, data=channels, system=system, pilots=pilots, files=tuple(files))


def _sionna_model(name: str) -> str:
    model = name.lower().removeprefix(_SIONNA)
    if model not in MODELS:
        raise InputError(f"{name!r} is no Sionna model. After sionna: put one of {', '.join(MODELS)}.")
    return model
