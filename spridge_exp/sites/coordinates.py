"""Sites say where the columns of X lie."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spridge_exp.sites import neighbours
from spridge_exp.support.earth import EARTH_RADIUS, turn, unit_vectors
from spridge_exp.support.types import Arrays, Values


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor is one axis of a product of sites. Site i lies at its place `sites[index[i]]`."""

    name: str
    sites: "Sites"
    index: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Sites:
    """Sites give a place to each of the d columns of X. They cannot be changed.

    Build them with `grid`, `from_coords`, `from_latlon` or `product`. Index them with a slice,
    integers or a mask to take some of them.

    Attributes
    ----------
    coords : ndarray of shape (d, k)
        Euclidean coordinates. For geographic sites they are points in 3-D space, in km.
    map_coords : ndarray of shape (d, 2)
        Positions on a flat map. For geographic sites they are km east and north.
    latlon : ndarray of shape (d, 2) or None
        Latitudes and longitudes in degrees, if the sites are geographic.
    focus : tuple of float or None
        A point of interest, such as the place whose value is predicted.

    Examples
    --------
    >>> from spridge_exp import Sites
    >>> sites = Sites.grid(3, 4)
    >>> sites
    <12 sites in 2-D>
    >>> sites[4:6].coords
    array([[1., 0.],
           [1., 1.]])
    """

    coords: np.ndarray
    map_coords: np.ndarray
    latlon: np.ndarray | None = None
    focus: tuple[float, ...] | None = None
    given_adjacency: sparse.csr_array | None = None
    factors: tuple[Factor, ...] = ()
    # Internal: a plain prior is then that of the first factor, and the others get a Matérn prior.
    is_separable: bool = False

    @classmethod
    def grid(
        cls,
        rows: int,
        columns: int | None = None,
        *more: int,
        spacing: ArrayLike = 1,
        mask: ArrayLike | None = None,
    ) -> Self:
        """Return the cells of a grid, in the row-major order that `array.ravel()` has.

        A cell is the neighbour of the next one each way along each axis.

        Parameters
        ----------
        rows, columns, *more : int
            The number of cells along each of the k axes. One number gives a line.
        spacing : float or array-like of shape (k,), default 1
            The distance between cells, along every axis or along each.
        mask : array-like of bool, optional
            It has the grid's shape, and keeps the cells where it is true, as `array[mask]` does.

        Returns
        -------
        Sites

        Examples
        --------
        >>> from spridge_exp import Sites
        >>> Sites.grid(2, 2, spacing=(10, 1), mask=[[True, False], [True, True]]).coords
        array([[ 0.,  0.],
               [10.,  0.],
               [10.,  1.]])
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
        """Return every combination of the places on some named axes.

        The last axis varies fastest. Each axis keeps its own unit, for priors such as
        ``Matern().on("lag") * Matern().on("band")``. Two sites are neighbours if they are
        neighbours on one axis, and agree on the others.

        Parameters
        ----------
        **axes : Sites
            The places on each of two or more axes, under the name of the axis.

        Returns
        -------
        Sites

        Examples
        --------
        >>> from spridge_exp import Sites
        >>> Sites.product(lag=Sites.from_coords([0, 6, 12]), place=Sites.grid(4, 5))
        <60 sites over lag x place>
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
        """Return sites at Euclidean coordinates.

        Parameters
        ----------
        coords : array-like of shape (d,) or (d, k)
            The position of each site, such as its wavelength.
        adjacency : array-like or sparse matrix of shape (d, d), optional
            The weights between neighbours, which must be symmetric, not negative, and zero on the
            diagonal. By default neighbours are found from the coordinates.
        focus : array-like of shape (k,), optional
            A point of interest, for priors that fade with the distance from it.

        Returns
        -------
        Sites

        Examples
        --------
        >>> from spridge_exp import Sites
        >>> Sites.from_coords([900, 902, 904, 910])
        <4 sites in 1-D>
        """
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
        """Return sites on the Earth.

        Distances are chords in km, because a Matérn function of great-circle distance need not be
        positive definite.

        Parameters
        ----------
        lat, lon : array-like of shape (d,)
            The latitude and the longitude of each site, in degrees.
        adjacency : array-like or sparse matrix of shape (d, d), optional
            The weights between neighbours, as for `from_coords`.
        focus : array-like of shape (2,), optional
            The latitude and the longitude of a point of interest.

        Returns
        -------
        Sites

        Examples
        --------
        >>> from spridge_exp import Sites
        >>> sites = Sites.from_latlon([0, 0], [179.5, -179.5])
        >>> round(sites.distances()[0, 1])
        111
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
        """Return new sites with the user's adjacency and focus, once those have been checked."""
        for array in (self.coords, self.map_coords):
            array.setflags(write=False)  # results are cached from them
        if adjacency is not None:
            adjacency = neighbours.checked_adjacency(adjacency, len(self))
        if focus is not None:
            self.distance_to(focus)
            focus = tuple(np.ravel(focus).tolist())
        return replace(self, given_adjacency=adjacency, focus=focus)

    def __len__(self) -> int:
        return len(self.coords)

    def __getitem__(self, selection: slice | np.ndarray) -> Self:
        """Return some of the sites, by a slice, indices or a mask."""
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

    def __getstate__(self) -> Values:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def distances(self, other: "Sites | None" = None) -> np.ndarray:
        """Return the distance from each of these d sites to each of some others.

        Parameters
        ----------
        other : Sites, optional
            The m other sites. By default they are these sites themselves.

        Returns
        -------
        ndarray of shape (d, m)

        Examples
        --------
        >>> from spridge_exp import Sites
        >>> Sites.from_coords([0, 3]).distances(Sites.from_coords([1, 2, 7]))
        array([[1., 2., 7.],
               [2., 1., 4.]])
        """
        return scipy.spatial.distance.cdist(self.coords, (self if other is None else other).coords)

    def distance_to(self, point: ArrayLike) -> np.ndarray:
        """Return the distance from each site to one point.

        Parameters
        ----------
        point : array-like of shape (k,)
            Its coordinates, which are a latitude and a longitude if the sites are geographic.

        Returns
        -------
        ndarray of shape (d,)

        Examples
        --------
        >>> from spridge_exp import Sites
        >>> Sites.from_coords([[0, 0], [3, 4]]).distance_to((0, 0))
        array([0., 5.])
        """
        point = _finite("the point", np.ravel(point))
        size = self.coords.shape[1] if self.latlon is None else 2
        if point.size != size:
            raise ValueError(f"The point {point.tolist()} must have {size} coordinates.")
        where = point if self.latlon is None else _on_sphere(point[:1], point[1:])
        return np.linalg.norm(self.coords - where, axis=1)

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """Return the weights between neighbours, as a symmetric sparse array of shape (d, d).

        They are those that were given, if any were. Otherwise sites on a lattice, which may be
        tilted, are joined along its axes, and scattered sites are joined to the nearest ones.

        Examples
        --------
        >>> from spridge_exp import Sites
        >>> Sites.grid(3).adjacency.toarray()
        array([[0., 1., 0.],
               [1., 0., 1.],
               [0., 1., 0.]])
        """
        if self.given_adjacency is not None:
            return self.given_adjacency
        links = _along_the_axes(self)
        pieces = np.inf if links is None else connected_components(links)[0]
        if pieces > 1 and self.latlon is None:
            tilted = neighbours.tilted_neighbours(self.coords)
            if tilted is not None and connected_components(tilted)[0] < pieces:
                return tilted
        return _to_the_nearest(self) if links is None else links

    @cached_property
    def lattice(self) -> neighbours.Lattice | None:
        """Return the lattice that the sites form along their `axes`, or None if they form none."""
        return neighbours.find_lattice(self.axes)

    @cached_property
    def axes(self) -> np.ndarray:
        """Return the coordinates as they were given, in an array of shape (d, k).

        On the Earth they are the latitude and the longitude, made continuous across the sites.
        """
        if self.latlon is None:
            return self.coords
        return np.column_stack([self.latlon[:, 0], unwrapped(self.latlon[:, 1])])

    @cached_property
    def length_scales(self) -> tuple[float, float, float]:
        """Return the least spacing of the sites, their typical spacing, and their extent."""
        return neighbours.length_scales(self.coords)


