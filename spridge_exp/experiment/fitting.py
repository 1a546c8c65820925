"""One fit of a job: run the fitter, calibrate its model, and make its rows of results.csv."""

import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spridge_exp.data.base import ROW_FIELDS, Dataset, Truth, direction_targets
from spridge_exp.estimator.auto import AutoRidge
from spridge_exp.estimator.calibration import TooFewRows
from spridge_exp.estimator.common import Estimator
from spridge_exp.estimator.directions import DirectionModel, with_calibration
from spridge_exp.estimator.problem import AUTO_BLOCKS
from spridge_exp.estimator.summary import describe_weights
from spridge_exp.experiment.setups import Setup, require_every_class
from spridge_exp.fitters.base import Training
from spridge_exp.fitters.fitted import Fitted, SeparateModels
from spridge_exp.results.coefficients import named_regressions
from spridge_exp.results.records import INCOMPARABLE, parameter_column
from spridge_exp.results.scores import score_target
from spridge_exp.support import memory
from spridge_exp.support.types import Arrays, Values
from spridge_exp.support.words import distinct, first_notes

_MOST_NOTES = 12


def fit(setup: Setup, dataset: Dataset, is_large: bool) -> tuple[Fitted, float, list[str]]:
    """Return the fitted model, the seconds that its fitter took, and notes for the user."""
    X, y, family = dataset.X_train, dataset.y_train, setup.family
    are_many = setup.fitter.takes_many_targets and family.takes_many_targets
    if dataset.targets and not (are_many and _may_share(dataset)):
        return _fit_separately(setup, dataset, is_large)
    require_every_class(dataset)
    start = time.perf_counter()
    keywords: Values = {
        "terms": setup.terms(dataset.terms),
        "unpenalized": list(dataset.unpenalized) or None,
        "verbose": is_large and "auto",
    }
    estimator: Any = family.estimator  # the families differ in their keywords
    model = estimator(setup.prior.__sklearn_clone__(), dataset.sites, **keywords, **setup.model)
    target: Any = dataset.labelled(y)
    if dataset.targets:  # a data frame gives the model their names, for its messages and its file
        import pandas as pd

        target = pd.DataFrame(y, columns=list(dataset.targets))
    coef = dataset.truth.coef if setup.fitter.needs_truth and dataset.truth else None
    known = {name: getattr(dataset, name) for name in ("statistics", "time_ordered", *ROW_FIELDS)}
    known["source_prior"] = setup.source.default_prior
    training = Training(X, target, dataset.sites, model, setup.seed, true_coef=coef, **known)
    fitted = Fitted(setup.fitter.fit(training), X.shape[1])
    seconds = time.perf_counter() - start
    fitted, notes = _calibrated(setup, dataset, fitted)
    return fitted, seconds, [*notes, *_notes(setup, dataset, fitted)]


def _may_share(dataset: Dataset) -> bool:
    return not dataset.origin or dataset.origin.predictands.may_share_a_model


def _fit_separately(
    setup: Setup, dataset: Dataset, is_large: bool
) -> tuple[Fitted, float, list[str]]:
    """Fit a model to each of several targets, on the rows where it has a value."""
    (n, d), count = dataset.X_train.shape, len(dataset.targets)
    memory.require(
        24 * count * min(n, d) * d,
        f"A model for each of {count:,} targets",
        "Use fewer targets, or fit them together by EM.",
    )
    models, seconds, notes = [], 0.0, ["each target is fitted alone."] if count > 1 else []
    unscored = np.zeros(len(dataset.y_test))  # the test values may have gaps, and no fit sees them
    directions = direction_targets(dataset)
    for name, y in zip(dataset.targets, dataset.y_train.T, strict=True):
        rows = ~np.isnan(y) if np.isnan(y).any() else slice(None)  # a slice does not copy X
        try:
            alone = dataset.training_on(rows, y_train=y[rows], y_test=unscored, targets=())
            fit_one = _fit_direction if name in directions else fit
            fitted, taken, said = fit_one(setup, alone, is_large)
        except ValueError as error:
            raise ValueError(f"The target {name}: {error}") from error
        models.append(fitted.model)
        seconds += taken
        notes += [f"{name}: {note}" for note in said]
    return Fitted(SeparateModels(models), d), seconds, first_notes(notes, _MOST_NOTES)


