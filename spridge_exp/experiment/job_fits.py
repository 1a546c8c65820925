"""Run all the fits of a job, over its replicates or its folds, and write what they leave behind."""

import hashlib
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from spridge_exp.data.base import Dataset
from spridge_exp.estimator.base import FitWarning
from spridge_exp.experiment import fingerprint, fitting
from spridge_exp.experiment.setups import Setup
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.inference.folds import split
from spridge_exp.results.coefficients import write_coefficients
from spridge_exp.results.predictions import negative_note, predict_rows
from spridge_exp.results.records import Inputs, PlannedJob, describe_error
from spridge_exp.results.scores import SCORES, nrmse
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.types import Arrays, Notes, Scores, Values
from spridge_exp.support.words import distinct, first_notes

_MOST_CAUTIONS = 12
_BASELINES = "baseline", "climatology"  # they are scored, but are no predictions of the model


@dataclass
class Collected:
    """This collects what a job has produced so far, so that it outlasts an error."""

    rows: list[Values] = field(default_factory=list)
    trace: list[Values] = field(default_factory=list)
    parameters: list[str] = field(default_factory=list)
    notes: Notes = field(default_factory=list)
    cautions: Notes = field(default_factory=list)
    tracebacks: list[str] = field(default_factory=list)
    test_values: list[bytes] = field(default_factory=list)  # of each fit to real data
    error: str | None = None
    pooled: Scores | None = None
    time_ordered: bool = False

    @property
    def test_digest(self) -> str | None:
        """Return a digest that is equal for jobs that predicted the same values, fit by fit."""
        digest = ""
        for values in self.test_values:
            digest = hashlib.sha256(digest.encode() + values).hexdigest()
        return digest or None


@dataclass(frozen=True)
class _Tested:
    """This is a fit with its predictions, of which `clipped` were raised to zero."""

    dataset: Dataset
    fitted: Fitted
    predicted: Arrays
    clipped: int


def divide(
    whole: Dataset, folds: int, repeats: int, seed: int, is_stratified: bool = False
) -> Iterator[tuple[dict[str, int], np.ndarray]]:
    """Yield the `repeat` and `fold` numbers of each fold, and its test rows.

    The folds depend on the seed and the data alone, so every model meets the same ones.
    """
    n, classes = len(whole.y_train), whole.y_train if is_stratified else None
    for repeat in range(repeats):
        parts = split(n, folds, whole.time_ordered, [seed, repeat], whole.groups, classes)
        for fold, rows in enumerate(parts):
            yield {"repeat": repeat, "fold": fold}, rows


def _meanings(dataset: Dataset) -> Arrays:
    return dataset.origin.predictands.meanings if dataset.origin else {}


def _pooled(dataset: Dataset, scores: list[Scores]) -> Scores:
    """Return the mean scores over the targets, or those of each quantity as SCORE.TARGET."""
    groups = {"": scores}
    if dataset.targets and _meanings(dataset):
        groups = {f".{name}": [own] for name, own in zip(dataset.targets, scores, strict=True)}
    pooled = {}
    for suffix, group in groups.items():
        for name in SCORES:
            known = [each[name] for each in group if np.isfinite(each.get(name, np.nan))]
            if known:
                pooled[name + suffix] = float(np.mean(known))
    return pooled


@contextmanager
def _fit_context(is_large: bool) -> Iterator[None]:
    # The count of threads changes the last bits, so it follows from the job alone.
    with threadpool_limits(None if is_large else 1), warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the rows count them instead
        yield


