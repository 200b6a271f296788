import numpy as np
import pytest

from igops.errors import InputError
from igops.mimo import PlanarArray
from igops.mimo.channels.clustered import LOS, NLOS, Rays, draw_rays
from igops.mimo.sionna import MODELS, draw_channels, from_sionna, to_sionna, uplink_for
from tests.mimo.channels.test_clustered import log_spreads, measure_spreads

pytestmark = pytest.mark.usefixtures("phy")
ARRAY = PlanarArray(3, 5, spacing=(0.7, 0.5), polarizations=2)


@pytest.mark.parametrize("model", MODELS)
def test_every_model_draws_paths_that_fade(model):
    channels = draw_channels(model, (2, 3), 2, 4)
    assert (channels.users, channels.snapshots, channels.array) == (2, 4, PlanarArray(2, 3))
    assert 1e-8 < channels.delays[1].max() < 2e-5
    assert not np.allclose(channels.gains[1][0], channels.gains[1][1], rtol=0.1)


@pytest.mark.parametrize(("model", "height"), [("uma", 25), ("umi", 10), ("cdl-d", None)])
def test_a_direct_path_is_a_plane_wave_in_our_antenna_order(model, height):
    channels = draw_channels(model, ARRAY, 3, 6, line_of_sight=True)
    for gains, position in zip(channels.gains, channels.positions, strict=True):
        # CDL-D's direct path leaves 8.5° below the horizon.
        position[2] = -np.tan(np.radians(8.5)) * np.hypot(*position[:2]) if height is None else 1.5 - height
        _, v, u = position / np.linalg.norm(position)
        # Sionna's first row is at the top.
        wave = np.kron(np.exp(-2j * np.pi * 0.7 * u * np.arange(3)), np.exp(1j * np.pi * v * np.arange(5)))
        first = gains[:, 0].reshape(-1, 15)
        assert np.sum(abs(first @ wave.conj()) ** 2) > 0.9 * 15 * np.sum(abs(first) ** 2)


@pytest.mark.parametrize("model", ["uma", "cdl-b"])
def test_the_seed_fixes_the_draw_and_sionnas_stream_goes_on(phy, model):
    phy.config.seed = 1
    expected = phy.mapping.BinarySource()([64])
    phy.config.seed = 1
    first = draw_channels(model, (1, 2), 1, 2, seed=3).gains[0]
    assert phy.mapping.BinarySource()([64]).equal(expected)
    np.testing.assert_array_equal(first, draw_channels(model, (1, 2), 2, 2, seed=3).gains[0])
    assert not np.allclose(first[:, 0], draw_channels(model, (1, 2), 1, 2, seed=4).gains[0][:, 0])


def test_tensors_convert_by_sionnas_antenna_positions_and_frequencies(phy):
    grid = phy.ofdm.ResourceGrid(3, 17, 15e3, 2, 2, 2, (3, 1), True, "kronecker", [1])
    panel = phy.channel.tr38901.AntennaArray(3, 5, "dual", "cross", "omni", 3e9, 0.7, 0.5)
    uplink = uplink_for(grid, panel)
    assert (uplink.array, uplink.users, uplink.subcarriers) == (ARRAY, 4, 12)
    frequencies = phy.channel.subcarrier_frequencies(17, 15e3).numpy()
    np.testing.assert_allclose(uplink.frequencies, frequencies[grid.effective_subcarrier_ind])

    user, polarization, row, column, _ = np.indices((4, 2, 3, 5, 12))
    channels = (1000 * user + 100 * polarization + 10 * row + column).reshape(1, 4, 30, 12) + 0j
    h = to_sionna(channels, grid, panel)
    assert h.shape == (1, 1, 30, 2, 2, 3, 17)
    _, y, z = panel.ant_pos.numpy().T / (299_792_458 / 3e9)
    labels = 2000 + 100 * np.isin(range(30), panel.ant_ind_pol2) + 10 * (z.max() - z) / 0.7 + (y - y.min()) / 0.5
    np.testing.assert_allclose(h[0, 0, :, 1, 0, 2, 3], labels, atol=1e-3)
    np.testing.assert_array_equal(from_sionna(h, grid, panel)[:, 2], channels)

    with pytest.raises(InputError, match="17 or 12"):
        from_sionna(h[..., 1:], grid, panel)
    with pytest.raises(InputError, match=r"\(any, 4, 30, 12\)"):
        to_sionna(channels[0], grid, panel)
    with pytest.raises(InputError, match="2 panels"):
        uplink_for(grid, phy.channel.tr38901.PanelArray(2, 2, "single", "V", "omni", 3e9, num_cols=2))


@pytest.mark.parametrize("scenario", [NLOS, LOS], ids=["NLOS", "LOS"])
def test_built_in_channels_have_sionnas_spreads(phy, rng, scenario):
    import torch

    phy.config.seed = 0
    drops, position = 1000, np.array([200, 0, 1.5])
    antenna = phy.channel.tr38901.Antenna("single", "V", "omni", 4.8e9)
    model = phy.channel.tr38901.UMa(4.8e9, "low", antenna, antenna, "downlink", spec_version="16.1")
    topology = [torch.tensor(part).float().repeat(drops, 1, 1) for part in (position, [0, 0, 25], *[[0] * 3] * 3)]
    model.set_topology(*topology, torch.zeros(drops, 1, dtype=torch.bool), scenario.line_of_sight)
    model.return_rays = True
    rays = model(1, 1.0)[2]
    rice = model._lsp.k_factor.ravel() * scenario.line_of_sight
    sight = draw_rays(rng, LOS, position).angles[:, -1]
    angles = np.degrees([part.reshape(drops, -1).numpy() for part in (rays.aod, rays.aoa, rays.zod, rays.zoa)])
    power, delay = (part.reshape(drops, -1).double().numpy().repeat(20, 1) for part in (rays.powers, rays.delays))
    each = zip(power / 20, rice, delay, angles.swapaxes(0, 1), strict=True)
    theirs = np.log10([measure_spreads(Rays(np.append(p, k), np.append(d, 0), np.c_[a, sight])) for p, k, d, a in each])
    ours = log_spreads(scenario, rng)
    # Three standard errors, at these numbers of drops.
    np.testing.assert_array_less(abs(ours.mean(axis=0) - theirs.mean(axis=0)), 0.16 * theirs.std(axis=0))
    np.testing.assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.12)
    np.testing.assert_allclose(np.corrcoef(ours.T), np.corrcoef(theirs.T), atol=0.16)
