"""Learning from true channels."""

import numpy as np
import pytest

from igops import ChannelEstimator, InputError, ModelWarning, PlanarArray, Uplink, clustered_channels, learn, nmse_db
from igops.arrays import gaussian

UPLINK = Uplink((4, 4), 3, subcarriers=48)


def draw(uplink=UPLINK, snapshots=48, clip=True, **options):
    return clustered_channels(uplink.array, uplink.users, snapshots, **{"seed": 2} | options).response(
        uplink, clip=clip
    )


def score(statistics, channels, noise):
    received = statistics.uplink.receive(channels, noise, seed=0)
    estimate = ChannelEstimator(statistics, check=False).estimate(received, noise_variance=noise)
    return nmse_db(estimate.channels, channels)


def planted(rng, uplink, taps, powers, snapshots):
    """One user whose paths are plane waves off both grids. Also return its covariance, (entry, entry)."""
    rows, columns = np.indices((uplink.array.rows, uplink.array.columns)).reshape(2, -1, 1)
    space = np.exp(1j * (rows * rng.uniform(-2, 2, len(taps)) + columns * rng.uniform(-2, 2, len(taps))))
    delay = np.exp(-2j * np.pi * np.outer(uplink.frequencies, np.multiply(taps, uplink.tap_spacing)))
    root = (space[:, None] * delay).reshape(-1, len(taps)) * np.sqrt(powers)
    channels = gaussian(rng, (snapshots, len(taps))) @ root.T
    return channels.reshape(snapshots, 1, uplink.antennas, -1), root @ root.conj().T


@pytest.mark.parametrize(("noise", "slack"), [(0, 0.02), (0.05, 0.1)])
def test_columns_find_planted_paths_off_the_grid(rng, noise, slack):
    uplink = Uplink((4, 4), 1, subcarriers=48)
    taps, powers = np.array([-1.3, 2.4, 3.3, 19.7]), np.array([0.1, 0.5, 0.3, 0.1])
    channels, covariance = planted(rng, uplink, taps, powers, 100)
    statistics = learn(uplink, channels=channels + np.sqrt(noise) * gaussian(rng, channels.shape))
    found, variance = statistics.column_delays / uplink.tap_spacing, statistics.prior_variance
    gains = np.linalg.lstsq(uplink.delay_matrix(taps), channels.reshape(-1, 48).T)[0]
    drawn = np.mean(np.abs(gains) ** 2, axis=1)  # which 100 snapshots put some 10% off ``powers``
    np.testing.assert_allclose((np.abs(found - taps[:, None]) < slack) @ variance, drawn, rtol=0.15)
    matrix = statistics.operator().todense()
    learned = (matrix * variance) @ matrix.conj().T
    assert np.linalg.norm(learned - covariance) < 0.2 * np.linalg.norm(covariance)


def test_the_papers_model_is_the_literal_kl_fit():
    uplink = Uplink((2, 2), 1, subcarriers=24)
    channels = draw(uplink, 10).astype(complex)
    V, U = np.kron(*uplink.steering()), uplink.delay_matrix(np.arange(uplink.taps))
    Tr, Tf = np.abs(V.conj().T @ V) ** 2, np.abs(U.conj().T @ U) ** 2
    observed = np.mean(np.abs(V.conj().T @ channels[:, 0] @ U.conj()) ** 2, axis=0)
    omega = np.ones_like(observed)
    for _ in range(100):
        omega *= Tr @ (observed / (Tr @ omega @ Tf)) @ Tf / (Tr @ np.ones_like(omega) @ Tf)
    omega[omega < np.sort(omega, axis=None)[-20]] = 0
    statistics = learn(uplink, channels=channels, kind="paper", columns_per_user=20)
    np.testing.assert_allclose(statistics.beam_power[0], omega, rtol=1e-6)
    assert statistics.effective_noise(0.1) == 0.1


@pytest.mark.parametrize(
    ("array", "users", "training", "line_of_sight"),
    [
        ((4, 4), 3, 40, False),
        ((4, 4), 3, 40, True),
        ((1, 16), 3, 40, False),
        ((4, 4), 1, 40, False),
        ((4, 4), 14, 40, False),
        ((4, 4), 3, 10, False),
    ],
)
def test_the_default_does_no_worse_than_the_papers_model(array, users, training, line_of_sight):
    uplink = Uplink(array, users, subcarriers=48)
    channels = draw(uplink, line_of_sight=line_of_sight)
    ours, paper = (learn(uplink, channels=channels[:training], kind=kind) for kind in ("auto", "paper"))
    assert ours.kind == "columns"
    for noise in (10, 0.1, 1e-3):
        assert score(ours, channels[40:], noise) <= score(paper, channels[40:], noise)


@pytest.mark.parametrize("kind", ["beams", "columns"])
def test_late_paths_never_make_a_higher_snr_worse(kind):
    channels = draw(clip=False, seed=1)
    statistics = learn(UPLINK, channels=channels[:40], kind=kind)
    assert statistics.column_delays.max() > UPLINK.taps * UPLINK.tap_spacing
    curve = [score(statistics, channels[40:], noise) for noise in 10.0 ** np.arange(1, -6, -1)]
    assert np.max(curve - np.minimum.accumulate(curve)) < 0.2
    assert curve[-1] < curve[0] - 5


