"""Hand jobs to a Hydra launcher one by one, so that each succeeds or fails by itself."""

import shutil
import threading
import time
import uuid
from collections import deque
from collections.abc import Iterator
from contextlib import chdir, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import cast

import psutil
from hydra.core.config_loader import ConfigLoader
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.types import HydraContext
from joblib import cpu_count
from omegaconf import DictConfig

from spridge_exp.experiment import composed, fingerprint, slurm
from spridge_exp.experiment.composed import AlreadyComposed, Composed
from spridge_exp.experiment.hooks import Hooks
from spridge_exp.experiment.setups import Size
from spridge_exp.experiment.sharing import MOST_WORKERS, Board, Boards
from spridge_exp.experiment.workers import Workers
from spridge_exp.results.records import Inputs, PlannedJob, describe
from spridge_exp.support import memory

_POLL_SECONDS = 0.01


@dataclass(frozen=True)
class _Task:
    """What Hydra calls in the worker."""

    job: PlannedJob
    directory: Path
    is_large: bool
    inputs: Inputs
    is_submitted: bool  # through submitit
    board: Board | None = None

    def __call__(self, composed: DictConfig) -> None:
        """Run the config in the plan, which the parent checked and which a resume must keep."""
        from spridge_exp.experiment.job import run_job

        hydra = HydraConfig.get()
        folder = Path(hydra.runtime.output_dir)
        if hydra.output_subdir is not None and folder / hydra.output_subdir == folder:
            (folder / "config.yaml").unlink()  # Hydra's copy stands where the job's own goes
        # Relative paths hold under hydra.job.chdir too.
        with chdir(self.directory), slurm.stoppable() if self.is_submitted else nullcontext():
            outcome = run_job(self.job, folder, self.is_large, self.inputs, self.board)
        if outcome.error:
            raise RuntimeError(outcome.error)  # so that callbacks see the job as failed


def _help(board: Board) -> None:
    from spridge_exp.experiment.job import help_with  # the parent does without scikit-learn

    help_with(board)


