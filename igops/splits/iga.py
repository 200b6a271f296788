"""IGA: one term for each measurement."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from igops.arrays import Array, blocks, squared_magnitude
from igops.resources import require_memory, share
from igops.splits import iga_kernels
from igops.splits.base import Split
from igops.splits.model import Model
from igops.splits.scheme import Beliefs, Conditions, Scheme, relative
from igops.splits.terms import LowRank

_SETTLING_SWEEPS = 300
_SECONDS_PER_BELIEF = 2e-9


class IGA(Split):
    """The information geometry approach of Yang and others, which the paper starts from. It holds M×N beliefs.

    Notes
    -----
    One term for each row aₙᴴ of A: bₙ = σ⁻²·aₙ·yₙ, Cₙ = σ⁻²·aₙ·aₙᴴ and Λ_c = D⁻¹. It starts from zero beliefs.
    """

    def terms(self, model: Model, y: Array) -> Iterator[tuple[Array, LowRank]]:
        for row, value in zip(model.operator.matrix().conj(), y, strict=True):
            yield row * value / model.noise_variance, LowRank(row / np.sqrt(model.noise_variance))

    def prepare(self, model: Model) -> Scheme:
        if model.prior_precision is None:
            return _RowScheme(model)
        rows, columns = model.operator.shape
        require_memory(
            256 * rows * columns, "IGA under a prior_precision", 'Use split="ic-siga", which needs only products.'
        )
        return super().prepare(model)


class _RowScheme(Scheme):
    has_fixed_point = True  # from zero, the precisions only rise, and they cannot pass c

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._require(16, "")

    def _require(self, bytes_per_belief: int, also: str) -> None:
        rows, columns = self.model.operator.shape
        require_memory(
            bytes_per_belief * rows * columns,
            f"IGA, with its {rows:,}×{columns:,} beliefs,",
            f'Use split="ic-iga" or "ic-siga", which reach the same mean with no such array{also}.',
        )

    def _column_blocks(self) -> Iterator[tuple[slice, Array]]:
        rows, columns = self.model.operator.shape
        for part in blocks(columns, rows + columns):
            yield part, self.model.operator.columns(np.arange(part.start, part.stop))

    @cached_property
    def entries(self) -> Array:
        """The real and imaginary parts of A, (row, 2, column)."""
        rows, columns = self.model.operator.shape
        entries = np.empty((rows, 2, columns))
        for part, block in self._column_blocks():
            entries[:, 0, part], entries[:, 1, part] = block.real, block.imag
        return entries

    def _settle(self) -> Array:
        """Return the precision beliefs at their fixed point, (row, column)."""
        power, precision = np.empty(self.model.operator.shape), np.zeros(self.model.operator.shape)
        for part, block in self._column_blocks():
            power[:, part] = squared_magnitude(block)
        prior = target = 1 / self.model.prior_variance
        sums: dict[int, Array] = {}

        def sweep(start: int, stop: int) -> None:
            rows = slice(start, stop)
            sums[start] = iga_kernels.settle(power[rows], precision[rows], target, prior, self.model.noise_variance)

        for _ in range(_SETTLING_SWEEPS):
            share(sweep, len(power), seconds=_SECONDS_PER_BELIEF * power.size)
            before, target = target, sum((sums.pop(start) for start in sorted(sums)), prior)
            if np.all(target - before < 1e-10 * target):
                break
        return precision

    @cached_property
    def settled_variance(self) -> Array:
        return 1 / (self._settle().sum(axis=0) + 1 / self.model.prior_variance)

    @property
    def preconditioner(self) -> Array:
        return self.settled_variance

    def start(self, y: Array, mean: Array | None, *, settled: bool = False) -> Beliefs:
        self._require(8 + 16 * len(y) + 16 * ("entries" not in vars(self)), ", or solve fewer snapshots at once")
        model, (rows, columns) = self.model, self.model.operator.shape
        precision = self._settle() if settled else np.zeros((rows, columns))
        shift = np.zeros((len(y), rows, 2, columns))
        if mean is not None:
            # Each row's belief agrees with the mean, less an equal share of what keeps the target off it.
            errors = (y - model.operator.forward(mean)) / model.noise_variance
            excess = (model.information(y) - model.precision_times(mean)) / rows
            for part in blocks(rows, columns * len(y)):
                conjugate = self.entries[part, 0] - 1j * self.entries[part, 1]
                belief = conjugate * errors[:, part, None] + precision[part] * mean[:, None] - excess[:, None]
                shift[:, part, 0], shift[:, part, 1] = belief.real, belief.imag
        return _RowBeliefs(self, y, shift, precision)


class _RowBeliefs(Beliefs):
    variance: Array

    def __init__(self, scheme: _RowScheme, y: Array, shift: Array, precision: Array) -> None:
        self._scheme, self._y, self._shift, self._precision = scheme, y, shift, precision
        self._prior = 1 / scheme.model.prior_variance
        self._set(shift.sum(axis=1), precision.sum(axis=0))

    def _set(self, shift: Array, precision: Array) -> None:
        self._target_shift, self.variance = shift, 1 / (precision + self._prior)
        self.mean = (shift[:, 0] + 1j * shift[:, 1] if np.iscomplexobj(self._y) else shift[:, 0]) * self.variance

    def _sweep(self, damping: float) -> tuple[Array, Array, Array]:
        results: dict[int, tuple[Array, Array, Array]] = {}
        entries, y, target = self._scheme.entries, np.array(self._y, complex, order="C"), 1 / self.variance
        noise = self._scheme.model.noise_variance

        def sweep(start: int, stop: int) -> None:
            results[start] = iga_kernels.exchange(
                entries,
                y,
                self._shift,
                self._precision,
                self._target_shift,
                target,
                self._prior,
                noise,
                damping,
                start,
                stop,
            )

        share(sweep, len(entries), seconds=_SECONDS_PER_BELIEF * self._shift.size)
        shifts, precisions, gaps = zip(*(results[start] for start in sorted(results)), strict=True)
        return np.sum(shifts, axis=0), np.sum(precisions, axis=0), np.max(gaps, axis=0)

    def exchange(self, damping: float, residual: Array) -> None:
        self._set(*self._sweep(damping)[:2])

    def conditions(self, residual: Array) -> Conditions:
        shift, precision, gaps = self._sweep(0.0)
        off_shift = np.linalg.norm(shift - self._target_shift, axis=(1, 2))
        off_precision = np.abs((precision + self._prior) * self.variance - 1).max()
        return Conditions(
            max(relative(off_shift, np.linalg.norm(shift, axis=(1, 2))), float(off_precision)),
            relative(np.sqrt(gaps[1:]), np.linalg.norm(self.mean, axis=1)),
            float(gaps[0]),
        )