def _fit_direction(
    setup: Setup, dataset: Dataset, is_large: bool
) -> tuple[Fitted, float, list[str]]:
    """Fit the two components of a direction as any other targets, and calibrate the angle."""
    seconds, notes = [], []

    def fit_component(y: np.ndarray) -> Any:
        component = replace(dataset, y_train=y)
        fitted, taken, said = fit(replace(setup, calibration=None), component, is_large)
        seconds.append(taken)
        notes.extend(said)
        return fitted.model

    model = DirectionModel.fitted(dataset.y_train, fit_component)
    fitted, said = _calibrated(setup, dataset, Fitted(model, dataset.X_train.shape[1]))
    return fitted, sum(seconds), distinct([*said, *notes])


def _calibrated(setup: Setup, dataset: Dataset, fitted: Fitted) -> tuple[Fitted, list[str]]:
    """Calibrate the intervals of any fitter's SpatialRidge, or return a note on why not."""
    blocks = setup.calibration
    if not blocks:
        return fitted, []
    rows = dataset.X_train, dataset.y_train, dataset.sample_weight, dataset.times
    count = min(AUTO_BLOCKS, dataset.samples) if blocks == "auto" else blocks
    try:
        model = with_calibration(fitted.model, *rows, count, dataset.groups)
    except TooFewRows as error:
        if blocks != "auto":
            raise
        return fitted, [f"the intervals are not calibrated: {error}"]
    if model is not None:
        return Fitted(model, fitted.columns), []
    if blocks == "auto":
        return fitted, []
    if isinstance(fitted.first_regression, AutoRidge):
        return fitted, [
            "fitter=auto calibrates its own intervals, and does not use model.calibration."
        ]
    return fitted, ["the model is no SpatialRidge, so it was not calibrated."]


def _notes(setup: Setup, dataset: Dataset, fitted: Fitted) -> Iterator[str]:
    """Yield what a user should know about a fit."""
    if setup.model.get("noise") and not fitted.get("noise"):
        yield f"the fitter does not use model.noise={setup.model['noise']}."
    may_bend = fitted.get("nonlinear") or isinstance(fitted.model, AutoRidge)
    if setup.model.get("nonlinear") and not may_bend:
        yield "the fitter does not use model.nonlinear=true."
    if (
        fitted.get("noise") == "ar1"
        and dataset.groups is not None
        and dataset.sample_weight is not None
    ):
        yield "model.noise takes the place of the weights that count replicates as one sample."
    if isinstance(fitted.model, Estimator):
        yield from fitted.get("notes_", ())
    if dataset.unpenalized and _has_unseen_effects(dataset):
        yield (
            "some test rows have an unpenalised effect that their training rows do not show, such "
            "as a rare level. They are predicted without it."
        )


def final_notes(dataset: Dataset, fitted: Fitted) -> list[str]:
    """Return what is said only of the fit that stands for a job: its weights, or how it bends."""
    notes = []
    for name, one in named_regressions(dataset, fitted):
        if isinstance(one.model, AutoRidge):
            notes.append(f"for {name}, the average gives {describe_weights(one.model.weights_)}.")
        elif one.get("nonlinear") and one.number("nonlinear_share_") > 0:
            notes.append(
                f"for {name}, {one.model.nonlinear_share_:.1%} of the fitted variance is not "
                "linear, and the coefficients are mean slopes."
            )
        elif one.get("nonlinear"):
            notes.append(f"for {name}, the kernel term does not help, so the model is linear.")
    return first_notes(notes, _MOST_NOTES)


def _has_unseen_effects(dataset: Dataset) -> bool:
    """Return whether the test rows raise the rank of the centred unpenalised columns."""
    parts = [X[:, dataset.unpenalized] for X in (dataset.X_train, dataset.X_test)]
    both = np.vstack(parts, dtype=float) - parts[0][0]
    both /= np.abs(both).max(axis=0) + 1e-300
    return np.linalg.matrix_rank(both) > np.linalg.matrix_rank(both[: len(parts[0])])


