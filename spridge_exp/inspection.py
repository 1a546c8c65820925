"""These functions look into a fitted model, and give labelled results."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from spridge_exp.estimator.base import FitWarning, target_names
from spridge_exp.estimator.common import Estimator, fitted_terms
from spridge_exp.estimator.residuals import residual_columns
from spridge_exp.estimator.rows import row_index
from spridge_exp.features.axes import NamedAxes, axes_of_sites
from spridge_exp.features.cells import JoinedFields
from spridge_exp.features.gridded import FieldTransform
from spridge_exp.features.pipeline import Predictands
from spridge_exp.features.transform import ColumnLabels
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.results.coefficients import estimate_columns
from spridge_exp.results.predictions import as_table
from spridge_exp.results.predictor import Predictor
from spridge_exp.support.types import Arrays, Place
from spridge_exp.support.words import one_of

__all__ = ["coefficients", "residuals"]


@dataclass(frozen=True)
class _Term:
    """The `columns` of X lie at these `cells` of some axes."""

    columns: np.ndarray
    axes: NamedAxes
    cells: np.ndarray


@dataclass(frozen=True)
class _Coefficients:
    """This says what the coefficients of any fitted model are, and where they lie."""

    estimates: Arrays  # (d,), or (q, d) for several targets or classes
    terms: dict[str, _Term]  # a model without terms has one, which has no name
    names: list[str]  # of the columns of X, or at least of the last, unpenalised ones
    targets: Predictands | None
    has_classes: bool
    focus: Place | None

    @classmethod
    def of(cls, model: Any, term: str | None) -> "_Coefficients":
        """Return those of one term, or of all. A warning points at the caller's caller."""
        labels, targets, transform = ColumnLabels(), None, None
        if isinstance(model, Predictor):
            model.require_fit()
            fitted, transform, targets = model.fitted_, model.transform_, model.pipeline_.targets
            labels = transform.column_labels()
        else:
            check_is_fitted(model)
            fitted = Fitted(model)
        if not fitted.has_coef:
            raise TypeError(
                f"A {type(fitted.models[0]).__name__} has no coefficient for each column."
            )
        terms, names = _terms_of_estimator(fitted.models[0], fitted.columns, list(labels.names))
        if isinstance(transform, FieldTransform):
            terms, names = _terms_of_fields(transform), list(labels.unpenalized)
        if term is not None:
            if term not in terms:
                raise ValueError(
                    f"There is no term {term!r}. The terms are {one_of(term, filter(None, terms))}"
                )
            terms, names = {term: terms[term]}, []
        for caution in fitted.coef_band[1]:
            warnings.warn(caution, FitWarning, stacklevel=3)
        listed = fitted.class_names or fitted.target_names
        targets = targets or (Predictands(listed) if listed else None)
        return cls(
            estimate_columns(fitted), terms, names, targets, bool(fitted.class_names), labels.target
        )

    def at(self, term: _Term) -> xr.Dataset:
        """Return the estimates of some columns on their axes."""
        first = "class" if self.has_classes else "target"
        arrays = {
            name.removeprefix("coef_"): term.axes.labelled(
                term.cells, each[..., term.columns], first
            )
            for name, each in self.estimates.items()
        }
        data = xr.Dataset(arrays)
        for key, values in self.targets.columns.items() if self.targets else ():
            data.coords[first if key == "target" else f"target_{key}"] = first, values
        return data


def _terms_of_fields(transform: FieldTransform) -> dict[str, _Term]:
    """Return each field on its grid, or each term of swell along its columns."""
    fields: Any = transform.fields if isinstance(transform, JoinedFields) else {}
    every, found = np.arange(len(transform.sites())), {}
    for name, columns in {t.name: every[t.columns] for t in transform.terms()}.items() or [
        ("", every)
    ]:
        labels = fields.get(name, transform).column_labels()
        places = {key: each[columns] for key, each in labels.places.items()}
        grid = labels.grid or (NamedAxes.listing("site", places), np.arange(len(columns)))
        found[name] = _Term(columns, *grid)
    return found


