"""These transforms turn the columns of a table into X."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, Self

import numpy as np
import pandas as pd

from spridge_exp.estimator.inputs import NO_LEVEL, Levels, coded_names, indicators
from spridge_exp.features.transform import Blocks, ColumnLabels, Transform
from spridge_exp.readers.selection import TableFormat, spell
from spridge_exp.readers.tables.frames import find_columns, read_table
from spridge_exp.readers.text import numbered
from spridge_exp.support.types import Arrays, Log, Names, Values
from spridge_exp.support.words import counted, listing


class NoCompleteRow(ValueError):
    """Every row of a table has a gap."""


def categories(column: pd.Series) -> pd.Series:
    """Return a column as text, with NaN for the cells that mean a missing value."""
    labels = column.map(spell)
    return labels.mask(labels.isin(NO_LEVEL))


def is_categorical(column: pd.Series) -> bool:
    """Return whether most cells are words. A word among numbers is a slip."""
    return pd.to_numeric(categories(column).dropna(), errors="coerce").isna().mean() >= 0.5


def complete_rows(
    frame: pd.DataFrame,
    numeric: Sequence[str],
    worded: Sequence[str],
    path: str,
    note: Log,
    targets: Sequence[str] = (),
) -> pd.DataFrame:
    """Return these columns, less the rows with an empty cell. Text in a numeric one is an error.

    Of the numeric columns that are `targets`, a row needs only one.
    """
    values, lines = frame[list(numeric)], frame.index.get_level_values(0)
    kind = "column" if lines.name == "line" else "row"
    for column in values.select_dtypes(exclude="number"):
        numbers = pd.to_numeric(values[column], errors="coerce")
        text = (numbers.isna() & values[column].notna()).to_numpy()
        if text.any():
            raise ValueError(
                f"{path}, {lines.name} {lines[text][0]}: {kind} {column} holds "
                f"{values[column][text].iloc[0]!r}, and must hold a number or be empty."
            )
    values = values.astype(float)
    finite = np.isfinite(values)
    values = values.where(finite)
    complete = finite.drop(columns=list(targets)).to_numpy().all(axis=1)
    complete &= finite[list(targets)].to_numpy().any(axis=1) | (not targets)
    for column in worded:
        values[column] = categories(frame[column])
        complete &= values[column].notna().to_numpy()
    if not complete.any():
        empty = list(values.columns[values.isna().all()])
        cause = f" These columns are empty: {listing(empty)}." if empty else ""
        raise NoCompleteRow(f"No row of {path} has a number in every column that is used.{cause}")
    lost = lines[~complete]
    if len(lost):
        note(
            f"Dropped {counted(len(lost), 'row')} with a missing value, "
            f"at {lost.name} {listing(lost)}."
        )
    return values[complete]


@dataclass(frozen=True)
class TableTransform(Transform):
    """X holds the named columns in order: those of the sites, and then the unpenalised ones."""

    columns: Names
    format: Values  # keywords of `read_table`
    levels: Levels = field(default_factory=dict)
    integers: Names = ()  # the columns that held whole numbers alone
    spellings: dict[str, str] = field(default_factory=dict)  # of names, as the file wrote them

    def matrix(self, values: pd.DataFrame, path: str) -> np.ndarray:
        """Return X for complete rows. A category gives a column for each level but its first."""
        blocks = []
        for coded, names in groupby(self.columns, self.levels.__contains__):
            if not coded:
                blocks.append(values[list(names)].to_numpy())
                continue
            for name in names:
                labels = values[name].to_numpy()
                blocks.append(indicators(labels, self.levels[name], f"{path}: {name}"))
        return np.hstack(blocks, dtype=float)

    def read(self, paths: list[str], note: Log) -> Blocks:
        """Yield one block, whose labels are the line numbers and any names of the samples."""
        if len(paths) > 1:
            raise ValueError(f"A table's model takes one file at a time, not {listing(paths)}.")
        (path,) = paths
        frame = read_table(path, self.columns, **self.format)
        for line in frame.attrs["notes"]:
            note(line)
        yield self._rows(frame, path, note)

    def apply(self, data: Any, note: Log) -> Blocks:
        """Take a frame, or an array that has the model's columns in their order."""
        if not isinstance(data, pd.DataFrame):
            if np.shape(data)[1:] != (len(self.columns),):
                raise ValueError(
                    f"The array has the shape {np.shape(data)}, and must have a column for each of "
                    f"{listing(self.columns, 4)}."
                )
            data = pd.DataFrame(data, columns=list(self.columns))
        names = [str(name) if str(name) in self.columns else spell(name) for name in data.columns]
        frame = data.set_axis(names, axis=1).set_axis(pd.RangeIndex(len(data), name="row"))
        yield self._rows(frame, "the frame", note)

    def _rows(self, frame: pd.DataFrame, path: str, note: Log) -> tuple[pd.Index, np.ndarray]:
        """Return the labels of a table's complete rows, and their X."""
        try:
            columns = find_columns(frame, self.columns)
        except ValueError as error:
            raise ValueError(f"{path} has different columns from the model's. {error}") from None
        frame = frame[columns].set_axis(list(self.columns), axis=1)
        numeric = [name for name in self.columns if name not in self.levels]
        values = complete_rows(frame, numeric, list(self.levels), path, note)
        return values.index, self.matrix(values, path)

    def inputs(self) -> dict[str, str]:
        # MLflow takes no 64-bit integers for doubles, and pandas reads whole numbers as those.
        loose = {*self.integers, *self.levels}
        types: dict[str, str] = {}
        for name in self.columns:
            kind = "any" if name in loose else "double"
            written = self.spellings.get(name)
            # A frame may have a name as the file writes it, or as the results do.
            types |= dict.fromkeys([written, name], f"optional {kind}") if written else {name: kind}
        return types

    def with_options(self, options: Mapping[str, Any]) -> Self:
        given = {key: options[key] for key in vars(TableFormat()) if options[key]}
        return replace(self, format=self.format | given)

    def column_labels(self) -> ColumnLabels:
        return ColumnLabels(coded_names(self.columns, self.levels))

    def stored_kind(self) -> str:
        return "table"

    def to_data(self) -> tuple[Values, Arrays]:
        values = {
            "columns": self.columns,
            "levels": self.levels,
            "integers": self.integers,
            "spellings": self.spellings,
        }
        return values | self.format, {}

    @classmethod
    def from_data(cls, values: Values, arrays: Arrays) -> Self:
        return cls(
            tuple(values["columns"]),
            {key: values[key] for key in ("decimal", "encoding")},
            values.get("levels", {}),
            tuple(values.get("integers", ())),
            values.get("spellings", {}),
        )


