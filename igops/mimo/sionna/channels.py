"""Channels drawn by Sionna's TR 38.901 models."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from igops.arrays import Array, Seed
from igops.checks import finite_array, whole_number
from igops.errors import InputError
from igops.mimo.channels.cell import STATION_HEIGHT, STEP_WAVELENGTHS, drop_user
from igops.mimo.channels.multipath import Multipath
from igops.mimo.sionna.extra import require_sionna
from igops.mimo.sionna.layout import as_numpy, planar_array, sionna_indices
from igops.mimo.system.array import PlanarArray
from igops.resources import require_memory

MODELS = ("uma", "umi", "cdl-a", "cdl-b", "cdl-c", "cdl-d", "cdl-e")

_LIGHT = 299_792_458.0
# Metres. TR 38.901, table 7.2-1: an urban micro cell's mast, its nearest user, and the distance to the next site.
_MICRO_HEIGHT, _MICRO_RANGE = 10.0, (10.0, 200.0)
_SETTINGS = {"precision": "single", "device": "cpu"}


def draw_channels(
    model: str = "uma",
    array: Any = (8, 16),
    users: int = 24,
    snapshots: int = 100,
    *,
    line_of_sight: bool = False,
    carrier_frequency: float = 4.8e9,
    delay_spread: float = 300e-9,
    seed: Seed = 0,
) -> Multipath:
    """Draw uplink channels with Sionna, in our antenna order.

    Users stand outdoors in a 120° sector, keep their paths, and move two wavelengths between snapshots. There
    is no path loss. Sionna's random state is left as it was.

    Parameters
    ----------
    model
        ``"uma"``, ``"umi"``, or ``"cdl-a"`` to ``"cdl-e"``. With a CDL model, each user has the same
        clusters, turned to its own bearing.
    array
        (rows, columns), a ``PlanarArray`` or a Sionna array of one panel. Only its geometry is used: elements
        have the pattern of TR 38.901, and two polarisations are slanted by ±45°.
    users, snapshots
        How many to draw.
    line_of_sight
        For UMa and UMi. Of the CDL models, D and E have a direct path.
    carrier_frequency
        In hertz.
    delay_spread
        For CDL, in seconds.
    seed
        Fixes the whole drop.
    """
    if not isinstance(model, str) or (model := model.lower()) not in MODELS:
        raise InputError(f"There is no Sionna model {model!r}. Choose one of {', '.join(MODELS)}.")
    if line_of_sight and model in ("cdl-a", "cdl-b", "cdl-c"):
        raise InputError(f"{model} has no direct path. For line of sight, choose cdl-d or cdl-e.")
    array = planar_array(array)
    users, snapshots = whole_number("users", users), whole_number("snapshots", snapshots)
    carrier_frequency = _within("carrier_frequency", carrier_frequency, 0.5e9, 100e9, "hertz")
    delay_spread = _within("delay_spread", delay_spread, 1e-10, 1e-4, "seconds")
    # Sionna holds a few copies of every ray of one user, and there are up to 24 paths of 20 rays.
    size = snapshots * array.antennas * 24 * 8 * (users + 20 * 4)
    require_memory(size, "Drawing the paths", "Use fewer users, snapshots or antennas.")
    require_sionna()
    import torch
    from sionna.phy.channel import tr38901

    def tensor(values: Any, *shape: int) -> Any:
        return torch.tensor(np.reshape(values, (*shape, 3)), dtype=torch.float32)

    link = _link(array, carrier_frequency)
    gains, delays, positions = [], [], []
    for user_seed in np.random.default_rng(seed).integers(2**63, size=users):
        rng = np.random.default_rng(user_seed)
        position, heading = drop_user(rng, *_MICRO_RANGE) if model == "umi" else drop_user(rng)
        # Snapshots are sampled once a second, so the speed is the step.
        velocity = STEP_WAVELENGTHS * _LIGHT / carrier_frequency * np.array([np.cos(heading), np.sin(heading), 0])
        with _seeded(int(user_seed)):
            if model.startswith("cdl"):
                turn = tensor([-np.arctan2(position[1], position[0]), 0, 0])
                channel = tr38901.CDL(
                    model[-1].upper(), delay_spread, bs_orientation=turn, ut_velocity=tensor(velocity), **link
                )
                paths = channel(1, snapshots, 1.0)
            else:
                scenario, height = (tr38901.UMa, STATION_HEIGHT) if model == "uma" else (tr38901.UMi, _MICRO_HEIGHT)
                channel = scenario(o2i_model="low", enable_pathloss=False, enable_shadow_fading=False, **link)
                topology = position, [0, 0, height], [0, 0, 0], [0, 0, 0], velocity
                outdoors = torch.zeros((1, 1), dtype=torch.bool)
                channel.set_topology(*(tensor(part, 1, 1) for part in topology), outdoors, bool(line_of_sight))
                paths = channel(snapshots, 1.0)
        user_gains, user_delays = _one_user(array, *paths)
        gains.append(user_gains)
        delays.append(user_delays)
        positions.append(position)
    return Multipath(gains, delays, array, positions, f"Sionna {model}")


def _link(array: PlanarArray, carrier_frequency: float) -> dict[str, Any]:
    """Return the arguments that all of Sionna's models share."""
    from sionna.phy.channel.tr38901 import Antenna, AntennaArray

    polarization = ("dual", "cross") if array.polarizations == 2 else ("single", "V")
    station = AntennaArray(
        array.rows, array.columns, *polarization, "38.901", carrier_frequency, *array.spacing, **_SETTINGS
    )
    user = Antenna("single", "V", "omni", carrier_frequency, **_SETTINGS)
    link = {"carrier_frequency": carrier_frequency, "ut_array": user, "bs_array": station, "direction": "uplink"}
    return link | _SETTINGS


def _one_user(array: PlanarArray, gains: Any, delays: Any) -> tuple[Array, Array]:
    """Return (snapshot, path, antenna) gains and (path,) delays, without the paths that are only padding."""
    gains = as_numpy(gains)[0, 0, sionna_indices(array), 0, 0].T
    present = gains.any(axis=(0, 2))
    return np.ascontiguousarray(gains[:, present]), as_numpy(delays)[0, 0, 0, present]


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    import torch
    from sionna.phy import config

    # Setting config.seed would restart the caller's own random streams.
    generators = config.torch_rng("cpu"), torch.default_generator
    states = [generator.get_state() for generator in generators]
    try:
        for offset, generator in enumerate(generators):
            generator.manual_seed(seed + offset)
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)


def _within(name: str, value: Any, least: float, most: float, unit: str) -> float:
    number = finite_array(name, value)
    if number.ndim or np.iscomplexobj(number) or not least <= number <= most:
        raise InputError(f"{name} must be in {unit}, from {least:g} to {most:g}, not {value!r}.")
    return float(number)
