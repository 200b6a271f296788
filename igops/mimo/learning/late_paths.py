"""How likely each cluster of paths is to be each user's, where fixed pilots cannot say.

A user's clusters come from a common direction, have delays that thin out exponentially, and weaken with delay. Where
power control holds the users at one level, a window that is too strong also shows that it holds another's paths.
"""

from dataclasses import dataclass

import numpy as np
import scipy.special

from igops.arrays import Array

_CHAINS, _WARM_SWEEPS, _SWEEPS = 48, 15, 15  # caps on the work
# Where no source is named, these are plain choices.
_SPREADS = np.geomspace(0.03, 3, 12)  # mean delays, in windows
_POWER_SCATTER = 1.3  # nepers about the mean decay: 3 dB of shadowing in TR 38.901, and the elements' pattern
_USUAL_SPREAD = np.array([0.02, 0.4])  # radians between neighbouring antennas, down and across
_LEAST_LEVEL_SPREAD = 0.025  # between users' powers, however well those are measured
_CONTROLLED = 0.05  # the spread under which a difference in power is evidence enough of a late path
# The model is rough, so its evidence counts for less than in full. Chosen on drops of the built-in generator.
_TRUST_IN_DELAY, _TRUST_IN_DIRECTION = 0.7, np.array([0.7, 0.5])
_LEAST_SHARE, _SURE = 0.05, 0.99  # the odds at which a cluster is given out, with power control and without


@dataclass(frozen=True, eq=False)
class Clusters:
    """Clusters, each with the users that it may belong to. The first is the user in whose window it was heard."""

    users: Array  # (cluster, candidate), −1 for none
    delays: Array  # (cluster, candidate), from the candidate's start, in lengths of the shortest window
    directions: Array  # (cluster, 2): the phase between neighbouring antennas, down and across
    power: Array  # (cluster,)
    widths: Array  # (user,): the length of each user's window, in the unit of ``delays``


