"""The paper's pilots: Zadoff-Chu roots, each shared by several users through cyclic shifts."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.checks import finite_array, whole_number
from igops.errors import InputError

# The paper does not state this. Its orthogonal and non-orthogonal cases, 12 and 24 users, fit it.
_USERS_PER_ROOT = 12


def largest_prime_below(number: int) -> int:
    """Return the largest prime under ``number``, or 2 where there is none."""
    for candidate in range(number - 1, 2, -1):
        if all(candidate % factor for factor in range(2, math.isqrt(candidate) + 1)):
            return candidate
    return 2


def zadoff_chu(length: int, root: int, period: int) -> Array:
    """Return exp(−jπ·root·l(l+1)/period) for l from 0 to ``length`` − 1."""
    position = np.arange(length)
    # Reduced in integers, so that long sequences lose no precision.
    half_turns = position * (position + 1) % (2 * period) * root % (2 * period)
    return np.exp(-1j * np.pi * half_turns / period)


@dataclass(frozen=True)
class PilotPlan:
    """Which root and cyclic shift each user has."""

    users_per_root: int
    period: int
    roots: Array  # (user,)
    shifts: Array  # (user,), in delay bins


def plan_pilots(users: int, users_per_root: int | None, *, length: int, taps: int, bins: int) -> PilotPlan:
    """Share out roots and shifts, for a sequence of ``length`` that tells ``bins`` delay bins apart."""
    fit = max(1, bins // taps)
    if users_per_root is None:
        users_per_root = min(_USERS_PER_ROOT, fit)
    elif (users_per_root := whole_number("users_per_root", users_per_root)) > fit:
        raise InputError(
            f"users_per_root is {users_per_root}, but only {fit} fit: each needs {taps} of the {bins} "
            f"delay bins. Lower it to {fit}, or shorten the cyclic prefix."
        )
    period = largest_prime_below(length)
    available = min(period, length)
    if users > available * users_per_root:
        raise InputError(
            f"{users} users at {users_per_root} a root need {math.ceil(users / users_per_root)} roots, and "
            f"{length} subcarriers have only {available}. Use fewer users or more subcarriers."
        )
    roots, places = np.divmod(np.arange(users), users_per_root)
    return PilotPlan(users_per_root, period, roots, places * taps)


def pilot_matrix(pilots: Any, *shapes: tuple[int, ...]) -> Array:
    """Return a complex128 copy of ``pilots``, which must have one of ``shapes``."""
    values = finite_array("pilots", pilots).astype(np.complex128)
    if values.shape not in shapes:
        axes = {2: "(user, subcarrier)", 3: "(snapshot, user, subcarrier)"}
        wanted = " or ".join(f"{axes[len(shape)]} = {shape}" for shape in shapes)
        raise InputError(f"pilots has shape {values.shape}, and must be {wanted}.")
    if values.size and not values.any():
        raise InputError("pilots is all zeros, so nobody sounds. Give each user's transmitted symbols.")
    return values


def pilot_groups(pilots: Array, snapshots: int) -> list[tuple[Array, Array]]:
    """Return (snapshot numbers, their (user, subcarrier) pilots) for each distinct set of pilots."""
    if pilots.ndim == 2:
        return [(np.arange(snapshots), pilots)]
    groups: dict[bytes, list[int]] = {}
    for snapshot, sent in enumerate(pilots):
        groups.setdefault(sent.tobytes(), []).append(snapshot)
    return [(np.array(group), pilots[group[0]]) for group in groups.values()]
