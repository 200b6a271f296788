"""The parts of a pass over a recording, each against dense algebra or what was planted."""

import numpy as np
import pytest

from igops import ChannelEstimator, ModelWarning, Uplink, clustered_channels, learn, nmse_db
from igops.arrays import gaussian
from igops.dense import invert
from igops.mimo.learning.group import GroupPosterior, TrainingGroup
from igops.mimo.learning.interference import neighbours_noise
from igops.mimo.learning.likelihood import SegmentLikelihood
from igops.mimo.learning.segments import Segment, cover
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.noise import NoiseShape
from igops.mimo.system.delays import Band

UPLINK = Uplink((1, 4), subcarriers=12, pilots=np.exp(2j * np.pi * np.random.default_rng(0).random((3, 12))))


@pytest.mark.parametrize(("dtype", "tolerance"), [("F", 1e-4), ("D", 1e-12)])
def test_the_inverse_and_the_determinant_are_numpys(rng, dtype, tolerance):
    root = gaussian(rng, (30, 60))
    matrix = root @ root.conj().T / 60
    inverse, log_determinant = invert(matrix.astype(dtype))
    assert inverse.dtype == dtype
    np.testing.assert_allclose(inverse @ matrix, np.eye(30), atol=tolerance)
    assert log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1], rel=tolerance)
    with pytest.raises(np.linalg.LinAlgError):
        invert(-matrix)


def test_a_segments_noise_is_that_of_the_best_linear_estimate(rng):
    vectors, signatures, path = gaussian(rng, (7, 4)), gaussian(rng, (3, 12)), rng.integers(0, 3, 7)
    axes, delays = (np.linalg.qr(gaussian(rng, shape))[0] for shape in ((4, 2), (12, 5)))
    columns, basis = (
        np.array([np.kron(*pair) for pair in zip(vectors, signatures[path], strict=True)]).T,
        np.kron(axes, delays),
    )
    dense = np.linalg.inv(basis.conj().T @ np.linalg.solve(np.eye(48) + columns @ columns.conj().T, basis))
    np.testing.assert_allclose(neighbours_noise(vectors, signatures, path, axes, delays), dense, atol=1e-3)


@pytest.mark.parametrize("changing", [False, True])
def test_the_residual_of_a_group_is_the_dense_one(rng, changing):
    owner, taps, vectors = np.repeat([0, 1, 2], 4), rng.choice([0.3, 3.1], 12), gaussian(rng, (12, 4))
    prior = Prior(UPLINK, owner, taps, rng.uniform(5, 9, 12), vectors, np.zeros(3))
    pilots, values = (
        UPLINK.hopping_pilots(5, seed=0) if changing else UPLINK.pilots[None],
        10 * gaussian(rng, (5, 4, 12)),
    )
    noise, sequences = NoiseShape(2.0, None, rng.uniform(1, 3, 12)), [{user: 0.0} for user in range(3)]
    group = TrainingGroup(UPLINK, sequences, np.zeros((3, 2)), np.arange(12), values.astype("F"), pilots, noise, 2.0)
    found, floor = GroupPosterior(group, prior).residual, np.tile(2 * noise.tones, 4)
    for own, sent, residual in zip(values, np.broadcast_to(pilots, (5, 3, 12)), found, strict=True):
        root = (vectors.T[:, None] * (sent[owner].T * UPLINK.delay_matrix(taps))).reshape(48, 12) * np.sqrt(
            prior.variance
        )
        dense = floor * np.linalg.solve(np.diag(floor) + root @ root.conj().T, own.ravel())
        np.testing.assert_allclose(residual.ravel(), dense, atol=1e-2)