class Launcher:
    """Runs jobs in the background.

    `jobs` holds each job's own config by its number. Relative paths start from `directory`.
    """

    def __init__(self, jobs: dict[int, Composed], directory: Path) -> None:
        self._configs = configs = {number: job.config for number, job in jobs.items()}
        self.jobs, self.directory = jobs, directory
        first = next(iter(configs.values()))
        self._kind = first.hydra.launcher._target_.rsplit(".", 1)[-1]
        for config in configs.values():
            composed.check(config.hydra, first.hydra)
        self.hooks = Hooks(first)
        self._context = HydraContext(cast(ConfigLoader, AlreadyComposed()), self.hooks.callbacks)
        self._workers, self._has_workers = Workers(), self._kind == "JoblibLauncher"
        self._queue = self._open_queue() if self._kind == "SlurmLauncher" else None
        self._stopped = False
        self._thread: threading.Thread | None = None
        self._ended: deque[tuple[PlannedJob, str | None]] = deque()
        self.last = JobReturn(cfg=first, status=JobStatus.COMPLETED)  # until a job returns
        self.is_in_process = self._kind == "BasicLauncher"
        self.is_local = self._kind in ("JoblibLauncher", "LocalLauncher", "BasicLauncher")

    def _open_queue(self) -> slurm.Queue:
        for program in ("sbatch", "srun"):
            if not shutil.which(program):
                raise FileNotFoundError(
                    f"hydra/launcher=slurm needs {program}, which is not on PATH."
                )
        suffix = uuid.uuid4().hex[:8]  # to cancel these jobs alone
        for config in self._configs.values():
            config.hydra.launcher.name += f"-{suffix}"
        return slurm.Queue()

    def start(self, jobs: list[PlannedJob], sizes: dict[int, Size], inputs: Inputs) -> None:
        """Launch the small jobs side by side, and then the large ones."""
        is_submitted = self._kind in ("SlurmLauncher", "LocalLauncher")
        groups: tuple[list[_Task], list[_Task]] = [], []
        for job in jobs:
            is_large, own = sizes[job.number].is_large, fingerprint.of_job(inputs, job)
            task = _Task(job, self.directory, is_large, own, is_submitted)
            groups[self.is_local and is_large].append(task)
        self._thread = threading.Thread(target=self._run, args=(groups, sizes), daemon=True)
        self._thread.start()

    def width(self, sizes: list[Size]) -> int:
        """How many of these jobs run at once. Where the jobs' limits differ, the lowest holds."""
        limits = [len(sizes)]
        if self.is_local:
            limits.append(int(memory.available() // max(size.bytes for size in sizes)))
        has_large, cores = any(size.is_large for size in sizes), cpu_count()
        for hydra in (config.hydra for config in self._configs.values()):
            if (batch := hydra.sweeper.max_batch_size or 0) > 0:
                limits.append(batch)
            if not self.is_local:
                limits.append(hydra.launcher.get("array_parallelism", len(sizes)))
                continue
            count = 1 if self.is_in_process else hydra.launcher.get("n_jobs", -1)
            limits.append(count if count > 0 else 1 if has_large else cores + 1 + count)
        return max(1, min(limits))

    def refusals(self) -> list[str]:
        """A line for each reason that Slurm gave for not taking jobs."""
        reasons = self._queue.refusals.values() if self._queue and not self._stopped else ()
        return [f"Slurm refused a submission: {reason}" for reason in dict.fromkeys(reasons)]

    def as_they_end(self) -> Iterator[tuple[PlannedJob, str | None]]:
        """Wait for each job that runs. It comes with a cause, in case it left no outcome."""
        while self.is_running() or self._ended:
            if self._ended:
                yield self._ended.popleft()
            else:
                time.sleep(_POLL_SECONDS)

    def is_running(self) -> bool:
        return bool(self._thread and self._thread.is_alive()) and not self._stopped

    def stop(self) -> None:
        """End the jobs that are running or queued. They count as not finished."""
        was_running, self._stopped = self.is_running(), True
        if not was_running:
            return
        self._workers.stop()
        if not self._has_workers:
            for child in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    child.kill()
        if self._queue:
            self._queue.cancel()

    def _run(self, groups: tuple[list[_Task], ...], sizes: dict[int, Size]) -> None:
        with self._workers.behind_joblib() if self._has_workers else nullcontext():
            for group in filter(None, groups):
                self._run_group(group, sizes)

    def _run_group(self, group: list[_Task], sizes: dict[int, Size]) -> None:
        jobs = [task.job for task in group]
        shared = [job for job in jobs if self._has_workers and sizes[job.number].is_shared]
        width = self.width([sizes[job.number] for job in jobs + shared * (MOST_WORKERS - 1)])
        if width > 1:  # the longest first, so that they end together
            group.sort(key=lambda task: -sizes[task.job.number].work)
        with Boards(shared if width > 1 else []) as boards:
            drain = partial(self._drain, deque(group), boards)
            lanes = [threading.Thread(target=drain, daemon=True) for _ in range(width)]
            for lane in lanes:
                lane.start()
            for lane in lanes:
                lane.join()

    def _drain(self, queue: deque[_Task], boards: Boards) -> None:
        with suppress(IndexError):  # the queue is empty
            while not self._stopped:
                task = queue.popleft()
                if board := boards.open.get(task.job.number):
                    board.offer(range(1, task.job.config["replicates"]))  # the job keeps the first
                self.last = result = self._launch(replace(task, board=board))
                boards.close(task.job.number)
                error = result._return_value if result.status == JobStatus.FAILED else None
                if not (self._stopped or isinstance(error, slurm.NotSubmitted)):
                    self._ended.append((task.job, error and _cause(error)))
        boards.serve(lambda each: self._workers.submit(partial(_help, each)), lambda: self._stopped)
        self._workers.release()

    def _launch(self, task: _Task) -> JobReturn:
        config = self._configs[task.job.number]
        try:
            launcher = Plugins.instance().instantiate_launcher(self._context, task, config)
            (result,) = launcher.launch([list(config.hydra.overrides.task)], task.job.number)
        except Exception as error:
            return JobReturn(cfg=config, status=JobStatus.FAILED, _return_value=error)
        return result


def _cause(error: BaseException) -> str:
    if slurm.is_time_limit(error):
        return "It reached its time limit. Resume with a higher hydra.launcher.timeout_min."
    return describe(error)[:500]
