"""The tracker beside a delay window that is told the noise, on channels whose truth the tests hold."""

import warnings

import numpy as np
import pytest

import igops
from igops.arrays import gaussian
from tests.mimo.cell import NOISE, decibels
from tests.mimo.road import INTERVAL, Road


@pytest.fixture(scope="module")
def clean():
    return Road().track()


def assert_honest(run, last=10):
    assert np.abs(decibels(run.expected[-last:].mean(axis=0) / run.error[-last:].mean(axis=0))).max() < 3


def test_it_starts_level_with_the_window_and_ends_far_ahead(clean):
    assert np.all(clean.error[0] < clean.window[0])
    assert clean.late() < clean.late("window") - 7
    assert clean.messages == []
    assert_honest(clean)


def test_it_predicts_far_better_than_holding_the_last_true_channel(clean):
    road = Road()
    held = decibels(road.errors(road.channels[-11:-1], slice(-10, None)).mean())
    assert clean.late("predicted") < min(held - 15, -25)
    assert abs(clean.late("foreseen") - clean.late("predicted")) < 4
    np.testing.assert_array_equal([clean.predicted[0], clean.foreseen[0]], 1)


def test_what_cannot_be_foreseen_shrinks_to_zero_and_is_said(clean):
    near, far = (clean.tracker.predict(ahead) for ahead in (INTERVAL, 100.0))
    assert np.linalg.norm(far) < 0.1 * np.linalg.norm(near)
    assert clean.tracker.prediction_error(100.0).min() > 0.95


def jitter(road):
    shape = road.channels.shape[:2]
    turn = road.delay(50e-9 * road.rng.standard_normal(shape)) * np.exp(2j * np.pi * road.rng.random((*shape, 1)))
    road.channels *= turn[:, :, None]


def gain_control(road):
    jitter(road)
    road.channels[:, :, 3] *= road.rng.choice([0.7, 1.4], (road.snapshots, 1, 1))


def timing_step(road):
    road.channels[24:, 0] *= road.delay(260e-9)


def early_paths(road):
    road.channels *= road.delay(-0.3e-6)


def ports_on_one_comb(road):
    road.pilots = igops.srs_pilots(2, len(road.tones), comb=4, comb_offset=0) * np.sqrt(2)


def guard_bins(road):
    road.scored = (np.abs(road.tones) < 64) & (road.tones != 0)
    road.kept &= road.scored


def uncalibrated(road):
    gain = road.rng.uniform(0.7, 1.3, (16, 1)) * np.exp(2j * np.pi * road.rng.random((16, 1)))
    road.channels = road.channels[:, :, road.rng.permutation(16)] * gain


def dead_antenna(road):
    road.channels[12:, :, 5] = 0


def noisy_antenna(road):
    road.added[:, 5] *= np.sqrt(300)


def carrier_leak(road):
    road.added[..., road.tones == 0] += 30 * gaussian(road.rng, (16, 1))


def lost_snapshots(road):
    road.kept[:25:5] = False


def neighbour_cell(road):
    road.added += np.sqrt(0.1) * road.place(road.snapshots) * igops.srs_pilots(1, len(road.tones), comb=2, group=7)[0]


FAULTS = [
    (timing_step, ""),
    (early_paths, ""),
    (ports_on_one_comb, ""),
    (guard_bins, ""),
    (uncalibrated, ""),
    (dead_antenna, "no signal on antenna 5"),
    (noisy_antenna, "strong noise on antenna 5"),
    (carrier_leak, "a spur on subcarrier 0"),
    (lost_snapshots, ""),
    (jitter, ""),
    (gain_control, ""),
]


@pytest.mark.parametrize(("fault", "words"), FAULTS, ids=[fault.__name__ for fault, _ in FAULTS])
def test_a_fault_costs_little_and_is_in_the_expected_error(clean, fault, words):
    road = Road()
    fault(road)
    run = road.track()
    # One antenna of 16 is then all but lost, or has an unknown of its own in each snapshot.
    assert run.late() < clean.late() + (7 if fault in (noisy_antenna, gain_control) else 4)
    assert_honest(run)
    assert [words in message for message in run.messages] == [True] * bool(words)


@pytest.mark.parametrize("seed", [0, 3, 5])  # in the last two it lies in the user's own direction
def test_another_cell_is_weighted_down_by_its_direction_and_is_in_the_expected_error(seed):
    road = Road(seed)
    neighbour_cell(road)
    run = road.track()
    assert decibels(run.error[-10:, 0].mean() / run.window[-10:, 0].mean()) < -4
    assert_honest(run)


