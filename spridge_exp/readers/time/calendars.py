"""Times are counted as seconds since 1970 in their own calendar.

In its own calendar a model's record has even steps, and 30 February is a day like any other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cftime
import numpy as np
import pandas as pd

REAL = "proleptic_gregorian"
COUNTED = "counted"  # Under this calendar, the "seconds" are whole numbers that count samples.
DAY = 86_400
# GRIB stamps a statistic at the end of its period, but a daily one that is made from such values
# keeps their attributes, and is often stamped at the start.
UNPLACED = "unplaced"
EPOCH = "seconds since 1970-01-01"
_YEAR_DAYS = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}
_NANOSECOND_RANGE = 9.2e9  # Every release of pandas holds so many seconds to either side of 1970.


@dataclass(frozen=True)
class Timing:
    """A timing says when each value of a record holds, and what the file says of its periods."""

    seconds: np.ndarray  # A time that is missing is NaN.
    calendar: str = REAL
    bounds: np.ndarray | None = None  # Each of its rows is the start and the end of a period.
    # It is "point" for instants, "mean" or `UNPLACED` for a statistic of a period, or empty.
    method: str = ""
    ahead: float = 0  # The clock that the times were written by is so many seconds ahead of UTC.

    def __getitem__(self, index: np.ndarray) -> "Timing":
        """Return the timing of the values that an index array or a mask picks."""
        bounds = None if self.bounds is None else self.bounds[index]
        return replace(self, seconds=self.seconds[index], bounds=bounds)

    def distinct(self) -> "Timing":
        """Return the times in order, with only the first of any that are repeated."""
        return self[np.unique(self.seconds, return_index=True)[1]]

    @staticmethod
    def join(parts: Sequence["Timing"]) -> "Timing":
        """Return the timings end to end. Bounds are kept only if every part has them."""
        calendars = {part.calendar for part in parts}
        if len(calendars) > 1:
            raise ValueError(f"The files have different calendars: {', '.join(sorted(calendars))}.")
        bounds = [part.bounds for part in parts if part.bounds is not None]
        return Timing(
            np.concatenate([part.seconds for part in parts]),
            calendars.pop(),
            np.concatenate(bounds) if len(bounds) == len(parts) else None,
            max(part.method for part in parts),
            max(part.ahead for part in parts),
        )


def count_seconds(dates: np.ndarray | pd.Index, calendar: str = REAL) -> np.ndarray:
    """Return the seconds since 1970 of dates from NumPy, pandas or cftime.

    They are rounded, which mends times that were stored as floats.
    """
    if dates.dtype == object:
        return np.round(cftime.date2num(np.asarray(dates), EPOCH, calendar)).astype(float)
    times = pd.DatetimeIndex(dates).round("s").as_unit("s")
    return np.where(times.isna(), np.nan, times.asi8)


def month_starts(months: np.ndarray, calendar: str) -> np.ndarray:
    """Return the first second of each month, where months count from January of the year 0."""
    distinct, which = np.unique(months.astype(int), return_inverse=True)
    firsts = [cftime.datetime(m // 12, m % 12 + 1, 1, calendar=calendar) for m in distinct.tolist()]
    return count_seconds(np.array(firsts, object), calendar)[which]


def months_of(seconds: np.ndarray, calendar: str) -> np.ndarray:
    """Return the month of each time, counted from January of the year 0."""
    days, which = np.unique(seconds // DAY, return_inverse=True)
    dates = cftime.num2date(days * DAY, EPOCH, calendar)
    return np.array([12 * date.year + date.month - 1 for date in dates])[which]


def years_since_2000(seconds: np.ndarray, calendar: str) -> np.ndarray:
    """Return each time in mean years of its calendar, so that the fraction tells the season."""
    return seconds / (DAY * _YEAR_DAYS.get(calendar, 365.2425)) - 30


def from_decimal_years(years: np.ndarray, calendar: str) -> np.ndarray:
    """Return the seconds of years such as 1990.125.

    A monthly record counts each month as a twelfth, so that 1990.083 is the first of February.
    """
    hundredths = (100 * (years % 1)).round(6)
    if np.isin(hundredths, range(1, 13)).all():
        raise ValueError(f"{years[0]:.2f} may be a year and its month. Write it like 1990-01.")
    halves = (24 * years).round()
    if (abs(24 * years - halves) < 0.13).all():
        return from_periods(halves / 2, 1, calendar)
    return from_periods(years, 12, calendar)


def from_periods(periods: np.ndarray, months: int, calendar: str) -> np.ndarray:
    """Return the seconds of times that count periods of so many months from the year 0.

    A fraction is one of its own period, so that half of February is shorter than half of March.
    """
    start, end = (month_starts(months * (periods // 1 + later), calendar) for later in (0, 1))
    return (start + periods % 1 * (end - start)).round()


def translate(seconds: np.ndarray, source: str, target: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the dates of the same names in another calendar, and the mask of those that exist.

    A date that does not exist there, such as 30 February, runs on into the next month.
    """
    if source == target:
        return seconds, np.ones(len(seconds), bool)
    months = months_of(seconds, source)
    moved = seconds - month_starts(months, source) + month_starts(months, target)
    return moved, moved < month_starts(months + 1, target)


def to_index(seconds: np.ndarray, calendar: str = REAL, zone: str | None = None) -> pd.Index:
    """Return the times as an index of pandas' dates, or of cftime's if pandas cannot hold them."""
    if calendar == COUNTED:
        return pd.Index(seconds.astype(int), name="time")
    real, exist = translate(seconds, calendar, REAL)
    if exist.all() and (abs(real) < _NANOSECOND_RANGE).all():
        times = real.astype("int64").astype("datetime64[s]")
        return pd.DatetimeIndex(times, name="time").as_unit("ns").tz_localize(zone)
    from xarray import CFTimeIndex

    return CFTimeIndex(cftime.num2date(seconds, EPOCH, calendar), name="time")
