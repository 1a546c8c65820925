"""Dates, times of day and time zones are read here as people write them.

What is ambiguous is refused, which is why pandas alone will not do: it guesses. A zone may stand
beside a time, in a heading or above a table. It is refused if it has several meanings, or may hide
summer time.
"""

import datetime
import re
import zoneinfo
from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np
import pandas as pd

from spridge_exp.readers.time.calendars import REAL, from_decimal_years
from spridge_exp.support.types import Notes

# These are the times as they are written and, if the cells tell, the seconds they are ahead of UTC.
LocalTimes = tuple[pd.DatetimeIndex, np.ndarray | None]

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
_SPACED = re.compile(r"(\d{4}) +(\d\d?) +(\d\d?)(?: +(\d\d?))?(?:[ :](\d\d))?(?:[ :](\d\d))?")
_COMPACT = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_COUNTS = {  # what a bare number may count: (lowest, highest, seconds in a unit, value at 1970)
    "spreadsheet serial days": (29_221, 51_000, 86_400, 25_569),
    "MATLAB day numbers": (693_962, 767_011, 86_400, 719_529),
    "seconds since 1970": (1e8, 4e9, 1, 0),
    "milliseconds since 1970": (1e11, 4e12, 1e-3, 0),
}
_SECONDS = {"day": 86_400, "hour": 3_600, "minute": 60, "second": 1}

