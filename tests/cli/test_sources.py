"""Every command takes every kind of source."""

import json
from pathlib import Path

import numpy as np
import pytest

from igops import Uplink, moving_channels, nmse_db, srs_pilots
from igops.io import load_statistics

UPLINK = Uplink((2, 4), pilots=srs_pilots(2, 96, comb=2))
SYSTEM = "--array 2x4 --users 2 --srs-comb 2"


def as_fft_dump(received, channels):
    grid = np.zeros((len(received), 8, 2, 128), np.complex64)
    grid[:, :, 1, np.arange(-48, 48)] = received
    np.round(grid.view(np.float32)).astype("<i2").tofile("dump.bin")
    return "dump.bin --raw int16 --shape 8x2x128 --symbol 1 --tones=-48..47", channels


def as_folder(received, channels):
    Path("run").mkdir()
    for number, values in enumerate(received):
        np.savez(f"run/{number}.npz", received=values, time=5e-3 * number)
    return "run", channels


def as_part_of_the_band(received, channels):
    np.savez("wide.npz", received=received)
    return "wide.npz --tones 24..83", channels[..., 24:84]


@pytest.mark.parametrize("write", [as_fft_dump, as_folder, as_part_of_the_band])
def test_received_signals(igops, write):
    channels = 500 * moving_channels((2, 4), 2, 16, speed=1, seed=1).response(UPLINK, clip=True)
    source, truth = write(UPLINK.receive(channels, 50**2, seed=0), channels)
    assert "16 snapshots" in igops(f"inspect {source} {SYSTEM}").out
    assert igops(f"learn {source} {SYSTEM} -o stats.npz").status == 0
    assert load_statistics("stats.npz").uplink.subcarriers == truth.shape[-1]
    for command in ("estimate --stats stats.npz", f"track --interval 5e-3 {SYSTEM}"):
        run = igops(f"{command} {source} -o out.npz")
        assert (run.status, run.err) == (0, "")
        with np.load("out.npz") as saved:
            assert nmse_db(saved["channels"][8:], truth[8:]) < -20


def test_other_tones_than_the_statistics_had_are_refused(igops, cell):
    np.savez("rx.npz", received=cell.training, subcarriers=np.arange(48))
    assert igops("learn rx.npz --array 2x4 --users 3 --tones 0..39 -o stats.npz").status == 0
    igops("estimate rx.npz --stats stats.npz --tones 8..47 -o out.npz").fails_with("--tones")


def test_evaluate_takes_some_tones_of_channels(igops, files):
    document = json.loads(igops("evaluate train.npz --array 2x4 --tones 0..35 --snr 20 --split auto --json").out)
    assert document["system"]["subcarriers"] == 36
    assert document["results"][0]["nmse_db"] < -15


@pytest.mark.parametrize("name", ["octave-range.h5", "octave-find.txt", "octave-handle.txt", "octave-axes.h5"])
def test_saved_recordings_keep_their_subcarriers(igops, data, name):
    indices = "1 to 47" if "find" in name else "0 to 46"
    assert indices in igops("inspect --array 2x4 --users 1", data / "saved-recordings" / name).out
