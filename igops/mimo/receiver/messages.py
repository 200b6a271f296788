"""Wording that the radio layer's warnings share."""

from collections.abc import Iterable

from igops.errors import ModelWarning, warn_caller


def name_users(users: Iterable[int]) -> str:
    """Return "user 3" or "users 3, 5 and 8"."""
    names = [str(user) for user in users]
    return f"user {names[0]}" if len(names) == 1 else f"users {', '.join(names[:-1])} and {names[-1]}"


def warn(message: str) -> None:
    """Give a ``ModelWarning``, at the line that called igops."""
    warn_caller(message, ModelWarning)
