"""Time zones are read here as people state them: beside a time, in a heading, or above a table.

A zone that has several meanings, or may hide summer time, is refused.
"""

import re
import zoneinfo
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
_ABOUT_TIMES = re.compile(r"time|date|zon[ae]|\btz\b|hour|hora|heure|zeit|fecha|period|utc|gmt")
_ABOUT_THE_FILE = re.compile(  # when it was made, by some other clock
    r"(generat|creat|download|export|retriev|issued|print|updat|modif|access).*(19|20)\d\d"
)
_ZONE_LABEL = (
    r"time.?zone|(?:utc|gmt).?offset|offset.(?:from|to).(?:utc|gmt)|zeitzone|fuseau.horaire"
    r"|zona.horaria"
)
# The colon of +10:00 is not the one that ends a label.
_NAMED = re.compile(rf"(?i)(?:{_ZONE_LABEL}|\btz)[^:=]*(?:=|(?<!\d):|:(?!\d))\s*(\S.*)")
_NAMED_BARELY = re.compile(  # Up to two words follow the label. Tz is also a wave period.
    rf"(?i)(?:{_ZONE_LABEL}|^\W*tz(?= [-+]|\s\d+$))"
    r"(?:[\s_()\[\]]|(?:hours?|h|offset|is|in)\b)*([-+\w]\S*(?: \S+)?)$"
)
OWN_ZONE = "The times have a zone of their own, so `timezone` has no effect."
_SET_IT = "Name the zone, as in `timezone=UTC+1` or `timezone=Europe/Paris`."


def is_zone(cell: str) -> bool:
    """Return whether a cell names a time zone, even if it is one with several meanings."""
    return fixed_offset(cell) is not None or cell in _places() or bool(_UNCLEAR.fullmatch(cell))


def utc_offsets(times: pd.DatetimeIndex, zone: str) -> np.ndarray:
    """Return the seconds by which each local time is ahead of UTC, or NaN if the clocks skip it."""
    fixed = fixed_offset(zone)
    if fixed is not None:
        return np.full(len(times), fixed)
    if zone not in _places():
        raise ValueError(f"The zone {zone!r} is unknown or has several meanings. {_SET_IT}")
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
        clear = {zone if zone in _places() else fixed_offset(zone): zone for zone in found if zone}
        if len(clear) == 1 and not ("" in found and 0 in clear):
            return min(clear.values())
        if found and has_clock:
            problem = "may be local time, with or without summer time"
            if clear:
                problem = "name different zones"
            raise ValueError(f"{' and '.join(map(repr, found.values()))} {problem}. {_SET_IT}")
    return None


def fixed_offset(zone: str) -> float | None:
    """Return the seconds by which a zone such as +01:00 or JST is ahead of UTC, if it is one."""
    zone = zone.strip().upper()
    if zone in _HOURS or zone in _SEASONAL:
        return 3600 * (_HOURS | _SEASONAL)[zone]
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
    named = _NAMED.search(line)
    if named:
        return _zone_named(named[1])
    in_line, named = _zone_in(line, line.replace("_", " ")), _NAMED_BARELY.search(line)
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
    places = _places().intersection(re.findall(r"[A-Z][A-Za-z]+(?:/[A-Z][\w+-]+)+", text))
    if places:
        return min(places)
    shifts = {"".join(shift.split()).lstrip("(") for shift in _SHIFT.findall(text)}
    words = [word for word in re.findall("[A-Z]{3,}", _SHIFT.sub("", capitals)) if word in _HOURS]
    fixed = {fixed_offset(zone): zone for zone in (*words, *shifts)}
    if fixed.keys() - {0}:
        return fixed.popitem()[1] if len(fixed) == 1 else ""
    is_local = _UNCLEAR.search(capitals) or _LOCAL.search(capitals.upper())
    return "" if is_local or (not fixed and _UNKNOWN.search(text)) else fixed.get(0)


@cache
def _places() -> set[str]:
    """Return the names of the zones that are places, such as Europe/Paris."""
    return {name for name in zoneinfo.available_timezones() if "/" in name}
