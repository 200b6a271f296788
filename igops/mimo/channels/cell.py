"""The cell that channels are drawn in: where the mast and the users stand, and how users move."""

import numpy as np

from igops.arrays import Array

STATION_HEIGHT, USER_HEIGHT = 25.0, 1.5  # metres: an urban macro cell and an outdoor user, in TR 38.901, table 7.2-1
STEP_WAVELENGTHS = 2.0  # between snapshots. A choice, at which they fade almost independently.


def drop_user(rng: np.random.Generator, nearest: float = 35, farthest: float = 500) -> tuple[Array, float]:
    """Return a position in metres, uniform over a 120° sector about the x axis, and a heading in radians."""
    distance = np.sqrt(rng.uniform(nearest**2, farthest**2))
    bearing = rng.uniform(-np.pi / 3, np.pi / 3)
    position = np.array([distance * np.cos(bearing), distance * np.sin(bearing), USER_HEIGHT])
    return position, rng.uniform(0, 2 * np.pi)