@dataclass(frozen=True)
class UnnamedColumns(TableTransform):
    """This serves a model that has `count` columns without names, perhaps at `places` on a line.

    It takes a run of that many numbered columns, or else every column of numbers.
    """

    count: int = 0
    places: tuple[float, ...] = ()

    apply = Transform.apply  # in memory, the columns are an array

    def _rows(self, frame: pd.DataFrame, path: str, note: Log) -> tuple[pd.Index, np.ndarray]:
        runs = [run for run in numbered(frame.columns) if len(run) == self.count]
        numeric = [name for name in frame if not is_categorical(frame[name])]
        if len(runs) != 1 and len(numeric) != self.count:
            raise ValueError(
                f"The model has {self.count:,} columns without names, and {path} has "
                f"{len(numeric):,} of numbers: {listing(numeric)}. Keep just the model's, in its "
                "order, or fit it to a data frame, whose names it then keeps."
            )
        columns, how = (list(runs[0]) if len(runs) == 1 else numeric), "in the file's order"
        if len(runs) == 1 and sorted(runs[0].values()) == sorted(self.places):
            by_place = {place: name for name, place in runs[0].items()}
            columns, how = [by_place[place] for place in self.places], "by the places of its sites"
        note(f"The model's columns have no names. Took {listing(columns, 4)}, {how}.")
        return TableTransform(tuple(columns), self.format)._rows(frame, path, note)
