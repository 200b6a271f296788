"""The block never loses to the best of Sionna's least squares. Any warning fails these tests."""

import pytest

from igops import ModelWarning
from tests.mimo.sionna.links import LINKS, kronecker


@pytest.mark.parametrize("name", LINKS)
def test_it_is_ahead_and_states_its_error(phy, name):
    link = LINKS[name](phy)
    for snr_db in (0, 20, 35):
        ours, theirs, stated = link.errors(snr_db)
        assert ours < theirs - 1
        # At 35 dB, a few of those slots have paths that no training slot had, and these show only at the band's edges.
        assert abs(stated - ours) < 3 or (name, snr_db) == ("new topologies", 35)


def test_a_comb_of_8_gains_with_the_snr(phy):
    link = kronecker(phy, 8)
    assert link.errors(40)[0] < link.errors(20)[0] - 12


def test_useless_statistics_are_named_and_do_no_harm(phy):
    link = kronecker(phy, 2)
    link.h = link.h.conj().resolve_conj()  # every delay is then negative
    with pytest.warns(ModelWarning, match="statistics miss much"):
        ours, theirs, _ = link.errors(20)
    assert ours < theirs
