"""A time series is read here from one file or many, in any of the formats.

Several series on shared times, such as the columns of a table or the cells of a grid, come as one
`TimeSeries` whose values have a column for each, with NaN for the gaps.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd

from spridge_exp.readers.files import File, Paths, naming, open_files
from spridge_exp.readers.grids.datasets import described
from spridge_exp.readers.grids.fields import Gridded
from spridge_exp.readers.grids.points import point_series
from spridge_exp.readers.quantities import ANY_WAVES, NUMBER, Quantity
from spridge_exp.readers.selection import NotInFile, Request, TableFormat, check_select
from spridge_exp.readers.tables.columns import column_readers, table_series
from spridge_exp.readers.time.calendars import Timing, to_index
from spridge_exp.readers.waves import TimeSeries, drop_implausible, is_direction
from spridge_exp.support.types import Notes, Place, Values
from spridge_exp.support.words import counted, distinct, first_notes, listing

# Each file has a function that reads the series from it and appends to the notes that it is given.
_Readers = dict[File, Callable[[Notes], TimeSeries]]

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
    first_line: int | None = None,
    columns: Sequence[str] | None = None,
) -> pd.Series:
    r"""Read the valid significant wave heights, in metres, on sorted and unique UTC times.

    Parameters
    ----------
    path : str, path-like or list of them
        A file, a glob or a list, in delimited text, xlsx, Parquet, NetCDF, GRIB or Zarr. Any of
        them may be gzipped or zipped.
    lat, lon : float, optional
        The target, in degrees north and east. From a grid or a set of stations, the sea point that
        is nearest to it is taken.
    variable, time : str, optional
        The column or variable of the values, and that of the times, if they are not recognised.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February, if the other dates do not tell.
    decimal : {"comma", "point"}, optional
        The decimal mark of a table, if its numbers do not tell.
    encoding : str, optional
        The encoding of a text file, such as "cp1251".
    timezone : str, optional
        The zone of the times, such as "UTC+10" or "Europe/Paris". It has no effect where each time,
        or the origin of a NetCDF file's times, is written with a zone.
    select : mapping, optional
        The label, or the list of labels, to keep in a column or along an axis, as in
        ``{"station_id": "Bay"}``.
    wave_height : bool, default=True
        If false, the series may be any quantity, and keeps its units and its sign. If true, a
        `variable` that is named as a period or a direction of waves is read as one.
    first_line : int, optional
        The line at which a table starts, counted from 1, if it is not found rightly. That is the
        line of its header, or of its first values if it has no header.
    columns : list of str, optional
        The name of each of a table's columns, in order, in place of any header.

    Returns
    -------
    pandas.Series of shape (n_times,)
        The valid values. The times are cftime's dates if the real calendar lacks any of them.
        ``attrs["notes"]`` lists what was chosen, converted and dropped.

    Raises
    ------
    ValueError
        If a file is damaged, or can be read in two ways. The message then names the keyword that
        settles it.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> from spridge_exp.data import read_series
    >>> text = "time,hs (cm)\n2024-01-01,150\n2024-01-02,9999\n2024-01-03,225\n"
    >>> with TemporaryDirectory() as folder:
    ...     path = Path(folder, "buoy.csv")
    ...     _ = path.write_text(text)
    ...     waves = read_series(path)
    >>> waves.tolist()
    [1.5, 2.25]
    >>> waves.attrs["notes"][0]
    'buoy.csv: Converted hs (cm) from cm to metres.'
    """
    if dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst={dayfirst} must be true or false.")
    request = Request(
        variable,
        time,
        check_target(lat, lon),
        dayfirst,
        TableFormat(decimal, encoding, first_line, columns),
        timezone,
        check_select(select),
        ANY_WAVES if wave_height else NUMBER,
    )
    found, notes = read_record(path, request)
    index = to_index(found.timing.seconds, found.timing.calendar, "UTC")
    series = pd.Series(found.values, index, name=found.name)
    series.attrs["notes"] = notes
    return series


def read_record(path: Paths, request: Request) -> tuple[TimeSeries, Notes]:
    """Return what `read_series` reads, with the periods of its values, and the notes."""
    readers: _Readers = {
        file: partial(point_series if file.is_array else table_series, file, request)
        for file in open_files(path)
    }
    return _read_files(readers, request.quantity)


def read_columns(
    path: Paths, request: Request, variables: Sequence[str] | None
) -> tuple[TimeSeries, list[str], Notes]:
    """Return several series as one, their names, and the notes. By default every column is read."""
    files = open_files(path)
    if any(file.is_array for file in files):
        requests = [replace(request, variable=name) for name in variables or ()] or [request]
        found = [read_record(path, each) for each in requests]
    else:
        columns: dict[str, _Readers] = {}
        for file in files:
            with naming(file):
                for name, reader in column_readers(file, request, variables).items():
                    columns.setdefault(name, {})[file] = reader
        if not columns:
            raise ValueError(f"{listing(file.name for file in files)} has no column of numbers.")
        found = [_read_files(readers, request.quantity) for readers in columns.values()]
    parts, remarks = zip(*found, strict=True)
    names = [part.name for part in parts]
    if len(set(names)) < len(variables or names):
        raise ValueError(f"{', '.join(variables or names)} names a series twice.")
    notes = first_notes(distinct(chain(*remarks)), _MOST_NOTES)
    return parts[0] if len(parts) == 1 else as_columns(parts), names, notes


def as_columns(parts: Sequence[TimeSeries]) -> TimeSeries:
    """Return some series as the columns of one, at the times that any of them has."""
    timing = Timing.join([part.timing for part in parts]).distinct()
    values = np.full((len(timing.seconds), len(parts)), np.nan)
    for column, part in zip(values.T, parts, strict=True):
        column[np.searchsorted(timing.seconds, part.timing.seconds)] = part.values
    name, quantities = listing((p.name for p in parts), 3), tuple(p.quantity() for p in parts)
    return TimeSeries(name, values, timing, "", "", quantities=quantities)


def read_grid(
    opened: Gridded, wanted: Quantity, headings: Sequence[Values] = ()
) -> tuple[TimeSeries, np.ndarray, Notes]:
    """Return the series of the cells that ever have a value, their flat indices, and the notes.

    If the cells are columns of different quantities, `headings` holds the name, the units and the
    attributes of each.
    """
    (variable,) = opened.data.values()
    notes = opened.data.attrs["notes"].splitlines()
    values = variable.to_numpy().reshape(len(variable), -1)
    cells = np.flatnonzero(~np.isnan(values).all(axis=0))
    name, units = str(variable.name), variable.attrs.get("units", "")
    values = values[:, cells].astype(float)
    series = TimeSeries(name, values, opened.timing, units, "", attributes=described(variable))
    if headings and len(cells):
        columns = (
            replace(series, values=values[:, j], **headings[k])
            for j, k in enumerate(cells.tolist())
        )
        series = replace(
            as_columns([drop_implausible(c, wanted, notes) for c in columns]), name=name
        )
    else:
        series = drop_implausible(series, wanted, notes)
    present = ~np.isnan(series.values)
    if not present.any():
        raise ValueError(f"There is no valid value: {series.name} is missing in every cell.")
    times, kept = present.any(axis=1), present.any(axis=0)
    series = replace(
        series,
        values=series.values[np.ix_(times, kept)],
        timing=series.timing[times],
        quantities=tuple(map(series.quantity, np.flatnonzero(kept).tolist())),
    )
    return series, cells[kept], notes


def check_target(lat: float | None, lon: float | None) -> Place | None:
    """Return the target as a pair of floats, or None if neither coordinate is given."""
    if lat is None and lon is None:
        return None
    with suppress(TypeError):
        if lat is not None and lon is not None and abs(lat) <= 90 and abs(lon) <= 360:
            return float(lat), float(lon)
    raise ValueError(
        f"lat={lat} and lon={lon} must both be numbers: degrees north (-90 to 90) and east."
    )


def _read_files(readers: _Readers, wanted: Quantity) -> tuple[TimeSeries, Notes]:
    """Return one series from the valid values of every file, and the notes."""
    parts = {}
    absent = []
    files_by_note: dict[str, list[str]] = {}
    of_a_file = wanted if wanted.is_sea_state else NUMBER
    for file, read in readers.items():
        notes: Notes = []
        with naming(file):
            try:
                parts[file] = _valid_part(read(notes), of_a_file, notes)
            except NotInFile as problem:
                absent.append(f"{file.name}: {problem}")
                continue
        for note in notes:
            files_by_note.setdefault(note, []).append(file.name)
    if not parts:
        raise ValueError("\n".join(absent[:2]))
    notes = [f"{listing(names, 3)}: {note}" for note, names in files_by_note.items()]
    notes += [f"Left out {problem}" for problem in absent]
    kept = _same_place(parts, notes)
    _check_stations(kept, notes)
    joined = _join(kept, notes)
    # A code, or that the series is a direction, may show only among the values of all files.
    if not wanted.is_sea_state and (len(kept) > 1 or (wanted.is_assumed and is_direction(joined))):
        joined = _valid_part(joined, wanted, notes)
    return joined, notes


def _valid_part(series: TimeSeries, wanted: Quantity, notes: Notes) -> TimeSeries:
    """Return the part of one file's series that has both a time and a plausible value."""
    untimed = np.isnan(series.timing.seconds)
    if untimed.any():
        notes.append(f"Dropped {counted(untimed.sum(), 'value')} without a valid time.")
    series = drop_implausible(series, wanted, notes)
    values = series.values
    valid = ~(untimed | np.isnan(values))
    if not valid.any():
        raise NotInFile(
            f"There is no valid {series.quantity().noun}: {series.name} is "
            f"missing or bad at all {len(values):,} times."
        )
    if not valid.all():
        notes.append(
            f"{series.name} is valid at {valid.sum():,} of {len(values):,} times, "
            "and missing or dropped at the others."
        )
    return replace(series, values=values[valid], timing=series.timing[valid])