@dataclass(frozen=True)
class Fits:
    """The fits of a job add their rows to `into`, and write their files to `staging`.

    Each fit also adds a byte to the file `progress`, from which the parent draws its bar.
    """

    job: PlannedJob
    setup: Setup
    staging: Path
    progress: Path
    is_large: bool
    inputs: Inputs
    into: Collected

    def run(self, workers: int) -> None:
        """Make the fits. Replicates that take long enough are shared among `workers` processes."""
        into, replicates = self.into, range(self.setup.replicates)
        with _fit_context(self.is_large):
            if self.setup.source.cross_validation:
                self._cross_validate(*self.setup.source.cross_validation)
                return
            for replicate in replicates:
                rest = replicates[replicate:]
                if workers > 1 and into.parameters and self._takes_long(len(rest)):
                    self._in_parallel(rest, workers)
                    break
                tested = self._replicate(replicate)
                if tested and not into.parameters:  # the first fit that worked stands for the job
                    self._write(tested)
        if all(row["error"] for row in into.rows):
            into.error = into.rows[0]["error"]

    def _takes_long(self, count: int) -> bool:
        """Return whether so many fits like the last one would repay the start of new processes."""
        return count * self.into.rows[-1].get("seconds", 0) > LIMITS.spread_seconds

    def _in_parallel(self, replicates: range, workers: int) -> None:
        """Share out replicates in chunks, so that a source's own caches serve many of them."""
        chunks = np.array_split(replicates, 2 * workers)
        for part in Parallel(workers)(delayed(self._chunk)(chunk.tolist()) for chunk in chunks):
            for name in "rows", "trace", "notes", "tracebacks", "test_values":
                getattr(self.into, name).extend(getattr(part, name))

    def _chunk(self, replicates: list[int]) -> Collected:
        """Return what some replicates produce, in a process of their own."""
        alone = replace(self, into=Collected(notes=self.into.notes))
        with _fit_context(is_large=False):
            for replicate in replicates:
                alone._replicate(replicate)
        return alone.into

    def _replicate(self, replicate: int) -> _Tested | None:
        return self._attempt(partial(self._load, replicate), {"replicate": replicate})

    def _cross_validate(self, folds: int, repeats: int) -> None:
        """Test each fold, pool their predictions, and then fit all rows.

        The scores of some folds could not be set beside those of all, so a failed fold ends it.
        """
        into, seed = self.into, self.setup.seed
        whole, into.pooled = self._load(0), {}
        parts, clipped = [], 0
        divided = divide(whole, folds, repeats, seed, self.setup.family.has_many_classes)
        for replicate, (place, rows) in enumerate(divided):
            hold_out = partial(self.setup.source.hold_out, whole, rows, seed)
            tested = self._attempt(hold_out, {"replicate": replicate, **place, "n_test": len(rows)})
            if not tested:
                where = f"Fold {place['fold']} of repeat {place['repeat']}"
                into.error = f"{where}: {into.rows[-1]['error']}"
                return
            labels = {name: np.full(len(rows), number) for name, number in place.items()}
            parts.append(tested.predicted | labels | {"row": rows})
            clipped += tested.clipped
        predicted = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        rows = predicted.pop("row")
        fitted, _ = self._fit(whole)
        into.pooled = _pooled(whole, fitting.score_targets(predicted, whole.y_train[rows], fitted))
        self._note(f"the fit to all rows has {fitting.describe_fit(fitted)}.")
        order = np.lexsort([rows, predicted["repeat"]])
        in_order = {name: values[order] for name, values in predicted.items()}
        self._write(_Tested(whole, fitted, in_order, clipped), rows[order])

    def _note(self, note: str) -> None:
        self.into.notes.append(f"{self.job.name}: {note}")

    def _load(self, replicate: int) -> Dataset:
        dataset = self.setup.load(replicate)
        self.into.notes = self.into.notes or list(dataset.notes)
        self.into.time_ordered = dataset.time_ordered
        return dataset

    def _fit(self, dataset: Dataset) -> tuple[Fitted, float]:
        fitted, seconds, notes = fitting.fit(self.setup, dataset, self.is_large)
        for note in notes:
            self._note(note)
        return fitted, seconds

    def _attempt(self, load: Callable[[], Dataset], which: dict[str, int]) -> _Tested | None:
        """Make one fit, and add its rows whether or not it works. `which` says which fit it is."""
        job, fitter, into = self.job, self.setup.fitter, self.into
        row: Values = {"job": job.number}
        row |= {key: job.config[key]["name"] for key in ("prior", "fitter")} | job.swept | which
        if not fitter.uses_prior:
            row["prior"] = fitter.prior_label
        try:
            dataset = load()
            fingerprint.require_unchanged(job, self.inputs)
            self._describe_data(dataset, row)
            fitted, seconds = self._fit(dataset)
            is_sea_state = bool(dataset.origin and dataset.origin.predictands.is_sea_state)
            predicted, clipped = predict_rows(fitted, dataset.X_test, is_sea_state)
            predicted |= fitting.baselines(dataset, fitted)
            scores = fitting.score_targets(predicted, dataset.y_test, fitted)
            if dataset.truth and not self.setup.source.cross_validation:
                scores[0].pop("scatter_index", None)  # a simulated target has no natural zero
                scores[0].pop("mae", None)  # and its Gaussian errors need only their RMSE
                scores[0].pop("r2", None)  # which nrmse_y puts on the scale of the target
                scores[0]["nrmse_beta"] = nrmse(fitted.coef, dataset.truth.coef)
            results = list(map(fitting.result_row, fitted.each, scores))
        except fingerprint.InputChanged:
            raise  # the job as a whole must run again
        except Exception as error:
            into.rows.append(
                row | {"converged": False, "at_bounds": "", "error": describe_error(error)}
            )
            into.tracebacks.append(f"Replicate {which['replicate']}\n{traceback.format_exc()}")
            return None
        finally:
            with self.progress.open("ab") as progress:
                progress.write(b".")
        targets = [{"target": name, "n": n} for name, n in dataset.counts.items()] or [{}]
        meanings = _meanings(dataset)
        for j, (target, result) in enumerate(zip(targets, results, strict=True)):
            target |= {key: values[j] for key, values in meanings.items()}
            into.rows.append(row | target | result | {"seconds": seconds, "error": ""})
        if fitter.maximises_evidence and fitted.get("trace_") is not None:
            steps = zip(fitted.model.trace_, fitted.model.trace_seconds_, strict=True)
            into.trace += [
                {"replicate": which["replicate"], "iteration": i, "log_evidence": v, "seconds": s}
                for i, (v, s) in enumerate(steps)
            ]
        return _Tested(dataset, fitted, predicted, clipped)

    def _describe_data(self, dataset: Dataset, row: Values) -> None:
        """Add to a fit's row what is known before the fit, so that a failed one has it too."""
        setup = self.setup
        row["n"], row["d"] = dataset.X_train.shape
        if dataset.truth:
            row |= fitting.true_values(dataset.truth)
        elif len(dataset.y_test):
            self.into.test_values.append(dataset.y_test.tobytes())
        terms = setup.terms(dataset.terms) if setup.fitter.uses_prior else None
        if terms:
            if all(term.prior is not None for term in terms):
                row["prior"] = "terms"
            priors = (f"{term.name} has {term.prior or setup.prior}" for term in terms)
            self._note(f"of the terms, {', '.join(priors)}.")

    def _write(self, tested: _Tested, out_of_fold: np.ndarray | None = None) -> None:
        """Write the files of the fit that stands for the job.

        Its predictions are of the test rows, or else of the training rows `out_of_fold`.
        """
        dataset, fitted, staging = tested.dataset, tested.fitted, self.staging
        self.into.parameters = distinct(chain(*map(fitting.estimates, fitted.each)))
        for note in fitting.final_notes(dataset, fitted):
            self._note(note)
        origin = dataset.origin
        for note in fitted.coef_band[1]:
            self._note(note[0].lower() + note[1:])
        is_gridded = origin and origin.targets and origin.targets.grid
        # On a grid, coefficients.nc and predictions.nc stand in for tables that would be huge.
        if fitted.has_coef and not is_gridded:
            write_coefficients(staging / "coefficients.csv", dataset, fitted)
        if dataset.truth and out_of_fold is None:
            return
        # A simulation's workers do without xarray and matplotlib.
        from spridge_exp.report.job_figures import JobView, write_job_figures
        from spridge_exp.results import products, residuals

        shown = {name: each for name, each in tested.predicted.items() if name not in _BASELINES}
        label = self.setup.source.describe()
        pipeline = products.write_products(staging, label, dataset, fitted, shown, out_of_fold)
        if pipeline.targets:
            observed = dataset.y_test if out_of_fold is None else dataset.y_train[out_of_fold]
            if len(observed):
                scores = fitting.score_targets(tested.predicted, observed, fitted)
                products.write_skill(staging, pipeline.targets, scores)
        rows = products.tested(dataset, tested.predicted, out_of_fold)
        checked = None
        if self.setup.family.is_gaussian and not is_gridded:
            checked = residuals.check_rows(staging, dataset, fitted, *rows, self._note)
        cautions = first_notes(
            [*residuals.outlier_cautions(dataset, fitted, checked)], _MOST_CAUTIONS
        )
        if fitted.novelty and len(dataset.y_test):
            novel = fitted.novelty.cautions(*fitted.measure_novelty(dataset.X_test))
            cautions += [f"Of the test rows: {caution}" for caution in novel]
        self.into.cautions = cautions
        write_job_figures(JobView(staging, pipeline, dataset, fitted, *rows, checked))
        if tested.clipped:
            self._note(f"{tested.clipped} predictions below zero were clipped.")
        negative = negative_note(pipeline, shown)
        if negative:
            self._note(negative)
        if not (staging / "model.spridge").exists():
            self._note("the model is no SpatialRidge, so it was not saved.")
