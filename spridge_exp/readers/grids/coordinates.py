"""A variable's times, latitudes and longitudes are found here, and brought to one convention."""

import re
import warnings
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spridge_exp.readers.grids.datasets import LEAD_TIME, FileVariable, attribute, is_time_variable
from spridge_exp.readers.text import find_name
from spridge_exp.readers.time.calendars import (
    COUNTED,
    DAY,
    REAL,
    UNPLACED,
    Timing,
    count_seconds,
    from_decimal_years,
    from_periods,
    translate,
)
from spridge_exp.readers.time.parsing import OWN_ZONE, from_digits, origin_offset, utc_offsets
from spridge_exp.support.types import Notes
from spridge_exp.support.words import distinct, listing

Box = tuple[float, float, float, float]  # These are south, north, west and east, in degrees.

_POSITIONS = {  # Each axis has a standard name, the names in use, and its units.
    "lat": ("latitude", r"(nav_|g\d_|x)?lat(itude)?s?(_?\d+)?", r"degrees?_?n(orth)?"),
    "lon": ("longitude", r"(nav_|g\d_|x)?lon(g|gitude)?s?(_?\d+)?", r"degrees?_?e(ast)?"),
}
_TOLERANCE = 1e-4  # This is in degrees. Single precision resolves 3e-5 near longitude 360.
_CALENDARS = {
    **dict.fromkeys(["", "standard", "gregorian"], REAL),
    **dict.fromkeys(["365", "365_day", "no_leap"], "noleap"),
    **{"366_day": "all_leap", "360": "360_day"},
}
_ZONED_ORIGIN = re.compile(  # A zone follows a date and a time in digits, or else is like UTC+8.
    r"(?i)(.* since +\d+(?>[-/]\d+){2}(?>[T _]+\d+(?::\d+)*(?:\.\d*)?(?: ?[ap]m\b)?)?+"
    r"|.* since .*\d(?= *(?:utc|gmt) ?[-+])) *([-+(\w].*)"
)
_ZONED_TIME = re.compile(r"[T ]\d.*[-+Z]")
_METHODS = (  # an attribute, what it may say, and what the values then are; the first match counts
    ("cell_methods", r"\b\w*(time|\bt): (\w+: )*point", "point"),
    ("GRIB_stepType", "^(accum|avg|max|min)$", UNPLACED),
    ("cell_methods", r"\b\w*(time|\bt): ", "mean"),
    ("GRIB_stepType", "avg", "mean"),
    ("statistic", "^mean", "mean"),
    ("long_name", r"(?<!x )(?<!times )(?<!twice )(?<!-)\b(daily|monthly|annual|yearly)\b", "mean"),
)


@dataclass(frozen=True)
class TimeAxes:
    """The times of a variable run along the dimensions in `sizes`, and are flattened in `timing`.

    There are two dimensions in an archive of forecasts, or where each station has its own times.
    """

    sizes: dict[Hashable, int]
    timing: Timing

    def flatten(self, variable: xr.Variable) -> np.ndarray:
        """Return the value at each time of a variable that has no other dimensions."""
        return variable.to_base_variable().set_dims(self.sizes).to_numpy().ravel()


@dataclass(frozen=True)
class FileGrid:
    """A grid is some `rows` and `columns` of a file, along the file's two dimensions `file_dims`.

    The `coordinates` of a regular grid are its ascending latitudes and longitudes. Those of a
    rotated or projected grid are the latitude and the longitude of each cell, and the file's own
    labels of the two axes.
    """

    file_dims: Sequence[Hashable]
    rows: np.ndarray
    columns: np.ndarray
    coordinates: Mapping[Hashable, xr.Variable]
    outside: np.ndarray | None = None  # On a curved grid, it marks the cells outside a box.

    @property
    def dims(self) -> list[Hashable]:
        """Return the dimensions of a variable that is read on this grid."""
        return distinct(["time", *self.coordinates["lat"].dims, *self.coordinates["lon"].dims])

    @property
    def positions(self) -> list[np.ndarray]:
        """Return the latitudes and the longitudes."""
        return [self.coordinates[axis].to_numpy() for axis in _POSITIONS]

    def matches(self, other: "FileGrid") -> bool:
        """Return whether two grids agree to a thousandth of a degree, as GRIB 1 keeps no more."""
        pairs = zip(self.positions, other.positions, strict=True)
        return all(a.shape == b.shape and np.allclose(a, b, rtol=0, atol=1e-3) for a, b in pairs)

    def __str__(self) -> str:
        lat, lon = self.positions
        return (
            f"{len(self.rows)} x {len(self.columns)} cells, latitudes {lat.min():g} to "
            f"{lat.max():g}, longitudes {lon.min():g} to {lon.max():g}"
        )


