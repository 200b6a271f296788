"""The joint estimate of the paths that share some tones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from igops.arrays import Array, gaussian, squared_magnitude
from igops.mimo.statistics.route import Options
from igops.operators import KhatriRao
from igops.solver import ExactSolver, Result, Solver

_NEGLIGIBLE = 0.02  # of the noise, which a mode's variance must pass to be solved for
_TOL = 1e-4
_DRAWS = 2
_DAMPING = 0.06  # of a delay's own curvature; tuned on small synthetic cells with close paths


@dataclass(frozen=True, eq=False)
class GainPrior:
    """Independent modes of each path's (path, antenna) gain about a mean, and a white rest."""

    mean: Array  # (path, antenna)
    modes: Array  # (path, mode, antenna)
    variance: Array  # (path, mode)
    white: Array  # (path,)


class JointFit:
    """The posterior of gains G, (path, antenna), given Y = Gᵀ·``signatures`` + white noise of unit variance.

    The data are first projected on the span of the signatures. The white parts are the same on every antenna, so they
    count as noise and are whitened away there. The solver is left with the modes.
    """

    def __init__(self, values: Array, signatures: Array, prior: GainPrior, options: Options) -> None:
        self._values, self._signatures, self._prior = values, signatures, prior
        wide = signatures.astype(np.complex128)
        strength, axes = np.linalg.eigh(wide.conj() @ wide.T)
        kept = strength > 1e-11 * strength[-1]
        root, axes = np.sqrt(strength[kept]), axes[:, kept]
        inside = root[:, None] * axes.conj().T  # (dimension, path)
        lower = np.linalg.cholesky(np.eye(len(root)) + (inside * prior.white) @ inside.conj().T)
        self._basis = scipy.linalg.solve_triangular(lower, axes.conj().T / root[:, None], lower=True)
        self._seen = scipy.linalg.solve_triangular(lower, inside, lower=True)
        data = self._basis @ (wide.conj() @ values.T) - self._seen @ prior.mean  # (dimension, antenna)
        self._reach = squared_magnitude(self._seen).sum(axis=0)  # a gain's precision, through noise and white parts
        self._path, self._mode = np.nonzero(prior.variance * self._reach[:, None] > _NEGLIGIBLE)
        self._solver = self._prepare(options)
        self.result: Result | None = None
        in_modes, pull = self._estimate(data[None])
        self.in_modes, self._pull = prior.mean + in_modes[0], pull[0]

    def _prepare(self, options: Options) -> Solver | ExactSolver | None:
        if not len(self._path):
            return None
        deviation = np.sqrt(self._prior.variance[self._path, self._mode])
        self._columns = self._prior.modes[self._path, self._mode] * deviation[:, None]
        operator = KhatriRao(self._columns.T, self._seen, right_columns=self._path)
        if options.split == "mmse":
            return ExactSolver(operator, prior_variance=1, noise_variance=1)
        return Solver(operator, prior_variance=1, noise_variance=1, split=options.split or "ic-siga", tol=_TOL)

    def _estimate(self, data: Array) -> tuple[Array, Array]:
        """Return the modes' gains for (draw, dimension, antenna) data, and each path's match with what they leave."""
        gains = np.zeros((len(data), *self._prior.mean.shape), np.complex128)
        if self._solver is not None:
            result = self._solver.solve(data.mT.reshape(len(data), -1).T)
            self.result, gains = self.result or result, self._gains(result.mean.T)
        return gains, self._seen.conj().T @ (data - self._seen @ gains)

    def _gains(self, coefficients: Array) -> Array:
        gains = np.zeros((len(coefficients), *self._prior.mean.shape), np.complex128)
        paths, first = np.unique(self._path, return_index=True)
        gains[:, paths] = np.add.reduceat(coefficients[:, :, None] * self._columns, first, axis=1)
        return gains

    @cached_property
    def gains(self) -> Array:
        """(path, antenna): the posterior mean."""
        return np.asarray(self.in_modes + self._prior.white[:, None] * self._pull)

    @cached_property
    def beliefs(self) -> tuple[Array, Array]:
        """What the snapshot alone says of each gain, (path, antenna), and the noise variance of that, (path,)."""
        noise = np.maximum(1 / self._reach - self._prior.white, 1 / squared_magnitude(self._signatures).sum(axis=1))
        return self.in_modes + self._pull / self._reach[:, None], noise

    @cached_property
    def residual(self) -> Array:
        """(antenna, tone)."""
        return np.asarray(self._values - self.gains.T.astype(np.complex64) @ self._signatures)

    @property
    def absorbed(self) -> float:
        """About how many dimensions of the data the estimate has taken."""
        heard, share = self._prior.variance * self._reach[:, None], self._prior.white * self._reach
        return float(share.sum() * len(self._values) + (1 - share) @ np.sum(heard / (1 + heard), axis=1))

    def delay_scores(self, slope: Array, loose: Array) -> tuple[Array, Array]:
        """Return a step for each delay, and the curvature of the log likelihood. A tap adds the phase ``slope``.

        The ``loose`` paths take one damped Gauss-Newton step together, in which their gains follow. The others step
        singly, because a long step along a flat valley would part their gains from their past.
        """
        turned = self._signatures * (1j * slope).astype(np.complex64)
        gradient = 2 * np.sum(self.gains.conj() * (turned.conj() @ self.residual.T), axis=1).real
        alike, overlap = self.gains.conj() @ self.gains.T, turned.conj() @ turned.T
        gram, across = (self._signatures.conj() @ other.T for other in (self._signatures, turned))
        root = np.sqrt(self._prior.white)[:, None]
        taken = (root * across).conj().T @ np.linalg.solve(np.eye(len(root)) + root * gram * root.T, root * across)
        own = 2 * (alike * overlap).real.diagonal()
        curvature = 2 * (alike * (overlap - taken)).real + np.diag(_DAMPING * own + 1e-12)
        return np.linalg.solve(np.where(np.outer(loose, loose), curvature, np.diag(own + 1e-12)), gradient), own

    def draws(self, rng: np.random.Generator, whitener: Array | None) -> tuple[Array, Array, Array]:
        """Return a few (draw, path, antenna) gains less their mean, and the estimates of their modes and white parts.

        The white parts are white before the (antenna, antenna) ``whitener``.
        """
        shape, white = (_DRAWS, *self._prior.mean.shape), self._prior.white[:, None]
        truth = np.sqrt(white) * gaussian(rng, shape)
        truth = truth if whitener is None else truth @ whitener.T
        if len(self._path):
            truth += self._gains(gaussian(rng, (_DRAWS, len(self._path))))
        noise = self._basis @ (self._signatures.conj() @ gaussian(rng, (_DRAWS, *self._values.T.shape)))
        in_modes, pull = self._estimate(self._seen @ truth + noise)
        return truth, in_modes, white * pull