def owner_shares(clusters: Clusters, users: int, fading: float) -> Array:
    """Return the share of each cluster to give to each candidate, (cluster, candidate), by Gibbs sampling.

    ``fading`` is the relative spread that fading alone gives a user's measured power.
    """
    owns = clusters.users[..., None] == np.arange(users)  # (cluster, candidate, user)
    home = np.zeros(clusters.users.shape)
    home[:, 0] = 1
    heard = np.einsum("cu,c->u", owns[:, 0], clusters.power)
    later = clusters.delays[:, 0] > clusters.widths[clusters.users[:, 0]] / 2
    long = np.einsum("cu,c->u", owns[:, 0], clusters.power * later) > 0.03 * heard
    # Late paths only move power between windows, and some windows neither gain nor lose. Under power control those
    # sit at the mean, which they would not do by chance.
    level = heard[heard > 0].mean()
    apart = np.sort(np.abs(heard[heard > 0] / level - 1))
    spread = max(apart[max(len(apart) // 4, 2)], _LEAST_LEVEL_SPREAD, fading) if len(apart) >= 4 else np.inf
    controlled = spread < _CONTROLLED
    # Only a user whose paths go on to the later half of its window, or who lacks power, can have any beyond it.
    long |= controlled & (heard < level * (1 - 2.5 * spread))
    possible = np.c_[
        np.ones(len(home), bool), (owns[:, 1:] @ long) & (clusters.power[:, None] < 3 * owns[:, 1:] @ heard)
    ]
    power = clusters.power / level
    # Powers that differ by no more than their fading still speak against a move.
    shares = _sample(clusters, possible, power, spread if spread < max(_CONTROLLED, 2 * fading) else np.inf, users)
    # A wrong guess would spoil a user who has no late paths, so they are given out only on clear evidence.
    late = np.einsum("cku,ck,c->u", owns[:, 1:], shares[:, 1:], power)
    clear = (owns @ (late > 2.5 * spread) > 0) & (shares > _LEAST_SHARE) if controlled else False
    shares = np.where(clear | (shares > _SURE), shares, 0)
    shares[:, 0] = 1 - shares[:, 1:].sum(axis=1)
    kept = np.einsum("cu,c->u", owns[:, 0], shares[:, 0] * clusters.power) >= 0.3 * heard
    return np.where(owns[:, 0] @ kept, shares.T, home.T).T


def _sample(clusters: Clusters, possible: Array, power: Array, spread: float, users: int) -> Array:
    """Return how often each cluster goes to each candidate, in chains that start with every cluster at home."""
    rng, sums, home = np.random.default_rng(0), _sums(clusters, power), clusters.users[:, 0]
    totals = np.zeros((users, sums.shape[2]))
    np.add.at(totals, home, sums[:, 0])
    level = power.sum() / len(np.unique(home))
    totals, chains = np.tile(totals, (_CHAINS, 1, 1)), np.arange(_CHAINS)
    chosen, counts = np.zeros((len(home), _CHAINS), int), np.zeros(possible.shape)
    rounds = _rounds(clusters.users, rng.permutation(np.flatnonzero(possible[:, 1:].any(axis=1))))
    for sweep in range(-_WARM_SWEEPS, _SWEEPS):
        # Moving one cluster upsets two users' levels, so those are held loosely at first.
        width = spread * 5 ** max(-sweep / _WARM_SWEEPS, 0)
        for moved in (rounds[index] for index in rng.permutation(len(rounds))):
            places = moved[:, None], chosen[moved]
            totals[chains, clusters.users[places]] -= sums[places]
            cluster, place = np.nonzero(possible[moved])
            rest, odds = (
                totals[:, clusters.users[moved[cluster], place]],
                np.full((_CHAINS, *possible[moved].shape), -np.inf),
            )
            without, with_it = _log_evidence(np.array([rest, rest + sums[moved[cluster], place]]), level, width)
            odds[:, cluster, place] = with_it - without + rng.gumbel(size=without.shape)
            chosen[moved] = odds.argmax(axis=2).T
            places = moved[:, None], chosen[moved]
            totals[chains, clusters.users[places]] += sums[places]
        counts += (sweep >= 0) * np.mean(chosen[..., None] == np.arange(possible.shape[1]), axis=1)
    return counts / _SWEEPS


def _rounds(users: Array, order: Array) -> list[Array]:
    """Return clusters in sets that share no candidate, so that those of a set can move at once."""
    rounds: list[tuple[list[int], set[int]]] = []
    for cluster in order.tolist():
        own = set(users[cluster].tolist()) - {-1}
        if (free := next((each for each in rounds if not each[1] & own), None)) is None:
            rounds.append(free := ([], set()))
        free[0].append(cluster)
        free[1].update(own)
    return [np.array(members) for members, _ in rounds]


def _sums(clusters: Clusters, power: Array) -> Array:
    """Return what each cluster adds to each candidate's sufficient statistics, (cluster, candidate, statistic)."""
    home = clusters.users[:, 0]
    centres = np.zeros((clusters.users.max() + 1, 2), complex)
    np.add.at(centres, home, power[:, None] * np.exp(1j * clusters.directions))
    turn = np.angle(np.exp(1j * clusters.directions)[:, None] * centres[clusters.users].conj())
    # The direction of a weak cluster is known less well.
    weight = np.minimum(100 * power / np.bincount(home, power)[home], 1)[:, None]
    delay, strength = np.maximum(clusters.delays, 0), np.log(power)[:, None]
    plain: list[Array] = [np.ones(1), delay, delay**2, strength, strength**2, strength * delay, power[:, None], weight]
    return np.concatenate(
        [np.stack(np.broadcast_arrays(*plain), axis=2), weight[..., None] * turn, weight[..., None] * turn**2], axis=2
    )


def _log_evidence(totals: Array, level: float, width: float) -> Array:
    """Return the log density of a user's clusters, with its mean delay, strength, direction and spread unknown."""
    rows = np.ascontiguousarray(totals.reshape(-1, totals.shape[-1]).T)
    count, delay, delay_square, strength, square, cross, power, weight = rows[:8]
    # A cluster's log power falls by one for each mean delay, so its scatter is a polynomial in 1 / that.
    mean, late = strength / (count + 1e-9), delay / (count + 1e-9)
    scatter = np.array([square - strength * mean, 2 * (cross - delay * mean), delay_square - delay * late])
    terms = np.vstack([scatter / (2 * _POWER_SCATTER**2), delay, count])
    by_spread = -np.c_[_SPREADS[:, None] ** [0, -1, -2, -1], np.log(_SPREADS)] @ terms
    peak = by_spread.max(axis=0)
    total = peak + np.log(np.exp((by_spread - peak).clip(-50), dtype=np.float32).sum(axis=0)) - np.log(count + 0.1) / 2
    # Normal directions, with an inverse-gamma prior on their variance.
    scatter = np.maximum(rows[10:] - rows[8:10] ** 2 / (weight + 1e-9), 0) + _USUAL_SPREAD[:, None] ** 2
    shape = (weight + 1) / 2
    by_direction = scipy.special.gammaln(shape) - shape * np.log(scatter / 2) - np.log(weight + 0.01) / 2
    by_level = -15.5 * np.log1p(((power - level) / width) ** 2 / 30)  # Student's, with 30 degrees of freedom
    return np.asarray(_TRUST_IN_DELAY * total + _TRUST_IN_DIRECTION @ by_direction + by_level).reshape(
        totals.shape[:-1]
    )
