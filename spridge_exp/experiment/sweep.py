"""The parent process of a run or sweep: check, launch, log jobs as they end, and sum up."""

import math
import shutil
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

from filelock import FileLock, Timeout

from spridge_exp.experiment.launch import Launcher
from spridge_exp.experiment.progress import Progress
from spridge_exp.experiment.setups import measure
from spridge_exp.results import records
from spridge_exp.results.records import Plan, PlannedJob, read_outcome, read_plan, shown

_POLL_SECONDS = 0.05
_PATIENCE_SECONDS = 3


def run(folder: Path, plan: Plan, launcher: Launcher) -> int:
    """Run the jobs of `plan` that have not yet succeeded in `folder`. Return the exit code."""
    tracking, plan = plan.jobs[0].config["tracking"], _adopt(folder, plan)
    sizes = measure([job for job in plan.jobs if not _succeeded(folder, job)], launcher.is_local)
    folder.mkdir(parents=True, exist_ok=True)
    with _exclusive(folder), _interruptible(launcher) as signals:
        records.write_record(folder, plan := _adopt(folder, plan))
        pending = [job for job in plan.jobs if not _succeeded(folder, job)]
        if done := len(plan.jobs) - len(pending):
            print(f"{done} of {len(plan.jobs)} jobs had already finished in {shown(folder)}.")
        for job in pending:
            _clear(folder / job.folder)
        launcher.start(pending, sizes)
        with Progress(folder, pending, sizes) as progress:
            # pandas, MLflow and matplotlib load from here on, while the workers are busy.
            from spridge_exp.experiment.ledger import Ledger

            with Ledger(folder, plan, tracking) as ledger:
                while launcher.is_running() or launcher.ended:
                    if launcher.ended:
                        job, cause = launcher.ended.popleft()
                        progress.end(job, ledger.end(job, cause))
                    else:
                        time.sleep(_POLL_SECONDS)
                progress.stop()
                succeeded = ledger.conclude(with_report=not signals)
    return 128 + signals[0] if signals else int(not succeeded)


def report(folder: Path) -> int:
    """Sum up and log what `folder` holds. Return the exit code."""
    from spridge_exp.experiment.ledger import Ledger

    plan = read_plan(folder)
    with _exclusive(folder), Ledger(folder.resolve(), plan, tracking=True) as ledger:
        ledger.conclude(with_report=True)
    return int(bool(ledger.problems))


def _adopt(folder: Path, plan: Plan) -> Plan:
    """The same command into the same folder goes on with it. Another would overwrite results."""
    if not (folder / records.PLAN).exists():
        return plan
    stored = read_plan(folder)
    if _substance(stored) != _substance(plan):
        raise FileExistsError(
            f"{shown(folder)} holds the results of other settings. Choose another "
            f"hydra.{'sweep' if plan.is_sweep else 'run'}.dir, or delete that folder."
        )
    return stored


def _substance(plan: Plan) -> list[tuple[str, dict[str, object]]]:
    return [(job.folder, job.config | {"tracking": None}) for job in plan.jobs]


def _succeeded(folder: Path, job: PlannedJob) -> bool:
    outcome = read_outcome(folder / job.folder)
    return outcome is not None and outcome.error is None


def _clear(folder: Path) -> None:
    """Remove what an earlier attempt at a job left."""
    failed = read_outcome(folder)
    for name in (records.OUTCOME, records.PROGRESS, *(failed.files if failed else ())):
        (folder / name).unlink(missing_ok=True)
    for staging in folder.glob(".partial-*"):
        shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def _exclusive(folder: Path) -> Iterator[None]:
    try:
        held = FileLock(folder / ".lock").acquire(blocking=False)
    except Timeout:
        raise ValueError(f"{shown(folder)} is in use by a sweep that is still running.") from None
    with held:
        yield


@contextmanager
def _interruptible(launcher: Launcher) -> Iterator[list[int]]:
    """Let Ctrl-C and SIGTERM stop the jobs, and yield the list that receives the signal.

    The first signal raises nothing, so that it cannot land halfway through a write to MLflow.
    """
    received: list[int] = []
    deadline = math.inf

    def handle(number: int, frame: FrameType | None) -> None:
        nonlocal deadline
        if time.monotonic() > deadline:
            raise KeyboardInterrupt
        if not received:  # a shell and its terminal may each send one
            received.append(number)
            deadline = time.monotonic() + _PATIENCE_SECONDS
            launcher.stop()

    previous = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        launcher.stop()
        for number, handler in previous.items():
            signal.signal(number, handler)
