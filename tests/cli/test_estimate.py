import os
import signal
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from igops.io import read_channels
from igops.io.estimation import Summary
from igops.mimo import ChannelEstimator, nmse_db, normalized_errors
from tests.io import savers

pytestmark = pytest.mark.usefixtures("files")
LINE = "estimate rx.npz --stats stats.npz -o out.npz"


def exact(cell, received, noise_variance=0.1, **options):
    estimator = ChannelEstimator(cell.statistics, split="mmse")
    return estimator.estimate(received, noise_variance=noise_variance, **options).channels


@pytest.mark.parametrize("split", ["", "--split ic-siga", "--split ic-iga", "--split mmse"])
def test_each_split_writes_the_mmse_estimate(split, igops, cell):
    run = igops(f"{LINE} --noise-variance 0.1 {split}")
    assert (run.status, run.err) == (0, "")
    assert split.removeprefix("--split ") in run.out.lower()
    with np.load("out.npz") as written:
        assert written["channels"].shape == (10, 3, 8, 48)
        assert nmse_db(written["channels"], exact(cell, cell.received)) < -30
        assert written["converged"].all()


def test_noise_and_each_users_error_are_found_and_shown(igops, cell):
    run = igops(LINE)
    with np.load("out.npz") as written:
        assert written["noise_variance"] == pytest.approx(0.1, rel=0.25)
        expected = 10 * np.log10(written["expected_error"])
        measured = 10 * np.log10(normalized_errors(written["channels"], cell.truth).mean(axis=0))
    assert_allclose(expected, measured, atol=3)
    assert "measured" in run.out
    assert all(f"{value:.1f}" in run.out for value in expected)


@pytest.mark.parametrize("output", ["out.npz", "out.mat", "out.H5"])
def test_chunks_join_up_each_with_its_own_pilots(output, igops, cell, monkeypatch):
    monkeypatch.setattr("igops.io.estimation._CHUNK_SNAPSHOTS", 3)
    pilots = cell.uplink.hopping_pilots(10, seed=0)
    received = cell.uplink.receive(cell.truth, 0.1, seed=0, pilots=pilots)
    savers.hdf5("rx.h5", {"received": received, "pilots": pilots})
    assert igops(f"estimate rx.h5 --stats stats.npz --noise-variance 0.1 --split mmse -o {output}").status == 0
    assert_allclose(read_channels(output), exact(cell, received, pilots=pilots), atol=1e-4)


def test_the_output_keeps_the_inputs_antenna_order_and_precision(igops, cell):
    ours = savers.element_positions(2, 4)[1]
    np.savez("rx.npz", received=cell.received[0, ours].astype(np.complex128))
    assert igops(f"{LINE} --noise-variance 0.1 --split mmse --antenna-order column-major").status == 0
    with np.load("out.npz") as written:
        assert written["channels"].dtype == np.complex128
        assert_allclose(written["channels"], exact(cell, cell.received[:1])[:, :, ours], atol=1e-4)


def test_memory_does_not_grow_with_the_recording(igops, cell, monkeypatch):
    monkeypatch.setattr("igops.io.estimation._CHUNK_SNAPSHOTS", 30)
    line, peaks = "--stats stats.npz --noise-variance 0.1 --max-iterations 2 -o out.h5", []
    igops(f"estimate rx.npz {line}")  # loads the kernels
    for repeats in (6, 60):
        np.save("long.npy", np.tile(cell.received, (repeats, 1, 1)))
        tracemalloc.start()
        try:
            assert igops(f"estimate long.npy {line}").status == 0
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize("options", ["--max-iterations 1 --tol 1e-9", "--max-iterations 2 --tol 0"])
def test_a_solve_that_does_not_converge_says_so_once(options, igops, monkeypatch):
    monkeypatch.setattr("igops.io.estimation._CHUNK_SNAPSHOTS", 5)
    run = igops(f"{LINE} --split ic-siga {options}")
    assert run.err.startswith("warning: The solve did not converge for 10 of 10 snapshots")
    assert (run.err.count("\n"), "NOT converged" in run.out) == (1, True)
    with np.load("out.npz") as written:
        assert_array_equal(written["converged"], False)


def test_a_solve_that_diverges_writes_nothing(igops):
    igops(f"{LINE} --split ic-siga --damping 1").fails_with("diverged", "Nothing was written")
    assert not os.path.exists("out.npz")


def test_data_that_contradict_the_statistics_are_reported_once(igops, cell, monkeypatch):
    monkeypatch.setattr("igops.io.estimation._CHUNK_SNAPSHOTS", 5)
    np.savez("rx.npz", received=30 * np.concatenate([cell.received[:5]] * 2))
    lines = igops(f"{LINE} --noise-variance 0.1").err.splitlines()
    assert lines
    assert all(line.startswith("warning: Snapshots 0 to 4: ") for line in lines)


@pytest.mark.parametrize(
    ("line", "phrase"),
    [
        ("estimate train.npz --stats stats.npz -o out.npz", "no variable 'received'"),
        ("estimate rx.npz --stats train.npz -o out.npz", "not a statistics file"),
        ("estimate other.npz --stats stats.npz -o out.npz", "statistics are for another system"),
        ("estimate rx.npz --stats stats.npz -o out.npz --split fast", "iga, mmse"),
        ("estimate late-nan.npz --stats stats.npz -o out.npz", "NaN or infinity at snapshot 99"),
        ("estimate rx.npz --stats stats.npz -o rx.npz", "also an input"),
        ("estimate rx.npz --stats stats.npz -o ./stats.npz", "also an input"),
        ("estimate rx.npz -o out.npz", "--stats"),
        (f"{LINE} --noise-variance -10", "negative"),
        (f"{LINE} --noise-variance nan", "NaN"),
        (f"{LINE} --split fast", "ic-siga"),
        (f"{LINE} --pilots few.npz", "pilots for 4 snapshots"),
    ],
)
def test_faults_leave_an_earlier_output(line, phrase, igops, cell, tmp_path):
    np.savez("other.npz", received=cell.received[:, :, :24])
    np.savez("few.npz", pilots=cell.uplink.hopping_pilots(4, seed=0))
    late = np.tile(cell.received, (10, 1, 1))
    late[-1, 0, 0] = np.nan
    np.savez("late-nan.npz", received=late)
    (tmp_path / "out.npz").write_bytes(b"earlier")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    igops(line).fails_with(phrase)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("name", ["out.npz", "out.h5"])
def test_an_interrupted_run_leaves_an_earlier_output(number, name, igops, tmp_path, monkeypatch):
    (tmp_path / name).write_bytes(b"earlier")
    before = sorted(os.listdir())
    # By this call the channels have been written to the temporary file.
    monkeypatch.setattr(Summary, "expected_error", property(lambda _: signal.raise_signal(number)))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs inherit "ignore"
    try:
        run = igops(f"estimate rx.npz --stats stats.npz -o {name}")
    finally:
        signal.signal(signal.SIGINT, handler)
    run.fails_with("Interrupted")
    assert (run.status, sorted(os.listdir()), (tmp_path / name).read_bytes()) == (130, before, b"earlier")
