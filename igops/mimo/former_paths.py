"""Keeps released names importable from the modules that first held them, such as ``igops.mimo.uplink``."""

import sys
from importlib import import_module

_NOW_IN = {
    "array": "system.array",
    "clustered": "channels.clustered",
    "estimation": "inference",
    "estimation.estimator": "estimator",
    "metrics": "channels.metrics",
    "multipath": "channels.multipath",
    "srs": "system.srs",
    "statistics.learned": "statistics",
    "tracking": "tracker",
    "tracking.tracker": "tracker",
    "uplink": "system.uplink",
}


def register() -> None:
    """Make each former path another name for the module that now does its job."""
    for former, place in _NOW_IN.items():
        path = f"igops.mimo.{former}"
        sys.modules[path] = module = import_module(f"igops.mimo.{place}")
        parent, _, name = path.rpartition(".")
        setattr(sys.modules[parent], name, module)
    # The room of this name lies below the driver, and so cannot import it.
    vars(sys.modules["igops.mimo.learning"])["learn"] = sys.modules["igops.mimo.statistics"].learn
