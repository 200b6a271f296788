"""The joint estimate of the paths that share some tones."""

from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from igops.arrays import Array
from igops.compiling import brief
from igops.mimo.inference.block import Block
from igops.mimo.inference.update import MeasurementUpdate
from igops.mimo.model.paths import squared
from igops.mimo.receiver.noise import NoiseShape
from igops.solver import Result
from igops.solver.options import Options

_LEAK = 0.01  # of the noise, under which one user's innovation in another's paths is left there: 0.04 dB
_DRAWS = 2  # for an expected error, a plain choice: each holds an error for every mode


@dataclass(frozen=True, eq=False)
class GainPrior:
    """Independent modes of each path's (path, antenna) gain about a mean, and a white rest."""

    mean: Array  # (path, antenna)
    modes: Array  # (path, mode, antenna)
    variance: Array  # (path, mode)
    white: Array  # (path,)


class JointFit:
    """The posterior of gains G, (path, antenna), given Y = Gᵀ·S + ``noise``, once Y is whitened.

    It takes the paths' ``gram`` = conj(S)·Sᵀ and their ``matched`` = conj(S)·Yᵀ, and a prior for each member's run of
    paths. The means are cancelled first. Members whose paths then hardly overlap, as in separate windows of delay, are
    separate problems.
    """

    def __init__(
        self, gram: Array, matched: Array, priors: list[GainPrior], noise: NoiseShape, options: Options
    ) -> None:
        if noise.whitener is not None:
            whitener = noise.whitener.T.astype(np.complex64)
            priors = [replace(prior, mean=prior.mean @ whitener, modes=prior.modes @ whitener) for prior in priors]
        self.priors, self.noise, edges = priors, noise, [0, *accumulate(len(prior.white) for prior in priors)]
        mean, white = np.concatenate([own.mean for own in priors]), np.concatenate([own.white for own in priors])
        variance, innovation = np.concatenate([own.variance for own in priors]), matched - gram.astype("F") @ mean
        labels = _linked(gram, np.array(edges), variance, white, matched.shape[1]).tolist()
        self._modal, self.gains, self.sample = mean, np.empty_like(mean), np.empty_like(mean)
        """Whitened: the posterior mean without its white part and with it, and what the snapshot alone says."""
        self.sample_variance = np.empty(len(gram))
        """(path,): the variance of an entry of ``sample``."""
        self.absorbed = 0.0
        """About how many dimensions of the data the estimate has taken."""
        self.endings: list[Result] = []
        self._updates: list[tuple[Block, MeasurementUpdate]] = []
        for label in dict.fromkeys(labels):
            members = [member for member, own in enumerate(labels) if own == label]
            rows = np.array([row for k in members for row in range(edges[k], edges[k + 1])], int)
            if not len(rows):
                continue
            modes = priors[label].modes if len(members) == 1 else np.concatenate([priors[k].modes for k in members])
            block = Block(gram, innovation, rows, np.ascontiguousarray(modes), variance, white)
            self._updates.append((block, update := MeasurementUpdate(block, noise, options)))
            self.endings.append(update.solve(block.values))
            block.finish(self.endings[-1].mean, self._modal, self.gains, self.sample)
            self.absorbed += block.absorbed
            self.sample_variance[rows] = block.sample_variance

    def unwhitened_gains(self) -> Array:
        """Return the posterior mean on the antennas as they are."""
        gains = self._coloured(self._modal)
        for block, update in self._updates:
            gains[block.rows] += update.white_gains(block.values)[0]
        return gains

    def draw_errors(self, rng: np.random.Generator) -> Array:
        """Return a few (draw, path, antenna) errors of those, as the prior has them."""
        errors = np.empty((_DRAWS, *self.gains.shape), complex)
        for block, update in self._updates:
            modal, white = update.draw_errors(rng, _DRAWS)
            errors[:, block.rows] = self._coloured(block.modal_gains(modal)) + white
        return errors

    def _coloured(self, gains: Array) -> Array:
        noise = self.noise
        return gains.copy() if noise.antennas is None else gains @ (noise.antennas @ noise.whitener).T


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
