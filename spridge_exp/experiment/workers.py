"""A joblib backend in which a worker that dies takes only its own job with it.

With joblib's usual backend the workers share one pool. When one is killed the pool kills the
rest, and does not say which job was hit. Here each thread that launches has a pool of one.
"""

import gc
import os
import re
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import psutil
from hydra.core.plugins import Plugins
from joblib import register_parallel_backend
from joblib.externals.loky import ProcessPoolExecutor
from joblib.externals.loky.process_executor import TerminatedWorkerError
from joblib.parallel import BACKENDS, ParallelBackendBase

from spridge_exp.experiment import nursery


class WorkerDied(RuntimeError):
    """A job's process ended without an exception."""


class Workers:
    """The worker processes of a sweep."""

    def __init__(self) -> None:
        self._pools: dict[int, ProcessPoolExecutor] = {}
        self._lock = threading.Lock()
        self._stopped = False

    @contextmanager
    def behind_joblib(self) -> Iterator[None]:
        """Take the place of "loky", which Hydra's launcher asks for whatever its config says."""
        usual = BACKENDS["loky"]
        register_parallel_backend("loky", lambda **_: _Backend(self))
        try:
            yield
        finally:
            register_parallel_backend("loky", usual)

    def submit(self, task: Callable[[], Any]) -> Future[Any]:
        """Run a task in the worker of the calling thread."""
        with self._lock:
            if self._stopped:
                raise RuntimeError("The sweep has stopped.")
            if (thread := threading.get_ident()) not in self._pools:
                self._pools[thread] = ProcessPoolExecutor(
                    1, context=nursery.context(), initializer=_follow, initargs=(os.getpid(),)
                )
            return self._pools[thread].submit(task)

    def release(self) -> None:
        """End the worker of the calling thread. Its next task gets a new one."""
        with self._lock:
            if pool := self._pools.pop(threading.get_ident(), None):
                pool.shutdown(kill_workers=True)

    def stop(self) -> None:
        """End every worker, and take no more tasks."""
        with self._lock:
            self._stopped = True
            while self._pools:
                self._pools.popitem()[1].shutdown(kill_workers=True)


class _Backend(ParallelBackendBase):
    supports_retrieve_callback = True

    def __init__(self, workers: Workers) -> None:
        super().__init__(nesting_level=0)
        self._workers = workers

    def effective_n_jobs(self, n_jobs: int) -> int:
        return 2  # with 1, joblib would run the job in this process

    def submit(self, func: Callable[[], Any], callback: Any = None) -> Future[Any]:
        future = self._workers.submit(func)
        future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, future: Future[Any]) -> Any:
        try:
            return future.result()
        except TerminatedWorkerError as error:
            codes = re.search(r"exit codes of the workers are \{(.*?)\}", str(error))
            cause = codes[1] if codes else "an unknown cause"
            hint = " The system sends that when memory runs out." if "SIGKILL" in cause else ""
            raise WorkerDied(f"The worker was killed: {cause}.{hint}") from None

    def abort_everything(self, ensure_ready: bool = True) -> None:
        self._workers.release()


def _follow(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end with it, even if it is killed outright."""

    def watch() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    gc.set_threshold(50_000)  # as in __main__: the libraries load faster
    # Hydra would run its plugins' modules again for each job, and send their classes by value.
    plugins = Plugins.instance()
    Plugins.instance = staticmethod(lambda: plugins)  # type: ignore[method-assign]
    np.random.seed()  # noqa: NPY002  (or forks would give a careless plugin the same draws)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
