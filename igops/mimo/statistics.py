"""What has been learned about the users' channels, and its plain-array form."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pylops
from numpy.typing import DTypeLike

from igops.arrays import Array, squared_magnitude
from igops.checks import finite_array, indices, variances, whole_number
from igops.errors import InputError
from igops.mimo.learning.recording import add_to_prior, learn_prior
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.messages import name_users, warn
from igops.mimo.receiver.snapshots import SnapshotReader, one_variance
from igops.mimo.system.hops import WIDEST_COMB
from igops.mimo.system.pilots import pilot_matrix
from igops.mimo.system.uplink import Uplink, beam_support, complex_dtype
from igops.progress import Progress, reporting, task
from igops.resources import require_memory

KINDS = ("paper", "beams", "columns")
COLUMNS_PER_USER = {"paper": 200, "beams": 800, "columns": 800}


@dataclass(frozen=True, eq=False, repr=False)
class Statistics:
    """A Gaussian prior for all users' channels, as y = Ah + z with independent unknowns h.

    Get one from ``learn``, ``load_statistics`` or ``Statistics.from_beam_power``. It never changes.

    Attributes
    ----------
    kind : str
        ``"paper"``, ``"beams"`` or ``"columns"``.
    snapshots : int
        How many snapshots it was learned from.
    noise_variance : float or None
        That of the received pilots that it was last learned from, or ``None`` if there were none.
    columns_per_user : int
        The most columns that a user may have, here and after ``update``.
    """

    _prior: Prior
    kind: str
    snapshots: int
    noise_variance: float | None
    columns_per_user: int

    @classmethod
    def from_beam_power(cls, uplink: Uplink, beam_power: Any, *, first_tap: Any = 0) -> "Statistics":
        """Return the paper's model for a beam power that you know, with ``Uplink.operator``'s arguments."""
        kept, taps = beam_support(uplink, beam_power, first_tap)
        owner, beam, tap = np.nonzero(kept)
        variance = variances("beam_power", beam_power, allow_zero=True)[kept]
        prior = Prior(uplink, owner, taps[owner, tap], variance, beam, np.zeros(uplink.users))
        return cls(prior, "paper", 1, None, int(np.bincount(owner).max()))

    @property
    def uplink(self) -> Uplink:
        """The system, with the pilots that estimation uses."""
        return self._prior.uplink

    @property
    def prior_variance(self) -> Array:
        """(N,): the variance of each unknown."""
        return self._prior.variance.copy()

    @property
    def column_users(self) -> Array:
        """(N,), ascending: the user of each unknown."""
        return self._prior.owner.copy()

    @property
    def column_delays(self) -> Array:
        """(N,): the delay of each unknown, in seconds."""
        return self._prior.tap * self.uplink.tap_spacing

    @property
    def user_power(self) -> Array:
        """(user,): the mean power of a channel entry."""
        return self._prior.user_power

    @property
    def unexplained_power(self) -> Array:
        """(user,): the part of ``user_power`` that no column holds."""
        return self._prior.unexplained.copy()

    @property
    def timing_spread(self) -> Array:
        """(user,): the rms, in seconds, by which the user's timing changed between training snapshots."""
        return self._prior.timing_spread * self.uplink.tap_spacing

    @property
    def first_tap(self) -> int:
        """The tap number at which ``beam_power`` starts: 0, or less if a path is early."""
        return min(0, int(np.round(self._prior.tap.min())))

    @property
    def beam_power(self) -> Array:
        """(user, beam, tap), from ``first_tap``. Learned columns are spread over their nearest entries."""
        prior, uplink = self._prior, self.uplink
        tap = np.round(prior.tap).astype(int) - self.first_tap
        shape = (uplink.users, uplink.beams, max(int(tap.max()) + 1, uplink.taps - self.first_tap))
        require_memory(8.0 * np.prod(shape, dtype=float), "The beam power", "Use prior_variance.")
        power = np.zeros(shape)
        if prior.on_beams:
            np.add.at(power, (prior.owner, prior.spatial, tap), prior.variance)
            return power
        shares = squared_magnitude(prior.spatial @ prior.beam_vectors().conj().T)
        total = prior.variance * uplink.array.polarizations / shares.sum(axis=1)
        np.add.at(power.transpose(0, 2, 1), (prior.owner, tap), shares * total[:, None])
        return power

    def operator(self, *, pilots: Any = None, dtype: DTypeLike = np.complex128) -> pylops.LinearOperator:
        """Return A, which takes the unknowns to ``received.ravel()``. ``pilots`` is (user, subcarrier)."""
        own = self.uplink.pilots
        sent = own if pilots is None else pilot_matrix(pilots, own.shape)
        return self._prior.operator(self._prior.signatures(sent), complex_dtype(dtype))

    def channels(self, mean: Any) -> Array:
        """Return ([snapshot,] user, antenna, subcarrier) channels for (N,) or (N, snapshot) unknowns."""
        values, size = finite_array("mean", mean), len(self._prior.variance)
        if values.ndim not in (1, 2) or len(values) != size:
            raise InputError(f"mean has shape {values.shape}, and must be ({size},) or ({size}, snapshot).")
        channels = self._prior.channels(values.reshape(size, -1))
        return channels[0] if values.ndim == 1 else channels

    def effective_noise(self, noise_variance: float) -> float:
        """Return the noise variance to solve with: with the unexplained power, except in the paper's model."""
        prior, pilots = self._prior, self.uplink.pilots
        extra = 0.0 if self.kind == "paper" else prior.unexplained_noise(pilots) + prior.allowance(pilots)
        return one_variance(noise_variance, allow_zero=True) + extra

    def for_grant(self, uplink: Uplink, *, users: Any = None, first_subcarrier: int | None = None) -> "Statistics":
        """Return these statistics for a transmission within the band, such as a PUSCH grant with its DMRS.

        Parameters
        ----------
        uplink
            The grant: the same array, with the subcarriers and the pilots of the transmission.
        users
            For each of its users, the number that it has here. Left out, they are the same.
        first_subcarrier
            The index that its lowest subcarrier has here, if it counts them from elsewhere.
        """
        own = self.uplink
        if not isinstance(uplink, Uplink):
            raise InputError(f"uplink must be an igops.Uplink, not a {type(uplink).__name__}.")
        if uplink.array != own.array or (self._prior.on_beams and uplink.fine_factors[:2] != own.fine_factors[:2]):
            raise InputError(f"The statistics are for {own}. Give the grant the same array and fine_factors.")
        chosen = np.ravel(np.arange(own.users) if users is None else indices("users", np.ravel(users), own.users))
        if len(chosen) != uplink.users:
            raise InputError(f"The grant has {uplink.users} users. Give users, with each one's number when sounding.")
        prior = self._prior.moved(uplink, chosen, _nearest_tones(own, uplink, first_subcarrier))
        if len(unknown := chosen[np.bincount(prior.owner, minlength=len(chosen)) == 0]):
            raise InputError(f"No path of {name_users(unknown)} is known on these subcarriers. Sound them first.")
        return replace(self, _prior=prior)

    def update(
        self,
        *,
        channels: Any = None,
        received: Any = None,
        pilots: Any = None,
        noise_variance: float | None = None,
        weight: float | None = None,
        progress: Progress | None = None,
    ) -> "Statistics":
        """Return these statistics with new snapshots taken in. The arguments are those of ``learn``.

        ``weight``, above 0 and up to 1, is the share of the result that the new snapshots get. By default
        every snapshot so far counts the same. A fixed weight forgets, and so follows users who move.
        """
        recording = _recording(self.uplink, channels, received, pilots)
        snapshots, limit = self.snapshots + recording.snapshots, self.columns_per_user
        share = finite_array("weight", recording.snapshots / snapshots if weight is None else weight)
        if share.ndim or np.iscomplexobj(share) or not 0 < share <= 1:
            raise InputError(f"weight must be one number above 0 and at most 1, not {weight!r}.")
        with reporting(progress), task("Learning"):
            prior, noise = add_to_prior(self._prior, recording, self.kind, limit, noise_variance, float(share))
        return Statistics(prior, self.kind, snapshots, noise or self.noise_variance, limit)

    def to_arrays(self) -> dict[str, Array]:
        """Return everything, the uplink included, as plain arrays for ``from_arrays``."""
        prior = self._prior
        entries = {
            "kind": self.kind,
            "snapshots": self.snapshots,
            "noise_variance": self.noise_variance or 0.0,
            "columns_per_user": self.columns_per_user,
            "column_users": prior.owner,
            "column_taps": prior.tap,
            "column_beams" if prior.on_beams else "column_vectors": prior.spatial,
            "prior_variance": prior.variance,
            "unexplained_power": prior.unexplained,
            "diffuse_power": prior.diffuse,
            "timing_spread": prior.timing_spread,
        }
        if len(prior.shapes):
            entries |= {"column_shapes": prior.shape, "shapes": prior.shapes}
        return self.uplink.to_arrays() | {name: np.array(value) for name, value in entries.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Statistics":
        """Rebuild statistics from ``to_arrays``, checking every entry. Other entries are ignored."""
        uplink = Uplink.from_arrays(arrays)

        def fault(name: str) -> InputError:
            return InputError(f"The stored statistics have no valid {name!r}. Learn them again.")

        def entry(name: str, *shape: int) -> Any:
            if name not in arrays:
                raise fault(name)
            values = np.asarray(arrays[name])
            # MAT files give vectors and numbers two axes.
            if values.size != np.prod(shape) or (len(shape) == 2 and values.shape != shape):
                raise fault(name)
            return values.reshape(shape) if shape else values.item()

        kind = entry("kind")
        if kind not in KINDS:
            raise fault("kind")
        size = max(1, np.size(arrays.get("prior_variance", ())))
        variance = variances("prior_variance", entry("prior_variance", size), allow_zero=False)
        owner = indices("column_users", entry("column_users", size), uplink.users)
        tap = finite_array("column_taps", entry("column_taps", size))
        if np.iscomplexobj(tap) or np.abs(tap).max() > 4 * uplink.delay_bins:
            raise fault("column_taps")
        if np.any(np.diff(owner) < 0):
            raise fault("column_users")
        if kind == "columns":
            spatial = finite_array("column_vectors", entry("column_vectors", size, uplink.antennas))
            spatial = np.ascontiguousarray(spatial, np.complex64)
            if not np.allclose(squared_magnitude(spatial).mean(axis=1), 1, atol=0.01):
                raise fault("column_vectors")
        else:
            spatial = indices("column_beams", entry("column_beams", size), uplink.beams)
        lost = variances("unexplained_power", entry("unexplained_power", uplink.users), allow_zero=True)
        diffuse, spread = (
            variances(name, entry(name, uplink.users), allow_zero=True) if name in arrays else np.zeros(uplink.users)
            for name in ("diffuse_power", "timing_spread")
        )
        prior = Prior(uplink, owner, tap.astype(np.float64), variance, spatial, lost, np.minimum(diffuse, lost), spread)
        if "column_shapes" in arrays or "shapes" in arrays:
            count = max(1, np.size(arrays.get("shapes", ())) // uplink.subcarriers)
            shapes = np.ascontiguousarray(
                finite_array("shapes", entry("shapes", count, uplink.subcarriers)), np.complex64
            )
            prior = replace(
                prior, shape=indices("column_shapes", entry("column_shapes", size), count + 1), shapes=shapes
            )
        return cls(
            prior,
            kind,
            whole_number("snapshots", entry("snapshots")),
            one_variance(entry("noise_variance"), allow_zero=True) or None,
            whole_number("columns_per_user", entry("columns_per_user")),
        )

    def __repr__(self) -> str:
        return (
            f"<Statistics: {self.kind}, {len(self._prior.variance)} columns for {self.uplink.users} users, "
            f"from {self.snapshots} snapshots>"
        )


def learn(
    uplink: Uplink,
    *,
    channels: Any = None,
    received: Any = None,
    pilots: Any = None,
    kind: str = "auto",
    noise_variance: float | None = None,
    columns_per_user: int | None = None,
    progress: Progress | None = None,
) -> Statistics:
    """Learn the users' statistics from training snapshots: either ``channels`` or ``received``.

    Either may be a memory map, or anything else with a ``shape`` that slices along snapshots. It is read in
    batches.

    Parameters
    ----------
    uplink
        The system.
    channels
        (snapshot, user, antenna, subcarrier): true or measured channels. This is the favourable case.
    received
        (snapshot, antenna, subcarrier): received pilots, which is all that a base station has.
    pilots
        With ``received``: (user, subcarrier) or (snapshot, user, subcarrier), if not the uplink's own.
    kind
        ``"columns"`` learns spatial vectors on a fine grid of delays, and is what ``"auto"`` picks.
        ``"beams"`` is beam power on the paper's grid, smoothed, with each user's own taps. ``"paper"`` is
        the paper's model.
    noise_variance
        Of the training snapshots. If left out, it is measured in them.
    columns_per_user
        The most unknowns that a user may have: 200 for ``"paper"``, and otherwise 800.
    progress
        Called with the task's name and the share of it that is done.
    """
    if not isinstance(uplink, Uplink):
        raise InputError(f"uplink must be an igops.Uplink, not a {type(uplink).__name__}.")
    if not isinstance(kind, str) or kind not in ("auto", *KINDS):
        raise InputError(f'kind must be "auto", "paper", "beams" or "columns", not {kind!r}.')
    kind = "columns" if kind == "auto" else kind
    limit = COLUMNS_PER_USER[kind] if columns_per_user is None else columns_per_user
    limit = whole_number("columns_per_user", limit)
    recording = _recording(uplink, channels, received, pilots)
    with reporting(progress), task("Learning"):
        prior, noise = learn_prior(uplink, recording, kind, limit, noise_variance, None)
    if not len(prior.variance):
        raise InputError(f"{recording.name} holds no signal to learn from. Check the data and the pilots.")
    if len(silent := np.setdiff1d(np.arange(uplink.users), prior.owner)):
        warn(f"No power was found for {name_users(silent)}, whose estimates will be zero. Check the data.")
    return Statistics(prior, kind, recording.snapshots, noise, limit)


def prior_of(statistics: Statistics) -> Prior:
    """Return the prior inside ``statistics``, for the later rooms. It is no part of the public interface."""
    return statistics._prior


def _nearest_tones(own: Uplink, grant: Uplink, first_subcarrier: int | None) -> Array:
    """Return the position in one system of the subcarrier that is nearest to each of a grant's."""
    wanted, order = grant.frequencies / own.subcarrier_spacing, np.argsort(own.subcarrier_indices)
    known = own.subcarrier_indices[order]
    if first_subcarrier is not None:
        wanted = wanted - wanted.min() + whole_number("first_subcarrier", first_subcarrier, minimum=-own.fft_size)
    if wanted.min() <= known[0] - WIDEST_COMB or wanted.max() >= known[-1] + WIDEST_COMB:
        raise InputError(
            f"The grant lies on subcarriers {wanted.min():g} to {wanted.max():g}, and the statistics cover {known[0]} "
            f"to {known[-1]}. Give first_subcarrier, the index that its lowest one has in the statistics."
        )
    return np.asarray(order[np.searchsorted((known[:-1] + known[1:]) / 2, wanted)])


def _recording(uplink: Uplink, channels: Any, received: Any, pilots: Any) -> SnapshotReader:
    if (channels is None) == (received is None):
        raise InputError("Give either channels or received to learn from, and not both.")
    if received is not None:
        return SnapshotReader(uplink, "received", received, pilots)
    if pilots is not None:
        raise InputError("pilots has no meaning with channels. Give it with received, or in the Uplink.")
    return SnapshotReader(uplink, "channels", channels)
