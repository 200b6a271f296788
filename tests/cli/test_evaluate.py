import csv
import json
from itertools import product

import numpy as np
import pytest

from igops.cli import main
from igops.experiments import sweep
from igops.experiments.comparison import NAMES
from igops.experiments.execution import processes
from igops.mimo import Uplink, clustered_channels

SMALL = ["--array", "2x2", "--subcarriers", "24", "--users", "2", "--snapshots", "10"]


@pytest.fixture
def evaluate(capsys):
    def run(*arguments):
        assert main(["evaluate", *map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return run


def test_json_has_one_row_for_each_split_and_snr(evaluate):
    document = evaluate(*SMALL, "--snr", -5, "--snr", 20, "--split", "ic-siga", "--split", "ic-iga", "--seed", 3)
    rows = document["results"]
    assert [(row["split"], row["snr_db"]) for row in rows] == [
        (split, snr) for split in ("ic-siga", "ic-iga") for snr in (-5, 20)
    ]
    assert rows[1]["nmse_db"] < rows[0]["nmse_db"] < 0
    assert rows[0]["nmse_low_db"] < rows[0]["nmse_db"] < rows[0]["nmse_high_db"]
    assert (document["training_snapshots"], document["scored_snapshots"]) == (8, 2)


@pytest.mark.parametrize(("option", "place"), [([], 4), (["--training-snr", 5], 3)])
def test_five_ways_stand_beside_results_that_keep_their_meaning(evaluate, option, place):
    document = evaluate(*SMALL, "--snr", 10, *option)
    alone = evaluate(*SMALL, "--snr", 10, *option, "--no-comparison")
    assert "comparison" not in alone
    assert [row["split"] for row in document["comparison"]] == list(NAMES)
    assert [row["kind"] for row in document["comparison"][1:]] == ["paper", "paper", "columns", "columns"]
    assert all(row["iterations"] > 0 for row in document["comparison"][1:3])
    (row,), (expected,) = document["results"], alone["results"]
    assert row["split"] == "auto"
    assert row["nmse_db"] == expected["nmse_db"] == document["comparison"][place]["nmse_db"]
    assert document["comparison"][3]["nmse_db"] != document["comparison"][4]["nmse_db"]


def test_a_large_system_is_compared_on_fewer_snapshots_than_its_results_have(evaluate, monkeypatch, capsys):
    monkeypatch.setattr("igops.experiments.comparison._ENTRIES", 1)
    arguments = [*SMALL, "--snapshots", "40", "--snr", "10"]
    document = evaluate(*arguments)
    assert [row["snapshots"] for row in document["results"] + document["comparison"]] == [8, 5, 5, 5, 5, 5]
    assert main(["evaluate", *arguments]) == 0
    printed = capsys.readouterr().out
    assert "32 to learn from, 5 to score" in printed
    figures = [f"{row['nmse_db']:.2f}" for row in document["comparison"]]
    assert [word for word in printed.splitlines()[-1].split()[2:] if "(" not in word] == figures


def test_baselines_and_other_axes_come_when_asked_for(evaluate):
    rows = evaluate(*SMALL, "--users", 1, "--snr", 0, "--kind", "paper", "--kind", "beams", "--baselines")["results"]
    assert [(row["users"], row["kind"], row["split"]) for row in rows] == [
        *product((2, 1), ("paper", "beams"), ("auto", "ls", "mmse", "gamp"))
    ]


@pytest.mark.parametrize(
    "option",
    ["--seed 1", "--clip", "--line-of-sight", "--training-snr 0", "--unknown-noise", "--score-every 2",
     "--drops 2", "--training-fraction 0.5", "--columns-per-user 3", "--max-iterations 1",
     "--fine-factors 1,1,1"],
)  # fmt: skip
def test_an_option_reaches_the_result(evaluate, option):
    common = [*SMALL, "--snr", 10, "--kind", "paper", "--split", "ic-siga"]
    assert evaluate(*common, *option.split())["results"][0]["nmse_db"] != evaluate(*common)["results"][0]["nmse_db"]


def test_subcarriers_and_pilots_beside_the_channels_are_used(evaluate, tmp_path, rng):
    uplink = Uplink((2, 2), subcarriers=np.r_[-14:-2, 2:14], pilots=np.exp(2j * np.pi * rng.random((3, 24))))
    channels = clustered_channels((2, 2), 3, 10).response(uplink, clip=True)
    np.savez(tmp_path / "all.npz", channels=channels, subcarriers=uplink.subcarrier_indices, pilots=uplink.pilots)
    (row,) = evaluate(tmp_path / "all.npz", "--array", "2x2", "--users", 2, "--snr", 0, "--kind", "paper")["results"]
    (expected,) = sweep(channels, uplink=uplink, users=2, snr_db=0, kinds="paper")
    assert row["nmse_db"] == pytest.approx(expected.nmse_db, abs=1e-3)


def test_table_csv_and_plot_keep_a_file_s_name_as_text(tmp_path, capsys):
    name = "=1+[red]é$x$.npz"
    channels = clustered_channels((2, 2), 2, 10).response(Uplink((2, 2), 2, subcarriers=24))
    np.savez(tmp_path / name, channels=channels)
    outputs = ["-o", str(tmp_path / "rows.csv"), "--plot", str(tmp_path / "nmse.PNG")]
    assert main(["evaluate", str(tmp_path / name), "--array", "2x2", "--snr", "10", *outputs]) == 0
    printed = capsys.readouterr().out
    (row,) = csv.DictReader((tmp_path / "rows.csv").read_text().splitlines())
    assert name in printed
    assert f"{float(row['nmse_db']):.2f}" in printed.splitlines()[-1]
    assert max(map(len, printed.splitlines())) <= 80
    assert row["channels"] == "'" + name
    assert (tmp_path / "nmse.PNG").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.mat", "missing.mat"),
        ("--split fast", "ic-siga"),
        ("--kind fine", "paper"),
        ("--users 0", "users"),
        ("--users 13 --users-per-root 15", "root"),
        ("--snr 0 10", "repeat the option"),
        ("--snr nan", "NaN"),
        ("--plot nmse.doc", ".png"),
        ("--plot nowhere/nmse.png", "does not exist"),
        ("-o rows.xls", ".csv"),
        ("-o a.json --journal a.json", "same file"),
        ("--variable H", "file of channels"),
        ("--hopping", "training SNR"),
        ("--damping 2", "damping"),
        ("--scheduler nonsense://here", "scheduler"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("igops.cli.output._LONG", 1e-9)  # any job would be announced, as on a slow machine
    assert main(["evaluate", *arguments.split(), "--json"]) != 0
    out, err = capsys.readouterr()
    assert (out, err.count("\n"), list(tmp_path.iterdir())) == ("", 1, [])
    assert message in err
    assert "Unexpected" not in err


def test_the_paper_s_model_meets_its_reference_on_clipped_quadriga_channels(evaluate, data):
    reference = [-13.6, -22.2, -21.7, -13.6, -21.5, -20.6]
    grid = ["--users", 12, "--users", 24, "--snr", -10, "--snr", 10, "--snr", 30]
    rows = evaluate(data / "quadriga-uma-nlos", *grid, "--clip", "--score-every", 2, "--kind", "paper")["results"]
    assert np.all(np.array([row["nmse_db"] for row in rows]) <= np.array(reference) + 0.5)


def test_a_long_job_says_so_before_it_starts(capsys, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr("igops.experiments.sweeps.prepare", interrupt)
    monkeypatch.setattr("igops.cli.output.thread_count", lambda: 2)
    assert main(["evaluate", "--array", "2x4", "--users", "400"]) == 130
    assert "This will take about" in capsys.readouterr().err
    assert main(["evaluate", "--array", "2x4", "--users", "2"]) == 130
    assert "This will take" not in capsys.readouterr().err


@pytest.mark.parametrize("can_start", [True, False])
def test_the_paper_s_model_gives_the_same_rows_beside_the_others(evaluate, monkeypatch, can_start):
    def scores():
        rows = evaluate(*SMALL, "--snr", 10)["comparison"]
        return [(row["split"], row["iterations"]) for row in rows], [row["nmse_db"] for row in rows]

    def pool(*arguments):
        started.append(arguments)
        if not can_start:
            raise OSError("no semaphores")
        return original(*arguments)

    (ways, figures), started, original = scores(), [], processes._pool
    monkeypatch.setattr(processes, "_pool", pool)
    monkeypatch.setattr("igops.experiments.comparison._START_SECONDS", 0)
    monkeypatch.setattr("igops.experiments.comparison.thread_count", lambda: 2)
    assert scores() == (ways, pytest.approx(figures, abs=1e-3))
    assert len(started) == 1


def test_the_shared_run_is_what_each_of_the_paper_s_splits_gives_alone(evaluate):
    grid = ["--array", "4x4", "--users", 4, "--snapshots", 10, "--snr", 0, "--snr", 30]
    shared = [row for row in evaluate(*grid)["comparison"] if row["split"] in NAMES[1:3]]
    alone = evaluate(*grid, "--kind", "paper", "--split", "ic-siga", "--split", "ic-iga")["results"]
    for key in ("method", "iterations", "nmse_db"):
        assert [row[key] for row in shared] == [row[key] for row in alone]
