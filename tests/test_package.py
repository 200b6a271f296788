"""What the package promises as a whole: a light import, and the public interface as first released."""

import importlib
import subprocess
import sys

import numpy as np
import pylops
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import igops
from igops.arrays import gaussian

HEAVY = {
    "click",
    "cloudpickle",
    "dask",
    "distributed",
    "h5py",
    "loky",
    "matplotlib",
    "rich",
    "sionna",
    "torch",
    "typer",
}
MODULES = ["", ".experiments", ".geometry", ".io", ".mimo", ".operators", ".solver", ".splits"]


def test_import_loads_no_command_line_plotting_or_extra_package():
    # pylops itself loads torch wherever that is installed.
    script = "import sys, pylops; before = set(sys.modules); import igops; print(*before); print(*sys.modules)"
    lines = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    by_pylops, loaded = (set(line.split()) for line in lines.splitlines())
    assert "igops.solver" in loaded
    assert loaded & (HEAVY | {"igops.cli", "igops.experiments"}) <= by_pylops & {"torch"}


@pytest.mark.parametrize("suffix", MODULES, ids=lambda suffix: f"igops{suffix}")
def test_every_exported_name_is_documented(suffix):
    module = importlib.import_module(f"igops{suffix}")
    assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []


class RowGroups(igops.Split):
    def terms(self, model, y):
        for rows in np.array_split(np.arange(len(y)), 5):
            part = model.operator.todense()[rows]
            yield part.conj().T @ y[rows] / model.noise_variance, part.conj().T @ part / model.noise_variance


@pytest.fixture
def problem(rng):
    """A, Y and d, then the posterior mean and variance by the textbook formula."""
    A, Y, d = gaussian(rng, (40, 12)), gaussian(rng, (40, 3)), rng.uniform(0.5, 2, 12)
    gain = d[:, None] * A.conj().T @ np.linalg.inv(A * d @ A.conj().T + 0.1 * np.eye(40))
    return A, Y, d, gain @ Y, d * (1 - np.diag(gain @ A).real)


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        scipy.sparse.csr_array,
        lambda A: pylops.MatrixMult(A, dtype=complex),
        lambda A: LinearOperator(A.shape, A.dot, A.conj().T.dot),
    ],
    ids=["dense", "sparse", "pylops", "scipy"],
)
@pytest.mark.parametrize(
    "split", ["iga", "ic-iga", "ic-siga", igops.IGA(), igops.ICIGA(), igops.ICSIGA(), RowGroups()], ids=str
)
def test_solve_takes_every_form_of_operator_and_split(problem, form, split):
    A, Y, d, mean, _ = problem
    result = igops.solve(form(A), Y[:, 0], prior_variance=d, noise_variance=0.1, split=split)
    np.testing.assert_allclose(result.mean, mean[:, 0], rtol=1e-6)
    assert result.converged
    assert len(result.residuals) == result.iterations + 1
    assert (result.variance is None) == (split == "ic-siga" or isinstance(split, igops.ICSIGA))


def test_solver_takes_a_batch(problem):
    A, Y, d, mean, _ = problem
    solver = igops.Solver(A, prior_variance=d, noise_variance=0.1, split=igops.ICIGA())
    np.testing.assert_allclose(solver.solve(Y).mean, mean, rtol=1e-6)


def test_exact_mean_and_variance(problem):
    A, Y, d, mean, variance = problem
    result = igops.mmse(A, Y[:, 0], prior_variance=d, noise_variance=0.1)
    assert isinstance(result, igops.Result)
    np.testing.assert_allclose(result.mean, mean[:, 0])
    np.testing.assert_allclose(igops.posterior_variance(A, prior_variance=d, noise_variance=0.1), variance)


def test_a_set_number_of_plain_updates_from_a_start(problem):
    A, Y, d, _, _ = problem
    y, x, seen = Y[:, 0], np.ones(12), []
    options = {"damping": 0.25, "tol": 0, "max_iterations": 7, "x0": x, "callback": seen.append}
    result = igops.solve(A, y, prior_variance=d, noise_variance=0.1, **options)
    W = A.conj().T @ A / 0.1 + np.diag(1 / d)
    for _ in range(7):
        x = x + 0.25 * (A.conj().T @ y / 0.1 - W @ x) / W.diagonal()
    assert result.iterations == len(seen) == 7
    np.testing.assert_allclose(result.mean, x)


def test_uplink_operator_has_a_column_for_each_positive_beam_power():
    uplink = igops.Uplink(array=(8, 16), users=24)
    assert uplink.pilots.shape == (24, 120)
    entries = [(0, 511, 16), (13, 7, 2), (13, 300, 0)]
    beam_power = np.zeros((24, 512, 17))
    beam_power[tuple(zip(*entries, strict=True))] = 1
    A = uplink.operator(beam_power)
    assert isinstance(A, pylops.LinearOperator)
    assert (A.shape, A.dtype) == ((128 * 120, 3), np.complex128)
    for unit, (user, beam, tap) in zip(np.eye(3), entries, strict=True):
        down = np.exp(-1j * np.pi * np.arange(8) * (beam // 32 / 8 - 1))
        along = np.exp(-1j * np.pi * np.arange(16) * (beam % 32 / 16 - 1))
        delay = np.exp(-2j * np.pi * np.arange(120) * tap / 240)
        received = np.outer(np.kron(down, along), delay * uplink.pilots[user])
        np.testing.assert_allclose(A @ unit, received.ravel(), atol=1e-9)


@pytest.mark.parametrize(
    "path",
    [
        "array.PlanarArray",
        "clustered.clustered_channels",
        "estimation.estimator.ChannelEstimate",
        "estimation.estimator.ChannelEstimator",
        "estimator.ChannelEstimate",
        "estimator.ChannelEstimator",
        "learning.learn",
        "metrics.nmse_db",
        "metrics.normalized_errors",
        "multipath.Multipath",
        "srs.srs_pilots",
        "statistics.Statistics",
        "statistics.learned.Statistics",
        "statistics.learned.learn",
        "tracking.tracker.Tracker",
        "uplink.Uplink",
    ],
)
def test_a_released_radio_name_imports_from_its_first_module(path):
    module, name = path.rsplit(".", 1)
    found, place = {}, f"igops.mimo.{module}"
    exec(f"from {place} import {name}; import {place}; by_attribute = {place}.{name}", found)
    assert found[name] is found["by_attribute"] is getattr(igops.mimo, name)
