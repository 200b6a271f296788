"""Which of its aliases each Doppler shift is. Soundings that are a period apart cannot tell, but two things can.

A cluster's delay drifts by its Doppler shift over the carrier frequency. And a user's shifts all lie within the one
that its speed gives, which also sets how wide each cluster's spectrum is. Shifts are in cycles per period here.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from igops.arrays import Array
from igops.mimo.model.doppler import BINS
from igops.mimo.model.paths import Paths

_CELLS = 16  # of the grid of shifts, in a cycle. Aliases are weighed cell by cell.
_MOST_ALIASES = 10  # on each side: 500 Hz at a period of 20 ms
_LARGEST = np.array([1, 2, 3, 4, 6, 8, 10, 13, 17, 23, 32, 45, 64, 90, 128])  # a user's largest shift, in cells
_CELL_OF_BIN = ((np.fft.fftfreq(BINS) + 0.5) * _CELLS).astype(int)
_TURN = np.exp(2j * np.pi * np.arange(BINS) / BINS).astype(np.complex64)
# A cluster's spread over the largest shift: TR 38.901's least, 11 degrees of arrival, in a random direction.
# A wider cluster then passes for a faster user, which errs toward doubt.
_SPREAD, _SPREAD_SCATTER = 0.125, 0.35
# A fading cluster's drift is wrong by this share of the spread of its user's, since it may hold another's rays. And
# some clusters' fits run wild, with this variance. Tuned on built-in, QuaDRiGa and ray-traced users at 10 and 20 ms,
# where together they gain about 0.5 bit/s/Hz of 29.
_TRAILING, _WILD, _WILD_ERROR = 0.25, 0.15, 0.6
# Plain choices.
_SPECULAR = 0.08  # the chance that a user's paths are lines, whose spread says nothing of its speed
_SLOWER = 2  # the power of the largest shift by which its odds fall: a network sounds a fast user more often
_BLUR = 0.004  # the variance that learning adds to a spectrum
_SHARPEST = 10  # the concentration of a cluster's aliased shift, which the frame's own error limits
_LEAST_ERROR = 0.005  # the variance of a shift that is read from the drift
_STRAY = 0.02  # the share of paths that keep to no bound, such as those off moving scatterers


def step_correlation(paths: Paths) -> Array:
    """Return each path's correlation over one period. Its angle is that of the mean Doppler shift."""
    return np.asarray(paths.spectrum @ _TURN, complex)


def votes(paths: Paths) -> Array:
    """Return how much each path counts. A cluster that stands well out of the noise has one vote."""
    strength = np.maximum(paths.power[:, 0], 0)
    return np.asarray(paths.cluster_share * strength / (strength + 3 * paths.noise + 1e-300))


@dataclass(frozen=True, eq=False)
class Doppler:
    """Each path's Doppler spectrum without aliases, in the frame of its track."""

    spectrum: Array  # (path, bin), with aliases
    aliases: Array  # (alias,): whole cycles
    shares: Array  # (path, cell, alias): the share of that alias in the power of that cell
    drift: Array  # (path,): that of its delay, in taps per period

    @classmethod
    def of(cls, paths: Paths, values: Array, carrier: float, offset: float, *, random_phase: bool) -> "Doppler":
        """Weigh the aliases of paths that have had these (path, time, mode) ``values``.

        ``carrier`` is in cycles per tap, or zero if the delays are not known to drift with it.
        The frames of phase and of timing differ by a shift, which is taken to be the one nearest to ``offset``.
        """
        correlation, weight = step_correlation(paths), votes(paths) + 1e-9
        size, centre = np.minimum(np.abs(correlation), 0.999), np.angle(correlation)
        spread = -np.log(np.maximum(size, 1e-3)) / (2 * np.pi**2)
        sharpness = np.minimum(2 * np.count_nonzero(paths.precision, axis=1) * size**2 / (1 - size**2), _SHARPEST)
        if carrier:
            offset += np.angle(drift_agreement(paths, carrier) * np.exp(-2j * np.pi * offset)) / (2 * np.pi)
        read, error = offset - carrier * paths.drift, carrier**2 * paths.drift_variance + _LEAST_ERROR
        reach = int(np.abs(read[error < 1]).max(initial=0)) + 3 if carrier else 4 + 4 * (size.mean() < 0.4)
        aliases = np.arange(-min(reach, _MOST_ALIASES), min(reach, _MOST_ALIASES) + 1)
        cell = (np.arange(_CELLS) + 0.5) / _CELLS - 0.5
        grid = np.add.outer(aliases, cell).astype(np.float32).ravel()
        periodic = np.exp(sharpness[:, None] * (np.cos(2 * np.pi * cell - centre[:, None]) - 1)) + 1e-3
        odds = np.tile(periodic.astype(np.float32), len(aliases))
        middle = float(np.angle(weight @ correlation)) / (2 * np.pi) * random_phase
        if carrier:
            middle = float(np.average(read, weights=weight / error))
            error += _TRAILING**2 * (1 - size**2) * np.average((read - middle) ** 2, weights=weight / error)
            apart = (grid - read[:, None].astype("f")) ** 2
            odds *= _student(apart, error[:, None].astype("f")) + _WILD * _student(
                apart, (error[:, None] + _WILD_ERROR).astype("f")
            )
        width = _usual_width(paths, values, weight * np.abs(paths.energy) ** 0.5 + 1e-300)
        odds *= _speed_prior(odds, weight, width, middle, drifting=bool(carrier), random_phase=random_phase)
        if random_phase:  # a phase that all paths share is no error, so a cluster with most of the power is never wrong
            share = paths.energy / (paths.cluster_share * paths.energy.sum() + 1e-300)
            odds = (odds / odds.max(axis=1, keepdims=True)) ** (1 / (1 - share.clip(0, 0.9)[:, None])).astype("f")
        odds /= odds.sum(axis=1, keepdims=True)
        kernel = np.exp(-2 * np.pi**2 * np.outer(spread + _BLUR, scipy.fft.rfftfreq(len(grid), 1 / _CELLS) ** 2))
        density = np.maximum(scipy.fft.irfft(scipy.fft.rfft(odds) * kernel.astype("f"), len(grid)), 0)
        # Far from a narrow line only rounding is left, and the weights of the line itself serve.
        shares = density.reshape(len(paths), -1, _CELLS)
        shares = shares + 1e-4 * shares.sum(axis=2, keepdims=True)
        drift = (offset - odds @ grid) / carrier if carrier else np.zeros(len(paths))
        return cls(paths.spectrum, aliases, (shares / shares.sum(axis=1, keepdims=True)).mT, drift)

    def turn(self, ahead: float) -> Array:
        """Return the (path, bin) factor by which aliases change each bin's term, so many periods after a sounding."""
        angles = 2 * np.pi * self.aliases * ahead
        turns = self.shares @ np.column_stack([np.cos(angles), np.sin(angles)]).astype(np.float32)
        return np.asarray(turns.view(np.complex64)[:, _CELL_OF_BIN, 0])

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the mean square of each path's Doppler shift."""
        shift, (whole, square) = np.fft.fftfreq(BINS), (self.shares @ self.aliases**n for n in (1, 2))
        whole, square = whole[:, _CELL_OF_BIN], square[:, _CELL_OF_BIN]
        return np.vecdot(self.spectrum, shift + whole), np.vecdot(self.spectrum, shift**2 + 2 * shift * whole + square)


