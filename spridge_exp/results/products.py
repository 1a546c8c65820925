"""What a job on real data leaves behind: its predictions, its model and a NetCDF file."""

from pathlib import Path

import numpy as np
import pandas as pd

from spridge_exp.data.base import Dataset
from spridge_exp.estimator.models import is_savable
from spridge_exp.features.pipeline import Origin, Pipeline, save_pipeline
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.results.netcdf import write_netcdf
from spridge_exp.results.predictions import Columns, write_predictions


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
    origin = dataset.origin or Origin(None, pd.RangeIndex(len(dataset.y_test), name="test row"), 0)
    pipeline = Pipeline(origin.predictor, label, dataset.quantity, origin.wave_height)
    observed, index = dataset.y_test, origin.test_index
    if out_of_fold is not None:
        observed, index = dataset.y_train[out_of_fold], origin.index[out_of_fold]
    if len(observed):
        table = pd.DataFrame({"observed": observed, **predicted}, index)
        write_predictions(folder / "predictions.csv", table)
    if is_savable(fitted.model):
        save_pipeline(folder / "model.spridge", pipeline, fitted.model, origin.preprocessing)
    if pipeline.predictor and fitted.has_coef:
        write_netcdf(folder / "coefficients.nc", pipeline, dataset, fitted)
    return pipeline
