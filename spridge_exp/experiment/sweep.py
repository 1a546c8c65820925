"""The parent process of a run or sweep checks, launches, logs jobs as they end, and sums up."""

import math
import os
import signal
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager
from dataclasses import replace
from importlib import import_module
from itertools import chain
from pathlib import Path
from types import FrameType

from filelock import FileLock, Timeout
from hydra.core.config_loader import ConfigLoader
from omegaconf import DictConfig, OmegaConf

from spridge_exp.data.base import SOURCES
from spridge_exp.experiment import fingerprint, ownership
from spridge_exp.experiment.job import Assignment, can_be_copied
from spridge_exp.experiment.launch import Dispatcher, Ended, HydraJob, InProcessDispatcher
from spridge_exp.experiment.setups import Size, forecast, measure
from spridge_exp.experiment.slurm import SlurmDispatcher, SubmititDispatcher
from spridge_exp.experiment.workers import JoblibDispatcher
from spridge_exp.fitters.base import FITTERS
from spridge_exp.results import records
from spridge_exp.results.records import (
    Inputs,
    Plan,
    PlannedJob,
    read_outcome,
    read_plan,
    shown_path,
)
from spridge_exp.support.system import path_from
from spridge_exp.support.types import Values

_PATIENCE_SECONDS = 3  # after this time, a second Ctrl-C ends the command at once
# Older plans lack these settings of `model`, and were run as with these values.
_LATER = {"noise": None, "calibration": "auto", "family": "gaussian", "shared_shape": True}
_DISPATCHERS: dict[str, type[Dispatcher]] = {
    "BasicLauncher": InProcessDispatcher,
    "JoblibLauncher": JoblibDispatcher,
    "LocalLauncher": SubmititDispatcher,
    "SlurmLauncher": SlurmDispatcher,
}


def dispatcher_for(jobs: dict[int, HydraJob], loader: ConfigLoader, directory: Path) -> Dispatcher:
    """Return the dispatcher that suits the launcher of these jobs."""
    target = next(iter(jobs.values())).config.hydra.launcher._target_
    return _DISPATCHERS.get(target.rpartition(".")[2], Dispatcher)(jobs, loader, directory)


def run(
    folder: Path,
    plan: Plan,
    prepare: Callable[[list[PlannedJob]], Dispatcher],
    config: DictConfig | None = None,
    earlier_inputs: Inputs | None = None,
) -> int:
    """Run the jobs of `plan` that have not yet succeeded in `folder`, and return the exit code.

    `prepare` makes the dispatcher for those jobs. A new sweep saves `config` as multirun.yaml. A
    job that is repeated warns if its data differs from `earlier_inputs`.
    """
    tracking = plan.jobs[0].config["tracking"]
    is_new = _adopt(folder, plan) is plan
    pending = plan.jobs if is_new else _pending(folder, plan)
    dispatcher = prepare(pending or plan.jobs[:1])
    saves_config = is_new and plan.is_sweep and config is not None
    if is_new:  # before the lock, so that a refusal leaves nothing in the user's folder
        _check_files(folder, pending, dispatcher, is_new)
        ownership.require_own(folder, [ownership.MULTIRUN] if saves_config else [], is_new)
    sizes = _measure(pending, dispatcher)
    patterns = {}
    for job in plan.jobs:
        with dispatcher.as_in_job(job):
            patterns[job.number] = fingerprint.patterns_of(job)
    if earlier_inputs:
        fingerprint.warn_of_changes(set().union(*patterns.values()), earlier_inputs)

    folder.mkdir(parents=True, exist_ok=True)
    with _exclusive(folder):
        plan = _adopt(folder, plan)
        pending = _pending(folder, plan)
        plan, inputs = _begin(folder, plan, pending, dispatcher, patterns)
        if saves_config:
            with ownership.staging_folder(folder) as staging:
                OmegaConf.save(config, staging / ownership.MULTIRUN)
                ownership.publish(staging, folder)
        assignments = [
            Assignment(
                job,
                sizes[job.number],
                fingerprint.select(inputs, patterns[job.number]),
                dispatcher.directory,
                original=None if job.same_as is None else folder / plan.jobs[job.same_as].folder,
            )
            for job in pending
        ]
        to_fit = [each for each in assignments if not each.original]
        to_copy = [each for each in assignments if each.original]
        fits = {each.job.number: each.size.fits for each in to_fit}
        if dispatcher.is_local:
            forecast([each.job for each in to_fit], sizes)
        with _interruptible(dispatcher) as signals:
            dispatcher.start(to_fit)
            ended = chain(dispatcher.as_they_end(), _copies(to_copy, dispatcher))
            # rich, pandas and MLflow load from here on, while the workers are busy.
            from spridge_exp.experiment.recorder import Recorder
            from spridge_exp.experiment.terminal import Progress

            with (
                Progress(folder, pending, fits) as progress,
                Recorder(folder, plan, tracking) as recorder,
            ):
                for count, (job, cause) in enumerate(ended, 1):
                    progress.end(job, recorder.end(job, cause))
                    if count == len(to_fit) - 1:  # a core is free while the last job runs
                        import_module("spridge_exp.report.sweep_plots")
                progress.stop()
                succeeded = recorder.conclude(not signals, dispatcher.refusals)
    if signals:
        return 128 + signals[0]
    dispatcher.call_end_callbacks()
    return int(not succeeded)


