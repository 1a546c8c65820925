"""Where the columns of X lie."""

from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spridge_exp.sites import neighbours
from spridge_exp.sites.tilted import tilted_neighbours
from spridge_exp.support.earth import EARTH_RADIUS, unit_vectors


@dataclass(frozen=True, eq=False)
class Factor:
    """One axis of a product of sites: its own places, and the one that each site has."""

    name: str
    sites: "Sites"
    index: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Sites:
    """One place for each column of X, from `grid`, `from_coords`, `from_latlon` or `product`.

    Attributes:
        coords: (d, k) Euclidean coordinates; for geographic sites, 3-D points in km.
        map_coords: (d, 2) positions on a flat map; for geographic sites, km east and north.
        latlon: (d, 2) degrees, or None for sites that are not geographic.
        focus: a point of interest, such as the place whose value is predicted, or None.
    """

    coords: np.ndarray
    map_coords: np.ndarray
    latlon: np.ndarray | None = None
    focus: tuple[float, ...] | None = None
    given_adjacency: sparse.csr_array | None = None
    factors: tuple[Factor, ...] = ()

    @classmethod
    def grid(
        cls,
        rows: int,
        columns: int | None = None,
        *more: int,
        spacing: ArrayLike = 1,
        mask: ArrayLike | None = None,
    ) -> Self:
        """A grid with one size for each axis, in row-major order, as `array.ravel()` has it.

        `spacing` is one number, or one for each axis. `mask` is a boolean array of the grid's
        shape, and keeps the cells where it is true, as `array[mask]` does. A cell neighbours the
        next one each way along each axis.
        """
        shape: Any = (rows,) if columns is None and not more else (rows, columns, *more)
        if not all(isinstance(size, int | np.integer) and size > 0 for size in shape):
            sizes = " x ".join(map(repr, shape))
            raise ValueError(f"A grid needs positive whole sizes, one argument each, not {sizes}.")
        step = _finite("spacing", spacing)
        if step.shape not in ((1,), (len(shape),)) or (step <= 0).any():
            raise ValueError(
                f"spacing={step.tolist()} must be a positive number, or one for each of the "
                f"grid's {len(shape)} axes."
            )
        index = np.indices(shape).reshape(len(shape), -1).T
        if mask is None:
            return cls.from_coords(index * step)
        index = index[_checked_mask(mask, shape)]
        # The cells that are left may be too few to tell the lattice by.
        lattice = neighbours.Lattice(shape, index, step, regular=True)
        return cls.from_coords(index * step, neighbours.lattice_neighbours(lattice, wrap=False))

    @classmethod
    def product(cls, /, **axes: "Sites") -> Self:
        """Every combination of the places on some named axes. The last axis varies fastest.

        Each axis keeps its own unit, for priors such as `Matern().on("lag") * Matern().on("band")`.
        Two sites are neighbours if they are on one axis, and agree on the others.
        """
        if len(axes) < 2 or not all(isinstance(each, Sites) for each in axes.values()):
            raise ValueError(
                "Sites.product needs two or more named Sites, as in "
                "Sites.product(lag=Sites.from_coords(hours), place=Sites.grid(4, 5))."
            )
        indices = np.indices([len(each) for each in axes.values()]).reshape(len(axes), -1)
        factors = tuple(map(Factor, axes, axes.values(), indices))
        coords = np.hstack([factor.sites.coords[factor.index] for factor in factors])
        links = reduce(sparse.kronsum, [each.adjacency for each in reversed(axes.values())])
        return replace(cls.from_coords(coords, links), factors=factors)

    @classmethod
    def from_coords(
        cls, coords: ArrayLike, adjacency: Any = None, focus: ArrayLike | None = None
    ) -> Self:
        """Sites at Euclidean coordinates of shape (d,) or (d, k)."""
        points = _finite("coords", coords)
        if points.ndim not in (1, 2) or not points.size:
            raise ValueError(f"coords must have shape (d,) or (d, k), not {points.shape}.")
        points = points.reshape(len(points), -1)
        flat = np.column_stack([points, np.zeros(len(points))])[:, :2]
        return cls(points, flat)._with(adjacency, focus)

    @classmethod
    def from_latlon(
        cls, lat: ArrayLike, lon: ArrayLike, adjacency: Any = None, focus: ArrayLike | None = None
    ) -> Self:
        """Sites on the Earth, from one latitude and one longitude a site, in degrees.

        Distances are chords in km, because a Matérn function of great-circle distance need not be
        positive definite. `focus` is a (latitude, longitude) pair.
        """
        lat, lon = _finite("lat", lat), _finite("lon", lon)
        if lat.ndim != 1 or lat.shape != lon.shape or not lat.size:
            raise ValueError(
                f"lat and lon need one value a site, but have shapes {lat.shape} and {lon.shape}. "
                "For the axes of a grid, flatten numpy.meshgrid(lat, lon, indexing='ij')."
            )
        east = unwrapped(lon) * np.cos(np.radians(lat.mean()))
        flat = EARTH_RADIUS * np.radians(np.column_stack([east, lat]))
        return cls(_on_sphere(lat, lon), flat, np.column_stack([lat, lon]))._with(adjacency, focus)

    def _with(self, adjacency: Any, focus: ArrayLike | None) -> Self:
        for array in (self.coords, self.map_coords):
            array.setflags(write=False)  # results are cached from them
        if adjacency is not None:
            adjacency = neighbours.checked_adjacency(adjacency, len(self))
        if focus is None:
            return replace(self, given_adjacency=adjacency)
        self.distance_to(focus)
        return replace(self, given_adjacency=adjacency, focus=tuple(np.ravel(focus).tolist()))

    def __len__(self) -> int:
        return len(self.coords)

    def __getitem__(self, selection: slice | np.ndarray) -> Self:
        """Some of the sites, by a slice, indices or a mask."""
        links = self.given_adjacency
        return replace(
            self,
            coords=self.coords[selection],
            map_coords=self.map_coords[selection],
            latlon=None if self.latlon is None else self.latlon[selection],
            given_adjacency=None if links is None else links[selection][:, selection],
            factors=tuple(replace(each, index=each.index[selection]) for each in self.factors),
        )

    def __repr__(self) -> str:
        space = "on the Earth" if self.latlon is not None else f"in {self.coords.shape[1]}-D"
        if self.factors:
            space = f"over {' x '.join(factor.name for factor in self.factors)}"
        return f"<{len(self)} sites {space}>"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # immutable, so clones of an estimator can share what is cached

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def distances(self, other: "Sites | None" = None) -> np.ndarray:
        """The distance from each site to each of `other`, or to each other site."""
        return scipy.spatial.distance.cdist(self.coords, (self if other is None else other).coords)

    def distance_to(self, point: ArrayLike) -> np.ndarray:
        """Each site's distance to a point: (latitude, longitude) if the sites are geographic."""
        point = _finite("the point", np.ravel(point))
        size = self.coords.shape[1] if self.latlon is None else 2
        if point.size != size:
            raise ValueError(f"The point {point.tolist()} must have {size} coordinates.")
        where = point if self.latlon is None else _on_sphere(point[:1], point[1:])
        return np.linalg.norm(self.coords - where, axis=1)

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """Symmetric neighbour weights: as given, else on the lattice, else the nearest places."""
        if self.given_adjacency is not None:
            return self.given_adjacency
        links = _along_the_axes(self)
        pieces = np.inf if links is None else connected_components(links)[0]
        if pieces > 1 and self.latlon is None:
            tilted = tilted_neighbours(self.coords)
            if tilted is not None and connected_components(tilted)[0] < pieces:
                return tilted
        return _to_the_nearest(self) if links is None else links

    @cached_property
    def lattice(self) -> neighbours.Lattice | None:
        """The lattice that the sites lie on, in latitude and longitude if they are geographic."""
        return neighbours.find_lattice(self.axes)

    @cached_property
    def axes(self) -> np.ndarray:
        """The coordinates as given, with longitudes made continuous across the sites."""
        if self.latlon is None:
            return self.coords
        return np.column_stack([self.latlon[:, 0], unwrapped(self.latlon[:, 1])])

    @cached_property
    def length_scales(self) -> tuple[float, float, float]:
        """The least spacing, the typical spacing and the extent."""
        return neighbours.length_scales(self.coords)


