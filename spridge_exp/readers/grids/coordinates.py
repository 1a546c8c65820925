"""One convention for latitude-longitude grids, and the part of a grid inside a box."""

import re
import warnings
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from spridge_exp.readers.files import listing
from spridge_exp.readers.grids.datasets import LEAD_TIME, find_position, is_time_variable
from spridge_exp.readers.text import attribute, find_name
from spridge_exp.readers.time.calendars import (
    DAY,
    REAL,
    Timing,
    count_seconds,
    month_starts,
    translate,
)

Box = tuple[float, float, float, float]

_TOLERANCE = 1e-4  # degrees: single precision resolves 3e-5 near longitude 360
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
class GridAxis:
    """Ascending coordinates, and where each lies along a dimension of the file."""

    dim: Hashable
    values: np.ndarray
    index: np.ndarray


@dataclass(frozen=True)
class RegularGrid:
    lat: GridAxis
    lon: GridAxis

    def matches(self, other: "RegularGrid") -> bool:
        pairs = (self.lat.values, other.lat.values), (self.lon.values, other.lon.values)
        # GRIB 1 keeps only thousandths of a degree.
        return all(a.shape == b.shape and np.allclose(a, b, rtol=0, atol=1e-3) for a, b in pairs)

    def __str__(self) -> str:
        lat, lon = self.lat.values, self.lon.values
        return (
            f"{len(lat)} x {len(lon)} cells, latitudes {lat[0]:g} to {lat[-1]:g}, "
            f"longitudes {lon[0]:g} to {lon[-1]:g}"
        )


def check_box(box: Sequence[float] | None) -> Box | None:
    if box is None:
        return None
    try:
        south, north, west, east = map(float, box)
        on_earth = -90 <= south <= north <= 90 and abs(west) <= 360 >= abs(east)
        if on_earth and not isinstance(box, str):
            return south, north, west, east
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"box={box} must be south, north, west, east in degrees, with -90 <= south <= north <= 90, "
        "as in `box=[30,70,-70,10]`."
    )


def find_grid(
    dataset: xr.Dataset, data: xr.DataArray, names: Mapping[str, str], box: Box | None
) -> RegularGrid:
    """A variable's grid. A region gets the same coordinates however its file stores them."""
    lat, lon = (find_position(dataset, data, axis, names) for axis in ("lat", "lon"))
    if lat is None or lon is None:
        raise ValueError(
            f"{data.name} has no latitude and longitude among {listing(data.coords)}. "
            "Name them with `names.lat=NAME` and `names.lon=NAME`."
        )
    lat, lon = _collapse(lat), _collapse(lon)
    dims = {*lat.dims, *lon.dims}
    if not (lat.ndim == lon.ndim == 1 and len(dims) == 2 and dims <= set(data.dims)):
        kind = attribute(data, "GRIB_gridType") or (
            "rotated or projected" if lat.ndim > 1 else "unstructured or single-point"
        )
        raise ValueError(
            f"The grid of {data.name} is {kind.replace('_ll', '').replace('_gg', ' Gaussian')} "
            f"({lat.size:,} points). Regrid it to regular latitudes and longitudes."
        )
    lats, lons = lat.to_numpy(), lon.to_numpy()
    if not (lats.size and lons.size and np.abs(lats).max() <= 90.001 and np.abs(lons).max() <= 720):
        raise ValueError(f"The coordinates of {data.name} are not latitudes and longitudes.")
    whole = RegularGrid(
        GridAxis(lat.dims[0], *np.unique(lats, return_index=True)), _longitudes(lon)
    )
    return whole if box is None else _crop(whole, box)


def _collapse(position: xr.Variable) -> xr.Variable:
    """Some files spell a regular grid out as two full arrays."""
    for dim in position.dims:
        first = position.isel({dim: 0})
        if position.ndim > 1 and (abs(position - first) < _TOLERANCE).all():
            position = first
    return position


