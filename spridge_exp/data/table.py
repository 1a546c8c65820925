"""`data=table`: spectra, images and other rows of numbers."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from spridge_exp.data.base import Dataset
from spridge_exp.data.file_source import FileSource
from spridge_exp.data.site_files import read_sites
from spridge_exp.estimator.terms import Term
from spridge_exp.features.pipeline import Origin
from spridge_exp.features.table_predictor import (
    TablePredictor,
    complete_rows,
    find_levels,
    is_categorical,
)
from spridge_exp.inference.routes import require_memory
from spridge_exp.readers.files import listing
from spridge_exp.readers.numbers import as_number, numbered
from spridge_exp.readers.table_files import find_columns, read_table
from spridge_exp.sites import Sites

_MIN_TRAINING_ROWS = 3
_MIN_TEST_ROWS = 2
_GIVE_SITES = "Give a file with the headers column,lat,lon or column,x,y, and a row for each site."


class Table(FileSource):
    """A CSV, xlsx or Parquet file with a target column and one column for each site."""

    path: str = Field(description="a CSV, xlsx or Parquet file")
    target: str = Field(description="the name of the column to predict")
    test_size: float = Field(0.2, description="the last rows: a count, or a fraction below 1")
    sites: str | None = Field(None, description="a CSV or xlsx file; null: numbers in column names")
    unpenalized: tuple[str, ...] = Field(
        (), description="names of columns; no site; words are coded"
    )
    time_ordered: bool = Field(False, description="true: cross-validation has contiguous folds")

    def model_post_init(self, context: Any) -> None:
        if self.test_size <= 0 or (self.test_size > 1 and not self.test_size.is_integer()):
            raise self.refusal("test_size", "must be a count of rows, or a fraction below 1")

    def describe(self) -> str:
        return Path(self.path).name

    def check(self) -> tuple[int, int]:
        rows, columns = super().check()
        require_memory(rows, columns, f"Use fewer columns of data.path={self.path}.")
        return rows, columns

    def load(self, seed: int, replicate: int) -> Dataset:
        with self.blaming("path"):
            frame = read_table(self.path, [self.target], **self.table_format())
        notes = list(frame.attrs["notes"])
        with self.blaming("target"):
            (target,) = find_columns(frame, [self.target])
        with self.blaming("unpenalized"):
            free = find_columns(frame, self.unpenalized)
        if len({target, *free}) <= len(free):
            raise self.refusal("unpenalized", "must not repeat a column or the target")
        others = [column for column in frame.columns if column not in (target, *free)]
        with self.blaming("sites"):
            columns, sites, terms = self._find_sites(frame[others], notes)

        if unused := sorted(set(others) - set(columns), key=others.index):
            notes.append(f"Left out the columns that have no site: {listing(unused)}.")
        worded = [name for name in free if is_categorical(frame[name])]
        numeric = [name for name in (*columns, *free, target) if name not in worded]
        values = complete_rows(frame, numeric, worded, self.path, notes.append)
        train = self._training_rows(len(values))
        notes.append(
            f"Used the first {train:,} rows to train, and the last {len(values) - train:,} to test."
        )
        levels = {name: find_levels(values[name].iloc[:train]) for name in worded}
        notes += [
            f"Coded {name} by its levels {listing(known)}, with the first as the reference."
            for name, known in levels.items()
        ]
        predictor = TablePredictor((*columns, *free), self.table_format(), levels)
        X, y = predictor.matrix(values, self.path), values[target].to_numpy()
        return Dataset(
            *(X[:train], y[:train], X[train:], y[train:], sites),
            unpenalized=tuple(range(len(columns), X.shape[1])),
            time_ordered=self.time_ordered,
            quantity=target,
            notes=self.reworded(notes),
            origin=Origin(predictor, values.index[train:]),
            terms=terms,
            times=values.index.get_level_values(0)[:train].to_numpy(),
        )

    def _training_rows(self, rows: int) -> int:
        test = round(self.test_size * rows) if self.test_size < 1 else int(self.test_size)
        if test < _MIN_TEST_ROWS or rows - test < _MIN_TRAINING_ROWS:
            raise self.refusal(
                "test_size",
                f"holds out {test:,} of the {rows:,} complete rows, and must leave at least "
                f"{_MIN_TRAINING_ROWS} to train and {_MIN_TEST_ROWS} to test",
            )
        return rows - test

    def _find_sites(
        self, candidates: pd.DataFrame, notes: list[str]
    ) -> tuple[list[str], Sites, tuple[Term, ...]]:
        if self.sites:
            return read_sites(self.sites, candidates)
        if not (families := numbered(candidates.columns)):
            raise ValueError(
                f"No column of {self.path} is named by a number, such as 900 nm. {_GIVE_SITES}"
            )
        if len(families) > 1 and 4 * len(families[1]) > len(families[0]):
            examples = " and ".join(min(family) for family in families[:2])
            raise ValueError(
                f"{self.path} has several runs of columns, as {examples}. {_GIVE_SITES}"
            )
        columns = list(families[0])
        if as_number(columns[0]) is None:
            notes.append(f"Placed {listing(columns, 4)} on a line, by the numbers in their names.")
        return columns, Sites.from_coords(np.array(list(families[0].values()))), ()
