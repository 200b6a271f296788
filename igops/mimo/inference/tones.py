"""Many paths on few tones, which are known by what each puts on the tones: a prior's columns, and a diffuse part."""

import math
from functools import partial

import numpy as np

from igops.arrays import Array, gaussian
from igops.mimo.inference.diffuse import DiffusePart
from igops.mimo.inference.update import PathModel
from igops.mimo.model.prior import Prior
from igops.operators import Operator, as_operator
from igops.operators.kernels.lanes import LANES
from igops.resources import serial_blas
from igops.solver.planner import FLOPS, Hints

# A user's learned columns are nearly independent of other users', and beams of all but their neighbours.
# These caps on a block step's groups change only the time.
_GROUP_SIZE = {"beams": 96, "columns": 256}
# Users who overlap in delay take ten times as many iterations as users who do not, so these lie between. They choose
# between solvers that reach the same estimate.
_ITERATIONS = {"beams": (10, 5), "columns": (13, 4)}
_NEGLIGIBLE = 0.04  # of the least NMSE that the prior allows, which is 0.17 dB


class ToneModel(PathModel):
    """The columns of ``prior`` as modes, with (tone, path) ``signatures``, on antennas behind the matrix ``left``.

    The white parts are those of ``diffuse``, whose power is in units of ``floor``.
    """

    variance: Array

    def __init__(
        self,
        prior: Prior,
        signatures: Array,
        left: Array | None,
        noise: float,
        diffuse: DiffusePart | None,
        floor: float,
    ) -> None:
        self._prior, self._signatures, self._left, self._diffuse = prior, signatures, left, diffuse
        self.modes, self.variance, self._floor = len(prior.tap), prior.variance / noise, floor / noise
        self.white = np.zeros(0) if diffuse is None else diffuse.power[diffuse.active] * self._floor
        self.hints = partial(_hints, prior, noise, len(signatures) * prior.uplink.antennas)

    def operator(self) -> Operator:
        return as_operator(self._prior.operator(self._through(self._signatures.T).T, left=self._left))

    def measured(self, values: Array) -> Array:
        return self._through(values.mT).reshape(len(values), -1).T

    def signal(self, coefficients: Array, white: Array | None = None) -> Array:
        values = on_tones(self._prior, coefficients, self._signatures)
        values = (values if self._left is None else self._left @ values).mT
        diffuse = self._diffuse
        return values if white is None or diffuse is None else values + diffuse.signatures[:, diffuse.active] @ white

    def white_gains(self, residual: Array, loudness: Array | None) -> Array:
        assert self._diffuse is not None
        noise = np.ones(residual.shape[2])
        if loudness is not None:
            # The user may lie in the interference's direction, with far more than an even share of its power.
            strength = self._diffuse.strength(residual.mT / math.sqrt(self._floor), loudness)
            noise = np.maximum(loudness / strength, np.minimum(loudness, 1))
        return self._diffuse.gains(residual.mT, noise).mT

    def noise(self, rng: np.random.Generator, count: int) -> Array:
        return gaussian(rng, (count, self._prior.uplink.antennas, len(self._signatures))).mT

    def _through(self, values: Array) -> Array:
        return values if self._diffuse is None else self._diffuse.whiten(values)


def on_tones(prior: Prior, coefficients: Array, signatures: Array) -> Array:
    """Return the (snapshot, antenna, tone) signal of (N, snapshot) coefficients, for (tone, path) signatures."""
    if not len(coefficients):
        return np.zeros((coefficients.shape[1], prior.uplink.antennas, len(signatures)), coefficients.dtype)
    gains = prior.path_gains(coefficients)
    signal = gains.reshape(len(gains), -1).T @ signatures.T.astype(gains.dtype, copy=False)
    return np.asarray(signal.reshape(*gains.shape[1:], -1))


def _hints(prior: Prior, noise: float, rows: int) -> Hints:
    size, kind = len(prior.tap), "beams" if prior.on_beams else "columns"
    if prior.on_beams:
        seconds = 1.7e-8 * size + 7e-9 * rows
    else:
        seconds = 16 * (size * prior.uplink.antennas + len(prior.paths[0]) * rows) / FLOPS
    return Hints(seconds, _column_groups(prior, _GROUP_SIZE[kind]), _ITERATIONS[kind], partial(_settled, prior, noise))


def _settled(prior: Prior, noise: float, snr: Array, move: Array) -> bool:
    """Say whether a (snapshot, unknown) move, in units of the prior, changes the channels too little to matter."""
    with serial_blas():
        change = noise * prior.channel_power((move * np.sqrt(prior.variance / noise)).astype(np.complex64).T)
    least = prior.per_user(prior.power / (1 + snr)) + prior.unexplained
    weights = 1 / np.maximum(prior.user_power, 1e-300)
    return bool(change @ weights <= _NEGLIGIBLE * (least @ weights))


def _column_groups(prior: Prior, limit: int) -> list[Array]:
    """Cut each user's columns into groups that interfere most within: nearby beams, or else nearby delays."""
    keys = [prior.tap]
    if prior.on_beams:
        sizes = [factor.shape[1] for factor in prior.uplink.steering()]
        *polarization, rows, columns = np.unravel_index(prior.spatial, sizes)
        keys += [rows, columns] if sizes[-1] >= sizes[-2] else [columns, rows]
        keys += polarization
    order = np.lexsort([*keys, prior.owner])
    groups = []
    for own in np.split(order, np.flatnonzero(np.diff(prior.owner[order])) + 1):
        width = LANES * math.ceil(len(own) / math.ceil(len(own) / limit) / LANES)
        groups += np.split(own, range(width, len(own), width))
    return groups
