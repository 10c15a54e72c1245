"""Run pieces of work on threads, processes or a cluster. Results never depend on which."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
# Given a title and a total, opens a progress display, and gives the function that advances it.
Progress = Callable[[str, int], AbstractContextManager[Callable[[int], None]]]

_MOST_WINDOWS_PROCESSES = 61
_installed: Callable[[Any], Any] | None = None  # in a worker process: its copy of the work


def no_progress(title: str, total: int) -> AbstractContextManager[Callable[[int], None]]:
    return nullcontext(lambda done: None)


@dataclass(frozen=True)
class Runner:
    jobs: int | None = None
    scheduler: str | None = None
    progress: Progress = no_progress

    @property
    def workers(self) -> int:
        affinity = getattr(os, "sched_getaffinity", None)
        return self.jobs or (len(affinity(0)) if affinity else os.cpu_count()) or 1

    def map(
        self, work: Callable[[Item], Result], items: Sequence[Item], processes: bool = False
    ) -> Iterator[tuple[Item, Result]]:
        """Results as they finish. `processes` suits work that is mostly Python, not numpy."""
        if self.scheduler:
            from survboot.parallel.cluster import map_on_cluster

            yield from map_on_cluster(self.scheduler, work, items)
        elif min(self.workers, len(items)) <= 1:
            with _one_blas_thread():
                yield from ((item, work(item)) for item in items)
        elif processes:
            yield from _map_on_processes(work, items, min(self.workers, len(items)))
        else:
            with _one_blas_thread():
                yield from _drain(ThreadPoolExecutor(self.workers), work, items, self.workers)


def _one_blas_thread() -> AbstractContextManager[Any]:
    """Blocks already fill the cores, and threads inside BLAS would only compete with them."""
    if os.environ.get("OPENBLAS_NUM_THREADS") == "1":
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def _drain(
    pool: Executor, work: Callable[[Item], Result], items: Sequence[Item], workers: int
) -> Iterator[tuple[Item, Result]]:
    """Only a few pieces are under way at once, so that waiting results take little memory."""
    waiting = iter(items)
    running: dict[Future[Result], Item] = {}
    try:
        while True:
            for item in islice(waiting, workers + 1 - len(running)):
                running[pool.submit(work, item)] = item
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _map_on_processes(
    work: Callable[[Item], Result], items: Sequence[Item], workers: int
) -> Iterator[tuple[Item, Result]]:
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    if sys.platform == "win32":
        workers = min(workers, _MOST_WINDOWS_PROCESSES)
    # Forking is unsafe once polars has started its threads.
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _install, (work,))
    try:
        yield from _drain(pool, _call_installed, items, workers)
    finally:
        for child in set(multiprocessing.active_children()) - others:
            child.kill()


def _install(work: Callable[[Any], Any]) -> None:
    import signal

    from threadpoolctl import threadpool_limits

    global _installed
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent reports Ctrl-C, and ends its workers
    threadpool_limits(1)
    _installed = work


def _call_installed(item: Any) -> Any:
    assert _installed is not None
    return _installed(item)
