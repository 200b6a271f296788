import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from igops.arrays import gaussian
from igops.operators.kernels.gridding import Gridding
from igops.operators.kernels.upsampling import Upsampling


@given(st.integers(0, 999), st.integers(1, 70), st.integers(1, 35), st.integers(1, 4))
def test_the_sums_are_those_written_out(seed, count, rows, stride):
    rng = np.random.default_rng(seed)
    indices, x = rng.permutation(80)[:count] * stride - 100, rng.uniform(-900, 900, 9)
    gridding, waves = Gridding(indices, 400, 3.5), np.exp(-2j * np.pi * np.outer(x, indices - 3.5) / 400)
    values, gains = (gaussian(rng, shape).astype(np.complex64) for shape in [(rows, count), (9, rows)])
    weights, matched, summed = gaussian(rng, (count,)), np.empty_like(gains), np.empty_like(values)
    grid = gridding.analyse(values, gridding.factor(weights))
    gridding.sample(grid, x, 2j, matched)
    gridding.synthesise(gains, x, np.full(9, 3 + 0j), gridding.factor(weights), summed, values)
    exact = (waves * weights).conj() @ values.T
    kept = np.zeros((5, *grid.shape[::2]), np.float32)
    power = gridding.power(grid, x, np.array([4, -1, 3, -1, 2, -1, 1, -1, 0]), kept)
    real, imaginary = (half.reshape(5, -1)[::-1, :rows] for half in np.split(kept, 2, axis=2))
    # The window leaves 1e-6, and its edges magnify single precision about tenfold.
    for found, wanted in [
        (matched, 2j * exact),
        (real + 1j * imaginary, exact[::2]),
        (power, np.sum(np.abs(exact) ** 2, axis=1)),
        (summed, values + 3 * gains.T @ waves * weights),
    ]:
        assert np.linalg.norm(found - wanted) < 1e-4 * np.linalg.norm(wanted)


@given(st.integers(0, 999), st.integers(100, 300), st.integers(1, 20), st.sampled_from([1, 3, -2]), st.integers(0, 9))
def test_upsampled_sums_are_those_written_out(seed, count, rows, stride, octaves):
    rng = np.random.default_rng(seed)
    indices, x = np.arange(count) * stride - 100, rng.uniform(-900, 900) + rng.uniform(0, 2.0**octaves, 9)
    gains, summed = gaussian(rng, (9, rows)).astype(np.complex64), np.full((rows + 1, count), np.nan, np.complex64)
    Upsampling(indices, 400, 3.5).synthesise(gains, x, 3.0, summed[:-1])
    wanted = 3 * gains.T @ np.exp(-2j * np.pi * np.outer(x, indices - 3.5) / 400)
    assert np.linalg.norm(summed[:-1] - wanted) < 1e-4 * np.linalg.norm(wanted)
    assert np.isnan(summed[-1]).all()
