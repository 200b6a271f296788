"""The training snapshots of users who share tones, with what has been found of their noise and timing."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.ndimage

from igops.arrays import Array, squared_magnitude
from igops.mimo.inference.posterior import Posterior
from igops.mimo.learning.windows import DelayWindows
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.noise import NoiseShape
from igops.mimo.receiver.timing import ramps
from igops.mimo.system.delays import Band
from igops.mimo.system.pilots import pilot_groups
from igops.mimo.system.uplink import Uplink
from igops.solver.options import Options
from igops.threads import in_parallel

_MOST_COLUMNS = 250  # of a user, that are cancelled. A cap on the work, which grows with the cube of this.


@dataclass(frozen=True, eq=False)
class TrainingGroup:
    """Users whose pilots overlap, and so must be learned together."""

    uplink: Uplink
    sequences: list[dict[int, float]]  # the users who send each one, with their cyclic shifts in taps
    windows: Array  # (user, 2): the first and the last tap that may be each user's
    tones: Array  # (seen,): the positions of the subcarriers that they sound
    received: Array  # (snapshot, antenna, seen), of power near 1
    pilots: Array  # (snapshot or 1, user, seen)
    noise: NoiseShape
    least_noise: float  # which no later measure of its level may fall under
    coupled: DelayWindows | None = None  # if the pilots change
    shifts: dict[int, Array] = field(default_factory=dict)  # by user whose timing changes: (snapshot,), in taps

    def whiten(self, values: Array) -> Array:
        """Return (..., seen) values over the deviation of the noise on each tone."""
        return np.asarray(values * ((self.noise.level * self.noise.tones) ** -0.5).astype(np.float32))

    @cached_property
    def bands(self) -> dict[int, Band]:
        """By user: the tones, weighted as the whitened data see that user."""
        powers = {user: squared_magnitude(self.pilots[:, user]) for users in self.sequences for user in users}
        weights = {user: np.sqrt(power[power.any(axis=1)].mean(axis=0)) for user, power in powers.items()}
        return {user: Band(self.uplink, self.tones, self.whiten(weight)) for user, weight in weights.items()}

    @cached_property
    def sent(self) -> Array:
        """(snapshot or 1, user, seen): the pilots with each snapshot's timing."""
        count = len(self.received) if self.shifts else len(self.pilots)
        sent = np.broadcast_to(self.pilots, (count, *self.pilots.shape[1:])).astype(np.complex64)
        for user, shifts in self.shifts.items():
            sent[:, user] *= ramps(self.bands[user], shifts)
        return sent

    def active(self, user: int) -> Array:
        """Return a mask of the snapshots in which the user sounded."""
        return np.broadcast_to(self.pilots[:, user].any(axis=1), len(self.received))

    def phases(self, user: int, pilots: Array) -> Array:
        """Return the (snapshot or 1, seen) factors that ``pilots`` or ``sent`` put on the user's weighted band."""
        weight = self.bands[user].weight
        return np.asarray(self.whiten(pilots[:, user]) / np.where(weight > 0, weight, 1), np.complex64)

    def own_taps(self, values: Array) -> Array | None:
        """Return a (user, tap) mask of the delays at which values hold more than other users leak there.

        Only changing pilots leak to particular delays, so fixed ones give None.
        """
        if self.coupled is None:
            return None
        whole, pilots = (np.zeros((*own.shape[:2], self.uplink.subcarriers), "F") for own in (values, self.pilots))
        whole[..., self.tones], pilots[..., self.tones] = values / np.sqrt(self.noise.tones), self.pilots
        found = np.roll(
            self.coupled.profile(whole, pilots, self.noise.level, 0.5) > 0, int(self.coupled.taps[0]), axis=1
        )
        return np.asarray(scipy.ndimage.maximum_filter1d(found, 3, mode="wrap"))

    def delay_domain(self, values: Array, sequence: dict[int, float]) -> tuple[Array, float]:
        """Return whitened (snapshot, antenna, seen) values on a grid of a sequence's delays, and its step in taps.

        Snapshots in which nobody sent it are left out. A Hann window keeps each path to its own delays.
        """
        (leader, *others), active = sequence, np.any([self.active(user) for user in sequence], axis=0)
        band, pilots = self.bands[leader], self.pilots[:, leader]
        pilots = pilots[[np.count_nonzero(pilots, axis=1).argmax()]] if others else pilots
        (places, period), window = band.comb, band.taper**2
        factor = self.whiten(np.exp(-1j * np.angle(pilots)) * window / np.linalg.norm(window)).astype(np.complex64)
        padded = np.zeros((*values.shape[:2], scipy.fft.next_fast_len(2 * places.max() + 2)), np.complex64)
        rising = np.array_equal(places, np.arange(len(places)))
        padded[..., slice(len(places)) if rising else places] = values * factor[:, None]
        spectrum = scipy.fft.ifft(padded if active.all() else padded[active], norm="forward", overwrite_x=True)
        return spectrum, period / spectrum.shape[2]


