"""The power delay profile of what a user's paths leave unexplained, and the running mean of that residual."""

from dataclasses import dataclass

import numpy as np

from igops.arrays import Array
from igops.mimo.model.layout import STEPS, delay_grid
from igops.mimo.system.uplink import Uplink
from igops.operators.kernels.lanes import LANES, in_registers


@dataclass(frozen=True, eq=False)
class ResidualProfile:
    """Running averages on the grid of delays. A gain is smoother than its power, and needs only one step in a tap."""

    excess: Array  # (step,): the power, less the noise's, over the noise's
    mean: Array  # (tap, register, 2 · LANES): the gain without the user's phase, with an antenna in each lane
    depth: Array  # (step,): the number of snapshots in them
    origin: float = 0.0  # the delay of step 0, which follows the user's timing

    @classmethod
    def empty(cls, uplink: Uplink) -> "ResidualProfile":
        """Return that of no snapshot."""
        steps = len(delay_grid(uplink))
        mean = in_lanes(np.zeros((uplink.antennas, steps), np.complex64)[:, ::STEPS])
        return cls(np.zeros(steps), mean, np.zeros(steps))


def in_lanes(gains: Array) -> Array:
    """Return (antenna, tap) gains in the form of ``ResidualProfile.mean``."""
    return np.ascontiguousarray(in_registers(gains, np.dtype(np.float32)).swapaxes(0, 1))


def out_of_lanes(mean: Array, antennas: int) -> Array:
    """Undo ``in_lanes``."""
    return np.asarray((mean[..., :LANES] + 1j * mean[..., LANES:]).reshape(len(mean), -1)[:, :antennas].T)
