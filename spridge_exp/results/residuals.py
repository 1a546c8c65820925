"""A job on real data tests each of its rows, and names those whose errors are too large for chance.

A training row is tested by its prediction from the other rows, and a test row by its own.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from spridge_exp.data.base import Dataset
from spridge_exp.estimator.residuals import residual_columns, residual_products
from spridge_exp.features.pipeline import Predictands
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.inference.leave_out import LEVEL, bonferroni
from spridge_exp.results.predictions import as_table, write_predictions
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.types import Arrays, Log
from spridge_exp.support.words import counted, listing

TRAINING, TEST = "training", "test"
_NAMED_ROWS = 8


def check_rows(
    folder: Path, dataset: Dataset, fitted: Fitted, index: pd.Index, tested: Arrays, note: Log
) -> pd.DataFrame | None:
    """Write residuals.csv, and return a row for each target in each row that could be tested.

    `tested` holds the predictions of the rows `index`. Those of folds are of the training rows, so
    they are used only if the model has no leave-one-out errors.
    """
    targets, tables = Predictands(dataset.targets) if dataset.targets else None, []
    if targets and dataset.origin:
        targets = replace(targets, quantities=dataset.origin.predictands.quantities)
    columns = _left_out(dataset, fitted, note)
    if columns:
        table = as_table(columns, _training_index(dataset), targets)
        write_predictions(folder / "residuals.csv", table)
        error = _errors(fitted, columns["observed"], columns["loo_predicted"])
        tables.append(table.assign(part=TRAINING, error=error.ravel()))
    if len(index) and not (columns and "fold" in tested):
        error = _errors(fitted, tested["observed"], tested["predicted"])
        table = as_table(tested | {"error": error}, index, targets)
        table = table[table["repeat"] == 0] if "repeat" in table else table
        studentized = table["error"] / table["std"]
        is_outlier = bonferroni(studentized.to_numpy(), dataset.samples - 1) < LEVEL
        tables.append(table.assign(part=TEST, studentized=studentized, outlier=is_outlier))
    if not tables:
        return None
    rows = pd.concat(tables).dropna(subset="studentized")
    return rows if targets else rows.assign(target=dataset.quantity)


def _errors(fitted: Fitted, observed: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Return by how much the observations lie above their predictions, with shape (n, q)."""
    targets = zip(fitted.each, np.atleast_2d(observed.T), np.atleast_2d(predicted.T), strict=True)
    return np.column_stack([one.family.difference(*values) for one, *values in targets])


def _left_out(dataset: Dataset, fitted: Fitted, note: Log) -> Arrays:
    """Return what was observed in the training rows, and their residuals if the model has any."""
    X, y = dataset.X_train, dataset.y_train.reshape(len(dataset.y_train), -1)
    models = fitted.models
    products = [residual_products(model, *X.shape) for model in models]
    if not all(products):
        return {}
    if sum(products) > LIMITS.residual_products:
        note("the training rows are too many to be checked for outliers.")
        return {}
    each = []
    for model, own in zip(models, np.hsplit(y, len(models)), strict=True):
        own = np.ma.masked_invalid(own[:, 0]) if own.shape[1] == 1 else own
        for weight in dataset.sample_weight, None:  # the fitter may have done without the weights
            with suppress(ValueError, MemoryError):
                known = {"sample_weight": weight, "groups": dataset.groups, "times": dataset.times}
                each.append(residual_columns(model, X, own, **known))
                break
        else:
            note("the training rows could not be checked for outliers.")
            return {}
    return {"observed": y} | {name: np.hstack([one[name] for one in each]) for name in each[0]}


def _training_index(dataset: Dataset) -> pd.Index:
    count = len(dataset.y_train)
    return dataset.origin.index[:count] if dataset.origin else pd.RangeIndex(count, name="row")


def row_names(index: pd.Index) -> list[str]:
    """Return the name of each row for a reader: its time, its sample, or its place in the file."""
    places = index.get_level_values(0)
    if hasattr(places, "strftime"):
        return [f"{time:%Y-%m-%d %H:%M}".removesuffix(" 00:00") for time in places]
    names = [f"{places.name or 'row'} {place}" for place in places]
    if index.nlevels == 1:
        return names
    return [
        f"{sample} ({name})" for sample, name in zip(index.get_level_values(1), names, strict=True)
    ]


def outlier_cautions(dataset: Dataset, fitted: Fitted, rows: pd.DataFrame | None) -> Iterator[str]:
    """Yield a sentence on the rows that each robust fit set aside, and on any other outliers."""
    for target, one in zip(dataset.targets or [dataset.quantity], fitted.each, strict=True):
        of_parts = (view.get("outliers_", []) for _, _, view in one.regressions)
        aside = _training_index(dataset)[sorted(set().union(*of_parts))]
        if len(aside):
            names = listing(row_names(aside), 3 * _NAMED_ROWS)
            yield f"The robust fit set aside {counted(len(aside), 'row')} of {target}: {names}."
        if rows is None:
            continue
        for part, own in rows[rows["target"] == target].groupby("part", sort=False):
            found = own[own["outlier"] & ~(own.index.isin(aside) & (part == TRAINING))]
            if len(found):
                share = np.sum(found["error"] ** 2) / np.sum(own["error"] ** 2)
                worst = found.sort_values("studentized", key=abs, ascending=False)
                yield (
                    f"Among {len(own):,} {part} rows, {target} has "
                    f"{counted(len(found), 'outlier')}, with {share:.0%} of the squared error: "
                    f"{listing(row_names(worst.index), _NAMED_ROWS)}."
                )
