"""A time series from one file or many, in any of the formats."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from spridge_exp.readers.calendars import Timing, to_index
from spridge_exp.readers.cells import read_cells
from spridge_exp.readers.columns import table_record
from spridge_exp.readers.files import File, Paths, counted, listing, open_files
from spridge_exp.readers.layout import Layout, find_layout, with_row_names
from spridge_exp.readers.numbers import missing_codes
from spridge_exp.readers.selection import check_select
from spridge_exp.readers.table_files import decimal_mark, naming
from spridge_exp.readers.waves import Absent, Record, Request, valid_heights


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


def read_record(path: Paths, request: Request) -> tuple[Record, list[str]]:
    """What `read_series` gives, with the periods of its values."""

    def read(file: File, notes: list[str]) -> Record:
        if file.is_array:
            from spridge_exp.readers.points import array_record  # loads xarray

            return array_record(file, request, notes)
        return table_record(layout_of(file, request, notes), request, notes)

    return gather(open_files(path), read, request.wave_height)


def layout_of(file: File, request: Request, notes: list[str]) -> Layout:
    cells = read_cells(file, request.decimal, request.encoding, notes)
    return find_layout(with_row_names(cells, notes), notes)


def gather(
    files: Iterable[File], read: Callable[[File, list[str]], Record], wave_height: bool
) -> tuple[Record, list[str]]:
    """One series from what `read` finds in each file, with the notes of both."""
    records: dict[File, Record] = {}
    absent: list[str] = []
    remarks: dict[str, list[str]] = {}  # each note, with the files that gave it
    for file in files:
        found: list[str] = []
        with naming(file):
            try:
                records[file] = _valid(read(file, found), wave_height, found)
            except Absent as problem:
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


def _valid(record: Record, wave_height: bool, notes: list[str]) -> Record:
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
        raise Absent(
            f"There is no valid {'wave height' if wave_height else 'value'}: {record.name} is "
            f"missing or bad at all {len(values):,} times."
        )
    if not valid.all():
        notes.append(
            f"{record.name} is valid at {valid.sum():,} of {len(values):,} times, "
            "and missing or dropped at the others."
        )
    return replace(record, values=values[valid], timing=record.timing[valid])


def _same_place(records: dict[File, Record], notes: list[str]) -> list[Record]:
    """Keep to one cell: under a season's ice, the nearest sea cell is another place."""
    distances = {file: r.kilometres for file, r in records.items() if r.kilometres is not None}
    further = [file for file, each in distances.items() if each > min(distances.values()) + 1]
    if further:
        names = listing((file.name for file in further), 3)
        notes.append(f"Left out {names}, with no data at the nearest sea point.")
    return [record for file, record in records.items() if file not in further]


def _check_stations(parts: list[Record], notes: list[str]) -> None:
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


def _join(parts: list[Record], notes: list[str]) -> Record:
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
