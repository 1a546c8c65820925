"""By default, Hydra's joblib launcher runs a sweep's jobs in joblib's pool of worker processes.

When a worker is killed, the pool kills the others, and does not say which job was hit. The jobs
that were running are then launched again one at a time, so that only the guilty one fails.
"""

import os
import re
import signal
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import psutil
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import configure_log, setup_globals
from hydra.plugins.launcher import Launcher
from hydra_plugins.hydra_joblib_launcher.joblib_launcher import JoblibLauncher
from joblib import cpu_count, parallel_config
from joblib.externals.loky import BrokenProcessPool, get_reusable_executor
from omegaconf import DictConfig
from threadpoolctl import threadpool_info, threadpool_limits

from spridge_exp.experiment.job import Assignment, Task
from spridge_exp.experiment.launch import POLL_SECONDS, Dispatcher, Ended, JobBatch
from spridge_exp.readers.files import scratch
from spridge_exp.results.records import OUTCOME
from spridge_exp.support.types import Values

# Apple's Accelerate is the BLAS of NumPy on macOS. threadpoolctl cannot see it, and it reads its
# limit from this variable, once, when a process starts.
ACCELERATE_THREADS = "VECLIB_MAXIMUM_THREADS"
_LONGEST_BATCH = 100  # each job of a batch is sent with the settings of all the others
_MOST_WORKERS_FOR_ONE_JOB = 8


class _PoolTask(Task):
    """This task gives a large job all the cores, and a lone job a pool of its own."""

    @contextmanager
    def around_fits(self, assignment: Assignment) -> Iterator[None]:
        with ExitStack() as stack:
            if assignment.size.is_large:  # joblib gave each worker only a share of the cores
                stack.enter_context(threadpool_limits(assignment.threads))
            if assignment.workers > 1:  # within a worker, joblib would otherwise use threads
                arguments = os.getpid(), tempfile.gettempdir(), HydraConfig.get()
                pool = {"initializer": _join_job, "initargs": arguments}
                stack.enter_context(parallel_config(backend="loky", **pool))
                stack.callback(_end_workers)
            yield


class JoblibDispatcher(Dispatcher):
    """This dispatcher gives the launcher many jobs at once, and watches for their outcomes."""

    is_local = True
    task_type = _PoolTask
    _sets_threads = False

    def start(self, assignments: list[Assignment]) -> None:
        # Count before a launcher's thread starts. threadpoolctl holds the lock of the system's
        # loader while it counts, and deadlocks with a thread that imports a compiled module.
        threads = max((library["num_threads"] for library in threadpool_info()), default=1)
        assignments = [replace(assignment, threads=threads) for assignment in assignments]
        if len(assignments) == 1 and not assignments[0].size.is_large:
            size = assignments[0].size
            workers = self.width([size] * min(size.replicates, _MOST_WORKERS_FOR_ONE_JOB))
            assignments = [replace(assignments[0], workers=workers)]
        # joblib replaces a worker whose memory has grown, as it does when a job imports a library.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        self._has_large_job = any(each.size.is_large for each in assignments)
        self._sets_threads |= ACCELERATE_THREADS not in os.environ
        super().start(assignments)
        self._launch_next()  # the workers start while the parent loads MLflow

    def stop(self) -> None:
        super().stop()
        _end_workers()

    def close(self) -> None:
        self.stop()
        while not all(batch.call.done() for batch in self._running):
            time.sleep(POLL_SECONDS)
            _end_workers()  # a call that had only just begun has started another pool
        if self._sets_threads:
            os.environ.pop(ACCELERATE_THREADS, None)

    def _launch(self, batch: JobBatch) -> None:
        # joblib passes this on, and starts new workers when it changes. Batches that run at the
        # same time have the same width, so they agree on it.
        if self._sets_threads:
            threads = max(1, cpu_count() // batch.width) if self._has_large_job else 1
            os.environ[ACCELERATE_THREADS] = str(threads)
        super()._launch(batch)

    def _batches(self, assignments: list[Assignment], width: int) -> list[JobBatch]:
        # The pool has two workers at least, so one at a time means one job to a batch.
        longest = _LONGEST_BATCH if width > 1 else 1
        batches: list[JobBatch] = []
        for assignment in assignments:
            last = batches[-1].assignments if batches else []
            if 0 < len(last) < longest and last[-1].job.number + 1 == assignment.job.number:
                last.append(assignment)
            else:
                batches.append(JobBatch([assignment], width))
        return batches

    def _create_launcher(self, task: Task, config: DictConfig, width: int) -> Launcher:
        options: Values = {
            **config.hydra.launcher,
            "n_jobs": max(2, width),  # with 1, joblib would run the job in this process
            "batch_size": 1,
            "pre_dispatch": "all",
            "initializer": follow_parent,
            "initargs": (os.getpid(), scratch()),
        }
        del options["_target_"]
        launcher = JoblibLauncher(**options)
        launcher.setup(hydra_context=self._context, task_function=task, config=config)
        return launcher

    def _collect(self, batch: JobBatch, is_over: bool) -> Iterator[Ended]:
        # The pool takes the jobs in order, so only the first few can have ended lately.
        for assignment in batch.unfinished if is_over else batch.unfinished[: batch.width]:
            job = assignment.job
            if Path(self._first.config.hydra.sweep.dir, job.folder, OUTCOME).exists():
                batch.ended.add(job.number)
                yield job, None
        if is_over and batch.call.exception() and batch.width > 1:
            suspects, rest = batch.unfinished[: batch.width], batch.unfinished[batch.width :]
            self._waiting.extendleft(reversed(self._batches(rest, batch.width)))
            self._waiting.extendleft(reversed(self._batches(suspects, 1)))
        else:
            yield from super()._collect(batch, is_over)

    def _explain(self, error: BaseException) -> str:
        if not isinstance(error, BrokenProcessPool):
            return super()._explain(error)
        codes = re.search(r"exit codes of the workers are \{(.*?)\}", str(error))
        cause = codes[1] if codes else "an unknown cause"
        hint = " The system sends that when memory runs out." if "SIGKILL" in cause else ""
        return f"WorkerDied: The worker was killed: {cause}.{hint}"


def follow_parent(parent: int, folder: str) -> None:
    """Make this worker leave Ctrl-C to its parent, and end when the parent does, in any way.

    A worker is ended by force, so it keeps its temporary files in a `folder` that the parent of
    the sweep removes.
    """

    def watch() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    tempfile.tempdir = folder
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _join_job(parent: int, folder: str, hydra: DictConfig) -> None:
    """Give a process that fits some of a job's replicates the Hydra config and the job's logs."""
    follow_parent(parent, folder)
    setup_globals()
    HydraConfig.instance().set_config(DictConfig({"hydra": hydra}))
    configure_log(hydra.job_logging, hydra.verbose)


def _end_workers() -> None:
    """End the pool of this process. joblib starts another when it is next needed."""
    get_reusable_executor(reuse=True).shutdown(kill_workers=True)
