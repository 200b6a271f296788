"""5G sounding reference signals: 3GPP TS 38.211, sections 5.2.2 and 6.4.1.4."""

from typing import Any

import numpy as np

from igops.arrays import Array
from igops.checks import whole_number
from igops.errors import InputError
from igops.mimo.system.pilots import largest_prime_below, zadoff_chu
from igops.mimo.system.srs_tables import SHORT_SEQUENCES
from igops.mimo.system.subcarriers import subcarrier_indices

_GROUPS = 30  # of base sequences, in TS 38.211, 5.2.2
_RESOURCE_BLOCK = 12  # subcarriers
# Table 6.4.1.4.2-1: the number of cyclic shifts on each comb.
CYCLIC_SHIFTS = {2: 8, 4: 12, 8: 6}


def srs_pilots(
    users: int,
    subcarriers: Any,
    *,
    comb: int = 4,
    comb_offset: Any = None,
    cyclic_shift: Any = None,
    group: Any = None,
    sequence: Any = 0,
) -> Array:
    """Return one symbol of 5G sounding reference signals, (user, subcarrier), for ``Uplink(pilots=...)``.

    A symbol has magnitude 1 on the user's comb, and is 0 elsewhere. The last four options each take one
    number for all users, or one for each.

    Parameters
    ----------
    users
        How many antenna ports sound.
    subcarriers
        A count or a vector of indices, as for ``Uplink``. The sounded band runs from the lowest to the
        highest, and must be whole resource blocks of 12.
    comb
        K_TC: 2, 4 or 8.
    comb_offset
        The user's first subcarrier, counted from the lowest. If left out, users take the offsets in turn.
    cyclic_shift
        n_SRS^cs: below 8, 12 or 6 on combs 2, 4 and 8. If left out, the users who share an offset and a
        base sequence are spread evenly.
    group
        u, below 30: the sequence identity modulo 30, where there is no group hopping. If left out it is 0,
        and rises on each offset whenever the cyclic shifts run out.
    sequence
        v: 0, or 1 for sequences of length 72 and more.
    """
    users = whole_number("users", users)
    if whole_number("comb", comb) not in CYCLIC_SHIFTS:
        raise InputError(f"comb must be 2, 4 or 8, not {comb}.")
    position = subcarrier_indices(subcarriers)
    position -= position.min()
    band, step = int(position.max()) + 1, max(_RESOURCE_BLOCK, 6 * comb)
    if band % step:
        raise InputError(
            f"Sounding on comb {comb} needs a band that is a multiple of {step} subcarriers, not {band}. "
            f"Use {band + -band % step}, and keep the columns that you have."
        )
    length, most = band // comb, CYCLIC_SHIFTS[comb]
    offsets = _per_user("comb_offset", np.arange(users) % comb if comb_offset is None else comb_offset, users, comb)
    sequences = _per_user("sequence", sequence, users, 2)
    if sequences.any() and length < 72:
        raise InputError(f"sequence=1 needs a length of 72 or more, and this comb has {length}. Use 0.")
    if group is None:
        group = _places(offsets)[0] // most if cyclic_shift is None else 0
        if np.max(group) >= _GROUPS:
            raise InputError(f"{users} users are more than the groups and shifts of comb {comb} hold. Use fewer.")
    groups = _per_user("group", group, users, _GROUPS)
    if cyclic_shift is None:
        place, sharing = _places((offsets * _GROUPS + groups) * 2 + sequences)
        if sharing.max() > most:
            raise InputError(
                f"{sharing.max()} users share an offset and a group, and comb {comb} has {most} cyclic "
                "shifts. Leave group out, or spread the users over more offsets."
            )
        cyclic_shift = place * most // sharing
    shifts = _per_user("cyclic_shift", cyclic_shift, users, most)

    pilots = np.zeros((users, band), np.complex128)
    for user in range(users):
        ramp = np.exp(2j * np.pi * shifts[user] * np.arange(length) / most)
        pilots[user, offsets[user] :: comb] = ramp * base_sequence(length, groups[user], sequences[user])
    return pilots[:, position]


def base_sequence(length: int, group: int, sequence: int) -> Array:
    """Return the low-PAPR base sequence of type 1, for a length that is a multiple of 6."""
    if length in SHORT_SEQUENCES:
        digits = np.array([int(digit) for digit in SHORT_SEQUENCES[length].split()[group]])
        return np.exp(1j * np.pi * (2 * digits - 3) / 4)
    if length == 30:
        return zadoff_chu(31, group + 1, 31)[1:]
    period = largest_prime_below(length)
    doubled = 2 * period * (group + 1) // 31
    root = (doubled + 1) // 2 + sequence * (-1) ** doubled
    return np.resize(zadoff_chu(period, root, period), length)


def _per_user(name: str, values: Any, users: int, limit: int) -> Array:
    array = np.array(values, dtype=object)
    if array.shape not in ((), (users,)):
        raise InputError(f"{name} must be one number, or one for each of the {users} users.")
    array = np.array([whole_number(name, value, minimum=0) for value in np.broadcast_to(array, users)])
    if array.max() >= limit:
        raise InputError(f"{name} must lie in 0 to {limit - 1}, not {array.max()}.")
    return array


def _places(keys: Array) -> tuple[Array, Array]:
    """Return each user's place among the users with the same key, and how many those are."""
    same = keys[:, None] == keys
    return np.tril(same, -1).sum(axis=1), same.sum(axis=1)
