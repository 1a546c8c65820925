"""What submitit does at a refused submission and at a time limit, made to suit a sweep."""

import re
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any


class NotSubmitted(RuntimeError):
    """A job never reached the queue, so it has neither run nor failed."""


class Queue:
    """A sweep's jobs in Slurm. Creating it puts it behind Hydra's submitit launcher."""

    def __init__(self) -> None:
        import submitit

        self._lock = threading.Lock()
        self._names: set[str] = set()
        self._is_cancelled = False
        self.refusals: dict[str, str] = {}  # by the settings that were refused
        submit = self._submit

        class SlurmExecutor(submitit.SlurmExecutor):
            def _make_submission_command(self, submission_file_path: Path) -> list[str]:
                # submitit would print each refusal. It needs only the answer, for the job's id.
                command = super()._make_submission_command(submission_file_path)
                return ["echo", submit(command, self.parameters)]

        executors: Any = submitit.core.plugins.get_executors()
        executors["slurm"] = SlurmExecutor

    def cancel(self) -> None:
        """End the jobs that were submitted, and submit no more."""
        with self._lock:
            self._is_cancelled = True
        for name in self._names:
            subprocess.run(["scancel", f"--name={name}"], check=False)

    def _submit(self, command: list[str], parameters: dict[str, Any]) -> str:
        """One at a time, so that settings that were refused are not tried again."""
        settings = repr(parameters)
        with self._lock:
            if not (self._is_cancelled or settings in self.refusals):
                self._names.add(parameters["job_name"])
                done = subprocess.run(command, capture_output=True, text=True, check=False)
                if done.returncode == 0:
                    return done.stdout
                said = " ".join((done.stderr or done.stdout).split())
                self.refusals[settings] = said or f"sbatch ended with code {done.returncode}"
        raise NotSubmitted


class _Signalled(BaseException):
    """Carries its cause past every `except Exception`."""


@contextmanager
def stoppable() -> Iterator[None]:
    """Let the signal that submitit gets before a time limit, or at preemption, end the block.

    Its handler raises an ordinary error, or exits after it has queued the job again. Either would
    pass for the failure of whatever code was running.
    """
    from submitit import JobEnvironment

    number = getattr(signal, f"SIG{JobEnvironment.USR_SIG}")
    theirs: Any = signal.getsignal(number)

    def handle(number: int, frame: FrameType | None) -> None:
        try:
            theirs(number, frame)
        except (Exception, SystemExit) as error:
            raise _Signalled from error

    signal.signal(number, handle)
    try:
        yield
    except _Signalled as signalled:
        raise signalled.__cause__ or signalled from None
    finally:
        signal.signal(number, theirs)


def is_time_limit(error: BaseException) -> bool:
    """In the words of submitit's handler, or of sacct for a job that could not answer in time."""
    return bool(re.search("not requeued because: timed-out|state: TIMEOUT", str(error)))
