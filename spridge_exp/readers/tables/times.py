"""The times of a table's rows: which columns hold them, how they are spelled, and their zone."""

import re

import numpy as np
import pandas as pd

from spridge_exp.readers.files import listing
from spridge_exp.readers.selection import Request
from spridge_exp.readers.tables.layout import RawTable
from spridge_exp.readers.text import find_name, split_units
from spridge_exp.readers.time.calendars import DAY, REAL, Timing, count_seconds, month_starts
from spridge_exp.readers.time.parsing import (
    Read,
    count_times,
    full_year,
    is_zone,
    offsets,
    parse_times,
    stated_zone,
)

_PARTS = {  # in this order, so that the first "mm" is the month and the second the minute
    "year": "y|yy|yyyy|yr|year|aa|aaaa|a[nñ]o|ann[ée]e|jahr",
    "month": "m|mm|mo|mon|month|mes|mois|monat",
    "day": "d|dd|dy|day|d[ií]a|jj|jour|tag",
    "yearday": "doy|jday|yday|dayofyear|julianday",
    "hour": "hh|hr|hour|hora|heure|stunde",
    "minute": "mm|mn|mi|min|minute|minuto",
    "second": "ss|sec|second",
}
_TIME = re.compile(r".*(time(?!zone)|date|epoch).*|t|day|datum|zeit|fecha|data|utc|gmt")
_HOUR = re.compile(r"h|hh|hr|hour|hhmm|hrmn|time|heure|hora|uhrzeit")
_ZONE = "timezone|tz(cd|name)|utcoffset|tz|zone"
_LONG_FEBRUARY = re.compile(r"\d{4}-02-30")


def find_times(layout: RawTable, time: str | None, notes: list[str]) -> dict[str, int]:
    """The columns of the time by their part in it: year, month and so on, or date and clock."""
    if time is None and (parts := _date_parts(layout)):
        return parts
    return dict(zip(("date", "clock"), _time_columns(layout, time, notes), strict=False))


def read_times(
    layout: RawTable, parts: dict[str, int], request: Request, decimal: str, notes: list[str]
) -> Timing:
    heading = " ".join(f"{layout.names[i]} {layout.units[i]}".strip() for i in parts.values())
    if "date" not in parts:
        local, ahead = _assemble(layout, parts, decimal), None
    elif timing := _in_360_days(layout.text[:, parts["date"]].tolist()):
        return timing
    else:
        local, ahead = _read(layout, parts, heading, request.dayfirst, decimal, notes)
    if ahead is None:
        ahead = _offsets(layout, local, heading, request.timezone, notes)
    return Timing(count_seconds(local) - ahead, REAL, ahead=np.nanmax(ahead))


def _offsets(
    layout: RawTable, local: pd.DatetimeIndex, heading: str, zone: str | None, notes: list[str]
) -> np.ndarray:
    ahead, settled = np.zeros(len(local)), zone or re.search("(?i)utc|gmt", heading)
    for column in () if settled else layout.find(_ZONE):
        cells, name = layout.text[:, column], layout.names[column]
        # Tz is also a wave period, and a zone may be one of the sea.
        if len(split_units(name)[0]) > 4 or is_zone(cells[0]):
            for each in np.unique(cells).tolist():
                ahead[cells == each] = offsets(local[cells == each], each)
            notes.append(f"Took the time zone from the column {name}.")
            return ahead
    zone = zone or stated_zone(heading, layout.above, not local.is_normalized)
    if zone and (ahead := offsets(local, zone)).any():
        notes.append(f"Converted the times from {zone} to UTC.")
    return ahead


def _in_360_days(cells: list[str]) -> Timing | None:
    """A model's dates as xarray writes them, if they have 30 February and never a 31st."""
    if not any(map(_LONG_FEBRUARY.match, cells)):
        return None
    try:
        year, month, day = np.array([cell[:10].split("-") for cell in cells], int).T
        clock = pd.to_timedelta(
            [f"{cell[11:19]}{'00:00:00'[len(cell[11:19]) :]}" for cell in cells]
        )
    except ValueError:
        return None
    if day.max() > 30 or month.max() > 12:
        return None
    days = month_starts(12 * year + month - 1, "360_day") + DAY * (day - 1)
    return Timing(days + clock.total_seconds().to_numpy(), "360_day")


def _date_parts(layout: RawTable) -> dict[str, int]:
    bare = {column: split_units(name)[0] for column, name in enumerate(layout.names)}
    parts: dict[str, int] = {}
    for part, names in _PARTS.items():
        # A lone h or m is a part of the time only right after the part before it.
        after = max(parts.values(), default=-2) + 1
        if part in ("hour", "minute") and 0 < after < len(bare) - 1 and bare[after] == part[0]:
            parts[part] = after
        for column, name in bare.items():
            if column not in parts.values() and re.fullmatch(names, name):
                parts.setdefault(part, column)
    if "year" not in parts or any(layout.kind(column) == "date" for column in bare):
        return {}  # beside a full time, the parts are only conveniences for grouping
    if "month" in parts:
        parts.pop("yearday", None)
    elif "yearday" not in parts:  # a lone year, unless something else may be the time
        other = len(bare[parts["year"]]) < 2 or any(map(_TIME.fullmatch, bare.values()))
        return {} if other else parts
    clock = next((column for column in bare if layout.kind(column) == "clock"), None)
    if clock is not None and parts.get("hour", clock) == clock:
        parts.pop("hour", None)
        parts["clock"] = clock
    return parts


