"""A predictor applies a model to data in memory, as the command `predict` does to files.

For `inspection` and `plot`, `terms_on_axes` places its columns on the axes of that data.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from spridge_exp.em.newton import ignore
from spridge_exp.estimator.base import FitWarning
from spridge_exp.estimator.common import Estimator, ShowsSummary, fitted_terms
from spridge_exp.features.axes import NamedAxes, axes_of_sites
from spridge_exp.features.build import targets_at
from spridge_exp.features.cells import JoinedFields
from spridge_exp.features.gridded import FieldTransform
from spridge_exp.features.pipeline import Pipeline, Predictands, save_pipeline
from spridge_exp.features.targets import Observations, labelled_target
from spridge_exp.features.timeline import Stamp
from spridge_exp.features.transform import ColumnLabels, Transform, stacked
from spridge_exp.fitters.fitted import Fitted
from spridge_exp.readers.files import reword
from spridge_exp.readers.grids.in_memory import UNNAMED, undecoded
from spridge_exp.readers.quantities import ANY_TARGET, ANY_WAVES, MAXIMUM
from spridge_exp.readers.time.calendars import to_index
from spridge_exp.results.coefficients import estimate_columns
from spridge_exp.results.netcdf import labelled_predictions
from spridge_exp.results.predictions import by_input_row, negative_note, predict_blocks
from spridge_exp.support.types import Arrays, FilePath, Notes
from spridge_exp.support.words import one_of

# What a caller in Python has in place of the readers' keywords, and of the settings of a run.
_KEYWORDS = {"select.": "X.sel, ", "names.": "X.rename, ", "variable": "X.rename", "box": "X.sel"}
_SETTINGS = {"field": "X", "wind": "X", "box": "X.sel", "coarsen": "X.coarsen", "cache": "TMPDIR"}


def in_python_words(message: str) -> str:
    """Return a message of the readers or of a run with the names that a caller in Python types."""
    message = reword(message, _KEYWORDS).replace("data=swell", "SwellFeatures")
    message = message.replace("=false", "=False")
    return re.sub(r"\bdata\.([a-z_]+)", lambda found: _SETTINGS.get(found[1], found[1]), message)


@contextmanager
def python_errors() -> Iterator[None]:
    """Reword the errors of a block with `in_python_words`."""
    try:
        yield
    except (ValueError, MemoryError) as error:
        kind = MemoryError if isinstance(error, MemoryError) else ValueError
        raise kind(in_python_words(str(error))).with_traceback(error.__traceback__) from None


class Predictor(ShowsSummary):
    """A predictor is a fitted model with its step from the user's data to X. `load` returns one.

    Attributes
    ----------
    estimator_ : estimator
        The model that was fitted to the columns. It is a list if each target has its own.
    """

    notes_: Notes
    # These are internal. They serve `inspection` and `plot`.
    pipeline_: Pipeline
    transform_: Transform
    fitted_: Fitted
    _series_stamp: Stamp | None = None  # as it was at a fit in this process

    def holding(self, pipeline: Pipeline, transform: Any, fitted: Fitted) -> Self:
        """Take the parts of a fit or of a model file. This method is internal."""
        self.pipeline_, self.transform_, self.fitted_, self.notes_ = pipeline, transform, fitted, []
        self.estimator_ = fitted.models if len(fitted.models) > 1 else fitted.models[0]
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fitted_")

    def predict(self, X: Any, level: float = 0.95) -> Any:
        """Predict the target of new data.

        Parameters
        ----------
        X : xarray.DataArray, xarray.Dataset, pandas.DataFrame or ndarray
            A model of fields or of wind takes xarray's arrays, with their axes in any order. They
            may cover a larger area than those of the fit. A map may also be a frame with a row for
            each time, lat and lon. A model of a table takes a frame, whose columns it finds by
            name, or an array of those columns.
        level : float, default=0.95
            The probability of the prediction intervals.

        Returns
        -------
        xarray.Dataset, or pandas.DataFrame for a table
            It holds ``predicted``, ``std``, ``lower`` and ``upper``, or the probabilities of
            classes, and ``novelty`` if the model is calibrated. A dataset has the target's axes
            and units, and the times that have all the history that the model needs. Its
            ``attrs["notes"]`` says which were left out.

        Warns
        -----
        UserWarning
            If the new data is unlike that of the fit.
        """
        require_fit(self)
        if not 0 < level < 1:
            raise ValueError(f"level={level} must lie between 0 and 1, such as 0.95.")
        pipeline, notes, cautions = self.pipeline_, Notes(), Notes()
        with python_errors():
            blocks = self.transform_.apply(self._prepared(X), notes.append)
            index, columns, _ = predict_blocks(
                self.fitted_, blocks, pipeline.is_sea_state, cautions.append, level
            )
        for caution in cautions:
            warnings.warn(caution, stacklevel=2)
        if isinstance(self.transform_, FieldTransform):
            predicted = self._on_own_times(labelled_predictions(pipeline, index, columns, level), X)
        else:
            predicted = by_input_row(X, index, columns, pipeline.targets)
        notes += [*cautions, negative_note(pipeline, columns)]
        predicted.attrs["notes"] = in_python_words("\n".join(notes).strip())
        return predicted

    def summary(self) -> str:
        """Describe the data and the fit in a few lines.

        Returns
        -------
        str
        """
        require_fit(self)
        first = self.fitted_.models[0]
        fit = first.summary() if hasattr(first, "summary") else f"A {type(first).__name__}."
        if len(self.fitted_.models) > 1:
            fit = f"Each of {len(self.fitted_.models):,} targets has a model. The first is:\n{fit}"
        title = f"Model of {self.pipeline_.description}: {self.pipeline_.label}"
        return "\n".join([title, *self.notes_, "", fit])

    def save(self, path: FilePath) -> None:
        """Write the model to a file, which `load` and the command `predict` open in every release.

        Parameters
        ----------
        path : str or path-like
            The file to write, by convention with the suffix ``.spridge``.
        """
        require_fit(self)
        if not self.fitted_.is_savable:
            raise TypeError(f"A file cannot hold a {type(self.fitted_.models[0]).__name__}.")
        save_pipeline(path, self.pipeline_, self.fitted_, preprocessing=None)

    def paired_rows(self, X: Any, y: Any) -> tuple[pd.Index, np.ndarray, np.ndarray, Any]:
        """Return the labels, the X, the targets (n, q) and any times in seconds of observed rows.

        This method is internal.
        """
        transform, classes = self.transform_, self.fitted_.classes
        with python_errors():
            data = self._prepared(X)
            index, rows = stacked(transform.apply(data, ignore))
            if not isinstance(transform, FieldTransform):
                if len(y) != len(X):
                    raise ValueError(f"X has {len(X):,} rows, and y has {len(y):,}.")
                labels = X.index[index] if isinstance(X, pd.DataFrame) else index
                return labels, rows, target_columns(y)[index], None
            field = transform.for_arrays(data).grids()[0]
            grid, stamps = field.open(data, ignore), (field.options.stamp, self._series_stamp)
            seconds = grid.seconds[to_index(grid.seconds, grid.timing.calendar, "UTC").isin(index)]
            known = self.pipeline_.predictands
            wanted = ANY_WAVES if known.is_sea_state else ANY_TARGET
            found = Observations.read(labelled_target(y, X), X, classes, wanted)
            series = found.series
            if len(found.cells) == 1 == len(known.quantities):  # whatever its name is now
                series = replace(series, quantities=known.quantities)
            elif any(each.method == MAXIMUM for each in known.quantities):
                series = series.with_statistic("max")
            Y = np.full((len(index), found.axes.size), np.nan)
            Y[:, found.cells] = targets_at(seconds, grid, series, stamps)
        axes, cells = self.pipeline_.predictands.layout
        if axes.size > 1 or found.axes.size > 1:
            Y = Y[:, axes.cells_in(found.axes, "y").ravel()[cells]]
        kept = ~np.isnan(Y).all(axis=1)
        if not kept.any():
            raise ValueError("X and y do not overlap in time.")
        if classes is not None:
            Y = np.append(classes.astype(object), np.nan)[np.nan_to_num(Y, nan=-1).astype(int)]
        return index[kept], rows[kept], Y[kept], seconds[kept]

    def _prepared(self, X: Any) -> Any:
        """Return new data as the transform takes it."""
        if not isinstance(self.transform_, FieldTransform) or isinstance(X, pd.DataFrame):
            return X
        variable = self.transform_.grids()[0].variable
        if isinstance(X, xr.DataArray) and (X.name is None or variable == UNNAMED):
            X = X.rename(variable)
        return undecoded(X, "X", self.pipeline_.predictands.time_name)

    def _on_own_times(self, predicted: xr.Dataset, X: Any) -> xr.Dataset:
        """Return predictions in the calendar of X, with the target's name for the axis of time."""
        for index in getattr(X, "indexes", {}).values():
            if isinstance(index, xr.CFTimeIndex):
                predicted = predicted.convert_calendar(
                    index.calendar, "time", "date", use_cftime=True
                )
        name = self.pipeline_.predictands.time_name
        return predicted if name == "time" else predicted.rename(time=name)