@pytest.mark.parametrize("kind", ["beams", "columns"])
@pytest.mark.parametrize("offset", [-4.4, 9.3])
def test_a_timing_offset_costs_under_1_db(kind, offset):
    channels = draw()
    shifted = channels * UPLINK.delay_matrix([offset])[:, 0]
    plain, moved = (score(learn(UPLINK, channels=G[:40], kind=kind), G[40:], 0.1) for G in (channels, shifted))
    assert moved < plain + 1


def test_columns_need_no_calibrated_array(rng):
    channels = draw(snapshots=88)
    skewed = channels * np.exp(2j * np.pi * rng.random((UPLINK.antennas, 1)))
    plain, other = (score(learn(UPLINK, channels=G[:80]), G[80:], 0.01) for G in (channels, skewed))
    assert other < plain + 0.7


@pytest.mark.parametrize("kind", ["paper", "beams", "columns"])
@pytest.mark.parametrize(("scale", "slack"), [(2.0**-20, 0.01), (2.0**-50, 0.01), (1e-15, 0.3)])
def test_units_do_not_matter(kind, scale, slack):
    """A power of two changes no digit. Any other scale rounds the input anew, which in noise-free channels decides
    the weakest delays that are chosen, and moves the NMSE by some hundredths of a decibel."""
    channels = draw()
    plain, tiny = (
        score(learn(UPLINK, channels=G[:40], kind=kind), G[40:], 0.01 * unit**2)
        for G, unit in ((channels, 1), (channels * np.float32(scale), scale))
    )
    assert tiny == pytest.approx(plain, abs=slack)


def test_dropped_columns_are_counted_as_unexplained():
    channels = draw()
    full, statistics = (learn(UPLINK, channels=channels, columns_per_user=limit) for limit in (None, 5))
    assert np.bincount(statistics.column_users).tolist() == [5, 5, 5]
    dropped = [np.sort(full.prior_variance[full.column_users == user])[:-5].sum() for user in range(3)]
    np.testing.assert_allclose(statistics.unexplained_power, dropped, rtol=0.3)
    np.testing.assert_allclose(statistics.user_power, 1, rtol=0.15)
    assert statistics.effective_noise(0.1) >= 0.1 + statistics.unexplained_power.sum()


def test_a_long_recording_is_learned_in_batches():
    uplink = Uplink(PlanarArray(2, 2, polarizations=2), 2, subcarriers=48)
    channels = draw(uplink, 258)
    whole, part = learn(uplink, channels=channels[:250]), learn(uplink, channels=channels[:80])
    assert whole.snapshots == 250
    assert score(whole, channels[250:], 0.01) < score(part, channels[250:], 0.01) + 0.2


def test_the_papers_model_names_the_user_with_late_paths():
    channels = draw()
    channels[:, 1] *= UPLINK.delay_matrix([12.0])[:, 0]
    with pytest.warns(ModelWarning, match="of user 1 falls outside") as caught:
        learn(UPLINK, channels=channels, kind="paper")
    assert caught[0].filename == __file__


@pytest.mark.parametrize("kind", ["paper", "beams", "columns"])
def test_a_silent_user_is_named_and_estimated_as_zero(kind):
    channels = draw(snapshots=12)
    channels[:, 1] = 0
    with pytest.warns(ModelWarning, match="No power was found for user 1"):
        statistics = learn(UPLINK, channels=channels, kind=kind)
    estimate = ChannelEstimator(statistics).estimate(UPLINK.receive(channels[0], 0.1, seed=0), noise_variance=0.1)
    assert estimate.channels.any(axis=(1, 2)).tolist() == [True, False, True]


ONES = np.ones((2, 3, 16, 48))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either channels or received"),
        ({"channels": ONES, "received": ONES[:, 0]}, "not both"),
        ({"channels": ONES.mT}, "order of the axes"),
        ({"channels": ONES[:0]}, "no snapshot"),
        ({"channels": ONES * np.nan}, "channels"),
        ({"channels": 0 * ONES}, "no signal"),
        ({"channels": 0 * ONES, "kind": "paper"}, "no signal"),
        ({"received": 0 * ONES[:, 0]}, "no signal"),
        ({"received": 0 * ONES[:, 0], "kind": "paper"}, "no signal"),
        ({"channels": ONES, "kind": "best"}, "kind must be"),
        ({"channels": ONES, "columns_per_user": 0}, "columns_per_user"),
        ({"channels": ONES, "pilots": UPLINK.pilots}, "no meaning"),
        ({"received": ONES[:, 0], "pilots": np.ones((5, 3, 48))}, "pilots has shape"),
        ({"received": ONES[:, 0], "noise_variance": -1}, "noise_variance"),
        ({"received": ONES[:, 0], "noise_variance": [1, 2]}, "one number"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        learn(UPLINK, **arguments)
