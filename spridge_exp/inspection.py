"""These functions look into a fitted model, and give labelled results."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from spridge_exp.estimator.inputs import shared_index
from spridge_exp.estimator.residuals import residual_columns
from spridge_exp.features.axes import NamedAxes
from spridge_exp.features.gridded import FieldTransform
from spridge_exp.features.pipeline import Predictands
from spridge_exp.results.predictions import as_table
from spridge_exp.results.predictor import TermOnAxes, as_predictor, terms_on_axes, warned_estimates

__all__ = ["coefficients", "residuals"]


def coefficients(model: Any, *, term: str | None = None) -> xr.Dataset:
    """Return the coefficients of a fitted model on the axes of its data or its sites.

    Parameters
    ----------
    model : estimator or FieldModel
        A fitted model, or one from `load`.
    term : str, optional
        The name of one term or variable, which is then returned alone.

    Returns
    -------
    xarray.Dataset
        It holds ``coef``, its posterior deviation ``std``, and the ``lower`` and ``upper`` ends of
        its pointwise 95% band. Cells without a column are NaN. Several targets or classes add a
        first axis ``target`` or ``class``. A hurdle or a direction has two regressions, which
        ``part`` names, along that axis or as one of its own. Terms on the same axes add an axis
        ``term``, and other terms lie one after another along ``site``. Any unpenalised columns are
        in ``unpenalized_coef`` and so on.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import SpatialRidge, inspection
    >>> rng = np.random.default_rng(0)
    >>> images = rng.normal(size=(100, 4, 5))
    >>> model = SpatialRidge().fit(images, images[:, 1].sum(axis=1) + rng.normal(size=100))
    >>> dict(inspection.coefficients(model).sizes)
    {'row': 4, 'column': 5}
    """
    model = as_predictor(model)
    (terms, free), classes = terms_on_axes(model, term), model.fitted_.class_names
    estimates, axis = warned_estimates(model.fitted_), "class" if classes else "target"
    if model.fitted_.parts:
        axis = "part"

    def labelled(term: TermOnAxes, prefix: str = "") -> xr.Dataset:
        data = xr.Dataset()
        for name, each in estimates.items():
            values = term.axes.labelled(term.cells, each[..., term.columns], axis)
            data[prefix + name.removeprefix("coef_")] = values
        return data

    first, *others = terms.values()
    if not others:
        data = labelled(first)
    elif all(_same_axes(first.axes, other.axes) for other in others):
        each = [labelled(own).drop_vars(_scalars(own.axes)) for own in terms.values()]
        data = xr.concat(each, pd.Index(list(terms), name="term", dtype=object))
    else:
        data = labelled(_end_to_end(terms))
    if free:
        data.update(labelled(free, "unpenalized_"))
    targets = Predictands(classes) if classes else model.pipeline_.targets
    names = {"target": axis, "lat": "target_lat", "lon": "target_lon"}
    for key, values in model.fitted_.row_labels(targets.columns if targets else {}).items():
        data.coords[names.get(key, key)] = axis, values
    return data


def _scalars(axes: NamedAxes) -> list[Any]:
    """Return the names of the coordinates that have a single value, such as a level."""
    return [name for name, each in axes.numbers.coords.items() if not each.ndim]


def _same_axes(*pair: NamedAxes) -> bool:
    """Return whether two axes differ in nothing but scalar coordinates, such as a level."""
    first, second = (each.numbers.drop_vars(_scalars(each)) for each in pair)
    return first.equals(second)


def _end_to_end(terms: dict[str, TermOnAxes]) -> TermOnAxes:
    """Return the columns of all terms along one axis, with the coordinates that each has."""
    tables = []
    for name, term in terms.items():
        coords = {key: term.axes.along(key, term.cells) for key in term.axes.numbers.coords}
        tables.append(pd.DataFrame(coords | {"term": name}, term.columns))
    table = pd.concat(tables).drop(columns="site", errors="ignore")
    axes = NamedAxes.single("site", {key: each.to_numpy() for key, each in table.items()})
    return TermOnAxes.filling(table.index.to_numpy(), axes)


def residuals(
    model: Any,
    X: Any,
    y: ArrayLike,
    *,
    groups: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    times: ArrayLike | None = None,
) -> pd.DataFrame:
    """Predict each training row from the other rows, and say which rows are outliers.

    The predictions are exactly those of fitting again without the row, at the same
    hyperparameters. They cost about as much as one pass of a fit, and X must fit in memory.

    Parameters
    ----------
    model : SpatialRidge or AutoRidge
        A fitted model, which may be within a `FieldModel` or come from `load`.
    X, y : array-like
        The data that it was fitted to.
    groups : array-like of shape (n,), optional
        A label for each row. The rows of a group, such as the replicates of a sample, are left out
        together. By default they are the groups that `fit` was given.
    sample_weight, times : array-like of shape (n,), optional
        Those of the fit. Only a model that was loaded from a file needs to be told them.

    Returns
    -------
    pandas.DataFrame
        It has the index of X or y, and these columns:

        ``loo_predicted``
            The prediction from the other rows. It is NaN for a row without weight, and for one
            that they cannot predict, such as the only row of an unpenalised level.
        ``studentized``
            The error over its standard deviation, with the noise estimated from the other rows.
        ``leverage``
            The weight, from 0 to 1, of the row's own y in its fitted value.
        ``outlier``
            Whether Student's two-sided probability of the error, times n, is under 0.01, or a
            robust fit has set the row aside.

        With several targets, each row of X has a row for each, and a first column ``target``.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import SpatialRidge, inspection
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 20))
    >>> y = X @ np.sin(np.arange(20) / 3) + rng.normal(size=100)
    >>> y[7] += 10
    >>> table = inspection.residuals(SpatialRidge().fit(X, y), X, y)
    >>> table.index[table["outlier"]].tolist()
    [7]
    """
    model, ys = as_predictor(model), [y]
    models, transform = model.fitted_.models, model.transform_
    if transform:
        index, X, Y, seconds = model.paired_rows(X, y)
        ys = [
            np.ma.masked_invalid(own.squeeze().astype(float)) for own in np.hsplit(Y, len(models))
        ]
        if isinstance(transform, FieldTransform):
            is_serial = getattr(models[0], "noise", None) == "ar1"
            sample_weight, times = None if is_serial else transform.weights(seconds), seconds
    else:
        index = shared_index(X, y)
    known = {"groups": groups, "sample_weight": sample_weight, "times": times}
    each = [residual_columns(own, X, y, **known) for own, y in zip(models, ys, strict=True)]
    columns = {name: np.hstack([own[name] for own in each]) for name in each[0]}
    index = pd.RangeIndex(len(columns["outlier"])) if index is None else index
    return as_table(columns, index, model.pipeline_.targets)
