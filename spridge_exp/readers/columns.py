"""A time series from a table: NDBC, CANDHIS, Resourcecode or any columns of time and value."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from spridge_exp.readers import times, waves
from spridge_exp.readers.files import counted, listing
from spridge_exp.readers.layout import Layout
from spridge_exp.readers.numbers import find_decimal, is_missing, is_number, parse_numbers
from spridge_exp.readers.table_files import find_name

_PARTS = {  # in this order, so that the first "mm" is the month and the second the minute
    "year": "y|yy|yyyy|yr|year",
    "month": "m|mm|mo|mon|month",
    "day": "d|dd|dy|day",
    "hour": "hh|hr|hour",
    "minute": "mm|mn|mi|min|minute",
    "second": "ss|sec|second",
}
_TIME = re.compile(r".*(time|date|epoch).*|t|day|datum|zeit|fecha|data|utc|gmt")
_HOUR = re.compile(r"h|hh|hr|hour|hhmm|hrmn|time|heure|hora|uhrzeit")
_NOT_HEIGHT = re.compile(r".*(period|dir|wind|speed|temp|pres|max).*|t[pzem]\d*|[dam][pw]d|wspd")
_NDBC_CODES = {
    **dict.fromkeys(["WSPD", "GST", "WVHT", "DPD", "APD", "VIS", "TIDE"], 99),
    **dict.fromkeys(["WD", "WDIR", "MWD", "ATMP", "WTMP", "DEWP"], 999),
    **dict.fromkeys(["BAR", "PRES"], 9999),
}


def table_record(layout: Layout, request: waves.Request, notes: list[str]) -> waves.Record:
    parts = {} if request.time else _date_parts(layout)
    timing = list(parts.values()) or _time_columns(layout, request.time, notes)
    column = _value_column(layout, timing, request, notes)
    name = layout.names[column]
    units = layout.units[column] or waves.split_units(name)[1]
    decimal = request.decimal or _decimal(layout, column, request.wave_height and "mm" not in units)
    values = _numbers(layout, column, decimal)
    if "WVHT" in layout.names and name in _NDBC_CODES:
        values[values == _NDBC_CODES[name]] = np.nan
    for flags, label in enumerate(layout.names):
        if waves.split_units(label)[0] == waves.split_units(name)[0] + "qc":
            bad = np.isin(_numbers(layout, flags, decimal), waves.BAD_FLAGS)
            values = waves.drop_flagged(values, bad, label, notes)

    # A missing time of day must not pass for midnight.
    timed = np.array([not any(map(is_missing, row)) for row in layout.text[:, timing].tolist()])
    if not timed.any():
        raise ValueError(f"{layout.names[timing[0]]} holds no times.")
    if not timed.all():
        notes.append(f"Dropped {counted((~timed).sum(), 'row')} without a time.")
    rows = Layout(layout.names, layout.units, layout.text[timed], layout.lines[timed])
    if parts:
        index = _assemble(rows, parts, decimal)
    else:
        index = _read_times(rows, timing, request.dayfirst, decimal, notes)
    return waves.Record(pd.Series(values[timed], index, name=name), units)


def _sample(layout: Layout, column: int) -> list[str]:
    cells = layout.text[:, column]
    cells = cells[cells != ""]
    return [cell for cell in cells[:: len(cells) // 20 + 1].tolist() if not is_missing(cell)]


def _kind(layout: Layout, column: int) -> str:
    cells = _sample(layout, column)
    for kind, test in ("number", is_number), ("clock", times.is_clock), ("date", times.is_time):
        if 2 * sum(map(test, cells)) > len(cells):
            return kind
    return "text" if cells else "empty"


def _date_parts(layout: Layout) -> dict[str, int]:
    """The columns of year, month, day and so on, where the time is split that way."""
    bare = {column: waves.split_units(name)[0] for column, name in enumerate(layout.names)}
    parts: dict[str, int] = {}
    for part, names in _PARTS.items():
        # A lone h or m is a part of the time only right after the part before it.
        after = max(parts.values(), default=-2) + 1
        if part in ("hour", "minute") and 0 < after < len(bare) - 1 and bare[after] == part[0]:
            parts[part] = after
        for column, name in bare.items():
            if column not in parts.values() and re.fullmatch(names, name):
                parts.setdefault(part, column)
    if not {"year", "month"} <= parts.keys():
        return {}
    # Beside a full time, these are only conveniences for grouping.
    return {} if any(_kind(layout, column) == "date" for column in bare) else parts


def _time_columns(layout: Layout, time: str | None, notes: list[str]) -> list[int]:
    """The column of dates, followed by that of the time of day if there is one."""
    kinds = [_kind(layout, column) for column in range(len(layout.names))]
    bare = [waves.split_units(name)[0] for name in layout.names]
    if time is not None:
        found = [layout.names.index(find_name(layout.names, time, "column"))]
    else:
        named = [i for i, name in enumerate(bare) if _TIME.fullmatch(name) or name == "unnamed0"]
        dated = [i for i, kind in enumerate(kinds) if kind == "date"]
        found = dated or [i for i in named if kinds[i] != "clock"]
        found.sort(
            key=lambda column: (
                not re.search("utc|gmt", layout.names[column], re.IGNORECASE),
                len(set(_sample(layout, column))) == 1,
                not any(":" in cell for cell in _sample(layout, column)),
                _HOUR.fullmatch(bare[column]) is not None,
            )
        )
    if not found:
        raise ValueError(
            f"No column of times is among {listing(layout.names)}. Name it with `time=NAME`."
        )
    chosen = found[:1]
    if not any(re.search(r":(?!00)|[ T](?!00)\d+:", cell) for cell in _sample(layout, found[0])):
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


def _value_column(
    layout: Layout, timing: list[int], request: waves.Request, notes: list[str]
) -> int:
    names, variable, wave_height = layout.names, request.variable, request.wave_height
    if variable is not None:
        whole = [name for name in names if name.split(" (")[0].lower() == str(variable).lower()]
        return names.index(find_name(names, whole[0] if len(whole) == 1 else variable, "column"))
    if heights := waves.height_names(names):
        filled = [name for name in heights if (layout.text[:, names.index(name)] != "").any()]
        chosen = find_name(names, (filled or heights)[0], "column")
        if others := [name for name in filled if name != chosen]:
            notes.append(f"Took {chosen} as the wave height, not {listing(others)}.")
        return names.index(chosen)
    numeric = [i for i in range(len(names)) if i not in timing and _kind(layout, i) == "number"]
    if len(numeric) > 1 and names[numeric[0]] == "Unnamed: 0" and names[-1][:8] != "Unnamed:":
        numeric = numeric[1:]  # the row numbers that pandas and R write
    if len(numeric) == 1:
        name = names[numeric[0]]
        if not (wave_height and _NOT_HEIGHT.fullmatch(waves.split_units(name)[0])):
            notes.append(f"Took the values from {name}, the only column of numbers.")
            return numeric[0]
    wanted = "wave height" if wave_height else "target"
    raise ValueError(f"Cannot tell the {wanted} among {listing(names)}. {waves.NAME_IT}")


def _decimal(layout: Layout, column: int, below_thousand: bool) -> str:
    """The decimal mark of one column, asking the other columns only if it cannot tell."""
    cells = layout.text[:, [column]]
    has_commas, has_points = ((np.strings.find(cells, mark) >= 0).any() for mark in ",.")
    if below_thousand and has_commas != has_points:
        return "," if has_commas else "."
    if has_commas:
        with suppress(ValueError):
            return find_decimal(cells, layout.lines)
    return find_decimal(layout.text, layout.lines)


def _numbers(layout: Layout, column: int, decimal: str) -> np.ndarray:
    values, is_text = parse_numbers(layout.text[:, column], decimal)
    if is_text.any():
        row = is_text.argmax()
        raise ValueError(
            f"{layout.text[row, column]!r} on line {layout.lines[row]}, in {layout.names[column]}, "
            "is not a number. Correct it or leave the cell empty."
        )
    return values


def _label(layout: Layout, columns: list[int]) -> str:
    return " ".join(f"{layout.names[column]} {layout.units[column]}".strip() for column in columns)


def _assemble(layout: Layout, parts: dict[str, int], decimal: str) -> pd.DatetimeIndex:
    fields = {part: _numbers(layout, column, decimal) for part, column in parts.items()}
    fields["year"] = times.full_year(fields["year"])
    index = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame({"day": 1, **fields}), errors="coerce"))
    wrong = index.isna() | (fields.get("hour", 0) > 24) | (fields.get("minute", 0) > 59)
    if wrong.any():
        row = wrong.argmax()
        written = " ".join(layout.text[row, list(parts.values())].tolist())
        raise ValueError(f"{written!r} on line {layout.lines[row]} is not a time.")
    return times.to_utc(index, _label(layout, list(parts.values())))


def _read_times(
    layout: Layout, timing: list[int], dayfirst: bool | None, decimal: str, notes: list[str]
) -> pd.DatetimeIndex:
    label = _label(layout, timing)
    cells = layout.text[:, timing[0]].tolist()
    if _kind(layout, timing[0]) == "number":
        mark = "," if any("," in cell for cell in cells) else "."
        if len(timing) == 1:
            return times.count_times(_numbers(layout, timing[0], mark), label, notes)
        days = times.count_times(_numbers(layout, timing[0], mark), "the dates", notes)
        cells = days.strftime("%Y-%m-%d").tolist()
    if len(timing) == 2:
        clocks = layout.text[:, timing[1]].tolist()
        if _kind(layout, timing[1]) == "number":
            clocks = _spell_clocks(_numbers(layout, timing[1], decimal), clocks)
        dates = (re.sub("[T ]00:00(:00)?$", "", cell) for cell in cells)
        cells = [f"{date} {clock}" for date, clock in zip(dates, clocks, strict=True)]
    return times.parse_times(cells, layout.lines, label, dayfirst)


def _spell_clocks(values: np.ndarray, cells: list[str]) -> list[str]:
    """Times of day from numbers: hhmm, hhmmss, a spreadsheet's fraction of a day, or hours."""
    if all(map(str.isdigit, cells)) and (digits := max(map(len, cells))) > 2:
        padded = (cell.zfill(6) if digits > 4 else cell.zfill(4) + "00" for cell in cells)
        return [f"{cell[:2]}:{cell[2:4]}:{cell[4:]}" for cell in padded]
    seconds = (values * (86_400 if values.max() < 1 else 3_600)).round().astype(int)
    return [f"{each // 3600}:{each // 60 % 60:02}:{each % 60:02}" for each in seconds]
