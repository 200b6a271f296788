"""The weighted mean of two priors' covariances, with no more columns than it needs."""

from dataclasses import replace

import numpy as np

from igops.arrays import principal_modes
from igops.mimo.learning.segments import join_close
from igops.mimo.model.prior import Prior
from igops.mimo.system.delays import Band

# Caps, which keep repeated updates from piling up paths and columns. The last two are shares of a user's power.
_PATHS_PER_USER = 32
_JOIN = 1e-6  # two paths become one if that misses less
LEAST_SHARE = 2e-7  # of a column that is kept


def merge(old: Prior, new: Prior, weight: float) -> Prior:
    """Return (1 − weight) · old + weight · new."""
    # What a few snapshots miss is mostly known from the others, so it counts by the square of their weight.
    new = replace(new, unexplained=new.unexplained * weight, diffuse=new.diffuse * weight)
    both = Prior.join([old.scaled(1 - weight), new.scaled(weight)])
    return _add_beams(both) if both.on_beams else _compress(both)


def pool_ports(prior: Prior) -> Prior:
    """Return the prior in which the ports of a terminal have the mean of their covariances, each at its own power."""
    if not prior.uplink.shared_ports or not len(prior.tap):
        return prior
    power, terminals, parts = prior.user_power, prior.uplink.terminals, []
    for user in range(prior.uplink.users):
        ports = np.flatnonzero((terminals == terminals[user]) & (power > 0))
        own, shares = prior.of_users(user), prior.take(np.flatnonzero(np.isin(prior.owner, ports)))
        if power[user]:
            variance = shares.variance * power[user] / (power[shares.owner] * len(ports))
            rest = {name: getattr(own, name) for name in ("unexplained", "diffuse", "timing_spread")}
            parts.append(replace(shares, owner=np.full(len(variance), user), variance=variance, **rest))
    both = Prior.join(parts)
    return _add_beams(both) if both.on_beams else _compress(both)


def _compress(prior: Prior) -> Prior:
    """Return the same covariance with orthogonal columns at each path, less the negligible ones."""
    uplink, power, parts = prior.uplink, prior.user_power, []
    for user in range(uplink.users):
        whole = prior.of_users(user)
        own, steady = whole.take(np.flatnonzero(whole.shape == 0)), whole.take(np.flatnonzero(whole.shape))
        _, taps, path = own.paths
        most = max(_PATHS_PER_USER, int(np.ptp(taps) * 2) if len(taps) else 0)
        taps, number, missed = join_close(
            Band.of(uplink), taps, np.bincount(path, own.power), _JOIN * power[user], most
        )
        root = own.vectors().T * np.sqrt(own.power)
        least = uplink.antennas * LEAST_SHARE * power[user]
        modes = [principal_modes(root[:, number[path] == index], least) for index in range(len(taps))]
        roots = np.hstack([root[:, :0], *(vectors * np.sqrt(values) for values, vectors in modes)])
        part = Prior.of_user(uplink, user, np.repeat(taps, [len(values) for values, _ in modes]), roots.T)
        lost = np.zeros(uplink.users)
        lost[user] = missed + max(own.power.sum() - part.power.sum(), 0)
        parts += [replace(part, unexplained=lost), steady.strongest(_PATHS_PER_USER)]
    return Prior.join(parts)


def _add_beams(prior: Prior) -> Prior:
    keys = np.column_stack([prior.owner, prior.spatial, prior.tap])
    _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return replace(prior.take(first), variance=np.bincount(same.ravel(), prior.variance))
