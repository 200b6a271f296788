"""The default step rule."""

from typing import Any

import numpy as np

from igops.arrays import Array, float_type
from igops.compiling import compiled
from igops.errors import InputError
from igops.resources import share
from igops.solver.coherent import Blend, for_few_rows, is_jacobi, tempered
from igops.solver.krylov import Directions, RitzValues
from igops.solver.problem import Batch, norms
from igops.solver.steps import Stepper
from igops.splits import Conditions, Scheme

_SECONDS_PER_ENTRY = 1e-9
# No eigenvalue of c⁻¹W is below 1/max(c·d). Past this, single precision would blur the smallest.
_SINGLE_PRECISION_LIMIT = 1e7
# Up to this many unknowns it is cheap to keep every direction, which ends the run within N steps. Up to the second
# number it is done once a run has shown that it needs more than N.
_SMALL, _MEDIUM = 256, 4096
_MOST_DRIFTS = 3


class ConjugateGradients(Stepper):
    """Takes the split's undamped step as a preconditioner, and the step length that lowers the error most.

    The error cannot grow in the norm of the posterior precision, so no damping has to be chosen. Vectors are held in
    double precision. Where the operator is quicker in single, only AᴴA is applied in it, and the residual is
    recomputed in double each time it has fallen ten-thousandfold. Given ``tol``, it may end on a blend of
    its last updates. A ``watched`` run learns the least eigenvalue, as one under a prior precision always does.
    If the caller has left it ``free``, a Jacobi step gives way to a quicker one, which ``step_name`` then names.
    """

    def __init__(
        self,
        scheme: Scheme,
        batch: Batch,
        mean: Array | None,
        tol: Array | None,
        *,
        watched: bool = False,
        free: bool = False,
    ) -> None:
        super().__init__(scheme, batch)
        model, self._equations = scheme.model, scheme.equations(batch.y)
        self.can_correct = self._equations is None
        self._right = batch.information if self._equations is None else self._equations[1]
        dtype, count = self._right.dtype, len(batch.y)
        self.mean = np.zeros(self._right.shape, dtype) if mean is None else mean.astype(dtype, order="C")
        self.residual = np.array(self._right, order="C")
        if mean is not None:
            self.residual -= self._times(self.mean)
        self._direction = np.zeros_like(self.residual)
        self._energy = np.full(count, np.inf)  # rᴴ·P·r; infinite where the next direction starts afresh
        self._own_sizes = norms(self.residual)
        self._refreshed = self._own_sizes.copy()
        self._correcting = np.zeros(count, bool)
        self._steps = self._drifts = 0

        step, parts = scheme.preconditioner, 2 if dtype.kind == "c" else 1
        self._map = step if callable(step) else None
        self._step = model.positive_diagonal("The split's step", 1 if callable(step) else step)
        # The kernels add a diagonal prior to AᴴA. Any other W is applied whole.
        self._whole = self._equations is not None or model.prior_precision is not None
        self._prior = np.repeat((not self._whole) / model.prior_variance, parts)
        self._noise = 1.0 if self._whole else model.noise_variance
        # With an approximate adjoint W is not Hermitian, and only the latest directions can be trusted.
        self._skewed = model.operator._flaws.adjoint > 0
        self._kept = Directions(self.mean) if self._may_keep(_SMALL) else None
        self._blend: Blend | None = None
        if free and self._equations is None and not callable(step) and is_jacobi(model, step):
            better = for_few_rows(model)
            if better is None and self._kept is None and (better := tempered(model, step)) is not None:
                self._blend = (
                    Blend(tol * batch.norm, _parts(self.mean).shape) if tol is not None and tol.any() else None
                )
            if better is not None:
                self._step = better
                self.step_name = "prior-scaled step" if better is model.prior_variance else "tempered step"
        self._weights = np.repeat(self._step, parts)
        watched = watched or batch.problem.coordinates.floor is None
        self._ritz = RitzValues(count) if watched and self._equations is None and not callable(step) else None
        single = (
            not (self._whole or watched)
            and self._kept is None
            and (model.operator.gains_from_single or batch.dtype.char in "fF")
            and np.max(model.rough_diagonal * model.prior_variance) < _SINGLE_PRECISION_LIMIT
            and 1e-40 < np.max(model.rough_diagonal) * model.noise_variance < 1e40
        )
        self._probe = np.empty(self.mean.shape, float_type(single=bool(single), real=parts == 1))
        self._measure()

    def _may_keep(self, most: int) -> bool:
        size = self.mean.shape[1]
        return size <= most and self.mean.size * size <= max(2**23, most**2) and not self._skewed

    def _times(self, x: Array) -> Array:
        return self.scheme.model.precision_times(x) if self._equations is None else self._equations[0](x)

    def _measure(self) -> None:
        own = self._equations is None
        self.sizes = self._own_sizes.copy() if own else norms(self.batch.residual(self.mean, self.running))

    def advance(self) -> None:
        step = self.residual if self._map is None else np.ascontiguousarray(self._map(self.residual), self.mean.dtype)
        _require_shape("step", step, self.mean)
        gain, before, sizes = np.empty(len(step)), self._energy.copy(), self._own_sizes.copy()
        seconds = _SECONDS_PER_ENTRY * len(step) * len(self._prior)
        direction, energy = self._direction, self._energy
        _by_snapshot(
            _turn, seconds, self._weights, self._noise, self.residual, step, direction, self._probe, energy, gain
        )
        image = self._times(self._probe) if self._whole else self.scheme.model.operator.gram(self._probe)
        image = np.ascontiguousarray(image, self._probe.dtype)
        _require_shape("product", image, self.mean)
        if self._kept is not None:
            self._kept.add(self.residual, (_parts(step) * self._weights).view(step.dtype), energy)
        arrays = image, direction, self.mean, self.residual, energy, gain, self._own_sizes
        _by_snapshot(_move, 2 * seconds, self._prior, self._noise, *arrays)
        if self._ritz is not None:
            self._ritz.add(self.running, gain, energy, before)
        if not np.isfinite(self._own_sizes).all():
            raise InputError(
                "A or the split gave NaN or infinity for finite input. Check its entries, or rescale the units."
            )
        self.floored = gain == 0  # no step was taken: the residual is zero, or rounding has left W no curvature
        energy[self.floored] = np.inf
        self._steps += 1
        if self._skewed and (self._steps % 20 == 0 or np.any(self._own_sizes > 2 * sizes)):
            energy[:] = np.inf
        self._keep_true()
        if self._blend is not None:
            self._blend.update(_parts(self.mean), _parts(self.residual), self._own_sizes, energy)
        self._measure()

    def _keep_true(self) -> None:
        """Mend what rounding does to the recurrences: lost orthogonality, and a residual that drifts."""
        size, used_up = self.mean.shape[1], False
        if self._kept is not None:
            used_up = self._kept.orthogonalise(self.residual) or self._kept.count >= size
            self._own_sizes = norms(self.residual)
        elif self._steps == size + size // 2 and self._may_keep(_MEDIUM):
            self._kept, self._blend, used_up = Directions(self.mean), None, True
            self._in_double()
        fallen = self._own_sizes < (1e-4 if self._kept is None else 1e-15) * self._refreshed
        if used_up or np.any(fallen & ~self._correcting):
            stale = np.flatnonzero((used_up | (self._own_sizes < 1e-4 * self._refreshed)) & ~self._correcting)
            if len(stale):
                self._refresh(stale, self._right[self.running[stale]] - self._times(self.mean[stale]))
            self._restart([])

    def _refresh(self, snapshots: Array, residual: Array) -> None:
        drifted = norms(residual - self.residual[snapshots]) > 0.3 * self._own_sizes[snapshots]
        sizes, single = norms(residual), self._probe.dtype != self.mean.dtype
        if not single:
            fallen = self._own_sizes[snapshots] < 1e-3 * self._refreshed[snapshots]
            self.floored[snapshots] |= fallen & (sizes > 0.5 * self._refreshed[snapshots])
        self._drifts += bool(drifted.any())
        if single and self._drifts >= _MOST_DRIFTS:
            self._in_double()
        self.residual[snapshots] = residual
        self._own_sizes[snapshots] = self._refreshed[snapshots] = sizes
        self._restart(snapshots[drifted])

    def _restart(self, snapshots: Array | list[int]) -> None:
        self._energy[snapshots] = np.inf
        if self._kept is not None:
            self._energy[:], self._kept.count = np.inf, 0

    def _in_double(self) -> None:
        self._probe = np.empty_like(self.mean)

    def correct(self, snapshots: Array, residual: Array, *, rounded: bool) -> None:
        super().correct(snapshots, residual, rounded=rounded)
        if self._equations is None:
            if rounded:
                self.mean[snapshots] = self.batch.rounded(self.mean[snapshots])
            self._refresh(snapshots, residual)

    def solve_for(self, snapshots: Array, residual: Array) -> None:
        """Start some running snapshots afresh from ``residual``, and follow it down however small it gets."""
        self.residual[snapshots], self._correcting[snapshots], self.floored[snapshots] = residual, True, False
        self.sizes[snapshots] = self._own_sizes[snapshots] = norms(residual)
        self._blend = None
        self._in_double()
        self._restart(snapshots)

    def found_floor(self) -> Array | None:
        least = None if self._ritz is None else self._ritz.least(self.running)
        return None if least is None else self._step / least

    def retire(self, finished: Array) -> None:
        for name in (
            "running",
            "mean",
            "sizes",
            "floored",
            "residual",
            "_correcting",
            "_direction",
            "_probe",
            "_energy",
            "_own_sizes",
            "_refreshed",
        ):
            setattr(self, name, getattr(self, name)[~finished])
        if self._blend is not None:
            self._blend.retire(finished)
        if self._kept is not None:
            self._kept.retire(finished)

    def stuck(self) -> bool:
        if self._equations is None or not len(self.running):
            return False
        own = self._own_sizes / np.maximum(norms(self._right[self.running]), 1e-300)
        return bool(np.all(own <= np.clip(1e-8 * self.sizes / self.batch.norm[self.running], 1e-15, 1e-12)))

    def variance(self) -> Array | None:
        return self.scheme.settled_variance

    def conditions(self, mean: Array) -> Conditions:
        return self.scheme.start(self.batch.y, mean, settled=True).conditions(self.batch.residual(mean))


