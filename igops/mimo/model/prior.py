"""The prior that every kind of learning gives: independent columns, each a spatial vector at a delay."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np
import pylops
from numpy.typing import DTypeLike

from igops.arrays import Array, squared_magnitude
from igops.mimo.system.uplink import Uplink
from igops.operators import KhatriRao, Kronecker
from igops.operators.kernels.grouped_sums import GroupedSums

# Unexplained power is not white. It lies beside the paths, where it harms like stronger noise, and an estimator
# that takes it for white gets worse as SNR rises. The allowance stops at a share of the received signal,
# beyond which it would shrink the estimate of the paths themselves.
_CONCENTRATION = 10
_MOST_ALLOWANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Prior:
    """User k's channel is Σ hₙ · spatialₙ · u(tapₙ)ᵀ over the columns n that k owns, hₙ ~ CN(0, varianceₙ).

    A column may have a shape over the tones, which multiplies u. In each snapshot, the whole channel may be
    delayed a little, and a diffuse part may be added that is white over the antennas and lies at the columns' delays.
    """

    uplink: Uplink
    owner: Array  # (N,), ascending
    tap: Array  # (N,), may be negative or fractional
    variance: Array  # (N,)
    spatial: Array  # (N,) beam numbers, or (N, antenna) vectors with entries of unit mean power
    unexplained: Array  # (user,): power per antenna and subcarrier that no column holds
    diffuse: Array = field(default_factory=lambda: np.zeros(()))  # (user,): the part of that which is diffuse
    timing_spread: Array = field(default_factory=lambda: np.zeros(()))  # (user,): the rms of that delay, in taps
    shape: Array = field(default_factory=lambda: np.zeros((), int))  # (N,): 0 for none, or a row of shapes from 1
    shapes: Array = field(default_factory=lambda: np.zeros(0))  # (shape, subcarrier), of unit mean power

    def __post_init__(self) -> None:
        for name, size in (
            ("diffuse", self.uplink.users),
            ("timing_spread", self.uplink.users),
            ("shape", len(self.tap)),
        ):
            object.__setattr__(self, name, np.broadcast_to(getattr(self, name), size))
        object.__setattr__(self, "shapes", self.shapes.reshape(-1, self.uplink.subcarriers))

    @classmethod
    def empty(cls, uplink: Uplink, *, on_beams: bool) -> "Prior":
        """Return the prior of no channel."""
        spatial = np.zeros(0, int) if on_beams else np.zeros((0, uplink.antennas), np.complex64)
        return cls(uplink, np.zeros(0, int), np.zeros(0), np.zeros(0), spatial, np.zeros(uplink.users))

    @classmethod
    def of_user(cls, uplink: Uplink, user: int, taps: Array, roots: Array, diffuse: float = 0.0) -> "Prior":
        """Return one user's prior, from (column, antenna) spatial vectors that are scaled by their deviations."""
        power, lost = squared_magnitude(roots).mean(axis=1, dtype=float), diffuse * (np.arange(uplink.users) == user)
        vectors = (roots / np.sqrt(power)[:, None]).astype(np.complex64)
        return cls(uplink, np.full(len(taps), user), taps, power, vectors, lost, lost)

    @classmethod
    def join(cls, parts: Sequence["Prior"]) -> "Prior":
        """Return the prior of the sum of independent channels."""
        on_beams = all(part.on_beams for part in parts)
        before = np.cumsum([0, *(len(part.shapes) for part in parts)])
        joined = cls(
            parts[0].uplink,
            np.concatenate([part.owner for part in parts]),
            np.concatenate([part.tap for part in parts]),
            np.concatenate([part.variance if on_beams else part.power for part in parts]),
            np.concatenate([part.spatial if on_beams else part.vectors() for part in parts]),
            np.sum([part.unexplained for part in parts], axis=0),
            np.sum([part.diffuse for part in parts], axis=0),
            np.max([part.timing_spread for part in parts], axis=0),
            np.concatenate([part.shape + start * (part.shape > 0) for part, start in zip(parts, before, strict=False)]),
            np.concatenate([part.shapes for part in parts]),
        )
        return joined.take(np.argsort(joined.owner, kind="stable"))

    @property
    def on_beams(self) -> bool:
        """Whether the spatial vectors are columns of the uplink's V."""
        return self.spatial.ndim == 1

    @property
    def power(self) -> Array:
        """(N,): each column's mean power per antenna and subcarrier."""
        # A beam covers one polarisation.
        return self.variance / self.uplink.array.polarizations if self.on_beams else self.variance

    @property
    def user_power(self) -> Array:
        """(user,): mean power per antenna and subcarrier, explained or not."""
        return self.per_user(self.power) + self.unexplained

    @cached_property
    def paths(self) -> tuple[Array, Array, Array]:
        """The distinct (user, tap, shape): their users (path,), their taps (path,), and each column's (N,)."""
        taps, position = np.unique(self.tap, return_inverse=True)
        keys = (self.owner * len(taps) + position) * (len(self.shapes) + 1) + self.shape
        _, first, path = np.unique(keys, return_index=True, return_inverse=True)
        return self.owner[first], self.tap[first], path

    def per_user(self, values: Array) -> Array:
        """Add up (N,) values by owner."""
        return np.bincount(self.owner, values, self.uplink.users).astype(np.float64)

    def vectors(self) -> Array:
        """Return the spatial vectors, (N, antenna), scaled to go with ``power``."""
        if not self.on_beams:
            return self.spatial
        beams = self.beam_vectors() * np.sqrt(self.uplink.array.polarizations)
        return beams.astype(np.complex64)[self.spatial]

    def beam_vectors(self) -> Array:
        """Return Vᵀ, (beam, antenna)."""
        return np.ascontiguousarray(reduce(np.kron, self.uplink.steering()).T)

    def take(self, columns: Array) -> "Prior":
        """Return the given columns alone, with ``unexplained`` as it is."""
        used, shape = np.unique(np.r_[0, self.shape[columns]], return_inverse=True)
        return replace(
            self,
            shape=shape[1:],
            shapes=self.shapes[used[1:] - 1],
            owner=self.owner[columns],
            tap=self.tap[columns],
            variance=self.variance[columns],
            spatial=self.spatial[columns],
        )

    def within(self, whole: Uplink, users: Array, tones: Array) -> "Prior":
        """Return the prior, in a system of which this one's is those users and tones, that is zero on the others."""
        share, lost = len(tones) / whole.subcarriers, np.zeros((3, whole.users))
        stretch = self.uplink.tap_spacing / whole.tap_spacing
        shapes = np.zeros((len(self.shapes) + 1, whole.subcarriers), np.complex64)
        lost[:, users] = self.unexplained * share, self.diffuse * share, self.timing_spread * stretch
        shapes[:, tones] = np.vstack([np.ones(len(tones)), self.shapes]) / np.sqrt(share)
        columns = users[self.owner], self.tap * stretch, self.variance * share, self.spatial
        unexplained, diffuse, spread = lost
        if share == 1:
            return Prior(whole, *columns, unexplained, diffuse, spread, self.shape, shapes[1:])
        return Prior(whole, *columns, unexplained, diffuse, spread, self.shape + 1, shapes)

    def moved(self, other: Uplink, users: Array, tones: Array) -> "Prior":
        """Return the prior in another system, whose users are these and whose subcarriers lie at these ``tones``."""
        stretch, place = self.uplink.tap_spacing / other.tap_spacing, np.nonzero(self.owner == users[:, None])
        own = self.take(place[1])
        shapes = own.shapes[:, tones]
        share = np.r_[1, squared_magnitude(shapes).mean(axis=1)]
        shapes = (shapes / np.sqrt(np.where(share > 0, share, 1))[1:, None]).astype(np.complex64)
        columns = place[0], own.tap * stretch, own.variance * share[own.shape], own.spatial
        lost = self.unexplained[users], self.diffuse[users], self.timing_spread[users] * stretch
        return Prior(other, *columns, *lost, own.shape, shapes).take(np.flatnonzero(share[own.shape]))

    def of_users(self, users: Array | int) -> "Prior":
        """Return the prior with the other users silent."""
        chosen = np.isin(np.arange(self.uplink.users), users)
        own = self.take(np.flatnonzero(chosen[self.owner]))
        return replace(
            own, **{name: getattr(self, name) * chosen for name in ("unexplained", "diffuse", "timing_spread")}
        )

    def keep(self, mask: Array) -> "Prior":
        """Return the columns of a mask, and count the power of the others as unexplained."""
        dropped = self.per_user(np.where(mask, 0, self.power))
        return replace(self.take(np.flatnonzero(mask)), unexplained=self.unexplained + dropped)

    def strongest(self, count: int) -> "Prior":
        """Keep at most ``count`` columns of each user."""
        order = np.lexsort((-self.variance, self.owner))
        mask = np.empty(len(order), bool)
        mask[order] = np.arange(len(order)) - np.searchsorted(self.owner, self.owner[order]) < count
        return self.keep(mask & (self.variance > 0))

    def scaled(self, factor: float) -> "Prior":
        """Return the prior of a channel with ``factor`` times the power."""
        return replace(
            self, variance=self.variance * factor, unexplained=self.unexplained * factor, diffuse=self.diffuse * factor
        )

    def mixed(self, matrix: Array) -> "Prior":
        """Return the prior of channels whose antennas have gone through an (antenna, antenna) matrix."""
        vectors = self.vectors() @ matrix.T
        gain = squared_magnitude(vectors).mean(axis=1)
        return replace(self, variance=self.power * gain, spatial=(vectors / np.sqrt(gain)[:, None]).astype("F"))

    def received_power(self, pilots: Array) -> float:
        """Return the mean power of all users in one received entry, under ([snapshot,] user, subcarrier) pilots."""
        return float(np.mean(self.user_power @ squared_magnitude(pilots)))

    def unexplained_noise(self, pilots: Array) -> float:
        """Return the received power that ``unexplained`` adds, under ([snapshot,] user, subcarrier) pilots."""
        return float(np.mean(self.unexplained @ squared_magnitude(pilots)))

    def allowance(self, pilots: Array) -> float:
        """Return the noise to solve with on top of ``unexplained_noise``, since that power is not white."""
        return min((_CONCENTRATION - 1) * self.unexplained_noise(pilots), _MOST_ALLOWANCE * self.received_power(pilots))

    def signatures(self, pilots: Array) -> Array:
        """Return what each of ``paths`` puts on the subcarriers, (subcarrier, path)."""
        return (pilots[self.paths[0]] * self._delays).T

    def operator(
        self, signatures: Array, dtype: DTypeLike = np.complex128, left: Array | None = None
    ) -> pylops.LinearOperator:
        """Return A for the ``signatures`` of the paths, and for antennas that have gone through the matrix ``left``."""
        right, path = signatures.astype(dtype), self.paths[2]
        if not self.on_beams:
            vectors = self.spatial.T if left is None else left @ self.spatial.T
            return KhatriRao(vectors.astype(dtype), right, right_columns=path)
        if left is not None:
            beams = (left @ self.beam_vectors().T).astype(dtype)
            return KhatriRao(beams, right, left_columns=self.spatial, right_columns=path)
        beams = Kronecker(*(factor.astype(dtype) for factor in self.uplink.steering()))
        return KhatriRao(beams, right, left_columns=self.spatial, right_columns=path)

    def path_gains(self, coefficients: Array) -> Array:
        """Return the gains of ``paths``, (path, snapshot, antenna), for (N, snapshot) coefficients."""
        return self._path_sums(coefficients)

    def channels(self, coefficients: Array) -> Array:
        """Return (snapshot, user, antenna, subcarrier) channels for (N, snapshot) coefficients."""
        uplink = self.uplink
        if not len(self.tap):
            return np.zeros(
                (coefficients.shape[1], uplink.users, uplink.antennas, uplink.subcarriers), coefficients.dtype
            )
        gains = self.path_gains(coefficients)
        delays = self._delays.astype(gains.dtype, copy=False)
        result = np.empty((gains.shape[1], uplink.users, uplink.antennas, uplink.subcarriers), gains.dtype)
        for user, own in enumerate(self._users_paths):
            np.matmul(gains[own].transpose(1, 2, 0), delays[own], out=result[:, user])
        return result

    def channel_power(self, coefficients: Array) -> Array:
        """Return the mean power of an entry of ``channels(coefficients)``, (user,), without forming them."""
        gains = self.path_gains(coefficients)
        gains, power = gains.reshape(len(gains), -1), np.zeros(self.uplink.users)
        for user, own in enumerate(self._users_paths):
            overlap = self._delays[own].conj() @ self._delays[own].T
            power[user] = np.vdot(gains[own], overlap.astype(gains.dtype) @ gains[own]).real
        return power / (gains.shape[1] * self.uplink.subcarriers)

    @cached_property
    def _delays(self) -> Array:
        taps, position = np.unique(self.paths[1], return_inverse=True)
        delays = np.ascontiguousarray(self.uplink.delay_matrix(taps).T)[position]
        shaped = self.shape > 0
        delays[self.paths[2][shaped]] *= self.shapes[self.shape[shaped] - 1]
        return delays

    @cached_property
    def _path_sums(self) -> GroupedSums:
        if self.on_beams:
            return GroupedSums(self.beam_vectors(), self.spatial, self.paths[2])
        return GroupedSums(self.spatial, np.arange(len(self.spatial)), self.paths[2])

    @cached_property
    def _users_paths(self) -> list[slice]:
        return [slice(*edges) for edges in pairwise(np.searchsorted(self.paths[0], np.arange(self.uplink.users + 1)))]
