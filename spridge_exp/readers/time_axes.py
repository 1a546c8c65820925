"""The times of a variable in NetCDF, GRIB or Zarr, in any calendar, and their periods."""

import re
import warnings
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from spridge_exp.readers.calendars import DAY, REAL, Timing, count_seconds, month_starts, translate
from spridge_exp.readers.datasets import attribute
from spridge_exp.readers.files import listing
from spridge_exp.readers.table_files import find_name

_LEAD = re.compile(r"step|lead_?time|forecast_(time|period|hour)\d*")
_NAMES = ("time", "date", "year")
_CALENDARS = {
    **dict.fromkeys(["", "standard", "gregorian"], REAL),
    **dict.fromkeys(["365", "365_day", "no_leap"], "noleap"),
    **{"366_day": "all_leap", "360": "360_day"},
}
_METHODS = (  # an attribute, what it may say, and what the values then are; the first match counts
    ("cell_methods", r"\b\w*(time|\bt): (\w+: )*point", "point"),
    ("cell_methods", r"\b\w*(time|\bt): ", "mean"),
    ("GRIB_stepType", "avg|accum", "mean"),
    ("statistic", "^mean", "mean"),
    ("long_name", r"(?<!x )(?<!times )(?<!twice )(?<!-)\b(daily|monthly|annual|yearly)\b", "mean"),
)


@dataclass(frozen=True)
class Times:
    """A timing, flattened from the dimensions `sizes` of its variable."""

    sizes: dict[Hashable, int]
    timing: Timing


def is_time(name: Hashable, variable: xr.Variable | xr.DataArray) -> bool:
    counted = " since " in attribute(variable, "units").lower()
    return counted or str(name).lower() in _NAMES or _LEAD.fullmatch(str(name)) is not None


def find_time(dataset: xr.Dataset, data: xr.DataArray, name: str | None, hint: str) -> Times:
    """The times at which a variable is valid, in UTC and rounded to the second."""
    within = {str(key): v for key, v in dataset.variables.items() if set(v.dims) <= set(data.dims)}
    own = {key: variable for key, variable in within.items() if key != data.name}

    def is_reference(key: str) -> bool:
        return "reference" in attribute(own[key], "standard_name") or key.startswith("ref")

    def demerit(key: str) -> tuple[bool, ...]:
        return key != "valid_time", key.lower() == "year", is_reference(key), key not in data.dims

    if name is not None:
        key = find_name(own, name, "coordinate")
    elif found := [key for key in own if is_time(key, own[key]) and not _LEAD.fullmatch(key)]:
        key = min(found, key=demerit)
    else:
        raise ValueError(f"{data.name} has no times among {listing(own)}. {hint}")
    calendar = attribute(own[key], "calendar").lower()
    calendar = _CALENDARS.get(calendar, calendar)
    times, bounds = _decode(key, own[key], own[key], calendar), None
    ends = dataset.variables.get(attribute(own[key], "bounds"))
    if ends is not None and set(times.dims) < set(ends.dims) and ends.size == 2 * times.size:
        counted = ends if is_time("", ends) else own[key]
        bounds = _decode(key, ends.transpose(*times.dims, ...), counted, calendar).to_numpy()
        bounds = np.sort(bounds.reshape(-1, 2))
        bounds = bounds if (np.diff(bounds) > 0).all() else None  # some files repeat the time
    for lead in filter(_LEAD.fullmatch, own):
        if not set(own[lead].dims) <= set(times.dims) or is_reference(key):
            unit = pd.Timedelta(1, attribute(own[lead], "units") or "hours")
            times, bounds = times + own[lead].to_base_variable() * unit.total_seconds(), None
    said = (method for key, words, method in _METHODS if re.search(words, _lower(data, key)))
    timing = Timing(times.to_numpy().ravel().round(), calendar, bounds, next(said, ""))
    return Times(dict(times.sizes), timing)


def _lower(data: xr.DataArray, key: str) -> str:
    return attribute(data, key).lower()


def _decode(name: str, variable: xr.Variable, counted: xr.Variable, calendar: str) -> xr.Variable:
    """Seconds from a variable whose units are those of `counted`."""
    units, values = attribute(counted, "units"), variable.to_numpy().ravel()
    known, seconds = ~pd.isna(values), np.full(len(values), np.nan)
    with suppress(ValueError, OverflowError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about origins such as year 1, which it gets right
        if known.any():
            seconds[known] = _seconds(values[known], units, counted, calendar)
        return xr.Variable(variable.dims, seconds.reshape(variable.shape))
    raise ValueError(
        f"{name} (units {units!r}, calendar {attribute(counted, 'calendar') or 'standard'}) does "
        "not give dates. It needs units such as 'hours since 1900-01-01'."
    )


def _seconds(values: np.ndarray, units: str, counted: xr.Variable, calendar: str) -> np.ndarray:
    if since := re.match(r"(month|year)s? since (\d+)(?:-(\d+))?(?:-(\d+))?", units.lower()):
        # Whoever counts in months means the calendar's, and not twelfths of a mean year.
        year, month, day = map(int, since.groups("1")[1:])
        months = values * (12.0 if since[1] == "year" else 1.0) + 12 * year + month - 1
        start, end = (month_starts(np.floor(months) + later, calendar) for later in (0, 1))
        return (start + months % 1 * (end - start) + DAY * (day - 1)).round()
    if " since " in units.lower():
        # Before 1582 the standard calendar is Julian, which matters for an origin in the year 1.
        stated = attribute(counted, "calendar").lower() or "standard"
        stated = stated if calendar == REAL else calendar
        coded = xr.Dataset({"t": ("n", values, {"units": units, "calendar": stated})})
        dates = xr.decode_cf(coded)["t"].to_numpy()
        counted_in = stated if dates.dtype == object else calendar
        return translate(count_seconds(dates, counted_in), counted_in, calendar)[0]
    if values.dtype.kind in "fiu":
        if ((values > 1000) & (values < 3000) & (values % 1 == 0)).all():
            return month_starts(12 * values.astype(int), calendar)
        if not (values > 18_000_000).all():
            raise ValueError
        if (values < 1e8).all():  # 20240131.5, as CDO writes it
            days = pd.to_datetime(values.astype(int).astype(str), format="%Y%m%d")
            return count_seconds(days) + (DAY * (values % 1)).round()
        values = values.astype(int)
    return count_seconds(pd.to_datetime(values.astype(str), format="ISO8601", utc=True))
