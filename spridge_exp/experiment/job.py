"""A job runs in a worker: it loads, fits, scores, and writes its folder, but never MLflow."""

import platform
import shutil
import time
import traceback
import uuid
from contextlib import AbstractContextManager, chdir, nullcontext, suppress
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from spridge_exp.experiment import fingerprint, ownership
from spridge_exp.experiment.setups import Size, packages_of, read_setup
from spridge_exp.results import records
from spridge_exp.results.records import PROGRESS, Inputs, Outcome, PlannedJob, describe_error
from spridge_exp.support.words import distinct

_LIBRARIES = ("spridge_exp", "numpy", "scipy", "scikit-learn", "hydra-core")


@dataclass(frozen=True)
class Assignment:
    """An assignment holds all that a worker needs to run one job.

    Relative paths in the job's settings start from `directory`, and `inputs` is the fingerprint
    of what they name. The job may spread its replicates over `workers` processes. In joblib's
    pool, a large job uses as many BLAS `threads` as the parent has. If `original` is the folder
    of a job with the same results, those are copied and nothing is fitted.
    """

    job: PlannedJob
    size: Size
    inputs: Inputs
    directory: Path
    workers: int = 1
    threads: int | None = None
    original: Path | None = None


@dataclass(frozen=True)
class Task:
    """Hydra's launcher calls the task in a worker, once for each of these jobs."""

    assignments: dict[int, Assignment]

    def __call__(self, config: DictConfig) -> None:
        """Run the settings in the plan, which the parent has checked and a resume must keep."""
        hydra = HydraConfig.get()
        folder = Path(hydra.runtime.output_dir)
        if hydra.output_subdir is not None and folder / hydra.output_subdir == folder:
            (folder / "config.yaml").unlink()  # Hydra's copy stands where the job's own goes
        assignment = self.assignments[hydra.job.num]
        with chdir(folder if hydra.job.chdir else assignment.directory):
            outcome = run_job(assignment, folder, self.around_fits(assignment))
        if outcome.error:
            raise RuntimeError(outcome.error)  # so that callbacks see the job as failed

    def around_fits(self, assignment: Assignment) -> AbstractContextManager[object]:
        """Return the context in which the fits run. Some launchers need one."""
        return nullcontext()


def run_job(
    assignment: Assignment, folder: Path, around_fits: AbstractContextManager[object]
) -> Outcome:
    """Run a job into `folder`. An error becomes its outcome, unless that cannot be written."""
    started, progress = time.time(), folder / PROGRESS
    ownership.check_bookkeeping(folder)  # the job may have waited for hours
    # An earlier attempt may have been killed, or queued again by Slurm.
    progress.unlink(missing_ok=True)
    ownership.remove_staging(folder)
    # Files move into place together, so the folder never holds half of a job.
    with ownership.staging_folder(folder) as staging:
        if assignment.original:
            outcome = _copy(assignment.job, assignment.original, staging)
        else:
            outcome = _fit(assignment, staging, progress, around_fits)
        config = yaml.safe_dump(assignment.job.config, sort_keys=False, allow_unicode=True)
        (staging / "config.yaml").write_text(config, encoding="utf-8")
        files = ownership.publish(staging, folder)
    outcome = replace(outcome, files=files, started=started, ended=time.time(), id=uuid.uuid4().hex)
    ownership.check_bookkeeping(folder)
    records.write_record(folder, outcome)
    progress.unlink(missing_ok=True)
    return outcome


def _fit(
    assignment: Assignment,
    staging: Path,
    progress: Path,
    around_fits: AbstractContextManager[object],
) -> Outcome:
    """Make the fits of a job, write their files to `staging`, and return how they went."""
    # The parent imports this module too, and starts the workers sooner without scikit-learn.
    from spridge_exp.experiment.job_fits import Collected, Fits

    collected = Collected()
    with around_fits:
        try:
            job, inputs = _as_seen_from_here(assignment)
            setup, is_large = read_setup(job.config), assignment.size.is_large
            fits = Fits(job, setup, staging, progress, is_large, inputs, collected)
            fits.run(assignment.workers)
        except (Exception, SystemExit) as failure:
            collected.error = describe_error(failure)
            collected.tracebacks.append(traceback.format_exc())
    for name, rows in {"results.csv": collected.rows, "trace.csv": collected.trace}.items():
        if rows:
            records.write_csv(staging / name, rows)
    if collected.tracebacks:
        (staging / "errors.txt").write_text("\n".join(collected.tracebacks), encoding="utf-8")
    return Outcome(
        error=collected.error,
        parameters=collected.parameters,
        notes=distinct(collected.notes),  # replicates repeat them
        versions=_versions(assignment.job),
        pooled=collected.pooled,
        test_digest=collected.test_digest,
        time_ordered=collected.time_ordered,
        cautions=collected.cautions,
    )


def can_be_copied(folder: Path) -> bool:
    """Return whether the job in `folder` has succeeded, and all its files are as it wrote them."""
    outcome = records.read_outcome(folder)
    return bool(outcome and not outcome.error and ownership.is_intact(folder, outcome.files))


def _copy(job: PlannedJob, original: Path, staging: Path) -> Outcome:
    """Give a job the files and the outcome of a finished one, with its own number and settings."""
    outcome = records.read_outcome(original)
    if outcome is None:
        raise FileNotFoundError(f"The results in {original} are gone.")
    for name in outcome.files:
        (staging / name).parent.mkdir(exist_ok=True)
        shutil.copyfile(original / name, staging / name)
    of_prior = {key: value for key, value in job.swept.items() if key.startswith("prior.")}
    records.set_columns(staging / "results.csv", {"job": job.number} | of_prior)
    fitter = job.config["fitter"]["name"]
    note = f"fitter={fitter} ignores the prior, so jobs that differ only in that share their fits."
    return replace(outcome, notes=distinct([*outcome.notes, note]))


def _as_seen_from_here(assignment: Assignment) -> tuple[PlannedJob, Inputs]:
    """Return a job and its inputs, with absolute paths if hydra.job.chdir has moved the worker."""
    job, directory = assignment.job, assignment.directory
    if directory.samefile(Path.cwd()):
        return job, assignment.inputs
    absolute = {
        Path(pattern): str(directory / Path(pattern).expanduser())
        for pattern in fingerprint.patterns_of(job)
        if pattern in assignment.inputs or (directory / pattern).exists()
    }
    data = {key: _replaced(value, absolute) for key, value in job.config["data"].items()}
    data["name"] = job.config["data"]["name"]
    if isinstance(data.get("cache"), str):
        data["cache"] = str(directory / Path(data["cache"]).expanduser())
    inputs = {
        pattern: {str(directory / name): content for name, content in files.items()}
        for pattern, files in assignment.inputs.items()
    }
    return replace(job, config=job.config | {"data": data}), inputs


def _replaced(value: Any, paths: dict[Path, str]) -> Any:
    """Return a setting with each of the `paths` replaced, within lists and dictionaries too."""
    if isinstance(value, dict):
        return {key: _replaced(item, paths) for key, item in value.items()}
    if isinstance(value, list):
        return [_replaced(item, paths) for item in value]
    return paths.get(Path(value), value) if isinstance(value, str) else value


def _versions(job: PlannedJob) -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in dict.fromkeys([*_LIBRARIES, *packages_of(job.config)]):
        with suppress(ImportError):  # a plugin without package metadata
            versions[package] = version(package)
    return versions
