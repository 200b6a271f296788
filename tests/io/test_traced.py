"""Ray-traced scenes, beside the frequency responses that their own packages work out."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from igops import InputError, PlanarArray, Uplink, nmse_db
from igops.cli import main
from igops.io import read_channels

CARRIER, TONES = 3.5e9, 30e3 * np.arange(48)
ARRAY = PlanarArray(2, 4, spacing=(0.7, 0.5), polarizations=2)
# Sionna counts by polarisation, then by column, then from the top down.
SIONNAS = [polarization * 8 + column * 2 + 1 - row for polarization, row, column in np.ndindex(2, 2, 4)]
SOLVER = {"max_depth": 2, "los": True, "specular_reflection": True, "refraction": False, "samples_per_src": 10**4}


def trace(rt, places, *, uplink=False, synthetic=True, panel=True):
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = CARRIER
    single = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    station = rt.PlanarArray(num_rows=2, num_cols=4, vertical_spacing=0.7, pattern="iso", polarization="cross")
    scene.tx_array, scene.rx_array = (station if panel else single, single)[:: -1 if uplink else 1]
    scene.add((rt.Receiver if uplink else rt.Transmitter)("station", [-30, 1, 12]))
    for number, place in enumerate(places):
        scene.add((rt.Transmitter if uplink else rt.Receiver)(f"user{number}", place, velocity=[1 + number, 2, 0]))
    return scene, rt.PathSolver()(scene, synthetic_array=synthetic, **SOLVER)


def response(paths):
    return paths.response(Uplink(paths.array, paths.users, subcarriers=48), normalize=False)


def assert_alike(found, expected):
    """Compare (snapshot, user, antenna, subcarrier) channels, but for one phase of each user."""
    turn = np.exp(1j * np.angle(np.einsum("skal,skal->k", expected, found.conj())))
    # Single precision holds the carrier's phase over 100 m to about 1e-3.
    assert nmse_db(found * turn[:, None, None] / abs(expected).max(), expected / abs(expected).max()) < -45


@pytest.mark.parametrize(("uplink", "synthetic"), [(False, True), (True, True), (False, False)])
def test_sionna_rt(tracers, tmp_path, uplink, synthetic):
    _, paths = trace(tracers.rt, [[10, 3, 1.5], [25, -4, 1.5]], uplink=uplink, synthetic=synthetic)
    timing = {"sampling_frequency": 200, "num_time_steps": 6, "out_type": "numpy"}
    theirs = paths.cfr(TONES, **timing)
    theirs = (theirs[0, :, :, 0].swapaxes(0, 1) if uplink else theirs[:, 0, 0])[:, SIONNAS].transpose(2, 0, 1, 3)
    found = read_channels(paths, snapshots=6)
    assert (found.array, found.snapshot_interval) == (ARRAY, 5e-3)
    assert_alike(response(found), theirs)

    a, tau = paths.cir(**timing)
    assert_alike(response(read_channels((a, tau), array=ARRAY)), theirs)
    np.savez(tmp_path / "cir.npz", a=a, tau=tau, sampling_frequency=200)
    np.savez(tmp_path / "bare.npz", a=paths.a, tau=paths.tau, doppler=paths.doppler, frequency=CARRIER)
    for name in ("cir.npz", "bare.npz"):
        found = read_channels(tmp_path / name, array=ARRAY, snapshots=6)
        assert found.snapshot_interval == 5e-3
        assert_alike(response(found), theirs)


def test_a_trace_for_each_snapshot_keeps_the_drift_in_delay(tracers):
    runs = [trace(tracers.rt, [[x, 3, 1.5]])[1] for x in (10, 13)]
    first = np.ravel([delays[delays > 0].min() for delays in (np.array(run.tau) for run in runs)])
    delays = read_channels(runs).delays[0]
    assert_allclose([delays[0].min(), delays[1][delays[1] > 0].min()], first - first[0], atol=1e-12)


def test_commands_take_saved_paths(tracers, tmp_path, capsys):
    _, paths = trace(tracers.rt, [[10, 3, 1.5], [25, -4, 1.5]])
    a, tau = paths.cir(out_type="numpy")
    np.savez(file := tmp_path / "scene.npz", a=a, tau=tau, doppler=paths.doppler)
    system = [str(file), "--array=2x4", "--polarizations=2", "--subcarriers=96"]
    assert main(["evaluate", *system, "--track", "--snapshots=20", "--snr=10", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["results"][-1]["predicted_nmse_db"] < -15
    assert main(["learn", *system, "--snapshots=10", "-o", str(tmp_path / "stats.npz")]) == 0


@pytest.fixture(scope="module")
def scenario(tracers, tmp_path_factory):
    """A street of 4 × 3 points, 0.5 m apart, as DeepMIMO converts it, and DeepMIMO's own channels."""
    from deepmimo.exporters.sionna_exporter import sionna_exporter

    deepmimo, folder = tracers.deepmimo, tmp_path_factory.mktemp("deepmimo")
    scene, paths = trace(tracers.rt, [[10 + x / 2, 2 + y / 2, 1.5] for y, x in np.ndindex(3, 4)], panel=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        unused = {"diffuse_reflection": False, "synthetic_array": True, "max_num_paths_per_src": 10**6, "seed": 0}
        sionna_exporter(scene, paths, SOLVER | unused, "street")
        deepmimo.convert("street", overwrite=True, vis_scene=False)
        dataset, settings = deepmimo.load("street"), deepmimo.ChannelParameters()
    settings.bs_antenna.shape = [4, 2]
    settings.ofdm.subcarriers, settings.ofdm.bandwidth, settings.ofdm.selected_subcarriers = (
        48,
        48 * 30e3,
        np.arange(48),
    )
    first = np.nanmin(dataset.delay, axis=1)[:, None, None]
    channels = dataset.compute_channels(settings)[:, 0] * np.sqrt(48) * np.exp(2j * np.pi * first * TONES)
    return folder / "deepmimo_scenarios/street", channels


def test_deepmimo_users_by_index(scenario):
    folder, theirs = scenario
    paths = read_channels(folder, array=(2, 4), points=[7, 0])
    assert_allclose(paths.positions, [[11.5, 2.5, 1.5], [10, 2, 1.5]])
    assert nmse_db(1e3 * response(paths), 1e3 * theirs[None, [7, 0]]) < -60


def test_deepmimo_users_along_a_route(scenario):
    folder, theirs = scenario
    paths = read_channels(folder, array=(2, 4), route=[[0, 3], "10,3:10,2"], snapshots=301)
    assert_allclose(paths.speeds, [1, 2 / 3])
    found = 1e3 * response(paths)[:, :1]
    assert nmse_db(found[0], 1e3 * theirs[:1]) < -60
    # Halfway between two points, the paths of one take over from those of the other, and must agree with them.
    steps = [nmse_db(now, before) for now, before in zip(found[1:], found, strict=False)]
    assert max(steps) < np.median(steps) + 3


def test_commands_take_a_scenario(scenario, capsys):
    system = [str(scenario[0]), "--array=2x4", "--subcarriers=96", "--snr=10", "--json"]
    for more in (
        ["--points=0,11", "--split=auto"],
        ["--route=0:3", "--route=8:0", "--track", "--speed=3", "--snapshots=20"],
    ):
        assert main(["evaluate", *system, *more]) == 0
        assert json.loads(capsys.readouterr().out)["results"][-1]["nmse_db"] < -15


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "either --points"),
        ({"points": "12"}, "from 0 to 11"),
        ({"points": 0, "station": 1}, "from 0 to 0"),
        ({"points": 0, "array": None}, "Give --array"),
        ({"route": "0:99"}, "two or more different stops"),
        ({"route": "10,2:20,2"}, "no points"),
        ({"route": "0:1", "speed": 10}, "Ask for fewer"),
    ],
)
def test_a_wrong_pick_is_named(scenario, options, words):
    with pytest.raises(InputError, match=words):
        read_channels(scenario[0], **{"array": (2, 4)} | options)


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((2, 1, 3, 8, 5, 1), {}, "3 base stations"),
        ((2, 2, 1, 8, 5, 1), {}, "--user-antenna"),
        ((2, 1, 1, 6, 5, 1), {}, "Check --array"),
        ((2, 1, 1, 8, 5, 1), {"array": None}, "Give --array"),
        ((2, 1, 1, 8, 0, 1), {}, "no path"),
    ],
)
def test_saved_paths_that_leave_a_doubt_are_refused(shape, options, words):
    with pytest.raises(InputError, match=words):
        read_channels((np.ones(shape, complex), np.zeros(shape[:5:2])), **{"array": (2, 4)} | options)
