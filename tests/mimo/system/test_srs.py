import hashlib
import math
from fractions import Fraction

import numpy as np
import pytest

from igops.errors import InputError
from igops.mimo import srs_pilots


def one_user(length, comb=2, **options):
    return srs_pilots(1, length * comb, comb=comb, **options)[0, ::comb]


def standard(length, u, v):
    """Section 5.2.2, symbol by symbol."""
    if length == 30:
        return [np.exp(-1j * np.pi * (u + 1) * (n + 1) * (n + 2) / 31) for n in range(30)]
    prime = max(p for p in range(2, length) if all(p % f for f in range(2, p)))
    q_bar = Fraction(prime * (u + 1), 31)
    q = math.floor(q_bar + Fraction(1, 2)) + v * (-1) ** math.floor(2 * q_bar)
    return [np.exp(-1j * np.pi * q * (n % prime) * (n % prime + 1) / prime) for n in range(length)]


@pytest.mark.parametrize("length", [30, 36, 48, 60, 72, 144, 408])
def test_long_sequences_follow_the_standard(length):
    for u in range(30):
        for v in range(2 if length >= 72 else 1):
            np.testing.assert_allclose(one_user(length, group=u, sequence=v), standard(length, u, v), atol=1e-9)


# SHA-256 of each table as 30 rows of signed bytes. srsRAN Project and py5gphy both give these digests.
@pytest.mark.parametrize(
    ("length", "digest"),
    [(6, "6fa4003de33de1d7"), (12, "a34fae61959547fb"), (18, "f8b7b96d905af55a"), (24, "e82262655866e245")],
)
def test_short_sequences_match_other_implementations(length, digest):
    sequences = np.array([one_user(length, group=u) for u in range(30)])
    table = np.rint(np.angle(sequences) * 4 / np.pi).astype(np.int8)
    np.testing.assert_allclose(sequences, np.exp(1j * np.pi * table / 4), atol=1e-12)
    assert hashlib.sha256(table.tobytes()).hexdigest().startswith(digest)


@pytest.mark.parametrize(("comb", "most"), [(2, 8), (4, 12), (8, 6)])
def test_combs_and_cyclic_shifts(comb, most):
    pilots = srs_pilots(2, 48 * comb, comb=comb, comb_offset=[1, 0], cyclic_shift=[most - 1, 2], group=[7, 29])
    expected = np.zeros((2, 48 * comb), complex)
    for n in range(48):
        expected[0, comb * n + 1] = np.exp(2j * np.pi * (most - 1) / most * n) * standard(48, 7, 0)[n]
        expected[1, comb * n] = np.exp(2j * np.pi * 2 / most * n) * standard(48, 29, 0)[n]
    np.testing.assert_allclose(pilots, expected, atol=1e-9)


@pytest.mark.parametrize(("comb", "users"), [(2, 16), (4, 5), (4, 24), (4, 48), (8, 48)])
def test_users_are_orthogonal_while_shifts_last(comb, users):
    pilots = srs_pilots(users, 192, comb=comb)
    np.testing.assert_allclose(pilots @ pilots.conj().T, 192 / comb * np.eye(users), atol=1e-9)


def test_shifts_are_spread_and_then_groups_rise():
    np.testing.assert_array_equal(
        srs_pilots(12, 144), srs_pilots(12, 144, comb_offset=[0, 1, 2, 3] * 3, cyclic_shift=np.repeat([0, 4, 8], 4))
    )
    np.testing.assert_array_equal(srs_pilots(49, 144)[48], srs_pilots(1, 144, group=1)[0])


def test_pilots_follow_the_order_of_the_subcarriers():
    centred = np.fft.ifftshift(np.arange(-24, 24))
    np.testing.assert_array_equal(srs_pilots(5, centred), np.fft.ifftshift(srs_pilots(5, 48), axes=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"comb": 3}, "2, 4 or 8"),
        ({"subcarriers": 100}, "multiple of 24 subcarriers, not 100. Use 120"),
        ({"comb_offset": 4}, "0 to 3"),
        ({"cyclic_shift": 12}, "0 to 11"),
        ({"cyclic_shift": 1.5}, "whole number"),
        ({"group": [0, 1]}, "each of the 13 users"),
        ({"group": -1}, "at least 0"),
        ({"sequence": 1}, "72 or more"),
        ({"comb_offset": 0, "group": 0}, "13 users share"),
        ({"users": 500, "comb": 2}, "Use fewer"),
    ],
)
def test_faults_are_named(options, message):
    with pytest.raises(InputError, match=message):
        srs_pilots(**{"users": 13, "subcarriers": 144} | options)
