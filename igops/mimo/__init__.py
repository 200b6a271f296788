"""Massive MIMO: the array and its pilots, channels, learned statistics and the channel estimator."""

from igops.mimo import former_paths
from igops.mimo.channels.clustered import clustered_channels
from igops.mimo.channels.handsets import HandsetFaults
from igops.mimo.channels.metrics import nmse_db, normalized_errors
from igops.mimo.channels.moving import moving_channels
from igops.mimo.channels.multipath import Multipath
from igops.mimo.downlink.precoding import precode
from igops.mimo.downlink.scores import sgcs, spectral_efficiency
from igops.mimo.estimator import ChannelEstimate, ChannelEstimator
from igops.mimo.inference.report import Report
from igops.mimo.model.forecast import Forecast
from igops.mimo.statistics import Statistics, learn
from igops.mimo.system.array import PlanarArray
from igops.mimo.system.sounding import Sounding, SrsResource
from igops.mimo.system.srs import srs_pilots
from igops.mimo.system.uplink import Uplink
from igops.mimo.tracker import Tracker

former_paths.register()

__all__ = [
    "ChannelEstimate",
    "ChannelEstimator",
    "Forecast",
    "HandsetFaults",
    "Multipath",
    "PlanarArray",
    "Report",
    "Sounding",
    "SrsResource",
    "Statistics",
    "Tracker",
    "Uplink",
    "clustered_channels",
    "learn",
    "moving_channels",
    "nmse_db",
    "normalized_errors",
    "precode",
    "sgcs",
    "spectral_efficiency",
    "srs_pilots",
]
