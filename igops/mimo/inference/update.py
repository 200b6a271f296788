"""The measurement update: from a model of paths and some snapshots, through the solver, to the paths' gains.

A path's gain over the antennas is a sum of spatial modes with independent coefficients, and a white part. The white
parts are alike on every antenna, so they count as noise that is correlated over the tones. The solver is left with the
modes' coefficients, and the white parts follow in closed form from what those leave.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from igops.arrays import Array, gaussian
from igops.mimo.receiver.noise import NoiseShape
from igops.operators import Operator
from igops.solver import Result
from igops.solver.noise_limited import Matched
from igops.solver.options import Options
from igops.solver.planner import NOTHING, Hints, Planner


class PathModel(ABC):
    """How paths show in (snapshot, row, antenna) values that ``NoiseShape`` has whitened, in units of the noise.

    The rows are whichever are fewer: the tones, or the outputs of filters that are matched to the paths.
    """

    variance: Array | None = None
    """(mode,), or None if each is 1."""
    hints: Callable[[], Hints] | None = None
    modes: int
    white: Array
    """The variance of an entry of each white part, before whitening."""

    @abstractmethod
    def operator(self) -> Operator:
        """Return the map from the modes' coefficients to ``measured`` values."""

    @abstractmethod
    def measured(self, values: Array) -> Array | Matched:
        """Return the solver's y, in which the white parts and the noise together are white."""

    @abstractmethod
    def signal(self, coefficients: Array, white: Array | None = None) -> Array:
        """Return the values of (mode, snapshot) coefficients and whitened (snapshot, white part, antenna) gains."""

    @abstractmethod
    def white_gains(self, residual: Array, loudness: Array | None) -> Array:
        """Return the white parts' mean, given what the modes leave in directions whose noise has this ``loudness``."""

    @abstractmethod
    def noise(self, rng: np.random.Generator, count: int) -> Array:
        """Return values that hold only noise."""


class MeasurementUpdate:
    """The posterior of a ``model``'s gains. Prepare it once, then solve for any number of snapshots."""

    def __init__(self, model: PathModel, noise: NoiseShape, options: Options) -> None:
        self.model, self._noise = model, noise
        self._solver = Planner(model.operator(), options, model.variance, model.hints) if model.modes else None

    def solve(
        self, values: Array, callback: Callable[[Array], object] | None = None, start: Array | None = None
    ) -> Result:
        """Return the modes' (mode, snapshot) mean. ``callback`` gets it after each iteration from ``start``."""
        if self._solver is None:
            return replace(NOTHING, mean=np.zeros((0, len(values)), complex))
        return self._solver.solve(self.model.measured(values), callback, start)

    def white_gains(self, residual: Array) -> Array:
        """Return the white parts' (snapshot, white part, antenna) mean, unwhitened, given what the modes leave.

        The modes were solved as if the white parts were as loud in each direction as the noise. Here they are not.
        """
        if self._noise.antennas is None:
            return self.model.white_gains(residual, None)
        loudness, axes = self._noise.spectrum
        turned = residual @ (axes.conj() * np.sqrt(loudness)).astype(residual.dtype)
        return np.asarray(self.model.white_gains(turned, loudness) @ axes.T.astype(residual.dtype))

    def draw_errors(
        self, rng: np.random.Generator, count: int, white_root: Array | None = None, noise: float = 1.0
    ) -> tuple[Array, Array]:
        """Draw gains from the model, estimate them, and return the errors of the coefficients and the white parts.

        A channel's error is a sum over many of these, so a few draws give it to a few percent, with no N×N matrix.
        The draws may have more ``noise`` than the model, and white parts that pass through a matrix ``white_root``.
        """
        model, whitener = self.model, self._noise.whitener
        truth = gaussian(rng, (model.modes, count)) * (
            1 if model.variance is None else np.sqrt(model.variance)[:, None]
        )
        values = np.sqrt(noise) * model.noise(rng, count)
        white = gaussian(rng, (count, len(model.white), values.shape[2])) * np.sqrt(model.white)[:, None]
        white = white if white_root is None else white @ white_root.T
        values += model.signal(truth, white if whitener is None else white @ whitener.T)
        mean = self.solve(values).mean
        return truth - mean, white - self.white_gains(values - model.signal(mean)) if len(model.white) else white
