"""The time zone that a table states: in its cells, in a heading, or in the lines above it."""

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
_ABOUT_TIMES = re.compile(r"time|date|zone|\btz\b|hour|hora|heure|zeit|fecha|period|utc|gmt")
_ABOUT_THE_FILE = re.compile(  # when it was made, by some other clock
    r"(generat|creat|download|export|retriev|issued|print|updat|modif|access).*(19|20)\d\d"
)
_NAMED = re.compile(r"(?:time.?zone|\btz|utc.?offset)[^:=]*[:=]\s*(\S.*)", re.IGNORECASE)
_SET_IT = "Name the zone, as in `timezone=UTC+1` or `timezone=Europe/Paris`."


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
