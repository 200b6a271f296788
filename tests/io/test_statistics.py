from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from igops.errors import InputError
from igops.io import load_statistics, save_statistics
from igops.io.formats import open_file
from igops.mimo import ChannelEstimator, PlanarArray, Uplink, clustered_channels, learn, srs_pilots

FIXTURES = Path(__file__).parent / "fixtures"
ARRAY = PlanarArray(1, 2, spacing=(0.8, 0.6), polarizations=2)
UPLINK = Uplink(ARRAY, subcarriers=np.arange(-12, 12), pilots=srs_pilots(2, 24, comb=2))


@pytest.fixture(scope="module", params=["columns", "beams", "paper"])
def statistics(request):
    channels = clustered_channels(ARRAY, 2, 10, seed=0).response(UPLINK, clip=True)
    return learn(UPLINK, channels=channels, kind=request.param, columns_per_user=6)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_round_trip(statistics, suffix, tmp_path):
    save_statistics(tmp_path / f"s{suffix}", statistics)
    loaded = load_statistics(tmp_path / f"s{suffix}")
    assert loaded.uplink == UPLINK
    for name, values in statistics.to_arrays().items():
        assert_array_equal(loaded.to_arrays()[name], values)


@pytest.mark.parametrize("name", ["columns.npz", "beams.mat", "paper.h5"])
def test_files_of_version_1_still_open_and_mean_the_same(name):
    """These files stand for those that users keep. Never write them again."""
    path = FIXTURES / f"version-1-{name}"
    stored = {key: variable.read().squeeze() for key, variable in open_file(path).variables.items()}
    loaded = load_statistics(path)
    assert (loaded.uplink, loaded.kind, loaded.snapshots) == (UPLINK, name.partition(".")[0], 10)
    assert_array_equal(loaded.prior_variance, stored["prior_variance"])

    if "column_vectors" in stored:
        vectors = stored["column_vectors"]
    else:
        # A beam is (polarisation, row beam, column beam), on grids twice as fine as the array.
        across = np.exp(-2j * np.pi * np.outer(np.arange(4) - 2, np.arange(2)) / 4)
        vectors = np.kron(np.eye(2), np.kron(np.ones((2, 1)), across))[stored["column_beams"]]
    delays = np.exp(-2j * np.pi * np.outer(stored["column_taps"], np.arange(-12, 12)) / 48)
    columns = np.einsum("na,nl->aln", vectors, delays * UPLINK.pilots[stored["column_users"]])
    assert_allclose(loaded.operator().todense(), columns.reshape(4 * 24, -1), atol=1e-5)


@pytest.mark.parametrize("name", ["columns.npz", "beams.mat", "paper.h5"])
def test_files_of_version_1_give_the_estimates_of_the_release_that_wrote_them(name):
    statistics = load_statistics(FIXTURES / f"version-1-{name}")
    with np.load(FIXTURES / "version-1-estimates.npz") as saved:
        received, channels = (saved[f"{statistics.kind}_{part}"] for part in ("received", "channels"))
    estimate = ChannelEstimator(statistics).estimate(received, noise_variance=0.1)
    assert_allclose(estimate.channels, channels, atol=1e-4)


def test_a_file_of_version_2_still_opens_and_means_the_same():
    """It has one user who stood still, with a sign on part of the band, and whose timing varied."""
    with np.load(FIXTURES / "version-2-columns.npz") as saved:
        stored = dict(saved)
    loaded = load_statistics(FIXTURES / "version-2-columns.npz")
    assert stored["column_shapes"].any()
    assert stored["timing_spread"].all()
    for name, values in loaded.to_arrays().items():
        assert_array_equal(stored[name], values)
    forms = np.vstack([np.ones(48), stored["shapes"]])[stored["column_shapes"]]
    delays = np.exp(-2j * np.pi * np.outer(stored["column_taps"], np.arange(48)) / 96) * forms
    columns = np.einsum("na,nl->aln", stored["column_vectors"], delays * stored["pilots"][stored["column_users"]])
    assert_allclose(loaded.operator().todense(), columns.reshape(2 * 48, -1), atol=1e-5)


@pytest.mark.parametrize("suffix", [".mat", ".h5"])
def test_forms_and_timing_survive_each_format(suffix, tmp_path):
    statistics = load_statistics(FIXTURES / "version-2-columns.npz")
    save_statistics(tmp_path / f"s{suffix}", statistics)
    loaded = load_statistics(tmp_path / f"s{suffix}").to_arrays()
    for name, values in statistics.to_arrays().items():
        assert_array_equal(loaded[name], values)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "version 3, newer than the 2.*Upgrade"),
        ({"format_version": 0}, "no valid 'format_version'"),
        ({"format_version": None}, "not a statistics file"),
        ({"pilots": None}, r"s\.npz: .*'pilots'"),
        ({"prior_variance": np.array([{}])}, "pickled"),
        ({"unexplained_power": [np.nan, 0]}, "NaN"),
        ({"array": [3, 3, 3]}, "'array'"),
    ],
)
def test_faults(statistics, change, message, tmp_path):
    save_statistics(tmp_path / "s.npz", statistics)
    with np.load(tmp_path / "s.npz") as saved:
        arrays = dict(saved) | change
    np.savez(tmp_path / "s.npz", **{name: value for name, value in arrays.items() if value is not None})
    with pytest.raises(InputError, match=message):
        load_statistics(tmp_path / "s.npz")
