"""All that turns a user's files into predictions, and its place in a model file."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spridge_exp.estimator.models import from_sections, to_sections
from spridge_exp.estimator.persistence import column_names
from spridge_exp.estimator.preprocessing import Preprocessing
from spridge_exp.estimator.targets import each_target
from spridge_exp.features.fields_predictor import FieldsPredictor
from spridge_exp.features.grid_predictor import GridPredictor
from spridge_exp.features.predictands import Predictands
from spridge_exp.features.swell_predictor import SwellPredictor
from spridge_exp.features.table_predictor import BarePredictor, TablePredictor
from spridge_exp.support.storage import Record, read_archive, reading, write_archive

Predictor = GridPredictor | FieldsPredictor | SwellPredictor | TablePredictor
_KINDS: dict[str, Any] = {
    "table": TablePredictor,
    "swell": SwellPredictor,
    "fields": FieldsPredictor,
}
_VALUES = ("label", "quantity", "wave_height")


@dataclass(frozen=True)
class Pipeline:
    """The step before a model, from files to X, and the step after it."""

    predictor: Predictor | None  # a plugin's source has none
    label: str
    quantity: str
    wave_height: bool  # the quantity is in metres, and cannot be negative
    targets: Predictands | None = None  # if there are several


@dataclass(frozen=True)
class Snapshot:
    """The grid at one time: u and v, or one field, on (variable, lat, lon)."""

    time: Any  # a date of pandas or of cftime
    values: np.ndarray


@dataclass(frozen=True)
class Origin:
    """Where the rows of a data set came from, for the sake of its saved model and its figures."""

    predictor: Predictor | None = None  # SHIM: Dataset.transform replaces it
    index: pd.Index = None  # the times of the training and then the test rows, or their lines
    training_rows: int = 0
    wave_height: bool = False
    snapshot: Snapshot | None = None
    preprocessing: Preprocessing | None = None  # that X has been through
    targets: Predictands | None = None

    @property
    def test_index(self) -> pd.Index:
        return self.index[self.training_rows :]


def read_predictor(record: Record) -> Any:
    return _KINDS.get(record.values["kind"], GridPredictor).from_record(record)


def save_pipeline(
    path: str | os.PathLike[str],
    pipeline: Pipeline,
    model: Any,
    preprocessing: Preprocessing | None,
) -> None:
    """Write a model file with one more section, so that `SpatialRidge.load` opens it too."""
    sections = to_sections(model, preprocessing)
    if pipeline.predictor:
        record = pipeline.predictor.to_record()
        values = record.values | {name: getattr(pipeline, name) for name in _VALUES}
        sections["pipeline"] = Record(values, record.arrays)
    if pipeline.targets:
        sections["predictands"] = pipeline.targets.to_record()
    write_archive(path, sections)


def load_pipeline(path: str | os.PathLike[str]) -> tuple[Pipeline, Any]:
    """A model that was saved without its step from files reads a table."""
    sections = read_archive(path)
    with reading(path):
        model = from_sections(sections)
        counted = tuple(target.name for target in each_target(model))
        targets = Predictands(counted) if counted else None
        if record := sections.get("predictands"):
            targets = Predictands.from_record(record)
        if record := sections.get("pipeline"):
            label, quantity, wave_height = (record.values[name] for name in _VALUES)
            return Pipeline(read_predictor(record), label, quantity, wave_height, targets), model
        names, formats = column_names(sections), dict.fromkeys(("decimal", "encoding"))
        vars(model).pop("feature_names_in_", None)  # the predictor goes by them, and gives an array
        predictor = (
            TablePredictor(tuple(names), formats)
            if names
            else BarePredictor((), formats, count=model.n_features_in_, places=_line_of(model))
        )
        return Pipeline(predictor, Path(path).name, "y", False, targets), model


def _line_of(model: Any) -> tuple[float, ...]:
    sites = getattr(model, "sites", None)
    return tuple(sites.coords[:, 0].tolist()) if sites and sites.coords.shape[1] == 1 else ()