def upright_adjacency(sites: Sites) -> sparse.csr_array:
    """The neighbours on a lattice along the coordinates' own axes, else the nearest places."""
    return _to_the_nearest(sites) if (links := _along_the_axes(sites)) is None else links


def _to_the_nearest(sites: Sites) -> sparse.csr_array:
    dimensions = sites.coords.shape[1] if sites.latlon is None else 2
    return neighbours.nearest_neighbours(sites.coords, 2 * dimensions)


def _along_the_axes(sites: Sites) -> sparse.csr_array | None:
    if (lattice := sites.lattice) is None:
        return None
    circle = sites.latlon is not None and abs(360 / lattice.step[1] - lattice.shape[1]) < 0.5
    return neighbours.if_most_are_joined(lattice, wrap=circle)


def _checked_mask(mask: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.asarray(mask)
    if mask.shape not in (shape, (np.prod(shape),)):
        raise ValueError(f"mask has shape {mask.shape}, and the grid has {shape}.")
    if not np.isin(mask, (0, 1)).all() or not mask.any():
        raise ValueError("mask must hold true and false only, and be true for the cells to keep.")
    return mask.astype(bool).ravel()


def unwrapped(lon: np.ndarray) -> np.ndarray:
    """Longitudes that increase eastward from the widest gap, starting in [-180, 180)."""
    lon = (lon + 180) % 360 - 180
    values = np.unique(lon)
    gaps = np.diff(values, prepend=values[-1] - 360)
    west = values[np.argmax(gaps > gaps.max() - 1e-3)]
    return np.where(lon < west, lon + 360, lon)


def _on_sphere(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    if (outside := np.abs(lat) > 90).any():
        raise ValueError(f"lat[{outside.argmax()}] is {lat[outside][0]:g}, outside -90 to 90.")
    return EARTH_RADIUS * unit_vectors(lat, lon)


def _finite(name: str, values: ArrayLike) -> np.ndarray:
    array = np.array(values, dtype=float, ndmin=1)
    if not np.isfinite(array).all():
        site = np.argwhere(~np.isfinite(array))[0][0]
        raise ValueError(f"{name} must be finite, but holds NaN or infinity at index {site}.")
    return array
