"""These functions put a fitted model into words, for `summary` and for the warnings of `fit`."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from sklearn.base import BaseEstimator

from spridge_exp.em.fit import AUTOCORRELATION
from spridge_exp.estimator.calibration import Calibration
from spridge_exp.estimator.problem import feature_names
from spridge_exp.estimator.result import FitResult
from spridge_exp.support.types import Names, Parameters, Values
from spridge_exp.support.words import counted, listing

_NOT_CONVERGED = "The fit stopped short of a maximum"
_NAMED_MODELS = 5


def summarise(model: BaseEstimator, result: FitResult) -> str:
    """Return the text of `summary`."""
    kind = f"{len(model.terms)} term(s)" if model.terms else f"prior {model.prior}"
    describe = _describe_many if result.has_many_targets else _describe_one
    size, lines, paragraphs = describe(model, result)
    title = f"{type(model).__name__} with {kind}: {size}, {result.prior_mean.shape[1]} sites"
    for target, name in enumerate(result.target_names or ["y"]):
        paragraphs += describe_outliers(result.outliers_of(target), name)
    paragraphs += [*cautions(model, result), *result.notes]
    return "\n\n".join(["\n".join([title, *lines]), *paragraphs])


def summarise_average(
    model: BaseEstimator, results: Mapping[str, FitResult], calibrations: Sequence[Calibration]
) -> str:
    """Return the text of `summary` for an average of models, which have these results."""
    rows = [("", "weight", "log evidence", "effective dof")]
    for name, weight in _heaviest_first(model.weights_):
        own = results[name]
        figures = f"{own.log_evidence[0]:.1f}", f"{own.effective_dof[0]:.1f}"
        rows.append((name, f"{weight:.1%}", *figures))
    size = f"{own.rows[0]:g} rows, {own.prior_mean.shape[1]} sites"
    lines = [f"AutoRidge over {len(results)} models: {size}", *_table(rows, (6, 12, 13))]
    paragraphs = [*map(_describe_calibration, calibrations), *describe_outliers(model.outliers_)]
    return "\n\n".join(["\n".join(lines), *paragraphs, *model.notes_])


def describe_outliers(rows: Sequence[int], name: str = "y") -> list[str]:
    """Return a sentence on the rows that a robust fit has set aside, if there are any."""
    if not len(rows):
        return []
    count = counted(len(rows), "row")
    return [f"The robust fit set aside {count} of {name}, counting from 0: {listing(rows)}."]


def describe_weights(weights: Parameters) -> str:
    """Return words such as "70% to matern; 30% to diagonal" on the weights of an average."""
    shares = [f"{weight:.0%} to {name}" for name, weight in _heaviest_first(weights)]
    if len(shares) > _NAMED_MODELS + 1:
        shares[_NAMED_MODELS:] = [f"the rest to {len(shares) - _NAMED_MODELS} more models"]
    return "; ".join(shares)


def _heaviest_first(weights: Parameters) -> list[tuple[str, float]]:
    return sorted((item for item in weights.items() if item[1]), key=lambda item: -item[1])


def cautions(model: BaseEstimator, result: FitResult) -> list[str]:
    """Return a sentence on each fit that did not converge, and on each estimate on a bound."""
    if result.has_many_targets:
        return _cautions_of_many(result)
    messages = [] if model.converged_ else [f"{_NOT_CONVERGED} after {result.n_iter} steps."]
    bounded = _notable_bounds(result, 0)
    if bounded:
        values = _estimates(model)
        listed = ", ".join(f"{name}={values[name]:.6g}" for name in bounded)
        messages.append(f"The evidence is highest on a bound: {listed}.")
    return messages


def _cautions_of_many(result: FitResult) -> list[str]:
    """Return one sentence for each kind of trouble, which names the first targets that have it."""
    troubles: dict[str, list[str]] = {}
    for target, name in enumerate(result.target_names):
        if not result.converged[target]:
            troubles.setdefault(_NOT_CONVERGED, []).append(name)
        for bound in _notable_bounds(result, target):
            troubles.setdefault(f"The evidence is highest on a bound of {bound}", []).append(name)
    messages, count = [], len(result.target_names)
    for trouble, names in troubles.items():
        listed = f": {', '.join(names[:5])}{', ...' if len(names) > 5 else '.'}"
        ending = listed if len(names) < count else "."
        messages.append(f"{trouble} for {len(names):,} of {count:,} {result.plural}{ending}")
    return messages


def _estimates(model: BaseEstimator) -> Values:
    """Return the hyperparameters that a summary lists, those of the noise first."""
    noise = {"noise_variance": model.noise_variance_} if hasattr(model, "noise") else {}
    if noise and model.noise == "ar1":
        noise[AUTOCORRELATION] = model.autocorrelation_
    if hasattr(model, "shape_"):
        noise["shape"] = model.shape_
    return noise | model.prior_params_


def _vanished_parts(result: FitResult, target: int) -> list[str]:
    """Return the parts whose variance went to zero, which is ordinary while another remains."""
    vanished = [
        name
        for name, dof in result.part_dof.items()
        if f"{name}.variance" in result.at_bounds[target] and dof[target] < 0.5
    ]
    is_last = len(vanished) == len(result.part_dof) and "variance" not in result.prior_params
    return [] if is_last else vanished


def _notable_bounds(result: FitResult, target: int) -> list[str]:
    """Return the estimates on a bound that are worth a warning."""
    ordinary = [f"{name}.variance" for name in _vanished_parts(result, target)]
    if result.nonlinear_share is not None and result.nonlinear_share[target]:
        ordinary.append("variance")  # the kernel term has taken the place of the only other part
    return [name for name in result.at_bounds[target] if name not in ordinary]


def _describe_one(model: BaseEstimator, result: FitResult) -> tuple[str, list[str], list[str]]:
    """Return the size of a fit of one target, the lines of its table, and some paragraphs."""
    batch, errors = result.only_batch, model.param_std_
    rows = [("", "estimate", "std. error")]
    for name, value in _estimates(model).items():
        if name in model.at_bounds_:
            error = "on a bound"
        elif name not in errors and name in result.hyperparameters:
            error = "fixed"
        else:
            error = "unknown" if math.isnan(errors.get(name, math.nan)) else f"{errors[name]:.3g}"
        rows.append((name, f"{value:.6g}", error))
    rows += [(f"prior mean {i}", f"{c:.6g}", "") for i, c in enumerate(model.prior_mean_coef_)]
    if model.fit_intercept:
        rows.append(("intercept", f"{model.intercept_:.6g}", ""))
    names, unpenalized = feature_names(model), batch.effects.columns
    deviations = model.coef_std_ if len(unpenalized) else []
    for column in unpenalized:
        name = names[column] if names else f"column {column}"
        rows.append((name, f"{model.coef_[column]:.6g}", f"{deviations[column]:.3g}"))
    state = "converged" if model.converged_ else "not converged"
    lines = [
        f"log evidence {model.log_evidence_:.3f}, {state} after {result.n_iter} steps",
        f"effective degrees of freedom {model.effective_dof_:.1f}",
        *(f"  {name}: {abs(dof):.1f}" for name, dof in model.part_dof_.items()),
        *_table(rows, (12, 10)),
    ]
    if model._preprocessing:
        steps = " and then ".join(model._preprocessing.steps)
        lines.insert(0, f"`predict` applies {steps} to X; `coef_` is for the result")
    paragraphs = [
        f"The data has no use for {name}: its variance is zero."
        for name in _vanished_parts(result, 0)
    ]
    if result.expansions:
        paragraphs.append(
            f"Of the variance of the fitted values, {model.nonlinear_share_:.1%} is not linear. "
            "`coef_` is the mean slope over the training rows."
        )
    paragraphs += map(_describe_calibration, result.calibrations)
    return f"{result.rows[0]:g} rows", lines, paragraphs


def _describe_calibration(calibration: Calibration) -> str:
    ends = dict.fromkeys(f"{pick(calibration.factors):.3g}" for pick in (min, max))
    text = f"Calibration scales the standard deviation of predictions by {' to '.join(ends)}."
    if calibration.added[0]:
        text += f" As the fit found no noise, it adds a variance of {calibration.added[0]:.3g}."
    return text


def _describe_many(model: BaseEstimator, result: FitResult) -> tuple[str, list[str], list[str]]:
    """Return the same for many targets, whose table gives the range of each estimate."""
    values = _estimates(model) | {"rows": result.rows, "effective dof": result.effective_dof}
    values |= {f"  {name}": dof for name, dof in result.part_dof.items()}
    if model.nonlinear:
        values["nonlinear share"] = result.nonlinear_share
    rows: list[Names] = [("", "least", "median", "most")]
    rows += [(k, *(f"{x:.6g}" for x in np.quantile(v, (0, 0.5, 1)))) for k, v in values.items()]
    lines = [f"log evidence {result.log_evidence.sum():.3f} in all", *_table(rows, (12, 12, 12))]
    return f"{len(result.coef):,} {result.plural}", lines, []


def _table(rows: Sequence[Names], widths: Sequence[int]) -> list[str]:
    """Return an empty line, and then each row with its name at the left of its aligned cells."""
    width = max(len(row[0]) for row in rows)
    lines = (
        "  ".join([name.ljust(width), *map(str.rjust, cells, widths)]) for name, *cells in rows
    )
    return ["", *map(str.rstrip, lines)]
