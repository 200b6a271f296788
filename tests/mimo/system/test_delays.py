import numpy as np
import pytest

from igops import Uplink, srs_pilots
from igops.mimo.system.delays import Aliases, separate_groups


@pytest.mark.parametrize("fine", [1, 2])
@pytest.mark.parametrize(
    "options", [{"users": 14}, {"pilots": srs_pilots(6, 120, comb=2)}, {"pilots": srs_pilots(5, 120, comb_offset=1)}]
)
def test_aliases_are_paths_that_put_the_same_values_on_the_tones(options, fine):
    uplink = Uplink((1, 1), fine_factors=(1, 1, fine), **options)
    aliases = Aliases.find(uplink, uplink.pilots)
    assert np.any(aliases.user != aliases.other)
    assert not len(aliases.confused())
    later = uplink.pilots[aliases.user] * uplink.delay_matrix(aliases.lag).T
    overlap = np.abs(np.sum(later.conj() * uplink.pilots[aliases.other], axis=1))
    np.testing.assert_allclose(overlap, np.sum(np.abs(later) ** 2, axis=1), rtol=1e-8)


def test_the_next_window_is_the_next_cyclic_shift():
    uplink = Uplink((1, 1), 14)
    aliases = Aliases.find(uplink, uplink.pilots)
    assert [aliases.following(user) for user in (0, 11, 13)] == [(1, 17), (0, 53), (12, 223)]
    assert Aliases.find(uplink, uplink.hopping_pilots(40, 0)).following(0) == (0, 240)


def test_users_who_share_no_tone_are_separate_problems():
    pilots = np.array([[1, 1, 0, 0, 0], [0, 0, 1, 0, 0], [0, 0, 0, 0, 0], [0, 1, 0, 1, 0]])
    assert [[part.tolist() for part in group] for group in separate_groups(pilots)] == [[[0, 3], [0, 1, 3]], [[1], [2]]]
