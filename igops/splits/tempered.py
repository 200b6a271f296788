"""Tempered steps for the channel estimator: the terms of interference cancellation, in fewer iterations."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from igops.arrays import Array
from igops.operators.kernels.block_diagonal import BlockDiagonal
from igops.resources import serial_blas
from igops.splits.block_ic import BlockIC
from igops.splits.cancellation import Cancellation
from igops.splits.ic_siga import ICSIGA
from igops.splits.model import Model
from igops.splits.scheme import Scheme

# On an oversampled grid, other groups can stand in for most of a group's strong directions. The full step, a power
# of 1, ignores that and leaves those directions almost still. A power of 0 suits them, but not the rest.
_POWER = 0.6
# Rounding to single precision must leave each block positive definite.
_LEAST_STEP = 1e-6


class TemperedSIGA(ICSIGA):
    """:class:`ICSIGA` with the step dₙ·(cₙ·dₙ)^−0.6 in place of 1/cₙ. It needs no set-up."""

    name = "IC-SIGA, tempered step"

    def prepare(self, model: Model) -> Scheme:
        return Cancellation(model, model.prior_variance * (model.diagonal * model.prior_variance) ** -_POWER)


class TemperedBlocks(BlockIC):
    """:class:`BlockIC` with the step D^½·(D^½·W_gg·D^½)^−0.6·D^½ in place of W_gg⁻¹, for complex problems."""

    name = "Block IC, tempered step"

    def __init__(self, groups: Sequence[Array]) -> None:
        super().__init__(groups, variance=False)

    def prepare(self, model: Model) -> Scheme:
        groups = self._members(model)
        with serial_blas():
            return Cancellation(model, BlockDiagonal(groups, [_step(model, group) for group in groups]))


def _step(model: Model, group: Array) -> Array:
    root = np.sqrt(model.prior_variance[group])[:, None]
    block = model.operator.gram_block(group, group) * (root * root.T / model.noise_variance)
    if block.trace().real < 1e7:
        block = block.astype(np.complex64)
    values, vectors = scipy.linalg.eigh(block, driver="evd", overwrite_a=True, check_finite=False)
    steps = (1 + np.maximum(values, 0)) ** -_POWER
    factor = (root * np.sqrt(np.maximum(steps, _LEAST_STEP * steps.max()))).astype(values.dtype) * vectors
    return factor @ factor.conj().T
