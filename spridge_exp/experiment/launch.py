"""A dispatcher hands jobs to Hydra's launcher, and tells of each job as it ends.

A call to a launcher blocks until all of its jobs have ended, and raises if one of them is lost.
So each call runs in a thread, and a launcher that cannot tell its jobs apart gets one job a call.
"""

import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import chdir, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from hydra.core.config_loader import ConfigLoader
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus, configure_log, env_override, run_job
from hydra.errors import HydraException
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext, RunMode
from joblib import cpu_count
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from spridge_exp.experiment import hydra_adapter
from spridge_exp.experiment.job import Assignment, Task
from spridge_exp.experiment.setups import Size
from spridge_exp.results.records import PlannedJob, describe_error
from spridge_exp.support import memory

POLL_SECONDS = 0.02

# A job that has ended comes with the cause of its failure, in case it could not record that itself.
Ended = tuple[PlannedJob, str | None]


@dataclass(frozen=True)
class HydraJob:
    """This is Hydra's side of a planned job.

    Attributes
    ----------
    config
        The whole config, with the job's own launcher settings.
    overrides
        The overrides from which a worker composes that config again.
    environment
        The variables of `hydra.job.env_set`.
    logs
        The names of the log files that Hydra writes in the job's folder.
    """

    config: DictConfig
    overrides: list[str]
    environment: dict[str, str]
    logs: list[str]


@dataclass(eq=False)
class JobBatch:
    """A batch holds jobs with consecutive numbers, which go to the launcher in one call.

    Hydra counts `hydra.job.num` up from the first of them. At most `width` jobs run at once, those
    of other batches included. `ended` holds the numbers of those that the dispatcher has told of.
    """

    assignments: list[Assignment]
    width: int
    ended: set[int] = field(default_factory=set)
    call: Future[Sequence[JobReturn]] = field(default_factory=Future)

    @property
    def unfinished(self) -> list[Assignment]:
        return [each for each in self.assignments if each.job.number not in self.ended]


