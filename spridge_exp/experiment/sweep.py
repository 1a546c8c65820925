"""The parent process of a run or sweep: check, launch, log jobs as they end, and sum up."""

import math
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager
from dataclasses import replace
from pathlib import Path
from types import FrameType
from typing import Any

from filelock import FileLock, Timeout

from spridge_exp.data.base import SOURCES
from spridge_exp.experiment import duration, fingerprint, ownership
from spridge_exp.experiment.launch import Launcher
from spridge_exp.experiment.setups import measure
from spridge_exp.fitters.base import FITTERS
from spridge_exp.results import records
from spridge_exp.results.records import Inputs, Plan, PlannedJob, read_outcome, read_plan, shown

_PATIENCE_SECONDS = 3
_LATER = {"noise": None, "calibration": "auto", "family": "gaussian", "shared_shape": True}


def run(folder: Path, plan: Plan, prepare: Callable[[list[PlannedJob]], Launcher]) -> int:
    """Run the jobs of `plan` that have not yet succeeded in `folder`. Return the exit code.

    `prepare` makes the launcher for those jobs.
    """
    tracking, is_new = plan.jobs[0].config["tracking"], _adopt(folder, plan) is plan
    pending = plan.jobs if is_new else _pending(folder, plan)
    launcher = prepare(pending or plan.jobs[:1])
    if is_new:  # before the lock, so that a refusal leaves nothing in the user's folder
        _check_files(folder, pending, launcher, is_new)
    with chdir(launcher.directory):
        sizes = measure(pending, launcher.is_local)
    folder.mkdir(parents=True, exist_ok=True)
    with _exclusive(folder):
        plan = _adopt(folder, plan)
        pending = _pending(folder, plan)
        plan, inputs = _begin(folder, plan, pending, launcher)
        if launcher.is_local:
            sys.stderr.writelines(f"{line}\n" for line in duration.forecasts(pending, sizes))
        with _interruptible(launcher) as signals:
            launcher.start(pending, sizes, inputs)
            # rich, pandas, MLflow and matplotlib load from here on, while the workers are busy.
            from spridge_exp.experiment.progress import Progress

            with Progress(folder, pending, sizes) as progress:
                from spridge_exp.experiment.ledger import Ledger
                from spridge_exp.report.page import warm_up

                with Ledger(folder, plan, tracking) as ledger:
                    if launcher.is_running() and not launcher.is_in_process:
                        warm_up()
                    for job, cause in launcher.as_they_end():
                        progress.end(job, ledger.end(job, cause))
                    progress.stop()
                    succeeded = ledger.conclude(not signals, launcher.refusals())
    if signals:
        return 128 + signals[0]
    launcher.hooks.end(launcher.last)
    return int(not succeeded)


def report(folder: Path) -> int:
    """Sum up and log what `folder` holds. Return the exit code."""
    from spridge_exp.experiment.ledger import Ledger

    plan = read_plan(folder)
    with _exclusive(folder := folder.resolve()):
        ownership.begin_lists(folder, plan)
        ownership.check_summary(folder, is_new=False)
        with Ledger(folder, plan, tracking=True) as ledger:
            ledger.conclude(with_report=True)
    return int(bool(ledger.problems))


def _begin(
    folder: Path, plan: Plan, pending: list[PlannedJob], launcher: Launcher
) -> tuple[Plan, Inputs]:
    """Refuse what would lose a file or mix data. Then record the plan, and make room for jobs."""
    ownership.begin_lists(folder, plan)
    _check_files(folder, pending, launcher, is_new=False)
    with chdir(launcher.directory):
        inputs = fingerprint.take(plan.jobs, plan.inputs)
    recorded = fingerprint.reconcile(plan, pending, inputs)
    launcher.hooks.start()
    directory = os.path.relpath(launcher.directory, folder)
    records.write_record(folder, plan := replace(plan, directory=directory, inputs=recorded))
    if done := len(plan.jobs) - len(pending):
        print(f"{done} of {len(plan.jobs)} jobs had already finished in {shown(folder)}.")
    ownership.remove_staging(folder)
    for job in pending:
        _clear(folder / job.folder)
    return plan, inputs


def _check_files(folder: Path, jobs: list[PlannedJob], launcher: Launcher, is_new: bool) -> None:
    ownership.check_summary(folder, is_new)
    for job in jobs:
        _, saved_in, logs = launcher.jobs[job.number]
        ownership.check_job(folder / job.folder, job, saved_in, logs, is_new)


def _adopt(folder: Path, plan: Plan) -> Plan:
    """The same command into the same folder goes on with it. Another would overwrite results."""
    if not os.path.lexists(folder / records.PLAN):
        return plan
    stored = read_plan(folder)
    if _substance(stored) != _substance(plan):
        raise FileExistsError(
            f"{shown(folder)} holds the results of other settings. Choose another "
            f"hydra.{'sweep' if plan.is_sweep else 'run'}.dir, or delete that folder."
        )
    return stored


def _substance(plan: Plan) -> list[tuple[str, dict[str, object]]]:
    """What decides the results. A stored plan lacks the settings that came after it."""
    substance = []
    for job in plan.jobs:
        config: dict[str, Any] = job.config | {"tracking": None}
        config["model"] = _LATER | config["model"]
        for registry in (SOURCES, FITTERS):
            if plugin := registry.get(config[registry.key]["name"]):
                config[registry.key] = plugin.defaults() | config[registry.key]
        substance.append((job.folder, config))
    return substance


def _pending(folder: Path, plan: Plan) -> list[PlannedJob]:
    outcomes = ((job, read_outcome(folder / job.folder)) for job in plan.jobs)
    return [job for job, outcome in outcomes if outcome is None or outcome.error is not None]


def _clear(folder: Path) -> None:
    """Remove what an earlier attempt at a job left."""
    failed = read_outcome(folder)
    ownership.require_own(folder, files := failed.files if failed else [])
    for name in (records.OUTCOME, records.PROGRESS, *files):
        (folder / name).unlink(missing_ok=True)
    ownership.remove_staging(folder)


@contextmanager
def _exclusive(folder: Path) -> Iterator[None]:
    ownership.check_lock(folder)
    try:
        held = FileLock(folder / ownership.LOCK).acquire(blocking=False)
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
