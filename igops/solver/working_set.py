"""The unknowns that a sparse prior uses, their variances, and how each bears on the evidence.

With all else fixed, the log evidence gains T·(ρ − 1 − log ρ) from an unknown at its best variance, where ρ is the
power of its estimate over the power that noise and the others would give it, and T the number of snapshots (half
that for real ones). This is Tipping and Faul's q²/s.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from igops.arrays import Array, gaussian, squared_magnitude
from igops.operators import Operator
from igops.operators.estimates import estimated_gram_diagonal, knows_norms
from igops.operators.picked import pick_columns
from igops.solver.solver import Solver

_EXACT_UP_TO = 2000
_DRAWS = 12


class State(NamedTuple):
    members: Array
    evidence: float


class WorkingSet:
    """Up to 2,000 members, their block of AᴴA is held, at one product each. Beyond that, variances are drawn."""

    def __init__(self, operator: Operator, y: Array, noise: float | None, rng: np.random.Generator) -> None:
        self.operator, self._y, self._rng, self._known = operator, y, rng, noise is not None
        self._energy = float(squared_magnitude(y).sum())
        power = self._energy / y.size
        self.noise = noise or power or 1.0
        self._least_noise = power * max(1e-12, 100 * operator._flaws.rounding)
        self._weight = len(y) * (1 if np.iscomplexobj(y) else 0.5)
        self.members, self.variance = np.zeros(0, np.intp), np.zeros(0)
        size = operator.shape[1]
        self._norms = (
            operator.gram_diagonal() if knows_norms(operator) else estimated_gram_diagonal(operator, np.zeros(size))
        )
        self._norms = self._norms.copy()
        self._matched = operator.backward(y)
        self._mean, self._determined, self._evidence = (
            np.zeros((len(y), 0), y.dtype),
            0.0,
            self._log_evidence(0, self._energy),
        )
        # Every column that has been a member, and their products, so that one that returns costs nothing.
        self._seen, self._gram = np.zeros(0, np.intp), np.zeros((0, 0), operator.dtype)
        self._place = np.full(size, -1)
        self._refused = np.zeros(size, int)

    @property
    def is_exact(self) -> bool:
        """Whether posterior variances come from a factor, and not from draws."""
        return len(self.members) <= _EXACT_UP_TO

    def state(self) -> State:
        """Return what ``gain_since`` compares with."""
        return State(self.members, self._evidence)

    def gain_since(self, state: State) -> float:
        """Return how far the log evidence has risen, or infinity where it is not known."""
        gain = self._evidence - state.evidence
        return gain if np.isfinite(gain) else np.inf

    def add(self, count: int, odds: float) -> None:
        """Add up to ``count`` outsiders: those that match best what the members leave of y."""
        rows, size = self.operator.shape
        whole = np.zeros((len(self._y), size), self._y.dtype)
        whole[:, self.members] = self._mean
        matched = self.operator.backward(self._y - self.operator.forward(whole)) if len(self.members) else self._matched
        # On average, the members leave this share of an outsider's column unexplained.
        own = np.maximum(self._norms * max(1 - self._determined / rows, 0.05), 1e-300)
        ratio = squared_magnitude(matched).mean(axis=0) / (own * self.noise)
        ratio[self.members] = 0
        order = np.argsort(-ratio / (1 + self._refused))[: min(count, max(rows - len(self.members), _DRAWS))]
        # One that resembles a member is undervalued here, so the bar is low.
        new = order[ratio[order] > max(self._threshold(odds) / 4, 1)]
        self._refused[new] += 1
        self.members = np.r_[self.members, new]
        self.variance = np.r_[self.variance, (ratio[new] - 1) * self.noise / own[new]]
        self._mean = np.hstack([self._mean, np.zeros((len(self._y), len(new)))])

    def update(self, odds: float) -> float:
        """Do one of MacKay's updates, drop the members that do not repay ``odds``, and return the largest change."""
        if not len(self.members):
            self._set_noise(self._energy, 0)
            self._evidence = self._log_evidence(0, self._energy)
            return 0.0
        before, threshold = self.noise, self._threshold(odds)
        kept, share, misfit = self._exactly(threshold) if self.is_exact else self._by_draws(threshold)
        self._mean, old = self._mean[:, kept], self.variance[kept]
        self.members, self._determined = self.members[kept], float(share[kept].sum())
        self.variance = np.maximum(squared_magnitude(self._mean).mean(axis=0) / share[kept], 1e-6 * old)
        if not kept.all():
            return np.inf
        self._set_noise(misfit, self._determined)
        return float(np.abs(np.log(np.r_[self.variance / old, self.noise / before])).max())

    def _threshold(self, odds: float) -> float:
        """Return the ρ at which an unknown gains ``odds``."""
        gain = odds / self._weight
        return float(scipy.optimize.brentq(lambda ratio: ratio - 1 - np.log(ratio) - gain, 1, 4 + 2 * gain))

    def _set_noise(self, misfit: float, determined: float) -> None:
        if not self._known:
            free = max(self._y.shape[1] - determined, 1)
            self.noise = max(misfit / (len(self._y) * free), self._least_noise)

    def _log_evidence(self, log_determinant: float, unexplained: float) -> float:
        rows, snapshots = self._y.shape[1], len(self._y)
        return float(
            -self._weight * (rows * np.log(self.noise) + log_determinant + unexplained / (snapshots * self.noise))
        )

    def _block(self) -> Array:
        if len(new := self.members[self._place[self.members] < 0]):
            if len(self._seen) + len(new) > 2 * _EXACT_UP_TO:
                at = self._place[self.members[self._place[self.members] >= 0]]
                self._place[self._seen] = -1
                self._seen, self._gram = self._seen[at], self._gram[np.ix_(at, at)]
            old, self._seen = len(self._seen), np.r_[self._seen, new]
            products = self.operator.gram_block(self._seen, new)
            self._gram = np.block([[self._gram, products[:old]], [products.conj().T]])
            self._place[self._seen], self._norms[new] = np.arange(len(self._seen)), products[old:].diagonal().real
        return self._gram[np.ix_(self._place[self.members], self._place[self.members])]

    def _exactly(self, threshold: float) -> tuple[Array, Array, float]:
        """Return which members stay, the share of each that the data determine, and the energy of y − A·mean."""
        gram, root, matched = self._block(), np.sqrt(self.variance / self.noise), self._matched[:, self.members]
        scaled = root[:, None] * gram * root
        scaled[np.diag_indices_from(scaled)] += 1 + 1e-14 * len(root) * scaled.diagonal().real
        lower = np.linalg.cholesky(scaled)
        inverse = scipy.linalg.get_lapack_funcs("trtri", (lower,))(lower, lower=True)[0]
        covariance = inverse.conj().T @ inverse  # of the members, in units of their prior
        mean = (matched * root) @ covariance.T
        explained = np.vdot(mean, matched * root).real
        self._evidence = self._log_evidence(2 * np.log(lower.diagonal().real).sum(), self._energy - explained)
        misfit = self._energy - explained - squared_magnitude(mean).sum()
        # Each of two like columns is useless beside the other, so they go one at a time.
        kept, left = np.ones(len(root), bool), covariance.diagonal().real.copy()
        doubtful = np.flatnonzero(_ratios(mean, left) < threshold * self.noise)
        block, own, places = covariance[np.ix_(doubtful, doubtful)], mean[:, doubtful], np.arange(len(doubtful))
        steps: list[Array] = []
        while (
            len(places) and (ratios := _ratios(own[:, places], left[doubtful[places]])).min() < threshold * self.noise
        ):
            worst, places = places[ratios.argmin()], np.delete(places, ratios.argmin())
            column = block[:, worst] - (np.transpose(steps) @ np.conj(steps)[:, worst] if steps else 0)
            pivot = max(column[worst].real, 1e-300)
            own = own - np.outer(own[:, worst] / pivot, column)
            left[doubtful] -= squared_magnitude(column) / pivot
            steps.append(column / np.sqrt(pivot))
            kept[doubtful[worst]] = False
        if not kept.all():
            link = np.linalg.solve(covariance[np.ix_(~kept, ~kept)], covariance[~kept])
            mean = mean - mean[:, ~kept] @ link.conj()
            left = covariance.diagonal().real - np.sum(covariance[~kept].conj() * link, axis=0).real
        self._mean = mean * root
        return kept, np.maximum(1 - left, 1e-12), max(misfit, 0.0)

    def _by_draws(self, threshold: float) -> tuple[Array, Array, float]:
        """The same from problems that are drawn from the model, and solved beside the real ones."""
        own, real, snapshots = pick_columns(self.operator, self.members), np.isrealobj(self._y), len(self._y)
        count = _DRAWS * (1 + real)
        truth = gaussian(self._rng, (count, len(self.members)), real=real) * np.sqrt(self.variance)
        drawn = own.forward(truth) + np.sqrt(self.noise) * gaussian(self._rng, (count, own.shape[0]), real=real)
        solver = Solver(own, prior_variance=self.variance, noise_variance=self.noise, tol=0, max_iterations=300)
        run = solver.start(np.vstack([self._y, drawn]).T, x0=np.vstack([self._mean, truth]).T)
        # The draws start at their truth, so the residual is of the noise's size from the start.
        enough = 0.02 * run.residual
        while not run.done and (run.residual > enough or run.iterations < 5):
            run.step()
        self._mean, found = np.split(run.mean.T, [snapshots])
        missed, seen = (squared_magnitude(part).mean(axis=0) for part in (truth - found, found))
        left = missed / (missed + seen)
        ratios = _ratios(self._mean / np.sqrt(self.variance), left)
        # Their covariances are not known, so only the worse half of the useless ones go at once.
        doubtful = np.sort(ratios[ratios < threshold])
        self._evidence = np.nan
        misfit = squared_magnitude(self._y - own.forward(self._mean)).sum()
        self._set_noise(float(misfit), float(np.sum(1 - left)))
        return (
            ratios > (doubtful[len(doubtful) // 2] if len(doubtful) else 0),
            np.maximum(1 - left, 1e-12),
            float(misfit),
        )


def _ratios(mean: Array, left: Array) -> Array:
    """Return ρ from (snapshot, member) means and the members' posterior variances, both in units of the prior."""
    return np.asarray(squared_magnitude(mean).mean(axis=0) / np.maximum(left * (1 - left), 1e-300))