def _same_place(parts: dict[File, TimeSeries], notes: Notes) -> list[TimeSeries]:
    """Return the parts from one cell. Under a season's ice, the nearest sea cell is elsewhere."""
    distances = {
        file: part.kilometres for file, part in parts.items() if part.kilometres is not None
    }
    further = [file for file in distances if distances[file] > min(distances.values()) + 1]
    if further:
        names = listing((file.name for file in further), 3)
        notes.append(f"Left out {names}, with no data at the nearest sea point.")
    return [parts[file] for file in parts if file not in further]


def _check_stations(parts: list[TimeSeries], notes: Notes) -> None:
    """Refuse stations that ran side by side. A buoy that relieves another may have a new name."""
    names = sorted({part.station for part in parts} - {""})
    if len(names) < 2:
        return
    times = [
        np.hstack([part.timing.seconds for part in parts if part.station == name]) for name in names
    ]
    spans = list(map(np.ptp, times))
    problem = f"The files are of several stations: {listing(names)}."
    if sum(spans) - np.ptp(np.hstack(times)) > min(spans) / 2:
        raise ValueError(f"{problem} Give the files of one.")
    notes.append(f"{problem} One follows another, so they were joined.")


def _join(parts: list[TimeSeries], notes: Notes) -> TimeSeries:
    """Return the parts as one series in time order, with the mean at each repeated time.

    The unit of a direction may not be settled yet, so the first of its values is taken instead.
    """
    timing = Timing.join([part.timing for part in parts])
    whole = replace(parts[0], values=np.hstack([part.values for part in parts]))
    groups = pd.Series(whole.values).groupby(timing.seconds)
    differ = groups.max() > groups.min()
    if differ.sum() > max(10, len(differ) / 2):
        (example,) = to_index(np.array([differ.idxmax()]), timing.calendar)
        raise ValueError(
            f"{counted(differ.sum(), 'time')}, such as {example}, each have several values of "
            f"{parts[0].name}. Give one station's record, with its times of day, or choose its "
            "rows with `select.COLUMN=VALUE`."
        )
    repeats = len(timing.seconds) - len(differ)
    is_averaged = differ.any() and not is_direction(whole)
    if repeats:
        outcome = " and were averaged" if is_averaged else ", and the first was kept"
        averaged = f"; {differ.sum():,} disagreed{outcome}" if differ.any() else ""
        notes.append(f"Merged {counted(repeats, 'repeated time')}{averaged}.")
    # The mean of equal values may differ from them by rounding.
    values = groups.mean().where(differ & is_averaged, groups.first()).to_numpy()
    return replace(parts[0], values=values, timing=timing.distinct())