@pytest.mark.parametrize("seed", [8, 12])
def test_new_paths_beside_the_old_ones_are_fitted_at_once(seed):
    road = Road(seed, snapshots=23)
    road.channels[20:, 0] = np.sqrt(10) * road.place(3)
    run = road.track()
    assert np.all(decibels(run.error / run.window)[20:, 0] < 1)


def test_a_user_who_rounds_a_corner_is_never_worse_than_the_window_and_settles_again():
    road = Road(snapshots=50)
    road.channels[20:, 0] = np.sqrt(10) * road.place(30)
    run = road.track()
    assert np.all(decibels(run.error / run.window)[20:, 0] < 1)
    assert decibels(run.error[-5:, 0].mean() / run.window[-5:, 0].mean()) < -4
    assert decibels(run.error[20:25, 1].mean() / run.error[15:20, 1].mean()) < 3


def test_paths_after_the_cyclic_prefix_are_followed_and_reported_once():
    road = Road(snapshots=14)
    road.channels[:, 1] += 0.3 * road.channels[:, 0] * road.delay(2.2e-6)
    run = road.track()
    assert ["user 1 reach the end" in message for message in run.messages] == [True]
    assert run.late(last=4) < -25


def on_the_papers_pilots(seed):
    """Return each user's settled error in dB, and the messages. Six users' delay windows follow each other."""
    uplink = igops.Uplink((4, 4), users=6, subcarriers=120)
    channels = igops.moving_channels((4, 4), 6, 60, speed=1, seed=seed).response(uplink, clip=True)
    tracker = igops.Tracker(uplink, snapshot_interval=INTERVAL)
    with warnings.catch_warnings(record=True, action="always", category=igops.IgopsWarning) as caught:
        found = np.array([tracker.step(y).channels for y in uplink.receive(channels, 0.1, seed=seed)])
    errors = np.sum(np.abs(found - channels)[30:] ** 2, (0, 2, 3)) / np.sum(np.abs(channels[30:]) ** 2, (0, 2, 3))
    return decibels(errors), [str(warning.message) for warning in caught]


@pytest.mark.parametrize("seed", [0, 14, 17])
def test_paths_stay_with_their_user_where_delay_windows_touch(seed):
    # Least squares on a window of 17 taps gives 0.1 · 8.5 / 120, or −21.5 dB, if no path leaks out of it.
    errors = on_the_papers_pilots(seed)[0]
    assert errors.mean() < -23
    assert errors.max() < -17


@pytest.mark.parametrize("late", [False, True])
def test_users_are_named_only_if_a_path_lies_where_their_windows_meet(late):
    road = Road(users=4, snapshots=14)
    road.pilots = igops.Uplink((4, 4), 4, subcarriers=road.tones).pilots
    if late:  # the next user's window begins a cyclic prefix on
        road.channels[:, 1] += 0.7 * gaussian(road.rng, (16, 1)) * road.delay(2.25e-6)
    assert ["windows of users 1 and 2 meet" in message for message in road.track().messages] == [True] * late


def test_early_ports_keep_their_paths():
    road = Road(users=4, subcarriers=288, snapshots=20)
    road.pilots = igops.srs_pilots(4, 288, comb=4, comb_offset=0) * np.sqrt(2)
    road.channels *= road.delay(-0.45e-6)
    run = road.track()
    assert decibels(run.error[-10:].mean(axis=0)).max() < -30
    assert run.messages == []


def test_users_with_one_pilot_are_named_and_expect_to_be_wrong():
    road = Road(users=3, snapshots=4)
    road.pilots = road.pilots[[0, 1, 1]]
    run = road.track()
    assert ["same pilot is sent by users 1 and 2" in message for message in run.messages] == [True]
    assert run.expected[-1, 0] < 0.01 < 0.4 < run.expected[-1, 1:].min()


@pytest.mark.parametrize("first", [0, 20])
def test_an_antenna_that_dies_is_named_and_costs_nothing_at_once(clean, first):
    road = Road(snapshots=24)
    road.channels[first:, :, 5] = 0
    run = road.track()
    assert ["no signal on antenna 5" in message for message in run.messages] == [True]
    assert decibels(run.error[20:].mean() / clean.error[20:24].mean()) < 2.5


@pytest.mark.parametrize("power", [0.5, 10])
def test_a_second_user_of_the_same_pilot_is_reported(power):
    road = Road(snapshots=30)
    road.added[26:] += np.sqrt(power) * road.place(4) * road.pilots[0]
    assert ["user 0" in message and "same pilot" in message for message in road.track().messages] == [True]


