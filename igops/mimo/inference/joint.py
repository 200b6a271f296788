"""The joint estimate of the paths that share some tones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from igops.arrays import Array, gaussian
from igops.compiling import brief
from igops.mimo.inference.block import Block, Ending
from igops.mimo.model.paths import squared
from igops.solver.options import Options

_LEAK = 0.01  # of the noise, under which one user's news in another's paths is left there
_DRAWS = 2


@dataclass(frozen=True, eq=False)
class GainPrior:
    """Independent modes of each path's (path, antenna) gain about a mean, and a white rest."""

    mean: Array  # (path, antenna)
    modes: Array  # (path, mode, antenna)
    variance: Array  # (path, mode)
    white: Array  # (path,)


class JointFit:
    """The posterior of gains G, (path, antenna), given Y = Gᵀ·S + white noise of unit variance.

    It takes the paths' ``gram`` = conj(S)·Sᵀ and their ``matched`` = conj(S)·Yᵀ, and a prior for each member's run of
    paths. The means are cancelled first. Members whose paths then hardly overlap, as in separate windows of delay, are
    separate problems.
    """

    def __init__(self, gram: Array, matched: Array, priors: list[GainPrior], options: Options) -> None:
        self._gram, edges = gram, np.cumsum([0, *(len(prior.white) for prior in priors)])
        self.mean = np.concatenate([prior.mean for prior in priors])
        self.white = np.concatenate([prior.white for prior in priors])
        variance, news = np.concatenate([prior.variance for prior in priors]), matched - gram.astype("F") @ self.mean
        labels = _linked(gram, edges, variance, self.white, matched.shape[1]).tolist()
        self.in_modes, self.gains, self.sample = (np.empty_like(self.mean) for _ in range(3))
        """The posterior mean without its white part and with it, and what the snapshot alone says of each gain."""
        self.noise = np.empty(len(gram))
        """(path,): the variance of an entry of ``sample``."""
        self.absorbed = 0.0
        """About how many dimensions of the data the estimate has taken."""
        self.endings: list[Ending] = []
        self._blocks: list[tuple[Array, Block]] = []
        for label in dict.fromkeys(labels):
            members = [member for member, own in enumerate(labels) if own == label]
            rows = np.concatenate([np.arange(*pair) for k, pair in enumerate(pairwise(edges)) if k in members])
            if not len(rows):
                continue
            modes = priors[label].modes if len(members) == 1 else np.concatenate([priors[k].modes for k in members])
            block = Block(gram, rows, modes, variance, self.white, options)
            self._blocks.append((rows, block))
            self.absorbed += block.absorbed
            self.noise[rows] = block.noise
            self.endings.append(block.estimate(news, self.mean, self.in_modes, self.gains, self.sample))

    def delay_steps(self, gradient: Array, own: Array, loose: Array, turning: Callable[[Array, Array], Array]) -> Array:
        """Return a step for each delay, from the log likelihood's gradient and its ``own`` curvature in each.

        The ``loose`` paths of a block take one damped Gauss-Newton step together, in which their gains follow. The
        others step singly, because a long step along a flat valley would part their gains from their past.
        ``turning(rows, chosen)`` is that of ``Steering``.
        """
        steps = gradient / (own + 1e-12)
        for rows, block in self._blocks:
            if len(chosen := loose[rows].nonzero()[0]):
                at = rows[chosen]
                steps[at] = block.joint_steps(turning(rows, chosen), chosen, self.gains[at], gradient[at], own[at])
        return np.asarray(steps)

    def draws(self, rng: np.random.Generator, whitener: Array | None) -> tuple[Array, Array, Array]:
        """Return a few (draw, path, antenna) gains less their mean, and the estimates of their modes and white parts.

        The white parts are white before the (antenna, antenna) ``whitener``.
        """
        shape = (_DRAWS, *self.mean.shape)
        truth = np.sqrt(self.white)[:, None] * gaussian(rng, shape)
        truth = truth if whitener is None else truth @ whitener.T
        in_modes, gains, sample, news = (np.zeros(shape, np.complex64) for _ in range(4))
        for rows, block in self._blocks:
            truth[:, rows] += block.drawn_modes(rng, _DRAWS)
            news[:, rows] = block.drawn_matches(rng, truth[:, rows])
            for draw in range(_DRAWS):
                block.estimate(news[draw], self._nothing, in_modes[draw], gains[draw], sample[draw])
        return truth, in_modes, gains - in_modes

    @cached_property
    def _nothing(self) -> Array:
        return np.zeros_like(self.mean)


@brief
def _linked(gram: Array, edges: Array, variance: Array, white: Array, antennas: int) -> Array:
    """Return for each member the first of those that it must be estimated with."""
    labels, spread = np.empty(len(edges) - 1, np.int64), white.copy()
    for p in range(len(white)):
        for m in range(variance.shape[1]):
            spread[p] += variance[p, m] / antennas
    for member in range(len(labels)):
        labels[member] = member
    for member in range(len(labels)):
        for other in range(len(labels)):
            for q in range(edges[member], edges[member + 1]):
                low, high, leak = min(labels[member], labels[other]), max(labels[member], labels[other]), 0.0
                if low == high:
                    break
                for p in range(edges[other], edges[other + 1]):
                    leak += squared(gram[q, p]) * spread[p]
                for k in range(len(labels) if leak > _LEAK * gram[q, q].real else 0):
                    labels[k] = low if labels[k] == high else labels[k]
    return labels
