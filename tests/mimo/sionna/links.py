"""Links in which a channel estimator can lose to least squares. Only Sionna makes their data."""

import numpy as np

import igops.mimo.sionna as bridge

CARRIER = 3.5e9


class Link:
    """Users of a 2x4 dual-polarised array, whose channels ``draw`` gives for a batch."""

    def __init__(self, phy, grid, peers, model="cdl", offset=0.0, normalize=True, training=60, seed=0):
        import torch

        phy.config.seed = seed
        self.phy, self.grid, self.peers, self.normalize = phy, grid, peers, normalize
        models = phy.channel.tr38901
        self.station = models.AntennaArray(2, 4, "dual", "cross", "38.901", CARRIER)
        user = models.AntennaArray(1, grid.num_streams_per_tx, "single", "V", "omni", CARRIER)
        if model == "umi":
            self.models = models.UMi(CARRIER, "low", user, self.station, "uplink", False, False)
        else:
            names = "BCA" * grid.num_tx
            self.models = [
                models.CDL(name, 3e-7, CARRIER, user, self.station, "uplink") for name in names[: grid.num_tx]
            ]
        self.estimator = bridge.IGChannelEstimator.from_channels(grid, self.station, self.draw(training))
        seconds = np.arange(grid.num_ofdm_symbols) * grid.ofdm_symbol_duration
        turns = np.exp(2j * np.pi * np.outer(np.resize(offset, grid.num_tx), seconds))
        self.h = self.draw(6) * torch.as_tensor(turns[:, None, :, None], dtype=grid.cdtype)

    def draw(self, batch):
        import torch

        channel = self.phy.channel
        if isinstance(self.models, list):
            return torch.cat([channel.GenerateOFDMChannel(own, self.grid, True)(batch) for own in self.models], 3)
        self.models.reset_topology()
        self.models.set_topology(
            *channel.gen_single_sector_topology(batch, self.grid.num_tx, "umi", max_ut_velocity=3.0)
        )
        return channel.GenerateOFDMChannel(self.models, self.grid, self.normalize)(batch)

    def errors(self, snr_db):
        """Return our NMSE, that of the best of the peers, and the one that we state, in decibels."""
        import torch

        phy, grid, noise = self.phy, self.grid, torch.tensor(10 ** (-snr_db / 10))
        data = phy.mapping.QAMSource(2)([len(self.h), grid.num_tx, grid.num_streams_per_tx, grid.num_data_symbols])
        y = phy.channel.ApplyOFDMChannel()(phy.ofdm.ResourceGridMapper(grid)(data), self.h, noise)
        exact = phy.ofdm.RemoveNulledSubcarriers(grid)(self.h)
        found, variance = self.estimator(y, noise)
        ours, *theirs = (
            (own - exact).abs().square().mean() for own in [found, *(peer(y, noise)[0] for peer in self.peers)]
        )
        return 10 * np.log10(np.array([ours, min(theirs), variance.mean()]) / float(exact.abs().square().mean()))


def kronecker(phy, users, tones=96, symbols=(2, 11), **options):
    grid = phy.ofdm.ResourceGrid(
        14, tones, 30e3, users, 1, tones // 14, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=list(symbols)
    )
    return Link(
        phy, grid, [phy.ofdm.LSChannelEstimator(grid, kind) for kind in ("nn", "lin", "lin_time_avg")], **options
    )


def pusch(phy, ports, length, more, **options):
    configs = []
    for port in ports:
        configs.append(config := phy.nr.PUSCHConfig())
        config.carrier.subcarrier_spacing, config.carrier.n_size_grid = 30, 8
        config.dmrs.length, config.dmrs.additional_position, config.dmrs.dmrs_port_set = length, more, [port]
    grid = phy.nr.PUSCHTransmitter(configs).resource_grid
    peers = [phy.nr.PUSCHLSChannelEstimator(grid, length, more, 2, kind) for kind in ("nn", "lin", "lin_time_avg")]
    return Link(phy, grid, peers, **options)


LINKS = {
    "carrier offset": lambda phy: kronecker(phy, 2, offset=300),
    "offsets that differ": lambda phy: pusch(phy, [0, 1, 2], 1, 1, offset=[300, -200, 50]),
    "double symbols": lambda phy: pusch(phy, [0, 1, 4, 5], 2, 0),
    "two double symbols": lambda phy: pusch(phy, [0, 2, 4, 7], 2, 1, offset=[100, -100]),
    "new topologies": lambda phy: kronecker(phy, 4, model="umi"),
    "new topologies, one user": lambda phy: kronecker(phy, 1, model="umi"),
    "comb 8": lambda phy: kronecker(phy, 8),
}
