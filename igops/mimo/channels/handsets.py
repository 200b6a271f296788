"""What handsets do to their soundings: a new phase, a timing error and a frequency offset."""

from typing import Any

import numpy as np

from igops.arrays import Array, Seed
from igops.checks import finite_array, whole_number
from igops.errors import InputError
from igops.mimo.system.uplink import Uplink


class HandsetFaults:
    """Draws the phase and the timing of each sounding. The ports of one of ``uplink.terminals`` share them.

    Parameters
    ----------
    uplink, snapshots, snapshot_interval
        The system, how many snapshots to draw, and the seconds between them.
    random_phase
        Whether each sounding has a new, uniform phase.
    timing_jitter
        The standard deviation of each sounding's own timing error, in seconds.
    timing_offset, frequency_offset
        Steady, in seconds late and in hertz: one number, or one for each terminal. The frequency offset turns the
        phase from one sounding to the next, and is taken to leak nothing between subcarriers.
    seed
        Fixes the draws.

    Attributes
    ----------
    phase, timing
        (snapshot, user): all that was put in, in radians and in seconds.
    frequency_offset
        (user,), in hertz.
    """

    def __init__(
        self,
        uplink: Uplink,
        snapshots: int,
        *,
        snapshot_interval: float = 5e-3,
        random_phase: bool = True,
        timing_jitter: float = 30e-9,
        timing_offset: Any = 0.0,
        frequency_offset: Any = 0.0,
        seed: Seed = 0,
    ) -> None:
        names, terminal = np.unique(uplink.terminals, return_inverse=True)
        shape, rng = (whole_number("snapshots", snapshots), len(names)), np.random.default_rng(seed)
        symbol = 1 / uplink.subcarrier_spacing
        jitter = _each("timing_jitter", timing_jitter, len(names), symbol, "seconds")
        late = _each("timing_offset", timing_offset, len(names), symbol, "seconds")
        offset = _each("frequency_offset", frequency_offset, len(names), uplink.subcarrier_spacing, "hertz")
        times = np.arange(snapshots) * _each("snapshot_interval", snapshot_interval, 1, np.inf, "seconds")
        turns = random_phase * rng.random(shape) + np.outer(times, offset)
        self.phase = 2 * np.pi * (turns % 1)[:, terminal]
        self.timing = (late + jitter * rng.standard_normal(shape))[:, terminal]
        self.frequency_offset, self._frequencies = offset[terminal], uplink.frequencies

    def apply(self, channels: Any, snapshot: int | None = None) -> Array:
        """Return channels · exp(j · phase − 2πj · frequency · timing), which is what the base station hears.

        They are (snapshot, user, antenna, subcarrier), or (user, antenna, subcarrier) at one ``snapshot``.
        """
        if snapshot is not None and whole_number("snapshot", snapshot, minimum=0) >= len(self.phase):
            raise InputError(f"snapshot is {snapshot}, and only {len(self.phase)} were drawn. Draw more.")
        channels, chosen = finite_array("channels", channels), slice(None) if snapshot is None else snapshot
        angles = self.phase[chosen, :, None] - 2 * np.pi * self.timing[chosen, :, None] * self._frequencies
        if channels.shape[:-2] + channels.shape[-1:] != angles.shape or channels.ndim < 3:
            raise InputError(
                f"channels has shape {channels.shape}. Give (snapshot, user, antenna, subcarrier) with "
                f"{len(self.phase)} snapshots, {angles.shape[-2]} users and {angles.shape[-1]} subcarriers, or one "
                "snapshot and its number."
            )
        return np.asarray(channels * np.exp(1j * angles).astype(np.result_type(channels, np.complex64))[..., None, :])


def _each(name: str, values: Any, count: int, limit: float, unit: str) -> Array:
    array = finite_array(name, values)
    if array.shape not in ((), (count,)) or np.iscomplexobj(array):
        raise InputError(f"{name} must be one real number{f', or one for each of {count} terminals' * (count > 1)}.")
    if np.abs(array).max() >= limit:
        raise InputError(f"{name} reaches {np.abs(array).max():.3g}, and must be under {limit:.3g}. Give it in {unit}.")
    return np.broadcast_to(array.astype(float), count)