def report(folder: Path) -> int:
    """Sum up and log what `folder` holds, and return the exit code."""
    from spridge_exp.experiment.recorder import Recorder

    plan = read_plan(folder)
    folder = folder.resolve()
    with _exclusive(folder):
        ownership.begin_lists(folder, plan)
        ownership.check_summary(folder, is_new=False)
        with Recorder(folder, plan, tracking=True) as recorder:
            recorder.conclude(with_report=True)
    return int(bool(recorder.problems))


def _copies(assignments: list[Assignment], dispatcher: Dispatcher) -> Iterator[Ended]:
    """Give each job the results of its original, once no job is running, and yield it.

    A failure is never copied, as its cause may not be the fit's. Jobs that find nothing to copy
    are launched as any others.
    """
    to_fit = []
    for assignment in assignments:
        if dispatcher.is_stopped:
            return
        if assignment.original and can_be_copied(assignment.original):
            yield dispatcher.run_here(assignment)
        else:
            to_fit.append(replace(assignment, original=None))
    if to_fit:
        dispatcher.start(to_fit)
        yield from dispatcher.as_they_end()


def _measure(jobs: list[PlannedJob], dispatcher: Dispatcher) -> dict[int, Size]:
    """Check and size the jobs. Those with the same environment share the checks of their data."""
    groups = defaultdict(list)
    for job in jobs:
        groups[str(dispatcher.jobs[job.number].environment)].append(job)
    sizes: dict[int, Size] = {}
    for group in groups.values():
        with dispatcher.as_in_job(group[0]):
            sizes |= measure(group, dispatcher.is_local)
    return sizes


def _begin(
    folder: Path,
    plan: Plan,
    pending: list[PlannedJob],
    dispatcher: Dispatcher,
    patterns: dict[int, set[str]],
) -> tuple[Plan, Inputs]:
    """Refuse what would lose a file or mix data. Then record the plan, and make room for jobs."""
    ownership.begin_lists(folder, plan)
    _check_files(folder, pending, dispatcher, is_new=False)
    finished = patterns.keys() - {job.number for job in pending}
    used = set().union(*(patterns[number] for number in finished))
    needed = set().union(*(patterns[job.number] for job in pending))
    with chdir(dispatcher.directory):
        inputs = fingerprint.take(used | needed, plan.inputs)
    recorded = fingerprint.reconcile(plan, inputs, used, needed) if finished else inputs
    dispatcher.call_start_callbacks()
    plan = replace(plan, directory=path_from(folder, dispatcher.directory), inputs=recorded)
    records.write_record(folder, plan)
    if finished:
        print(
            f"{len(finished)} of {len(plan.jobs)} jobs had already finished "
            f"in {shown_path(folder)}."
        )
    ownership.remove_staging(folder)
    for job in pending:
        _clear(folder / job.folder)
    return plan, inputs


def _check_files(
    folder: Path, jobs: list[PlannedJob], dispatcher: Dispatcher, is_new: bool
) -> None:
    ownership.check_summary(folder, is_new)
    for job in jobs:
        hydra_job = dispatcher.jobs[job.number]
        hydra_folder = hydra_job.config.hydra.output_subdir
        ownership.check_job(folder / job.folder, job, hydra_folder, hydra_job.logs, is_new)


def _adopt(folder: Path, plan: Plan) -> Plan:
    """Return the plan to follow. The same command goes on with a folder, and another is refused."""
    if not os.path.lexists(folder / records.PLAN):
        return plan
    stored = read_plan(folder)
    if _substance(stored) != _substance(plan):
        raise FileExistsError(
            f"{shown_path(folder)} holds the results of other settings. Choose another "
            f"hydra.{'sweep' if plan.is_sweep else 'run'}.dir, or delete that folder."
        )
    return stored


def _substance(plan: Plan) -> list[tuple[str, dict[str, object]]]:
    """Return what decides the results, with the defaults of settings that came after the plan."""
    substance = []
    for job in plan.jobs:
        config: Values = job.config | {"tracking": None}
        config["model"] = _LATER | config["model"]
        for registry in (SOURCES, FITTERS):
            node = config[registry.key]
            if registry.get(node["name"]):
                config[registry.key] = registry.defaults(node["name"]) | node
        substance.append((job.folder, config))
    return substance


def _pending(folder: Path, plan: Plan) -> list[PlannedJob]:
    outcomes = ((job, read_outcome(folder / job.folder)) for job in plan.jobs)
    return [job for job, outcome in outcomes if outcome is None or outcome.error is not None]


def _clear(folder: Path) -> None:
    """Remove what an earlier attempt at a job left."""
    failed = read_outcome(folder)
    files = failed.files if failed else []
    ownership.require_own(folder, files)
    for name in (records.OUTCOME, records.PROGRESS, *files):
        (folder / name).unlink(missing_ok=True)


@contextmanager
def _exclusive(folder: Path) -> Iterator[None]:
    ownership.check_lock(folder)
    try:
        lock = FileLock(folder / ownership.LOCK).acquire(blocking=False)
    except Timeout:
        raise ValueError(
            f"{shown_path(folder)} is in use by a sweep that is still running."
        ) from None
    with lock:
        yield


@contextmanager
def _interruptible(dispatcher: Dispatcher) -> Iterator[list[int]]:
    """Let Ctrl-C and SIGTERM stop the jobs, and yield the list that receives the signal.

    The first signal only stops the jobs, so that it cannot land halfway through a write to MLflow.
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
            dispatcher.stop()

    previous = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        dispatcher.close()
        for number, handler in previous.items():
            signal.signal(number, handler)
