"""What a job on real data leaves behind: its predictions, its model and a NetCDF file."""

from pathlib import Path

import numpy as np
import pandas as pd

from spridge_exp.data.base import Dataset
from spridge_exp.estimator.spatial_ridge import SpatialRidge
from spridge_exp.features.pipeline import Origin, Pipeline, save_pipeline
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.results.netcdf import write_netcdf
from spridge_exp.results.predictions import write_predictions


def write_products(
    folder: Path, label: str, dataset: Dataset, fitted: Fitted, predicted: dict[str, np.ndarray]
) -> Pipeline:
    """Write those that the fit can give. Return what they are of."""
    origin = dataset.origin or Origin(None, pd.RangeIndex(len(dataset.y_test), name="test row"))
    pipeline = Pipeline(origin.predictor, label, dataset.quantity, origin.wave_height)
    table = pd.DataFrame({"observed": dataset.y_test, **predicted}, origin.test_index)
    write_predictions(folder / "predictions.csv", table)
    if type(fitted.model) is SpatialRidge:  # a subclass may predict otherwise than its file would
        save_pipeline(folder / "model.spridge", pipeline, fitted.model)
    if pipeline.predictor and fitted.has_coef:
        write_netcdf(folder / "coefficients.nc", pipeline, dataset, fitted)
    return pipeline
