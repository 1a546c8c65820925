"""The times of a table's rows are read here: which columns hold them, and in which zone."""

import re

import numpy as np
import pandas as pd

from spridge_exp.readers.selection import Request
from spridge_exp.readers.tables.layout import SAY_WHERE, RawTable
from spridge_exp.readers.text import bare_name
from spridge_exp.readers.time.calendars import DAY, Timing, count_seconds, month_starts
from spridge_exp.readers.time.parsing import (
    OWN_ZONE,
    LocalTimes,
    full_year,
    is_zone,
    parse_times,
    stated_zone,
    times_from_numbers,
    utc_offsets,
)
from spridge_exp.support.types import Notes
from spridge_exp.support.words import listing

# This maps each part of the time, such as "year" and "month" or "date" and "clock", to its column.
TimeColumns = dict[str, int]

_PARTS = {  # in this order, so that the first "mm" is the month and the second the minute
    "year": "y|yy|yyyy|yr|year|aa|aaaa|a[nñ]o|ann[ée]e|jahr",
    "month": "m|mm|mo|mon|month|mes|mois|monat",
    "day": "d|dd|dy|day|d[ií]a|jj|jour|tag",
    "yearday": "doy|jday|yday|dayofyear|julianday",
    "hour": "hh|hr|hour|hora|heure|stunde",
    "minute": "mm|mn|mi|min|minute|minuto",
    "second": "ss|sec|second",
}
_TIME = re.compile(r".*(time(?!zone)|date|epoch|yymm).*|t|day|datum|zeit|fecha|data|utc|gmt")
_HOUR = re.compile(r"h|hh|hr|hour|hhmm|hrmn|time|heure|hora|uhrzeit")
_ZONE = "timezone|tz(cd|name)|utcoffset|tz|zone"
_LONG_FEBRUARY = re.compile(r"\d{4}-02-30")


def find_time_columns(table: RawTable, time: str | None, notes: Notes) -> TimeColumns:
    """Return the columns that give the time. `time` is the user's name for the one of dates."""
    names = list(map(bare_name, table.names))
    kinds = list(map(table.kind, range(len(names))))
    if time is not None:
        candidates = [table.column(time)]
    else:
        parts = _date_parts(names, kinds)
        if parts:
            return parts
        dated = [i for i, kind in enumerate(kinds) if kind == "date"]
        candidates = dated or [
            i for i in table.find(f"{_TIME.pattern}|unnamed0") if kinds[i] != "clock"
        ]
    if not candidates and re.fullmatch(r"(19|20)\d{6,12}", table.text[0, 0]):
        candidates = [0]  # Its name may be a word of some remark above the table.
    if not candidates:
        raise ValueError(
            f"No column of times is among {listing(table.names)}. Name it with `time=NAME`. "
            f"{SAY_WHERE}"
        )

    def demerit(column: int) -> tuple[bool, ...]:
        sample = table.sample(column)
        return (
            not re.search("(?i)utc|gmt", table.names[column]),
            names[column] == "t",  # It may be a temperature.
            len(set(sample)) == 1,
            ":" not in "".join(sample),
            bool(_HOUR.fullmatch(names[column])),
        )

    date = min(candidates, key=demerit)
    parts = {"date": date}
    clocks = [
        column
        for column, (name, kind) in enumerate(zip(names, kinds, strict=True))
        if column != date
        and (kind == "clock" or (kind == "number" and _HOUR.fullmatch(name)))
        and (name != "h" or kinds.count("number") > 1)  # As the only number, h is a height.
    ]
    has_clock = any(re.search(r":(?!00)|[ T](?!00)\d+:", cell) for cell in table.sample(date))
    if clocks and not has_clock:
        parts["clock"] = min(clocks, key=lambda column: abs(column - date - 0.5))
    if set(candidates) - set(parts.values()):
        notes.append(f"Took the times from {table.names[date]}; `time` picks another.")
    return parts


def read_times(
    table: RawTable, parts: TimeColumns, request: Request, decimal: str, notes: Notes
) -> Timing:
    """Return the time of each row in UTC."""
    heading = " ".join(f"{table.names[i]} {table.units[i]}".strip() for i in parts.values())
    if list(parts) == ["year"] and (table.numbers(parts["year"], decimal) % 1).any():
        parts = {"date": parts["year"]}
    if "date" in parts:
        timing = _in_360_days(table.text[:, parts["date"]].tolist())
        if timing:
            return timing
        local, ahead = _from_dates(table, parts, heading, request.dayfirst, decimal, notes)
    else:
        local, ahead = _from_parts(table, parts, decimal), None
    if ahead is None:
        ahead = _offsets(table, local, heading, request.timezone, notes)
    elif request.timezone:
        notes.append(OWN_ZONE)
    return Timing(count_seconds(local) - ahead, ahead=np.nanmax(ahead))