def find_time(
    source: FileVariable, name: str | None, hint: str, zone: str | None, notes: Notes
) -> TimeAxes:
    """Return the times at which a variable is valid, in UTC and rounded to the second.

    `name` is the user's name for them, and `hint` tells the user how to give one. `zone` is the
    user's time zone, for times that have none.
    """
    data, variables = source.data, source.dataset.variables
    own = {
        str(key): each
        for key, each in variables.items()
        if key != data.name and set(each.dims) <= set(data.dims)
    }

    def is_reference(key: str) -> bool:
        """Return whether a variable is the time at which a forecast started."""
        return "reference" in attribute(own[key], "standard_name") or key.startswith("ref")

    def demerit(key: str) -> tuple[bool, ...]:
        return key != "valid_time", key.lower() == "year", is_reference(key), key not in data.dims

    leads = list(filter(LEAD_TIME.fullmatch, own))
    found = [key for key in own if is_time_variable(key, own[key]) and key not in leads]
    if name is not None:
        key = find_name(own, name, "coordinate")
    elif found:
        key = min(found, key=demerit)
    else:
        raise ValueError(f"{data.name} has no times among {listing(own)}. {hint}")
    coordinate = own[key]
    calendar = attribute(coordinate, "calendar").lower()
    calendar = _CALENDARS.get(calendar, calendar)
    times, ahead = _in_utc(key, coordinate, coordinate, calendar, zone, notes)
    bounds = None
    ends = variables.get(attribute(coordinate, "bounds"))
    if ends is not None and set(times.dims) < set(ends.dims) and ends.size == 2 * times.size:
        described = ends if is_time_variable("", ends) else coordinate
        ends = _in_utc(key, ends.transpose(*times.dims, ...), described, calendar, zone, [])[0]
        periods = np.sort(ends.to_numpy().reshape(-1, 2))
        if (np.diff(periods) > 0).all():  # Some files only repeat the time.
            bounds = periods
    for lead in leads:
        if is_reference(key) or not set(own[lead].dims) <= set(times.dims):
            unit = pd.Timedelta(1, attribute(own[lead], "units") or "hours")
            times = times + own[lead].to_base_variable() * unit.total_seconds()
            bounds = None
    methods = (
        method for key, words, method in _METHODS if re.search(words, attribute(data, key).lower())
    )
    method = "point" if calendar == COUNTED else next(methods, "")
    timing = Timing(times.to_numpy().ravel().round(), calendar, bounds, method, ahead)
    return TimeAxes(dict(times.sizes), timing)


def _in_utc(
    name: str,
    variable: xr.Variable,
    described: xr.Variable,
    calendar: str,
    zone: str | None,
    notes: Notes,
) -> tuple[xr.Variable, float]:
    """Return the seconds since 1970 of a variable that has the attributes of `described`.

    With them come the seconds by which its clock is ahead of UTC. xarray misreads several
    spellings of an origin's zone, so it gets the origin without one.
    """
    units, stated = attribute(described, "units"), attribute(described, "calendar") or "standard"
    zoned, values = _ZONED_ORIGIN.fullmatch(units), variable.to_numpy().ravel()
    if zoned:
        units = zoned[1]
    seconds, known = np.full(len(values), np.nan), pd.notna(values)
    try:
        # xarray warns of origins such as the year 1, which it gets right.
        with warnings.catch_warnings(action="ignore"):
            if known.any():
                seconds[known] = _decode(values[known], units, stated.lower(), calendar)
    except (ValueError, OverflowError):
        raise ValueError(
            f"{name} (units {units!r}, calendar {stated}) does not give dates. It needs units such "
            "as 'hours since 1900-01-01'."
        ) from None
    ahead = np.full(len(seconds), origin_offset(zoned[2]) if zoned else 0.0)
    if zone and (zoned or _ZONED_TIME.search(str(values[0]))):
        notes.append(OWN_ZONE)
    elif zone:
        ahead = utc_offsets(pd.to_datetime(seconds, unit="s"), zone)
    if ahead.any():
        notes.append(f"Converted the times from {zoned[2] if zoned else zone} to UTC.")
    in_utc = xr.Variable(variable.dims, (seconds - ahead).reshape(variable.shape))
    return in_utc, np.nanmax(ahead) if ahead.any() else 0


