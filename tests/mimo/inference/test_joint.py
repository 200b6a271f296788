"""The measurement update of a group of tracked users, against dense formulas."""

import numpy as np
import pylops
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

import igops
from igops.arrays import gaussian
from igops.mimo.inference.joint import GainPrior, JointFit
from igops.mimo.receiver.noise import NoiseShape
from igops.solver.options import Options


def single(values):
    return np.ascontiguousarray(values, np.complex64)


def posterior(seed, counts, antennas, signatures, split):
    """Return the fit, the dense posterior mean and the trace of the posterior covariance."""
    rng, paths = np.random.default_rng(seed), sum(counts)
    mean, modes = single(gaussian(rng, (paths, antennas))), single(gaussian(rng, (paths, 2, antennas)))
    fields = mean, modes, rng.uniform(1, 3, (paths, 2)), rng.uniform(0, 0.1, paths)
    values = gaussian(rng, (antennas, signatures.shape[1]))
    blocks = zip(*fields[1:], strict=True)
    K = block_diag(*((own.T * power) @ own.conj() + white * np.eye(antennas) for own, power, white in blocks))
    A = np.kron(signatures.T, np.eye(antennas))
    gain = K @ A.conj().T @ np.linalg.inv(A @ K @ A.conj().T + np.eye(len(A)))
    priors = [GainPrior(*own) for own in zip(*(np.split(f, np.cumsum(counts)[:-1]) for f in fields), strict=True)]
    fit = JointFit(
        signatures.conj() @ signatures.T,
        single(signatures.conj() @ values.T),
        priors,
        NoiseShape(1.0, None, np.ones(1)),
        Options(split),
    )
    return fit, mean.ravel() + gain @ (values.T.ravel() - A @ mean.ravel()), np.trace(K - gain @ A @ K).real


@given(st.integers(0, 999), st.lists(st.integers(1, 2), min_size=1, max_size=3), st.integers(2, 19))
def test_the_joint_fit_is_the_posterior_mean(seed, counts, antennas):
    signatures = gaussian(np.random.default_rng(seed + 1), (sum(counts), 12))
    fit, exact, spread = posterior(seed, counts, antennas, signatures, None)
    assert np.linalg.norm(fit.gains.ravel() - exact) ** 2 < 0.05 * spread
    fit, exact, _ = posterior(seed, counts[:1], antennas, signatures[: counts[0]], "mmse")
    np.testing.assert_allclose(fit.gains.ravel(), exact, atol=1e-4)


@pytest.mark.parametrize(("overlap", "problems"), [(0.0, 2), (0.3, 1)])
def test_members_whose_paths_do_not_overlap_are_separate_problems(overlap, problems):
    signatures = 3 * np.eye(4, 12, dtype=complex)
    signatures[2] += overlap * signatures[1]
    fit, exact, _ = posterior(0, [2, 2], 3, signatures, "mmse")
    assert len(fit.endings) == problems
    np.testing.assert_allclose(fit.gains.ravel(), exact, atol=1e-4)


def test_the_default_is_ic_siga_prepared_for_a_pylops_operator(monkeypatch):
    models, prepare = [], igops.ICSIGA.prepare
    monkeypatch.setattr(igops.ICSIGA, "prepare", lambda split, model: models.append(model) or prepare(split, model))
    signatures = gaussian(np.random.default_rng(1), (3, 12))
    default, named = (posterior(0, [3], 5, signatures, split)[0] for split in (None, "ic-siga"))
    assert [ending.method for ending in default.endings] == ["IC-SIGA"]
    assert np.array_equal(default.gains, named.gains)
    assert len(models) == 2
    assert pylops.utils.dottest(models[0].operator, complexflag=3)
