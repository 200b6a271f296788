"""Sweeps over splits, SNR, users and statistics; their plots; and the paper's figures."""

from igops.experiments.cases import Protocol
from igops.experiments.methods import Method
from igops.experiments.paper import reproduce
from igops.experiments.paper.claims import Claim
from igops.experiments.plots import plot_beam_power, plot_convergence, plot_nmse
from igops.experiments.recordings import track_recordings
from igops.experiments.rows import Row
from igops.experiments.sweeps import sweep

__all__ = [
    "Claim",
    "Method",
    "Protocol",
    "Row",
    "plot_beam_power",
    "plot_convergence",
    "plot_nmse",
    "reproduce",
    "sweep",
    "track_recordings",
]
