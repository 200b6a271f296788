"""``igops evaluate --downlink``, and the baselines that it scores."""

import json

import numpy as np
import pytest

from igops import Multipath, Uplink, srs_pilots
from igops.arrays import gaussian
from igops.experiments.downlink import DownlinkCase, score_downlink
from igops.experiments.window import FftWindow

LINE = "evaluate --downlink --array 2x4 --subcarriers 192 --users 2 --snapshots 40 --clip"
UPLINK = Uplink((2, 4), pilots=srs_pilots(2, 192, comb=4))


def test_rows_come_by_period_hops_and_speed(igops, tmp_path):
    run = igops(
        f"{LINE} --speed 3 --speed 60 --period 0.01 --period 0.02 --hops 1 --hops 2 --json --plot p.svg -o r.csv"
    )
    rows = json.loads(run.out)["results"]
    cases = [(period, hops, speed) for period in (0.01, 0.02) for hops in (1, 2) for speed in (3, 60, None)]
    assert [(row["period"], row["hops"], row["speed_kmh"]) for row in rows] == cases
    for slow, fast, both in zip(rows[::3], rows[1::3], rows[2::3], strict=True):
        assert both["precode"] == pytest.approx(slow["precode"] + fast["precode"])
        assert both["window"] < both["wiener"] < both["perfect"]
        assert 0 < both["precode"] < both["perfect"]
    wiener, forecast, precoded = (sum(row[key] for row in rows[2::3]) for key in ("wiener", "forecast", "precode"))
    assert wiener < min(forecast, precoded)
    assert "Perfect knowledge" in (tmp_path / "p.svg").read_text(encoding="utf-8")
    assert len((tmp_path / "r.csv").read_text(encoding="utf-8").splitlines()) == 1 + len(cases)


def test_the_table_fits_a_terminal(igops):
    lines = igops(LINE).out.splitlines()
    assert any(" sum " in line for line in lines)
    assert max(map(len, lines)) <= 80


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--period 0.012", "multiple of 0.005"),
        ("--period 20", "in seconds"),
        ("--period nan", "multiple"),
        ("--hops 0", "--hops"),
        ("--hops 3", "resource blocks"),
        ("--downlink-snr nan", "decibels"),
        ("--track", "no meaning with --downlink"),
    ],
)
def test_bad_options_are_named(igops, options, words):
    igops(f"{LINE} {options}").fails_with(words)


def test_its_options_need_the_flag(igops):
    igops("evaluate --track --hops 2").fails_with("--downlink")


@pytest.mark.parametrize("hops", [1, 2])
def test_still_users_on_orthogonal_beams_get_the_textbook_rate(hops):
    beams = np.exp(2j * np.pi * np.outer([0, 1], np.arange(8)) / 4)
    channels = Multipath(np.tile(beams[:, None, None], (1, 24, 1, 1)), [[0.5e-6]] * 2, (2, 4)).response(UPLINK)
    (row,) = score_downlink(channels, UPLINK, DownlinkCase(24, 5e-3, 10e-3, hops, snr_db=40), None)
    rate = 2 * np.log2(1 + 8 / 2 / 0.1)  # 8 antennas, half of the power, and the noise
    assert row["perfect"] == pytest.approx(rate)
    np.testing.assert_allclose([row[key] for key in ("window", "wiener", "forecast", "precode")], rate, rtol=0.01)


def test_the_window_finds_a_tap_and_the_wiener_filter_shrinks_it_by_its_snr():
    uplink = Uplink((32, 32), pilots=2 * UPLINK.pilots)
    window, gains = FftWindow(uplink), gaussian(np.random.default_rng(0), (2, 1024, 1))
    channels = gains * np.exp(-2j * np.pi * 3 * np.arange(192) / 192)
    np.testing.assert_allclose(window.channels(window.taps(uplink.receive(channels, 0))), channels, atol=1e-5)
    noise = 4 * 48  # the pilots' energy, so that the tap has an SNR of 1
    taps = window.taps(uplink.receive(channels, noise, seed=1))
    factors = np.abs(window.filtered(taps, noise) / taps)[:, 0]
    np.testing.assert_allclose(factors, np.tile((window.delays == 3) / 2, (2, 1)), atol=4 / 1024**0.5)