def _longitudes(lon: xr.Variable) -> GridAxis:
    """Longitudes from the west edge eastwards, so a region across 180 runs on past 180."""
    # np.unique also drops a column repeated at 0 and 360.
    values, index = np.unique(_east_of(-180, lon.to_numpy()), return_index=True)
    gaps = np.diff(values, prepend=values[-1] - 360)
    is_global = len(values) > 2 and gaps.max() < 1.5 * np.median(gaps)
    start = 0 if is_global else int(gaps.argmax())
    return GridAxis(
        lon.dims[0], _east_of(values[start], np.roll(values, -start)), np.roll(index, -start)
    )


def _east_of(west: float, lons: np.ndarray) -> np.ndarray:
    """The same meridians, numbered from `west` up to `west` + 360."""
    return (lons - 360 * np.floor((lons - west + _TOLERANCE) / 360)).round(8)


def _crop(grid: RegularGrid, box: Box) -> RegularGrid:
    south, north, west, east = box
    width = 360 if east - west >= 360 else (east - west) % 360
    lat, lon = grid.lat, grid.lon
    rows = np.flatnonzero((lat.values >= south - _TOLERANCE) & (lat.values <= north + _TOLERANCE))
    lons = _east_of(west, lon.values)
    columns = np.argsort(lons)[: np.count_nonzero(lons <= west + width + _TOLERANCE)]
    shown = f"box=[{south:g},{north:g},{west:g},{east:g}] (south, north, west, east)"
    if not (rows.size and columns.size):
        raise ValueError(f"{shown} is empty: it holds no cell of the file's {grid}.")
    if columns.size > 1 and np.diff(lons[columns]).max() > 1.5 * np.diff(lon.values).max():
        if width < 360:
            raise ValueError(f"{shown} cuts two separate strips from the file's {grid}.")
        columns, lons = np.arange(len(lons)), lon.values
    first = _east_of(-180, lons[columns[0]])
    return RegularGrid(
        GridAxis(lat.dim, lat.values[rows], lat.index[rows]),
        GridAxis(lon.dim, _east_of(float(first), lons[columns]), lon.index[columns]),
    )


@dataclass(frozen=True)
class TimeAxes:
    """A timing, flattened from the dimensions `sizes` of its variable."""

    sizes: dict[Hashable, int]
    timing: Timing


def find_time(dataset: xr.Dataset, data: xr.DataArray, name: str | None, hint: str) -> TimeAxes:
    """The times at which a variable is valid, in UTC and rounded to the second."""
    within = {str(key): v for key, v in dataset.variables.items() if set(v.dims) <= set(data.dims)}
    own = {key: variable for key, variable in within.items() if key != data.name}

    def is_reference(key: str) -> bool:
        return "reference" in attribute(own[key], "standard_name") or key.startswith("ref")

    def demerit(key: str) -> tuple[bool, ...]:
        return key != "valid_time", key.lower() == "year", is_reference(key), key not in data.dims

    if name is not None:
        key = find_name(own, name, "coordinate")
    elif found := [
        key for key in own if is_time_variable(key, own[key]) and not LEAD_TIME.fullmatch(key)
    ]:
        key = min(found, key=demerit)
    else:
        raise ValueError(f"{data.name} has no times among {listing(own)}. {hint}")
    calendar = attribute(own[key], "calendar").lower()
    calendar = _CALENDARS.get(calendar, calendar)
    times, bounds = _decode(key, own[key], own[key], calendar), None
    ends = dataset.variables.get(attribute(own[key], "bounds"))
    if ends is not None and set(times.dims) < set(ends.dims) and ends.size == 2 * times.size:
        counted = ends if is_time_variable("", ends) else own[key]
        bounds = _decode(key, ends.transpose(*times.dims, ...), counted, calendar).to_numpy()
        bounds = np.sort(bounds.reshape(-1, 2))
        bounds = bounds if (np.diff(bounds) > 0).all() else None  # some files repeat the time
    for lead in filter(LEAD_TIME.fullmatch, own):
        if not set(own[lead].dims) <= set(times.dims) or is_reference(key):
            unit = pd.Timedelta(1, attribute(own[lead], "units") or "hours")
            times, bounds = times + own[lead].to_base_variable() * unit.total_seconds(), None
    said = (method for key, words, method in _METHODS if re.search(words, _lower(data, key)))
    timing = Timing(times.to_numpy().ravel().round(), calendar, bounds, next(said, ""))
    return TimeAxes(dict(times.sizes), timing)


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
