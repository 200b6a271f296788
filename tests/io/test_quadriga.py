import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from igops.arrays import gaussian
from igops.errors import IgopsWarning, InputError
from igops.io import read_channels
from igops.io.antennas import order_from_positions
from igops.io.formats.variable import in_memory
from igops.mimo import PlanarArray, Uplink
from tests.io import savers
from tests.io.savers import CARRIER, SAVERS


def user(seed=0, polarizations=1, snapshots=4):
    """Return QuaDRiGa's variables for a 2x3 array, and the gains and delays that they stand for."""
    rng = np.random.default_rng(seed)
    positions, ours = savers.element_positions(2, 3, polarizations)
    gains, delays = gaussian(rng, (snapshots, 5, len(ours))), 1e-6 * rng.random((snapshots, 5))
    return ({"coeff": gains[..., ours].T[None], "delay": delays.T, "element_position": positions}, gains, delays)


def assert_reads(path, seeds=(0,), snapshots=4, **options):
    paths = read_channels(path, **options)
    assert (paths.array, paths.users) == (PlanarArray(2, 3), len(seeds))
    for number, seed in enumerate(seeds):
        _, gains, delays = user(seed, snapshots=snapshots)
        assert_array_equal(paths.gains[number], gains)
        assert_array_equal(paths.delays[number], delays)


@pytest.mark.parametrize("form", [form for form in SAVERS if form != "npy"])
@pytest.mark.parametrize("snapshots", [1, 4])
def test_every_format(form, snapshots, file):
    SAVERS[form](file, user(snapshots=snapshots)[0])
    assert_reads(file, snapshots=snapshots)


@pytest.mark.parametrize("name", ["v6", "v7", "struct", "uplink", "one-snapshot", "octave-text"])
def test_saved_forms_give_the_formula_of_the_raw_file(name, data):
    raw = scipy.io.loadmat(data / "saved-forms/v6.mat")
    phases = np.exp(-2j * np.pi * 30e3 * np.arange(120) * raw["delay"][..., None])
    down_columns = np.einsum("aps,psl->sal", raw["coeff"][0], phases)
    expected = down_columns.reshape(4, 4, 2, 120).transpose(0, 2, 1, 3).reshape(4, 8, 120)
    paths = read_channels(data / f"saved-forms/{name}.mat")
    assert (paths.array, paths.snapshots) == (PlanarArray(2, 4), 1 if name == "one-snapshot" else 4)
    response = paths.response(Uplink(paths.array, 1), normalize=False)[:, 0]
    assert_allclose(response, expected[: paths.snapshots], atol=1e-5 * np.abs(expected).max())


def test_the_full_set(data):
    paths = read_channels(data / "quadriga-uma-nlos")
    raw = scipy.io.loadmat(data / "quadriga-uma-nlos/user10.mat")
    assert (paths.array, paths.users, paths.snapshots) == (PlanarArray(8, 16), 24, 100)
    assert_array_equal(paths.gains[9][:, :, 2 * 16 + 5], raw["coeff"][0, 5 * 8 + 2].T)
    assert_array_equal(paths.positions[9], raw["position"][:, 0])


def test_a_folder_sorts_naturally_and_passes_over_other_files(tmp_path):
    for seed, name in enumerate(["user1.mat", "User2.MAT", "user10.mat"]):
        savers.mat5(tmp_path / name, user(seed)[0])
    savers.mat5(tmp_path / "layout.mat", {"height": 25.0})
    (tmp_path / "._user1.mat").write_bytes(b"\0\5")
    (tmp_path / "notes.txt").write_text("UMa")
    assert_reads(tmp_path, (0, 1, 2))


def test_a_folder_with_mixed_names_says_so(tmp_path):
    for name in ["user1.mat", "user1 copy.mat"]:
        savers.mat5(tmp_path / name, user()[0])
    with pytest.warns(IgopsWarning, match="named in several ways"):
        read_channels(tmp_path)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ({"height": 25.0}, "user2.mat has no 'coeff'"),
        (user(snapshots=3)[0], r"user2.mat has 3 snapshots and .*user1.mat has 4"),
        (user(polarizations=2)[0], "must share one array"),
    ],
)
def test_a_folder_whose_users_disagree(second, message, tmp_path):
    with pytest.raises(InputError, match=r"has no \.mat"):
        read_channels(tmp_path)
    savers.mat5(tmp_path / "user1.mat", user()[0])
    savers.mat5(tmp_path / "user2.mat", second)
    with pytest.raises(InputError, match=message):
        read_channels(tmp_path)


