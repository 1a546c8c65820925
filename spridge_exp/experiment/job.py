"""One job, in a worker: load, fit, score, and write the job's folder. It never touches MLflow."""

import platform
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml
from threadpoolctl import threadpool_limits

from spridge_exp.data.base import SOURCES, Dataset
from spridge_exp.estimator.held_out import TooFewRows, calibrate
from spridge_exp.estimator.spatial_ridge import FitWarning, SpatialRidge
from spridge_exp.experiment import fingerprint, ownership, scores
from spridge_exp.experiment.setups import Setup, read_setup
from spridge_exp.fitters.base import FITTERS, Training
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.priors.base import PRIORS, words_of
from spridge_exp.results import records
from spridge_exp.results.coefficients import write_coefficients
from spridge_exp.results.predictions import predict_rows
from spridge_exp.results.records import PROGRESS, Inputs, Outcome, PlannedJob, describe

_BLOCKS = 8  # of model.calibration=auto
_LIBRARIES = ("spridge_exp", "numpy", "scipy", "scikit-learn", "hydra-core")


@dataclass
class _Collected:
    """What a job has so far."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    trace: list[dict[str, Any]] = field(default_factory=list)
    parameters: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tracebacks: list[str] = field(default_factory=list)


def run_job(job: PlannedJob, folder: Path, is_large: bool, inputs: Inputs) -> Outcome:
    """Run a job into `folder`. An error becomes its outcome, unless that cannot be written."""
    started, collected, error = time.time(), _Collected(), None
    ownership.check_bookkeeping(folder)  # the job may have waited for hours
    (folder / PROGRESS).unlink(missing_ok=True)  # Slurm may have queued the job again
    # Files move into place together, so the folder never holds half of a job.
    with ownership.staging_folder(folder) as staging:
        try:
            setup = read_setup(job.config)
            # The count of threads changes the last bits, so it follows from the job alone.
            with threadpool_limits(None if is_large else 1), warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)  # the rows count them instead
                for replicate in range(setup.replicates):
                    _run_replicate(job, setup, replicate, staging, collected, is_large, inputs)
                    with (folder / PROGRESS).open("ab") as progress:
                        progress.write(b".")
            if all(row["error"] for row in collected.rows):
                error = collected.rows[0]["error"]
        except (Exception, SystemExit) as failure:
            error = describe(failure)
            collected.tracebacks.append(traceback.format_exc())
        _write_files(job, staging, collected)
        names = ownership.publish(staging, folder)
    notes = list(dict.fromkeys(collected.notes))  # replicates repeat them
    outcome = Outcome(error, collected.parameters, notes, names, _versions(job), started)
    ownership.check_bookkeeping(folder)
    records.write_record(folder, outcome)
    (folder / PROGRESS).unlink(missing_ok=True)
    return outcome


def _run_replicate(
    job: PlannedJob,
    setup: Setup,
    replicate: int,
    staging: Path,
    into: _Collected,
    is_large: bool,
    inputs: Inputs,
) -> None:
    row: dict[str, Any] = {"job": job.number}
    row |= {key: job.config[key]["name"] for key in ("prior", "fitter")}
    row |= job.swept | {"replicate": replicate}
    if not setup.fitter.uses_prior:
        row["prior"] = setup.fitter.prior_label
    try:
        dataset = setup.source.load(setup.seed, replicate)
        fingerprint.require_unchanged(job, inputs)
        row["n"], row["d"] = len(dataset.y_train), dataset.X_train.shape[1]
        if dataset.truth:
            row |= scores.true_values(dataset.truth)
        into.notes = into.notes or list(dataset.notes)
        if setup.fitter.uses_prior and (terms := setup.terms(dataset.terms)):
            row["prior"] = row["prior"] if any(term.prior is None for term in terms) else "terms"
            priors = (f"{term.name} has {term.prior or setup.prior}" for term in terms)
            into.notes.append(f"{job.name}: of the terms, {', '.join(priors)}.")
        start = time.perf_counter()
        fitted = _fit(setup, dataset, is_large)
        seconds = time.perf_counter() - start
        into.notes += [f"{job.name}: {note}" for note in _calibrate(setup, dataset, fitted)]
        wave_height = bool(dataset.origin and dataset.origin.wave_height)
        predicted, clipped = predict_rows(fitted, dataset.X_test, wave_height)
        estimates = scores.estimates(fitted)
        row |= estimates | scores.evaluate(fitted, dataset, predicted)
    except fingerprint.InputChanged:
        raise  # the job as a whole must run again
    except Exception as failure:
        into.rows.append(row | {"converged": False, "at_bounds": "", "error": describe(failure)})
        into.tracebacks.append(f"Replicate {replicate}\n{traceback.format_exc()}")
        return
    into.rows.append(row | {"seconds": seconds, "error": ""})
    if isinstance(fitted.model, SpatialRidge):
        into.notes += [f"{job.name}: {note}" for note in fitted.get("notes_", ())]
    if setup.fitter.maximises_evidence:
        steps = zip(fitted.model.trace_.tolist(), fitted.model.trace_seconds_.tolist(), strict=True)
        into.trace += [
            {"replicate": replicate, "iteration": step, "log_evidence": value, "seconds": elapsed}
            for step, (value, elapsed) in enumerate(steps)
        ]
    if into.parameters:  # the first fit that worked stands for the job
        return
    into.parameters = list(estimates)
    if fitted.has_coef:
        write_coefficients(staging / "coefficients.csv", dataset, fitted)
    if not dataset.truth:
        # A simulation's workers do without pandas, xarray and matplotlib.
        from spridge_exp.report.job_figures import write_job_figures
        from spridge_exp.results.products import write_products

        pipeline = write_products(staging, setup.source.describe(), dataset, fitted, predicted)
        snapshot = dataset.origin.snapshot if dataset.origin else None
        write_job_figures(staging, pipeline, snapshot, (dataset, fitted))
        if clipped:
            into.notes.append(f"{job.name}: {clipped} predictions below zero were clipped.")
        if not (staging / "model.spridge").exists():
            into.notes.append(f"{job.name}: the model is no SpatialRidge, so it was not saved.")


def _fit(setup: Setup, dataset: Dataset, is_large: bool) -> Fitted:
    model = SpatialRidge(setup.prior.__sklearn_clone__(), dataset.sites, **setup.model)
    model.set_params(unpenalized=list(dataset.unpenalized) or None, verbose=is_large and "auto")
    model.set_params(terms=setup.terms(dataset.terms))
    coef = dataset.truth.coef if setup.fitter.needs_truth and dataset.truth else None
    rows = dataset.X_train, dataset.y_train, dataset.sites
    known = {name: getattr(dataset, name) for name in ("statistics", "times", "sample_weight")}
    training = Training(*rows, model, setup.seed, dataset.time_ordered, coef, **known)
    return Fitted(setup.fitter.fit(training), dataset.X_train.shape[1])


def _calibrate(setup: Setup, dataset: Dataset, fitted: Fitted) -> Iterator[str]:
    """After the fit, so that it serves every fitter that gives a SpatialRidge. Yields notes."""
    if setup.model["noise"] and not fitted.get("noise"):
        yield f"the fitter does not use model.noise={setup.model['noise']}."
    if (blocks := setup.calibration) is None:
        return
    if type(fitted.model) is not SpatialRidge:
        if blocks != "auto":
            yield "the model is no SpatialRidge, so it was not calibrated."
        return
    rows = dataset.X_train, dataset.y_train, dataset.sample_weight, dataset.times
    try:
        calibrate(fitted.model, *rows, min(_BLOCKS, len(rows[1])) if blocks == "auto" else blocks)
    except TooFewRows as error:
        if blocks != "auto":
            raise
        yield f"the intervals are not calibrated: {error}"


def _write_files(job: PlannedJob, staging: Path, collected: _Collected) -> None:
    config = yaml.safe_dump(job.config, sort_keys=False, allow_unicode=True)
    (staging / "config.yaml").write_text(config, encoding="utf-8")
    for name, rows in {"results.csv": collected.rows, "trace.csv": collected.trace}.items():
        if rows:
            records.write_csv(staging / name, rows)
    if collected.tracebacks:
        (staging / "errors.txt").write_text("\n".join(collected.tracebacks), encoding="utf-8")


def _versions(job: PlannedJob) -> dict[str, str]:
    used = [(registry, job.config[registry.key]["name"]) for registry in (PRIORS, FITTERS, SOURCES)]
    terms = job.config["model"].get("terms") or {}
    named = [job.config["prior"], job.config["data"].get("truth"), *terms.values()]
    names = (str(each.get("name") if isinstance(each, dict) else each) for each in named)
    used += [(PRIORS, word) for name in names for word in words_of(name)]
    packages = [registry.packages[name] for registry, name in used if name in registry.packages]
    versions = {"python": platform.python_version()}
    for package in (*_LIBRARIES, *packages):
        with suppress(ImportError):  # a plugin without package metadata
            versions[package] = version(package)
    return versions
