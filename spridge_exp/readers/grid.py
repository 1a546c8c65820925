"""One convention for latitude-longitude grids, and the part of a grid inside a box."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from spridge_exp.readers.datasets import attribute, find_position
from spridge_exp.readers.files import listing

Box = tuple[float, float, float, float]

_TOLERANCE = 1e-4  # degrees: single precision resolves 3e-5 near longitude 360


@dataclass(frozen=True)
class Axis:
    """Ascending coordinates, and where each lies along a dimension of the file."""

    dim: Hashable
    values: np.ndarray
    index: np.ndarray


@dataclass(frozen=True)
class Grid:
    lat: Axis
    lon: Axis

    def matches(self, other: "Grid") -> bool:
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
) -> Grid:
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
    whole = Grid(Axis(lat.dims[0], *np.unique(lats, return_index=True)), _longitudes(lon))
    return whole if box is None else _crop(whole, box)


def _collapse(position: xr.Variable) -> xr.Variable:
    """Some files spell a regular grid out as two full arrays."""
    for dim in position.dims:
        first = position.isel({dim: 0})
        if position.ndim > 1 and (abs(position - first) < _TOLERANCE).all():
            position = first
    return position


def _longitudes(lon: xr.Variable) -> Axis:
    """Longitudes from the west edge eastwards, so a region across 180 runs on past 180."""
    # np.unique also drops a column repeated at 0 and 360.
    values, index = np.unique(_east_of(-180, lon.to_numpy()), return_index=True)
    gaps = np.diff(values, prepend=values[-1] - 360)
    is_global = len(values) > 2 and gaps.max() < 1.5 * np.median(gaps)
    start = 0 if is_global else int(gaps.argmax())
    return Axis(
        lon.dims[0], _east_of(values[start], np.roll(values, -start)), np.roll(index, -start)
    )


def _east_of(west: float, lons: np.ndarray) -> np.ndarray:
    """The same meridians, numbered from `west` up to `west` + 360."""
    return (lons - 360 * np.floor((lons - west + _TOLERANCE) / 360)).round(8)


def _crop(grid: Grid, box: Box) -> Grid:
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
    return Grid(
        Axis(lat.dim, lat.values[rows], lat.index[rows]),
        Axis(lon.dim, _east_of(float(first), lons[columns]), lon.index[columns]),
    )