def baselines(dataset: Dataset, fitted: Fitted) -> Arrays:
    """Return the simple predictions of the test rows that a model is measured against.

    Each of several targets has its training mean as a `baseline`. A sea state also has its
    `climatology`, which is the training mean of each month, or the baseline if there is none.
    """
    origin, shape = dataset.origin, dataset.y_test.shape
    is_dated = origin and origin.predictands.is_sea_state and hasattr(origin.index, "month")
    if not (len(dataset.y_test) and (dataset.targets or is_dated)):
        return {}
    targets = list(zip(fitted.each, np.atleast_2d(dataset.y_train.T), strict=True))
    means = [one.family.mean(y) for one, y in targets]
    found = {"baseline": np.broadcast_to(means, shape)} if dataset.targets else {}
    if origin and is_dated:
        months, tested = np.split(np.asarray(origin.index.month) - 1, [origin.training_rows])
        monthly = np.tile(means, (12, 1))
        for j, (one, y) in enumerate(targets):
            for month in np.unique(months[~np.isnan(y)]):
                monthly[month, j] = one.family.mean(y[months == month])
        found["climatology"] = monthly[tested].reshape(shape)
    return found


def score_targets(
    predicted: Mapping[str, np.ndarray], observed: np.ndarray, fitted: Fitted
) -> list[dict[str, float]]:
    """Return the scores of each target, from values of shape (n,) or (n, q).

    Several targets may have different gaps, so their scores begin with the count `n_test`.
    """
    targets = np.atleast_2d(observed.T)
    columns = {name: np.broadcast_to(each.T, targets.shape) for name, each in predicted.items()}
    return [
        ({"n_test": int(np.sum(~np.isnan(y)))} if observed.ndim > 1 and len(y) else {})
        | score_target({name: each[j] for name, each in columns.items()}, y, one.family)
        for j, (y, one) in enumerate(zip(targets, fitted.each, strict=True))
    ]


def result_row(fitted: Fitted, scores: Mapping[str, float]) -> Values:
    """Return the estimates, the scores and the flags of one target. What a model lacks is empty."""
    row: Values = estimates(fitted)
    row |= {"log_evidence": float(fitted.number("log_evidence_")), **scores}
    if fitted.get("evidence_comparable_") is False:
        row[INCOMPARABLE] = True
    converged = fitted.get("converged_")
    return row | {
        "converged": None if converged is None else bool(converged),
        "n_iter": fitted.number("n_iter_"),
        "at_bounds": " ".join(fitted.get("at_bounds_", ())),
    }


def estimates(fitted: Fitted) -> dict[str, float]:
    """Return the fitted parameters of one target, under the names of their columns."""
    mean = () if fitted.class_names else fitted.get("prior_mean_coef_", ())
    return _parameter_columns(fitted.number("noise_variance_"), fitted.parameters, mean)


def true_values(truth: Truth) -> Values:
    """Return what the data was drawn from, under the estimates' names with `true_` in front."""
    values = _parameter_columns(truth.noise_variance, truth.params, truth.mean)
    return {"truth": truth.prior} | {f"true_{name}": value for name, value in values.items()}


def _parameter_columns(
    noise_variance: float, params: Mapping[str, float], mean: Iterable[float]
) -> dict[str, float]:
    return {
        "noise_variance": float(noise_variance),
        **{parameter_column(name): float(value) for name, value in params.items()},
        **{f"mean_{index}": float(value) for index, value in enumerate(mean)},
    }


def describe_fit(fitted: Fitted) -> str:
    """Return the estimates and the flags in words, for a fit that has no row in the results."""
    unconverged = sum(not one.get("converged_", True) for one in fitted.each)
    if fitted.has_many_targets or fitted.class_names or fitted.parts:
        words = "its estimates in coefficients.nc"
        return f"{words}, and {unconverged} did not converge" if unconverged else words
    if isinstance(fitted.model, AutoRidge):
        return f"{np.count_nonzero(list(fitted.model.weights_.values()))} models with any weight"
    bounded = dict.fromkeys(map(parameter_column, fitted.get("at_bounds_", ())), " (on a bound)")
    known = [(name, value) for name, value in estimates(fitted).items() if np.isfinite(value)]
    words = ", ".join(f"{k} = {v:.4g}{bounded.get(k, '')}" for k, v in known) or "no estimates"
    return f"{words}, and did not converge" if unconverged else words
