"""Wording that the radio layer's warnings share."""

from collections.abc import Iterable

from igops.errors import ModelWarning, warn_caller

_MOST_NAMED = 24  # a cap on the length of a message


def name_all(noun: str, numbers: Iterable[int]) -> str:
    """Return "antenna 3" or "antennas 3, 5 and 8"."""
    names = [str(number) for number in numbers]
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1} more"]
    return f"{noun} {names[0]}" if len(names) == 1 else f"{noun}s {', '.join(names[:-1])} and {names[-1]}"


def name_users(users: Iterable[int]) -> str:
    """Return "user 3" or "users 3, 5 and 8"."""
    return name_all("user", users)


def warn(message: str) -> None:
    """Give a ``ModelWarning``, at the line that called igops."""
    warn_caller(message, ModelWarning)
