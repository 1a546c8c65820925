"""All that turns a user's files into predictions, and its place in a model file."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spridge_exp.estimator.persistence import from_record, to_record
from spridge_exp.estimator.spatial_ridge import SpatialRidge
from spridge_exp.features.grid_predictor import GridPredictor
from spridge_exp.features.swell_predictor import SwellPredictor
from spridge_exp.features.table_predictor import TablePredictor
from spridge_exp.support.storage import Record, read_archive, reading, write_archive

Predictor = GridPredictor | SwellPredictor | TablePredictor
_KINDS: dict[str, Any] = {"table": TablePredictor, "swell": SwellPredictor}
_VALUES = ("label", "quantity", "wave_height")


@dataclass(frozen=True)
class Pipeline:
    """The step before a model, from files to X, and the step after it."""

    predictor: Predictor | None  # a plugin's source has none
    label: str
    quantity: str
    wave_height: bool  # the quantity is in metres, and cannot be negative


@dataclass(frozen=True)
class Snapshot:
    """The grid at one time: u and v, or one field, on (variable, lat, lon)."""

    time: Any  # a date of pandas or of cftime
    values: np.ndarray


@dataclass(frozen=True)
class Origin:
    """Where the rows of a data set came from, for the sake of its saved model and its figures."""

    predictor: Predictor | None
    test_index: pd.Index  # the times of the test rows, or their line numbers and names
    wave_height: bool = False
    snapshot: Snapshot | None = None


def read_predictor(record: Record) -> Any:
    return _KINDS.get(record.values["kind"], GridPredictor).from_record(record)


def save_pipeline(path: str | os.PathLike[str], pipeline: Pipeline, model: SpatialRidge) -> None:
    """Write a model file with one more section, so that `SpatialRidge.load` opens it too."""
    sections = {"model": to_record(model)}
    if pipeline.predictor:
        record = pipeline.predictor.to_record()
        values = record.values | {name: getattr(pipeline, name) for name in _VALUES}
        sections["pipeline"] = Record(values, record.arrays)
    write_archive(path, sections)


def load_pipeline(path: str | os.PathLike[str]) -> tuple[Pipeline, SpatialRidge]:
    sections = read_archive(path)
    if "pipeline" not in sections:
        raise ValueError(
            f"{path} holds a model without the step that reads files. Use the model.spridge of a "
            "run with data=swell, wind, field or table, or open this one with SpatialRidge.load."
        )
    with reading(path):
        record = sections["pipeline"]
        pipeline = Pipeline(read_predictor(record), *(record.values[name] for name in _VALUES))
        return pipeline, from_record(sections["model"], SpatialRidge())