@pytest.mark.parametrize("form", ["mat-v7", "mat-v7.3", "octave-text"])
def test_a_struct_array_is_one_user_an_element(form, file):
    users = [user(seed)[0] for seed in range(11)]
    positions = [item.pop("element_position") for item in users][-1]
    SAVERS[form](file, {"ch": users, "bs": {"element_position": positions}})
    assert_reads(file, range(11))


def test_cell_arrays(file):
    cells = {name: np.empty(2, object) for name in ("coeff", "delay")}
    for name, cell in cells.items():
        cell[:] = [user(0)[0][name], user(1)[0][name]]
    savers.mat5(file, user()[0] | cells)
    assert_reads(file, (0, 1))


def test_two_sets_of_channels_need_the_variable_option(file):
    savers.mat5(file, {"los": user(0)[0], "nlos": user(1)[0]})
    with pytest.raises(InputError, match=r"los, nlos. Name one with --variable"):
        read_channels(file)
    assert_reads(file, (1,), variable="nlos")


def test_other_names_split_parts_and_a_delay_for_each_antenna(file):
    coeff, delay, positions = user()[0].values()
    tau = np.broadcast_to(delay, coeff.shape)
    savers.mat5(file, {"h_re": coeff.real, "h_im": coeff.imag, "tau": tau, "element_position": positions.T})
    assert_reads(file)


def test_a_user_with_two_antennas(file):
    variables = user()[0]
    savers.mat5(file, variables | {"coeff": np.concatenate([2 * variables["coeff"], variables["coeff"]])})
    with pytest.raises(InputError, match=r"2 antennas at the user.*--user-antenna"):
        read_channels(file)
    assert_reads(file, user_antenna=1)


def test_without_positions_the_antenna_order_must_be_given(file):
    savers.mat5(file, {name: user()[0][name] for name in ("coeff", "delay")})
    with pytest.raises(InputError, match=r"ambiguous.*--antenna-order"):
        read_channels(file, array=(2, 3))
    assert_reads(file, array=(2, 3), antenna_order="quadriga")


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("delay", lambda delay: delay * 1e9, "in seconds"),
        ("delay", lambda delay: delay.T, "5 paths and 4 snapshots"),
        ("delay", None, "no 'delay'"),
        ("coeff", lambda coeff: coeff * np.nan, "NaN"),
        ("coeff", lambda coeff: coeff[:, :4], "6 antennas at one end"),
        ("element_position", lambda points: points[:2], "must be 3 × antenna"),
        ("element_position", lambda points: points + 0.01 * np.eye(3, 6), "not a uniform rectangular grid"),
        ("element_position", lambda points: 0 * points, "not a uniform rectangular grid"),
    ],
)
def test_faults(name, change, message, file):
    variables = user()[0]
    value = variables.pop(name)
    savers.mat5(file, variables | ({name: change(value)} if change else {}))
    with pytest.raises(InputError, match=message):
        read_channels(file)


def test_the_array_option_must_agree_with_the_positions(file):
    savers.mat5(file, user()[0])
    with pytest.raises(InputError, match="describes a 2x3 array, not 3x2"):
        read_channels(file, array=(3, 2))


@given(
    rows=st.integers(1, 8),
    columns=st.integers(1, 16),
    polarizations=st.integers(1, 2),
    spacing=st.sampled_from([(0.5, 0.5), (0.8, 0.5), (0.5, 0.7), (4.0, 0.5)]),
    turn=st.tuples(st.floats(-80, 80), st.floats(-20, 20)),
    seed=st.integers(0, 99),
)
def test_positions_give_the_array_however_it_is_turned_or_listed(rows, columns, polarizations, spacing, turn, seed):
    positions, ours = savers.element_positions(rows, columns, polarizations, spacing)
    positions = Rotation.from_euler("ZY", turn, degrees=True).as_matrix() @ positions + [[0], [0], [25]]
    sites = np.random.default_rng(seed).permutation(rows * columns)
    listed = (sites[:, None] * polarizations + np.arange(polarizations)).ravel()
    array, antennas = order_from_positions(in_memory("", "", positions[:, listed].astype("f4")), CARRIER)
    assert array.shape == (polarizations, rows, columns)
    assert array.spacing == (spacing[0] if rows > 1 else 0.5, spacing[1] if columns > 1 else 0.5)
    assert_array_equal(ours[listed][antennas], np.arange(array.antennas))


