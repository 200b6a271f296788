import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from igops import InputError, Sounding, SrsResource, srs_pilots
from igops.io import read_sounding
from igops.mimo.system.srs import base_sequence
from igops.mimo.system.srs_tables import BANDWIDTHS


def first_blocks(sounding, count):
    return [int(np.flatnonzero(sent[0])[0]) // 12 for sent in sounding.pilots(0, count)]


def gold(seed, count):
    """§5.2.1, as it is written."""
    first, second = [1] + [0] * 30, [seed >> k & 1 for k in range(31)]
    for n in range(1600 + count):
        first.append((first[n + 3] + first[n]) % 2)
        second.append(sum(second[n : n + 4]) % 2)
    return (np.array(first) + second)[1600 : 1600 + count] % 2


def test_the_plain_resource_is_that_of_srs_pilots():
    resource = SrsResource(comb_offset=1, cyclic_shift=5, sequence_id=37)
    assert_allclose(
        Sounding([resource], 3276).pilots(0, 1)[0, :, :3264],
        srs_pilots(1, 3264, comb=4, comb_offset=1, cyclic_shift=5, group=7),
    )


def test_four_hops_of_a_full_carrier():
    sounding = Sounding([SrsResource(c_srs=61, b_srs=2, periodicity=10)], 3264)
    assert first_blocks(sounding, 5) == [0, 136, 68, 204, 0]
    assert_allclose(np.diff(sounding.times(0, 3)), 5e-3)


@given(st.integers(0, 63), st.integers(0, 3), st.integers(0, 3), st.integers(0, 67), st.integers(0, 50))
def test_positions_follow_the_formula_and_cover_the_hopping_band(c_srs, b_srs, b_hop, n_rrc, count):
    widths = BANDWIDTHS[c_srs]
    parts = [1] + [widths[b - 1] // widths[b] for b in (1, 2, 3)]
    block = 1
    for b in range(b_srs + 1):
        before, hop = math.prod(parts[b_hop + 1 : b]), 0
        if b > b_hop and parts[b] % 2:
            hop = parts[b] // 2 * (count // before)
        elif b > b_hop:
            hop = parts[b] // 2 * (count % (before * parts[b]) // before) + count % (before * parts[b]) // (2 * before)
        block += widths[b] * ((hop + 4 * n_rrc // widths[b]) % parts[b])
    resource = SrsResource(c_srs=c_srs, b_srs=b_srs, b_hop=b_hop, freq_domain_position=n_rrc, freq_domain_shift=1)
    sounding = Sounding([resource], 3276)
    assert_array_equal(np.flatnonzero(sounding.pilots(count, count + 1)), 12 * block + 4 * np.arange(3 * widths[b_srs]))
    assert np.count_nonzero(sounding.uplink((1, 2)).pilots) == 3 * widths[min(b_hop, b_srs)]


def test_repeated_symbols_stay_on_their_hop():
    resource = SrsResource(c_srs=4, b_srs=2, nrof_symbols=4, repetition_factor=2, start_position=5, offset=7)
    sounding = Sounding([resource], 192)
    assert first_blocks(sounding, 8) == [0, 0, 8, 8, 4, 4, 12, 12]
    assert_array_equal(sounding.places(2, 6), [[7, 7, 47, 47], [10, 11, 8, 9]])


@pytest.mark.parametrize("hopping", ["groupHopping", "sequenceHopping"])
def test_groups_and_sequences_hop_with_the_slot_of_the_frame(hopping):
    resource = SrsResource(group_or_sequence_hopping=hopping, sequence_id=411, periodicity=8, offset=3)
    bits = gold(411, 8 * 280)
    for number, sent in enumerate(Sounding([resource], 288).pilots(0, 6)):
        symbol = (3 + 8 * number) % 20 * 14 + 13
        step = sum(bits[8 * symbol + m] * 2**m for m in range(8)) * (hopping == "groupHopping")
        assert_allclose(sent[0, ::4], base_sequence(72, (411 + step) % 30, bits[symbol] * (hopping != "groupHopping")))


def test_the_pseudo_random_sequence_is_sionnas(phy):
    from sionna.phy.nr.utils import generate_prng_seq

    assert_array_equal(gold(411, 500), generate_prng_seq(500, 411))


@pytest.mark.parametrize(
    ("comb", "ports", "shift", "shifts", "offsets"),
    [
        (2, 2, 5, [5, 1], [1, 1]),
        (4, 4, 2, [2, 5, 8, 11], [1, 1, 1, 1]),
        (4, 4, 7, [7, 10, 1, 4], [1, 3, 1, 3]),
        (2, 4, 4, [4, 6, 0, 2], [1, 0, 1, 0]),
        (8, 4, 1, [1, 1, 4, 4], [1, 5, 1, 5]),
    ],
)
def test_the_ports_shifts_and_combs(comb, ports, shift, shifts, offsets):
    resource = SrsResource(nrof_srs_ports=ports, transmission_comb=comb, comb_offset=1, cyclic_shift=shift)
    uplink = Sounding([resource], 288).uplink((1, 2))
    assert_allclose(
        uplink.pilots, srs_pilots(ports, 288, comb=comb, comb_offset=offsets, cyclic_shift=shifts, group=0), atol=1e-9
    )
    assert_array_equal(uplink.terminals, 0)


def test_a_system_file_takes_the_standards_names(tmp_path):
    (path := tmp_path / "cell.toml").write_text("""
        subcarriers = 288
        [[srs.resource]]
        srs-ResourceId = 0
        nrofSRS-Ports = "ports4"
        transmissionComb.n4 = { combOffset-n4 = 3, cyclicShift-n4 = 2 }
        resourceMapping = { startPosition = 3, nrofSymbols = "n2", repetitionFactor = "n2" }
        resourceType.periodic.periodicityAndOffset-p.sl20 = 9
        [[srs.resource]]
        c_srs = 3
        freqDomainShift = 8
        sequenceId = 12
    """)
    first, second = read_sounding(path).resources
    mapping = {"start_position": 3, "nrof_symbols": 2, "repetition_factor": 2, "periodicity": 20, "offset": 9}
    assert first == SrsResource(nrof_srs_ports=4, comb_offset=3, cyclic_shift=2, c_srs=6, **mapping)
    assert second == SrsResource(c_srs=3, freq_domain_shift=8, sequence_id=12)
    for line, words in [("b-hopp = 1", "b_hop"), ("cSRS = 1", "twice"), ("combOffset = 4", "Resource 1.*0 to 3")]:
        (wrong := tmp_path / "wrong.toml").write_text(path.read_text() + line)
        with pytest.raises(InputError, match=words):
            read_sounding(wrong)


def test_a_resource_beyond_the_band_is_refused():
    with pytest.raises(InputError, match="reaches resource block 26"):
        Sounding([SrsResource(c_srs=6, freq_domain_shift=2)], 288)