def drift_agreement(paths: Paths, carrier: float) -> complex:
    """Return a sum whose angle is the shift by which the paths' Doppler passes what their drift gives."""
    error = carrier**2 * paths.drift_variance
    turned = step_correlation(paths) * np.exp(2j * np.pi * carrier * paths.drift - 2 * np.pi**2 * error)
    return complex(votes(paths) @ turned)


def _usual_width(paths: Paths, values: Array, weight: Array) -> float:
    """Return the rms width of the spectra by pulse pairs. The learned spectra are too wide for slow users."""
    pairs = (paths.precision[:, 1:] > 0) & (paths.precision[:, :-1] > 0)
    early, late = values[:, :-1, 0] * pairs, values[:, 1:, 0] * pairs
    power = (np.vecdot(early, early).real * np.vecdot(late, late).real) ** 0.5 - pairs.sum(axis=1) * paths.noise
    size = (np.abs(np.vecdot(early, late)) / np.maximum(power, 1e-30)).clip(1e-3, 1 - 1e-5)
    return float(np.average(np.sqrt(-np.log(size) / 2) / np.pi, weights=weight))


def _student(square: Array, variance: Array) -> Array:
    """Return the density of Student's law with 4 degrees of freedom, but for a constant."""
    tail = 1 / (1 + square / (4 * variance))
    return np.asarray(tail * tail * np.sqrt(tail / variance))


def _speed_prior(
    odds: Array, weight: Array, width: float, middle: float, *, drifting: bool, random_phase: bool
) -> Array:
    """Return the odds of each shift, from the bounds that fit all paths' (path, cell) ``odds`` and their ``width``.

    The bounds lie evenly about a shift near ``middle``. Unless the delays are ``drifting``, that is within half a
    cycle, and it is most likely zero unless a ``random_phase`` was taken out.
    """
    cells, largest = odds.shape[1], _LARGEST[:, None]
    places = np.arange(-8, 8) * np.maximum(largest / 8 * drifting, 1)
    centre = np.rint(cells / 2 + middle * _CELLS + places).astype(int)
    low, high = (centre - largest).clip(0, cells - 1), (centre + largest).clip(1, cells)
    below = np.zeros((cells + 1, len(odds)))
    np.cumsum(odds.T, axis=0, out=below[1:])
    inside = (below[high] - below[low]) / (high - low)[..., None] + _STRAY * below[-1] / cells
    fit = np.log(inside) @ weight
    miss = np.log(width * _CELLS / (_SPREAD * largest)) / _SPREAD_SCATTER
    prior = (np.exp(-(miss**2) / 2) + _SPECULAR * (miss < 0) / 4 + 1e-12) / largest ** (_SLOWER - 1)
    prior = prior * (np.exp(-((places / 4) ** 2) / 2) + 10 * (places == 0) if not (drifting or random_phase) else 1)
    chance = prior * np.exp(fit - fit.max())
    chance = (chance / (chance.sum() * (high - low))).ravel()
    edges = np.bincount(low.ravel(), chance, cells + 1) - np.bincount(high.ravel(), chance, cells + 1)
    return np.asarray(np.maximum(np.cumsum(edges[:-1]), 0) + _STRAY * chance.sum() * 1e-2 + 1e-9, np.float32)
