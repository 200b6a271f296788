"""igops beside the best of pylops' own solvers, at equal error."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.inverse_problems import KINDS, iterations_to, pose, products
from benchmarks.reports.tables import duration
from benchmarks.timing import in_turns


def _rivals(problem, answer, estimate):
    """Return each peer that reaches the estimate's error, told just the iterations that it needs."""
    error = np.linalg.norm(estimate - answer)
    counts = {name: (peer, iterations_to(problem, peer, answer, error)) for name, peer in problem.peers().items()}
    return {name: partial(_told, peer, count) for name, (peer, count) in counts.items() if count}


def _told(peer, count, problem):
    return peer(problem, count)


def pylops() -> Iterator[str]:
    yield "| Problem | M × N | Error | Products | Best peer's | Ratio | Time | Best peer's | Ratio |"
    yield "|---|--:|--:|--:|--:|--:|--:|--:|--:|"
    for kind in KINDS:
        problem = pose(kind)
        answer, run = problem.answer(), type(problem).by_igops
        count, estimate = products(problem, run)
        fewest = min((products(problem, peer)[0], name) for name, peer in _rivals(problem, answer, estimate).items())
        estimate = run(problem)
        rivals = _rivals(problem, answer, estimate)
        seconds, *others = in_turns(*(partial(task, problem) for task in (run, *rivals.values())))
        quickest = min(zip(others, rivals, strict=True))
        error = np.linalg.norm(estimate - answer) / np.linalg.norm(answer)
        yield (
            f"| {kind.capitalize().replace('fourier', 'Fourier')} | {problem.A.shape[0]:,} × {problem.A.shape[1]:,} | "
            f"{error:.0e} | {count} | {fewest[0]} ({fewest[1]}) | {count / fewest[0]:.2f} | {duration(seconds)} | "
            f"{duration(quickest[0])} ({quickest[1]}) | {seconds / quickest[0]:.2f} |"
        )
