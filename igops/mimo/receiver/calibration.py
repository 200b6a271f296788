"""How the array hears plane waves, with each antenna's gain, phase and place found from the data.

Whatever the pilots, a path's covariance over a calibrated array is a sum of plane waves. The gains are those
under which that is likeliest.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse

from igops.arrays import Array, squared_magnitude, svd
from igops.mimo.receiver.antenna_order import find_order
from igops.mimo.receiver.noise import spatial_covariance
from igops.mimo.system.array import PlanarArray

_FINE = (6, 4)  # waves for each beam, down and across. A choice: paths spread least in elevation.
_TRIAL_PATHS, _TRIAL_STEPS, _STEPS = 6, 8, 24  # caps on the work
_WORK = 1024  # paths times antennas in the last fit. A large array needs fewer paths to show its gains.
_HARMLESS = 0.03  # rms change of the gains, which a short fit makes to an ideal array too
_TRIAL_FLOOR, _FLOOR = 3e-3, 3e-5  # of a path's power, taken as noise: what gain errors of 5 and 0.5% give


@dataclass(frozen=True, eq=False)
class ArrayResponse:
    """Antenna ``order[polarization, row, column]`` sits at that place, and has its entry of ``gains``."""

    order: Array
    gains: Array  # (antenna,)

    @classmethod
    def ideal(cls, array: PlanarArray) -> "ArrayResponse":
        """Return the array as it is declared."""
        return cls(np.arange(array.antennas).reshape(array.shape), np.ones(array.antennas))

    @classmethod
    def find(cls, array: PlanarArray, gains: Array, noise: Array) -> "ArrayResponse":
        """Return the response that explains (path, snapshot, antenna) gains, with (antenna, antenna) noise.

        The array is taken as declared unless another response is clearly likelier.
        """
        ideal = cls.ideal(array)
        if array.antennas < 4 or gains.shape[0] * gains.shape[1] < 4 * array.antennas**0.5:
            return ideal
        covariances = np.array([spatial_covariance(path.T[None]) for path in gains])
        signal, orders = covariances - noise, [ideal.order]
        found = find_order(signal, array.rows, array.columns) if array.polarizations == 1 else None
        turned = [
            grid[::down, ::across]
            for grid in (ideal.order[0], ideal.order[0].T)
            for down in (1, -1)
            for across in (1, -1)
        ]
        if found is not None and not any(np.array_equal(found, grid) for grid in turned):
            orders.append(found[None])
        trial = covariances[:_TRIAL_PATHS]
        candidates = [ideal, *(cls(order, _rough_gains(signal, order)) for order in orders)]
        costs = [candidate._fit(trial, noise, _TRIAL_STEPS, refine=False)[0] for candidate in candidates]
        best = candidates[1 + int(np.argmin(costs[1:]))]
        # Gains are two parameters an antenna. The second term is what a harmless error of 1% would gain.
        margin = array.antennas * (4 / (gains.shape[1] * len(trial)) + 1e-4 / _TRIAL_FLOOR)
        best = best if min(costs[1:]) < costs[0] - margin else ideal
        if best is ideal and ideal._fit(trial, noise, _TRIAL_STEPS, refine=True)[1]._unevenness() < _HARMLESS:
            return ideal
        return best._fit(covariances[: max(_TRIAL_PATHS, _WORK // array.antennas)], noise, _STEPS, refine=True)[1]

    def waves(self, fine: tuple[int, int] = _FINE) -> Array:
        """Return (antenna, wave). The waves run over (polarisation, down, across), with ``fine`` to a beam."""
        sizes = zip(self.order.shape[1:], fine, strict=True)
        down, across = (np.fft.fft(np.eye(size), size * factor if size > 1 else 1) for size, factor in sizes)
        # Slanted pairs hear a vertical or a horizontal wave on both sides.
        sides = np.ones((1, 1)) if len(self.order) == 1 else np.array([[1, 0, 1, 1], [0, 1, 1, -1]])
        return np.asarray(self.gains[:, None] * np.kron(sides, np.kron(down, across))[np.argsort(self.order.ravel())])

    def on_grid(self, vectors: Array) -> Array:
        """Return (..., antenna) vectors as (..., polarization, row, column), with the gains' phases taken out."""
        return np.asarray((vectors * np.exp(-1j * np.angle(self.gains)))[..., self.order])

    def _unevenness(self) -> float:
        """Return the rms error of gains near 1, less a tilt of their phases, which only moves the grid of waves."""
        error = np.log(self.gains[self.order.ravel()])
        places = np.c_[np.ones(len(error)), np.indices(self.order.shape).reshape(3, -1).T[:, 1:]]
        tilt = places @ np.linalg.lstsq(places, error.imag)[0]
        return float(np.std(error - 1j * tilt))

    def _by_lag(self, fine: tuple[int, int]) -> tuple[Array, Array]:
        """Return the step between each two antennas, numbered, and each wave's correlation over it, (step, wave)."""
        waves, size = ArrayResponse(self.order, np.ones(len(self.gains))).waves(fine), len(self.gains)
        side, row, column = np.unravel_index(np.argsort(self.order.ravel()), self.order.shape)
        steps = np.subtract.outer(place := 2 * size * row + column, place) * 4 + np.add.outer(2 * side, side)
        _, pair, lag = np.unique(steps, return_index=True, return_inverse=True)
        return lag.reshape(size, size), waves[pair // size] * waves[pair % size].conj()

    def _fit(self, covariances: Array, noise: Array, steps: int, *, refine: bool) -> tuple[float, "ArrayResponse"]:
        """Fit each path's waves by MacKay's updates and the gains by Fisher scoring. Return the mean cost too."""
        long = steps > _TRIAL_STEPS
        lag, products = self._by_lag((4, 3) if refine else (2, 2))
        adding = scipy.sparse.csr_array((np.ones(lag.size), (lag.ravel(), np.arange(lag.size))))
        gains, size = self.gains.astype(complex), len(self.gains)
        unit = np.einsum("paa->p", covariances).real[:, None, None] / size

        def along_waves(matrices: Array) -> Array:
            sums = adding @ (matrices * np.outer(gains.conj(), gains)).reshape(len(matrices), -1).T
            return np.asarray((sums.conj().T @ products).real)

        power = np.maximum(along_waves(covariances := covariances / unit), 1e-30) ** 2
        power /= power.sum(axis=1, keepdims=True)
        # Errors in the gains must not pass for weak waves, so the floor comes down only as they do.
        for step, floor in enumerate(np.geomspace(_TRIAL_FLOOR, _FLOOR if long else _TRIAL_FLOOR, steps)):
            power *= power.max(axis=0) > 1e-4 * floor / size
            core, rest = (power @ products.T).take(lag, axis=1), noise / unit + floor * np.eye(size)
            cost, inverse = _cost(core, gains, rest, covariances)
            miss = inverse @ covariances @ inverse
            power = power * np.maximum(along_waves(miss), 0) / np.maximum(along_waves(inverse), 1e-30)
            if refine and step >= 2:
                change = _scoring_step(core * gains.conj(), inverse, miss + floor * inverse @ inverse - inverse)
                # Scoring overshoots while the waves fit badly. The floor is not in the data, and so is added to them.
                cost_at = partial(_cost, core, rest=rest, covariances=covariances + floor * np.eye(size))
                now = cost + floor * np.einsum("paa->", inverse).real / len(inverse)
                tried = (gains + change / 3**cut for cut in range(3))
                gains = next((moved for moved in tried if cost_at(moved)[0] < now), gains)
        return float(cost), ArrayResponse(self.order, gains / np.sqrt(squared_magnitude(gains).mean()))


def _cost(core: Array, gains: Array, rest: Array, covariances: Array) -> tuple[float, Array]:
    """Return minus the mean log likelihood of paths whose waves give ``core``, and their inverse covariances."""
    total = core * np.outer(gains, gains.conj()) + rest
    inverse = np.linalg.inv(total)
    return float(np.mean(np.linalg.slogdet(total)[1] + np.sum(inverse.conj() * covariances, axis=(1, 2)).real)), inverse


def _scoring_step(half: Array, inverse: Array, miss: Array) -> Array:
    """Return the change d of the gains, for which a covariance changes by diag(d)·``half`` and its adjoint."""
    product = half @ inverse
    plain = np.sum(inverse * (product @ half.conj().mT).mT, axis=0)
    mirrored = np.sum(product * product.mT, axis=0).conj()
    gradient = np.einsum("pab,pba->a", half, miss).conj()
    fisher = np.block(
        [[(plain + mirrored).real, (mirrored - plain).imag], [(plain + mirrored).imag, (plain - mirrored).real]]
    )
    fisher[np.diag_indices_from(fisher)] += 0.01 * fisher.diagonal().mean() + 1e-30
    step = np.linalg.solve(fisher, np.r_[gradient.real, gradient.imag]).reshape(2, -1).clip(-0.2, 0.2)
    return np.asarray(step[0] + 1j * step[1])


def _rough_gains(signal: Array, order: Array) -> Array:
    """Return the gains from each antenna's power, and from the correlation of neighbours, which should not vary."""
    signal = signal / np.maximum(np.einsum("paa->p", signal).real, 1e-300)[:, None, None]
    gains = np.sqrt(np.maximum(np.einsum("paa->a", signal).real, 0)).astype(complex)
    for grid in order:
        links = np.zeros(signal.shape[1:], complex)
        for first, second in ((grid[:-1].ravel(), grid[1:].ravel()), (grid[:, :-1].ravel(), grid[:, 1:].ravel())):
            if len(first):
                form = svd(signal[:, first, second])[2][0]
                links[first, second] = form * np.exp(-1j * np.angle(form.sum()))
        links = (links + links.conj().T)[np.ix_(grid.ravel(), grid.ravel())]
        # The lowest mode of the graph's Laplacian turns with the gains. It would settle on a dead antenna alone.
        degree = np.abs(links).sum(axis=1)
        weak = degree < 0.2 * np.median(degree)
        lowest = np.linalg.eigh(np.diag(degree + weak * degree.max()) - links)[1][:, 0]
        gains[grid.ravel()] *= np.exp(1j * np.angle(lowest * lowest.sum().conj()))
    return np.asarray(gains / max(np.sqrt(squared_magnitude(gains).mean()), 1e-300))
