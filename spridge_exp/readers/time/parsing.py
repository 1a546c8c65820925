"""Dates and times as people write them. What is ambiguous is refused."""

import datetime
import re
import zoneinfo
from contextlib import suppress
from functools import cache

import numpy as np
import pandas as pd

_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+])(\d\d?)(?::?(\d\d)|(\.\d+))?", re.IGNORECASE)
_HOURS = {  # abbreviations that stand for one offset, wherever they are written
    **dict.fromkeys(["Z", "UT", "TU", "UTC", "GMT"], 0),
    **{"AWST": 8, "ACST": 9.5, "AEST": 10, "NZST": 12, "JST": 9, "KST": 9, "HKT": 8, "SGT": 8},
    **{"WIB": 7, "SAST": 2, "BRT": -3, "HST": -10},
}
_SEASONAL = {  # clear beside one time, but over a column they also stand for a clock that changes
    **{"WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3},
    **{"ACDT": 10.5, "AEDT": 11, "NZDT": 13, "AKST": -9, "AKDT": -8},
    **{"EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
_LOCAL = re.compile(  # matched in capitals
    r"LOCAL \w* ?(TIME|DATE|HOUR)|(TIME|DATE|HOUR|HORA|HEURE)S?\W+(ARE |IS |IN )*LOCAL"
    r"|(STANDARD|DAYLIGHT|SUMMER|EASTERN|CENTRAL|PACIFIC) TIME|(AHEAD OF|BEHIND) (UTC|GMT)"
)
_UNCLEAR = re.compile(rf"\b(L[SD]?T|[ABCIN]ST|[AN]DT|{'|'.join(_SEASONAL)})\b")
_UNKNOWN = re.compile(r"(?i:time|date)\w*\W*\((?!ISO|DOY|MJD|[YMDHS]+\))[A-Z][A-Za-z][A-Z]{1,2}\)")
_SHIFT = re.compile(r"(?i)(?:(?:utc|gmt) ?[-+] ?|\([-+])\d\d?(?::?\d\d|\.\d+)?(?![\d-])")
_ABOUT_TIMES = re.compile(r"time|date|zone|\btz\b|hour|hora|heure|zeit|fecha|period|utc|gmt")
_ABOUT_THE_FILE = re.compile(  # when it was made, by some other clock
    r"(generat|creat|download|export|retriev|issued|print|updat|modif|access).*(19|20)\d\d"
)
_NAMED = re.compile(r"(?:time.?zone|\btz|utc.?offset)[^:=]*[:=]\s*(\S.*)", re.IGNORECASE)
_SET_IT = "Name the zone, as in `timezone=UTC+1` or `timezone=Europe/Paris`."

# TimeAxes as they are written, and how far each is ahead of UTC if the cells themselves tell.
Read = tuple[pd.DatetimeIndex, np.ndarray | None]

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})")
_DATE = re.compile(
    rf"{_NUMERIC_DATE.pattern}|\d{{4}}-\d\d|(?:19|20)\d{{6}}|(?:[a-z]{{3,9}},? )?"
    rf"(?:(?:{_DAY}[-/. ]*)?{_MONTH}[-/, ]*\d{{4}}|{_DAY}[-/. ]*{_MONTH}[-/, ]*\d\d"
    rf"|{_MONTH}[-/ ]*{_DAY}[-/, ]+\d{{4}}|\d{{4}}[-/ ]{_MONTH}[-/ ]{_DAY})",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(?:^|(?<=\d)[T_-](?=\d\d?[:h])|,? +|(?<=\d)T)(?P<hour>\d\d?)"
    r"(?:[:h](?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:\.\d+)?))?|(?= ?[ap]m\b)"
    r"|(?<=[T ]\d\d)(?:(?P<packed_minute>(?<=T\d\d)[0-5]\d)(?P<packed_second>[0-5]\d)?)?(?=Z?$))"
    r" ?(?P<half>[ap]m\b)? ?(?P<zone>(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?|[a-z]{1,5}\b)?",
    re.IGNORECASE,
)
_DASHED = re.compile(r"(\d{4}-\d\d-\d\d)[-_](\d\d)(?:[-_]?(\d\d))?(?:-(\d\d))?")
_COMPACT = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_COUNTS = {  # what a bare number may count: (lowest, highest, seconds in a unit, value at 1970)
    "spreadsheet serial days": (29_221, 51_000, 86_400, 25_569),
    "MATLAB day numbers": (693_962, 767_011, 86_400, 719_529),
    "seconds since 1970": (1e8, 4e9, 1, 0),
    "milliseconds since 1970": (1e11, 4e12, 1e-3, 0),
}
_SECONDS = {"day": 86_400, "hour": 3_600, "minute": 60, "second": 1}


def fixed_offset(zone: str) -> float | None:
    """The seconds by which an offset such as +01:00, or an abbreviation, is ahead of UTC."""
    if found := _OFFSET.fullmatch(zone.strip()):
        hours = int(found[2]) + int(found[3] or 0) / 60 + float(found[4] or 0)
        return int(f"{found[1]}3600") * hours if hours <= 14 else None
    hours = (_HOURS | _SEASONAL).get(zone.strip().upper())  # type: ignore[assignment]
    return None if hours is None else 3600 * hours


def is_zone(cell: str) -> bool:
    return fixed_offset(cell) is not None or cell in _places() or bool(_UNCLEAR.fullmatch(cell))


def offsets(times: pd.DatetimeIndex, zone: str) -> np.ndarray:
    """How far each local time is ahead of UTC. One that the clocks skip gets NaN."""
    if (fixed := fixed_offset(zone)) is not None:
        return np.full(len(times), fixed)
    if zone not in _places():
        raise ValueError(f"The zone {zone!r} is unknown or has several meanings. {_SET_IT}")
    # When clocks go back an hour comes twice, and first in summer time.
    summer = ~times.duplicated(keep="last" if times[0] > times[-1] else "first")
    local = times.tz_localize(zoneinfo.ZoneInfo(zone), ambiguous=summer, nonexistent="NaT")
    return (times - local.tz_convert(None)).total_seconds().to_numpy()


def stated_zone(heading: str, above: list[str], has_clock: bool) -> str | None:
    """The zone that the heading of the times gives, or else the lines above the table."""
    spaced = heading.replace("_", " ")
    lines = [line for line in above if not _ABOUT_THE_FILE.search(line.lower())]
    # Open-Meteo names a place too, and yet keeps this one offset through the year.
    shifts = re.findall(r"(?i)utc.offset.seconds\W+?(-?\d+)", "\n".join(lines))
    for found in (
        {_zone_in(heading, spaced.upper()): heading},
        {f"UTC{int(each) / 3600:+g}": each for each in shifts},
        {_zone_of_line(line): line for line in lines if _ABOUT_TIMES.search(line.lower())},
    ):
        zones = {zone: text for zone, text in found.items() if zone is not None}
        clear = {
            fixed_offset(zone) if zone not in _places() else zone: zone for zone in zones if zone
        }
        if len(clear) == 1 and ("" not in zones or 0 not in clear):
            return next(iter(clear.values()))
        if zones and has_clock:
            problem = (
                "name different zones"
                if clear
                else "may be local time, with or without summer time"
            )
            raise ValueError(f"{' and '.join(map(repr, zones.values()))} {problem}. {_SET_IT}")
    return None


def _zone_of_line(line: str) -> str | None:
    if not (named := _NAMED.search(line)):
        return _zone_in(line, line.replace("_", " "))
    said = named[1].strip("\"' ")
    if hours := re.fullmatch(r"([-+]?)([\d:.]+) ?(h|hours?)?", said):
        return f"UTC{hours[1] or '+'}{hours[2]}"
    return (
        "UTC"
        if re.match("(?i)z$|zulu|(coordinated )?universal|greenwich", said)
        else _zone_in(said, said.upper()) or ""
    )


def _zone_in(text: str, capitals: str) -> str | None:
    """The zone in some text. It is empty if the text says only that times may not be in UTC."""
    if places := set(re.findall(r"[A-Z][A-Za-z]+(?:/[A-Z][\w+-]+)+", text)) & _places():
        return min(places)
    shifts = {"".join(each.split()).lstrip("(") for each in _SHIFT.findall(text)}
    words = re.findall("[A-Z]{3,}", _SHIFT.sub("", capitals))
    fixed = {fixed_offset(zone): zone for zone in (*words, *shifts) if zone in (*_HOURS, *shifts)}
    if fixed.keys() - {0}:
        return fixed.popitem()[1] if len(fixed) == 1 else ""
    is_local = _UNCLEAR.search(capitals) or _LOCAL.search(capitals.upper())
    return "" if is_local or (not fixed and _UNKNOWN.search(text)) else fixed.get(0)


@cache
def _places() -> set[str]:
    return {name for name in zoneinfo.available_timezones() if "/" in name}


def is_time(cell: str) -> bool:
    """Whether a cell is a date, a time of day or both."""
    date, clock = _split(cell)
    return _DATE.fullmatch(date) is not None if date else clock is not None


def is_clock(cell: str) -> bool:
    date, clock = _split(cell)
    return not date and clock is not None


def full_year(year: np.ndarray) -> np.ndarray:
    """Two-digit years are 1950 to 2049."""
    return np.where(year < 50, year + 2000, np.where(year < 100, year + 1900, year))


def parse_times(cells: list[str], lines: np.ndarray, dayfirst: bool | None) -> Read:
    if all(re.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?", cell) for cell in cells):
        with suppress(ValueError):  # the long way names the line
            return pd.DatetimeIndex(np.array(cells, dtype="datetime64[s]")), None
    dates, seconds, offsets = [], [], []
    for cell, line in zip(cells, lines, strict=True):
        date, clock = _split(cell)
        if not _DATE.fullmatch(date) or (clock and _seconds(clock) > 86_400):
            raise ValueError(f"{cell!r} on line {line} is not a time such as 2024-01-31 15:00.")
        dates.append(date)
        seconds.append(_seconds(clock) if clock else 0)
        offsets.append(_offset(clock["zone"], line) if clock and clock["zone"] else np.nan)
    times = _parse_dates(dates, lines, dayfirst) + pd.to_timedelta(seconds, unit="s")
    unzoned = np.isnan(offsets)
    if unzoned.all():
        return times, None
    if unzoned.any() and np.nan_to_num(offsets).any():
        row = unzoned.argmax()
        raise ValueError(f"{cells[row]!r} on line {lines[row]} has no zone, but other times do.")
    return times, np.nan_to_num(offsets)


def count_times(values: np.ndarray, label: str, notes: list[str]) -> Read:
    """TimeAxes from numbers: packed digits such as 2024013115, or a count from an origin."""
    if since := re.search(r"(day|hour|minute|second)s? since ([^)\]]+)", label, re.IGNORECASE):
        origin = pd.to_datetime(since[2], utc=True).tz_localize(None)
        return origin + pd.to_timedelta(values * _SECONDS[since[1].lower()], unit="s"), 0 * values
    digits = [f"{value:.0f}" for value in values]
    if (form := _COMPACT.get(len(digits[0]))) and (values % 1 == 0).all():
        times = pd.to_datetime(digits, format=form, errors="coerce")
        if len(set(map(len, digits))) == 1 and ((times.year > 1800) & (times.year < 2200)).all():
            return times, None
    for meaning, (lowest, highest, unit, origin) in _COUNTS.items():
        if lowest <= values.min() and values.max() <= highest:
            times = pd.to_datetime(((values - origin) * unit).round(), unit="s")
            notes.append(f"Read the times as {meaning}: the first is {times[0]}.")
            return times, 0 * values if origin == 0 else None
    raise ValueError(
        f"The times in {label!r} are numbers such as {values[0]:g}. Write dates, or give the "
        "origin in the header, as in 'time (days since 1950-01-01)'."
    )


def _split(cell: str) -> tuple[str, re.Match[str] | None]:
    """A cell's date as text, and its time of day, which may stand before the year."""
    if dashed := _DASHED.fullmatch(cell):
        cell = "{} {}:{}:{}".format(*dashed.groups("00"))
    if _DATE.fullmatch(cell) or not (clock := _CLOCK.search(cell)):
        return cell, None
    return f"{cell[: clock.start()]} {cell[clock.end() :].strip()}".strip(), clock


def _seconds(clock: re.Match[str]) -> float:
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].lower() == "pm")
    minute = int(clock["minute"] or clock["packed_minute"] or 0)
    return 3600 * hour + 60 * minute + float(clock["second"] or clock["packed_second"] or 0)


