"""FFTs give products with a stationary covariance, on a planar lattice or round the Earth's axis.

On either kind of grid, a small table holds every entry of the matrix R. A grid gives that table,
the place in it of each pair of sites, and a `Convolution` that computes rows @ R from it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import fft, sparse

from spridge_exp.sites import Sites
from spridge_exp.sites.neighbours import Lattice, find_lattice
from spridge_exp.support import linalg, memory
from spridge_exp.support.earth import EARTH_RADIUS, unit_vectors

CovarianceFunction = Callable[[Sites, Sites], np.ndarray]

_NEGLIGIBLE = 1e-18  # as a share of the largest covariance
_CACHED_VALUES = 2**17  # as many as stay in the processor's cache
_ROUNDING = 4e-5  # degrees, or about 4 m, which is what single precision does to a longitude


@dataclass(frozen=True, eq=False)
class Convolution:
    """A convolution computes rows @ R for any number of rows, a few at a time on each core.

    Each row is laid out as an image of `size` cells, of which the sites occupy `cells`.
    `transform` multiplies `batch` such images at a time.
    """

    transform: Callable[[np.ndarray], np.ndarray]
    cells: np.ndarray
    size: int
    batch: int

    @cached_property
    def _to_cells(self) -> sparse.csr_array | None:
        """Return the matrix that lays a row out as an image, or None if it is one already."""
        if np.array_equal(self.cells, np.arange(self.size)):
            return None
        d = len(self.cells)
        return sparse.csr_array((np.ones(d), (np.arange(d), self.cells)), (d, self.size))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        product, to_cells = np.empty(rows.shape), self._to_cells

        def fill(part: slice) -> None:
            if to_cells is None:
                product[part] = self.transform(rows[part])
            else:
                product[part] = self.transform(rows[part] @ to_cells)[:, self.cells]

        linalg.parallel_map(fill, memory.spans(len(rows), self.batch))
        return product


class Lags:
    """These are all the differences between the cells of an even planar lattice.

    With `offsets` as (first, second), R[i, j] lies in the flattened table at first[i] + second[j].
    """

    def __init__(self, lattice: Lattice) -> None:
        self._lattice, self._sizes = lattice, np.array(lattice.shape)
        self._shape = tuple(2 * self._sizes - 1)
        steps = np.indices(self._shape).reshape(len(self._shape), -1).T - (self._sizes - 1)
        self._lags, middle = Sites.from_coords(steps * lattice.step), len(steps) // 2
        self._origin = self._lags[middle : middle + 1]
        offset = np.ravel_multi_index(tuple(lattice.index.T), self._shape)
        self.offsets = offset + middle, -offset
        self._cells = np.ravel_multi_index(tuple(lattice.index.T), lattice.shape)
        # On a torus of this size no two lags meet, so R is a part of a circulant matrix.
        self.period = [fft.next_fast_len(int(size), real=True) for size in self._shape]

    def table(self, function: CovarianceFunction) -> np.ndarray:
        """Return the covariance at each lag, with lag zero in the middle."""
        return function(self._lags, self._origin).reshape(self._shape)

    def waves(self, rows: np.ndarray) -> np.ndarray:
        """Return each row's cosine and sine coefficient at each frequency of the torus."""
        images = np.stack([np.bincount(self._cells, row, self._sizes.prod()) for row in rows])
        axes = range(1, len(self.period) + 1)
        waves = fft.rfftn(images.reshape(-1, *self._sizes), self.period, axes, norm="ortho")
        waves[..., 1 : (self.period[-1] + 1) // 2] *= (
            2**0.5
        )  # for the frequencies that are left out
        return waves.reshape(len(rows), -1).view(float)

    def spectrum(self, function: CovarianceFunction) -> np.ndarray:
        """Return the weight that the covariance gives each column of `waves`."""
        return self._spectrum(self.table(function), self._sizes - 1, self.period).repeat(2)

    def _spectrum(self, table: np.ndarray, reach: np.ndarray, period: list[int]) -> np.ndarray:
        """Return the Fourier transform of the lags within some reach, wrapped round a torus."""
        lags = [np.arange(-far, far + 1) for far in reach]
        torus = np.zeros(period)
        torus[np.ix_(*lags)] = table[np.ix_(*map(np.add, lags, self._sizes - 1))]
        return fft.rfftn(torus).real

    def convolution(self, table: np.ndarray) -> Convolution:
        """Return the convolution, made circular by padding as far as the covariance reaches."""
        lattice, sizes = self._lattice, self._sizes
        matters = np.abs(table) >= _NEGLIGIBLE * np.abs(table).max()
        reach = np.abs(np.argwhere(matters) - (sizes - 1)).max(axis=0)
        padded = [fft.next_fast_len(int(size), real=True) for size in sizes + reach]
        spectrum = self._spectrum(table, reach, padded)
        transform = partial(_on_lattice, lattice.shape, padded, spectrum)
        batch = math.ceil(_CACHED_VALUES / math.prod(padded))
        return Convolution(transform, self._cells, int(sizes.prod()), batch)