@pytest.mark.parametrize(
    ("spoil", "words"), [(lambda y: np.fft.ifftshift(y, -1), "FFT order"), (lambda y: y[[0] * 16], "copies")]
)
def test_a_mistake_is_named_at_the_first_snapshot(spoil, words):
    road = Road(snapshots=1)
    with pytest.warns(igops.ModelWarning, match=words):
        igops.Tracker(road.uplink, snapshot_interval=INTERVAL).step(spoil(road.received[0]))


def test_users_whose_pilots_are_not_orthogonal_are_estimated_jointly():
    road = Road(users=4)
    road.pilots = igops.Uplink((4, 4), 4, subcarriers=road.tones, users_per_root=2).pilots
    run = road.track()
    assert np.all(run.error[0] < 2 * run.window[0])
    assert run.late() < run.late("window") - 9
    assert_honest(run)


def test_pilots_may_change_and_users_may_join_fall_silent_return_and_leave(clean):
    road = Road(users=3)
    sent = road.uplink.hopping_pilots(road.snapshots, seed=0)
    sent[:10, 0] = sent[20:24, 1] = sent[30:, 2] = 0
    run = road.track(sent)
    np.testing.assert_array_equal([run.error[:10, 0], run.expected[:10, 0]], 1)
    assert run.error[10, 0] < run.window[10, 0]
    assert run.error[20, 1] < 0.02
    assert run.expected[19, 1] < run.expected[20, 1] < run.expected[23, 1]
    assert np.all(run.error[24:30] < run.window[24:30])
    assert decibels(run.error[-6:, :2].mean()) < clean.late() + 4


def test_gaps_may_be_uneven(clean):
    run = Road(times=np.cumsum(np.random.default_rng(1).choice([0.5, 1, 1.5, 2], 36) * INTERVAL) + 1.7e9).track()
    assert run.late() < clean.late() + 3
    assert run.late("predicted") < -20


class Halves(igops.Split):
    def terms(self, model, y):
        for rows in np.array_split(np.arange(len(y)), 2):
            part = model.operator.todense()[rows]
            yield part.conj().T @ y[rows] / model.noise_variance, part.conj().T @ part / model.noise_variance


@pytest.mark.parametrize("split", ["ic-siga", "ic-iga", "iga", Halves()], ids=str)
def test_every_split_gives_the_exact_solve(split):
    road = Road(users=1, snapshots=5, array=(2, 4))
    start = road.track().tracker.to_arrays()
    found, exact = (igops.Tracker.from_arrays(start, split=way).step(road.received[-1]) for way in (split, "mmse"))
    assert (exact.method, exact.iterations) == ("mmse", 0)
    assert found.iterations > 0
    assert igops.nmse_db(found.channels, exact.channels) < -50


@pytest.mark.parametrize(("unit", "dtype"), [(1e-15, np.complex64), (1e12, np.complex128)])
def test_units_and_precision_are_those_of_the_input(unit, dtype):
    road = Road(snapshots=4)
    tracker = igops.Tracker(road.uplink, snapshot_interval=INTERVAL)
    estimate = [tracker.step((unit * y).astype(dtype)) for y in road.received][-1]
    assert estimate.channels.dtype == tracker.predict(0).dtype == dtype
    assert np.all(road.errors(estimate.channels / unit, -1) < road.errors(road.window(road.received))[-1])
    assert estimate.noise_variance / unit**2 == pytest.approx(NOISE, rel=0.2)


@pytest.mark.parametrize("sizes", [{"array": (1, 1)}, {"array": (1, 2), "subcarriers": 24}, {"users": 1}], ids=str)
@pytest.mark.parametrize("noise", [0, 1, 1e6])
def test_small_systems_and_extreme_noise_give_sound_answers(sizes, noise):
    road = Road(snapshots=8, **sizes)
    road.added *= np.sqrt(noise)
    run = road.track()
    assert np.all(run.expected >= 0)
    assert np.all(np.maximum(run.expected, run.foreseen) <= 1)
    assert run.late(last=4) < run.late("window", last=4) + (1 if noise <= 1 else -10)
    assert np.median(run.error) < 1.01  # in loud noise, zeros but for a rare false path


