"""Local worker processes: for a sweep where Dask is not installed, and for one task beside the caller's."""

import os
import pickle
import shutil
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import loky
import psutil
from loky.process_executor import TerminatedWorkerError

from igops.errors import IgopsError
from igops.experiments.execution.work import THREAD_VARIABLES, WORKERS_DIED, Deliver, Work, unpack
from igops.resources import limit_threads, serial_blas

_ATTEMPTS = 3
_Result = TypeVar("_Result")
_loaded: dict[Path, Any] = {}


def run_in_processes(work: Work, deliver: Deliver, *, workers: int) -> None:
    """Run ``work`` on single-threaded processes. Large values pass through files in a private folder."""
    with TemporaryDirectory(prefix="igops-") as name:
        queue = _Queue(work, Path(name))
        failures = 0
        while True:
            pool = _pool(workers, 1, name)
            before = queue.remaining()
            try:
                queue.drain(pool, workers, deliver)
                return
            except TerminatedWorkerError:
                failures = failures + 1 if queue.remaining() == before else 1
                if failures == _ATTEMPTS:
                    raise IgopsError(WORKERS_DIED) from None
            finally:
                pool.shutdown(kill_workers=True)


@contextmanager
def in_background(task: Callable[[], _Result], threads: int) -> Iterator[Callable[[], _Result]]:
    """Start ``task`` in another process, and yield a call that waits for its result.

    If that process cannot start, or dies, the call runs ``task`` here. The process ends with the block.
    """
    with ExitStack() as stack:
        future = None
        with suppress(OSError, NotImplementedError):  # some sandboxes allow no processes or no semaphores
            pool = _pool(1, threads, None)
            stack.callback(pool.shutdown, kill_workers=True)
            future = pool.submit(task)
            stack.enter_context(serial_blas())  # whose threads spin while they wait for one that has lost its core

        def result() -> _Result:
            with suppress(BrokenExecutor):
                if future is not None:
                    return future.result()
            return task()

        yield result


def _pool(workers: int, threads: int, folder: str | None) -> Any:
    limits = dict.fromkeys(THREAD_VARIABLES, str(threads))
    return loky.ProcessPoolExecutor(workers, env=limits, initializer=_end_with_parent, initargs=(os.getpid(), folder))


class _Queue:
    """What is left to do. It outlives a pool, so that a dead worker costs only the tasks then running."""

    def __init__(self, work: Work, folder: Path) -> None:
        self.work = work
        self.shared = folder / "shared"
        self.shared.write_bytes(work.pack(work.shared))
        self.cases = {folder / f"case-{number}": case for number, case in enumerate(work.points)}
        self.points = {path: dict(enumerate(work.points[case])) for path, case in self.cases.items()}
        self.ready: set[Path] = set()

    def remaining(self) -> int:
        return sum(map(len, self.points.values()))

    def drain(self, pool: Any, workers: int, deliver: Deliver) -> None:
        # A task is (case file, point number), and the number is None for preparing the case.
        running: dict[Future[Any], tuple[Path, int | None]] = {}
        while self.points:
            # One task a worker, earliest case first, so few prepared cases exist at a time.
            for path, number in self._startable(set(running.values()))[: workers - len(running)]:
                if number is None:
                    task = self.work.pack((self.work.prepare, self.cases[path]))
                    future = pool.submit(_run, task, self.shared, path)
                else:
                    task = self.work.pack((self.work.score, self.points[path][number]))
                    future = pool.submit(_run, task, path, None)
                running[future] = path, number
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                path, number = running.pop(future)
                outcome = future.result()
                if number is None:
                    self.ready.add(path)
                    continue
                deliver(self.points[path].pop(number), outcome)
                if not self.points[path]:
                    del self.points[path]
                    path.unlink()

    def _startable(self, running: set[tuple[Path, int | None]]) -> list[tuple[Path, int | None]]:
        tasks: list[tuple[Path, int | None]] = []
        for path, points in self.points.items():
            tasks += [(path, number) for number in points] if path in self.ready else [(path, None)]
        return [task for task in tasks if task not in running]


def _run(task: bytes, source: Path, target: Path | None) -> Any:
    function, argument = unpack(task)
    if source not in _loaded:
        for path in [path for path in _loaded if path.name != "shared"]:
            del _loaded[path]
        _loaded[source] = unpack(source.read_bytes())
    with limit_threads(1):
        result = function(_loaded[source], argument)
    if target is None:
        return result
    with target.open("wb") as file:
        pickle.dump(result, file, pickle.HIGHEST_PROTOCOL)
    return None


def _end_with_parent(parent: int, folder: str | None) -> None:
    """Leave neither workers nor their files behind when the sweep is killed outright."""
    # Ctrl-C reaches the whole process group. The parent reports it, and ends the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        with suppress(psutil.Error):
            process, pause = psutil.Process(parent), threading.Event()
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                pause.wait(0.5)
        if folder is not None:
            shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