@pytest.mark.parametrize("polarizations", [1, 2])
@pytest.mark.parametrize("stored_positions", [True, False])
def test_files_that_quadriga_lib_writes(polarizations, stored_positions, rng, tmp_path):
    library = pytest.importorskip("quadriga_lib")
    path = str(tmp_path / "drop.hdf5")
    panel = library.arrayant.generate("3gpp", freq=CARRIER, M=2, N=3, pol=polarizations, res=30)
    ours = savers.element_positions(2, 3, polarizations)[1]
    library.channel.hdf5_create_file(path, 8)
    written = {}
    for slot in (5, 1):  # out of order, with a number of paths that changes and a delay for each antenna
        coeff = [gaussian(rng, (1, len(ours), paths)) for paths in (3, slot)]
        written[slot] = coeff, [1e-6 * rng.random(part.shape) for part in coeff]
        channel = {"coeff": coeff, "delay": written[slot][1], "center_frequency": np.array([CARRIER])}
        channel |= {"rx_position": np.full((3, 1), float(slot)), "tx_position": np.zeros((3, 1))}
        extras = {"element_position": panel["element_pos"]} if stored_positions else None
        library.channel.hdf5_write_channel(path, channel, par=extras, ix=slot)

    array = PlanarArray(2, 3, polarizations=polarizations)
    paths = read_channels(path, **{} if stored_positions else {"array": array, "antenna_order": "quadriga"})
    assert paths.array == array
    assert_array_equal(paths.positions[:, 0], [1, 5])
    response = paths.response(Uplink(array, 2), normalize=False)
    for number, slot in enumerate((1, 5)):
        for snapshot, (coeff, delay) in enumerate(zip(*written[slot], strict=True)):
            phases = np.exp(-2j * np.pi * 30e3 * np.arange(120) * delay[0, ..., None])
            assert_allclose(response[snapshot, number, ours], np.einsum("ap,apl->al", coeff[0], phases), atol=1e-4)


def test_quadriga_lib_with_a_single_snapshot(rng, tmp_path):
    library, path = pytest.importorskip("quadriga_lib"), str(tmp_path / "one.hdf5")
    coeff, delay = gaussian(rng, (1, 4, 3)), 1e-6 * rng.random((1, 1, 3))
    channel = {"coeff": [coeff], "delay": [delay], "rx_position": np.ones((3, 1)), "tx_position": np.zeros((3, 1))}
    library.channel.hdf5_write_channel(path, channel | {"center_frequency": np.array([CARRIER])})
    paths = read_channels(path, array=(1, 4))
    assert_allclose(paths.gains[0], coeff.mT, rtol=1e-6)
    assert_allclose(paths.delays[0], delay[0], rtol=1e-6)


def mat_save(dimensions=(2, 1, 1, 1)):
    variables = {"ChannelDims": np.array(dimensions), "Order": np.arange(1, 3)}
    for number in (1, 2):
        own = user(number)[0]
        variables |= {f"channel_{number:05}_Coeffs": own["coeff"], f"channel_{number:05}_Delays": own["delay"]}
    return variables


@pytest.mark.parametrize("form", ["mat-v6", "mat-v7.3"])
def test_what_mat_save_writes(form, file):
    SAVERS[form](file, mat_save())
    assert_reads(file, (1, 2), array=(2, 3))
    with pytest.warns(IgopsWarning, match="taken as 1x6"):
        assert read_channels(file).users == 2
    SAVERS[form](file, mat_save((2, 2, 1, 1)))
    with pytest.raises(InputError, match="several base stations"):
        read_channels(file)


def test_users_between_other_files_are_not_taken_for_snapshots(tmp_path):
    for name in ("about", "array", "zones"):
        savers.mat5(tmp_path / f"{name}.mat", {"height": 25.0})
    for number in (1, 2):
        savers.mat5(tmp_path / f"link{number}.mat", user(number)[0])
    assert_reads(tmp_path, (1, 2))
