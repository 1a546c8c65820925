"""Products with a covariance function: dense, by FFT, or in blocks that are never kept."""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft
from threadpoolctl import threadpool_info

from spridge_exp.priors.matrices import ALL, Matrix, require_dense
from spridge_exp.sites import Sites
from spridge_exp.support.memory import spans

DENSE_UP_TO = 1500  # sites; about where an FFT overtakes a matrix product
_TILE = 256  # rows and columns of a block that stays in the cache


class Covariance(Matrix):
    """The symmetric matrix R[i, j] = function(site i, site j)."""

    def __init__(
        self, function: Callable[[Sites, Sites], np.ndarray], sites: Sites, stationary: bool
    ) -> None:
        self._between, self._sites, self.size = function, sites, len(sites)
        self._lags = _lags(sites) if stationary else None

    @cached_property
    def _table(self) -> np.ndarray:
        """The covariance at each lag of the lattice, with lag zero in the middle."""
        assert self._lags is not None
        lags, origin, shape, _ = self._lags
        return self._between(lags, origin).reshape(shape)

    def _tiles(self, size: int) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """The blocks on and below the diagonal."""
        parts = [(part, self._sites[part]) for part in spans(len(self._sites), size)]
        for count, (rows, a) in enumerate(parts, 1):
            for columns, b in parts[:count]:
                yield rows, columns, self._between(a, b)

    @cached_property
    def dense(self) -> np.ndarray:
        """R itself. Callers must not change it."""
        d = len(self._sites)
        if self._lags is not None and d <= _TILE:
            return self._table.take(_lag_of_each_pair(self._sites), mode="clip")
        require_dense(d)
        matrix = np.empty((d, d))
        if self._lags is None:
            for rows, columns, block in self._tiles(_TILE):
                matrix[rows, columns], matrix[columns, rows] = block, block.T
        else:
            for rows in spans(d, _TILE**2 // d + 1):
                self._table.take(_lag_of_pairs(self._sites, rows), out=matrix[rows], mode="clip")
        return matrix

    def apply(self, rows: np.ndarray) -> np.ndarray:
        """rows @ R."""
        if len(self._sites) <= DENSE_UP_TO or "dense" in vars(self):
            return rows @ self.dense
        if self._lags is not None:
            return self._convolve(rows)
        product = np.zeros(rows.shape)
        for first, second, block in self._tiles(4 * _TILE):
            product[:, second] += rows[:, first] @ block
            if first != second:
                product[:, first] += rows[:, second] @ block.T
        return product

    def _convolve(self, rows: np.ndarray) -> np.ndarray:
        """A stationary covariance on a lattice is a convolution, circular once it is padded."""
        lattice = self._sites.lattice
        assert lattice is not None
        padded = [fft.next_fast_len(size, real=True) for size in self._table.shape]
        axes = range(1, len(padded) + 1)
        spectrum = fft.rfftn(self._table, padded)
        cells = np.ravel_multi_index(tuple(lattice.index.T), padded)
        shifted = np.ravel_multi_index(tuple((lattice.index + lattice.shape - 1).T), padded)
        workers = min(pool["num_threads"] for pool in threadpool_info())
        product = np.empty(rows.shape)
        size = int(np.prod(padded))
        for part in spans(len(rows), max(workers, 2**19 // size)):
            images = np.stack([np.bincount(cells, row, size) for row in rows[part]])
            waves = fft.rfftn(images.reshape(-1, *padded), axes=axes, workers=workers)
            waves *= spectrum
            images = fft.irfftn(waves, padded, axes, workers=workers, overwrite_x=True)
            images.reshape(len(images), -1).take(shifted, axis=1, out=product[part], mode="clip")
        return product

    def diagonal(self) -> np.ndarray:
        """The variance at each site."""
        parts = (self._sites[part] for part in spans(len(self._sites), _TILE))
        return np.concatenate([self._between(part, part).diagonal() for part in parts])


def is_built_in_blocks(sites: Sites, stationary: bool) -> bool:
    """Whether the function is ever asked about anything but all the sites at once."""
    return stationary or len(sites) > _TILE


def _lag_of_pairs(sites: Sites, rows: slice = ALL) -> np.ndarray:
    """For some rows of R, the position of each entry in the table of lags."""
    found = _lags(sites)
    assert found is not None
    lags, _, _, offset = found
    return (offset[rows, None] + len(lags) // 2) - offset


_lag_of_each_pair = lru_cache(maxsize=16)(_lag_of_pairs)  # on few sites, it is most of the work


@lru_cache(maxsize=16)
def _lags(sites: Sites) -> tuple[Sites, Sites, tuple[int, ...], np.ndarray] | None:
    """On an even planar lattice: all lags as sites, lag zero, their shape, each site's offset."""
    lattice = sites.lattice
    if sites.latlon is not None or lattice is None or not lattice.regular:
        return None
    shape = tuple(2 * size - 1 for size in lattice.shape)
    if np.prod(shape, dtype=float) > len(sites) ** 2:
        return None
    cells = np.indices(shape).reshape(len(shape), -1).T - (np.array(lattice.shape) - 1)
    lags = Sites.from_coords(cells * lattice.step)
    middle = len(lags) // 2
    offsets = np.ravel_multi_index(tuple(lattice.index.T), shape)
    return lags, lags[middle : middle + 1], shape, offsets
