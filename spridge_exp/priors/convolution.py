"""Products with a stationary covariance by FFTs: on a planar lattice, or round the Earth's axis.

Either gives rows @ R for rows of any number, a few at a time on each core.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy
from scipy import sparse

from spridge_exp.sites import Sites
from spridge_exp.sites.neighbours import Lattice
from spridge_exp.sites.rings import Rings
from spridge_exp.support import linalg, memory

Function = Callable[[Sites, Sites], np.ndarray]
Product = Callable[[np.ndarray], np.ndarray]

_NOTHING = 1e-18  # of the largest covariance
_CACHED_VALUES = 2**17


@dataclass(frozen=True, eq=False)
class Convolution:
    """`transform` takes images of `size` cells to their products, `batch` of them at a time."""

    transform: Product
    cells: np.ndarray  # of the sites
    size: int
    batch: int

    @cached_property
    def _spread(self) -> sparse.csr_array | None:
        """From the sites to the cells, unless they are the same."""
        if np.array_equal(self.cells, np.arange(self.size)):
            return None
        d = len(self.cells)
        return sparse.csr_array((np.ones(d), (np.arange(d), self.cells)), (d, self.size))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        product, spread = np.empty(rows.shape), self._spread
        is_whole = spread is None

        def fill(part: slice) -> None:
            images = self.transform(rows[part] if is_whole else rows[part] @ spread)
            product[part] = images if is_whole else images[:, self.cells]

        linalg.parallel_map(fill, memory.spans(len(rows), self.batch))
        return product


def on_lattice(table: np.ndarray, lattice: Lattice) -> Convolution:
    """From the covariance at each lag, with lag zero in the middle. The convolution is circular
    once each axis is padded by as far as the covariance reaches."""
    sizes = np.array(lattice.shape)
    matters = np.abs(table) >= _NOTHING * np.abs(table).max()
    reach = np.abs(np.argwhere(matters) - (sizes - 1)).max(axis=0)
    padded = [scipy.fft.next_fast_len(int(size), real=True) for size in sizes + reach]
    lags = [np.arange(-far, far + 1) for far in reach]
    circle = np.zeros(padded)
    circle[np.ix_(*lags)] = table[
        np.ix_(*(lag + s - 1 for lag, s in zip(lags, sizes, strict=True)))
    ]
    transform = partial(_convolved, lattice.shape, padded, scipy.fft.rfftn(circle).real)
    cells = np.ravel_multi_index(tuple(lattice.index.T), lattice.shape)
    return Convolution(transform, cells, int(sizes.prod()), -(-_CACHED_VALUES // circle.size))


def _convolved(
    shape: tuple[int, ...], padded: list[int], spectrum: np.ndarray, images: np.ndarray
) -> np.ndarray:
    """One axis at a time, so that no line of the padding is transformed for nothing."""
    axes = range(1, len(shape))
    waves = scipy.fft.rfft(images.reshape(-1, *shape), padded[-1])
    for axis in reversed(axes):
        waves = scipy.fft.fft(waves, padded[axis - 1], axis, overwrite_x=True)
    waves *= spectrum
    for axis in axes:
        waves = scipy.fft.ifft(waves, axis=axis, overwrite_x=True)
        waves = waves[(slice(None),) * axis + (slice(shape[axis - 1]),)]
    return scipy.fft.irfft(waves, padded[-1])[..., : shape[-1]].reshape(len(images), -1)


def ring_table(function: Function, rings: Rings) -> np.ndarray | None:
    """The covariance by steps east, from the most negative, and by the two latitudes. None if that
    is too large, or if some whole rows of R show that it changes as the Earth turns."""
    (count, width), points = rings.shape, rings.points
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


def ring_offsets(rings: Rings) -> tuple[np.ndarray, np.ndarray]:
    """For each site: R[i, j] lies in that table at first[i] + second[j]."""
    count, width = rings.shape
    ring, meridian = np.divmod(rings.cells, width)
    return ((meridian + width - 1) * count + ring) * count, ring - meridian * count**2


def on_rings(table: np.ndarray, rings: Rings) -> Convolution:
    """Each frequency along the longitudes is left with a dense matrix between the latitudes."""
    count, width = rings.shape
    padded, workers = scipy.fft.next_fast_len(len(table), real=True), linalg.thread_count()
    eastward = scipy.fft.rfft(table[width - 1 :], padded, 0, workers=workers)
    if np.abs(table - table[::-1]).max() <= 1e-14 * np.abs(table[width - 1]).max():
        eastward = eastward.real  # its mirror image is the same, as it is for any of distance
    matrices = eastward + eastward.mT.conj() - table[width - 1]
    transform = partial(_round_the_rings, rings.shape, padded, matrices)
    return Convolution(transform, rings.cells, count * width, 16)


def _round_the_rings(
    shape: tuple[int, int], padded: int, matrices: np.ndarray, images: np.ndarray
) -> np.ndarray:
    waves = np.ascontiguousarray(
        scipy.fft.rfft(images.T.reshape(*shape, -1).swapaxes(0, 1), padded, 0)
    )
    waves = (matrices @ waves.view(matrices.dtype)).view(complex)
    products = scipy.fft.irfft(waves, padded, 0)[: shape[1]]
    return products.T.reshape(len(images), -1)
