"""Run the blocks of a pass in this machine's threads, or on a Dask cluster."""

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import joblib
from threadpoolctl import threadpool_limits

if TYPE_CHECKING:
    from distributed import Client

CONNECT_SECONDS = 10
PATIENCE_SECONDS = 120  # how long a cluster may be without any worker
_MAX_THREADS = 8  # beyond this the disk is the limit, and each thread holds a block


@dataclass(frozen=True)
class Workers:
    """`map` yields results in order. A task may run twice, so it must give the same each time."""

    map: Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
    machines: int


def thread_count() -> int:
    return min(joblib.cpu_count(), _MAX_THREADS)


@contextmanager
def start_workers(scheduler: str | None, shared: Iterable[Path] = ()) -> Iterator[Workers]:
    """Threads, or the workers of a scheduler, which must all see the `shared` paths."""
    if scheduler is None:
        yield Workers(_map_in_threads, 1)
        return
    with _connect(scheduler) as client:
        _wait_for_a_worker(client, scheduler)
        for worker, unseen in client.run(_unseen, list(shared), on_error="ignore").items():
            if unseen:
                raise ValueError(
                    f"data.scheduler={scheduler}: its worker {worker} cannot see {unseen[0]}. "
                    "The data files and data.cache must be on a file system that all share."
                )
        yield Workers(partial(_map_on_cluster, client, scheduler), len(client.nthreads()) or 1)


def check_cluster(scheduler: str | None, shared: Iterable[Path] = ()) -> None:
    """Raise now what a job would meet on connecting."""
    with start_workers(scheduler, shared):
        pass


def _map_in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    items = list(items)
    if len(items) == 1:  # a lone task keeps all of the BLAS threads
        yield function(items[0])
        return
    pool = ThreadPoolExecutor(thread_count())
    with threadpool_limits(1):
        try:
            yield from pool.map(function, items)
        finally:
            pool.shutdown(cancel_futures=True)


def _map_on_cluster(
    client: "Client", scheduler: str, function: Callable[[Any], Any], items: Iterable[Any]
) -> Iterator[Any]:
    futures = client.map(function, list(items), pure=False)[::-1]
    while futures:
        try:
            yield futures[-1].result(timeout=1)
            futures.pop()
        except TimeoutError:  # Dask would wait for ever for a worker to return
            _wait_for_a_worker(client, scheduler)


def _connect(scheduler: str) -> "Client":
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            f"data.scheduler={scheduler} needs Dask: pip install '.[dask]' in the checkout."
        ) from None
    try:
        return Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"data.scheduler={scheduler} must be the address of a running Dask scheduler ({error})."
        ) from None


def _wait_for_a_worker(client: "Client", scheduler: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not client.nthreads():
        if time.monotonic() > deadline:
            raise ValueError(
                f"data.scheduler={scheduler} has had no worker for {PATIENCE_SECONDS} s. "
                f"Start one with `dask worker {scheduler}`."
            )
        time.sleep(0.2)


def _unseen(paths: list[Path]) -> list[Path]:
    return [path for path in paths if not path.exists()]
