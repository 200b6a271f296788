"""The notice of a first compile, in fresh processes with a cache of their own."""

import os
import subprocess
import sys

PROGRAM = """
import sys, numba, numpy as np
import igops.compiling
from igops.mimo.model.paths import Paths

igops.compiling._PATIENCE = 0
numba.njit(lambda: 1)()
print("theirs", file=sys.stderr, flush=True)
paths = Paths.new(np.zeros(1), 2, 0.0)
print(len(paths.covariance_error))
"""


def run(cache, **variables):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "IGOPS_QUIET_COMPILE": ""} | variables
    done = subprocess.run([sys.executable, "-Werror", "-c", PROGRAM], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "1\n"), done.stderr
    return done.stderr.splitlines()


def test_only_a_real_compile_of_our_kernels_is_announced_and_only_once(tmp_path):
    theirs, ours = run(tmp_path)
    assert (theirs, ours.startswith("igops: compiling kernels")) == ("theirs", True)
    assert run(tmp_path) == ["theirs"]


def test_the_notice_can_be_turned_off(tmp_path):
    assert run(tmp_path, IGOPS_QUIET_COMPILE="1") == ["theirs"]
