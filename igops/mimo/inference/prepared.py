"""Solvers for snapshots that fit the statistics, prepared once for each noise level and set of pilots."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.special

from igops.arrays import Array
from igops.mimo.inference.diffuse import DiffusePart
from igops.mimo.inference.misfit import MisfitTest
from igops.mimo.inference.posterior import Posterior
from igops.mimo.inference.reception import Reception, ReceptionSolver
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.noise import FALSE_ALARM, LEAST_NOISE, chance_limit
from igops.mimo.receiver.noise_floor import NoiseModes
from igops.mimo.system.delays import separate_groups
from igops.mimo.system.pilots import pilot_groups
from igops.solver.options import Options

KEPT = 8  # solvers. A cap on memory.
_MEASURED_SNAPSHOTS = 32  # in which the noise is measured. A cap on the work.
Profiles = tuple[Array, Array, Array]
_Value = TypeVar("_Value")


class PreparedSolver(ReceptionSolver):
    """The solver for snapshots that fit the statistics, with the tests of whether they do."""

    @cached_property
    def test(self) -> MisfitTest:
        """The test of the residual."""
        return MisfitTest(self.reception)

    @cached_property
    def power_range(self) -> tuple[Array, Array]:
        """The least and the most power, (user,), that fading alone gives an entry of a user's estimate."""
        prior, expected = self.posterior.prior, self.reception.prior.user_power
        share = prior.power * self.posterior.resolved / np.maximum(expected, 1e-300)[prior.owner]
        visible = prior.per_user(share)
        # Neighbouring columns fade together. The factor of 2 is for statistics that are learned and not known.
        overlap = np.prod(prior.uplink.fine_factors) if prior.on_beams else 3
        modes = np.maximum(visible**2 / np.maximum(prior.per_user(share**2), 1e-300) / overlap, 1)
        least = scipy.special.gammaincinv(modes, FALSE_ALARM) / modes / 2 * visible * (visible > 0.7)
        return least * expected, np.where(visible > 0, 2 * chance_limit(modes) * expected, np.inf)

    @cached_property
    def groups(self) -> list[tuple[Array, Reception]]:
        """The users of each separate problem, and its model."""
        whole, result = self.reception, []
        for users, tones in separate_groups(whole.pilots):
            pilots = whole.pilots * np.isin(np.arange(len(whole.pilots)), users)[:, None]
            grid = whole.grid.within(users, tones)
            result.append((users, Reception.ordinary(whole.prior.of_users(users), pilots, whole.noise.level, grid)))
        return result


class SolverCache:
    """The last few solvers of a prior, and their errors. With ``literal``, the model is the paper's."""

    def __init__(self, prior: Prior, *, literal: bool = False) -> None:
        self._prior, self._literal = prior, literal
        self._solvers, self._grids, self._errors, self._modes = (dict[Any, Any]() for _ in range(4))

    def noise_variance(self, received: Array, pilots: Array) -> float:
        """Return that of (snapshot, antenna, subcarrier) values, under the first few sets of their pilots."""
        groups = [group for group in pilot_groups(pilots, len(received)) if group[1].any()][:3]
        step = -(-len(received) // _MEASURED_SNAPSHOTS)
        return float(np.mean([self._level(received[chosen[::step]], sent) for chosen, sent in groups] or 0))

    def _level(self, received: Array, pilots: Array) -> float:
        prior, tones = self._prior, pilots.any(axis=0)

        def modes() -> NoiseModes:
            vectors = prior.vectors().astype(np.complex128) * np.sqrt(prior.power)[:, None]
            return NoiseModes(vectors, prior.signatures(pilots)[tones].T, prior.paths[2])

        def residual(values: Array, noise: float) -> Array:
            posterior = Posterior(prior, pilots, noise, Options(plan_for=len(values)), right=lambda rows: rows[tones])
            return np.asarray(values - posterior.received(posterior.solve(values)[0])[..., tones])

        return float(_recall(self._modes, pilots.tobytes(), modes).level(received[..., tones], residual))

    def prepare(self, noise: float, pilots: Array, options: Options) -> PreparedSolver:
        """Return a new solver."""
        prior = self._prior
        grid = _recall(self._grids, pilots.tobytes(), lambda: DiffusePart.empty(prior, pilots))
        noise = max(noise, LEAST_NOISE * prior.received_power(pilots if pilots.any() else prior.uplink.pilots))
        return PreparedSolver(Reception.ordinary(prior, pilots, noise, grid), options, literal=self._literal)

    def solver(self, noise: float, pilots: Array, options: Options) -> PreparedSolver:
        """Return the solver that is kept for this noise and these pilots."""
        return _recall(self._solvers, (noise, pilots.tobytes()), lambda: self.prepare(noise, pilots, options))

    def errors(self, noise: float, pilots: Array, draws: int) -> Profiles:
        """Return ``error_profiles``, from a solver of its own, so that asking does not change later estimates."""
        key, options = (noise, pilots.tobytes(), draws), Options(plan_for=draws)
        return _recall(self._errors, key, lambda: self.prepare(noise, pilots, options).error_profiles(draws))


def _recall(cache: dict[Any, _Value], key: Any, make: Callable[[], _Value]) -> _Value:
    """Return a value from a cache, or a new one, for which the one unused for longest is forgotten."""
    cache[key] = value = cache.pop(key, None) or make()
    if len(cache) > KEPT:
        del cache[next(iter(cache))]
    return value
