"""Run pieces of work on threads, processes or a cluster. Results never depend on which."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# Given a title and a total, it opens a progress display, and gives the function that advances it.
# A total of 0 stands for work that cannot be counted.
Progress = Callable[[str, int], AbstractContextManager[Callable[[int], None]]]

_MOST_WINDOWS_PROCESSES = 61  # Python refuses a larger pool there
_installed: Callable[[Any], Any] | None = None  # in a worker process: its copy of the work


def no_progress(title: str, total: int) -> AbstractContextManager[Callable[[int], None]]:
    """Open a `Progress` display that shows nothing."""
    return nullcontext(lambda done: None)


@dataclass(frozen=True)
class Runner:
    """Where a run's work is done, and how its progress is shown."""

    jobs: int | None = None  # the number of threads or processes; by default, one for each core
    scheduler: str | None = None  # the address of a Dask scheduler, which then does the work
    progress: Progress = no_progress
    # Whether a worker process first imports the caller's script, which then needs a main guard.
    imports_script: bool = True

    @property
    def workers(self) -> int:
        """The number of threads or processes to use on this machine."""
        return self.jobs or _usable_cores()

    def doing(self, title: str) -> AbstractContextManager[object]:
        """Name, in the display of progress, a step whose work cannot be counted."""
        return self.progress(title, 0)

    def map(
        self, work: Callable[[_Item], _Result], items: Sequence[_Item], processes: bool = False
    ) -> Iterator[tuple[_Item, _Result]]:
        """Call `work` on each item, and yield each item with its result, in the order they finish.

        It uses threads, unless `processes` is set, which suits work that is mostly Python and not
        numpy. For processes and for a cluster, `work` must be fit for pickling.
        """
        if self.scheduler:
            from survboot.parallel.cluster import map_on_cluster

            yield from map_on_cluster(self.scheduler, work, items)
            return

        busy_workers = min(self.workers, len(items))
        if busy_workers <= 1:
            yield from _map_in_turn(work, items)
        elif processes:
            yield from _map_on_processes(work, items, busy_workers, self.imports_script)
        else:
            yield from _map_on_threads(work, items, self.workers)


def _usable_cores() -> int:
    """Return the number of cores that this process may use, or else that the machine has."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _map_in_turn(
    work: Callable[[_Item], _Result], items: Sequence[_Item]
) -> Iterator[tuple[_Item, _Result]]:
    with _one_blas_thread():
        for item in items:
            yield item, work(item)


def _map_on_threads(
    work: Callable[[_Item], _Result], items: Sequence[_Item], workers: int
) -> Iterator[tuple[_Item, _Result]]:
    with _one_blas_thread():
        yield from _map_on_executor(ThreadPoolExecutor(workers), work, items, workers)


def _map_on_processes(
    work: Callable[[_Item], _Result], items: Sequence[_Item], workers: int, imports_script: bool
) -> Iterator[tuple[_Item, _Result]]:
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    from survboot.parallel.without_script import ContextWithoutScript

    if multiprocessing.current_process().daemon:
        # A worker of the caller's own pool may start no process.
        yield from _map_in_turn(work, items)
        return
    if sys.platform == "win32":
        workers = min(workers, _MOST_WINDOWS_PROCESSES)
    # Both spawn their processes, since forking is unsafe once polars has threads.
    context = multiprocessing.get_context("spawn") if imports_script else ContextWithoutScript()
    earlier_children = set(multiprocessing.active_children())
    # Each process receives the work once, as it starts, and after that only the items.
    executor = ProcessPoolExecutor(workers, context, _install, (work,))
    try:
        yield from _map_on_executor(executor, _call_installed, items, workers)
    finally:
        # After an error or Ctrl-C, a worker would otherwise go on to the end of its item.
        for child in set(multiprocessing.active_children()) - earlier_children:
            child.kill()


def _map_on_executor(
    executor: Executor, work: Callable[[_Item], _Result], items: Sequence[_Item], workers: int
) -> Iterator[tuple[_Item, _Result]]:
    """Yield each item with its result, and then shut the executor down."""
    most_running = workers + 1  # so few that results which wait to be collected take little memory
    waiting = iter(items)
    running: dict[Future[_Result], _Item] = {}
    try:
        while True:
            for item in islice(waiting, most_running - len(running)):
                running[executor.submit(work, item)] = item
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


def _one_blas_thread() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread. Blocks already fill the cores, and its threads would compete."""
    if os.environ.get("OPENBLAS_NUM_THREADS") == "1":
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def _install(work: Callable[[Any], Any]) -> None:
    """Prepare a new worker process, and keep its copy of the work."""
    import signal

    from threadpoolctl import threadpool_limits

    global _installed
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent reports Ctrl-C, and ends its workers
    threadpool_limits(1)
    _installed = work


def _call_installed(item: Any) -> Any:
    """Do one item's work in a worker process."""
    assert _installed is not None
    return _installed(item)
