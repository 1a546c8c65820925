"""The columns of a fitted model are placed on the axes of its data, for `inspection` and `plot`."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from spridge_exp.estimator.base import FitWarning
from spridge_exp.estimator.common import Estimator, fitted_terms
from spridge_exp.features.axes import NamedAxes, axes_of_sites
from spridge_exp.features.cells import JoinedFields
from spridge_exp.features.gridded import FieldTransform
from spridge_exp.features.transform import ColumnLabels
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.results.coefficients import estimate_columns
from spridge_exp.results.predictor import Predictor
from spridge_exp.support.types import Arrays
from spridge_exp.support.words import one_of


@dataclass(frozen=True)
class TermOnAxes:
    """The `columns` of X lie at these `cells` of some axes."""

    columns: np.ndarray
    axes: NamedAxes
    cells: np.ndarray

    @classmethod
    def filling(cls, columns: np.ndarray, axes: NamedAxes) -> Self:
        """Return a term that has a column for every cell, in their order."""
        return cls(columns, axes, np.arange(axes.size))


def terms_on_axes(
    model: Predictor, chosen: str | None
) -> tuple[dict[str, TermOnAxes], TermOnAxes | None]:
    """Return the chosen term or all, and any unpenalised columns. A single term has no name."""
    fitted, transform = model.fitted_, model.transform_
    if not fitted.has_coef:
        raise TypeError(f"A {type(fitted.models[0]).__name__} has no coefficient for each column.")
    labels = transform.column_labels() if transform else ColumnLabels()
    every = np.arange(fitted.columns)
    if isinstance(transform, FieldTransform):
        penalized = every[: len(transform.sites())]
        terms = _terms_of_fields(transform, penalized)
        names = np.array([""] * len(penalized) + list(labels.unpenalized))
    elif isinstance(fitted.first_regression, Estimator):
        resolved, penalized, axes, known = fitted_terms(fitted.first_regression)
        terms = {
            t.name: TermOnAxes(penalized[t.columns], *axes_of_sites(t.sites)) for t in resolved
        }
        if axes:
            terms = {
                "": TermOnAxes.filling(penalized, NamedAxes({k: len(axes[k]) for k in axes}, axes))
            }
        names = np.array(labels.names or known or every)
    else:
        names = np.array(labels.names or every)
        terms = {"": TermOnAxes.filling(every, NamedAxes.single("column", {"column": names}))}
    if chosen is not None:
        if chosen not in terms:
            options = one_of(chosen, filter(None, terms))
            raise ValueError(f"There is no term {chosen!r}. The terms are {options}")
        return {chosen: terms[chosen]}, None
    free = np.setdiff1d(every, np.hstack([term.columns for term in terms.values()]))
    if not len(free):
        return terms, None
    free_axis = NamedAxes.single("unpenalized", {"unpenalized": names[free]})
    return terms, TermOnAxes.filling(free, free_axis)


def _terms_of_fields(transform: FieldTransform, penalized: np.ndarray) -> dict[str, TermOnAxes]:
    """Return each field on its grid, or each term of swell along its columns."""
    fields: Any = transform.fields if isinstance(transform, JoinedFields) else {}
    groups = {term.name: penalized[term.columns] for term in transform.terms()} or {"": penalized}
    found = {}
    for name, columns in groups.items():
        labels = fields.get(name, transform).column_labels()
        if labels.grid:
            found[name] = TermOnAxes(columns, *labels.grid)
        else:
            places = {key: each[columns] for key, each in labels.places.items()}
            found[name] = TermOnAxes.filling(columns, NamedAxes.single("site", places))
    return found


def warned_estimates(fitted: Fitted) -> Arrays:
    """Return the coefficients with their bands, and warn if a band is not to be trusted."""
    for caution in fitted.coef_band[1]:
        warnings.warn(caution, FitWarning, stacklevel=3)
    return estimate_columns(fitted)
