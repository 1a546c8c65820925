"""Run the blocks of a pass in this machine's threads, or on a Dask cluster."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import joblib
from threadpoolctl import threadpool_limits

from spridge_exp.support.limits import LIMITS
from spridge_exp.support.system import install_hint
from spridge_exp.support.types import Values
from spridge_exp.support.words import tell

if TYPE_CHECKING:
    from distributed import Client

_QUIET_SECONDS = 15
_MAX_THREADS = 8  # beyond this the disk is the limit, and each thread holds a block


Work = Callable[[Any], Any]


@dataclass(frozen=True)
class Executor:
    """`map` yields results in order. A task may run twice, so it must give the same each time."""

    map: Callable[[Work, list[Any]], Iterator[Any]]
    machines: int

    def run(self, title: str, task: Work, items: list[Any], verbose: bool) -> list[Any]:
        """Return the result of the task for each item, and show the progress if `verbose`."""
        return list(with_progress(title, self.map(task, items), len(items), verbose))


def with_progress(title: str, items: Iterable[Any], count: int, verbose: bool) -> Iterator[Any]:
    """Yield the items. If `verbose`, print a line after each quarter and each long while."""
    due = time.monotonic() + _QUIET_SECONDS
    for done, item in enumerate(items, start=1):
        yield item
        if verbose and (4 * done // count > 4 * (done - 1) // count or time.monotonic() > due):
            tell(f"{title}: {done / count:.0%}")
            due = time.monotonic() + _QUIET_SECONDS


@contextmanager
def start_executor(scheduler: str | None, shared: Iterable[Path] = ()) -> Iterator[Executor]:
    """Yield an executor on threads, or on a scheduler's workers, which must see `shared`."""
    if scheduler is None:
        yield Executor(_map_in_threads, 1)
        return
    with _connect(scheduler) as client:
        machines = _count_workers(client, scheduler)
        answers = _ask(scheduler, partial(client.run, _unseen, list(shared), on_error="ignore"))
        for worker, unseen in answers.items():
            if unseen:
                raise ValueError(
                    f"data.scheduler={scheduler}: its worker {worker} cannot see {unseen[0]}. "
                    "The data files and data.cache must be on a file system that all share."
                )
        yield Executor(partial(_map_on_cluster, client, scheduler), machines)


def check_cluster(scheduler: str | None, shared: Iterable[Path] = ()) -> None:
    """Raise now what a job would meet on connecting."""
    with start_executor(scheduler, shared):
        pass


def _map_in_threads(task: Work, items: list[Any]) -> Iterator[Any]:
    if len(items) == 1:  # a lone task keeps all of the BLAS threads
        yield task(items[0])
        return
    with threadpool_limits(1), ThreadPoolExecutor(min(joblib.cpu_count(), _MAX_THREADS)) as pool:
        yield from pool.map(task, items)


def _map_on_cluster(
    client: "Client", scheduler: str, task: Work, items: list[Any]
) -> Iterator[Any]:
    loop = client.loop.asyncio_loop  # type: ignore[union-attr]
    futures = client.map(task, items, pure=False)[::-1]
    while futures:
        # `result(timeout=...)` would start a slow transfer over each time, and its TimeoutError
        # could not be told from a task's own.
        fetch = client.gather(futures.pop(), asynchronous=True)
        result = asyncio.run_coroutine_threadsafe(fetch, loop)
        while not wait([result], timeout=1).done:
            _count_workers(client, scheduler)  # Dask would wait for ever on a dead cluster
        yield result.result()


@contextmanager
def _connect(scheduler: str) -> Iterator["Client"]:
    """Yield a client, and turn a scheduler that is absent or lost into a ValueError."""
    try:
        from distributed import Client
        from distributed.comm import CommClosedError
    except ImportError:
        raise ValueError(f"data.scheduler={scheduler} needs Dask: {install_hint('dask')}") from None

    class Impatient(Client):
        def start(self, **options: Any) -> None:
            """Dask's own timeout leaves out the handshake, which a silent port never ends."""
            try:
                super().start(**options, callback_timeout=2 * LIMITS.connect_seconds)
            except OSError:
                self.close()  # left to the interpreter's exit, closing would time out too
                raise

    # It logs several tracebacks for a lost scheduler, which is reported below in a line.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = Impatient(scheduler, timeout=LIMITS.connect_seconds, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"data.scheduler={scheduler} must be the address of a running Dask scheduler "
            f"({str(error) or 'no answer'})."
        ) from None
    try:
        yield client
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise ValueError(f"data.scheduler={scheduler} has gone away. Start it again.") from error
    finally:
        with suppress(TimeoutError):  # a silent scheduler does not answer a farewell either
            client.close()


def _count_workers(client: "Client", scheduler: str) -> int:
    """Return the number of workers, after waiting until there is at least one."""
    deadline = time.monotonic() + LIMITS.patience_seconds
    while not (workers := _ask(scheduler, client.nthreads)):
        if time.monotonic() > deadline:
            raise ValueError(
                f"data.scheduler={scheduler} has had no worker for {LIMITS.patience_seconds} s. "
                f"Start one with `dask worker {scheduler}`."
            )
        time.sleep(0.2)
    return len(workers)


def _ask(scheduler: str, request: Callable[..., Values]) -> Values:
    try:
        return request(callback_timeout=LIMITS.patience_seconds)
    except TimeoutError:
        raise ValueError(
            f"data.scheduler={scheduler} has not answered for {LIMITS.patience_seconds} s. "
            "Check that it and its workers are running."
        ) from None


def _unseen(paths: list[Path]) -> list[Path]:
    return [path for path in paths if not path.exists()]
