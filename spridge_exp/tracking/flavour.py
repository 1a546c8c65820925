"""This module saves and loads a job's model.spridge as an MLflow model.

Stored models name this module as their loader, so it keeps its name and `_load_pyfunc`.
"""

import json
import logging
import warnings
from dataclasses import dataclass
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spridge_exp.features.pipeline import Pipeline, load_pipeline
from spridge_exp.features.tables import NoCompleteRow
from spridge_exp.features.transform import Transform
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.results.predictions import as_table, by_input_row, predict_blocks
from spridge_exp.support.types import Values


@dataclass(frozen=True)
class _Served:
    """MLflow calls this model's `predict` with the input that the signature describes."""

    pipeline: Pipeline
    transform: Transform
    fitted: Fitted

    def predict(self, model_input: Any, params: None = None) -> pd.DataFrame:
        """Return a row for each target in each row of the input, or at each time that it covers."""
        is_timed = _is_timed(self.transform)
        if is_timed:
            model_input = model_input.assign(time=_in_utc(model_input["time"]))
        logger = logging.getLogger(__name__)
        blocks = self.transform.apply(model_input, logger.info)
        try:
            index, columns, _ = predict_blocks(
                self.fitted, blocks, self.pipeline.is_sea_state, logger.warning
            )
        except NoCompleteRow:
            index = pd.Index([])
            columns = dict.fromkeys(_columns(self.fitted), np.zeros((0, 1)))
        if is_timed:
            return as_table(columns, index.tz_localize(None), self.pipeline.targets).reset_index()
        return by_input_row(model_input, index, columns, self.pipeline.targets)


def _columns(fitted: Fitted) -> list[str]:
    """Return the names of the columns that a model predicts."""
    return [*fitted.column_names, "novelty"] if fitted.novelty else [*fitted.column_names]


def _is_timed(transform: Transform) -> bool:
    """Return whether the transform labels its rows by time, and not by their place in the input."""
    inputs = transform.inputs()
    return isinstance(inputs, dict) and inputs.get("time") == "datetime"


def _in_utc(times: pd.Series) -> pd.Series:
    """Return dates, or their text in ISO 8601, as naive times in UTC."""
    if pd.api.types.is_numeric_dtype(times):
        raise ValueError("time must hold dates, or text such as 2024-01-31T15:00:00Z.")
    return pd.to_datetime(times, utc=True, format="ISO8601").dt.tz_localize(None)


def _load_pyfunc(path: str) -> _Served:
    return _Served(*load_pipeline(path))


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
    """Return the MLflow signature of a model file."""
    from mlflow.models import ModelSignature
    from mlflow.types.schema import AnyType, ColSpec, Schema, TensorSpec

    def frame(types: Values) -> Schema:
        columns: list[Any] = []
        for name, described in types.items():
            kind = described.removeprefix("optional ")
            is_required = not described.startswith("optional ")
            columns.append(ColSpec(AnyType() if kind == "any" else kind, name, is_required))
        return Schema(columns)

    pipeline, transform, fitted = load_pipeline(path)
    outputs = {"time": "datetime"} if _is_timed(transform) else {}
    if pipeline.targets:
        outputs |= {
            k: "double" if k in ("lat", "lon") else "string" for k in pipeline.targets.columns
        }
    outputs |= dict.fromkeys(_columns(fitted), "double")
    if fitted.classes is not None:
        outputs["predicted"] = "string" if fitted.classes.dtype.kind in "OU" else "any"
    inputs = transform.inputs() or (fitted.columns,)
    if isinstance(inputs, dict):
        if _is_timed(transform):  # MLflow's own type for times refuses any that have a zone
            inputs = inputs | {"time": "any"}
        return ModelSignature(frame(inputs), frame(outputs))
    return ModelSignature(Schema([TensorSpec(np.dtype(float), (-1, *inputs))]), frame(outputs))


def _requirement(package: str, version: str) -> str:
    """Return a package's line for pip.

    One that came from a folder or a repository is named by that, since in an index the same name
    may be a stranger's.
    """
    for found in distributions(name=package):
        text = found.read_text("direct_url.json")
        if text and found.version == version:
            origin = json.loads(text)
            url, repository = origin["url"], origin.get("vcs_info")
            if repository:
                url = f"{repository['vcs']}+{url}@{repository['commit_id']}"
            if origin.get("subdirectory"):
                url += f"#subdirectory={origin['subdirectory']}"
            return f"{package} @ {url}"
    return f"{package}=={version}"
