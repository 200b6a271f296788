"""What a user has said about how to read a source."""

from dataclasses import dataclass
from typing import Any

from igops.errors import InputError

# Commands have these for ends of their own, so a source that has no use for them does not refuse them.
_MOTION = ("snapshots", "snapshot_interval", "speed")


@dataclass(frozen=True)
class Layout:
    """The options of ``read_channels`` and ``read_received``."""

    variable: str | None = None
    axes: Any = None
    antenna_order: str | None = None
    tones: Any = None
    raw: Any = None
    shape: Any = None
    symbol: Any = None
    slots: Any = None
    user_antenna: int | None = None
    station: int | None = None
    points: Any = None
    route: Any = None
    snapshots: int | None = None
    snapshot_interval: float | None = None
    speed: Any = None

    @property
    def is_raw(self) -> bool:
        """Whether the source is said to have no header."""
        return self.raw is not None or self.shape is not None

    def allow(self, names: str, source: object, what: str) -> None:
        """Refuse any option but ``names``, for a ``source`` that holds ``what``."""
        for name, value in vars(self).items():
            if value is not None and name not in (*names.split(), *_MOTION):
                raise InputError(f"--{name.replace('_', '-')} has no meaning for {source}, {what}. Leave it out.")
