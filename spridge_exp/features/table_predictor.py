"""The step from a table's columns to X, as a saved pipeline holds it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from spridge_exp.readers.files import counted, listing
from spridge_exp.readers.selection import spell
from spridge_exp.readers.table_files import find_columns, read_table
from spridge_exp.support.storage import Record

Levels = dict[str, list[str]]  # of each categorical column; the first is the reference

_NO_LEVEL = ("", "nan", "NaN", "NA", "N/A", "#N/A")  # but "none" may well be a treatment


def categories(column: pd.Series) -> pd.Series:
    labels = column.map(spell)
    return labels.mask(labels.isin(_NO_LEVEL))


def is_categorical(column: pd.Series) -> bool:
    """Whether most cells are words. A word among numbers is a slip."""
    return pd.to_numeric(categories(column).dropna(), errors="coerce").isna().mean() >= 0.5


def find_levels(column: pd.Series) -> list[str]:
    levels = sorted(set(column))
    folded = pd.Index([each.casefold().rstrip(".") if len(each) > 2 else each for each in levels])
    if twins := np.array(levels)[folded.duplicated(keep=False)].tolist():  # but Aa is not AA
        raise ValueError(
            f"{column.name} holds {listing(map(repr, twins))}. Spell each level one way."
        )
    return levels


def complete_rows(
    frame: pd.DataFrame,
    numeric: Sequence[str],
    worded: Sequence[str],
    path: str,
    note: Callable[[str], None],
) -> pd.DataFrame:
    """These columns, less the rows with an empty cell. Text in a numeric one is an error."""
    values, lines = frame[list(numeric)], frame.index.get_level_values(0)
    kind = "column" if lines.name == "line" else "row"
    for column in values.select_dtypes(exclude="number"):
        numbers = pd.to_numeric(values[column], errors="coerce")
        if (text := (numbers.isna() & values[column].notna()).to_numpy()).any():
            raise ValueError(
                f"{path}, {lines.name} {lines[text][0]}: {kind} {column} holds "
                f"{values[column][text].iloc[0]!r}, and must hold a number or be empty."
            )
    values = values.astype(float)
    complete = np.isfinite(values.to_numpy()).all(axis=1)
    for column in worded:
        values[column] = categories(frame[column])
        complete &= values[column].notna().to_numpy()
    if not complete.any():
        empty = list(values.columns[values.isna().all()])
        cause = f" These columns are empty: {listing(empty)}." if empty else ""
        raise ValueError(f"No row of {path} has a number in every column that is used.{cause}")
    if len(lost := lines[~complete]):
        note(
            f"Dropped {counted(len(lost), 'row')} with a missing value, "
            f"at {lost.name} {listing(lost)}."
        )
    return values[complete]


@dataclass(frozen=True)
class TablePredictor:
    """The named columns, in order: those of the sites, then the unpenalised ones."""

    columns: tuple[str, ...]
    format: dict[str, Any]  # keywords of `read_table`
    levels: Levels = field(default_factory=dict)

    @property
    def terms(self) -> list[str]:
        """The names of the columns of X: a category gives one for each level but its first."""
        coded = {
            name: [f"{name}={each}" for each in known[1:]] for name, known in self.levels.items()
        }
        return [term for name in self.columns for term in coded.get(name, [name])]

    def matrix(self, values: pd.DataFrame, path: str) -> np.ndarray:
        blocks = []
        for coded, names in groupby(self.columns, self.levels.__contains__):
            if not coded:
                blocks.append(values[list(names)].to_numpy())
                continue
            for name in names:
                labels, known = values[name].to_numpy(), self.levels[name]
                if new := sorted(set(labels) - set(known)):
                    raise ValueError(
                        f"{path}: {name} holds {listing(new)}, which no training row has, so its "
                        f"effect is unknown. They have {listing(known)}."
                    )
                blocks.append(labels[:, None] == np.array(known[1:], object))
        return np.hstack(blocks, dtype=float)

    def read(
        self, paths: list[str], note: Callable[[str], None]
    ) -> Iterator[tuple[pd.Index, np.ndarray]]:
        """One block of (line numbers and any names, X) from a new file."""
        if len(paths) > 1:
            raise ValueError(f"A table's model takes one file at a time, not {listing(paths)}.")
        (path,) = paths
        frame = read_table(path, self.columns, **self.format)
        for line in frame.attrs["notes"]:
            note(line)
        try:
            columns = find_columns(frame, self.columns)
        except ValueError as error:
            raise ValueError(f"{path} has different columns from the model's. {error}") from None
        frame = frame[columns].set_axis(list(self.columns), axis=1)
        numeric = [name for name in self.columns if name not in self.levels]
        values = complete_rows(frame, numeric, list(self.levels), path, note)
        yield values.index, self.matrix(values, path)

    def to_record(self) -> Record:
        return Record(
            {"kind": "table", "columns": self.columns, "levels": self.levels, **self.format}
        )

    @classmethod
    def from_record(cls, record: Record) -> "TablePredictor":
        values = record.values
        keywords = {key: values[key] for key in ("decimal", "encoding")}
        return cls(tuple(values["columns"]), keywords, values.get("levels", {}))
