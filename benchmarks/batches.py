"""Many small problems in one call, one for each subcarrier of a carrier: time, and that over batched NumPy's."""

import timeit

import numpy as np

import igops
from benchmarks.cases import SMALL
from igops.arrays import gaussian

NOISE = 0.1


class Batches:
    params = ([(64, 12), (64, 32)], ["complex64", "complex128"])
    param_names = ("shape", "dtype")

    def setup(self, shape, dtype):
        rng, count = np.random.default_rng(0), 8 if SMALL else 3264
        self.A = (gaussian(rng, (count, *shape)) / np.sqrt(shape[0])).astype(dtype)
        self.y = gaussian(rng, (count, shape[0])).astype(dtype)
        if not self._solve().converged:  # which also loads the compiled kernels
            raise RuntimeError("The batch did not converge.")

    def _solve(self):
        return igops.solve(self.A, self.y, prior_variance=1, noise_variance=NOISE)

    def _by_numpy(self):
        adjoint, ridge = self.A.conj().mT, NOISE * np.eye(self.A.shape[2], dtype=self.A.dtype)
        return np.linalg.solve(adjoint @ self.A + ridge, adjoint @ self.y[..., None])

    def time_solve(self, shape, dtype):
        self._solve()

    def track_time_over_numpy(self, shape, dtype):
        ours, numpy = (min(timeit.repeat(work, number=1, repeat=5)) for work in (self._solve, self._by_numpy))
        return ours / numpy

    track_time_over_numpy.unit = "ratio"