def upright_adjacency(sites: Sites) -> sparse.csr_array:
    """Return the adjacency without looking for a tilted lattice, as older model files assume."""
    links = _along_the_axes(sites)
    return _to_the_nearest(sites) if links is None else links


def site_coordinates(sites: Sites) -> Arrays:
    """Return the coordinates by their names, which are lat and lon, or x, y, z, x4 and so on."""
    if sites.is_separable:
        place, *others = sites.factors
        coords = {name: each[place.index] for name, each in site_coordinates(place.sites).items()}
        return coords | {each.name: each.sites.coords[each.index, 0] for each in others}
    if sites.latlon is not None:
        return {"lat": sites.latlon[:, 0], "lon": sites.latlon[:, 1]}
    return {"xyz"[k : k + 1] or f"x{k + 1}": each for k, each in enumerate(sites.coords.T)}


def grid_shape(sites: Sites) -> tuple[int, ...]:
    """Return the shape of the array that the sites fill in row-major order, or else ()."""
    shape = tuple(len(np.unique(values)) for values in sites.axes.T)
    return shape if math.prod(shape) == len(sites) and is_row_major(sites) else ()


def is_row_major(sites: Sites) -> bool:
    """Return whether the sites ascend by their first coordinate, then by their second and so on."""
    return bool((np.diff(np.lexsort(sites.axes.T[::-1])) > 0).all())