class GroupPosterior:
    """The measurement update of all of a group's snapshots, under the columns of a prior that pass the noise."""

    def __init__(self, group: TrainingGroup, prior: Prior) -> None:
        uplink, prior, energy = (
            group.uplink,
            prior.strongest(max(_MOST_COLUMNS, 2 * _MOST_COLUMNS // len(group.bands))),
            np.zeros(group.uplink.users),
        )
        energy[list(group.bands)] = [band.energy * uplink.antennas for band in group.bands.values()]
        snr = prior.power * energy[prior.owner]
        self.prior = prior = prior.take(np.flatnonzero(snr > 1))
        self.snr = snr[snr > 1]
        """(N,), of each column."""
        self.gains = np.zeros((len(prior.paths[0]), *group.received.shape[:2]), np.complex64)
        """(path, snapshot, antenna)."""
        self._sent, self._delays = group.sent, Band.of(uplink, group.tones).delays(prior.paths[1]).T.astype("F")
        sets = pilot_groups(group.sent[0] if len(group.sent) == 1 else group.sent, len(group.received))
        in_parallel(lambda each: self._solve(group, *each), sets if len(prior.tap) else [], len(prior.tap) > 200)
        self.residual = group.received - self.signal(slice(None)) if len(prior.tap) else group.received
        """(snapshot, antenna, seen)."""

    def _solve(self, group: TrainingGroup, snapshots: Array, sent: Array) -> None:
        weights, pilots = group.noise.tones**-0.5, np.zeros((len(sent), group.uplink.subcarriers), complex)
        pilots[:, group.tones], options = sent, Options(plan_for=len(snapshots))
        update = Posterior(
            self.prior,
            pilots,
            group.noise.level,
            options,
            literal=True,
            right=lambda rows: rows[group.tones] * weights[:, None],
        )
        self.gains[:, snapshots] = self.prior.path_gains(
            update.solve(group.received[snapshots] * weights.astype(np.float32))[0]
        )

    def signatures(self, paths: Array | slice, snapshots: slice = slice(None)) -> Array:
        """Return what some paths put on the tones, (snapshot or 1, path, seen)."""
        return np.asarray(self._sent[snapshots, self.prior.paths[0][paths]] * self._delays[paths])

    def signal(self, paths: Array | slice, basis: Array | None = None) -> Array:
        """Return the (snapshot, antenna, seen) estimate of some paths, times a (snapshot or 1, seen, any) basis."""
        signatures = self.signatures(paths)
        return times(self.gains[paths].transpose(1, 2, 0), signatures if basis is None else signatures @ basis)


def times(values: Array, matrices: Array) -> Array:
    """Return (snapshot, antenna, any) values times (snapshot or 1, any, other) matrices, as one product if possible."""
    if len(matrices) > 1:
        return np.asarray(values @ matrices)
    rows = values.reshape(len(values) * values.shape[1], values.shape[2]) @ matrices[0]
    return np.asarray(rows.reshape(*values.shape[:2], matrices.shape[2]))
