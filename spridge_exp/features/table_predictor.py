"""The step from a table's columns to X, as a saved pipeline holds it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spridge_exp.readers.files import counted, listing
from spridge_exp.readers.table_files import find_columns, read_table
from spridge_exp.support.storage import Record


def complete_rows(
    frame: pd.DataFrame, columns: Sequence[str], path: str, note: Callable[[str], None]
) -> pd.DataFrame:
    """The columns as numbers, less the rows with an empty cell. Any other text is an error."""
    values = frame[list(columns)]
    for column in values.select_dtypes(exclude="number"):
        numbers = pd.to_numeric(values[column], errors="coerce")
        if len(text := values[column][numbers.isna() & values[column].notna()]):
            raise ValueError(
                f"{path}, line {text.index[0]}: column {column} holds {text.iloc[0]!r}, "
                "and must hold a number or be empty."
            )
    values = values.astype(float)
    complete = np.isfinite(values.to_numpy()).all(axis=1)
    if not complete.any():
        empty = list(values.columns[values.isna().all()])
        cause = f" These columns are empty: {listing(empty)}." if empty else ""
        raise ValueError(f"No row of {path} has a number in every column that is used.{cause}")
    if len(lines := values.index[~complete]):
        note(
            f"Dropped {counted(len(lines), 'row')} with a missing value, at line {listing(lines)}."
        )
    return values[complete].rename_axis(index="line")


@dataclass(frozen=True)
class TablePredictor:
    """The named columns, in order: those of the sites, then the unpenalised ones."""

    columns: tuple[str, ...]
    format: dict[str, Any]  # keywords of `read_table`

    def read(
        self, paths: list[str], note: Callable[[str], None]
    ) -> Iterator[tuple[pd.Index, np.ndarray]]:
        """One block of (line numbers, X) from a new file."""
        if len(paths) > 1:
            raise ValueError(f"A table's model takes one file at a time, not {listing(paths)}.")
        (path,) = paths
        frame = read_table(path, **self.format)
        for line in frame.attrs["notes"]:
            note(line)
        try:
            columns = find_columns(frame, self.columns)
        except ValueError as error:
            raise ValueError(f"{path} has different columns from the model's. {error}") from None
        values = complete_rows(frame, columns, path, note)
        yield values.index, values.to_numpy()

    def to_record(self) -> Record:
        return Record({"kind": "table", "columns": self.columns, **self.format})

    @classmethod
    def from_record(cls, record: Record) -> "TablePredictor":
        values = record.values
        return cls(tuple(values["columns"]), {key: values[key] for key in ("decimal", "encoding")})
