"""What hardware and other cells do to snapshots, from learning through to the expected error."""

import pickle
from functools import cache

import numpy as np
import pytest

from igops import ChannelEstimator, ModelWarning, srs_pilots
from igops.arrays import gaussian
from igops.mimo import normalized_errors
from tests.mimo.cell import NOISE, TRAINING, Cell, decibels

LATER = slice(TRAINING, None)


def ports_on_one_comb(cell):
    cell.pilots = np.sqrt(2) * srs_pilots(4, 144, comb=4, comb_offset=0)[:3]


def unsounded_edges(cell):
    cell.scored = np.abs(cell.tones + 0.5) < 54
    cell.pilots = cell.pilots * cell.scored
    cell.added += 100 * gaussian(cell.rng, cell.added.shape) * ~cell.scored


def blanked_tones(cell):
    """The receiver writes zeros on tones that were sounded."""
    cell.kept &= ~np.isin(cell.tones, [-1, 0, 1, 40])


def lost_snapshots(cell):
    cell.kept[:TRAINING:4] = False


def early_paths(cell):
    cell.channels *= cell.delay(-0.4e-6)


def timing_step(cell):
    cell.channels[LATER, 1:] *= cell.delay(-0.26e-6)


def timing_jitter(cell):
    shape = cell.channels.shape[:2]
    cell.channels *= cell.delay(cell.rng.normal(0, 60e-9, shape))[:, :, None]
    cell.channels *= np.exp(2j * np.pi * cell.rng.random((*shape, 1, 1)))


def uncalibrated(cell):
    cell.channels *= cell.rng.uniform(0.7, 1.3, (16, 1)) * np.exp(2j * np.pi * cell.rng.random((16, 1)))


def shuffled(cell):
    uncalibrated(cell)
    cell.channels = cell.channels[:, :, cell.rng.permutation(16)]


def coupled(cell):
    """No gains make this a planar array."""
    cell.channels = np.linalg.qr(gaussian(cell.rng, (16, 16)))[0] @ cell.channels


def antenna_dies(cell):
    cell.channels[LATER, :, 3] = 0


def antenna_is_zeros(cell):
    cell.channels[:, :, 3], cell.kept[:, 3] = 0, False


def antenna_turns(cell):
    cell.channels[LATER, :, 3] *= 0.7j


def noisy_antenna(cell):
    cell.added[:, 9] *= 20


def carrier_leak(cell):
    cell.added[..., cell.tones == 0] += 30 * gaussian(cell.rng, (16, 1))


def weak_spur(cell):
    """Under the signal, and 20 dB over the noise."""
    cell.added[..., cell.tones == 17] += gaussian(cell.rng, (cell.snapshots, 16, 1))


def neighbour(cell):
    cell.added[LATER] += 0.3 * cell.place(6) * srs_pilots(1, 144, comb=2, group=5)[0]


def corner(cell):
    cell.channels[LATER, 0] = cell.place(6)


def louder(cell):
    cell.channels[LATER, 1] *= 10


def new_path(cell):
    cell.channels[LATER, 1] += 0.2 * gaussian(cell.rng, (6, 16, 1)) * cell.delay(1.6e-6)


@cache
def clean(source="received"):
    return Cell().run(source)


def spoiled(*faults, source="received", seed=0):
    cell = Cell(seed)
    for fault in faults:
        fault(cell)
    return cell.run(source)


def names(value):
    return "+".join(fault.__name__ for fault in value) if isinstance(value, tuple) else None


@pytest.mark.parametrize("source", ["received", "channels"])
def test_clean_data_get_no_warning_and_an_honest_error(source):
    outcome = clean(source)
    assert outcome.messages == []
    assert outcome.nmse < decibels(outcome.window.mean()) - 6
    assert outcome.miss < 3