_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+])(\d\d?)(?::?(\d\d)|(\.\d+))?", re.IGNORECASE)
_FIXED_ZONES = {  # abbreviations that stand for one offset, wherever they are written
    **dict.fromkeys(["Z", "UT", "TU", "UTC", "GMT"], 0),
    **{"AWST": 8, "ACST": 9.5, "AEST": 10, "NZST": 12, "JST": 9, "KST": 9, "HKT": 8, "SGT": 8},
    **{"WIB": 7, "SAST": 2, "BRT": -3, "HST": -10},
}
# These are clear beside one time, but over a column they also stand for a clock that changes.
_SEASONAL_ZONES = {
    **{"WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3},
    **{"ACDT": 10.5, "AEDT": 11, "NZDT": 13, "AKST": -9, "AKDT": -8},
    **{"EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
_LOCAL_TIME = re.compile(  # matched in capitals
    r"LOCAL \w* ?(TIME|DATE|HOUR)|(TIME|DATE|HOUR|HORA|HEURE)S?\W+(ARE |IS |IN )*LOCAL"
    r"|(STANDARD|DAYLIGHT|SUMMER|EASTERN|CENTRAL|PACIFIC) TIME|(AHEAD OF|BEHIND) (UTC|GMT)"
)
_UNCLEAR_ZONE = re.compile(rf"\b(L[SD]?T|[ABCIN]ST|[AN]DT|{'|'.join(_SEASONAL_ZONES)})\b")
_UNKNOWN_ZONE = re.compile(
    r"(?i:time|date)\w*\W*\((?!ISO|DOY|MJD|[YMDHS]+\))[A-Z][A-Za-z][A-Z]{1,2}\)"
)
_SHIFT = re.compile(r"(?i)(?:(?:utc|gmt) ?[-+] ?|\([-+])\d\d?(?::?\d\d|\.\d+)?(?![\d-])")
_ABOUT_TIMES = re.compile(r"time|date|zon[ae]|\btz\b|hour|hora|heure|zeit|fecha|period|utc|gmt")
_ABOUT_THE_FILE = re.compile(  # when it was made, by some other clock
    r"(generat|creat|download|export|retriev|issued|print|updat|modif|access).*(19|20)\d\d"
)
_ZONE_LABEL = (
    r"time.?zone|(?:utc|gmt).?offset|offset.(?:from|to).(?:utc|gmt)|zeitzone|fuseau.horaire"
    r"|zona.horaria"
)
# The colon of +10:00 is not the one that ends a label.
_NAMED_ZONE = re.compile(rf"(?i)(?:{_ZONE_LABEL}|\btz)[^:=]*(?:=|(?<!\d):|:(?!\d))\s*(\S.*)")
_BARELY_NAMED_ZONE = re.compile(  # Up to two words follow the label. Tz is also a wave period.
    rf"(?i)(?:{_ZONE_LABEL}|^\W*tz(?= [-+]|\s\d+$))"
    r"(?:[\s_()\[\]]|(?:hours?|h|offset|is|in)\b)*([-+\w]\S*(?: \S+)?)$"
)
OWN_ZONE = "The times have a zone of their own, so `timezone` has no effect."
_NAME_THE_ZONE = "Name the zone, as in `timezone=UTC+1` or `timezone=Europe/Paris`."


def is_time(cell: str) -> bool:
    """Return whether a cell is a date, a time of day or both."""
    date, clock = _date_and_clock(cell)
    return bool(_DATE.fullmatch(date) if date else clock)


def is_clock(cell: str) -> bool:
    """Return whether a cell is a time of day without a date."""
    date, clock = _date_and_clock(cell)
    return bool(clock) and not date


def full_year(year: np.ndarray) -> np.ndarray:
    """Return the years in full, where those of two digits are 1950 to 2049."""
    return np.where(year < 50, year + 2000, np.where(year < 100, year + 1900, year))


def parse_times(cells: list[str], lines: np.ndarray, dayfirst: bool | None) -> LocalTimes:
    """Return the times that are written in some cells. An error names the cell's line."""
    if all(re.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?", cell) for cell in cells):
        with suppress(ValueError):  # The slow way below names the line.
            return pd.DatetimeIndex(np.array(cells, "datetime64[s]")), None
    dates, seconds, offsets = [], [], []
    for cell, line in zip(cells, lines, strict=True):
        date, clock = _date_and_clock(cell)
        second = _seconds_of_day(clock) if clock else 0
        if not _DATE.fullmatch(date) or second > 86_400:
            raise ValueError(f"{cell!r} on line {line} is not a time such as 2024-01-31 15:00.")
        zone = clock["zone"] if clock else None
        offset = fixed_offset(zone) if zone else np.nan
        if offset is None:
            raise ValueError(f"The zone {zone} on line {line} is unclear. Write it like +01:00.")
        dates.append(date)
        seconds.append(second)
        offsets.append(offset)
    times = _parse_dates(dates, lines, dayfirst) + pd.to_timedelta(seconds, unit="s")
    unzoned, ahead = np.isnan(offsets), np.nan_to_num(offsets)
    if unzoned.any() and ahead.any():
        row = unzoned.argmax()
        raise ValueError(f"{cells[row]!r} on line {lines[row]} has no zone, but other times do.")
    return times, None if unzoned.all() else ahead


def times_from_numbers(values: np.ndarray, heading: str, notes: Notes) -> LocalTimes:
    """Return the times that packed digits such as 2024013115, or counts from an origin, give."""
    since = re.search(r"(?i)(day|hour|minute|second)s? since ([^)\]]+)", heading)
    if since:
        origin = pd.to_datetime(since[2], utc=True).tz_localize(None)
        return origin + pd.to_timedelta(values * _SECONDS[since[1].lower()], unit="s"), 0 * values
    packed = from_digits(values)
    if packed is not None and ((packed.year > 1800) & (packed.year < 2200)).all():
        return packed, None
    for meaning, (lowest, highest, unit, origin) in _COUNTS.items():
        if lowest <= values.min() and values.max() <= highest:
            times = pd.to_datetime(((values - origin) * unit).round(), unit="s")
            notes.append(f"Read the times as {meaning}: the first is {times[0]}.")
            # Counts since 1970 are in UTC, and a spreadsheet's days are in any zone.
            return times, None if origin else 0 * values
    if ((values > 1700) & (values < 2200)).all():
        times = pd.to_datetime(from_decimal_years(values, REAL), unit="s")
        notes.append(f"Read the times as decimal years: the first is {times[0]}.")
        return times, None
    raise ValueError(
        f"The times in {heading!r} are numbers such as {values[0]:g}. Write dates, give the origin "
        "in the header, as in 'time (days since 1950-01-01)', or name another with `time=NAME`."
    )


def from_digits(values: np.ndarray) -> pd.DatetimeIndex | None:
    """Return the times that numbers such as 2024013115 spell, or None unless they all spell one."""
    digits = [f"{value:.0f}" for value in values]
    form = _COMPACT.get(len(digits[0]))
    if not form or (values % 1).any() or len(set(map(len, digits))) > 1:
        return None
    times = pd.to_datetime(digits, format=form, errors="coerce")
    return None if times.hasnans else times


def _date_and_clock(cell: str) -> tuple[str, re.Match[str] | None]:
    """Return a cell's date as text, and its time of day, which may stand before the year."""
    dashed = _DASHED.fullmatch(cell)
    if dashed:
        cell = "{} {}:{}:{}".format(*dashed.groups("00"))
    spaced = _SPACED.fullmatch(cell)
    if spaced:
        cell = "{}-{}-{} {}:{}:{}".format(*spaced.groups("00"))
    clock = None if _DATE.fullmatch(cell) else _CLOCK.search(cell)
    if not clock:
        return cell, None
    return f"{cell[: clock.start()]} {cell[clock.end() :].strip()}".strip(), clock


def _seconds_of_day(clock: re.Match[str]) -> float:
    """Return the seconds since midnight of a time of day."""
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"].lower() == "pm" else 0)
    minute = int(clock["minute"] or clock["packed_minute"] or 0)
    return 3600 * hour + 60 * minute + float(clock["second"] or clock["packed_second"] or 0)


def _parse_dates(dates: list[str], lines: np.ndarray, dayfirst: bool | None) -> pd.DatetimeIndex:
    """Return the dates, of which each distinct one is parsed once."""

    def located(date: str) -> str:
        return f"{date!r} on line {lines[dates.index(date)]}"

    which, distinct = pd.factorize(np.array(dates, object))
    # A date in digits is unclear unless it starts with a year of four.
    matches = map(_NUMERIC_DATE.fullmatch, distinct)
    unclear = [match for match in matches if match and len(match[1]) < 4]
    if len(unclear) == len(distinct):
        return _settle_order(unclear, located, dayfirst)[which]
    if unclear:
        # A spreadsheet in the wrong locale converts, and swaps, only the days up to the 12th.
        written = [match[0] for match in unclear]
        clear = distinct[~np.isin(distinct, written)]
        raise ValueError(
            f"Dates are spelled in two ways: {located(clear[0])} and {located(written[0])}. "
            "Write them all like 2024-01-31."
        )
    parsed = pd.to_datetime(distinct, format="mixed", errors="coerce")
    if parsed.hasnans:
        raise ValueError(f"{located(distinct[parsed.isna()][0])} is not a date.")
    return parsed[which]


def _settle_order(
    dates: list[re.Match[str]], located: Callable[[str], str], dayfirst: bool | None
) -> pd.DatetimeIndex:
    """Read dates like 01/02/2024 in the one order of day, month and year that fits them all."""
    first, second, third = np.array([date.group(1, 3, 4) for date in dates], int).T
    orders = []  # Each order is the years, the months and the days.
    if dayfirst is None or dayfirst:
        orders.append((third, second, first))
    if not dayfirst:
        orders.append((third, first, second))
    if dayfirst is None and third.max() < 100 and dates[0][2] != ".":
        orders.append((first, second, third))
    readings = [
        pd.DatetimeIndex(list(map(_date, full_year(years), months, days)))
        for years, months, days in orders
    ]
    possible = [reading for reading in readings if not reading.hasnans]
    if not possible:
        row = max(reading.isna().argmax() for reading in readings)
        order = "the other dates' order" if dayfirst is None else f"dayfirst={dayfirst}".lower()
        raise ValueError(f"{located(dates[row][0])} is not a date with {order}.")
    chosen, *others = possible
    for other in others:
        if not other.equals(chosen):
            row = (other != chosen).argmax()
            raise ValueError(
                f"{located(dates[row][0])} may be {chosen[row]:%d %B %Y} or "
                f"{other[row]:%d %B %Y}. Set `dayfirst` to true or false."
            )
    return chosen


def _date(year: int, month: int, day: int) -> datetime.date | None:
    """Return the date, or None if it does not exist or lies beyond what pandas can hold."""
    with suppress(ValueError):
        if 1700 < year < 2250:
            return datetime.date(year, month, day)
    return None


def is_zone(cell: str) -> bool:
    """Return whether a cell names a time zone, even if it is one with several meanings."""
    return (
        fixed_offset(cell) is not None
        or cell in _place_zones()
        or bool(_UNCLEAR_ZONE.fullmatch(cell))
    )


def utc_offsets(times: pd.DatetimeIndex, zone: str) -> np.ndarray:
    """Return the seconds by which each local time is ahead of UTC, or NaN if the clocks skip it."""
    fixed = fixed_offset(zone)
    if fixed is not None:
        return np.full(len(times), fixed)
    if zone not in _place_zones():
        raise ValueError(f"The zone {zone!r} is unknown or has several meanings. {_NAME_THE_ZONE}")
    # When clocks go back an hour comes twice, and first in summer time.
    summer = ~times.duplicated(keep="last" if times[0] > times[-1] else "first")
    local = times.tz_localize(zoneinfo.ZoneInfo(zone), ambiguous=summer, nonexistent="NaT")
    return (times - local.tz_convert(None)).total_seconds().to_numpy()


def stated_zone(heading: str, preamble: list[str], has_clock: bool) -> str | None:
    """Return the zone that the heading of the times gives, or else the lines above the table.

    An unclear zone is refused only if the times have a clock, since it cannot matter for dates.
    """
    lines = [line for line in preamble if not _ABOUT_THE_FILE.search(line.lower())]
    # Open-Meteo names a place too, and yet keeps this one offset through the year.
    shifts = re.findall(r"(?i)utc.offset.seconds\W+?(-?\d+)", "\n".join(lines))
    statements: list[dict] = [
        {_zone_in(heading, heading.replace("_", " ").upper()): heading},
        {f"UTC{int(shift) / 3600:+g}": shift for shift in shifts},
        {_zone_of_line(line): line for line in lines if _ABOUT_TIMES.search(line.lower())},
    ]
    for found in statements:
        found.pop(None, None)
        # Zones with one offset count as one, however they are spelled.
        clear = {
            zone if zone in _place_zones() else fixed_offset(zone): zone for zone in found if zone
        }
        if len(clear) == 1 and not ("" in found and 0 in clear):
            return min(clear.values())
        if found and has_clock:
            problem = "may be local time, with or without summer time"
            if clear:
                problem = "name different zones"
            raise ValueError(
                f"{' and '.join(map(repr, found.values()))} {problem}. {_NAME_THE_ZONE}"
            )
    return None


def fixed_offset(zone: str) -> float | None:
    """Return the seconds by which a zone such as +01:00 or JST is ahead of UTC, if it is one."""
    zone = zone.strip().upper()
    if zone in _FIXED_ZONES or zone in _SEASONAL_ZONES:
        return 3600 * (_FIXED_ZONES | _SEASONAL_ZONES)[zone]
    found = _OFFSET.fullmatch(zone)
    if not found:
        return None
    sign, whole, minutes, fraction = found.groups("0")
    hours = int(whole) + int(minutes) / 60 + float(fraction)
    return int(f"{sign}3600") * hours if hours <= 14 else None


def _zone_of_line(line: str) -> str | None:
    """Return the zone that a line above a table gives, with the conventions of `_zone_in`."""
    if re.search(r"(?i)(zone|offset)[\W_]+(in )?(min|sec)", line):
        return ""
    named = _NAMED_ZONE.search(line)
    if named:
        return _zone_named(named[1])
    in_line, named = _zone_in(line, line.replace("_", " ")), _BARELY_NAMED_ZONE.search(line)
    if not named:  # A longer line about the zone with a number in it may give an offset.
        is_unclear = re.search(rf"(?i)({_ZONE_LABEL}).*[ (][-+]?\d", line)
        return "" if is_unclear and in_line is None else in_line
    return _zone_named(named[1]) or in_line or ""


def origin_offset(zone: str) -> float:
    """Return the seconds by which the zone that ends a NetCDF origin is ahead of UTC."""
    for spelling in zone, _zone_named(zone):
        offset = fixed_offset(spelling)
        if offset is not None:
            return offset
    raise ValueError(f"The zone {zone!r} of the times' origin is unclear. Write it like +01:00.")


def _zone_named(said: str) -> str:
    """Return the zone that some text names, or "" if it is unclear. Bare hours are east of UTC."""
    said = said.strip("\"' ")
    hours = re.fullmatch(r"(?i)([-+]?)([\d:.]+) ?(h|hours?|utc|gmt)?", said)
    if hours:
        return f"UTC{hours[1] or '+'}{hours[2]}"
    if re.match("(?i)z$|zulu|(coordinated )?universal|greenwich", said):
        return "UTC"
    return _zone_in(said, said.upper()) or ""


def _zone_in(text: str, capitals: str) -> str | None:
    """Return the zone in some text, or "" if it says only that the times may not be in UTC.

    Abbreviations are sought in `capitals`. That is the text in upper case where a zone is expected,
    and otherwise the text as it is, so that ordinary words such as "wet" do not count.
    """
    places = _place_zones().intersection(re.findall(r"[A-Z][A-Za-z]+(?:/[A-Z][\w+-]+)+", text))
    if places:
        return min(places)
    shifts = {"".join(shift.split()).lstrip("(") for shift in _SHIFT.findall(text)}
    words = [
        word for word in re.findall("[A-Z]{3,}", _SHIFT.sub("", capitals)) if word in _FIXED_ZONES
    ]
    fixed = {fixed_offset(zone): zone for zone in (*words, *shifts)}
    if fixed.keys() - {0}:
        return fixed.popitem()[1] if len(fixed) == 1 else ""
    is_local = _UNCLEAR_ZONE.search(capitals) or _LOCAL_TIME.search(capitals.upper())
    return "" if is_local or (not fixed and _UNKNOWN_ZONE.search(text)) else fixed.get(0)


@cache
def _place_zones() -> set[str]:
    """Return the names of the zones that are places, such as Europe/Paris."""
    return {name for name in zoneinfo.available_timezones() if "/" in name}
