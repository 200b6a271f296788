"""The steering operator, against its paths written out."""

import numpy as np
import pytest

import igops
from igops.arrays import gaussian
from igops.mimo.model.layout import find_groups


def single(values):
    return np.ascontiguousarray(values, np.complex64)


@pytest.mark.parametrize("roots", [1, 2])
def test_the_steering_operator_equals_its_paths_written_out(roots):
    rng, tones = np.random.default_rng(0), np.r_[-70:0, 1:50]
    uplink = igops.Uplink((1, 3), 4, subcarriers=tones, users_per_root=4 // roots)
    pilots = uplink.pilots * (tones > -60) * gaussian(rng, (4, 1))
    (group,), weights = find_groups(uplink, pilots), rng.uniform(0.5, 1, 108)
    steering, member, delay = group.steering.weighted(weights), np.repeat(np.arange(4), 2), rng.uniform(-2, 20, 8)
    assert len(steering.sequences) == roots
    slope = -2 * np.pi * (tones - tones.mean())[tones > -60] / uplink.delay_bins
    paths = group.pilots[member] * weights * np.exp(1j * np.outer(delay, slope))
    values, gains, out = single(gaussian(rng, (3, 108))), single(gaussian(rng, (8, 3))), np.empty((3, 108), "F")
    steering.at(member, delay).add(gains, -2.0, out, values)
    operator = steering.at(member, delay)
    for found, exact, within in [
        (operator.todense(), paths.T, 1e-4),
        (operator.H @ values.T, paths.conj() @ values.T, 1e-4),
        (out, values - 2 * gains.T @ paths, 1e-4),
        (steering.profile(values).matched(3, delay[6:], 1.0), paths[6:].conj() @ values.T, 1e-4),
        (operator.gram_matrix(1.0), paths.conj() @ paths.T, 1e-5),
    ]:
        assert np.linalg.norm(found - exact) < within * np.linalg.norm(exact)