def _time_columns(layout: RawTable, time: str | None, notes: list[str]) -> list[int]:
    """The column of dates, followed by that of the time of day if there is one."""
    kinds = [layout.kind(column) for column in range(len(layout.names))]
    bare = [split_units(name)[0] for name in layout.names]
    if time is not None:
        found = [layout.names.index(find_name(layout.names, time, "column"))]
    else:
        named = [i for i, name in enumerate(bare) if _TIME.fullmatch(name) or name == "unnamed0"]
        dated = [i for i, kind in enumerate(kinds) if kind == "date"]
        found = dated or [i for i in named if kinds[i] != "clock"]
        found.sort(
            key=lambda column: (
                not re.search("utc|gmt", layout.names[column], re.IGNORECASE),
                len(set(layout.sample(column))) == 1,
                not any(":" in cell for cell in layout.sample(column)),
                _HOUR.fullmatch(bare[column]) is not None,
            )
        )
    if not found:
        raise ValueError(
            f"No column of times is among {listing(layout.names)}. Name it with `time=NAME`."
        )
    chosen = found[:1]
    if not any(re.search(r":(?!00)|[ T](?!00)\d+:", cell) for cell in layout.sample(found[0])):
        clocks = [
            column
            for column, kind in enumerate(kinds)
            if column != found[0]
            and (kind == "clock" or (kind == "number" and _HOUR.fullmatch(bare[column])))
            and (bare[column] != "h" or kinds.count("number") > 1)
        ]
        chosen += sorted(clocks, key=lambda column: abs(column - found[0] - 0.5))[:1]
    if set(found) - set(chosen):
        notes.append(f"Took the times from {layout.names[found[0]]}; `time` picks another.")
    return chosen


def _assemble(layout: RawTable, parts: dict[str, int], decimal: str) -> pd.DatetimeIndex:
    fields = {part: layout.numbers(i, decimal) for part, i in parts.items() if part != "clock"}
    days = pd.to_timedelta(
        (DAY * (fields.pop("yearday", 1) - np.ones(len(layout.text)))).round(), unit="s"
    )
    frame = pd.DataFrame({"month": 1, "day": 1, **fields, "year": full_year(fields["year"])})
    index = pd.DatetimeIndex(pd.to_datetime(frame, errors="coerce")) + days
    wrong = index.isna() | (fields["year"] % 1 > 0)
    wrong |= (fields.get("hour", 0) > 24) | (fields.get("minute", 0) > 59)
    if wrong.any():
        row = wrong.argmax()
        written = " ".join(layout.text[row, list(parts.values())].tolist())
        raise ValueError(f"{written!r} on line {layout.lines[row]} is not a time.")
    if "clock" not in parts:
        return index
    cells = index.strftime("%Y-%m-%d ") + layout.text[:, parts["clock"]].astype(object)
    return parse_times(cells.tolist(), layout.lines, None)[0]


def _read(
    layout: RawTable,
    parts: dict[str, int],
    heading: str,
    dayfirst: bool | None,
    decimal: str,
    notes: list[str],
) -> Read:
    date, clock = parts["date"], parts.get("clock")
    cells = layout.text[:, date].tolist()
    if layout.kind(date) == "number":
        numbers = layout.numbers(date, "," if any("," in cell for cell in cells) else ".")
        if clock is None:
            return count_times(numbers, heading, notes)
        cells = count_times(numbers, "the dates", notes)[0].strftime("%Y-%m-%d").tolist()
    if clock is not None:
        clocks = layout.text[:, clock].tolist()
        if layout.kind(clock) == "number":
            clocks = _spell_clocks(layout.numbers(clock, decimal), clocks)
        dates = (re.sub("[T ]00:00(:00)?$", "", cell) for cell in cells)
        cells = [f"{date} {clock}" for date, clock in zip(dates, clocks, strict=True)]
    return parse_times(cells, layout.lines, dayfirst)


def _spell_clocks(values: np.ndarray, cells: list[str]) -> list[str]:
    """TimeAxes of day from numbers: hhmm, hhmmss, a spreadsheet's fraction of a day, or hours."""
    if all(map(str.isdigit, cells)) and (digits := max(map(len, cells))) > 2:
        padded = (cell.zfill(6) if digits > 4 else cell.zfill(4) + "00" for cell in cells)
        return [f"{cell[:2]}:{cell[2:4]}:{cell[4:]}" for cell in padded]
    seconds = (values * (86_400 if values.max() < 1 else 3_600)).round().astype(int)
    return [f"{each // 3600}:{each // 60 % 60:02}:{each % 60:02}" for each in seconds]