class Dispatcher:
    """This dispatcher works with any of Hydra's launchers. Subclasses know more about one of them.

    Parameters
    ----------
    jobs
        The jobs that may be launched, by their numbers.
    loader
        Hydra's config loader, with which the workers compose their jobs.
    directory
        The folder from which relative paths start.
    """

    is_local = False  # whether the jobs share this machine's cores and memory
    task_type: type[Task] = Task

    def __init__(self, jobs: dict[int, HydraJob], loader: ConfigLoader, directory: Path) -> None:
        self.jobs, self.directory = jobs, directory
        self._first = next(iter(jobs.values()))
        for job in jobs.values():
            _require_alike(job.config.hydra, self._first.config.hydra)
        try:
            callbacks = hydra_adapter.Callbacks(self._first.config)
        except (HydraException, OmegaConfBaseException) as error:
            raise ValueError(f"hydra.callbacks: {str(error).splitlines()[0]}") from error
        self._context = HydraContext(loader, callbacks)
        self._last_return = JobReturn(cfg=self._first.config, status=JobStatus.COMPLETED)
        self._waiting: deque[JobBatch] = deque()
        self._running: list[JobBatch] = []
        self.is_stopped = False
        self.refusals: list[str] = []  # the reasons why some jobs were never started

    @contextmanager
    def as_in_job(self, job: PlannedJob) -> Iterator[None]:
        """Give this process the folder and the environment in which a job finds its data."""
        environment = self.jobs.get(job.number, self._first).environment
        with chdir(self.directory), env_override(environment):
            yield

    def call_start_callbacks(self) -> None:
        """Tell `hydra.callbacks` that the run or sweep starts. The launcher tells of each job."""
        config, callbacks = self._first.config, self._context.callbacks
        if not callbacks.callbacks:
            return
        configure_log(config.hydra.hydra_logging, config.hydra.verbose)
        before = OmegaConf.to_yaml(config)
        is_sweep = config.hydra.mode == RunMode.MULTIRUN
        on_start = callbacks.on_multirun_start if is_sweep else callbacks.on_run_start
        on_start(config=config, config_name=config.hydra.job.config_name)
        if OmegaConf.to_yaml(config) != before:
            raise ValueError(
                "hydra.callbacks: changing the config is not supported, as the jobs are already "
                "planned. Give the setting on the command line or in a config file."
            )

    def call_end_callbacks(self) -> None:
        """Tell `hydra.callbacks` that the run or sweep has ended."""
        config, callbacks = self._first.config, self._context.callbacks
        name = config.hydra.job.config_name
        if config.hydra.mode == RunMode.MULTIRUN:
            callbacks.on_multirun_end(config=config, config_name=name)
        else:
            callbacks.on_run_end(config=config, config_name=name, job_return=self._last_return)

    def width(self, sizes: list[Size]) -> int:
        """Return how many jobs of these sizes run at once. The lowest limit of any job holds."""
        limits = [len(sizes)]
        if self.is_local:
            limits.append(int(memory.available() // max(size.bytes for size in sizes)))
        for job in self.jobs.values():
            hydra = job.config.hydra
            if (hydra.sweeper.max_batch_size or 0) > 0:
                limits.append(hydra.sweeper.max_batch_size)
            n_jobs = hydra.launcher.get("n_jobs", -1)
            if not self.is_local:
                limits.append(hydra.launcher.get("array_parallelism", len(sizes)))
            elif n_jobs > 0:
                limits.append(n_jobs)
            elif sizes[0].is_large:  # it uses every core by itself
                limits.append(1)
            else:
                limits.append(cpu_count() + 1 + n_jobs)
        return max(1, min(limits))

    def start(self, assignments: list[Assignment]) -> None:
        """Put the jobs in line. On this machine, the large ones wait for the small ones."""
        small = [each for each in assignments if not (self.is_local and each.size.is_large)]
        large = [each for each in assignments if self.is_local and each.size.is_large]
        for group in (small, large):
            if group:
                self._waiting += self._batches(group, self.width([each.size for each in group]))

    def as_they_end(self) -> Iterator[Ended]:
        """Run the jobs that are in line, and yield each as it ends."""
        while (self._waiting or self._running) and not self.is_stopped:
            self._launch_next()
            time.sleep(POLL_SECONDS)
            for batch in list(self._running):
                is_over = batch.call.done()
                if self.is_stopped:  # then the call may be over because we ended it
                    return
                if is_over:
                    self._running.remove(batch)
                yield from self._collect(batch, is_over)

    def run_here(self, assignment: Assignment) -> Ended:
        """Run a quick job in this process, with Hydra's files and callbacks.

        It may change this process's folder and environment, so no other job may be running.
        """
        job = assignment.job
        task, config = Task({job.number: assignment}), self.jobs[job.number].config
        place = "hydra.sweep.dir", "hydra.sweep.subdir"
        try:
            returned = run_job(task, config, *place, self._context, configure_logging=False)
            error = hydra_adapter.error_of(returned)
        except Exception as failure:  # as when Hydra cannot write its own files
            error = failure
        return job, self._explain(error) if error else None

    def stop(self) -> None:
        """End the jobs that are running or queued, which then count as not finished.

        A signal handler calls this, so it must not wait for another thread.
        """
        self.is_stopped = True

    def close(self) -> None:
        """Make sure that nothing is left running."""
        self.stop()

    def _batches(self, assignments: list[Assignment], width: int) -> list[JobBatch]:
        return [JobBatch([assignment], width) for assignment in assignments]

    def _launch_next(self) -> None:
        """Launch as many batches as there is room for. Those of different widths take turns."""
        while self._waiting and not self.is_stopped:
            width = self._waiting[0].width
            if len(self._running) >= width or any(each.width != width for each in self._running):
                return
            self._launch(self._waiting.popleft())

    def _launch(self, batch: JobBatch) -> None:
        """Call the launcher in a thread. It is a daemon, as a stopped call may never return."""
        self._running.append(batch)
        threading.Thread(target=self._call_launcher, args=[batch], daemon=True).start()

    def _call_launcher(self, batch: JobBatch) -> None:
        by_number = {each.job.number: each for each in batch.assignments}
        jobs = [self.jobs[number] for number in by_number]
        try:
            launcher = self._create_launcher(self.task_type(by_number), jobs[0].config, batch.width)
            batch.call.set_result(launcher.launch([job.overrides for job in jobs], min(by_number)))
        except (Exception, SystemExit) as error:
            batch.call.set_exception(error)

    def _create_launcher(self, task: Task, config: DictConfig, width: int) -> Launcher:
        return Plugins.instance().instantiate_launcher(self._context, task, config)

    def _collect(self, batch: JobBatch, is_over: bool) -> Iterator[Ended]:
        """Yield the jobs of a batch that have ended since the last time."""
        if not is_over:
            return
        lost = batch.call.exception()
        for position, assignment in enumerate(batch.assignments):
            if lost:
                self._last_return = JobReturn(cfg=self._first.config, status=JobStatus.FAILED)
                self._last_return.return_value = lost
            else:
                self._last_return = batch.call.result()[position]
            if assignment.job.number not in batch.ended:
                error = hydra_adapter.error_of(self._last_return)
                yield assignment.job, self._explain(error) if error else None

    def _explain(self, error: BaseException) -> str:
        return describe_error(error)[:500]


class InProcessDispatcher(Dispatcher):
    """This dispatcher is for Hydra's basic launcher, which runs the jobs in this process."""

    is_local = True
    _is_in_job = False

    def width(self, sizes: list[Size]) -> int:
        return 1

    def stop(self) -> None:
        super().stop()
        if self._is_in_job:  # the signal handler runs on top of the job, and so can end it
            self._is_in_job = False
            raise KeyboardInterrupt

    def _launch(self, batch: JobBatch) -> None:
        self._running.append(batch)
        try:
            self._is_in_job = True
            self._call_launcher(batch)
            self._is_in_job = False
        except KeyboardInterrupt:
            self._is_in_job = False
            if not self.is_stopped:
                raise


def _require_alike(hydra: DictConfig, first: DictConfig) -> None:
    """Refuse the Hydra settings of a job if one dispatcher cannot follow them and the first's."""
    options = hydra.launcher
    if options._target_ != first.launcher._target_:
        raise ValueError("hydra/launcher must be of one kind for all the jobs of a sweep.")
    if OmegaConf.to_yaml(hydra.callbacks) != OmegaConf.to_yaml(first.callbacks):
        raise ValueError("hydra.callbacks must be the same for all the jobs of a sweep.")
    if options.get("n_jobs") == 0:
        raise ValueError("hydra.launcher.n_jobs=0 must be a count, or -1 for one a core.")
    if options.get("backend") not in (None, "loky") or options.get("require"):
        raise ValueError(
            f"hydra.launcher.backend={options.backend} and require={options.require} must be "
            "null: jobs run in local processes. For a cluster, use hydra/launcher=slurm."
        )