def _date_parts(names: list[str], kinds: list[str]) -> TimeColumns:
    """Return the columns of the year, the month and so on, if they are what gives the time."""
    parts: TimeColumns = {}
    for part, pattern in _PARTS.items():
        # A lone h or m is a part of the time only right after the part before it.
        after = max(parts.values(), default=-2) + 1
        if part in ("hour", "minute") and 0 < after < len(names) - 1 and names[after] == part[0]:
            parts[part] = after
        for column, name in enumerate(names):
            if column not in parts.values() and re.fullmatch(pattern, name):
                parts.setdefault(part, column)
    if "year" not in parts or "date" in kinds:
        return {}  # Beside a full time, the parts are only conveniences for grouping.
    if "month" in parts:
        parts.pop("yearday", None)
    elif "yearday" not in parts:  # A lone year is the time unless something else may be.
        doubtful = names[parts["year"]] == "y" or any(map(_TIME.fullmatch, names))
        return {} if doubtful else parts
    if "clock" in kinds:
        clock = kinds.index("clock")
        if parts.get("hour", clock) == clock:
            parts.pop("hour", None)
            parts["clock"] = clock
    return parts


def _from_parts(table: RawTable, parts: TimeColumns, decimal: str) -> pd.DatetimeIndex:
    """Return the local times from columns of the year, the month and so on."""
    fields = {part: table.numbers(i, decimal) for part, i in parts.items() if part != "clock"}
    days = pd.to_timedelta(np.round(DAY * (fields.pop("yearday", 1) - 1)), unit="s")
    frame = pd.DataFrame({"month": 1, "day": 1, **fields, "year": full_year(fields["year"])})
    times = pd.DatetimeIndex(pd.to_datetime(frame, errors="coerce")) + days
    wrong = times.isna() | (fields["year"] % 1 > 0)
    wrong |= (fields.get("hour", 0) > 24) | (fields.get("minute", 0) > 59)
    if wrong.any():
        row = wrong.argmax()
        written = " ".join(table.cells(column)[row] for column in parts.values())
        raise ValueError(f"{written!r} on line {table.lines[row]} is not a time.")
    if "clock" not in parts:
        return times
    cells = times.strftime("%Y-%m-%d ") + table.cells(parts["clock"]).astype(object)
    return parse_times(cells.tolist(), table.lines, None)[0]


def _from_dates(
    table: RawTable,
    parts: TimeColumns,
    heading: str,
    dayfirst: bool | None,
    decimal: str,
    notes: Notes,
) -> LocalTimes:
    """Return the times from a column of dates, and from that of the time of day if there is one."""
    date, clock = parts["date"], parts.get("clock")
    cells = table.text[:, date].tolist()
    if table.kind(date) == "number":
        numbers = table.numbers(date, "," if "," in "".join(cells) else ".")
        if clock is None:
            return times_from_numbers(numbers, heading, notes)
        cells = times_from_numbers(numbers, "the dates", notes)[0].strftime("%Y-%m-%d").tolist()
    if clock is not None:
        clocks = table.cells(clock).tolist()
        if table.kind(clock) == "number":
            clocks = _spell_clocks(table.numbers(clock, decimal), clocks)
        dates = (re.sub("[T ]00:00(:00)?$", "", cell) for cell in cells)
        cells = list(map(" ".join, zip(dates, clocks, strict=True)))
    return parse_times(cells, table.lines, dayfirst)


def _spell_clocks(values: np.ndarray, cells: list[str]) -> list[str]:
    """Return times of day from hhmm, from hhmmss, from fractions of a day or from hours."""
    digits = max(map(len, cells))
    if digits > 2 and all(map(str.isdigit, cells)):
        padded = (cell.zfill(6) if digits > 4 else cell.zfill(4) + "00" for cell in cells)
        return [f"{cell[:2]}:{cell[2:4]}:{cell[4:]}" for cell in padded]
    seconds = (values * (DAY if values.max() < 1 else 3600)).round().astype(int)
    return [f"{each // 3600}:{each // 60 % 60:02}:{each % 60:02}" for each in seconds]


def _in_360_days(cells: list[str]) -> Timing | None:
    """Return a model's dates as xarray writes them, if they have 30 February and never a 31st."""
    if not any(map(_LONG_FEBRUARY.match, cells)):
        return None
    clocks = [cell[11:19] for cell in cells]
    try:
        year, month, day = np.array([cell[:10].split("-") for cell in cells], int).T
        since_midnight = pd.to_timedelta([clock + "00:00:00"[len(clock) :] for clock in clocks])
    except ValueError:
        return None
    if day.max() > 30 or month.max() > 12:
        return None
    days = month_starts(12 * year + month - 1, "360_day") + DAY * (day - 1)
    return Timing(days + since_midnight.total_seconds().to_numpy(), "360_day")


def _offsets(
    table: RawTable, local: pd.DatetimeIndex, heading: str, zone: str | None, notes: Notes
) -> np.ndarray:
    """Return the seconds by which each time is ahead of UTC, by the user's `zone` or the file's."""
    ahead = np.zeros(len(local))
    if not (zone or re.search("(?i)utc|gmt", heading)):
        for column in table.find(_ZONE):
            cells, name = table.cells(column), table.names[column]
            # Tz is also a wave period, and a zone may be one of the sea.
            if len(bare_name(name)) > 4 or is_zone(cells[0]):
                for each in np.unique(cells):
                    ahead[cells == each] = utc_offsets(local[cells == each], each)
                notes.append(f"Took the time zone from the column {name}.")
                return ahead
    zone = zone or stated_zone(heading, table.preamble, not local.is_normalized)
    if zone:
        ahead = utc_offsets(local, zone)
    if ahead.any():
        notes.append(f"Converted the times from {zone} to UTC.")
    return ahead