MENDED = [
    ports_on_one_comb,
    unsounded_edges,
    blanked_tones,
    lost_snapshots,
    early_paths,
    timing_step,
    timing_jitter,
    uncalibrated,
    shuffled,
    coupled,
    antenna_dies,
    antenna_is_zeros,
    antenna_turns,
    noisy_antenna,
    carrier_leak,
    weak_spur,
]
PAIRS = [
    (timing_jitter, carrier_leak),
    (shuffled, antenna_dies),
    (ports_on_one_comb, early_paths),
    (timing_step, noisy_antenna),
    (lost_snapshots, timing_jitter),
]


@pytest.mark.parametrize("faults", [*((fault,) for fault in MENDED), *PAIRS], ids=names)
def test_a_fault_of_the_receiver_costs_under_3_db(faults):
    outcome = spoiled(*faults)
    assert outcome.nmse < clean().nmse + 3
    assert outcome.miss < 3


@pytest.mark.parametrize(
    "fault", [timing_jitter, noisy_antenna, carrier_leak, coupled], ids=lambda fault: fault.__name__
)
def test_the_same_holds_after_learning_from_channels(fault):
    outcome = spoiled(fault, source="channels")
    assert outcome.nmse < clean("channels").nmse + 3
    assert outcome.miss < 3


@pytest.mark.filterwarnings("ignore:The paths of .* reach the end")
@pytest.mark.parametrize(("array", "seed"), [((2, 4), 1), ((2, 4), 8), ((2, 8), 7)])
def test_windows_that_are_nearly_full_give_no_path_to_a_neighbour(array, seed):
    cell = Cell(seed, array, users=6, subcarriers=288, snapshots=42)
    cell.pilots = np.sqrt(2) * srs_pilots(6, 288, comb=4, comb_offset=0)  # 1.39 µs apart, for paths up to 1.25 µs
    statistics = cell.learn()
    assert statistics.prior_variance[statistics.column_delays > 1.45e-6].sum() < 1e-4


def test_what_a_spur_did_to_the_first_estimate_is_not_taken_for_diffuse_power():
    cell = Cell(array=(8, 8), users=6, subcarriers=288, snapshots=TRAINING + 4)
    estimator, truth = ChannelEstimator(cell.learn("channels"), check=False), cell.channels[LATER]
    without = normalized_errors(estimator.estimate(cell.received[LATER]).channels, truth)
    cell.added[..., cell.tones == 0] += 30 * gaussian(cell.rng, (64, 1))
    for noise in (None, NOISE / 2):
        errors = normalized_errors(estimator.estimate(cell.received[LATER], noise_variance=noise).channels, truth)
        assert decibels(errors / without).max() < 2


def test_training_channels_may_have_empty_bins_junk_and_lost_snapshots():
    cell = Cell()
    cell.scored = (np.abs(cell.tones) < 64) & (cell.tones != 0)
    cell.channels *= cell.scored
    cell.pilots = cell.pilots * cell.scored
    cell.channels[:TRAINING, ..., cell.tones == 0] = 300
    cell.channels[:TRAINING:7] = 0
    outcome = cell.run("channels")
    assert outcome.nmse < clean("channels").nmse + 2
    assert outcome.miss < 3


@pytest.mark.parametrize(
    "faults", [(neighbour,), (corner,), (louder,), (new_path,), (corner, neighbour), (corner, timing_step)], ids=names
)
def test_where_the_statistics_fail_no_user_does_worse_than_the_window(faults):
    outcome = spoiled(*faults)
    assert np.all(decibels(outcome.error.mean(axis=0) / outcome.window.mean(axis=0)) < 0.5)
    assert faults == (corner, neighbour) or outcome.miss < 3  # the next test has that pair


def test_the_expected_error_holds_at_a_corner_under_interference():
    """The error then lies along the interferer's one direction, so six snapshots scatter by 1.3 dB. Pool four cells."""
    outcomes = [spoiled(corner, neighbour, seed=seed) for seed in range(4)]
    misses = [decibels(outcome.expected.mean(axis=0) / outcome.error.mean(axis=0)) for outcome in outcomes]
    assert np.abs(np.mean(misses, axis=0)).max() < 3


def test_interference_is_nulled_by_its_direction():
    outcome = spoiled(neighbour)
    assert decibels(outcome.error[:, 0].mean() / outcome.window[:, 0].mean()) < -6


