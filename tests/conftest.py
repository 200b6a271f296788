import importlib
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from igops.errors import MissingExtraError
from igops.mimo.sionna.extra import require_sionna

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_configure():
    # BLAS threads spin, so those of one xdist worker would take the cores of another.
    if "PYTEST_XDIST_WORKER" in os.environ:
        threadpool_limits(1, "blas")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data():
    """The folder of QuaDRiGa files. CI must have it; elsewhere its tests skip."""
    folder = os.environ.get("IGOPS_DATA", "")
    if not (folder and Path(folder, "quadriga-uma-nlos").is_dir()):
        reason = "set IGOPS_DATA to the folder that holds quadriga-uma-nlos/"
        (pytest.fail if os.environ.get("IGOPS_REQUIRE_DATA") else pytest.skip)(reason)
    return Path(folder)


@pytest.fixture(scope="session")
def phy():
    """Sionna's physical layer. CI must have it in one of its runs; elsewhere its tests skip."""
    try:
        require_sionna()
    except MissingExtraError as error:
        (pytest.fail if os.environ.get("IGOPS_REQUIRE_SIONNA") else pytest.skip)(str(error))
    import sionna.phy

    return sionna.phy


@pytest.fixture(scope="session")
def tracers():
    """Sionna RT and DeepMIMO. CI must have them in one of its runs; elsewhere their tests skip."""
    load = importlib.import_module if os.environ.get("IGOPS_REQUIRE_TRACERS") else pytest.importorskip
    return SimpleNamespace(rt=load("sionna.rt"), deepmimo=load("deepmimo"))
