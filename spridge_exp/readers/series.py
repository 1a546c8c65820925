"""A time series from one file or many, in any of the formats."""

from dataclasses import replace

import numpy as np
import pandas as pd

from spridge_exp.readers.columns import table_record
from spridge_exp.readers.files import File, Paths, counted, listing, open_files
from spridge_exp.readers.numbers import missing_codes
from spridge_exp.readers.table_files import decimal_mark, naming, read_layout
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
    wave_height: bool = True,
) -> pd.Series:
    """Read the valid significant wave heights, in metres, on sorted and unique UTC times.

    `path` is a file, a glob or a list. From a grid or a set of stations, the sea point nearest
    `lat`, `lon` is taken. `variable` and `time` name the columns or variables where they are not
    recognised; `dayfirst`, `decimal` and `encoding` settle an ambiguous table. With
    `wave_height=False` the series may be any quantity, and keeps its units and sign.

    `series.attrs["notes"]` lists what was chosen, converted and dropped.
    """
    request = Request(
        variable, time, _target(lat, lon), dayfirst, decimal_mark(decimal), wave_height
    )
    if dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst={dayfirst} must be true or false.")
    records: dict[File, Record] = {}
    absent: list[str] = []
    remarks: dict[str, list[str]] = {}  # each note, with the files that gave it
    for file in open_files(path):
        found: list[str] = []
        with naming(file):
            try:
                if file.is_array:
                    from spridge_exp.readers.points import array_record  # loads xarray

                    record = array_record(file, request, found)
                else:
                    layout = read_layout(file, request.decimal, encoding, found)
                    record = table_record(layout, request, found)
                records[file] = _valid(record, wave_height, found)
            except Absent as problem:
                absent.append(f"{file.name}: {problem}")
                continue
        for note in found:
            remarks.setdefault(note, []).append(file.name)
    if not records:
        raise ValueError("\n".join(absent[:2]))
    notes = [f"{listing(names, 3)}: {note}" for note, names in remarks.items()]
    notes += [f"Left out {problem}" for problem in absent]
    series = _join(_same_place(records, notes), notes)
    series.attrs["notes"] = notes
    return series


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
    values = record.values
    if skipped := int(values.index.isna().sum()):
        notes.append(f"Dropped {counted(skipped, 'value')} without a valid time.")
    if wave_height:
        values = valid_heights(record, notes)
    elif (coded := missing_codes(values.to_numpy()) | np.isinf(values.to_numpy())).any():
        notes.append(
            f"Dropped {counted(coded.sum(), 'missing code')}, such as {values[coded].iloc[0]:g}."
        )
        values = values.mask(coded)
    values = values[values.notna().to_numpy() & values.index.notna()]
    if values.empty:
        raise Absent(
            f"There is no valid {'wave height' if wave_height else 'value'}: {values.name} is "
            f"missing or bad at all {len(record.values):,} times."
        )
    if len(values) < len(record.values):
        notes.append(
            f"{values.name} is valid at {len(values):,} of {len(record.values):,} times, "
            "and missing or dropped at the others."
        )
    # Times stored as fractions of a day miss the second by a little.
    times = pd.DatetimeIndex(values.index).round("s").as_unit("ns")
    return replace(record, values=values.set_axis(times))


def _same_place(records: dict[File, Record], notes: list[str]) -> list[pd.Series]:
    """Keep to one cell: under a season's ice, the nearest sea cell is another place."""
    distances = {file: r.kilometres for file, r in records.items() if r.kilometres is not None}
    further = [file for file, each in distances.items() if each > min(distances.values()) + 1]
    if further:
        names = listing((file.name for file in further), 3)
        notes.append(f"Left out {names}, with no data at the nearest sea point.")
    return [record.values for file, record in records.items() if file not in further]


def _join(parts: list[pd.Series], notes: list[str]) -> pd.Series:
    series = pd.concat(parts).sort_index(kind="stable")
    if repeats := int(series.index.duplicated().sum()):
        groups = series.groupby(level=0)
        differ = groups.max() > groups.min()
        if differ.sum() > max(10, len(differ) / 2):
            raise ValueError(
                f"{counted(differ.sum(), 'time')}, such as {differ.idxmax()}, each have several "
                f"values of {parts[0].name}. Give one station's record, with its times of day."
            )
        series = groups.mean().where(differ, groups.first())
        averaged = f"; {differ.sum():,} disagreed and were averaged" if differ.any() else ""
        notes.append(f"Merged {counted(repeats, 'repeated time')}{averaged}.")
    return series.tz_localize("UTC").rename_axis("time").rename(parts[0].name)
