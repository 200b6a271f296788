"""Keeps released names importable from the flat modules that first held them, such as ``igops.mimo.uplink``."""

import sys
from importlib import import_module

_NOW_IN = {
    "array": "system.array",
    "clustered": "channels.clustered",
    "estimator": "estimation.estimator",
    "learning": "statistics",
    "metrics": "channels.metrics",
    "multipath": "channels.multipath",
    "srs": "system.srs",
    "uplink": "system.uplink",
}


def register() -> None:
    """Make each former path another name for the module that now does its job."""
    for former, place in _NOW_IN.items():
        sys.modules[f"igops.mimo.{former}"] = module = import_module(f"igops.mimo.{place}")
        setattr(sys.modules["igops.mimo"], former, module)
