"""Products with a covariance function: dense, by FFT, or in blocks that are never kept."""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache

import numpy as np

from spridge_exp.priors.convolution import (
    Convolution,
    on_lattice,
    on_rings,
    ring_offsets,
    ring_table,
)
from spridge_exp.priors.matrices import Matrix, require_dense
from spridge_exp.sites import Sites
from spridge_exp.sites.rings import Rings, find_rings
from spridge_exp.support import linalg
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.memory import spans


class Covariance(Matrix):
    """The symmetric matrix R[i, j] = function(site i, site j)."""

    def __init__(
        self, function: Callable[[Sites, Sites], np.ndarray], sites: Sites, stationary: bool
    ) -> None:
        self._between, self._sites, self.size = function, sites, len(sites)
        self.is_dense, self._stationary = self.size <= LIMITS.dense_sites, stationary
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
        if self._lags is not None and d <= LIMITS.covariance_tile:
            return self._table.take(_lag_of_each_pair(self._sites), mode="clip")
        require_dense(d)
        matrix = np.empty((d, d))
        if self._lags is not None:
            table, (first, second) = self._table, _offsets(self._sites)
        elif found := self._on_rings():
            table, (first, second) = found[0], ring_offsets(found[1])
        else:
            for rows, columns, block in self._tiles(LIMITS.covariance_tile):
                matrix[rows, columns], matrix[columns, rows] = block, block.T
            return matrix

        def fill(rows: slice) -> None:
            table.take(first[rows, None] + second, out=matrix[rows], mode="clip")

        linalg.parallel_map(fill, spans(d, LIMITS.covariance_tile**2 // d + 1))
        return matrix

    def apply(self, rows: np.ndarray) -> np.ndarray:
        """rows @ R."""
        if self.is_dense or "dense" in vars(self):
            return rows @ self.dense
        if self._convolution:
            return self._convolution(rows)
        product = np.zeros(rows.shape)
        for first, second, block in self._tiles(4 * LIMITS.covariance_tile):
            product[:, second] += rows[:, first] @ block
            if first != second:
                product[:, first] += rows[:, second] @ block.T
        return product

    @cached_property
    def _convolution(self) -> Convolution | None:
        if self._lags is not None and (lattice := self._sites.lattice):
            return on_lattice(self._table, lattice)
        return on_rings(*found) if (found := self._on_rings()) else None

    def _on_rings(self) -> tuple[np.ndarray, Rings] | None:
        rings = _rings(self._sites) if self._stationary and not self.is_dense else None
        table = ring_table(self._between, rings) if rings else None
        return (table, rings) if rings and table is not None else None

    def diagonal(self) -> np.ndarray:
        """The variance at each site."""
        parts = (self._sites[part] for part in spans(len(self._sites), LIMITS.covariance_tile))
        return np.concatenate([self._between(part, part).diagonal() for part in parts])


def is_built_in_blocks(sites: Sites, stationary: bool) -> bool:
    """Whether the function is ever asked about anything but all the sites at once."""
    return stationary or len(sites) > LIMITS.covariance_tile


def _offsets(sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """For each site: R[i, j] lies in the table of lags at first[i] + second[j]."""
    found = _lags(sites)
    assert found is not None
    lags, _, _, offset = found
    return offset + len(lags) // 2, -offset


@lru_cache(maxsize=16)
def _lag_of_each_pair(sites: Sites) -> np.ndarray:
    """On few sites, it is most of the work."""
    return np.add.outer(*_offsets(sites))


_rings = lru_cache(maxsize=16)(find_rings)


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
