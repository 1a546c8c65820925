"""A job on real data leaves its predictions, its model and a NetCDF file of coefficients."""

from pathlib import Path

import numpy as np
import pandas as pd

from spridge_exp.data.base import Dataset
from spridge_exp.features.pipeline import Origin, Pipeline, Predictands, save_pipeline
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.results.netcdf import write_coefficient_netcdf, write_grids
from spridge_exp.results.predictions import as_table, write_predictions
from spridge_exp.results.records import write_csv
from spridge_exp.support.types import Arrays, Scores


def write_products(
    folder: Path,
    label: str,
    dataset: Dataset,
    fitted: Fitted,
    predicted: Arrays,
    out_of_fold: np.ndarray | None = None,
) -> Pipeline:
    """Write those files that the fit can give, and return its pipeline.

    The predictions are of the test rows, or else of the training rows `out_of_fold`.
    """
    origin = _origin(dataset)
    targets = origin.targets or (Predictands(dataset.targets) if dataset.targets else None)
    nonnegative = np.ravel(np.nanmin(dataset.y_train, axis=0) >= 0).tolist()
    known = targets, nonnegative, origin.target
    pipeline = Pipeline(dataset.transform, label, dataset.quantity, *known)
    index, columns = tested(dataset, predicted, out_of_fold)
    if len(index) and targets and targets.grid:
        write_grids(folder / "predictions.nc", pipeline, index, columns)
    elif len(index):
        write_predictions(folder / "predictions.csv", as_table(columns, index, targets))
    if fitted.is_savable:
        save_pipeline(folder / "model.spridge", pipeline, fitted, origin.preprocessing)
    if pipeline.transform and fitted.has_coef:
        write_coefficient_netcdf(folder / "coefficients.nc", pipeline, dataset, fitted)
    return pipeline


def write_skill(folder: Path, targets: Predictands, scores: list[Scores]) -> None:
    """Write a row for each target, with the scores of all its predictions."""
    known = pd.DataFrame(targets.columns).to_dict("records")
    write_csv(folder / "skill.csv", [a | b for a, b in zip(known, scores, strict=True)])


def tested(
    dataset: Dataset, predicted: Arrays, out_of_fold: np.ndarray | None
) -> tuple[pd.Index, Arrays]:
    """Return the labels of the predicted rows, and the columns with what was observed there."""
    observed, index = dataset.y_test, _origin(dataset).test_index
    if out_of_fold is not None:
        observed, index = dataset.y_train[out_of_fold], _origin(dataset).index[out_of_fold]
    return index, {"observed": dataset.labelled(observed), **predicted}


def _origin(dataset: Dataset) -> Origin:
    """Return the origin of a data set. A plugin's has none, so its test rows are counted."""
    return dataset.origin or Origin(pd.RangeIndex(len(dataset.y_test), name="test row"), 0)
