"""Score the command line on channels measured over the air, and rewrite the table of docs/accuracy.md.

Run ``python -m benchmarks.reports.measured`` with ``IGOPS_DATA`` set to the folder that holds ``ubilocate-wifi/``.
"""

import os
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

from benchmarks.reports.accuracy import figures, table
from benchmarks.reports.tables import write
from igops import Uplink, nmse_db
from igops.cli import main

SNRS, TRAINING, TRAINING_NOISE = (0, 10, 20), 78, 0.1
CYCLIC_DELAYS = np.array([0, 400e-9, 200e-9, 600e-9])  # by which 802.11ac advances each stream
SYSTEM = ["--array", "1x4", "--subcarrier-spacing", "312500", "--fft-size", "256", "--cyclic-prefix", "64"]


def read(folder: Path, *, aligned: bool) -> tuple[Uplink, np.ndarray]:
    """Return four streams a quarter of a symbol apart, and their channels at unit power."""
    with np.load(folder / "channels.npz") as saved:
        tones, spacing = np.flatnonzero(saved["used"]) - 128, float(saved["subcarrier_spacing"])
        channels = saved["channels"][..., saved["used"]].astype(np.complex128)
    if aligned:
        channels[..., tones < -64] *= -1
        channels *= np.exp(-2j * np.pi * spacing * CYCLIC_DELAYS[:, None, None] * tones)
    channels /= np.sqrt(np.mean(np.abs(channels) ** 2, axis=(0, 2, 3)))[:, None, None]
    pilots = (-1j) ** (np.arange(4)[:, None] * tones % 4)
    grid = {"subcarrier_spacing": spacing, "fft_size": 256, "cyclic_prefix": 64}
    return Uplink((1, 4), subcarriers=tones, pilots=pilots, **grid), channels


def kronecker(uplink: Uplink, channels: np.ndarray, snrs=SNRS) -> list[float]:
    """Return the NMSE of joint LMMSE, with each user's covariance as antennas ⊗ tones from the true channels."""
    crossed = []
    for own, pilot in zip(channels[:TRAINING].swapaxes(0, 1), uplink.pilots, strict=True):
        over_antennas = np.mean(own @ own.conj().mT, axis=0) / uplink.subcarriers
        over_tones = np.mean(own.mT @ own.conj(), axis=0) / uplink.antennas
        crossed.append(np.kron(over_antennas, over_tones * pilot.conj()))
    signal = np.einsum("ki,kij->ij", np.tile(uplink.pilots, uplink.antennas), crossed)
    truth, result = channels[TRAINING:], []
    for snr in snrs:
        y = _scored(uplink, channels, snr).reshape(len(truth), -1).T
        estimate = np.array(crossed) @ np.linalg.solve(signal + 10 ** (-snr / 10) * np.eye(len(y)), y)
        result.append(nmse_db(estimate.transpose(2, 0, 1).reshape(truth.shape), truth))
    return result


def by_command(uplink: Uplink, channels: np.ndarray, source: str, snrs=SNRS) -> list[float]:
    """Return the NMSE of ``igops learn`` and ``igops estimate``, neither of which is told the noise."""
    training, result = channels[:TRAINING], []
    training = training if source == "channels" else uplink.receive(training, TRAINING_NOISE, seed=1)
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        data, statistics, output = (str(Path(folder, name)) for name in ("data.npz", "stats.npz", "out.npz"))
        np.savez(data, **{source: training}, pilots=uplink.pilots, subcarriers=uplink.subcarrier_indices)
        _run("learn", data, *SYSTEM, "-o", statistics)
        for snr in snrs:
            np.savez(data, received=_scored(uplink, channels, snr))
            _run("estimate", data, "--stats", statistics, "-o", output)
            with np.load(output) as saved:
                result.append(nmse_db(saved["channels"], channels[TRAINING:]))
    return result


def _scored(uplink: Uplink, channels: np.ndarray, snr: float) -> np.ndarray:
    return uplink.receive(channels[TRAINING:], 10 ** (-snr / 10), seed=0)


def _run(*arguments: str) -> None:
    if status := main(list(arguments)):
        sys.exit(status)


if __name__ == "__main__":
    if not (root := os.environ.get("IGOPS_DATA")):
        sys.exit("Set IGOPS_DATA to the folder that holds ubilocate-wifi/.")
    raw, aligned = (read(Path(root, "ubilocate-wifi"), aligned=choice) for choice in (False, True))
    rows = [
        ["Kronecker LMMSE", "raw channels", figures(kronecker(*raw))],
        ["Kronecker LMMSE", "aligned channels", figures(kronecker(*aligned))],
        ["igops", "raw channels", figures(by_command(*raw, "channels"))],
        ["igops", "aligned pilots at 10 dB", figures(by_command(*aligned, "received"))],
    ]
    write("accuracy_measured", table(["Estimator", "Learned from", "NMSE at 0 / 10 / 20 dB"], rows, 2))