def _offset(zone: str, line: int) -> float:
    if (offset := fixed_offset(zone)) is None:
        raise ValueError(f"The zone {zone} on line {line} is unclear. Write it like +01:00.")
    return offset


def _parse_dates(dates: list[str], lines: np.ndarray, dayfirst: bool | None) -> pd.DatetimeIndex:
    line_of = dict(zip(dates[::-1], lines[::-1].tolist(), strict=True))
    distinct = list(dict.fromkeys(dates))
    numeric = {date: _NUMERIC_DATE.fullmatch(date) for date in distinct}
    unclear = {date: match for date, match in numeric.items() if match and len(match[1]) < 4}
    clear = [date for date in distinct if date not in unclear]
    if unclear and clear:
        # A spreadsheet in the wrong locale converts, and swaps, only the days up to the 12th.
        first, second = clear[0], next(iter(unclear))
        raise ValueError(
            f"Dates are spelled in two ways: {first!r} on line {line_of[first]} and {second!r} "
            f"on line {line_of[second]}. Write them all like 2024-01-31."
        )
    if unclear:
        parsed = _settle_order(list(unclear.values()), line_of, dayfirst)
    else:
        parsed = pd.to_datetime(clear, format="mixed", errors="coerce")
        if parsed.hasnans:
            date = clear[parsed.isna().argmax()]
            raise ValueError(f"{date!r} on line {line_of[date]} is not a date.")
    return parsed[pd.Index(distinct).get_indexer(dates)]


