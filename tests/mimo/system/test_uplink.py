import math
import pickle

import numpy as np
import pylops
import pytest
from hypothesis import given
from hypothesis import strategies as st

from igops.arrays import gaussian
from igops.errors import InputError
from igops.mimo import PlanarArray, Uplink


def steering_matrix(count, fine, spacing=0.5):
    cosines = (2 * np.arange(count * fine) - count * fine) / (count * fine)
    return np.exp(-2j * np.pi * spacing * np.outer(np.arange(count), cosines))


def paper_matrices(rows, columns, users, subcarriers, fine, per_root, fft_size, prefix):
    """V, U and the pilots of the paper's section V, with its indices from 1."""
    V = np.kron(steering_matrix(rows, fine[0]), steering_matrix(columns, fine[1]))
    bins = fine[2] * subcarriers
    taps = math.ceil(bins * prefix / fft_size)
    number = np.arange(1, subcarriers + 1)
    prime = max(p for p in range(2, subcarriers) if all(p % f for f in range(2, p)))

    def u(r):
        return np.exp(-2j * np.pi * (number - 1) * (r - 1) / bins)

    pilots = []
    for k in range(1, users + 1):
        q, p = (k - 1) // per_root + 1, (k - 1) % per_root + 1
        pilots.append(np.exp(-1j * np.pi * (q - 1) * number * (number - 1) / prime) * u((p - 1) * taps + 1))
    return V, np.column_stack([u(r) for r in range(1, taps + 1)]), np.array(pilots)


def check_operator(uplink, V, delays, pilots, rng, **options):
    """Hold operator, channels and receive against Y = Σ V H_k U_kᵀ diag(x_k)."""
    power = rng.random((len(pilots), V.shape[1], delays[0].shape[1]))
    power[(power < 0.6) & (power < power.max())] = 0
    dense = np.hstack([np.kron(V, x[:, None] * U) for x, U in zip(pilots, delays, strict=True)])
    dense = dense[:, power.ravel() > 0]
    A = uplink.operator(power, **options)
    assert isinstance(A, pylops.LinearOperator)
    h, y = gaussian(rng, (dense.shape[1], 2)), gaussian(rng, (len(dense),))
    np.testing.assert_allclose(A @ h, dense @ h, atol=1e-9)
    np.testing.assert_allclose(A.H @ y, dense.conj().T @ y, atol=1e-9)
    H = np.zeros(power.shape, complex)
    H[power > 0] = h[:, 1]
    channels = uplink.channels(power, h, **options)
    np.testing.assert_allclose(channels[1], V @ H @ np.transpose(delays, (0, 2, 1)), atol=1e-9)
    np.testing.assert_allclose(uplink.channels(power, h[:, 1], **options), channels[1], atol=1e-9)
    np.testing.assert_allclose(uplink.receive(channels, 0)[1].ravel(), dense @ h[:, 1], atol=1e-9)


def test_defaults_are_the_papers_setting():
    uplink = Uplink()
    assert (uplink.antennas, uplink.subcarriers, uplink.beams, uplink.users) == (128, 120, 512, 24)
    assert (uplink.delay_bins, uplink.taps, uplink.users_per_root) == (240, 17, 12)
    assert 16 * uplink.tap_spacing == pytest.approx(2.222e-6, rel=1e-3)
    V, U, pilots = paper_matrices(8, 16, 24, 120, (2, 2, 2), 12, 2048, 144)
    np.testing.assert_allclose(uplink.pilots, pilots, atol=1e-10)
    np.testing.assert_allclose(np.kron(*uplink.steering()), V, atol=1e-10)
    np.testing.assert_allclose(uplink.delay_matrix(np.arange(17)), U, atol=1e-10)


@given(
    st.integers(1, 3),
    st.integers(1, 4),
    st.integers(1, 9),
    st.integers(8, 21),
    st.tuples(*[st.integers(1, 3)] * 3),
    st.integers(2, 4),
)
def test_operator_is_the_papers_matrix(rows, columns, users, subcarriers, fine, per_root):
    uplink = Uplink(
        (rows, columns),
        users,
        subcarriers=subcarriers,
        fine_factors=fine,
        users_per_root=per_root,
        fft_size=64,
        cyclic_prefix=7,
    )
    V, U, pilots = paper_matrices(rows, columns, users, subcarriers, fine, per_root, 64, 7)
    np.testing.assert_allclose(uplink.pilots, pilots, atol=1e-10)
    check_operator(uplink, V, [U] * users, pilots, np.random.default_rng(subcarriers))


