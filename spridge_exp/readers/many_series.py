"""Several series on shared times: columns of a table, variables at a point, or cells of a grid.

Each function gives a `Record` whose values have a column for each series, with NaN for gaps.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spridge_exp.readers.calendars import Timing
from spridge_exp.readers.columns import each_column, table_record
from spridge_exp.readers.files import File, Paths, counted, listing, open_files
from spridge_exp.readers.layout import Layout
from spridge_exp.readers.numbers import missing_codes
from spridge_exp.readers.series import gather, layout_of, read_record
from spridge_exp.readers.stack import Gridded
from spridge_exp.readers.table_files import naming
from spridge_exp.readers.waves import Record, Request, valid_heights

_MOST_NOTES = 20


def read_columns(
    path: Paths, request: Request, variables: Sequence[str] | None
) -> tuple[Record, list[str], list[str]]:
    """The record, the name of each series, and the notes. Without `variables`, every column."""
    files = open_files(path)
    if any(file.is_array for file in files):
        requests = [replace(request, variable=name) for name in variables or ()] or [request]
        found = [read_record(path, each) for each in requests]
    else:
        found = _from_tables(files, request, variables)
    records, names = [record for record, _ in found], [record.name for record, _ in found]
    if len(set(names)) < len(variables or names):
        raise ValueError(f"{', '.join(variables or names)} names a series twice.")
    notes = list(dict.fromkeys(note for _, each in found for note in each))
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"There are {len(notes) - _MOST_NOTES:,} more such notes."]
    if len(records) == 1:
        return records[0], names, notes
    whole = Timing.join([record.timing for record in records])
    seconds = np.unique(whole.seconds)
    values = np.full((len(seconds), len(records)), np.nan)
    for column, record in zip(values.T, records, strict=True):
        column[np.searchsorted(seconds, record.timing.seconds)] = record.values
    return Record(listing(names, 3), values, whole[whole.first(seconds)], "", ""), names, notes


def _from_tables(
    files: list[File], request: Request, variables: Sequence[str] | None
) -> list[tuple[Record, list[str]]]:
    held: dict[str, dict[File, tuple[Layout, Request]]] = {}
    remarks: dict[File, list[str]] = {file: [] for file in files}
    for file, notes in remarks.items():
        with naming(file):
            for table in each_column(layout_of(file, request, notes), request, variables, notes):
                held.setdefault(str(table[1].variable), {})[file] = table
    if not held:
        raise ValueError(f"{listing(file.name for file in files)} has no column of numbers.")

    def read(tables: dict[File, tuple[Layout, Request]]) -> tuple[Record, list[str]]:
        def one(file: File, notes: list[str]) -> Record:
            notes += remarks[file]
            return table_record(*tables[file], notes)

        return gather(tables, one, request.wave_height)

    return list(map(read, held.values()))


def read_grid(opened: Gridded, wave_height: bool) -> tuple[Record, np.ndarray, list[str]]:
    """The record, the cells that ever have a value, counted row by row, and the notes."""
    (variable,), notes = opened.data.values(), opened.data.attrs["notes"].splitlines()
    values = variable.to_numpy().reshape(len(variable), -1)
    cells = np.flatnonzero(~np.isnan(values).all(axis=0))
    units = variable.attrs.get("units", "")
    record = Record(str(variable.name), values[:, cells].astype(float), opened.timing, units, "")
    if wave_height:
        values, units = valid_heights(record, notes), "m"
    else:
        values = record.values
        coded = (
            np.array([missing_codes(column) for column in values.T], bool).reshape(values.T.shape).T
        )
        if coded.any():
            notes.append(
                f"Dropped {counted(coded.sum(), 'missing code')}, such as {values[coded][0]:g}."
            )
        values[coded] = np.nan
    times, kept = (~np.isnan(values).all(axis=axis) for axis in (1, 0))
    if not kept.any():
        raise ValueError(f"There is no valid value: {record.name} is missing in every cell.")
    values, timing = values[np.ix_(times, kept)], opened.timing[times]
    return replace(record, values=values, timing=timing, units=units), cells[kept], notes
