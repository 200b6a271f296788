"""The training snapshots of users who share tones, with what has been found of their noise and timing."""

from dataclasses import dataclass, field

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.learning.cancellation import JointEstimate, signatures
from igops.mimo.learning.cells import Cell
from igops.mimo.learning.windows import DelayWindows
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.noise import NoiseShape
from igops.mimo.receiver.timing import TimingSearch, align, ramps
from igops.mimo.system.delays import Band
from igops.mimo.system.uplink import Uplink

_TIMING_COLUMNS = 300


@dataclass(frozen=True, eq=False)
class TrainingGroup:
    """Users whose pilots overlap, and so must be learned together."""

    windows: DelayWindows
    users: Array
    tones: Array  # (seen,): the positions of the subcarriers that they sound
    received: Array  # (snapshot, antenna, seen), of power near 1
    pilots: Array  # ([snapshot,] user, subcarrier)
    noise: NoiseShape
    least_noise: float  # which no later measure may fall under
    shifts: dict[int, Array] = field(default_factory=dict)  # by user whose timing changes: (snapshot,), in taps

    @property
    def uplink(self) -> Uplink:
        """The system."""
        return self.windows.uplink

    @property
    def is_fixed(self) -> bool:
        """Whether the users overlap in the same way in every snapshot."""
        return len(self._seen_pilots) == 1 and not self.shifts

    @property
    def is_large(self) -> bool:
        """Whether the work on one user repays a thread."""
        return self.uplink.antennas >= 32

    @property
    def whitener(self) -> Array:
        """(antenna, antenna): what makes the noise white over the antennas."""
        return np.eye(self.uplink.antennas) if self.noise.whitener is None else self.noise.whitener

    @property
    def timing_spread(self) -> Array:
        """(user,): the rms of ``shifts``."""
        return np.array([np.std(self.shifts.get(user, 0)) for user in range(self.uplink.users)])

    def whitened(self) -> Array:
        """Return the snapshots with white noise of variance 1."""
        return self.noise.whiten(self.received) / np.float32(np.sqrt(self.noise.level))

    def sent(self) -> Array:
        """Return the pilots as the whitened data hold them, timing included: (snapshot or 1, user, seen)."""
        sent = self._seen_pilots / np.sqrt(self.noise.tones)
        if self.shifts:
            sent = np.broadcast_to(sent, (len(self.received), *sent.shape[1:])).copy()
        for user, shifts in self.shifts.items():
            sent[:, user] *= ramps(self.band(user), shifts)
        return sent

    def active(self, user: int) -> Array:
        """Return a mask of the snapshots in which the user sounded."""
        return np.broadcast_to(self._seen_pilots[:, user].any(axis=1), len(self.received))

    def band(self, user: int) -> Band:
        """Return the tones, weighted as the whitened data see this user."""
        power = squared_magnitude(self._seen_pilots[:, user])
        return Band(self.uplink, self.tones, np.sqrt(power[power.any(axis=1)].mean(axis=0) / self.noise.tones))

    def window(self, user: int) -> tuple[float, float]:
        """Return the first and the last tap that may be this user's."""
        start = float(self.windows.start[user])
        return start, start + float(self.windows.width[user])

    def find_shifts(self, cells: list[Cell], joint: JointEstimate, user: int) -> Array | None:
        """Return the user's timing in each snapshot, if it changes: blindly at first, and later under its paths."""
        own = [index for index, cell in enumerate(cells) if cell.user == user]
        band, active = self.band(user), self.active(user)
        unwind = signatures(cells[own[0]], np.ones(1), self._seen_pilots / np.sqrt(self.noise.tones)).conj().mT
        channels = ((joint.signal(own) + joint.residual) * unwind)[active]
        reach, shifts = min(self.uplink.taps, self.windows.width[user]) / 3, np.zeros(len(active))
        if user not in self.shifts:
            found = align(band, channels, 1.0, reach)
        else:
            columns = Prior.join([cells[index].prior for index in own]).strongest(_TIMING_COLUMNS)
            if not len(columns.tap):
                return self.shifts[user]
            vectors = columns.vectors() @ self.whitener.T * np.sqrt(columns.power)[:, None]
            search = TimingSearch(band, vectors, band.delays(columns.tap).T)
            found = np.array([search.find(snapshot, reach) for snapshot in channels])
        if found is None:
            return None
        shifts[active] = found
        return shifts

    @property
    def _seen_pilots(self) -> Array:
        return self.pilots.reshape(-1, *self.pilots.shape[-2:])[..., self.tones]