def test_the_evidence_is_the_slope_of_the_likelihood(rng):
    segment = Segment(0, 0, 4, Band.of(UPLINK))
    delays = segment.basis.astype(complex)
    size = 3 * delays.shape[1]
    # Values this loud are weighed in double precision, which a difference of costs needs.
    likelihood = SegmentLikelihood(segment, delays, 1e3 * gaussian(rng, (5, 3, size // 3)), 1e5 * np.eye(size))
    roots, change = gaussian(rng, (2, 2, 3, 3))
    taps, covariances, change = np.array([0.5, 2.9]), 1e6 * roots @ roots.conj().mT, change + change.conj().mT

    def weigh(taps, covariances):
        return likelihood.weigh(taps, covariances, np.zeros(size), move=True)

    evidence = weigh(taps, covariances)
    slope = (weigh(taps, covariances + 10 * change).cost - weigh(taps, covariances - 10 * change).cost) / 20
    assert slope == pytest.approx(np.vdot(change, evidence.expected - evidence.seen).real, rel=1e-4)
    assert weigh(taps + 0.01 * evidence.moves, covariances).cost < evidence.cost


@pytest.mark.parametrize("seed", range(10))
def test_segments_cover_every_path_once(seed):
    rng = np.random.default_rng(seed)
    taps = rng.uniform(0, 200, rng.integers(1, 60))
    first, last = np.transpose(cover(taps, rng.random(len(taps)), (0, 200), 2, 12))
    assert np.all(np.sum((taps[:, None] >= first) & (taps[:, None] <= last), axis=1) == 1)
    assert np.all(last - first <= 24)


def test_dense_scattering_across_many_segments_keeps_its_power(rng):
    """Paths that cancel each other must not grow to fit what leaks in from the next segment."""
    uplink, taps = Uplink((2, 2), 1, subcarriers=144), rng.exponential(12, (60, 1, 19))
    delays = uplink.delay_matrix(taps.ravel()).T.reshape(60, 1, 19, -1)
    channels = (gaussian(rng, (60, 1, 4, 19)) * np.exp(-taps / 24)[:, :, None]) @ delays
    assert learn(uplink, channels=channels).user_power == pytest.approx(np.mean(np.abs(channels) ** 2), rel=0.1)


@pytest.mark.filterwarnings("ignore:The paths of .* reach the end")
def test_the_order_of_the_snapshots_hardly_matters(rng):
    uplink = Uplink((4, 4), 3, subcarriers=48)
    channels = clustered_channels((4, 4), 3, 60, seed=1).response(uplink, clip=True)
    received = uplink.receive(channels, 0.1, seed=0)
    learned = (learn(uplink, received=received[order]) for order in (np.arange(40), rng.permutation(40)))
    plain, shuffled = (
        nmse_db(ChannelEstimator(each).estimate(received[40:]).channels, channels[40:]) for each in learned
    )
    assert shuffled == pytest.approx(plain, abs=0.3)


def test_a_late_path_under_fixed_pilots_goes_to_the_user_that_it_resembles(rng):
    """Eight users at one level. The third has a quarter of its power in the window of the fourth."""
    uplink, channels = Uplink((4, 8), 8), []
    rows, columns = np.indices((4, 8)).reshape(2, -1, 1)
    for user in range(8):
        taps = np.array([0.2, 4, 8, 12, 15, 23, 28] if user == 2 else [0.2, 0.9, 1.7, 2.4, 3.3, 4.1, 5])
        waves = np.exp(1j * (rows * rng.normal(0.2 * user, 0.02, 7) + columns * rng.normal(2 * (-1) ** user, 0.3, 7)))
        power = np.exp(-taps / (40 if user == 2 else 2))
        channels.append(
            (waves * gaussian(rng, (200, 1, 7)) * np.sqrt(power / power.sum())) @ uplink.delay_matrix(taps).T
        )
    training, scored = np.split(np.stack(channels, axis=1), [100])
    with pytest.warns(ModelWarning, match="paths of user 2 reach the end"):
        statistics = learn(uplink, received=uplink.receive(training, 0.1, seed=0))
    estimate = ChannelEstimator(statistics).estimate(uplink.receive(scored[:10], 0.1, seed=1))
    assert nmse_db(estimate.channels, scored[:10]) < -25  # and −13 if the late paths stay where they were heard