def target_columns(y: Any) -> np.ndarray:
    """Return one target or several with the shape (n, q), and with NaN where they are masked."""
    return pd.DataFrame(np.ma.asarray(y).reshape(len(y), -1)).to_numpy()


def require_fit(model: Any) -> None:
    """Refuse an unfitted model. scikit-learn's check alone would refuse one without `fit`."""
    if not hasattr(model, "fitted_"):
        check_is_fitted(model)


def as_predictor(model: Any) -> Predictor:
    """Return a fitted model as a predictor. That of a plain estimator has no transform."""
    require_fit(model)
    if isinstance(model, Predictor):
        return model
    fitted = Fitted(model)
    targets = Predictands(fitted.target_names) if fitted.target_names else None
    return Predictor().holding(Pipeline(None, "", "", targets), None, fitted)


@dataclass(frozen=True)
class TermOnAxes:
    """The `columns` of X lie at these `cells` of some axes."""

    columns: np.ndarray
    axes: NamedAxes
    cells: np.ndarray

    @classmethod
    def filling(cls, columns: np.ndarray, axes: NamedAxes) -> Self:
        """Return a term that has a column for every cell, in their order."""
        return cls(columns, axes, np.arange(axes.size))


def terms_on_axes(
    model: Predictor, chosen: str | None
) -> tuple[dict[str, TermOnAxes], TermOnAxes | None]:
    """Return the chosen term or all, and any unpenalised columns. A single term has no name."""
    fitted, transform = model.fitted_, model.transform_
    if not fitted.has_coef:
        raise TypeError(f"A {type(fitted.models[0]).__name__} has no coefficient for each column.")
    labels = transform.column_labels() if transform else ColumnLabels()
    every = np.arange(fitted.columns)
    if isinstance(transform, FieldTransform):
        penalized = every[: len(transform.sites())]
        terms = _terms_of_fields(transform, penalized)
        names = np.array([""] * len(penalized) + list(labels.unpenalized))
    elif isinstance(fitted.first_regression, Estimator):
        resolved, penalized, axes, known = fitted_terms(fitted.first_regression)
        terms = {
            t.name: TermOnAxes(penalized[t.columns], *axes_of_sites(t.sites)) for t in resolved
        }
        if axes:
            terms = {
                "": TermOnAxes.filling(penalized, NamedAxes({k: len(axes[k]) for k in axes}, axes))
            }
        names = np.array(labels.names or known or every)
    else:
        names = np.array(labels.names or every)
        terms = {"": TermOnAxes.filling(every, NamedAxes.single("column", {"column": names}))}
    if chosen is not None:
        if chosen not in terms:
            options = one_of(chosen, filter(None, terms))
            raise ValueError(f"There is no term {chosen!r}. The terms are {options}")
        return {chosen: terms[chosen]}, None
    free = np.setdiff1d(every, np.hstack([term.columns for term in terms.values()]))
    if not len(free):
        return terms, None
    free_axis = NamedAxes.single("unpenalized", {"unpenalized": names[free]})
    return terms, TermOnAxes.filling(free, free_axis)


def _terms_of_fields(transform: FieldTransform, penalized: np.ndarray) -> dict[str, TermOnAxes]:
    """Return each field on its grid, or each term of swell along its columns."""
    fields: Any = transform.fields if isinstance(transform, JoinedFields) else {}
    groups = {term.name: penalized[term.columns] for term in transform.terms()} or {"": penalized}
    found = {}
    for name, columns in groups.items():
        labels = fields.get(name, transform).column_labels()
        if labels.grid:
            found[name] = TermOnAxes(columns, *labels.grid)
        else:
            places = {key: each[columns] for key, each in labels.places.items()}
            found[name] = TermOnAxes.filling(columns, NamedAxes.single("site", places))
    return found


def warned_estimates(fitted: Fitted) -> Arrays:
    """Return the coefficients with their bands, and warn if a band is not to be trusted."""
    for caution in fitted.coef_band[1]:
        warnings.warn(caution, FitWarning, stacklevel=3)
    return estimate_columns(fitted)
