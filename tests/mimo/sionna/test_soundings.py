"""A tracker's statistics in the block, on Sionna's own PUSCH. Any warning fails these tests."""

import numpy as np
import pytest

import igops.mimo.sionna as bridge
from tests.mimo.grants import NOISE, USERS, granted, sinr_db, sounded


@pytest.mark.parametrize("hops", [1, 3])
@pytest.mark.parametrize("adapt", [False, True])
def test_it_closes_most_of_the_gap_from_least_squares_to_perfect_knowledge(phy, hops, adapt):
    import torch

    phy.config.seed, configs = 0, [phy.nr.PUSCHConfig(), phy.nr.PUSCHConfig()]
    for port, config in enumerate(configs):
        config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, 16
        config.dmrs.additional_position, config.dmrs.dmrs_port_set = 1, [port]
    transmitter, (statistics, later) = phy.nr.PUSCHTransmitter(configs), sounded(hops)
    grid, channels = transmitter.resource_grid, granted(later, slice(120, 312))
    y = phy.channel.ApplyOFDMChannel()(transmitter(1)[0], bridge.to_sionna(channels[None], grid, (4, 4)), NOISE)

    def found(estimator):
        h_hat, variance = estimator(y, torch.tensor(NOISE))
        return bridge.from_sionna(h_hat, grid, (4, 4))[0, 6], float(variance.mean())

    statistics = statistics.for_grant(bridge.uplink_for(grid, (4, 4)), users=USERS, first_subcarrier=-168)
    ours, stated = found(bridge.IGChannelEstimator(grid, statistics, adapt=adapt))
    peers = [phy.nr.PUSCHLSChannelEstimator(grid, 1, 1, 2, kind) for kind in ("nn", "lin", "lin_time_avg")]
    plain, perfect = max(sinr_db(channels, found(peer)[0]) for peer in peers), sinr_db(channels, channels)
    assert perfect - sinr_db(channels, ours) < (perfect - plain) / 4
    assert abs(10 * np.log10(stated / np.mean(np.abs(ours - channels) ** 2))) < 3
