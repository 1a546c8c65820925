"""Write a job's coefficients.csv, which has a row for each site."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spridge_exp.data.base import Dataset
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.results.records import write_table
from spridge_exp.sites.coordinates import site_coordinates
from spridge_exp.support.types import Arrays


def places(dataset: Dataset) -> Arrays:
    """Return the coordinates of each penalised column, with NaN where its term has no such axis."""
    columns = dict(dataset.transform.column_labels().places) if dataset.transform else {}
    if columns:
        return columns
    for term in dataset.placed:
        for axis, values in site_coordinates(term.sites).items():
            columns.setdefault(axis, np.full(len(dataset.sites), np.nan))[term.columns] = values
    return columns


def term_names(dataset: Dataset) -> np.ndarray:
    """Return the name of the term of each penalised column."""
    names = np.empty(len(dataset.sites), object)
    for term in dataset.placed:
        names[term.columns] = term.name
    return names


def named_regressions(dataset: Dataset, fitted: Fitted) -> Iterator[tuple[str, Fitted]]:
    """Yield each regression of a model under a name such as "Lisbon" or "Lisbon (amount)"."""
    names = dataset.targets or [dataset.quantity]
    for target, part, view in fitted.regressions:
        yield f"{names[target]} ({part})" if part else names[target], view


def estimate_columns(fitted: Fitted) -> Arrays:
    """Return the coefficient of each column of X, its deviation, and the ends of its band."""
    lower, upper = fitted.coef_band[0]
    return {
        "coef": fitted.coef,
        "coef_std": fitted.coef_std,
        "coef_lower": lower,
        "coef_upper": upper,
    }


def coefficient_columns(dataset: Dataset, fitted: Fitted) -> Arrays:
    """Return columns of shape (sites,), or (q, sites) if q regressions differ in them."""
    values = {"coef": fitted.coef, "coef_std": fitted.coef_std}
    if dataset.truth:
        values["true_coef"] = dataset.truth.coef
    columns = places(dataset)
    columns |= {name: np.delete(each, dataset.unpenalized, -1) for name, each in values.items()}
    names = dataset.transform and dataset.transform.column_labels().names
    if names:
        columns["column"] = np.array(names[: len(dataset.sites)])
    if dataset.terms:
        columns["term"] = term_names(dataset)
    variances = fitted.prior_variance(len(dataset.sites))
    if variances is not None:
        columns["prior_variance"] = variances
    labels = {}
    if dataset.targets or fitted.class_names:
        labels["target"] = np.array(dataset.targets or fitted.class_names)
    columns |= {key: each[:, None] for key, each in fitted.row_labels(labels).items()}
    lower, upper = np.delete(fitted.coef_band[0], dataset.unpenalized, -1)
    return columns | {"coef_lower": lower, "coef_upper": upper}


def write_coefficients(path: Path, dataset: Dataset, fitted: Fitted) -> None:
    """Write a row for each site and target."""
    columns = coefficient_columns(dataset, fitted)
    flat = (each.ravel().tolist() for each in np.broadcast_arrays(*columns.values()))
    write_table(path, columns, zip(*flat, strict=True))