def test_a_stranger_on_the_same_pilot_is_reported():
    cell = Cell()
    cell.added[LATER] += 0.7 * cell.place(6) * cell.pilots[0]
    outcome = cell.run()
    assert outcome.nmse < decibels(outcome.window.mean()) + 0.2
    assert any("user 0" in message and "same pilot" in message for message in outcome.messages)


@pytest.mark.parametrize("array", [(4, 4), (1, 2)])
@pytest.mark.parametrize("source", ["channels", "received"])
def test_an_ensemble_of_places_trains_no_worse_than_the_window(source, array):
    cell = Cell(array=array, snapshots=TRAINING + 12)
    cell.channels = np.concatenate([np.stack([cell.place(1) for _ in range(3)], axis=1) for _ in range(cell.snapshots)])
    outcome = cell.run(source)
    assert outcome.nmse < decibels(outcome.window.mean()) + 0.2
    assert abs(decibels(outcome.expected.mean()) - outcome.nmse) < 3


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (antenna_dies, "no signal on antenna 3."),
        (noisy_antenna, "strong noise on antenna 9."),
        (carrier_leak, "a spur on subcarrier 0."),
    ],
)
def test_a_fault_that_someone_could_mend_is_named(fault, message):
    (found,) = spoiled(fault).messages
    assert message in found


@pytest.fixture(scope="module")
def learned():
    cell = Cell()
    return cell, cell.learn()


def test_each_snapshot_has_its_own_estimate_and_expected_error(learned):
    cell, statistics = learned
    truth, estimator = cell.channels[LATER].copy(), ChannelEstimator(statistics, check=False)
    truth[2, 0] = Cell(seed=9).place(1)[0]
    received = cell.uplink.receive(truth, NOISE, seed=0)
    received[4] = 0
    estimate = estimator.estimate(received, noise_variance=NOISE)
    expected = decibels(estimate.expected_error)
    assert expected.shape == (6, 3)
    assert expected[2, 0] > expected[[0, 1, 3, 5], 0].mean() + 3
    assert abs(expected[2, 0] - decibels(normalized_errors(estimate.channels, truth)[2, 0])) < 3
    assert not estimate.channels[4].any()
    np.testing.assert_array_equal(estimate.expected_error[4], 1)
    alone = estimator.estimate(received[2], noise_variance=NOISE)
    np.testing.assert_allclose(alone.channels, estimate.channels[2], atol=1e-6)
    np.testing.assert_allclose(alone.expected_error, estimate.expected_error[2], rtol=1e-3)


def test_without_adapting_the_estimate_is_linear_and_still_says_that_it_is_wrong(learned):
    cell, statistics = learned
    estimator, truth = ChannelEstimator(statistics, adapt=False), cell.channels[LATER] * cell.delay(0.26e-6)
    received = cell.uplink.receive(truth, NOISE, seed=0)
    with pytest.warns(ModelWarning):
        estimate, total = (estimator.estimate(y, noise_variance=NOISE) for y in (received, received.sum(axis=0)))
    np.testing.assert_allclose(total.channels, estimate.channels.sum(axis=0), atol=1e-6)
    assert abs(decibels(estimate.expected_error.mean() / normalized_errors(estimate.channels, truth).mean())) < 3


def test_an_estimate_can_be_sent_to_another_process(learned):
    cell, statistics = learned
    estimate = ChannelEstimator(statistics).estimate(cell.received[LATER])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(estimate)).expected_error, estimate.expected_error)


@pytest.mark.parametrize("source", ["channels", "received"])
def test_a_user_who_stands_still_is_learned_as_one_form(source):
    cell = Cell(array=(1, 4))
    cell.channels[:] = cell.channels[:1]
    moving = Cell(array=(1, 4)).run(source)
    if source == "channels":  # such as 802.11ac's sign on part of the band, which no few paths can fit
        cell.channels *= np.where(cell.tones < -30, -1, 1)
    timing_jitter(cell)
    outcome = cell.run(source)
    assert outcome.nmse < moving.nmse - 1
    assert outcome.miss < 3
