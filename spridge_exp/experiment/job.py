"""One job, in a worker: load, fit, score, and write the job's folder. It never touches MLflow."""

import platform
import shutil
import tempfile
import time
import traceback
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from threadpoolctl import threadpool_limits

from spridge_exp import FitWarning, SpatialRidge
from spridge_exp.baselines import fit_cv, fit_oracle
from spridge_exp.data.dataset import Dataset
from spridge_exp.experiment import metrics
from spridge_exp.experiment.records import (
    PROGRESS,
    Outcome,
    PlannedJob,
    describe,
    write_csv,
    write_record,
)
from spridge_exp.experiment.settings import Setup, read_setup
from spridge_exp.priors.registry import discover

_LIBRARIES = ("spridge_exp", "numpy", "scipy", "scikit-learn", "hydra-core")


@dataclass
class _Collected:
    """What a job has so far."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    trace: list[dict[str, Any]] = field(default_factory=list)
    parameters: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tracebacks: list[str] = field(default_factory=list)


def run_job(job: PlannedJob, folder: Path, is_large: bool) -> None:
    """Run a job into `folder`. An error becomes its outcome, unless that cannot be written."""
    started, collected, error = time.time(), _Collected(), None
    # Files move into place together, so the folder never holds half of a job.
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as name:
        staging = Path(name)
        try:
            setup = read_setup(job.config)
            # The count of threads changes the last bits, so it follows from the job alone.
            with threadpool_limits(None if is_large else 1), warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)  # the rows count them instead
                for replicate in range(setup.replicates):
                    _run_replicate(job, setup, replicate, staging, collected, is_large)
                    with (folder / PROGRESS).open("ab") as progress:
                        progress.write(b".")
            if all(row["error"] for row in collected.rows):
                error = collected.rows[0]["error"]
        except (Exception, SystemExit) as failure:
            error = describe(failure)
            collected.tracebacks.append(traceback.format_exc())
        _write_files(job, staging, collected)
        files = sorted(path.relative_to(staging) for path in staging.rglob("*") if path.is_file())
        for file in files:
            (folder / file).parent.mkdir(exist_ok=True)
            shutil.move(staging / file, folder / file)
    outcome = Outcome(
        error=error,
        parameters=collected.parameters,
        notes=collected.notes,
        files=[file.as_posix() for file in files],
        versions=_versions(job),
        started=started,
    )
    write_record(folder, outcome)
    (folder / PROGRESS).unlink(missing_ok=True)


def _run_replicate(
    job: PlannedJob, setup: Setup, replicate: int, staging: Path, into: _Collected, is_large: bool
) -> None:
    row: dict[str, Any] = {"job": job.number, "prior": setup.prior_name, "fitter": setup.fitter}
    row |= job.swept | {"replicate": replicate}
    if setup.fitter == "cv":
        row["prior"] = "ridge"
    try:
        dataset = setup.source.load(setup.seed, replicate)
        row["n"], row["d"] = len(dataset.y_train), dataset.X_train.shape[1]
        if dataset.truth:
            row |= metrics.true_values(dataset.truth)
        into.notes = list(dataset.notes)
        start = time.perf_counter()
        model = _fit(setup, dataset, is_large)
        seconds = time.perf_counter() - start
        estimates = metrics.estimates(model)
        row |= estimates | metrics.evaluate(model, dataset) | {"seconds": seconds, "error": ""}
    except Exception as failure:
        into.rows.append(row | {"converged": False, "at_bounds": "", "error": describe(failure)})
        into.tracebacks.append(f"Replicate {replicate}\n{traceback.format_exc()}")
        return
    into.rows.append(row)
    if setup.fitter == "em":
        into.trace += [
            {"replicate": replicate, "iteration": step, "log_evidence": value, "seconds": elapsed}
            for step, (value, elapsed) in enumerate(
                zip(model.trace_.tolist(), model.trace_seconds_.tolist(), strict=True)
            )
        ]
    if not into.parameters:  # the first fit that worked stands for the job
        into.parameters = list(estimates)
        _write_coefficients(staging / "coefficients.csv", model, dataset)
        if not dataset.truth:
            from spridge_exp.experiment.products import predict_test, write_products

            write_products(staging, dataset, model)
            if clipped := predict_test(dataset, model)[2]:
                into.notes.append(f"{job.name}: {clipped} predictions below zero were clipped.")


def _fit(setup: Setup, dataset: Dataset, is_large: bool) -> SpatialRidge:
    template = SpatialRidge(
        prior=setup.prior,
        sites=dataset.sites,
        unpenalized=list(dataset.unpenalized) or None,
        verbose="auto" if is_large else False,
        **setup.model,
    )
    X, y = dataset.X_train, dataset.y_train
    if setup.fitter == "cv":
        return fit_cv(template, X, y, setup.folds, contiguous=dataset.time_ordered, seed=setup.seed)
    if setup.fitter == "oracle" and dataset.truth:
        return fit_oracle(template, X, y, dataset.truth.coef)
    return template.fit_statistics(dataset.statistics) if dataset.statistics else template.fit(X, y)


def _write_coefficients(path: Path, model: SpatialRidge, dataset: Dataset) -> None:
    sites = dataset.sites
    if sites.latlon is not None:
        columns = dict(zip(("lat", "lon"), sites.latlon.T, strict=True))
    else:
        columns = dict(zip(("x", "y", "z"), sites.coords.T, strict=False))
    columns["coef"] = np.delete(model.coef_, dataset.unpenalized)
    columns["coef_std"] = np.delete(model.coef_std_, dataset.unpenalized)
    if dataset.truth:
        columns["true_coef"] = dataset.truth.coef
    rows = np.column_stack(list(columns.values())).tolist()
    write_csv(path, (dict(zip(columns, row, strict=True)) for row in rows))


def _write_files(job: PlannedJob, staging: Path, collected: _Collected) -> None:
    config = yaml.safe_dump(job.config, sort_keys=False, allow_unicode=True)
    (staging / "config.yaml").write_text(config, encoding="utf-8")
    for name, rows in {"results.csv": collected.rows, "trace.csv": collected.trace}.items():
        if rows:
            write_csv(staging / name, rows)
    if collected.tracebacks:
        (staging / "errors.txt").write_text("\n".join(collected.tracebacks), encoding="utf-8")


def _versions(job: PlannedJob) -> dict[str, str]:
    used = (job.config["prior"]["name"], job.config["data"].get("truth"))
    packages = [plugin.package for name, plugin in discover().priors.items() if name in used]
    versions = {"python": platform.python_version()}
    for package in (*_LIBRARIES, *packages):
        with suppress(ImportError):  # a plugin without package metadata
            versions[package] = version(package)
    return versions
