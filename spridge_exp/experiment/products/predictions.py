"""Predictions with intervals, the same in a run and from the command `predict`."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spridge_exp import SpatialRidge
from spridge_exp.data.dataset import Dataset
from spridge_exp.data.pipeline import Context, Pipeline
from spridge_exp.storage import atomic

LEVEL = 0.95


def predict_rows(
    pipeline: Pipeline, model: SpatialRidge, X: np.ndarray, index: pd.Index, level: float = LEVEL
) -> tuple[pd.DataFrame, int]:
    """Columns predicted, std, lower and upper, and how many wave heights were raised to zero."""
    mean, std = model.predict(X, return_std=True)
    margin = ndtri((1 + level) / 2) * std
    table = pd.DataFrame(
        {"predicted": mean, "std": std, "lower": mean - margin, "upper": mean + margin}, index
    )
    if pipeline.wave_height:
        return table.clip(lower=0), int((mean < 0).sum())
    return table, 0


def predict_test(dataset: Dataset, model: SpatialRidge) -> tuple[np.ndarray, np.ndarray, int]:
    """The test rows' mean and standard deviation, and how many wave heights were clipped."""
    context = context_of(dataset)
    table, clipped = predict_rows(context.pipeline, model, dataset.X_test, context.test_index)
    return table["predicted"].to_numpy(), table["std"].to_numpy(), clipped


def write_predictions(path: Path, table: pd.DataFrame) -> None:
    with atomic(path) as temporary:
        table.to_csv(temporary, date_format="%Y-%m-%dT%H:%M:%SZ")


def context_of(dataset: Dataset) -> Context:
    if dataset.context is None:
        raise ValueError("Simulated data has no pipeline, as it comes from no file.")
    return dataset.context
