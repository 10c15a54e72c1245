"""Run pieces of work on a Dask cluster."""

import logging
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from itertools import islice
from typing import Any

from threadpoolctl import threadpool_limits

from survboot.errors import SurvbootError, import_extra, shorten
from survboot.version import VERSION

_CONNECT_SECONDS = 3
_WORKER_SECONDS = 15


def _unpack(payload: bytes, version: str) -> Any:
    if version != VERSION:
        raise SurvbootError(
            f"--scheduler: a worker has survboot {VERSION}, and this is {version}. "
            "Install the same version everywhere."
        )
    return pickle.loads(payload)


def _call(work: Callable[[Any], Any], item: Any) -> Any:
    try:
        with threadpool_limits(1):
            return work(item)
    except OSError as error:  # sent back as it is, it would pass for a broken connection
        raise SurvbootError(
            f"--scheduler: the work failed on a worker ({shorten(str(error), 200)}). Check the "
            "workers' machines, or run without `--scheduler`."
        ) from None


def map_on_cluster(
    address: str, work: Callable[[Any], Any], items: Sequence[Any]
) -> Iterator[tuple[Any, Any]]:
    distributed = import_extra("distributed", "cluster", "`--scheduler`")
    for log in ("distributed", "distributed.client"):  # each has a level of its own
        logging.getLogger(log).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise SurvbootError(
            f"--scheduler: cannot reach a Dask scheduler at {address} "
            f"({shorten(str(error), 120)}). Start one with `dask scheduler`, and give the address "
            "that it prints."
        ) from None
    with client:
        try:
            yield from _results(distributed, client, address, work, items)
        except (CancelledError, OSError, distributed.client.ClosedClientError):
            raise SurvbootError(
                f"--scheduler: the connection to {address} was lost. Start the scheduler again, "
                "and repeat the run; or run without `--scheduler`."
            ) from None
        except distributed.KilledWorker:
            raise SurvbootError(
                f"--scheduler: the workers of {address} died on this work, again and again. "
                "Give each more memory."
            ) from None


def _results(
    distributed: Any, client: Any, address: str, work: Callable[[Any], Any], items: Sequence[Any]
) -> Iterator[tuple[Any, Any]]:
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise SurvbootError(
            f"--scheduler: {address} has no workers. Start some with `dask worker {address}`."
        ) from None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # As a task rather than scattered data, it outlives the workers that hold it. Each
        # worker receives it once, and the pieces only point to it.
        shared = client.submit(_unpack, pickle.dumps(work, 5), VERSION, pure=False)
    waiting, running = iter(items), dict[Any, Any]()
    finished = distributed.as_completed(loop=client.loop)
    room = 2 * sum(client.nthreads().values()) + 2
    while True:
        for item in islice(waiting, room - len(running)):
            future = client.submit(_call, shared, item, pure=False)
            running[future] = item
            finished.add(future)
        if not running:
            return
        future = next(finished)
        yield running.pop(future), future.result()
