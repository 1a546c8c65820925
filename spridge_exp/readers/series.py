"""A time series from one file or many, in any of the formats."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from spridge_exp.readers.files import File, Paths, counted, listing, naming, open_files
from spridge_exp.readers.grids.fields import Gridded
from spridge_exp.readers.grids.points import array_record
from spridge_exp.readers.selection import NotInFile, Request, check_select
from spridge_exp.readers.tables.cells import read_cells
from spridge_exp.readers.tables.columns import each_column, table_record
from spridge_exp.readers.tables.layout import RawTable, find_layout, with_row_names
from spridge_exp.readers.text import decimal_mark, missing_codes
from spridge_exp.readers.time.calendars import Timing, to_index
from spridge_exp.readers.waves import TimeSeries, valid_heights

_MOST_NOTES = 20


def read_series(
    path: Paths,
    *,
    lat: float | None = None,
    lon: float | None = None,
    variable: str | None = None,
    time: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    timezone: str | None = None,
    select: Mapping[str, object] | None = None,
    wave_height: bool = True,
) -> pd.Series:
    """Read the valid significant wave heights, in metres, on sorted and unique UTC times.

    `path` is a file, a glob or a list. From a grid or a set of stations, the sea point nearest
    `lat`, `lon` is taken. `select` maps a column or an axis to the label, or the labels, to keep,
    as in {"station_id": "Bay"}. `variable` and `time` name the columns or variables where they are
    not recognised; `dayfirst`, `decimal`, `encoding` and `timezone` settle an ambiguous table.
    With `wave_height=False` the series may be any quantity, and keeps its units and sign.

    The times are cftime's dates if the real calendar lacks any of them. `series.attrs["notes"]`
    lists what was chosen, converted and dropped.
    """
    if dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst={dayfirst} must be true or false.")
    table = dayfirst, decimal_mark(decimal), encoding, timezone
    request = Request(variable, time, _target(lat, lon), *table, check_select(select), wave_height)
    record, notes = read_record(path, request)
    index = to_index(record.timing.seconds, record.timing.calendar, "UTC")
    series = pd.Series(record.values, index, name=record.name)
    series.attrs["notes"] = notes
    return series


def read_record(path: Paths, request: Request) -> tuple[TimeSeries, list[str]]:
    """What `read_series` gives, with the periods of its values."""

    def read(file: File, notes: list[str]) -> TimeSeries:
        if file.is_array:
            return array_record(file, request, notes)
        return table_record(layout_of(file, request, notes), request, notes)

    return gather(open_files(path), read, request.wave_height)


def layout_of(file: File, request: Request, notes: list[str]) -> RawTable:
    cells = read_cells(file, request.decimal, request.encoding, notes)
    return find_layout(with_row_names(cells, notes), notes)


def gather(
    files: Iterable[File], read: Callable[[File, list[str]], TimeSeries], wave_height: bool
) -> tuple[TimeSeries, list[str]]:
    """One series from what `read` finds in each file, with the notes of both."""
    records: dict[File, TimeSeries] = {}
    absent: list[str] = []
    remarks: dict[str, list[str]] = {}  # each note, with the files that gave it
    for file in files:
        found: list[str] = []
        with naming(file):
            try:
                records[file] = _valid(read(file, found), wave_height, found)
            except NotInFile as problem:
                absent.append(f"{file.name}: {problem}")
                continue
        for note in found:
            remarks.setdefault(note, []).append(file.name)
    if not records:
        raise ValueError("\n".join(absent[:2]))
    notes = [f"{listing(names, 3)}: {note}" for note, names in remarks.items()]
    notes += [f"Left out {problem}" for problem in absent]
    parts = _same_place(records, notes)
    _check_stations(parts, notes)
    return _join(parts, notes), notes


def _target(lat: float | None, lon: float | None) -> tuple[float, float] | None:
    if lat is None and lon is None:
        return None
    try:
        if lat is not None and lon is not None and abs(lat) <= 90 and abs(lon) <= 360:
            return float(lat), float(lon)
    except TypeError:
        pass
    raise ValueError(
        f"lat={lat} and lon={lon} must both be numbers: degrees north (-90 to 90) and east."
    )


def _valid(record: TimeSeries, wave_height: bool, notes: list[str]) -> TimeSeries:
    values, timed = record.values, ~np.isnan(record.timing.seconds)
    if not timed.all():
        notes.append(f"Dropped {counted((~timed).sum(), 'value')} without a valid time.")
    if wave_height:
        values = valid_heights(record, notes)
    elif (coded := missing_codes(values) | np.isinf(values)).any():
        notes.append(
            f"Dropped {counted(coded.sum(), 'missing code')}, such as {values[coded][0]:g}."
        )
        values = np.where(coded, np.nan, values)
    valid = timed & ~np.isnan(values)
    if not valid.any():
        raise NotInFile(
            f"There is no valid {'wave height' if wave_height else 'value'}: {record.name} is "
            f"missing or bad at all {len(values):,} times."
        )
    if not valid.all():
        notes.append(
            f"{record.name} is valid at {valid.sum():,} of {len(values):,} times, "
            "and missing or dropped at the others."
        )
    return replace(record, values=values[valid], timing=record.timing[valid])


def _same_place(records: dict[File, TimeSeries], notes: list[str]) -> list[TimeSeries]:
    """Keep to one cell: under a season's ice, the nearest sea cell is another place."""
    distances = {file: r.kilometres for file, r in records.items() if r.kilometres is not None}
    further = [file for file, each in distances.items() if each > min(distances.values()) + 1]
    if further:
        names = listing((file.name for file in further), 3)
        notes.append(f"Left out {names}, with no data at the nearest sea point.")
    return [record for file, record in records.items() if file not in further]


