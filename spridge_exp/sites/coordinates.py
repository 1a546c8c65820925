"""Where the columns of X lie."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial.distance import cdist

from spridge_exp.sites import neighbours
from spridge_exp.support.earth import EARTH_RADIUS, unit_vectors


@dataclass(frozen=True, eq=False, repr=False)
class Sites:
    """One place for each column of X. Build it with `grid`, `from_coords` or `from_latlon`.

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

    @classmethod
    def grid(cls, rows: int, columns: int) -> Self:
        """A grid of unit spacing in row-major order, with four neighbours."""
        if not all(isinstance(size, int | np.integer) and size > 0 for size in (rows, columns)):
            raise ValueError(f"A grid needs positive whole sizes, not {rows!r} x {columns!r}.")
        return cls.from_coords(np.indices((rows, columns)).reshape(2, -1).T)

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
        )

    def __repr__(self) -> str:
        space = "on the Earth" if self.latlon is not None else f"in {self.coords.shape[1]}-D"
        return f"<{len(self)} sites {space}>"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # immutable, so clones of an estimator can share what is cached

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def distances(self, other: "Sites | None" = None) -> np.ndarray:
        """The distance from each site to each of `other`, or to each other site."""
        return cdist(self.coords, (self if other is None else other).coords)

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
        if (lattice := self.lattice) is not None:
            circle = self.latlon is not None and abs(360 / lattice.step[1] - lattice.shape[1]) < 0.5
            links = neighbours.lattice_neighbours(lattice, wrap=circle)
            if np.mean(links.sum(axis=1) > 0) > 0.5:  # or scattered points with rounded coordinates
                return links
        dimensions = self.coords.shape[1] if self.latlon is None else 2
        return neighbours.nearest_neighbours(self.coords, 2 * dimensions)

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
