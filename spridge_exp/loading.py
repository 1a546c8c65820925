"""`load` opens a model from a file, from the folder of a job, or from an MLflow run."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from spridge_exp.estimator.common import Estimator
from spridge_exp.features.pipeline import load_pipeline
from spridge_exp.results.predictor import Predictor
from spridge_exp.support.types import FilePath


def load(model: FilePath) -> Any:
    """Open any model that a run or a `save` wrote, in this release or an earlier one.

    No code is run from the file.

    Parameters
    ----------
    model : str or path-like
        A model's file, the folder of its job, or the id of its MLflow run.

    Returns
    -------
    object
        The file of an estimator gives that estimator again. A run's model, or a `FieldModel`, has
        the `predict`, `summary`, `save` and `estimator_` of a `FieldModel`, and cannot be refitted.

    Raises
    ------
    FileNotFoundError
        If there is no such model.
    ValueError
        If the file is damaged or has a newer format, or the folder holds several models.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from spridge_exp import SpatialRidge, load
    >>> X = np.random.default_rng(0).normal(size=(50, 5))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     SpatialRidge().fit(X, X.sum(axis=1)).save(pathlib.Path(folder, "model.spridge"))
    ...     load(folder).predict(X).shape
    (50,)
    """
    with model_file(str(model)) as path:
        pipeline, transform, fitted = load_pipeline(path)
        if not pipeline.transform and isinstance(fitted.model, Estimator):
            return fitted.model.load(path)  # as it was saved, with the names of its columns
    return Predictor().holding(pipeline, transform, fitted)


def model_file(model: str) -> AbstractContextManager[Path]:
    """Return a context that gives the model's file, from its path, its folder or a run id."""
    path = Path(model).expanduser()
    if path.is_file():
        return nullcontext(path)
    if path.is_dir():
        found = sorted([*path.glob("model.spridge"), *path.glob("[!.]*/model.spridge")])
        if len(found) == 1:
            return nullcontext(found[0])
        if found:
            raise ValueError(f"{model} holds {len(found)} models. Name one, such as {found[0]}.")
        raise FileNotFoundError(
            f"{model} holds no model.spridge. Runs with data=swell, wind, field or table save one."
        )
    from spridge_exp.tracking.runs import downloaded

    return downloaded(model, "model.spridge")
