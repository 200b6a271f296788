"""Whole workspaces, in which odd variables stand beside the data."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from igops.errors import InputError
from igops.io import read_channels, read_received
from tests.io import savers
from tests.io.savers import SAVERS

TONES = np.arange(1, 15, 2)
MATRIX = "# type: matrix\n# rows: 1\n# columns: 7\n"
INDICES = f"# name: subcarriers\n{MATRIX} 1 3 5 7 9 11 13\n"
DECOY = f"# name: received\n# type: scalar\n3\n# name: subcarriers\n{MATRIX} 0 1 2 3 4 5 6\n"
HANDLE = "# type: function handle\n@<anonymous>\n@(k) received (k)\n"


def assert_reads(path, received, tones=TONES):
    recording = read_received(path, array=(2, 3), subcarriers=7)
    assert_array_equal(recording, received)
    assert_array_equal(recording.subcarriers, tones)


@pytest.mark.parametrize(
    "rest",
    [
        f"# name: subcarriers\n# type: lazy_index\n# name: index_value\n{MATRIX} 1 3 5 7 9 11 13\n",
        "# name: subcarriers\n# type: double_range\n# base, limit, increment\n1 14 2\n",
        f"{INDICES}# name: f\n{HANDLE}# length: 2\n{DECOY}",
        f"{INDICES}# name: g\n{HANDLE}# length: 1\n# name: f\n{HANDLE}# length: 2\n{DECOY}",
        f"# name: c\n# type: cell\n# rows: 1\n# columns: 1\n"
        f"# name: <cell-element>\n{HANDLE}# length: 2\n{DECOY}{INDICES}",
        f"{INDICES}# name: note\n# type: string\n# elements: 1\n# length: {len(DECOY) + 5}\n📡\n{DECOY}\n",
    ],
    ids=["find", "range", "handle", "handle in a handle", "handle in a cell", "text like a file"],
)
def test_octave_text(file, received, rest):
    savers.octave_text(file, {"received": received})
    file.write_text(file.read_text() + rest + "\n\n", encoding="utf-8")
    assert_reads(file, received)


def octave_hdf5(path, **entries):
    with h5py.File(path, "w") as file:
        for name, (kind, value) in entries.items():
            group = file.create_group(name)
            group.attrs["OCTAVE_NEW_FORMAT"], group["type"], group["value"] = np.uint8(1), np.bytes_(kind), value


def test_octave_hdf5_ranges_and_strings(file, received):
    stored = savers.records(received[:, :, :6].transpose(2, 1, 0).T)  # two axes of one length
    octave_hdf5(
        file,
        received=("complex matrix", stored),
        received_axes=("sq_string", np.frombuffer(b"Subcarriers, antennas, snapshots", np.int8)[:, None]),
        subcarriers=("double_range", np.array((10, 0, -2), [(part, "f8") for part in ("base", "limit", "increment")])),
    )
    recording = read_received(file)
    assert_array_equal(recording, received[:, :, :6])
    assert_array_equal(recording.subcarriers, [10, 8, 6, 4, 2, 0])


@pytest.mark.parametrize(("kind", "codec", "unit"), [(17, "utf-16-le", 2), (16, "utf-8", 1), (4, "utf-16-le", 2)])
def test_a_note_with_any_letters(file, received, kind, codec, unit):
    def element(kind, payload):
        return struct.pack("<II", kind, len(payload)) + payload + bytes(-len(payload) % 8)

    text = "toit 📡 é".encode(codec)
    body = element(6, struct.pack("<II", 4, 0)) + element(5, struct.pack("<ii", 1, len(text) // unit))
    savers.mat5(file, {"received": received, "subcarriers": TONES})
    file.write_bytes(file.read_bytes() + element(14, body + element(1, b"note") + element(kind, text)))
    assert_reads(file, received)


@pytest.mark.parametrize("size", [512, 8192, 1 << 20])
def test_a_user_block_of_any_size(file, received, size):
    with h5py.File(file, "w", userblock_size=size) as stored:
        stored["received"], stored["subcarriers"] = received, TONES
    assert_reads(file, received)


@pytest.mark.parametrize("form", ["mat-v7", "mat-v7.3", "octave-text"])
@pytest.mark.parametrize("name", ["a", "z"])
def test_nothing_nested_shadows_the_top_level(file, received, form, name):
    nested = {"received": 2 * received, "subcarriers": TONES + 1, "element_position": np.eye(3)}
    top = {"received": received, "subcarriers": TONES, "element_position": savers.element_positions(1, 6)[0]}
    SAVERS[form](file, dict(sorted((top | {name: nested}).items())))
    recording = read_received(file, subcarriers=7)
    assert_array_equal(recording, received)
    assert_array_equal(recording.subcarriers, TONES)


@pytest.mark.parametrize("name", ["subcarriers", "element_position", "received_axes"])
@pytest.mark.parametrize(
    "value", ["up to 14", {"first": 1}, scipy.sparse.eye(3).tocsc()], ids=["text", "struct", "sparse"]
)
def test_a_documented_name_that_cannot_be_read_is_an_error(file, received, name, value):
    with open(file, "wb") as stream:
        scipy.io.savemat(stream, {"received": received, name: value})
    with pytest.raises(InputError, match=f"{name}|--axes"):
        read_received(file, array=(2, 3))


@pytest.mark.parametrize(
    "name",
    ["octave-range.h5", "octave-find.txt", "octave-handle.txt", "octave-axes.h5", "emoji-note.mat", "user-block.h5"],
)
def test_files_that_others_saved(data, name):
    recording = read_received(data / "saved-recordings" / name, array=(2, 4), subcarriers=24)
    assert_array_equal(recording, scipy.io.loadmat(data / "saved-recordings/plain.mat")["received"])
    assert_array_equal(recording.subcarriers, np.arange(0, 48, 2) + ("find" in name))


def test_the_file_that_quadriga_saved(data):
    path = data / "saved-recordings/quadriga-mat-save.mat"
    paths, raw = read_channels(path, array=(2, 4)), scipy.io.loadmat(path)
    for user in range(2):
        assert_array_equal(paths.gains[user][:, :, 1], raw[f"channel_0000{user + 1}_Coeffs"][0, 2].T)
        assert_array_equal(paths.delays[user], raw[f"channel_0000{user + 1}_Delays"].T)