def _decode(values: np.ndarray, units: str, stated: str, calendar: str) -> np.ndarray:
    """Return the seconds since 1970 in `calendar`, which the file calls `stated`."""
    if calendar == COUNTED:
        return values
    since = re.match(r"(month|year)s? since (\d+)(?:-(\d+))?(?:-(\d+))?", units.lower())
    if since:
        # Whoever counts in months means the calendar's, and not twelfths of a mean year.
        year, month, day = map(int, since.groups("1")[1:])
        months = values * (12.0 if since[1] == "year" else 1.0) + 12 * year + month - 1
        return from_periods(months, 1, calendar) + DAY * (day - 1)
    if " since " in units.lower():
        # Before 1582 the standard calendar is Julian, which matters for an origin in the year 1.
        stated = stated if calendar == REAL else calendar
        coded = xr.Variable("time", values, {"units": units, "calendar": stated})
        dates = xr.coders.CFDatetimeCoder().decode(coded).to_numpy()
        counted_in = stated if dates.dtype == object else calendar
        return translate(count_seconds(dates, counted_in), counted_in, calendar)[0]
    if values.dtype.kind in "fiu":
        if ((values > 1000) & (values < 3000)).all():
            return from_decimal_years(values.astype(float), calendar)
        whole = values // 1 if values.max() < 1e8 else values  # CDO writes noon as 20240131.5.
        times = from_digits(whole)
        # Single precision cannot tell one such day from the next.
        if times is None or values.min() <= 18_000_000 or values.dtype == np.float32:
            raise ValueError
        return count_seconds(times) + (DAY * (values - whole)).round()
    return count_seconds(pd.to_datetime(values.astype(str), format="ISO8601", utc=True))


def position_names(
    variables: Mapping[Any, xr.Variable], dims: Sequence[Hashable], names: Mapping[str, str]
) -> list[str]:
    """Return which variables are the latitude and the longitude of data on `dims`, if any are."""
    chosen = []
    for axis, (standard, pattern, units) in _POSITIONS.items():
        found = [
            name
            for name, variable in variables.items()
            if not attribute(variable, "standard_name").startswith(("grid_", "projection_"))
            and "rotated" not in attribute(variable, "long_name")
            and (
                attribute(variable, "standard_name") == standard
                or re.fullmatch(pattern, str(name).lower())
                or re.fullmatch(units, attribute(variable, "units").lower())
            )
        ]
        if axis in names:
            found = [find_name(variables, names[axis], "variable")]
        # A mooring's position may run along a dimension of its own, so that is the last resort.
        found.sort(key=lambda name: (not set(variables[name].dims) <= set(dims), name not in dims))
        chosen += found[:1]
    return chosen


def find_positions(source: FileVariable, names: Mapping[str, str]) -> list[xr.Variable]:
    """Return a variable's latitudes and its longitudes, of any shape, as far as it has them."""
    variables, positions = source.dataset.variables, []
    for name in position_names(variables, source.data.dims, names):
        values = variables[name].to_numpy()
        if values.dtype == np.float32 and values.size < 100_000:
            values = values.astype(str)  # 0.1 is then the same in single and double precision.
        positions.append(xr.Variable(variables[name].dims, values.astype(float)))
    return positions


def check_box(box: Sequence[float] | None) -> Box | None:
    """Return the keyword `box` as four floats, or None if it is unset."""
    if box is None:
        return None
    with suppress(TypeError, ValueError):
        south, north, west, east = map(float, box)
        on_earth = -90 <= south <= north <= 90 and abs(west) <= 360 and abs(east) <= 360
        if on_earth and not isinstance(box, str):
            return south, north, west, east
    raise ValueError(
        f"box={box} must be south, north, west, east in degrees, with -90 <= south <= north <= 90, "
        "as in `box=[30,70,-70,10]`."
    )


def find_grid(source: FileVariable, names: Mapping[str, str], box: Box | None) -> FileGrid:
    """Return a variable's grid. A region gets the same coordinates however its file stores them."""
    data, positions = source.data, find_positions(source, names)
    if len(positions) < 2:
        raise ValueError(
            f"{data.name} has no latitude and longitude among {listing(data.coords)}. "
            "Name them with `names.lat=NAME` and `names.lon=NAME`."
        )
    lat, lon = map(_collapse, positions)
    dims = [dim for dim in data.dims if dim in (*lat.dims, *lon.dims)]
    if not len(dims) == len({*lat.dims, *lon.dims}) == 2:
        guess = "moving" if lat.ndim > 2 else "unstructured or single-point"
        stated = attribute(data, "GRIB_gridType").replace("_ll", "").replace("_gg", " Gaussian")
        raise ValueError(
            f"The grid of {data.name} is {stated or guess} ({lat.size:,} points). Regrid it to "
            "regular latitudes and longitudes."
        )
    lats, lons = lat.to_numpy(), lon.to_numpy()
    if not (lats.size and lons.size and abs(lats).max() <= 90.001 and abs(lons).max() <= 720):
        raise ValueError(f"The coordinates of {data.name} are not latitudes and longitudes.")
    if not lat.ndim == lon.ndim == 1:
        return _curved_grid(data, dims, lat, lon, box)
    lats, rows = np.unique(lats, return_index=True)
    lons, columns = _sort_longitudes(lons)
    whole = FileGrid(lat.dims + lon.dims, rows, columns, _regular_axes(lats, lons))
    return _crop(whole, box) if box else whole


