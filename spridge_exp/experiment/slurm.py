"""Hydra's submitit launcher runs each job as a Slurm job, or for a trial as a local process."""

import io
import os
import re
import shutil
import signal
import subprocess
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass, field
from pathlib import Path
from types import FrameType
from typing import Any

from hydra.core.config_loader import ConfigLoader

from spridge_exp.experiment.job import Assignment, Task
from spridge_exp.experiment.launch import POLL_SECONDS, Dispatcher, Ended, HydraJob, JobBatch
from spridge_exp.experiment.workers import follow_parent
from spridge_exp.readers.files import scratch


class _Signalled(BaseException):
    """This exception carries its cause past every `except Exception`."""


@dataclass(frozen=True)
class _SubmititTask(Task):
    @contextmanager
    def around_fits(self, assignment: Assignment) -> Iterator[None]:
        """Let the signal that submitit gets before a time limit, or at preemption, end the job.

        Its handler raises an ordinary error, or exits after it has queued the job again. Either
        would pass for the failure of the replicate that was being fitted.
        """
        from submitit import JobEnvironment

        number = getattr(signal, f"SIG{JobEnvironment.USR_SIG}")
        submitit_handler: Any = signal.getsignal(number)

        def handle(number: int, frame: FrameType | None) -> None:
            try:
                submitit_handler(number, frame)
            except (Exception, SystemExit) as error:
                raise _Signalled from error

        signal.signal(number, handle)
        try:
            yield
        except _Signalled as signalled:
            raise signalled.__cause__ or signalled from None
        finally:
            signal.signal(number, submitit_handler)


@dataclass(frozen=True)
class _LocalTask(_SubmititTask):
    parent: int = field(default_factory=os.getpid)
    folder: str = field(default_factory=scratch)

    def __call__(self, config: Any) -> None:
        follow_parent(self.parent, self.folder)
        super().__call__(config)


class SubmititDispatcher(Dispatcher):
    """This dispatcher is for `submitit_local`, whose jobs end when the command does."""

    is_local = True
    task_type: type[Task] = _LocalTask

    def _explain(self, error: BaseException) -> str:
        # These are the words of submitit's handler, and of sacct for a job that could not answer.
        if re.search("not requeued because: timed-out|state: TIMEOUT", str(error)):
            return "It reached its time limit. Resume with a higher hydra.launcher.timeout_min."
        return super()._explain(error)


class SlurmDispatcher(SubmititDispatcher):
    """This dispatcher submits one job at a time, and never repeats settings that were refused."""

    is_local = False
    task_type = _SubmititTask

    def __init__(self, jobs: dict[int, HydraJob], loader: ConfigLoader, directory: Path) -> None:
        super().__init__(jobs, loader, directory)
        for program in ("sbatch", "srun"):
            if not shutil.which(program):
                raise FileNotFoundError(
                    f"hydra/launcher=slurm needs {program}, which is not on PATH."
                )
        suffix = uuid.uuid4().hex[:8]  # so that we can cancel these jobs, and no others
        for job in jobs.values():
            job.config.hydra.launcher.name += f"-{suffix}"
        self._names_in_queue: set[str] = set()
        self._refused_settings: set[str] = set()

    def stop(self) -> None:
        super().stop()
        while self._running and self._names_in_queue:
            subprocess.run(["scancel", f"--name={self._names_in_queue.pop()}"], check=False)

    def _launch(self, batch: JobBatch) -> None:
        """Submit a job, and wait for the answer of sbatch."""
        settings = self._settings(batch)
        if str(settings) in self._refused_settings:
            return
        before = _submitted(settings.submitit_folder)
        try:
            with redirect_stderr(io.StringIO()):  # submitit prints a refusal, and raises it too
                super()._launch(batch)
                while not (batch.call.done() or _submitted(settings.submitit_folder) - before):
                    time.sleep(POLL_SECONDS)
        finally:
            self._names_in_queue.add(settings.name)
        if _refusal(batch):
            self._refused_settings.add(str(settings))

    def _collect(self, batch: JobBatch, is_over: bool) -> Iterator[Ended]:
        refusal = _refusal(batch)
        if not refusal:
            yield from super()._collect(batch, is_over)
        elif refusal not in self.refusals:  # the job has neither run nor failed
            self.refusals.append(refusal)

    def _settings(self, batch: JobBatch) -> Any:
        return self.jobs[batch.assignments[0].job.number].config.hydra.launcher


def _submitted(submitit_folder: str) -> set[Path]:
    """Return what submitit stores once sbatch accepts a job: a folder or a file with its id."""
    folder = Path(submitit_folder)
    while "%" in str(folder):  # %j stands for the id
        folder = folder.parent
    return {*folder.glob("*/"), *folder.glob("*_submitted.pkl")}


def _refusal(batch: JobBatch) -> str | None:
    """Return a line with the reason, if sbatch has refused the job of a batch."""
    error = batch.call.exception() if batch.call.done() else None
    if not (error and isinstance(error.__cause__, subprocess.CalledProcessError)):
        return None
    failure = error.__cause__
    reason = " ".join((failure.stderr or failure.output).split())
    return f"Slurm refused a submission: {reason or f'sbatch ended with code {failure.returncode}'}"