@given(
    st.lists(st.integers(-30, 30), min_size=3, max_size=16, unique=True),
    st.booleans(),
    st.booleans(),
    st.sampled_from([1, 2]),
    st.sampled_from([0.3, 0.5]),
)
def test_operator_on_any_subcarriers_pilots_and_windows(indices, own_pilots, in_order, polarizations, spacing):
    rng = np.random.default_rng(len(indices))
    indices = np.sort(indices) if in_order else np.array(indices)
    pilots = gaussian(rng, (2, len(indices))) * (np.arange(len(indices)) % 2 == [[0], [1]])
    array = PlanarArray(2, 3, spacing=(0.5, spacing), polarizations=polarizations)
    uplink = Uplink(array, 2, subcarriers=indices, pilots=pilots if own_pilots else None)
    V = np.kron(np.eye(polarizations), np.kron(steering_matrix(2, 2), steering_matrix(3, 2, spacing)))
    first = [-2, 1.5]
    delays = [np.exp(-2j * np.pi * np.outer(indices * 30e3, (f + np.arange(3)) * uplink.tap_spacing)) for f in first]
    check_operator(uplink, V, delays, pilots if own_pilots else uplink.pilots, rng, first_tap=first)


def test_single_precision_stays_single(rng):
    uplink = Uplink((2, 2), 14, subcarriers=30)
    power = np.ones((14, uplink.beams, uplink.taps))
    h = gaussian(rng, (power.size,)).astype(np.complex64)
    single = uplink.operator(power, dtype=np.complex64) @ h
    channels = uplink.channels(power, h)
    assert single.dtype == channels.dtype == uplink.receive(channels, 0.1).dtype == np.complex64
    np.testing.assert_allclose(single, uplink.operator(power) @ h.astype(complex), atol=1e-3)


def test_wide_spacing_keeps_its_oversampling():
    # A wave from any direction has a beam that holds most of it, as at half a wavelength.
    _, across = Uplink(PlanarArray(1, 16, spacing=(0.5, 1.0)), 1).steering()
    waves = np.exp(-2j * np.pi * np.outer(np.linspace(-1, 1, 301), np.arange(16)))
    assert (abs(waves.conj() @ across).max(axis=1) / 16).min() > 0.89


def test_the_order_of_subcarriers_only_permutes_the_pilots():
    centred = np.arange(-12, 12)
    shifted = Uplink((1, 2), 15, subcarriers=np.fft.ifftshift(centred))
    np.testing.assert_allclose(shifted.pilots, np.fft.ifftshift(Uplink((1, 2), 15, subcarriers=centred).pilots, 1))


def test_a_comb_has_the_same_taps_and_fewer_shifts():
    comb = Uplink(subcarriers=np.arange(1, 120, 4))
    assert (comb.taps, comb.tap_spacing, comb.users_per_root) == (17, Uplink().tap_spacing, 3)


def test_noise_has_its_variance_and_follows_the_seed():
    uplink, silence = Uplink((4, 4), 1), np.zeros((20, 1, 16, 120))
    noise = uplink.receive(silence, 0.3, seed=1)
    assert np.mean(abs(noise) ** 2) == pytest.approx(0.3, rel=0.03)
    assert abs(np.mean(noise**2)) < 0.01
    np.testing.assert_array_equal(noise, uplink.receive(silence, 0.3, seed=1))


def test_hopping_pilots_change_neighbours_and_are_received(rng):
    uplink = Uplink((1, 2), 6, subcarriers=24)
    pilots = uplink.hopping_pilots(30, seed=0)
    slots = abs(pilots @ uplink.pilots.conj().T).argmax(axis=2)
    np.testing.assert_array_equal(np.sort(slots), np.tile(np.arange(6), (30, 1)))
    assert len(set((slots[:, 1] - slots[:, 0]).tolist())) > 4
    channels = gaussian(rng, (30, 6, 2, 24))
    expected = uplink.with_pilots(pilots[7]).receive(channels[7], 0)
    np.testing.assert_allclose(uplink.receive(channels, 0, pilots=pilots)[7], expected)


