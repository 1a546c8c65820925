"""`data=table`: a file with a target column and one column for each site."""

from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from spridge_exp import Sites, memory
from spridge_exp.data.columns import TablePredictor, as_number, complete_rows, match_columns
from spridge_exp.data.dataset import Dataset
from spridge_exp.data.pipeline import Context, Pipeline
from spridge_exp.data.readers import read_table
from spridge_exp.data.readers.files import listing
from spridge_exp.data.settings import Settings, blaming
from spridge_exp.inference.routes import memory_need

_MIN_TRAINING_ROWS = 3
_MIN_TEST_ROWS = 2
_COORDINATES = (("lat", "lon"), ("latitude", "longitude"), ("x", "y", "z"), ("x", "y"), ("x",))


class TableSource:
    replicated = False
    has_truth = False

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._path = settings.text("path", "a CSV or xlsx file")
        self._target = settings.text("target", "the name of the column to predict")
        self._sites_path = settings.optional_text("sites", "a CSV or xlsx file")
        self._unpenalized = settings.texts("unpenalized")
        self._time_ordered = settings.flag("time_ordered")
        self._format = settings.table_format()
        self._test_size = size = settings.number("test_size")
        if size <= 0 or (size > 1 and not size.is_integer()):
            raise settings.refusal("test_size", "must be a count of rows, or a fraction below 1")
        self.label = Path(self._path).name

    def check(self) -> tuple[int, int]:
        rows, columns = self._dataset.X_train.shape
        memory.require(
            memory_need(rows, columns),
            f"A fit to the {rows:,} rows and {columns:,} columns of data.path={self._path}",
            "Use fewer columns.",
        )
        return rows, columns

    def load(self, seed: int, replicate: int) -> Dataset:
        return self._dataset

    @cached_property
    def _dataset(self) -> Dataset:
        with blaming("path"):
            frame = read_table(self._path, **self._format)
        with blaming("target"):
            (target,) = match_columns(frame, [self._target])
        with blaming("unpenalized"):
            free = match_columns(frame, self._unpenalized)
        if len({target, *free}) <= len(free):
            raise self._settings.refusal("unpenalized", "must not repeat a column or the target")
        others = [column for column in frame.columns if column not in (target, *free)]
        with blaming("sites"):
            columns, sites = self._find_sites(frame[others])

        notes = list(frame.attrs["notes"])
        if unused := sorted(set(others) - set(columns), key=others.index):
            notes.append(f"Left out the columns that have no site: {listing(unused)}.")
        values = complete_rows(frame, [*columns, *free, target], self._path, notes.append)
        train = self._training_rows(len(values))
        notes.append(
            f"Used the first {train:,} rows to train, and the last {len(values) - train:,} to test."
        )
        X, y = values.to_numpy()[:, :-1], values[target].to_numpy()
        predictor = TablePredictor((*columns, *free), self._format)
        return Dataset(
            X_train=X[:train],
            y_train=y[:train],
            X_test=X[train:],
            y_test=y[train:],
            sites=sites,
            unpenalized=tuple(range(len(columns), X.shape[1])),
            time_ordered=self._time_ordered,
            notes=tuple(notes),
            context=Context(Pipeline(predictor, self.label, target, False), values.index[train:]),
        )

    def _training_rows(self, rows: int) -> int:
        test = round(self._test_size * rows) if self._test_size < 1 else int(self._test_size)
        if test < _MIN_TEST_ROWS or rows - test < _MIN_TRAINING_ROWS:
            raise self._settings.refusal(
                "test_size",
                f"holds out {test:,} of the {rows:,} complete rows, and must leave at least "
                f"{_MIN_TRAINING_ROWS} to train and {_MIN_TEST_ROWS} to test",
            )
        return rows - test

    def _find_sites(self, candidates: pd.DataFrame) -> tuple[list[str], Sites]:
        if self._sites_path:
            return _read_sites(self._sites_path, candidates)
        columns = [column for column in candidates.columns if as_number(column) is not None]
        if not columns:
            raise ValueError(
                f"No column of {self._path} is named by a number, such as a wavelength. Give a "
                "file with the headers column,lat,lon or column,x,y, and a row for each site."
            )
        return columns, Sites.from_coords(np.array([as_number(column) for column in columns]))


def _read_sites(path: str, candidates: pd.DataFrame) -> tuple[list[str], Sites]:
    """The first column that is no coordinate names the table's columns."""
    frame = read_table(path).rename(columns=lambda header: header.strip().lower())
    axes = next((axes for axes in _COORDINATES if set(axes) <= set(frame.columns)), ())
    labels = [header for header in frame.columns if header not in axes]
    if not axes or not labels:
        raise ValueError(
            f"{path} has the headers {listing(frame.columns)}, and must have "
            "column,lat,lon or column,x,y or column,x."
        )
    label = "column" if "column" in labels else labels[0]
    columns = match_columns(candidates, [str(name) for name in frame[label]])
    if len(repeated := pd.Index(columns)[pd.Index(columns).duplicated()]):
        raise ValueError(f"{path} lists {listing(repeated)} more than once.")
    coordinates = frame[list(axes)].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    if len(lines := frame.index[~np.isfinite(coordinates).all(axis=1)]):
        raise ValueError(f"{path}, line {lines[0]}: {', '.join(axes)} must be numbers.")
    if axes[0] == "x":
        return columns, Sites.from_coords(coordinates)
    return columns, Sites.from_latlon(*coordinates.T)
