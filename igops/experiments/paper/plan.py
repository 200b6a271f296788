"""The paper's settings, and how much of each experiment a mode runs."""

from dataclasses import dataclass

ITERATIONS = 100
DAMPING = {"iga": 0.05, "ic-iga": 0.45, "ic-siga": 0.25}
NAMES = {"iga": "IGA", "ic-iga": "IC-IGA", "ic-siga": "IC-SIGA", "mmse": "MMSE"}
PROPOSED = ("ic-iga", "ic-siga")
MOST_USERS = 24
SIZE = MOST_USERS * 128 * 120  # users, antennas and subcarriers
LOW_SNR, MIDDLE_SNR, HIGH_SNR = -10.0, 10.0, 30.0

PAPER, DEFAULT = "paper", "default"
RULES = {PAPER: "The paper's damping", DEFAULT: "The default step rule of igops"}


@dataclass(frozen=True)
class Plan:
    """The size of a run. IGA has its own, smaller numbers, because it holds M×N beliefs a snapshot."""

    name: str
    snr_db: tuple[float, ...]
    signals: int
    iga_signals: int
    iga_everywhere: bool
    """Run IGA at every SNR and user count, not only in its convergence figure."""
    iga_timed_iterations: int
    timed_user_counts: int
    seconds: float
    """Of one core, roughly, on a system of ``SIZE``."""


QUICK = Plan("quick", (-10.0, 0.0, 10.0, 20.0, 30.0), 4, 1, False, 4, 4, 220)
FULL = Plan("full", tuple(float(snr) for snr in range(-10, 31, 5)), 200, 2, True, ITERATIONS, 6, 2400)