def _regular_axes(lats: np.ndarray, lons: np.ndarray) -> dict[Hashable, xr.Variable]:
    """Return the coordinates of a regular grid."""
    return {
        "lat": xr.Variable("lat", lats, {"units": "degrees_north"}),
        "lon": xr.Variable("lon", lons, {"units": "degrees_east"}),
    }


def _curved_grid(
    data: xr.DataArray, dims: list[Hashable], lat: xr.Variable, lon: xr.Variable, box: Box | None
) -> FileGrid:
    """Return the rows and the columns of a rotated or projected grid that reach into a box."""
    sizes = {dim: data.sizes[dim] for dim in dims}
    lats, lons = lat.set_dims(sizes).to_numpy(), _east_of(-180, lon.set_dims(sizes).to_numpy())
    positions = {
        "lat": (dims, lats, {"standard_name": "latitude", "units": "degrees_north"}),
        "lon": (dims, lons, {"standard_name": "longitude", "units": "degrees_east"}),
    }
    mesh = xr.Dataset(positions, {dim: data[dim].variable for dim in dims if dim in data.coords})
    south, north, west, east = box or (-90, 90, -180, 180)
    inside = (abs(lats - lats.clip(south, north)) <= 1e-3) & (
        _east_of(west, lons) <= west + _width(west, east) + _TOLERANCE
    )
    if not inside.any():
        raise ValueError(f"box={list(box or ())} is empty: it holds no cell of the file's grid.")
    rows, columns = (np.arange(each.min(), each.max() + 1) for each in np.nonzero(inside))
    mesh = mesh.isel({dims[0]: rows, dims[1]: columns})
    return FileGrid(dims, rows, columns, mesh.variables, ~inside[np.ix_(rows, columns)])


def _width(west: float, east: float) -> float:
    """Return the degrees from the western to the eastern edge of a box."""
    return 360 if east - west >= 360 else (east - west) % 360


def _collapse(position: xr.Variable) -> xr.Variable:
    """Drop the axes along which a position is constant, as some files spell a grid out in full."""
    for dim in position.dims:
        first = position.isel({dim: 0})
        if position.ndim > 1 and (abs(position - first) < _TOLERANCE).all():
            position = first
    return position


def _sort_longitudes(lons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return longitudes eastwards from the west edge, on past 180 if need be, and their index."""
    # np.unique also drops a column that is repeated at 0 and 360.
    values, index = np.unique(_east_of(-180, lons), return_index=True)
    gaps = np.diff(values, prepend=values[-1] - 360)
    is_global = len(values) > 2 and gaps.max() < 1.5 * np.median(gaps)
    start = 0 if is_global else int(gaps.argmax())
    return _east_of(values[start], np.roll(values, -start)), np.roll(index, -start)


def _east_of(west: float | np.ndarray, lons: np.ndarray) -> np.ndarray:
    """Return the same meridians, numbered from `west` up to `west` + 360."""
    return (lons - 360 * np.floor((lons - west + _TOLERANCE) / 360)).round(8)


def _crop(grid: FileGrid, box: Box) -> FileGrid:
    """Return the part of a grid that lies inside a box."""
    south, north, west, east = box
    lats, all_lons = grid.positions
    rows = (lats >= south - _TOLERANCE) & (lats <= north + _TOLERANCE)
    lons, width = _east_of(west, all_lons), _width(west, east)
    columns = np.argsort(lons)[: np.count_nonzero(lons <= west + width + _TOLERANCE)]
    shown = f"box=[{south:g},{north:g},{west:g},{east:g}] (south, north, west, east)"
    if not (rows.any() and columns.size):
        raise ValueError(f"{shown} is empty: it holds no cell of the file's {grid}.")
    lons = lons[columns]
    if columns.size > 1 and np.diff(lons).max() > 1.5 * np.diff(all_lons).max():
        if width < 360:
            raise ValueError(f"{shown} cuts two separate strips from the file's {grid}.")
        columns, lons = np.sort(columns), all_lons
    axes = _regular_axes(lats[rows], _east_of(_east_of(-180, lons[0]), lons))
    return FileGrid(grid.file_dims, grid.rows[rows], grid.columns[columns], axes)