def _to_the_nearest(sites: Sites) -> sparse.csr_array:
    """Join each site to the nearest ones, two for each dimension."""
    dimensions = sites.coords.shape[1] if sites.latlon is None else 2
    return neighbours.nearest_neighbours(sites.coords, 2 * dimensions)


def _along_the_axes(sites: Sites) -> sparse.csr_array | None:
    """Join the sites along the axes of their lattice, and round the Earth if it closes."""
    lattice = sites.lattice
    if lattice is None:
        return None
    circle = sites.latlon is not None and abs(360 / lattice.step[1] - lattice.shape[1]) < 0.5
    return neighbours.neighbours_if_joined(lattice, wrap=circle)


def _checked_mask(mask: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.asarray(mask)
    if mask.shape not in (shape, (np.prod(shape),)):
        raise ValueError(f"mask has shape {mask.shape}, and the grid has {shape}.")
    if not np.isin(mask, (0, 1)).all() or not mask.any():
        raise ValueError("mask must hold true and false only, and be true for the cells to keep.")
    return mask.astype(bool).ravel()


def unwrapped(lon: np.ndarray) -> np.ndarray:
    """Return longitudes that increase eastward from the widest gap, starting in [-180, 180)."""
    lon = turn(lon, 0)
    values = np.unique(lon)
    gaps = np.diff(values, prepend=values[-1] - 360)
    west = values[np.argmax(gaps > gaps.max() - 1e-3)]
    return np.where(lon < west, lon + 360, lon)


def _on_sphere(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Return points on the Earth's surface in km from its centre."""
    outside = np.abs(lat) > 90
    if outside.any():
        raise ValueError(f"lat[{outside.argmax()}] is {lat[outside][0]:g}, outside -90 to 90.")
    return EARTH_RADIUS * unit_vectors(lat, lon)


def _finite(name: str, values: ArrayLike) -> np.ndarray:
    array = np.array(values, dtype=float, ndmin=1)
    if not np.isfinite(array).all():
        site = np.argwhere(~np.isfinite(array))[0][0]
        raise ValueError(f"{name} must be finite, but holds NaN or infinity at index {site}.")
    return array