def _settle_order(
    dates: list[re.Match[str]], line_of: dict[str, int], dayfirst: bool | None
) -> pd.DatetimeIndex:
    """Read dates like 01/02/2024 in the one order of day, month and year that fits them all."""
    fields = np.array([[int(date[1]), int(date[3]), int(date[4])] for date in dates]).T
    orders = {True: [(2, 1, 0)], False: [(2, 0, 1)], None: [(2, 1, 0), (2, 0, 1)]}[dayfirst]
    if dayfirst is None and fields[2].max() < 100 and dates[0][2] != ".":
        orders.append((0, 1, 2))
    readings = [
        pd.DatetimeIndex(list(map(_date, full_year(fields[year]), fields[month], fields[day])))
        for year, month, day in orders
    ]
    possible = [reading for reading in readings if not reading.hasnans]
    if not possible:
        date = dates[max(reading.isna().argmax() for reading in readings)][0]
        order = "the other dates' order" if dayfirst is None else f"dayfirst={dayfirst}".lower()
        raise ValueError(f"{date!r} on line {line_of[date]} is not a date with {order}.")
    for other in possible[1:]:
        if (differs := other != possible[0]).any():
            row = differs.argmax()
            date = dates[row][0]
            raise ValueError(
                f"{date!r} on line {line_of[date]} may be {possible[0][row]:%d %B %Y} or "
                f"{other[row]:%d %B %Y}. Set `dayfirst` to true or false."
            )
    return possible[0]


def _date(year: int, month: int, day: int) -> datetime.date | None:
    with suppress(ValueError):
        return datetime.date(year, month, day) if 1700 < year < 2250 else None
    return None