def _require_shape(name: str, given: Array, mean: Array) -> None:
    # The kernels do not check bounds.
    if given.shape != mean.shape:
        raise InputError(f"The split's {name} has shape {given.shape}. It must be (snapshot, unknown), {mean.shape}.")


def _parts(vectors: Array) -> Array:
    return vectors.view(vectors.dtype.char.lower())


def _by_snapshot(kernel: Any, seconds: float, weights: Array, noise: float, *arrays: Array) -> None:
    """Run a kernel on real views, so that one compiled loop serves real and complex problems."""
    views = [_parts(array) for array in arrays]
    share(
        lambda start, stop: kernel(weights, noise, *[view[start:stop] for view in views]),
        len(views[0]),
        seconds=seconds,
    )


@compiled
def _turn(
    weights: Array,
    noise: float,
    residual: Array,
    step: Array,
    direction: Array,
    probe: Array,
    energy: Array,
    gain: Array,
) -> None:
    """Set the next direction, and ``probe`` to it times a ``gain`` that keeps single precision in range."""
    for s in range(len(residual)):
        r, z, p, out, new = residual[s], step[s], direction[s], probe[s], 0.0
        for n in range(len(r)):
            new += r[n] * weights[n] * z[n]
        keep = new / energy[s] if energy[s] > 0 else 0.0
        scale = 1 / (np.sqrt(new) * np.sqrt(noise)) if new > 0 else 1.0
        for n in range(len(r)):
            p[n] = weights[n] * z[n] + keep * p[n]
            out[n] = p[n] * scale
        energy[s], gain[s] = new, scale


@compiled
def _move(
    prior: Array,
    noise: float,
    image: Array,
    direction: Array,
    mean: Array,
    residual: Array,
    energy: Array,
    gain: Array,
    sizes: Array,
) -> None:
    """Step along the direction, whose image under AᴴA, times ``gain``, is ``image``. ``gain`` becomes the length."""
    for s in range(len(residual)):
        g, p, x, r, scale = image[s], direction[s], mean[s], residual[s], 1 / (gain[s] * noise)
        curvature, size = 0.0, 0.0
        for n in range(len(r)):
            curvature += p[n] * (g[n] * scale + prior[n] * p[n])
        length = 0.0 if curvature <= 0 else energy[s] / curvature
        for n in range(len(r)):
            x[n] += length * p[n]
            r[n] -= length * (g[n] * scale + prior[n] * p[n])
            size += r[n] * r[n]
        sizes[s], gain[s] = np.sqrt(size), length