def _terms_of_estimator(model: Any, d: int, names: list[str]) -> tuple[dict[str, _Term], list[str]]:
    """Return each term on the axes of X or of its sites, and the names of the columns."""
    every = np.arange(d)
    if not isinstance(model, Estimator):
        return {
            "": _Term(
                every, NamedAxes.listing("column", {"column": np.array(names or every)}), every
            )
        }, []
    terms, penalized, axes, own_names = fitted_terms(model)
    names = names or own_names or [f"column {k}" for k in every]
    if axes and len(terms) == 1 and len(penalized) == d:
        return {"": _Term(every, NamedAxes({k: len(v) for k, v in axes.items()}, axes), every)}, []
    return {t.name: _Term(penalized[t.columns], *axes_of_sites(t.sites)) for t in terms}, names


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
        first axis ``target`` or ``class``. Terms on the same axes add an axis ``term``, and other
        terms lie one after another along ``site``. Any unpenalised columns are in
        ``unpenalized_coef`` and so on.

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
    found = _Coefficients.of(model, term)
    first, *others = terms = list(found.terms.values())
    if not others:
        data = found.at(first)
    elif all(_same_axes(first.axes, other.axes) for other in others):
        each = [found.at(own).drop_vars(_scalars(own.axes)) for own in terms]
        data = xr.concat(each, pd.Index(list(found.terms), name="term", dtype=object))
    else:
        data = found.at(_end_to_end(found.terms))
    d = found.estimates["coef"].shape[-1]
    free = np.setdiff1d(np.arange(d), np.hstack([own.columns for own in terms]))
    if found.names and len(free):
        axes = NamedAxes.listing("unpenalized", {"unpenalized": np.array(found.names)[free - d]})
        for name, values in found.at(_Term(free, axes, np.arange(len(free)))).items():
            data[f"unpenalized_{name}"] = values
    return data


def _scalars(axes: NamedAxes) -> list[Any]:
    return [name for name, each in axes.numbers.coords.items() if not each.ndim]


def _same_axes(*pair: NamedAxes) -> bool:
    """Return whether two axes differ in nothing but scalar coordinates, such as a level."""
    first, second = (each.numbers.drop_vars(_scalars(each)) for each in pair)
    return first.equals(second)


def _end_to_end(terms: dict[str, _Term]) -> _Term:
    """Return the columns of all terms along one axis, with the coordinates that each has."""
    tables = [
        pd.DataFrame(
            {k: own.axes.along(k, own.cells) for k in own.axes.numbers.coords}, own.columns
        ).assign(term=name)
        for name, own in terms.items()
    ]
    table = pd.concat(tables).drop(columns="site", errors="ignore")
    axes = NamedAxes.listing("site", {key: each.to_numpy() for key, each in table.items()})
    return _Term(table.index.to_numpy(), axes, np.arange(len(table)))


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
    index = next((each for each in map(row_index, (X, y)) if each is not None), None)
    models, ys = [model], [y]
    targets = Predictands(target_names(model)) if target_names(model) else None
    if isinstance(model, Predictor):
        index, X, Y, seconds = model.paired_rows(X, y)
        models, targets = model.fitted_.models, model.pipeline_.targets
        ys = [
            np.ma.masked_invalid(own.squeeze().astype(float)) for own in np.hsplit(Y, len(models))
        ]
        if isinstance(model.transform_, FieldTransform):
            is_serial = getattr(models[0], "noise", None) == "ar1"
            sample_weight, times = None if is_serial else model.transform_.weights(seconds), seconds
    known = {"groups": groups, "sample_weight": sample_weight, "times": times}
    each = [residual_columns(own, X, y, **known) for own, y in zip(models, ys, strict=True)]
    columns = {name: np.hstack([own[name] for own in each]) for name in each[0]}
    index = pd.RangeIndex(len(columns["outlier"])) if index is None else index
    return as_table(columns, index, targets)
