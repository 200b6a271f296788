"""Raw grids, folders of snapshots, and a choice of tones."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from igops.arrays import gaussian
from igops.errors import IgopsWarning, InputError
from igops.io import read_channels, read_received
from tests.io.savers import SAVERS


@pytest.fixture
def grid(rng):
    """(slot, antenna, symbol, subcarrier), in whole numbers."""
    return np.round(300 * gaussian(rng, (5, 4, 14, 32))).astype(np.complex64)


def test_a_dump_in_srsrans_order(file, grid):
    with open(file, "wb") as stream:
        for slot, port, symbol in np.ndindex(grid.shape[:3]):
            stream.write(grid[slot, port, symbol].tobytes())
    assert_array_equal(read_received(file, raw="complex64", shape=(4, 14, 32), symbol=13), grid[:, :, 13])
    some = read_received(file, raw=np.complex64, shape="4x14x32", symbol="12..13", slots="1..4/3", tones="4..27")
    assert_array_equal(some[1:], grid[[1, 4, 4], :, [13, 12, 13], 4:28])
    assert_array_equal(some.subcarriers, np.arange(4, 28))


@pytest.mark.parametrize("tones", ["-12..11", "20..31,0..11"])
def test_int16_in_fft_order_with_one_antenna_after_another(file, grid, tones):
    grid.transpose(1, 0, 2, 3).copy().view(np.float32).astype("<i2").tofile(file)
    recording = read_received(file, raw="int16", shape="antenna=4,slot,symbol=14,subcarrier=32", symbol=-1, tones=tones)
    assert_array_equal(recording, np.fft.fftshift(grid[:, :, 13], -1)[..., 4:28])
    assert_array_equal(recording.subcarriers, np.arange(-12, 12))


@pytest.mark.parametrize(
    ("options", "cut", "words"),
    [
        ({}, 8, "4 slots of 14,336 bytes and 14,328 bytes more. It is truncated"),
        ({"shape": "3x14x32"}, 0, "--shape or --raw is wrong"),
        ({"shape": "slot=6,antenna=4,symbol=14,tone=32"}, 0, "5 slots of 14,336 bytes, not 6"),
        ({"shape": "antenna=4,frequency=32"}, 0, "slowest to fastest"),
        ({"shape": None}, 0, "both --raw"),
        ({"raw": "float16"}, 0, "one of complex64"),
        ({"symbol": None}, 0, "Choose the pilots' with --symbol"),
        ({"symbol": 14}, 0, "from 0 to 13"),
        ({"tones": "0..32"}, 0, "from 0 to 31"),
        ({"tones": [3, 3]}, 0, "at most once"),
        ({"axes": "antenna"}, 0, "no meaning"),
        ({"raw": None, "shape": None, "symbol": None}, 0, "give --raw"),
    ],
)
def test_a_wrong_size_gets_one_line(file, grid, options, cut, words):
    file.write_bytes(grid.tobytes()[: -cut or None])
    with pytest.raises(InputError, match=words) as caught:
        read_received(file, **{"raw": "complex64", "shape": "4x14x32", "symbol": 13} | options)
    assert "\n" not in str(caught.value)


def test_int16_is_not_taken_for_floats(file, grid):
    grid[:4].view(np.float32).astype("<i2").tofile(file)
    with pytest.raises(InputError, match="Is it --raw int16"):
        read_received(file, raw="complex64", shape="4x14x32", symbol=13)


def write_series(folder, form, snapshots, name="received", **more):
    suffix = {"npy": "npy", "npz": "npz", "hdf5": "h5"}.get(form, "mat")
    for number, values in enumerate(snapshots, 8):  # 10 sorts before 8 as text
        SAVERS[form](folder / f"snap{number}.{suffix}", {name: values} | more)


@pytest.mark.parametrize("form", ["npy", "npz", "mat-v7", "mat-v7.3", "hdf5"])
def test_a_folder_of_snapshots(tmp_path, received, form):
    write_series(tmp_path, form, received)
    np.savez(tmp_path / "layout.npz", height=25)
    recording = read_received(tmp_path, array=(2, 3))
    assert_array_equal(recording, received)
    assert_array_equal(recording[2:4], received[2:4])


def test_a_folder_of_channels_or_of_raw_slots(tmp_path, channels, grid):
    write_series(tmp_path, "npz", channels, "channels")
    assert_array_equal(read_channels(tmp_path, tones=slice(1, None, 2)), channels[..., 1::2])
    (folder := tmp_path / "raw").mkdir()
    for number, slot in enumerate(grid, 8):
        slot.tofile(folder / f"slot.{number}")
    recording = read_received(folder, raw="complex64", shape="4x14x32", symbol=[2, 11])
    assert_array_equal(recording[3:8], grid[:, :, [2, 11]].swapaxes(1, 2).reshape(10, 4, 32)[3:8])


def test_a_folder_with_a_gap_or_a_stranger(tmp_path, received):
    write_series(tmp_path, "npz", received, subcarriers=np.arange(7))
    (tmp_path / "snap11.npz").unlink()
    with pytest.warns(IgopsWarning, match="missing after .*snap10"):
        assert len(read_received(tmp_path)) == 4
    for stranger, words in [
        ({"received": received[0, :, :6], "subcarriers": np.arange(7)}, "snap11.npz holds"),
        ({"received": received[0], "subcarriers": np.arange(1, 8)}, "other subcarriers"),
    ]:
        np.savez(tmp_path / "snap11.npz", **stranger)
        with pytest.raises(InputError, match=words):
            np.asarray(read_received(tmp_path))
    write_series(tmp_path, "npy", received)
    with pytest.raises(InputError, match="Keep one series"):
        read_received(tmp_path)


def test_tones_that_are_left_out_may_hold_anything(file, received):
    received[..., 3] = np.nan
    SAVERS["hdf5"](file, {"received": received, "subcarriers": np.arange(-3, 4)})
    recording = read_received(file, array=(2, 3), subcarriers=7, tones=np.arange(7) != 3)
    assert_array_equal(recording, np.delete(received, 3, -1))
    assert_array_equal(recording.subcarriers, [-3, -2, -1, 1, 2, 3])
