import errno
import os

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from igops.errors import InputError, TooLargeError
from igops.io import read_channels, write_channels
from igops.io.atomic import atomic_write
from igops.io.writers import Chunks, check_writable, write_arrays


def load_hdf5(path):
    with h5py.File(path) as file:
        return {name: dataset[()] for name, dataset in file.items()}


LOADERS = {".npz": lambda path: dict(np.load(path)), ".MAT": scipy.io.loadmat, ".h5": load_hdf5, ".hdf5": load_hdf5}


@pytest.mark.parametrize("suffix", LOADERS)
def test_other_programs_and_igops_read_what_is_written(suffix, channels, tmp_path):
    path, square = tmp_path / f"é t{suffix}", channels[:4, :, :4, :4].astype(np.complex64)
    write_channels(path, square.T)
    assert_array_equal(LOADERS[suffix](path)["channels"], square.T, strict=True)
    assert_array_equal(read_channels(path), square.T)
    assert os.listdir(tmp_path) == [path.name]


@pytest.mark.parametrize("suffix", LOADERS)
@pytest.mark.parametrize("failure", [KeyboardInterrupt, InputError, OSError(errno.ENOSPC, "No space")])
def test_a_failure_part_way_leaves_the_earlier_file(suffix, failure, channels, tmp_path):
    path = tmp_path / f"out{suffix}"
    path.write_bytes(b"earlier")

    def parts():
        yield channels[:2]
        raise failure

    with pytest.raises((KeyboardInterrupt, InputError, OSError)):
        write_arrays(path, [("channels", Chunks(channels.shape, channels.dtype, tuple("suaf"), parts()))])
    assert path.read_bytes() == b"earlier"
    assert os.listdir(tmp_path) == [path.name]


@pytest.mark.parametrize("suffix", LOADERS)
@pytest.mark.parametrize("room", [50, 5000])
def test_a_disk_that_fills_up(suffix, room, channels, tmp_path):
    resource = pytest.importorskip("resource")
    path = tmp_path / f"out{suffix}"
    path.write_bytes(b"earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match=f"File too large.*out{suffix}"):
            write_channels(path, channels)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == b"earlier"
    assert os.listdir(tmp_path) == [path.name]


def test_links_and_permissions_survive(tmp_path):
    target, link = tmp_path / "real.txt", tmp_path / "link.txt"
    target.write_text("old")
    target.chmod(0o600)
    link.symlink_to(target)
    with atomic_write(link) as partial:
        partial.write_text("new")
        assert target.read_text() == "old"
    assert (link.is_symlink(), target.read_text(), target.stat().st_mode & 0o777) == (True, "new", 0o600)


def test_outputs_that_are_refused_before_any_work(tmp_path):
    for name, message in [
        ("absent/out.npz", "does not exist"),
        ("out.csv", "End it in .npz, .mat, .h5"),
        ("", "is a folder"),
    ]:
        with pytest.raises(InputError, match=message):
            check_writable(tmp_path / name)
    with pytest.raises(InputError, match="space left"):
        check_writable(tmp_path / "out.h5", size=10**18)
    with pytest.raises(TooLargeError, match=r"Write \.h5"):
        check_writable(tmp_path / "out.mat", size=2**31)
