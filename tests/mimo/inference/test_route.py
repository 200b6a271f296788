"""Whichever solver the estimator takes, its answer is as good as dense MMSE."""

import numpy as np
import pytest

import igops
from igops.mimo.learning.paper import benchmark_beam_power
from igops.operators import as_operator
from igops.solver.noise_limited import NoiseLimitedFactor
from tests.reference import gap, randn


class Cell:
    def __init__(self):
        self.uplink = igops.Uplink((4, 8), 14, subcarriers=48)
        channels = igops.clustered_channels((4, 8), 14, 40, seed=2).response(self.uplink, clip=True)
        self.power = benchmark_beam_power(self.uplink, channels[:20], 1400)
        self.statistics = igops.Statistics.from_beam_power(self.uplink, self.power)
        self.truth, self.noise = channels[20:], 0.1
        self.received = self.uplink.receive(self.truth, self.noise, seed=0).astype(complex)
        A, self.y = self.uplink.operator(self.power).todense(), self.received.reshape(20, -1).T
        precision = A.conj().T @ A / self.noise + np.diag(1 / self.power[self.power > 0])
        self.exact = self.uplink.channels(self.power, np.linalg.solve(precision, A.conj().T @ self.y / self.noise))

    def estimate(self, **options):
        estimator = igops.ChannelEstimator(self.statistics, check=False, **options)
        return estimator.estimate(self.received, noise_variance=self.noise)


@pytest.fixture(scope="module")
def cell():
    return Cell()


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"plan_for": 1}, "IC-SIGA, tempered step"),
        ({"plan_for": 10**6, "max_iterations": 10**4}, "Block IC, tempered step"),
        ({"plan_for": 10**6}, "mmse"),
        ({"split": "ic-iga"}, "IC-IGA"),
        ({"split": "mmse"}, "mmse"),
    ],
)
def test_every_route_loses_under_a_tenth_of_a_decibel(options, method, cell):
    estimate = cell.estimate(**options)
    assert (estimate.method, estimate.converged) == (method, True)
    least = igops.nmse_db(cell.exact, cell.truth)
    assert igops.nmse_db(estimate.channels, cell.truth) < least + 0.1
    assert igops.nmse_db(estimate.channels, cell.exact) < least - 12


def test_a_tolerance_is_met(cell):
    assert gap(cell.estimate(tol=1e-9).channels, cell.exact) < 1e-5


def test_damping_is_the_papers_iteration(cell):
    options = {"damping": 0.05, "max_iterations": 5, "tol": 0}
    model = {"prior_variance": cell.power[cell.power > 0], "noise_variance": cell.noise}
    plain = cell.uplink.channels(
        cell.power, igops.solve(cell.uplink.operator(cell.power), cell.y, **model, **options).mean
    )
    assert gap(cell.estimate(**options).channels, plain) < 1e-9
    with pytest.warns(igops.ConvergenceWarning, match="stopped after 5") as caught:
        assert gap(cell.estimate(**options | {"tol": None}).channels, plain) < 1e-9
    assert len(caught) == 1


def test_a_factor_is_built_once_it_pays_and_kept(cell):
    estimator = igops.ChannelEstimator(cell.statistics, check=False)
    counts = [1, *[20] * 5, 1]
    methods = [estimator.estimate(cell.received[:n], noise_variance=cell.noise).method for n in counts]
    assert methods[0] == "IC-SIGA, tempered step"
    assert methods[-2:] == ["mmse", "mmse"]


def test_no_factor_is_built_without_the_memory(cell, monkeypatch):
    monkeypatch.setenv("IGOPS_MEMORY_GB", "0.05")
    assert cell.estimate(plan_for=10**6).method == "Block IC, tempered step"


@pytest.mark.parametrize(("gain", "single"), [(1, True), (1e3, False), (1e4, False)])
def test_single_precision_is_kept_only_where_it_is_harmless(gain, single, rng):
    A = gain * randn(rng, 20, 2) @ randn(rng, 2, 10)
    y = A @ randn(rng, 10) + randn(rng, 20)
    mean = NoiseLimitedFactor(as_operator(A), lambda error: True).solve(y[:, None]).mean[:, 0]
    error = mean - np.linalg.lstsq(np.vstack([A, np.eye(10)]), np.r_[y, np.zeros(10)])[0]
    assert np.linalg.norm(A @ error) ** 2 + np.linalg.norm(error) ** 2 < 0.01
    assert np.abs(error).max() > 1e-8 or not single


def test_double_precision_is_taken_if_the_caller_minds_the_rounding(rng):
    A = randn(rng, 20, 2) @ randn(rng, 2, 10)
    y = A @ randn(rng, 10) + randn(rng, 20)
    mean = NoiseLimitedFactor(as_operator(A), lambda error: np.abs(error).max() < 1e-10).solve(y[:, None]).mean[:, 0]
    assert gap(mean, np.linalg.lstsq(np.vstack([A, np.eye(10)]), np.r_[y, np.zeros(10)])[0]) < 1e-10


@pytest.mark.parametrize("options", [{"plan_for": 0}, {"damping": 2}, {"tol": -1}, {"split": "sigma"}])
def test_bad_options_are_refused_at_once(options, cell):
    with pytest.raises(igops.InputError, match=next(iter(options))):
        igops.ChannelEstimator(cell.statistics, **options)


@pytest.mark.parametrize("options", [{"plan_for": 1}, {"plan_for": 10**6}, {"split": "ic-siga"}])
def test_users_who_overlap_in_delay_are_not_left_mixed(options):
    uplink = igops.Uplink((4, 8), 12, subcarriers=60)
    channels = igops.clustered_channels((4, 8), 12, 48, seed=3).response(uplink)
    statistics = igops.learn(uplink, channels=channels[:40], kind="beams", columns_per_user=250)
    received = uplink.receive(channels[40:], 1e-3, seed=0)

    def nmse(**options):
        estimator = igops.ChannelEstimator(statistics, check=False, max_iterations=10**4, **options)
        return igops.nmse_db(estimator.estimate(received, noise_variance=1e-3).channels, channels[40:])

    assert nmse(**options) < nmse(split="mmse") + 0.1


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_channels_and_their_power_match_the_beam_model(dtype, cell, rng):
    prior, mean = cell.statistics._prior, randn(rng, 1400, 3).astype(dtype)
    channels = cell.uplink.channels(cell.power, mean)
    assert gap(prior.channels(mean), channels) < 100 * np.finfo(dtype).eps
    assert gap(prior.channel_power(mean), np.mean(np.abs(channels) ** 2, axis=(0, 2, 3))) < 1e-5
