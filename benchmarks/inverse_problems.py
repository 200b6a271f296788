"""Six kinds of problem that pylops users solve, with pylops' own solvers as peers."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pylops
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
from pylops.optimization.basic import cg, cgls, lsqr
from pylops.optimization.sparsity import fista, omp
from pylops.signalprocessing import FFT2D, Convolve1D, Convolve2D

import igops

MOST_ITERATIONS = 4000
Peer = Callable[..., np.ndarray]  # of a problem, a number of iterations, and a callback that gets each estimate


class Counted(pylops.LinearOperator):
    """Counts products with an operator and with its adjoint. It also hides all structure."""

    def __init__(self, inner):
        super().__init__(dtype=inner.dtype, shape=inner.shape)
        self.inner, self.products = inner, 0

    def _matvec(self, x):
        self.products += 1
        return self.inner.matvec(x)

    def _rmatvec(self, y):
        self.products += 1
        return self.inner.rmatvec(y)


@dataclass(frozen=True)
class Gaussian:
    """A problem whose prior is ``variance``, or else has the precision RᴴR for R = ``roughness``."""

    A: pylops.LinearOperator
    y: np.ndarray
    noise: float
    variance: np.ndarray | None = None
    roughness: pylops.LinearOperator | None = None

    @cached_property
    def precision(self):
        return pylops.Diagonal(1 / self.variance) if self.roughness is None else self.roughness.H @ self.roughness

    def normal_equations(self):
        return self.A.H @ self.A + self.noise * self.precision, self.A.rmatvec(self.y)

    def answer(self):
        """Return the posterior mean, by SciPy."""
        W, right = self.normal_equations()
        W = scipy.sparse.linalg.LinearOperator(W.shape, W.matvec, dtype=right.dtype)
        return scipy.sparse.linalg.cg(W, right, rtol=1e-14, maxiter=20_000)[0]

    def by_igops(self):
        prior = {"prior_variance": self.variance} if self.roughness is None else {"prior_precision": self.precision}
        result = igops.solve(self.A, self.y, noise_variance=self.noise, **prior)
        if not result.converged:
            raise RuntimeError(result.message)
        return result.mean

    def peers(self) -> dict[str, Peer]:
        return {"cg": Gaussian._by_cg, "cgls": _least_squares(cgls, tol=0), "lsqr": _least_squares(lsqr, **_NO_STOP)}

    def _by_cg(self, iterations, callback=None):
        W, right = self.normal_equations()
        return cg(W, right, x0=np.zeros_like(right), niter=iterations, tol=0, callback=callback)[0]


_NO_STOP = {"atol": 0, "btol": 0, "conlim": 0, "calc_var": False}


def _least_squares(solver, **options) -> Peer:
    """Run on the stacked system or, for a diagonal prior, on unknowns of unit variance with damping."""

    def peer(problem, iterations, callback=None):
        A, y, damp, root = problem.A, problem.y, np.sqrt(problem.noise), 1
        if problem.roughness is not None:
            A, y, damp = pylops.VStack([A, damp * problem.roughness]), np.r_[y, np.zeros(problem.roughness.shape[0])], 0
        elif np.ptp(problem.variance):
            root = np.sqrt(problem.variance)
            A = A @ pylops.Diagonal(root)
        else:
            damp /= np.sqrt(problem.variance[0])
        watch = callback and (lambda x: callback(root * x))
        return root * solver(A, y, damp=damp, niter=iterations, callback=watch, **options)[0].ravel()

    return peer


@dataclass(frozen=True)
class Sparse:
    """A few unknowns are not zero, and neither variance is known. The error is that from the truth."""

    A: pylops.LinearOperator
    y: np.ndarray
    truth: np.ndarray
    largest: float = field(default=1.0)  # eigenvalue of AᴴA, which FISTA is told

    def answer(self):
        return self.truth

    def by_igops(self):
        found = igops.learn_variances(self.A, self.y)
        variances = {"prior_variance": found.prior_variance, "noise_variance": found.noise_variance}
        return igops.solve(self.A, self.y, **variances).mean

    def peers(self) -> dict[str, Peer]:
        def by_omp(inner):
            def peer(problem, count, callback=None):
                def watch(values, columns):
                    x = np.zeros(len(problem.truth))
                    x[columns] = values
                    callback(x)

                options = {"niter_outer": min(count, 200), "niter_inner": inner, "sigma": 0}
                return omp(problem.A, problem.y, **options, callback=callback and watch)[0]

            return peer

        def by_fista(eps):
            return lambda problem, count, callback=None: fista(
                problem.A,
                problem.y,
                niter=min(count, 500),
                eps=eps,
                alpha=1 / problem.largest,
                tol=0,
                callback=callback,
            )[0]

        return {f"omp, {inner} inner": by_omp(inner) for inner in (2, 3, 5)} | {
            f"fista, eps {eps}": by_fista(eps) for eps in (0.01, 0.03, 0.1)
        }


def _image(rng, side):
    smooth = scipy.ndimage.gaussian_filter(rng.standard_normal((side, side)), side / 20)
    return (smooth / smooth.std() + (smooth > 0)).ravel()


def _measured(rng, A, x, snr_db, **prior) -> Gaussian:
    clean = A.matvec(x)
    noise = float(np.mean(np.abs(clean) ** 2)) * 10 ** (-snr_db / 10)
    draw = rng.standard_normal(len(clean))
    draw = (draw + 1j * rng.standard_normal(len(clean))) / np.sqrt(2) if np.iscomplexobj(clean) else draw
    return Gaussian(A, clean + np.sqrt(noise) * draw, noise, **prior)


def deblurring(rng, side):
    """A 9×9 blur, and a white prior."""
    window = np.hanning(11)[1:-1]
    A = Convolve2D((2 * side, 2 * side), np.outer(window, window) / window.sum() ** 2, offset=(4, 4))
    return _measured(rng, A, _image(rng, 2 * side), 30, variance=np.full(4 * side**2, 2.0))


def interpolation(rng, side):
    """A fifth of the pixels, and a singular smoothness prior."""
    A = pylops.Restriction(side**2, np.flatnonzero(rng.random(side**2) < 0.2))
    return _measured(rng, A, _image(rng, side), 25, roughness=5 * pylops.Gradient((side, side), kind="forward"))


def tomography(rng, side):
    """Parallel rays at 90 angles, as a sparse matrix, and a prior that fades toward the edge."""
    rows, columns = np.mgrid[:side, :side].reshape(2, -1) - side / 2
    views = []
    for angle in np.linspace(0, np.pi, 90, endpoint=False):
        ray, share = np.divmod(rows * np.cos(angle) + columns * np.sin(angle) + side, 1)
        entries = np.r_[1 - share, share], (np.r_[ray, ray + 1].astype(int), np.tile(np.arange(side**2), 2))
        views.append(scipy.sparse.csr_array(entries, (2 * side, side**2)))
    variance = np.exp(-(rows**2 + columns**2) / (0.2 * side) ** 2 / 2)
    A = pylops.MatrixMult(scipy.sparse.vstack(views, "csr"))
    return _measured(rng, A, _image(rng, side) * np.sqrt(variance), 30, variance=variance)


def seismic_deconvolution(rng, side):
    """A Ricker wavelet on each trace, and reflections that weaken by 30 dB with depth."""
    wavelet, _, centre = pylops.utils.wavelets.ricker(np.arange(31) * 0.004, f0=20)
    A = Convolve1D((side, 4 * side), wavelet, offset=centre, axis=1)
    variance = np.tile(np.geomspace(1, 1e-3, 4 * side), side)
    return _measured(rng, A, np.sqrt(variance) * rng.standard_normal(len(variance)), 25, variance=variance)


def undersampled_fourier(rng, side):
    """Four coils, each with a third of the lines of the spectrum, and a white prior."""
    rows, columns = np.mgrid[:side, :side] / side
    lines = np.flatnonzero(rng.random(side) < 0.2 + 0.8 * (np.abs(np.fft.fftfreq(side)) < 0.08))
    sampled = pylops.Restriction((side, side), lines, axis=0, dtype=complex) @ FFT2D((side, side), engine="scipy")
    coils = [np.exp(-3 * ((rows - a) ** 2 + (columns - b) ** 2) + 2j * (a * rows + b)) for a in (0, 1) for b in (0, 1)]
    A = pylops.VStack([sampled @ pylops.Diagonal(coil, dtype=complex) for coil in coils])
    return _measured(rng, A, _image(rng, side) + 0j, 30, variance=np.full(side**2, 2.0))


def sparse_recovery(rng, side):
    """Random projections of a vector with 3% of its entries in use."""
    matrix, truth = rng.standard_normal((5 * side, 16 * side)) / np.sqrt(5 * side), np.zeros(16 * side)
    used = rng.choice(len(truth), side // 2, replace=False)
    truth[used] = rng.choice([-1, 1], len(used)) * rng.uniform(0.5, 2, len(used))
    y = matrix @ truth + 0.01 * rng.standard_normal(len(matrix))
    return Sparse(pylops.MatrixMult(matrix), y, truth, 1.02 * (1 + np.sqrt(16 / 5)) ** 2)


KINDS = {
    kind.__name__.replace("_", " "): kind
    for kind in (deblurring, interpolation, tomography, seismic_deconvolution, undersampled_fourier, sparse_recovery)
}


def pose(kind: str, side: int = 128):
    return KINDS[kind](np.random.default_rng(0), side)


def products(problem, run) -> tuple[int, np.ndarray]:
    """Return the products with A and Aᴴ that ``run(problem)`` takes when A is opaque, and its estimate."""
    counted = Counted(problem.A)
    estimate = run(replace(problem, A=counted))
    return counted.products, estimate


class _Reached(Exception):
    pass


def iterations_to(problem, peer: Peer, answer: np.ndarray, error: float) -> int | None:
    """Return the fewest iterations with which a peer comes within ``error`` of the answer, if it does."""
    seen = []

    def watch(x):
        seen.append(np.linalg.norm(np.ravel(x) - answer))
        if seen[-1] <= error:
            raise _Reached

    try:
        peer(problem, MOST_ITERATIONS, watch)
    except _Reached:
        return len(seen)
    return None
