"""Bayesian linear estimation by information geometry, for massive MIMO channel estimation."""

from importlib.metadata import version as _version

from igops import geometry, operators
from igops.errors import (
    ConvergenceWarning,
    IgopsError,
    IgopsWarning,
    InputError,
    MissingExtraError,
    ModelWarning,
    TooLargeError,
)
from igops.mimo import (
    ChannelEstimate,
    ChannelEstimator,
    Forecast,
    HandsetFaults,
    Multipath,
    PlanarArray,
    Report,
    Sounding,
    SrsResource,
    Statistics,
    Tracker,
    Uplink,
    clustered_channels,
    learn,
    moving_channels,
    nmse_db,
    precode,
    sgcs,
    spectral_efficiency,
    srs_pilots,
)
from igops.resources import limit_threads
from igops.solver import ExactSolver, Result, Solver, check_split, learn_variances, mmse, posterior_variance, solve
from igops.splits import ICIGA, ICSIGA, IGA, SIGA, BlockIC, LowRank, Split

__version__ = _version("igops")

__all__ = [
    "ICIGA",
    "ICSIGA",
    "IGA",
    "SIGA",
    "BlockIC",
    "ChannelEstimate",
    "ChannelEstimator",
    "ConvergenceWarning",
    "ExactSolver",
    "Forecast",
    "HandsetFaults",
    "IgopsError",
    "IgopsWarning",
    "InputError",
    "LowRank",
    "MissingExtraError",
    "ModelWarning",
    "Multipath",
    "PlanarArray",
    "Report",
    "Result",
    "Solver",
    "Sounding",
    "Split",
    "SrsResource",
    "Statistics",
    "TooLargeError",
    "Tracker",
    "Uplink",
    "check_split",
    "clustered_channels",
    "geometry",
    "learn",
    "learn_variances",
    "limit_threads",
    "mmse",
    "moving_channels",
    "nmse_db",
    "operators",
    "posterior_variance",
    "precode",
    "sgcs",
    "solve",
    "spectral_efficiency",
    "srs_pilots",
]
