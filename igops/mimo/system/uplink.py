"""The uplink that is sounded: array, subcarriers and pilots, and the operator that they make."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pylops
from numpy.typing import DTypeLike

from igops.arrays import Array, Seed, gaussian
from igops.checks import finite_array, variances, whole_number
from igops.errors import InputError
from igops.mimo.system.array import ArrayLike, PlanarArray, as_array, beam_grids
from igops.mimo.system.pilots import PilotPlan, pilot_matrix, plan_pilots, zadoff_chu
from igops.mimo.system.subcarriers import spacing_in_hertz, subcarrier_indices
from igops.operators import Diagonal, Kronecker, PartialDFT, Selection, ZadoffChu
from igops.resources import require_memory


class Uplink:
    """Single-antenna users who sound one OFDM symbol towards a planar array.

    The defaults are the paper's setting. Treat the attributes as read-only.

    Parameters
    ----------
    array
        (rows, columns) at half a wavelength, or a ``PlanarArray``.
    users
        24 if left out, or the rows of ``pilots``.
    subcarriers
        A count, or the index of each subcarrier in the order of your data. Indices may be negative and have
        gaps. 120 if left out, or the columns of ``pilots``.
    subcarrier_spacing
        In hertz.
    fft_size, cyclic_prefix
        In samples. Their ratio sets how many taps a user's channel has. They are 2048 and 144 if left out. With no
        ``fft_size``, both double until the subcarriers fit.
    fine_factors
        Oversampling of the grid along (rows, columns, delay).
    users_per_root
        How many users share a Zadoff-Chu root. 12 if left out, or as many as fit if that is fewer.
    pilots
        (user, subcarrier): your own symbols in place of the paper's, zero where a user does not sound.
    terminals
        (user,): the terminal that each user is an antenna port of. A terminal's ports have the same delays and angles,
        so they share what is learned. Left out, each has its own.

    Attributes
    ----------
    pilots : ndarray
        (user, subcarrier).
    subcarrier_indices : ndarray
        (subcarrier,). ``subcarriers`` is their count.
    beams, taps, delay_bins : int
        The paper's N_r, N_f and N_p.

    Notes
    -----
    User k has the channel G_k = V H_k Uᵀ, and the array receives Y = Σ G_k diag(x_k) + Z.
    """

    def __init__(
        self,
        array: ArrayLike = (8, 16),
        users: int | None = None,
        *,
        subcarriers: Any = None,
        subcarrier_spacing: float = 30e3,
        fft_size: int | None = None,
        cyclic_prefix: int | None = None,
        fine_factors: tuple[int, int, int] = (2, 2, 2),
        users_per_root: int | None = None,
        pilots: Any = None,
        terminals: Any = None,
    ) -> None:
        given = (24, 120) if pilots is None else finite_array("pilots", pilots).shape
        if len(given) != 2:
            raise InputError(f"pilots has shape {given}, and must be (user, subcarrier).")
        self.array = as_array(array)
        self.antennas = self.array.antennas
        self.users = whole_number("users", given[0] if users is None else users)
        self.subcarrier_spacing = spacing_in_hertz(subcarrier_spacing)
        self.fine_factors = _fine_factors(fine_factors)
        self.subcarrier_indices = subcarrier_indices(given[1] if subcarriers is None else subcarriers)
        self.subcarriers = len(self.subcarrier_indices)
        span = int(np.ptp(self.subcarrier_indices)) + 1
        widened = 1 << ((span - 1) // 2048).bit_length() if fft_size is None else 1
        self.fft_size = whole_number("fft_size", 2048 * widened if fft_size is None else fft_size)
        self.cyclic_prefix = whole_number("cyclic_prefix", 144 * widened if cyclic_prefix is None else cyclic_prefix)
        if self.cyclic_prefix > self.fft_size:
            raise InputError(
                f"cyclic_prefix, {self.cyclic_prefix}, is longer than fft_size, {self.fft_size}. Shorten it."
            )
        if span > self.fft_size:
            raise InputError(f"The subcarriers span {span} indices, more than fft_size, {fft_size}. Raise it.")

        # On a comb, delays repeat `stride` times as often, and fewer cyclic shifts fit.
        stride = max(1, int(np.gcd.reduce(np.diff(self.subcarrier_indices))))
        self.delay_bins = self.fine_factors[2] * (span - 1 + stride)
        self.taps = -(-self.delay_bins * self.cyclic_prefix // self.fft_size)
        self.beams = self.antennas * self.fine_factors[0] * self.fine_factors[1]

        self._plan: PilotPlan | None = None
        if pilots is None:
            self._plan = plan_pilots(
                self.users, users_per_root, length=self.subcarriers, taps=self.taps, bins=self.delay_bins // stride
            )
            self.pilots = self._planned_pilots(self._plan)
        elif users_per_root is not None:
            raise InputError("users_per_root has no meaning with your own pilots. Give one or the other.")
        else:
            self.pilots = pilot_matrix(pilots, (self.users, self.subcarriers))
        self.terminals = _terminals(terminals, self.users)
        self.pilots.flags.writeable = self.terminals.flags.writeable = self.subcarrier_indices.flags.writeable = False

    @property
    def users_per_root(self) -> int | None:
        """How many users share a Zadoff-Chu root, or ``None`` with your own pilots."""
        return None if self._plan is None else self._plan.users_per_root

    @property
    def shared_ports(self) -> list[Array]:
        """The users of each terminal that has several."""
        return [np.flatnonzero(self.terminals == first) for first in np.flatnonzero(np.bincount(self.terminals) > 1)]

    @property
    def frequencies(self) -> Array:
        """(subcarrier,): each subcarrier's offset from subcarrier 0, in hertz."""
        return self.subcarrier_indices * self.subcarrier_spacing

    @property
    def tap_spacing(self) -> float:
        """The delay from one tap to the next, in seconds."""
        return 1 / (self.delay_bins * self.subcarrier_spacing)

    def steering(self) -> list[Array]:
        """Return the Kronecker factors of V: (row, beam) and (column, beam), after I₂ if dual-polarised."""
        factors = [
            np.exp(-2j * np.pi * np.outer(rows, grid) / len(grid))
            for rows, grid in beam_grids(self.array, self.fine_factors)
        ]
        return [np.eye(2, dtype=np.complex128), *factors] if self.array.polarizations == 2 else factors

    def delay_matrix(self, taps: Any) -> Array:
        """Return U, (subcarrier, tap), for tap numbers that may be negative or fractional."""
        taps = finite_array("taps", taps)
        if taps.ndim != 1 or np.iscomplexobj(taps):
            raise InputError("taps must be a vector of real tap numbers, such as np.arange(uplink.taps).")
        return np.exp(-2j * np.pi * np.outer(self.subcarrier_indices, taps) / self.delay_bins)

    def operator(
        self, beam_power: Any, *, first_tap: Any = 0, dtype: DTypeLike = np.complex128
    ) -> pylops.LinearOperator:
        """Return A, which takes beam coefficients to ``received.ravel()``.

        Parameters
        ----------
        beam_power
            (user, beam, tap), with any number of taps. A has a column for each positive entry, in the order
            of ``beam_power[beam_power > 0]``, which is the prior variance.
        first_tap
            The tap number at which the window starts: one for all, or (user,). It may be negative.
        dtype
            complex128 or complex64.
        """
        kept, windows = beam_support(self, beam_power, first_tap)
        dtype = complex_dtype(dtype)
        in_order = bool(np.all(np.diff(self.subcarrier_indices) > 0))
        blocks = []
        if self._plan is not None and in_order:
            # A cyclic shift is a delay, so the users of a root are columns of one DFT.
            bins = windows + self._plan.shifts[:, None]
            for root in np.unique(self._plan.roots):
                sequence = ZadoffChu(self.subcarriers, int(root), period=self._plan.period, dtype=dtype)
                blocks.append((sequence, bins[self._plan.roots == root].ravel()))
        else:
            blocks = [(Diagonal(row.astype(dtype)), taps) for row, taps in zip(self.pilots, windows, strict=True)]
        delay = pylops.HStack(
            [pilot @ PartialDFT(self.subcarrier_indices, self.delay_bins, bins, dtype=dtype) for pilot, bins in blocks],
            dtype=dtype,
        )
        space = [
            PartialDFT(rows, len(grid), grid, dtype=dtype) for rows, grid in beam_grids(self.array, self.fine_factors)
        ]
        if self.array.polarizations == 2:
            space.insert(0, Diagonal(np.ones(2, dtype)))
        user, beam, tap = np.nonzero(kept)
        columns = (beam * self.users + user) * windows.shape[1] + tap
        return Kronecker(*space, delay) @ Selection(kept.size, columns)

    def channels(self, beam_power: Any, coefficients: Any, *, first_tap: Any = 0) -> Array:
        """Return the channels that the unknowns of ``operator(beam_power)`` stand for.

        ``coefficients`` is (N,) or (N, snapshot), and the result (user, antenna, subcarrier) or
        (snapshot, user, antenna, subcarrier). It covers every subcarrier, sounded by that user or not.
        """
        kept, windows = beam_support(self, beam_power, first_tap)
        values = finite_array("coefficients", coefficients)
        if values.ndim not in (1, 2) or len(values) != kept.sum():
            raise InputError(
                f"coefficients has shape {values.shape}, and beam_power has {kept.sum()} positive entries. "
                "Give one row for each, as (N,) or (N, snapshot)."
            )
        dtype = np.result_type(values, np.complex64)
        batch = values.reshape(len(values), -1).T
        shape = (len(batch), self.users, self.antennas, self.subcarriers)
        require_memory(math.prod(shape) * dtype.itemsize, "The channels", "Pass fewer snapshots at a time.")
        result = np.zeros(shape, dtype)
        factors = [factor.astype(dtype) for factor in self.steering()]
        parts = np.split(batch, np.cumsum(kept.sum(axis=(1, 2)))[:-1], axis=1)
        for user, part in enumerate(parts):
            used = kept[user].any(axis=0)
            grid = np.zeros((self.beams, used.sum(), len(batch)), dtype)
            grid[kept[user][:, used]] = part.T
            done = 1
            for factor in factors:
                grid = factor @ grid.reshape(done, factor.shape[1], grid.size // (done * factor.shape[1]))
                done *= len(factor)
            per_tap = grid.reshape(self.antennas, used.sum(), len(batch)).transpose(2, 0, 1).copy()
            np.matmul(per_tap, self.delay_matrix(windows[user, used]).T.astype(dtype), out=result[:, user])
        return result[0] if values.ndim == 1 else result

    def receive(self, channels: Any, noise_variance: float, *, seed: Seed = None, pilots: Any = None) -> Array:
        """Simulate what the array receives, (snapshot, antenna, subcarrier).

        Parameters
        ----------
        channels
            (snapshot, user, antenna, subcarrier). Without the snapshot axis, the result has none.
        noise_variance
            Per antenna and subcarrier. It may be zero.
        seed
            For the noise.
        pilots
            (user, subcarrier) or (snapshot, user, subcarrier), in place of ``self.pilots``.
        """
        channels = finite_array("channels", channels)
        shape = (self.users, self.antennas, self.subcarriers)
        if channels.shape[-3:] != shape or channels.ndim > 4:
            raise InputError(
                f"channels has shape {channels.shape}, and this uplink needs (snapshot, user, antenna, "
                f"subcarrier) = (any, {self.users}, {self.antennas}, {self.subcarriers})."
            )
        noise = variances("noise_variance", noise_variance, allow_zero=True)
        if noise.ndim:
            raise InputError(f"noise_variance must be one number, not an array of shape {noise.shape}.")
        shapes = dict.fromkeys([self.pilots.shape, (*channels.shape[:-3], *self.pilots.shape)])
        sent = self.pilots if pilots is None else pilot_matrix(pilots, *shapes)
        dtype = np.result_type(channels, np.complex64)
        received = np.einsum("...kal,...kl->...al", channels, sent.astype(dtype))
        received += np.sqrt(noise) * gaussian(np.random.default_rng(seed), received.shape)
        return received

    def with_pilots(self, pilots: Any) -> "Uplink":
        """Return the same system with other pilots, (user, subcarrier)."""
        return Uplink(self.array, self.users, pilots=pilots, terminals=self.terminals, **self._grid())

    def on_tones(self, tones: Any) -> "Uplink":
        """Return the same system with only some subcarriers: a slice, positions or a mask."""
        try:
            chosen = np.atleast_1d(np.arange(self.subcarriers)[tones])
        except (IndexError, TypeError, ValueError):
            raise InputError(
                f"tones must be a slice, positions or a mask of the {self.subcarriers} subcarriers."
            ) from None
        return self._part(np.arange(self.users), chosen, self.pilots[:, chosen])

    def _part(self, users: Array, tones: Array, pilots: Array) -> "Uplink":
        grid: dict[str, Any] = self._grid() | {"subcarriers": self.subcarrier_indices[tones]}
        return Uplink(self.array, pilots=pilots, terminals=self.terminals[users], **grid)

    def with_users(self, users: int) -> "Uplink":
        """Return the same system with its first ``users``. The paper's pilots also allow more."""
        terminals = np.r_[self.terminals, np.arange(self.users, whole_number("users", users))][: int(users)]
        if self._plan is not None:
            return Uplink(self.array, users, users_per_root=self.users_per_root, terminals=terminals, **self._grid())
        if whole_number("users", users) > self.users:
            raise InputError(f"{users} users were asked for, and the pilots cover {self.users}. Ask for fewer.")
        return Uplink(self.array, pilots=self.pilots[:users], terminals=terminals, **self._grid())

    def hopping_pilots(self, snapshots: int, seed: Seed = None) -> Array:
        """Return (snapshot, user, subcarrier) pilots, which the users swap at random in each snapshot.

        With fixed pilots, a late path looks like an early path of the user on the next cyclic shift. When
        neighbours change, the two can be told apart.
        """
        order = np.tile(np.arange(self.users), (whole_number("snapshots", snapshots), 1))
        return self.pilots[np.random.default_rng(seed).permuted(order, axis=1)]

    def to_arrays(self) -> dict[str, Array]:
        """Return the whole system as plain arrays, for ``from_arrays``."""
        entries = self._grid() | {
            "array": (self.array.rows, self.array.columns),
            "spacing": self.array.spacing,
            "polarizations": self.array.polarizations,
            "users_per_root": self.users_per_root or 0,
            "pilots": self.pilots,
        }
        if self.shared_ports:
            entries["terminals"] = self.terminals
        return {name: np.array(value) for name, value in entries.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Uplink":
        """Rebuild a system from ``to_arrays``. Other entries are ignored."""

        def entry(name: str, size: int = 1) -> Any:
            if name not in arrays or (size and np.size(arrays[name]) != size):
                raise InputError(f"The stored system has no valid {name!r}. Learn the statistics again.")
            values = np.ravel(arrays[name])
            return values.item() if size == 1 else values

        array = PlanarArray(*entry("array", 2), spacing=entry("spacing", 2), polarizations=entry("polarizations"))
        grid = {name: entry(name) for name in ("subcarrier_spacing", "fft_size", "cyclic_prefix")}
        grid |= {"subcarriers": entry("subcarriers", 0), "fine_factors": entry("fine_factors", 3)}
        entry("pilots", 0)
        grid["terminals"] = entry("terminals", 0) if "terminals" in arrays else None
        stored = cls(array, pilots=arrays["pilots"], **grid)
        if not entry("users_per_root"):
            return stored
        planned = cls(array, stored.users, users_per_root=entry("users_per_root"), **grid)
        return planned if planned == stored else stored

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Uplink):
            return NotImplemented
        # Pilots that went through a single-precision file are still the same pilots.
        slack = 1e-6 * np.abs(self.pilots).max()
        return self._key() == other._key() and bool(np.abs(self.pilots - other.pilots).max() <= slack)

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        pilots = "own pilots" if self._plan is None else f"{self.users_per_root} users a root"
        return (
            f"<Uplink: {self.array} array, {self.users} users, {self.subcarriers} subcarriers at "
            f"{self.subcarrier_spacing / 1e3:g} kHz, {self.beams} beams, {self.taps} taps, {pilots}>"
        )

    def _key(self) -> tuple[Any, ...]:
        grid = self._grid() | {"subcarriers": tuple(self.subcarrier_indices.tolist())}
        return self.array, self.users, *grid.values(), tuple(self.terminals.tolist())

    def _grid(self) -> dict[str, Any]:
        names = ("subcarrier_spacing", "fft_size", "cyclic_prefix", "fine_factors")
        return {"subcarriers": self.subcarrier_indices} | {name: getattr(self, name) for name in names}

    def _planned_pilots(self, plan: PilotPlan) -> Array:
        # The sequence runs up in frequency, whatever order the data are in.
        rank = np.argsort(np.argsort(self.subcarrier_indices))
        sequences = np.array([zadoff_chu(self.subcarriers, root, plan.period)[rank] for root in plan.roots])
        return sequences * self.delay_matrix(plan.shifts).T


def beam_support(uplink: Uplink, beam_power: Any, first_tap: Any) -> tuple[Array, Array]:
    """Return which entries are kept, (user, beam, tap), and their tap numbers, (user, tap)."""
    power = variances("beam_power", beam_power, allow_zero=True)
    if power.ndim != 3 or power.shape[:2] != (uplink.users, uplink.beams):
        raise InputError(
            f"beam_power has shape {power.shape}, and this uplink needs (user, beam, tap) = "
            f"({uplink.users}, {uplink.beams}, {uplink.taps}), or another number of taps."
        )
    if not power.any():
        raise InputError("beam_power has no positive entry, so there is nothing to estimate.")
    first = finite_array("first_tap", first_tap)
    if first.shape not in ((), (uplink.users,)) or np.iscomplexobj(first):
        raise InputError(f"first_tap must be one real number, or one for each of the {uplink.users} users.")
    return power > 0, np.broadcast_to(first, uplink.users)[:, None] + np.arange(power.shape[2])


def complex_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    """Return ``dtype`` if it is complex64 or complex128."""
    if np.dtype(dtype).char not in "FD":
        raise InputError(f"dtype must be complex64 or complex128, not {np.dtype(dtype)}.")
    return np.dtype(dtype)


def _fine_factors(values: Any) -> tuple[int, int, int]:
    if np.shape(np.array(values, dtype=object)) != (3,):
        raise InputError(f"fine_factors must be three whole numbers (rows, columns, delay), not {values!r}.")
    rows, columns, delay = (whole_number("Each of fine_factors", value) for value in values)
    return rows, columns, delay


def _terminals(values: Any, users: int) -> Array:
    """Return for each user the first user of its terminal."""
    if values is None:
        return np.arange(users)
    labels = finite_array("terminals", values)
    if labels.shape != (users,):
        raise InputError(f"terminals has shape {labels.shape}. Give a number for each of the {users} users.")
    _, first, place = np.unique(labels, return_index=True, return_inverse=True)
    return np.asarray(first[place])