@pytest.mark.parametrize(
    "uplink",
    [
        Uplink(users=5, users_per_root=2),
        Uplink((1, 1), 1, subcarriers=1),
        Uplink(PlanarArray(2, 3, spacing=(0.8, 0.5), polarizations=2), subcarriers=[4, -1, 9], pilots=np.eye(2, 3)),
    ],
)
def test_a_system_survives_a_file(uplink, tmp_path):
    np.savez(tmp_path / "system.npz", **uplink.to_arrays())
    for loaded in Uplink.from_arrays(np.load(tmp_path / "system.npz")), pickle.loads(pickle.dumps(uplink)):
        assert (loaded, hash(loaded), repr(loaded)) == (uplink, hash(uplink), repr(uplink))
    assert uplink != uplink.with_pilots(1j * uplink.pilots)
    np.testing.assert_array_equal(uplink.with_users(1).pilots, uplink.pilots[:1])


@pytest.mark.parametrize("name", Uplink().to_arrays())
@pytest.mark.parametrize("damage", [None, np.array("text"), np.full((2, 2), np.nan), np.array(-3)])
def test_a_damaged_stored_system_is_refused(name, damage):
    arrays = Uplink((2, 2), 2).to_arrays() | {name: damage}
    with pytest.raises(InputError):
        Uplink.from_arrays({key: value for key, value in arrays.items() if value is not None})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"users_per_root": 15}, "only 14 fit"),
        ({"users": 100, "subcarriers": 8}, "13 roots, and 8 subcarriers have only 7"),
        ({"users": 0}, "users must be a whole number"),
        ({"array": "8x16"}, r"\(rows, columns\)"),
        ({"array": (8, 0)}, "columns must be"),
        ({"fine_factors": 2}, "three whole numbers"),
        ({"subcarriers": [1, 2, 2]}, "index 2 twice"),
        ({"subcarriers": [0.5, 1]}, "whole-number indices"),
        ({"subcarriers": np.arange(120) * 30e3}, "not frequencies"),
        ({"subcarriers": np.ones(5, bool)}, "flatnonzero"),
        ({"subcarriers": 4000, "fft_size": 2048}, "more than fft_size"),
        ({"subcarrier_spacing": 30}, "in hertz"),
        ({"cyclic_prefix": 4096}, "longer than fft_size"),
        ({"users": 3, "pilots": np.ones((120, 3))}, r"\(user, subcarrier\) = \(3, 3\)"),
        ({"pilots": np.zeros((2, 9))}, "all zeros"),
        ({"pilots": [[1, np.nan]]}, "NaN"),
        ({"pilots": np.ones((2, 9)), "users_per_root": 2}, "one or the other"),
    ],
)
def test_a_bad_system_is_named(options, message):
    with pytest.raises(InputError, match=message) as error:
        Uplink(**options)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize("options", [{"polarizations": 3}, {"spacing": (0.5, 0)}, {"spacing": (1, 1, 1)}])
def test_a_bad_array_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        PlanarArray(2, 2, **options)


SMALL, POWER, CHANNELS = Uplink((1, 2), 2, subcarriers=12), np.ones((2, 8, 2)), np.ones((3, 2, 2, 12))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SMALL.operator(POWER.T[:, :3]), r"\(user, beam, tap\) = \(2, 8, 2\)"),
        (lambda: SMALL.operator(-POWER), "negative"),
        (lambda: SMALL.operator(POWER * np.nan), "NaN"),
        (lambda: SMALL.operator(POWER * 0), "no positive entry"),
        (lambda: SMALL.operator(POWER, first_tap=[0, 0, 0]), "first_tap"),
        (lambda: SMALL.operator(POWER, dtype=float), "complex64 or complex128"),
        (lambda: SMALL.channels(POWER, np.ones(5)), "32 positive entries"),
        (lambda: SMALL.receive(CHANNELS.mT, 0.1), r"\(any, 2, 2, 12\)"),
        (lambda: SMALL.receive(CHANNELS, -10), "not decibels"),
        (lambda: SMALL.receive(CHANNELS, 1, pilots=SMALL.hopping_pilots(4)), r"\(3, 2, 12\)"),
        (lambda: SMALL.with_pilots(SMALL.pilots).with_users(3), "cover 2"),
    ],
)
def test_a_bad_call_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("options", "sizes"),
    [
        ({"subcarriers": 2048}, (2048, 144)),
        ({"subcarriers": 3264}, (4096, 288)),
        ({"subcarriers": np.arange(0, 4100, 4)}, (8192, 576)),
        ({"subcarriers": 3264, "cyclic_prefix": 352}, (4096, 352)),
        ({"subcarriers": 3264, "fft_size": 4096}, (4096, 144)),
    ],
)
def test_a_wide_band_widens_the_fft_and_keeps_the_length_of_the_prefix(options, sizes):
    uplink = Uplink((1, 2), 1, **options)
    assert (uplink.fft_size, uplink.cyclic_prefix) == sizes
