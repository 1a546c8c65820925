"""All the fits of a job, over its replicates or its folds, and what they leave behind."""

import hashlib
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from spridge_exp.data.base import Dataset
from spridge_exp.data.folding import FoldedSource
from spridge_exp.estimator.base import FitWarning
from spridge_exp.experiment import fingerprint, fitting, scores
from spridge_exp.experiment.families import for_family
from spridge_exp.experiment.setups import Setup, read_setup
from spridge_exp.fitters.fitted import Fitted, FittedTargets
from spridge_exp.results.coefficients import write_coefficients
from spridge_exp.results.predictions import Columns, predict_rows
from spridge_exp.results.records import Inputs, PlannedJob, describe

_Tested = tuple[Dataset, Fitted, Columns, int]  # with the number of predictions that were clipped


@dataclass
class Collected:
    """What a job has so far."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    trace: list[dict[str, Any]] = field(default_factory=list)
    parameters: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tracebacks: list[str] = field(default_factory=list)
    error: str | None = None
    pooled: dict[str, float] | None = None
    test_digest: str | None = None
    time_ordered: bool = False


def run_fits(
    job: PlannedJob,
    staging: Path,
    is_large: bool,
    inputs: Inputs,
    collected: Collected,
    workers: int = 1,
) -> Iterator[None]:
    """Run the fits of a job into `collected` and `staging`, and yield once for each fit."""
    fits = Fits(job, read_setup(job.config), staging, is_large, inputs, collected)
    with _fit_context(is_large):
        yield from fits.run(workers=workers)


@contextmanager
def _fit_context(is_large: bool) -> Iterator[None]:
    # The count of threads changes the last bits, so it follows from the job alone.
    with threadpool_limits(None if is_large else 1), warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the rows count them instead
        yield


@dataclass(frozen=True)
class Fits:
    job: PlannedJob
    setup: Setup
    staging: Path
    is_large: bool
    inputs: Inputs
    into: Collected

    def run(self, board: object = None, workers: int = 1) -> Iterator[None]:
        """Yields after each fit."""
        source, into = self.setup.source, self.into
        if isinstance(source, FoldedSource) and source.folds:
            yield from self._folds(source)
            return
        for replicate in range(self.setup.replicates):
            if workers > 1 and into.parameters:
                yield from self._spread(range(replicate, self.setup.replicates), workers)
                break
            tested = self._attempt(partial(self._load, replicate), {"replicate": replicate})
            if tested and not into.parameters:  # the first fit that worked stands for the job
                self._keep(*tested)
            yield
        if all(row["error"] for row in into.rows):
            into.error = into.rows[0]["error"]

    def _spread(self, replicates: range, workers: int) -> Iterator[None]:
        chunks = np.array_split(replicates, min(2 * workers, len(replicates)))
        blank = replace(self, into=Collected())
        tasks = (delayed(blank._chunk)(chunk.tolist()) for chunk in chunks)
        parts = Parallel(n_jobs=workers, return_as="generator")(tasks)
        for chunk, part in zip(chunks, parts, strict=True):
            for name in ("rows", "trace", "notes", "tracebacks"):
                getattr(self.into, name).extend(getattr(part, name))
            yield from [None] * len(chunk)

    def _chunk(self, replicates: list[int]) -> Collected:
        alone = replace(self, into=Collected())
        with _fit_context(is_large=False):
            for replicate in replicates:
                alone._attempt(partial(alone._load, replicate), {"replicate": replicate})
        return alone.into

    def _folds(self, source: FoldedSource) -> Iterator[None]:
        """Scores of some folds could not be set beside those of all, so each must work."""
        into, seed = self.into, self.setup.seed
        whole, parts, held, clipped, into.pooled = self._load(0), [], [], 0, {}
        for replicate, fold in enumerate(source.divide(whole, seed)):
            place = {"repeat": fold.repeat, "fold": fold.number}
            which = {"replicate": replicate, **place, "n_test": len(fold.rows)}
            if not (
                tested := self._attempt(partial(source.hold_out, whole, fold.rows, seed), which)
            ):
                into.error = f"Fold {fold.number} of repeat {fold.repeat}: {into.rows[-1]['error']}"
                return
            parts.append(tested[2] | {k: np.full(len(fold.rows), v) for k, v in place.items()})
            held.append(fold.rows)
            clipped += tested[3]
            yield
        rows = np.concatenate(held)
        predicted = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        if whole.targets:
            each = scores.of_each_target(predicted, whole.y_train[rows], self.setup.family)
        else:
            each = [scores.of_real_data(predicted, whole.y_train[rows], self.setup.family)]
        into.pooled = scores.mean_over_targets(each)
        fitted = self._fit(whole)[0]
        into.notes.append(f"{self.job.name}: the fit to all rows has {scores.in_words(fitted)}.")
        order = np.lexsort([rows, predicted["repeat"]])
        self._keep(whole, fitted, {k: v[order] for k, v in predicted.items()}, clipped, rows[order])
        yield

    def _load(self, replicate: int) -> Dataset:
        dataset = for_family(self.setup.source.load(self.setup.seed, replicate), self.setup.family)
        self.into.notes = self.into.notes or list(dataset.notes)
        self.into.time_ordered = dataset.time_ordered
        return dataset

    def _fit(self, dataset: Dataset) -> tuple[Fitted, float]:
        fitted, seconds, notes = fitting.fit(self.setup, dataset, self.is_large)
        self.into.notes += [f"{self.job.name}: {note}" for note in notes]
        return fitted, seconds

    def _attempt(self, load: Callable[[], Dataset], which: dict[str, int]) -> _Tested | None:
        """Add the rows of one fit, whether or not it works."""
        job, fitter, into = self.job, self.setup.fitter, self.into
        row: dict[str, Any] = {"job": job.number}
        row |= {key: job.config[key]["name"] for key in ("prior", "fitter")} | job.swept | which
        if not fitter.uses_prior:
            row["prior"] = fitter.prior_label
        try:
            dataset = load()
            fingerprint.require_unchanged(job, self.inputs)
            self._describe(dataset, row)
            fitted, seconds = self._fit(dataset)
            wave_height = bool(dataset.origin and dataset.origin.wave_height)
            predicted, clipped = predict_rows(fitted, dataset.X_test, wave_height)
            if dataset.targets and len(dataset.y_test):  # what a map of skill sets them against
                means = np.nanmean(dataset.y_train, axis=0)
                predicted["baseline"] = np.broadcast_to(means, dataset.y_test.shape)
            each = scores.evaluate(fitted, dataset, predicted, self.setup.family)
        except fingerprint.InputChanged:
            raise  # the job as a whole must run again
        except Exception as failure:
            into.rows.append(
                row | {"converged": False, "at_bounds": "", "error": describe(failure)}
            )
            into.tracebacks.append(f"Replicate {which['replicate']}\n{traceback.format_exc()}")
            return None
        into.rows += [row | own | {"seconds": seconds, "error": ""} for own in each]
        if fitter.maximises_evidence and fitted.get("trace_") is not None:
            steps = zip(
                fitted.model.trace_.tolist(), fitted.model.trace_seconds_.tolist(), strict=True
            )
            into.trace += [
                {"replicate": which["replicate"], "iteration": i, "log_evidence": v, "seconds": s}
                for i, (v, s) in enumerate(steps)
            ]
        return dataset, fitted, predicted, clipped

    def _describe(self, dataset: Dataset, row: dict[str, Any]) -> None:
        setup, into = self.setup, self.into
        row["n"], row["d"] = len(dataset.y_train), dataset.X_train.shape[1]
        if dataset.truth:
            row |= scores.true_values(dataset.truth)
        elif len(dataset.y_test):
            tested = (into.test_digest or "").encode() + dataset.y_test.tobytes()
            into.test_digest = hashlib.sha256(tested).hexdigest()
        if setup.fitter.uses_prior and (terms := setup.terms(dataset.terms)):
            row["prior"] = row["prior"] if any(term.prior is None for term in terms) else "terms"
            priors = (f"{term.name} has {term.prior or setup.prior}" for term in terms)
            into.notes.append(f"{self.job.name}: of the terms, {', '.join(priors)}.")

    def _keep(
        self,
        dataset: Dataset,
        fitted: Fitted,
        predicted: Columns,
        clipped: int,
        out_of_fold: np.ndarray | None = None,
    ) -> None:
        name, into, staging = self.job.name, self.into, self.staging
        each = fitted.each if isinstance(fitted, FittedTargets) else [fitted]
        into.parameters = list(scores.estimates(each[0]))
        origin = dataset.origin
        # On a grid, coefficients.nc and predictions.nc stand in for tables that would be huge.
        if fitted.has_coef and not (origin and origin.targets and origin.targets.grid):
            write_coefficients(staging / "coefficients.csv", dataset, fitted)
        if dataset.truth:
            return
        # A simulation's workers do without pandas, xarray and matplotlib.
        from spridge_exp.report import job_figures
        from spridge_exp.results.products import tested, write_products, write_skill

        shown = {key: values for key, values in predicted.items() if key != "baseline"}
        label, snapshot = self.setup.source.describe(), origin.snapshot if origin else None
        pipeline = write_products(staging, label, dataset, fitted, shown, out_of_fold)
        if pipeline.targets:
            observed = dataset.y_test if out_of_fold is None else dataset.y_train[out_of_fold]
            if len(observed):
                found = scores.of_each_target(predicted, observed, self.setup.family)
                write_skill(staging, pipeline.targets, found)
            rows = tested(dataset, shown, out_of_fold)
            job_figures.write_target_figures(staging, pipeline, snapshot, dataset, fitted, *rows)
        else:
            job_figures.write_job_figures(staging, pipeline, snapshot, (dataset, fitted))
        if clipped:
            into.notes.append(f"{name}: {clipped} predictions below zero were clipped.")
        if not (staging / "model.spridge").exists():
            into.notes.append(f"{name}: the model is no SpatialRidge, so it was not saved.")
