"""One job, in a worker: load, fit, score, and write the job's folder. It never touches MLflow."""

import platform
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

import yaml
from threadpoolctl import threadpool_limits

from spridge_exp.estimator.base import FitWarning
from spridge_exp.experiment import ownership
from spridge_exp.experiment.job_fits import Collected, Fits
from spridge_exp.experiment.setups import packages_of, read_setup
from spridge_exp.experiment.sharing import Board
from spridge_exp.results import records
from spridge_exp.results.records import PROGRESS, Inputs, Outcome, PlannedJob, describe

_LIBRARIES = ("spridge_exp", "numpy", "scipy", "scikit-learn", "hydra-core")


def run_job(
    job: PlannedJob, folder: Path, is_large: bool, inputs: Inputs, board: Board | None = None
) -> Outcome:
    """Run a job into `folder`. An error becomes its outcome, unless that cannot be written."""
    started, collected = time.time(), Collected()
    ownership.check_bookkeeping(folder)  # the job may have waited for hours
    (folder / PROGRESS).unlink(missing_ok=True)  # Slurm may have queued the job again
    # Files move into place together, so the folder never holds half of a job.
    with ownership.staging_folder(folder) as staging:
        try:
            setup = read_setup(job.config)
            with _fitting(is_large):
                for _ in Fits(job, setup, staging, is_large, inputs, collected).run(board):
                    with (folder / PROGRESS).open("ab") as progress:
                        progress.write(b".")
        except (Exception, SystemExit) as failure:
            collected.error = describe(failure)
            collected.tracebacks.append(traceback.format_exc())
        _write_files(job, staging, collected)
        names = ownership.publish(staging, folder)
    notes = list(dict.fromkeys(collected.notes))  # replicates repeat them
    outcome = Outcome(
        *(collected.error, collected.parameters, notes, names, _versions(job), started),
        pooled=collected.pooled,
        test_digest=collected.test_digest,
        time_ordered=collected.time_ordered,
    )
    ownership.check_bookkeeping(folder)
    records.write_record(folder, outcome)
    (folder / PROGRESS).unlink(missing_ok=True)
    return outcome


def help_with(board: Board) -> None:
    """Fit replicates of a job that runs in another worker."""
    fits = Fits(board.job, read_setup(board.job.config), board.folder, False, {}, Collected())
    with _fitting(is_large=False):
        for replicate in filter(board.take, board.tickets()):
            board.hand_in(replicate, fits.apart(replicate))


@contextmanager
def _fitting(is_large: bool) -> Iterator[None]:
    # The count of threads changes the last bits, so it follows from the job alone.
    with threadpool_limits(None if is_large else 1), warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the rows count them instead
        yield


def _write_files(job: PlannedJob, staging: Path, collected: Collected) -> None:
    config = yaml.safe_dump(job.config, sort_keys=False, allow_unicode=True)
    (staging / "config.yaml").write_text(config, encoding="utf-8")
    for name, rows in {"results.csv": collected.rows, "trace.csv": collected.trace}.items():
        if rows:
            records.write_csv(staging / name, rows)
    if collected.tracebacks:
        (staging / "errors.txt").write_text("\n".join(collected.tracebacks), encoding="utf-8")


def _versions(job: PlannedJob) -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in dict.fromkeys([*_LIBRARIES, *packages_of(job.config)]):
        with suppress(ImportError):  # a plugin without package metadata
            versions[package] = version(package)
    return versions
