"""Each training row of a fitted Gaussian model is predicted here from the other rows."""

from dataclasses import astuple, replace
from typing import Any

import numpy as np
from sklearn.utils.validation import column_or_1d

from spridge_exp.estimator.auto import AutoRidge
from spridge_exp.estimator.directions import DirectionModel
from spridge_exp.estimator.inputs import paired_rows
from spridge_exp.estimator.outliers import errors_of_unseen, left_out
from spridge_exp.estimator.problem import TrainingRows, dates_of
from spridge_exp.estimator.spatial_ridge import SpatialRidge, many_targets
from spridge_exp.inference.folds import sample_numbers
from spridge_exp.inference.leave_out import LEVEL, LeftOut, bonferroni
from spridge_exp.inference.statistics import accumulate, read_rows
from spridge_exp.support.earth import turn
from spridge_exp.support.types import Arrays, Values

_COLUMNS = "loo_predicted", "studentized", "leverage", "outlier"


def residual_columns(model: Any, X: Any, y: Any, **given: Any) -> Arrays:
    """Return the columns of `inspection.residuals`, each of shape (n, q).

    `given` holds `sample_weight`, `groups` and `times`. None stands for what `fit` was given.
    """
    if isinstance(model, DirectionModel):
        return _of_direction(model, X, y, given)
    if not isinstance(model, SpatialRidge | AutoRidge):
        raise TypeError(
            f"Exact residuals need a SpatialRidge or an AutoRidge, not a {type(model).__name__}."
        )
    model = model._as_fitted()
    given = model._row_arguments | {k: v for k, v in given.items() if v is not None}
    X, y, weight = paired_rows(X, y, given.get("sample_weight"))
    dates, X = dates_of(given.get("times"), X, y), model._checked(X, reset=False)
    Y = many_targets(y, X.shape[0])
    y = column_or_1d(y) if Y is None else np.zeros(len(Y))
    accumulate([(X, y, weight)])  # which checks them
    rows = TrainingRows.of(model._preprocessed(X), y, weight, model.noise == "ar1", dates)
    Y, samples = rows.y[:, None] if Y is None else Y, sample_numbers(len(y), given.get("groups"))
    if isinstance(model, AutoRidge) or model.nonlinear:
        rows = rows.with_capped_weight(Y)
    if Y.shape[1] != len(np.atleast_2d(model.coef_)):
        raise ValueError(
            f"y has {Y.shape[1]} target(s), and the model was fitted to another number."
        )

    columns = []
    for target, y in enumerate(Y.T):
        own = rows.with_target(y)
        if isinstance(model, AutoRidge):
            found, is_outlier = _of_average(model, own, samples)
        else:
            found, is_outlier = _of_target(model, target, own, samples)
        columns.append((y - found.errors, found.studentized, found.leverage, is_outlier))
    return dict(zip(_COLUMNS, map(np.column_stack, zip(*columns, strict=True)), strict=True))


def residual_products(model: object, n: int, d: int) -> float:
    """Return about how many products a model's residuals take, or 0 if it can have none."""
    if type(model) is DirectionModel:
        return sum(residual_products(part, n, d) for part in model.parts_.values())
    if type(model) is AutoRidge:
        return sum(residual_products(member, n, d) for member in model._result.used)
    if type(model) is not SpatialRidge:
        return 0
    d += max((len(each.kernel.pivots) for each in model._result.expansions), default=0)
    return 4 * len(model._result.coef) * n * d * min(n, d)


def _of_direction(model: DirectionModel, X: Any, y: Any, given: Values) -> Arrays:
    """Return the columns for a direction, from the predictions of its two components."""
    y = np.ma.asarray(y, dtype=float)
    means, variances, leverages = [], [], []
    for part, component in model.components(y.filled(np.nan)).items():
        own = residual_columns(model.parts_[part], X, np.ma.masked_invalid(component), **given)
        means.append(own["loo_predicted"].ravel())
        variances.append(((component - means[-1]) / own["studentized"].ravel()) ** 2)
        leverages.append(own["leverage"].ravel())
    direction, length, variance = model.combined(means, variances)
    studentized = turn(y.filled(np.nan), direction) / model.std(length, variance)
    is_outlier = bonferroni(studentized, y.count() - 1) < LEVEL
    columns = direction, studentized, np.mean(leverages, axis=0), is_outlier
    return {name: each[:, None] for name, each in zip(_COLUMNS, columns, strict=True)}


def _of_target(
    model: SpatialRidge, target: int, rows: TrainingRows, samples: np.ndarray
) -> tuple[LeftOut, np.ndarray]:
    """Return the errors of all rows, and a mask of the outliers and of the rows set aside."""
    result = model._result
    aside = np.array(result.outliers_of(target), int)
    kept = rows.without(aside)
    if not np.isclose(kept.weight.sum(), result.rows[target]):
        raise ValueError(
            f"The model was fitted to {result.rows[target]:g} rows, and these count as "
            f"{kept.weight.sum():g}. Give the X, y and sample_weight of the fit."
        )
    values = np.full((4, len(rows.y)), np.nan)
    values[:, kept.present] = astuple(left_out(model._resolved(), result, target, kept, samples))
    if len(aside):
        values[:, aside] = astuple(errors_of_unseen(result, target, rows, aside))
    found = LeftOut(*values)
    return found, (found.chances < LEVEL) | (kept.weight < rows.weight)


def _of_average(
    model: AutoRidge, rows: TrainingRows, samples: np.ndarray
) -> tuple[LeftOut, np.ndarray]:
    """Return the errors of the mixture of the models at their weights, and which are outliers.

    The supplest models bend to an outlier and then doubt their own prediction of it. So a row is an
    outlier if it is one for any model, provided that its error is suspicious in the mixture too.
    """
    average, each, flags = model._result, [], []
    X = read_rows(rows.X, rows.present)
    for member in average.used:
        view = np.zeros(rows.X.shape)
        view[rows.present] = member._preprocessed(X)  # a row without weight may be blank
        found, is_outlier = _of_target(member, 0, replace(rows, X=view), samples)
        each.append(astuple(found))
        flags.append(is_outlier)
    errors, variances, dof, leverage = zip(*each, strict=True)
    found = LeftOut(*average.mixed(errors, variances), average.mean(dof), average.mean(leverage))
    return found, np.all(flags, axis=0) | (np.any(flags, axis=0) & (found.chances < 1))
