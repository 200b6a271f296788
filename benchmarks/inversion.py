"""Problems from outside radio, with default options: time, and products with A beside pylops' best solver."""

import numpy as np

from benchmarks.cases import SMALL
from benchmarks.inverse_problems import KINDS, iterations_to, pose, products


class Inversion:
    params = (list(KINDS),)
    param_names = ("problem",)

    def setup(self, kind):
        self.problem = pose(kind, 16 if SMALL else 128)
        self.problem.by_igops()  # loads the compiled kernels

    def time_solve(self, kind):
        self.problem.by_igops()

    def track_products_over_pylops(self, kind):
        problem, answer = self.problem, self.problem.answer()
        count, estimate = products(problem, type(problem).by_igops)
        fewest = np.inf
        for peer in problem.peers().values():
            if needed := iterations_to(problem, peer, answer, np.linalg.norm(estimate - answer)):
                fewest = min(fewest, products(problem, lambda counted, peer=peer, n=needed: peer(counted, n))[0])
        return count / fewest

    track_products_over_pylops.unit = "ratio"