BAD = {
    "NaN": (lambda y: {"received": y * np.nan}, "NaN"),
    "transposed": (lambda y: {"received": y.T}, "shape"),
    "batch": (lambda y: {"received": y[None]}, "one .* at a time"),
    "pilots": (lambda y: {"received": y, "pilots": np.ones((5, 144))}, "pilots"),
    "earlier": (lambda y: {"received": y, "time": 0.0}, "later than"),
    "no time": (lambda y: {"received": y, "time": np.nan}, "finite number"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_snapshot_is_refused_and_changes_nothing(name):
    road, (arguments, words) = Road(snapshots=2), BAD[name]
    tracker = road.track().tracker
    before = tracker.to_arrays()
    with pytest.raises(igops.InputError, match=words):
        tracker.step(**arguments(road.received[0]))
    np.testing.assert_equal(tracker.to_arrays(), before)


def test_bad_settings_are_refused():
    uplink = Road(snapshots=1).uplink
    for options, words in [({"snapshot_interval": 0}, "above zero"), ({"snapshot_interval": 1, "split": "x"}, "split")]:
        with pytest.raises(igops.InputError, match=words):
            igops.Tracker(uplink, **options)
    with pytest.raises(igops.InputError, match="zero or more"):
        igops.Tracker(uplink, snapshot_interval=1).predict(-1)
    with pytest.raises(igops.InputError, match="no path yet"):
        igops.Tracker(uplink, snapshot_interval=1).statistics()


def test_it_gives_statistics_that_estimate_the_next_snapshots():
    road = Road(snapshots=34)
    tracker = igops.Tracker(road.uplink, snapshot_interval=INTERVAL)
    for y in road.received[:30]:
        tracker.step(y)
    statistics = igops.Statistics.from_arrays(tracker.statistics().to_arrays())
    np.testing.assert_allclose(statistics.user_power, np.mean(np.abs(road.channels[:30]) ** 2, (0, 2, 3)), rtol=0.3)
    found = igops.ChannelEstimator(statistics).estimate(road.received[30:]).channels
    assert (
        decibels(road.errors(found, slice(30, None)).mean() / road.errors(road.window(road.received))[30:].mean()) < -6
    )


def test_it_starts_from_statistics_and_survives_wrong_ones(clean):
    road, elsewhere = Road(snapshots=6), Road(seed=1)
    run = road.track(statistics=igops.learn(road.uplink, channels=Road().channels[6:]))
    assert decibels(run.error[:2].mean() / clean.error[:2].mean()) < -2
    run = road.track(statistics=igops.learn(road.uplink, channels=elsewhere.channels))
    assert np.all(decibels(run.error / run.window) < 1)
    with pytest.raises(igops.InputError, match="another system"):
        Road(users=3, snapshots=1).track(statistics=clean.tracker.statistics())


def test_neither_error_nor_memory_grows_while_paths_come_and_go():
    uplink = igops.Uplink((2, 4), pilots=igops.srs_pilots(1, 96, comb=2))
    channels = igops.moving_channels((2, 4), 1, 400, speed=40, snapshot_interval=1e-2).response(uplink, clip=True)
    tracker, errors, sizes = igops.Tracker(uplink, snapshot_interval=1e-2), [], []
    for truth, y in zip(channels, uplink.receive(channels, 0.1, seed=0), strict=True):
        errors.append(np.mean(np.abs(tracker.step(y).channels - truth) ** 2))
        sizes.append(sum(values.nbytes for values in tracker.to_arrays().values()))
    assert decibels(np.mean(errors[-150:]) / np.mean(errors[50:200])) < 2
    assert np.mean(sizes[-150:]) < 1.3 * np.mean(sizes[50:200])


def test_following_a_doppler_shift_that_slides_helps_prediction(monkeypatch):
    """Passing a scatterer 20 m away at 45 km/h lowers a Doppler shift by 90 Hz in a second, at 3.5 GHz."""
    road = Road(1, snapshots=120, users=1)
    road.channels = road.channels * np.exp(-1j * np.pi * 90 * road.times**2)[:, None, None, None]
    following = road.track().late("predicted", 50)
    monkeypatch.setattr("igops.mimo.learning.path_update._RATE_STEPS", (0.0, 0.0))
    assert following < road.track().late("predicted", 50) - 2


@pytest.mark.parametrize("fault", [lambda road: None, jitter], ids=["steady", "jitter"])
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_user_40_db_louder_on_the_same_comb_does_not_move_anothers_timing(seed, fault):
    errors = []
    for gain in (1, 100):
        road = Road(seed, snapshots=20)
        road.pilots = igops.srs_pilots(2, len(road.tones), comb=2, comb_offset=0)
        road.channels[:, 0] *= gain
        fault(road)
        errors.append(decibels(road.track().error[-8:, 1].mean()))
    assert errors[1] < errors[0] + 3
