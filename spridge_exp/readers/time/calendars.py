"""TimeAxes as seconds since 1970 in their own calendar, with what a file says of their periods.

In its own calendar a model's record has even steps, and 30 February is a day like any other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cftime
import numpy as np
import pandas as pd

REAL = "proleptic_gregorian"
DAY = 86_400
_EPOCH = "seconds since 1970-01-01"
_NANOSECOND_RANGE = 9.2e9  # seconds to either side of 1970 that every release of pandas can hold


@dataclass(frozen=True)
class Timing:
    """When each value of a record holds. A time that is missing is NaN."""

    seconds: np.ndarray
    calendar: str = REAL
    bounds: np.ndarray | None = None  # (times, 2): where each period starts and ends
    method: str = ""  # "point" for instants, "mean" for any statistic of a period, or unstated
    ahead: float = 0  # of UTC, for the clock that the times were written by

    def __getitem__(self, index: np.ndarray) -> "Timing":
        bounds = None if self.bounds is None else self.bounds[index]
        return replace(self, seconds=self.seconds[index], bounds=bounds)

    def first(self, seconds: np.ndarray) -> np.ndarray:
        """Where each of these times first occurs."""
        order = np.argsort(self.seconds, kind="stable")
        return order[np.searchsorted(self.seconds[order], seconds)]

    @staticmethod
    def join(parts: Sequence["Timing"]) -> "Timing":
        if len(calendars := {part.calendar for part in parts}) > 1:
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
    """From dates of NumPy, pandas or cftime. Rounding mends times that were stored as floats."""
    if dates.dtype == object:
        return np.round(cftime.date2num(np.asarray(dates), _EPOCH, calendar)).astype(float)
    times = pd.DatetimeIndex(dates).round("s").as_unit("s")
    return np.where(times.isna(), np.nan, times.asi8)


def month_starts(months: np.ndarray, calendar: str) -> np.ndarray:
    """The first second of each month, where months count from January of the year 0."""
    distinct, which = np.unique(months.astype(int), return_inverse=True)
    firsts = [cftime.datetime(m // 12, m % 12 + 1, 1, calendar=calendar) for m in distinct.tolist()]
    return count_seconds(np.array(firsts, object), calendar)[which]


def months_of(seconds: np.ndarray, calendar: str) -> np.ndarray:
    days, which = np.unique(seconds // DAY, return_inverse=True)
    dates = cftime.num2date(days * DAY, _EPOCH, calendar)
    return np.array([12 * date.year + date.month - 1 for date in dates])[which]


def translate(seconds: np.ndarray, source: str, target: str) -> tuple[np.ndarray, np.ndarray]:
    """The same dates in another calendar, and which exist there. The others run on a month."""
    if source == target:
        return seconds, np.ones(len(seconds), bool)
    months = months_of(seconds, source)
    moved = seconds - month_starts(months, source) + month_starts(months, target)
    return moved, moved < month_starts(months + 1, target)


def to_index(seconds: np.ndarray, calendar: str = REAL, zone: str | None = None) -> pd.Index:
    """The dates as pandas has them, or as cftime has them if pandas cannot."""
    real, exist = translate(seconds, calendar, REAL)
    if exist.all() and (np.abs(real) < _NANOSECOND_RANGE).all():
        times = real.astype("int64").astype("datetime64[s]")
        return pd.DatetimeIndex(times, name="time").as_unit("ns").tz_localize(zone)
    from xarray import CFTimeIndex

    return CFTimeIndex(cftime.num2date(seconds, _EPOCH, calendar), name="time")