def _check_stations(parts: list[TimeSeries], notes: list[str]) -> None:
    """A buoy that relieves another may have a new name. Two side by side are two stations."""
    names = sorted({part.station for part in parts} - {""})
    if len(names) < 2:
        return
    times = [np.hstack([p.timing.seconds for p in parts if p.station == name]) for name in names]
    spans = [np.ptp(each) for each in times]
    held = f"The files are of several stations: {listing(names)}."
    if sum(spans) - np.ptp(np.hstack(times)) > min(spans) / 2:
        raise ValueError(f"{held} Give the files of one.")
    notes.append(f"{held} One follows another, so they were joined.")


def _join(parts: list[TimeSeries], notes: list[str]) -> TimeSeries:
    timing = Timing.join([part.timing for part in parts])
    groups = pd.Series(np.concatenate([part.values for part in parts])).groupby(timing.seconds)
    differ = groups.max() > groups.min()
    if differ.sum() > max(10, len(differ) / 2):
        (example,) = to_index(np.array([differ.idxmax()]), timing.calendar)
        raise ValueError(
            f"{counted(differ.sum(), 'time')}, such as {example}, each have several values of "
            f"{parts[0].name}. Give one station's record, with its times of day, or choose its "
            "rows with `select.COLUMN=VALUE`."
        )
    if repeats := len(timing.seconds) - len(differ):
        averaged = f"; {differ.sum():,} disagreed and were averaged" if differ.any() else ""
        notes.append(f"Merged {counted(repeats, 'repeated time')}{averaged}.")
    values = groups.mean().where(differ, groups.first()).to_numpy()
    return replace(parts[0], values=values, timing=timing[timing.first(differ.index.to_numpy())])


def read_columns(
    path: Paths, request: Request, variables: Sequence[str] | None
) -> tuple[TimeSeries, list[str], list[str]]:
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
    return TimeSeries(listing(names, 3), values, whole[whole.first(seconds)], "", ""), names, notes


def _from_tables(
    files: list[File], request: Request, variables: Sequence[str] | None
) -> list[tuple[TimeSeries, list[str]]]:
    held: dict[str, dict[File, tuple[RawTable, Request]]] = {}
    remarks: dict[File, list[str]] = {file: [] for file in files}
    for file, notes in remarks.items():
        with naming(file):
            for table in each_column(layout_of(file, request, notes), request, variables, notes):
                held.setdefault(str(table[1].variable), {})[file] = table
    if not held:
        raise ValueError(f"{listing(file.name for file in files)} has no column of numbers.")

    def read(tables: dict[File, tuple[RawTable, Request]]) -> tuple[TimeSeries, list[str]]:
        def one(file: File, notes: list[str]) -> TimeSeries:
            notes += remarks[file]
            return table_record(*tables[file], notes)

        return gather(tables, one, request.wave_height)

    return list(map(read, held.values()))


def read_grid(opened: Gridded, wave_height: bool) -> tuple[TimeSeries, np.ndarray, list[str]]:
    """The record, the cells that ever have a value, counted row by row, and the notes."""
    (variable,), notes = opened.data.values(), opened.data.attrs["notes"].splitlines()
    values = variable.to_numpy().reshape(len(variable), -1)
    cells = np.flatnonzero(~np.isnan(values).all(axis=0))
    units = variable.attrs.get("units", "")
    record = TimeSeries(
        str(variable.name), values[:, cells].astype(float), opened.timing, units, ""
    )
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
