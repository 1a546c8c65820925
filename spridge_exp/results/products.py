"""What a job on real data leaves behind: its predictions, its model and a NetCDF file."""

from pathlib import Path

import numpy as np
import pandas as pd

from spridge_exp.data.base import Dataset
from spridge_exp.estimator.models import is_savable
from spridge_exp.features.pipeline import Origin, Pipeline, save_pipeline
from spridge_exp.features.predictands import Predictands
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.results.netcdf import write_netcdf
from spridge_exp.results.prediction_grids import write_grids
from spridge_exp.results.predictions import Columns, as_table, write_predictions
from spridge_exp.results.records import write_csv


def write_products(
    folder: Path,
    label: str,
    dataset: Dataset,
    fitted: Fitted,
    predicted: Columns,
    out_of_fold: np.ndarray | None = None,
) -> Pipeline:
    """Write those that the fit can give. Return what they are of.

    The predictions are of the test rows, or else of the training rows `out_of_fold`.
    """
    origin = _origin(dataset)
    targets = origin.targets or (Predictands(dataset.targets) if dataset.targets else None)
    predictor = getattr(dataset, "transform", None) or origin.predictor  # SHIM
    pipeline = Pipeline(predictor, label, dataset.quantity, origin.wave_height, targets)
    index, columns = tested(dataset, predicted, out_of_fold)
    if len(index) and targets and targets.grid:
        write_grids(folder / "predictions.nc", pipeline, index, columns, "spridge_exp")
    elif len(index):
        write_predictions(folder / "predictions.csv", as_table(columns, index, targets))
    if is_savable(fitted.model):
        save_pipeline(folder / "model.spridge", pipeline, fitted.model, origin.preprocessing)
    if pipeline.predictor and fitted.has_coef:
        write_netcdf(folder / "coefficients.nc", pipeline, dataset, fitted)
    return pipeline


def write_skill(folder: Path, targets: Predictands, scores: list[dict[str, float]]) -> None:
    """A row for each target, with the scores of all its predictions."""
    known = pd.DataFrame(targets.columns).to_dict("records")
    write_csv(folder / "skill.csv", (a | b for a, b in zip(known, scores, strict=True)))


def tested(
    dataset: Dataset, predicted: Columns, out_of_fold: np.ndarray | None
) -> tuple[pd.Index, Columns]:
    """Which rows were predicted, and the columns with what was observed there."""
    observed, index = dataset.y_test, _origin(dataset).test_index
    if out_of_fold is not None:
        observed, index = dataset.y_train[out_of_fold], _origin(dataset).index[out_of_fold]
    return index, {"observed": dataset.labelled(observed), **predicted}


def _origin(dataset: Dataset) -> Origin:
    return dataset.origin or Origin(None, pd.RangeIndex(len(dataset.y_test), name="test row"), 0)