def _on_lattice(shape: tuple, padded: list, spectrum: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Convolve images one axis at a time, so that no line of the padding is transformed in vain."""
    axes = range(1, len(shape))
    waves = fft.rfft(images.reshape(-1, *shape), padded[-1])
    for axis in reversed(axes):
        waves = fft.fft(waves, padded[axis - 1], axis, overwrite_x=True)
    waves *= spectrum
    for axis in axes:
        waves = fft.ifft(waves, axis=axis, overwrite_x=True)
        waves = waves[(slice(None),) * axis + (slice(shape[axis - 1]),)]
    return fft.irfft(waves, padded[-1])[..., : shape[-1]].reshape(len(images), -1)


@dataclass(frozen=True, eq=False)
class Rings:
    """Rings are a grid on the Earth with evenly spaced longitudes, on any latitudes.

    Attributes
    ----------
    shape : tuple of two ints
        The number of latitudes and of longitudes.
    cells : ndarray of shape (d,)
        The cell of each site, counted along each latitude in turn.
    points : Sites
        All the cells of the grid, counted along each meridian in turn.
    """

    shape: tuple[int, int]
    cells: np.ndarray
    points: Sites

    @property
    def offsets(self) -> tuple:
        """Return (first, second), such that R[i, j] lies in the table at first[i] + second[j]."""
        count, width = self.shape
        ring, meridian = np.divmod(self.cells, width)
        return ((meridian + width - 1) * count + ring) * count, ring - meridian * count**2

    def table(self, function: CovarianceFunction) -> np.ndarray | None:
        """Return the covariance by the steps east, from the most negative, and the two latitudes.

        The result is None if the table is too large, or if some whole rows of R show that the
        covariance changes as the Earth turns.
        """
        (count, width), points = self.shape, self.points
        if 64 * width * count**2 > memory.available():
            return None
        table = np.empty((2 * width - 1, count, count))
        eastward = table[width - 1 :].reshape(-1, count)
        for part in memory.spans(len(points), _CACHED_VALUES // 4 // count + 1):
            eastward[part] = function(points[part], points[:count])
        table[: width - 1] = table[: width - 1 : -1].mT
        probes = (0, count - 1), (width // 2, count // 3), (width - 1, 0)
        given = np.array([table[at : at + width, ring][::-1].ravel() for at, ring in probes])
        whole = function(points[np.array([at * count + ring for at, ring in probes])], points)
        is_same = np.abs(whole - given).max() <= 1e-8 * np.ptp(given) + 1e-14 * np.abs(given).max()
        return table if is_same else None

    def convolution(self, table: np.ndarray) -> Convolution:
        """Return the convolution, which has a matrix between the latitudes for each frequency."""
        count, width = self.shape
        padded, workers = fft.next_fast_len(len(table), real=True), linalg.thread_count()
        eastward = fft.rfft(table[width - 1 :], padded, 0, workers=workers)
        if np.abs(table - table[::-1]).max() <= 1e-14 * np.abs(table[width - 1]).max():
            eastward = eastward.real  # it is its own mirror image, as any function of distance is
        matrices = eastward + eastward.mT.conj() - table[width - 1]
        transform = partial(_round_the_rings, self.shape, padded, matrices)
        return Convolution(transform, self.cells, count * width, 16)


def _round_the_rings(
    shape: tuple, padded: int, matrices: np.ndarray, images: np.ndarray
) -> np.ndarray:
    """Convolve images along the longitudes, and multiply each frequency across the latitudes."""
    waves = np.ascontiguousarray(fft.rfft(images.T.reshape(*shape, -1).swapaxes(0, 1), padded, 0))
    waves = (matrices @ waves.view(matrices.dtype)).view(complex)
    products = fft.irfft(waves, padded, 0)[: shape[1]]
    return products.T.reshape(len(images), -1)


@lru_cache(maxsize=16)
def find_grid(sites: Sites) -> Lags | Rings | None:
    """Return the grid that the sites lie on, or None if they fill too little of any to gain."""
    if sites.latlon is not None:
        return _find_rings(sites)
    lattice = sites.lattice
    if (
        lattice
        and lattice.regular
        and np.prod(2.0 * np.array(lattice.shape) - 1) <= len(sites) ** 2
    ):
        return Lags(lattice)
    return None


def _find_rings(sites: Sites) -> Rings | None:
    latitudes, longitudes = sites.axes.T
    line = find_lattice(longitudes[:, None])
    if line is None:
        return None
    lats, first, ring = np.unique(latitudes, return_index=True, return_inverse=True)
    (width,), meridian, (step,) = line.shape, line.index[:, 0], line.step
    lons = longitudes.min() + step * np.arange(width)
    is_even = np.abs(longitudes - lons[meridian]).max() <= min(_ROUNDING, step / 1000)
    if not is_even or width * len(lats) ** 2 > len(sites) ** 2 / 4:
        return None
    lon, lat = np.repeat(lons, len(lats)), np.tile(lats, width)
    west, east = sites.map_coords[[meridian.argmin(), meridian.argmax()], 0]
    flat = np.meshgrid(np.linspace(west, east, width), sites.map_coords[first, 1], indexing="ij")
    places = EARTH_RADIUS * unit_vectors(lat, lon), np.reshape(flat, (2, -1)).T
    points = Sites(*places, np.column_stack([lat, lon]), sites.focus)
    return Rings((len(lats), width), ring * width + meridian, points)
