"""All that turns a user's files into predictions, and its place in a model file."""

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spridge_exp import SpatialRidge
from spridge_exp.data.columns import TablePredictor
from spridge_exp.data.gridded.predictor import GridPredictor
from spridge_exp.estimator.persistence import from_record, to_record
from spridge_exp.storage import Record, read_archive, reading, write_archive


@dataclass(frozen=True)
class Pipeline:
    """The step before a model, from files to X, and the step after it."""

    predictor: GridPredictor | TablePredictor
    label: str
    quantity: str
    wave_height: bool
    """The quantity is in metres, and cannot be negative."""


@dataclass(frozen=True)
class Snapshot:
    """The grid at one time: u and v, or one field, on (variable, lat, lon)."""

    time: pd.Timestamp
    values: np.ndarray


@dataclass(frozen=True)
class Context:
    """What a data set from files carries for the sake of its products."""

    pipeline: Pipeline
    test_index: pd.Index
    """The times of the test rows, or their line numbers."""
    snapshot: Snapshot | None = None


def save_pipeline(path: str | os.PathLike[str], pipeline: Pipeline, model: SpatialRidge) -> None:
    """Write a model file with one more section, so that `SpatialRidge.load` opens it too."""
    record = pipeline.predictor.to_record()
    values = record.values | {
        "label": pipeline.label,
        "quantity": pipeline.quantity,
        "wave_height": pipeline.wave_height,
    }
    write_archive(path, {"model": to_record(model), "pipeline": Record(values, record.arrays)})


def load_pipeline(path: str | os.PathLike[str]) -> tuple[Pipeline, SpatialRidge]:
    sections = read_archive(path)
    if "pipeline" not in sections:
        raise ValueError(
            f"{path} holds a model without the step that reads files. Use the model.spridge of a "
            "run with data=wind, field or table, or open this one with SpatialRidge.load."
        )
    with reading(path):
        record = sections["pipeline"]
        values = record.values
        predictor: GridPredictor | TablePredictor
        if values["kind"] == "table":
            predictor = TablePredictor.from_record(record)
        else:
            predictor = GridPredictor.from_record(record)
        pipeline = Pipeline(predictor, values["label"], values["quantity"], values["wave_height"])
        return pipeline, from_record(sections["model"])
