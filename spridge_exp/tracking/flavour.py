"""A job's model.spridge as an MLflow model.

Stored models name this module as their loader, so it keeps its name and `_load_pyfunc`.
"""

import json
import logging
import tempfile
import warnings
from dataclasses import dataclass
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spridge_exp.features.fields_predictor import FieldsPredictor
from spridge_exp.features.grid_files import Reading
from spridge_exp.features.grid_step import GridStep
from spridge_exp.features.pipeline import Pipeline, load_pipeline
from spridge_exp.features.table_predictor import BarePredictor, TablePredictor, complete_rows
from spridge_exp.fitters.fitted import Fitted, wrap
from spridge_exp.results.predictions import as_table, predict_rows

_OUTPUTS = ["predicted", "std", "lower", "upper"]
_AXES = ["time", "lat", "lon"]
_WIND = ["u", "v"]
_FRAME = "the frame"
_note = logging.getLogger(__name__).info


@dataclass(frozen=True)
class _Served:
    pipeline: Pipeline
    fitted: Fitted

    def predict(self, model_input: Any, params: None = None) -> pd.DataFrame:
        predictor = self.pipeline.predictor
        if isinstance(predictor, GridStep | FieldsPredictor):
            return self._of_grid(predictor, model_input)
        if predictor is None or isinstance(predictor, BarePredictor):
            return self._table(np.asarray(model_input, dtype=float), None)
        return self._of_table(predictor, model_input)

    def _table(self, X: np.ndarray, index: pd.Index | None) -> pd.DataFrame:
        columns = predict_rows(self.fitted, X, self.pipeline.wave_height)[0]
        return as_table(
            columns, pd.RangeIndex(len(X)) if index is None else index, self.pipeline.targets
        )

    def _of_table(self, predictor: TablePredictor, frame: pd.DataFrame) -> pd.DataFrame:
        """A row for each row and target. One with an empty cell is NaN."""
        rows, targets = pd.RangeIndex(len(frame), name="row"), self.pipeline.targets
        values = complete_rows(frame.set_axis(rows), *predictor.kinds, _FRAME, _note)
        table = self._table(predictor.matrix(values, _FRAME), values.index)
        if not targets:
            return table.reindex(rows).set_axis(frame.index)
        whole = pd.MultiIndex.from_product([rows, targets.names], names=["row", "target"])
        table = table.set_index("target", append=True).reindex(whole).reset_index("target")
        return table.set_axis(frame.index.repeat(len(targets.names)))

    def _of_grid(self, predictor: GridStep | FieldsPredictor, frame: pd.DataFrame) -> pd.DataFrame:
        """From a row for each time and cell, a row for each time that has the history it needs."""
        if frame.duplicated(_AXES).any():
            raise ValueError("The frame has several rows for one time and cell. Choose one level.")
        grid = frame.set_index(_AXES).to_xarray()
        for variable in grid.data_vars.values() if _variables(predictor) is _WIND else ():
            variable.attrs["units"] = "m s-1"
        plain = predictor.reread(lambda reading: Reading(stamp=reading.stamp))
        with tempfile.TemporaryDirectory() as folder:  # the readers take files
            grid.to_netcdf(path := f"{folder}/frame.nc")
            parts = [self._table(X, index) for index, X in plain.read([path], _note)]
        return pd.concat(parts).tz_localize(None).reset_index()


def _variables(predictor: GridStep | FieldsPredictor) -> list[Any]:
    if isinstance(predictor, FieldsPredictor):
        return [field.variable for field in predictor.fields.values()]
    return _WIND if predictor.is_wind else [predictor.variable]


def _load_pyfunc(path: str) -> _Served:
    pipeline, model = load_pipeline(path)
    return _Served(pipeline, wrap(model, model.n_features_in_))


def save(
    model: Path, folder: Path, versions: dict[str, str], run_id: str, model_id: str | None
) -> None:
    """Write the MLflow model of a file into a new folder. `versions` are those of its job."""
    import mlflow.pyfunc
    from mlflow.models import Model

    # An example would copy rows of the user's data into the store.
    warnings.filterwarnings("ignore", ".*An input example was not provided")
    mlflow.pyfunc.save_model(
        str(folder),
        loader_module=__name__,
        data_path=str(model),
        mlflow_model=Model(run_id=run_id, model_id=model_id),
        signature=_signature(model),
        pip_requirements=[_requirement(*each) for each in versions.items() if each[0] != "python"],
    )


def _signature(path: Path) -> Any:
    from mlflow.models import ModelSignature
    from mlflow.types.schema import AnyType, ColSpec, Schema, TensorSpec

    pipeline, model = load_pipeline(path)
    predictor = pipeline.predictor
    outputs: list[Any] = [ColSpec("double", name) for name in _OUTPUTS]
    if (classes := wrap(model, model.n_features_in_).classes) is not None:
        label = ColSpec("string" if classes.dtype.kind in "OU" else AnyType(), "predicted")
        outputs = [label, ColSpec("double", "probability")]
    which = pipeline.targets.columns if pipeline.targets else ()
    outputs[:0] = [ColSpec("string" if name == "target" else "double", name) for name in which]
    inputs: list[Any]
    if isinstance(predictor, GridStep | FieldsPredictor):
        names = [*_AXES[1:], *_variables(predictor)]
        inputs = [ColSpec("datetime", "time"), *(ColSpec("double", name) for name in names)]
        outputs.insert(0, inputs[0])
    elif predictor is None or isinstance(predictor, BarePredictor):
        inputs = [TensorSpec(np.dtype(float), (-1, model.n_features_in_))]
    else:
        # MLflow takes no 64-bit integers for doubles, and pandas reads whole numbers as those.
        loose = {*predictor.integers, *predictor.levels}
        inputs = [
            ColSpec(AnyType() if name in loose else "double", name) for name in predictor.columns
        ]
    return ModelSignature(Schema(inputs), Schema(outputs))


def _requirement(package: str, version: str) -> str:
    """A package that came from a folder or a repository may be a stranger's name in an index."""
    for found in distributions(name=package):
        if found.version == version and (text := found.read_text("direct_url.json")):
            origin = json.loads(text)
            if repository := origin.get("vcs_info"):
                return f"{package} @ {repository['vcs']}+{origin['url']}@{repository['commit_id']}"
            return f"{package} @ {origin['url']}"
    return f"{package}=={version}"
