"""The cells of an array lie on labelled axes, which give their sites and find them in new data."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from spridge_exp.estimator.preprocessing import spelled
from spridge_exp.readers.grids.coordinates import position_names
from spridge_exp.sites.coordinates import (
    Sites,
    grid_shape,
    is_row_major,
    site_coordinates,
    unwrapped,
)
from spridge_exp.support.earth import place_name, turn
from spridge_exp.support.types import Arrays, Place
from spridge_exp.support.words import listing

LAG = "lag"
LAG_ATTRIBUTES = {"long_name": "steps of time from the field to the target", "units": "1"}
_SAME_DEGREES = 1e-3


class NamedAxes:
    """These are any axes with their coordinates. Cells are numbered in row-major order.

    Attributes
    ----------
    numbers : xarray.DataArray
        The number of each cell, on the axes.
    position : list of str
        The names of the latitude and the longitude among the coordinates, or none.
    unplaced : list of str
        The axes along which those do not run, such as levels, if they have more than one cell.
    is_map : bool
        Whether latitude and longitude span two axes, and nothing else varies.
    """

    def __init__(self, sizes: Any, coords: Any) -> None:
        self.sizes: Any = {str(dim): int(size) for dim, size in sizes.items()}
        self.dims, self.shape = tuple(self.sizes), tuple(self.sizes.values())
        self.size = math.prod(self.shape)
        self.numbers = xr.DataArray(np.arange(self.size).reshape(self.shape), coords, self.dims)
        placing = {name: each for name, each in self.numbers.coords.variables.items() if each.ndim}
        position = position_names(placing, self.dims, {})
        self.position = position if len(position) == 2 else []
        placed = {dim for name in self.position for dim in placing[name].dims}
        self.unplaced = [dim for dim in self.dims if dim not in placed and self.sizes[dim] > 1]
        self.is_map = len(placed) == 2 and not self.unplaced

    @staticmethod
    def of(data: xr.DataArray, time: Any = "time") -> "NamedAxes":
        """Return all the axes of an array except its axis of time."""
        timed = [name for name, each in data.coords.items() if each.dims == (time,)]
        first = data.drop_vars(timed).isel({time: 0})
        return NamedAxes(first.sizes, first.coords)

    @staticmethod
    def single(dim: str, coords: Arrays) -> "NamedAxes":
        """Return a single axis, along which some coordinates of equal length run."""
        size = len(next(iter(coords.values())))
        return NamedAxes({dim: size}, {name: (dim, each) for name, each in coords.items()})

    @staticmethod
    def from_arrays(arrays: Arrays, prefix: str = "") -> "NamedAxes":
        """Return the axes that `to_arrays` stored."""
        if f"{prefix}axes" not in arrays:
            return GridAxes(arrays[f"{prefix}lat"], arrays[f"{prefix}lon"])
        sizes, described = json.loads(str(arrays[f"{prefix}axes"]))
        coords = {
            name: (dims, arrays[f"{prefix}coordinate{k}"], attrs)
            for k, (name, dims, attrs) in enumerate(described)
        }
        return NamedAxes(sizes, coords)

    def to_arrays(self, prefix: str = "") -> Arrays:
        """Return the axes under the keys that a model file has for them."""
        arrays, described = {}, []
        for k, (name, each) in enumerate(self.numbers.coords.items()):
            values = each.to_numpy()
            arrays[f"{prefix}coordinate{k}"] = values.astype(str) if values.dtype == "O" else values
            texts = {key: value for key, value in each.attrs.items() if isinstance(value, str)}
            described.append([name, each.dims, texts])
        return arrays | {f"{prefix}axes": np.array(json.dumps([self.sizes, described]))}

    def along(self, name: Any, cells: Any = slice(None)) -> np.ndarray:
        """Return a coordinate at each of some cells. An axis without labels counts from 0."""
        return self.numbers[name].variable.set_dims(self.sizes).to_numpy().flat[cells]

    def numeric(self, name: str, cells: Any = slice(None)) -> np.ndarray:
        """Return a coordinate at some cells as numbers. Words and dates count from 0 instead."""
        if self.numbers[name].dtype.kind in "iuf":
            return self.along(name, cells).astype(float)
        return np.indices(self.shape, float)[self.dims.index(name)].flat[cells]

    def locate(self, cells: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Return the latitudes and the longitudes of some cells, by default of all."""
        lat, lon = self.position
        return self.numeric(lat, cells), self.numeric(lon, cells)

    def names(self, cells: Any) -> list[str]:
        """Return a name for each of some cells, such as "x=3, y=5" or its place on the Earth."""
        dims = self.dims if len(self.dims) == 1 else self.unplaced
        parts = [[f"{dim}={each}" for each in self.along(dim, cells)] for dim in dims]
        if self.position:
            parts.insert(0, list(map(place_name, *self.locate(cells))))
        return [", ".join(each) for each in zip(*parts, strict=True)] or ["its only cell"]

    def spread(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return arrays of values whose last axis runs along `cells`. Other cells are NaN."""
        if len(cells) == self.size:  # so that labels of classes keep their type
            image = values[..., np.argsort(cells)]
        else:
            image = np.full((*values.shape[:-1], self.size), np.nan)
            image[..., cells] = values
        return image.reshape((*values.shape[:-1], *self.shape))

    def labelled(self, cells: np.ndarray, values: np.ndarray, first: str) -> xr.DataArray:
        """Return values at some cells as a DataArray. `first` names any axis before the cells."""
        leading = [first] * (values.ndim - 1)
        array = xr.DataArray(
            self.spread(cells, values), self.numbers.coords, [*leading, *self.dims]
        )
        return array.transpose(*leading, LAG, ..., missing_dims="ignore")

    def with_lags(self, cells: np.ndarray, lags: Sequence[int]) -> tuple["NamedAxes", np.ndarray]:
        """Return the axes with a last one of lags, if there are any, and the cells at each lag."""
        if not lags:
            return self, cells
        coords = {**self.numbers.coords, LAG: (LAG, list(lags), LAG_ATTRIBUTES)}
        axes = NamedAxes({**self.sizes, LAG: len(lags)}, coords)
        return axes, (cells[:, None] * len(lags) + np.arange(len(lags))).ravel()

    def split(
        self, dims: list[str], cells: np.ndarray
    ) -> tuple["NamedAxes", np.ndarray, list[Any]]:
        """Return the axes without `dims`, the cells on those, and their indices along `dims`."""
        index = dict(zip(self.dims, np.unravel_index(cells, self.shape), strict=True))
        along = [index.pop(dim) for dim in dims]
        first = self.numbers.isel(dict.fromkeys(dims, 0), drop=True)
        rest = NamedAxes(first.sizes, first.coords)
        return rest, np.ravel_multi_index(list(index.values()), rest.shape), along

    def sites(self, cells: np.ndarray, focus: Place | None = None) -> Sites:
        """Return the sites of some ascending cells.

        Lags, and the levels of a map, have a unit of their own. The sites are then a product of
        "place" and those axes.
        """
        own_units = [dim for dim in self.unplaced if self.position or dim == LAG]
        if own_units and (self.position or own_units != self.unplaced):
            rest, within, along = self.split(own_units, cells)
            used, place = np.unique(within, return_inverse=True)
            factors = {"place": rest.sites(used, focus)}
            for dim in own_units:
                line = self.numbers.isel({k: 0 for k in self.dims if k != dim})
                factors[dim] = Sites.from_coords(self.numeric(dim, line.to_numpy()))
            chosen = np.ravel_multi_index([place, *along], list(map(len, factors.values())))
            return replace(Sites.product(**factors)[chosen], is_separable=True)
        if not self.position:
            coords = [self.numeric(dim, cells) for dim in self.unplaced]
            return Sites.from_coords(np.column_stack(coords or [np.zeros(1)]))
        adjacency = None
        if self.numbers[self.position[0]].ndim > 1:  # its lattice does not show in the positions
            adjacency = Sites.grid(*self.shape, mask=np.isin(self.numbers, cells)).adjacency
        return Sites.from_latlon(*self.locate(cells), adjacency, focus)

    def coarsened(self, side: int) -> "NamedAxes":
        """Return the centres of squares of `side` x `side` cells of a map."""
        if side == 1:
            return self
        lon = self.numbers[self.position[1]]
        numbers = self.numbers.assign_coords({lon.name: lon.copy(data=unwrapped(lon.to_numpy()))})
        coarse = numbers.coarsen(dict.fromkeys(self.dims, side), boundary="pad").mean()
        return NamedAxes(coarse.sizes, coarse.coords)

    def cells_in(self, other: "NamedAxes", name: str) -> np.ndarray:
        """Return each cell's number in `other`, which are the axes of the data `name`.

        Those may be in another order, and may be longer if they have labels.
        """
        sizes = [
            {dim: dim in each.numbers.coords or each.sizes[dim] for dim in each.unplaced}
            for each in (self, other)
        ]
        problem = f"{name} is on a different grid ({other}) from the model's ({self})."
        if sizes[0] != sizes[1] or bool(self.position) != bool(other.position):
            raise ValueError(f"{problem} It must have the same axes, with the same labels.")
        ours, theirs = self._points(self), self._points(other)
        if np.array_equal(ours, theirs):
            return self.numbers.to_numpy()
        apart, found = KDTree(theirs, boxsize=[360] + [0] * (theirs.shape[1] - 1)).query(ours)
        if apart.max() > 2 * _SAME_DEGREES or len(set(found)) < len(found):
            (lacking,) = self.names([apart.argmax()])
            raise ValueError(
                f"{problem} It must have each of the model's cells, such as {lacking}."
            )
        return found.reshape(self.shape)

    def _points(self, axes: "NamedAxes") -> np.ndarray:
        """Return a point for each cell: its longitude, latitude and the indices of its labels."""
        lat, lon = axes.locate() if axes.position else np.zeros((2, axes.size))
        columns = [lon.round(6) % 360, lat]
        for dim in self.unplaced:
            known = {label: k for k, label in enumerate(spelled(self.numbers[dim].to_numpy()))}
            columns.append(np.array([known.get(each, -1) for each in spelled(axes.along(dim))]))
        return np.column_stack(columns)

    def __str__(self) -> str:
        return listing(f"{size} along {dim}" for dim, size in self.sizes.items())


class GridAxes(NamedAxes):
    """A regular grid has these latitudes and longitudes. Cells count from the south-west."""

    def __init__(self, lat: np.ndarray, lon: np.ndarray) -> None:
        self.lat, self.lon = np.asarray(lat, float), np.asarray(lon, float)
        super().__init__({"lat": len(lat), "lon": len(lon)}, self.to_arrays())

    def to_arrays(self, prefix: str = "") -> Arrays:
        return {f"{prefix}lat": self.lat, f"{prefix}lon": self.lon}

    def coarsened(self, side: int) -> "GridAxes":
        """Return the centres of squares of `side` x `side` cells, from the south-west corner on."""
        return GridAxes(_centres(self.lat, side).clip(-90, 90), _centres(self.lon, side))

    def cells_in(self, other: NamedAxes, name: str) -> np.ndarray:
        """Return each cell's number in `other`, which are the axes of the data `name`.

        Another regular grid may count longitudes in another way, but may not be finer.
        """
        if not isinstance(other, GridAxes):
            return super().cells_in(other, name)
        found = []
        for ours, theirs in ((self.lat, other.lat), (self.lon, other.lon)):
            apart = np.abs(turn(ours[:, None], theirs))
            index = apart.argmin(axis=1)
            adjacent = np.diff(index) % len(theirs) == 1
            if apart.min(axis=1).max() > _SAME_DEGREES or not adjacent.all():
                raise ValueError(
                    f"{name} is on a different grid ({other}) from the model's ({self}). "
                    "It must cover the model's area at the same points."
                )
            found.append(index)
        return other.numbers.to_numpy()[np.ix_(*found)]

    def __str__(self) -> str:
        return (
            f"{len(self.lat)} x {len(self.lon)} cells, latitude {self.lat[0]:g} to "
            f"{self.lat[-1]:g}, longitude {self.lon[0]:g} to {self.lon[-1]:g}"
        )


def _centres(values: np.ndarray, side: int) -> np.ndarray:
    """Return the means of runs of `side` values.

    A last run that is cut short is placed as if it were whole, which keeps an even grid even.
    """
    if len(values) <= side:
        return values.mean(keepdims=True)
    beyond = values[-1] + (values[-1] - values[-2]) * np.arange(1, -len(values) % side + 1)
    return np.append(values, beyond).reshape(-1, side).mean(axis=1)


def axes_of_sites(sites: Sites, name: str = "") -> tuple[NamedAxes, np.ndarray]:
    """Return the axes that some sites lie on, and the cell of each. `name` is that of a factor.

    Sites that form no grid lie along a single axis.
    """
    if sites.factors:
        numbers = xr.DataArray(0)
        index: Any = []
        for factor in sites.factors:
            axes, cells = axes_of_sites(factor.sites, factor.name)
            taken = axes.numbers.coords.keys() & numbers.coords.keys()
            numbers = numbers + axes.numbers.rename({k: f"{factor.name}_{k}" for k in taken})
            index += np.unravel_index(cells[factor.index], axes.shape)
        cells = np.array(np.ravel_multi_index(index, numbers.shape))
        return NamedAxes(numbers.sizes, numbers.coords), cells
    coords, every = site_coordinates(sites), np.arange(len(sites))
    if len(coords) == 1:
        return NamedAxes.single(name or "x", {name or "x": sites.coords[:, 0]}), every
    lattice, shape = sites.lattice, grid_shape(sites)
    if lattice and len(np.unique(lattice.index, axis=0)) == len(sites):
        shape, cells = lattice.shape, np.ravel_multi_index(tuple(lattice.index.T), lattice.shape)
    elif shape:  # whose steps are uneven
        cells = every
    else:
        return NamedAxes.single(name or "site", coords), every
    names, labels = list(coords), []
    if sites.latlon is None and is_row_major(sites):
        names = ["row", "column"] if len(shape) == 2 else [f"axis_{k}" for k in range(len(shape))]
    for k, (given, along) in enumerate(zip(coords.values(), sites.axes.T, strict=True)):
        labels.append(np.linspace(along.min(), along.max(), shape[k]))  # for the empty rows
        labels[k][np.unravel_index(cells, shape)[k]] = given
    sizes = dict(zip(names, shape, strict=True))
    return NamedAxes(sizes, dict(zip(names, labels, strict=True))), cells


def axes_of(opened: xr.Dataset) -> NamedAxes:
    """Return the axes of what a reader has opened."""
    first = next(iter(opened.values()))
    if first.dims[1:] == ("lat", "lon"):
        return GridAxes(opened["lat"].to_numpy(), opened["lon"].to_numpy())
    return NamedAxes.of(first)
