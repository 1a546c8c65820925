"""A prior's matrix is known by its products, so that a large one need never be formed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import blas

from spridge_exp.priors.convolution import Convolution, CovarianceFunction, Lags, Rings
from spridge_exp.sites import Sites
from spridge_exp.support import linalg, memory
from spridge_exp.support.limits import LIMITS

Columns = np.ndarray | slice
ALL = slice(None)


def require_dense(d: int) -> None:
    """Raise a MemoryError unless there is room to work with a dense d x d matrix."""
    memory.require(3 * 8 * d**2, f"A dense covariance on {d:,} sites", "Use fewer sites.")


class Modes(NamedTuple):
    """Modes write R as B diag(weights) B', where the basis B is the same at every shape.

    A fit rotates its rows into that basis once, and each shape then only weighs them anew. Nothing
    is computed until it is asked for, because a product with few rows is not worth the cost.
    """

    rotate: Callable[[np.ndarray], np.ndarray]  # from rows to rows @ B
    weights: Callable[[], np.ndarray]
    most_rows: float = np.inf  # beyond which a direct product with R is faster


class Matrix(ABC):
    """This is a symmetric d x d matrix R. Only `dense` and what relies on it form the array."""

    size: int
    is_diagonal = False
    is_dense = False  # whether its products form it anyway
    modes: Modes | None = None

    @abstractmethod
    def apply(self, rows: np.ndarray) -> np.ndarray:
        """Return rows @ R."""

    def sandwich(self, rows: np.ndarray) -> np.ndarray:
        """Return rows @ R @ rows'."""
        return linalg.symmetric_product(self.apply(rows), rows)

    def squared_norms(self, rows: np.ndarray) -> np.ndarray:
        """Return the diagonal of rows @ R @ rows'. One triangle of a dense R halves the work."""
        if "dense" not in vars(self):
            return np.einsum("ij,ij->i", self.apply(rows), rows)
        half = blas.dtrmm(1, linalg.fortran(self.dense), rows.T).T
        return np.einsum("ij,ij->i", 2 * half - rows * self.dense.diagonal(), rows)

    @cached_property
    def dense(self) -> np.ndarray:
        """Return R as an array. Callers must not change it."""
        require_dense(self.size)
        return self.apply(np.eye(self.size))

    def diagonal(self) -> np.ndarray:
        """Return the variance at each site."""
        return self.dense.diagonal()

    @cached_property
    def root(self) -> np.ndarray:
        """Return F with F F' = R, even if R is singular."""
        try:
            return linalg.cholesky(self.dense.T.copy(order="F"))
        except LinAlgError:
            return linalg.square_root(self.dense)[0]

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Return `size` rows drawn from N(0, R)."""
        white = rng.standard_normal((size, self.root.shape[1]))
        return linalg.times(white, self.root.T, overwrite=True)


class Independent(Matrix):
    """This is the diagonal matrix of the variances of independent coefficients."""

    is_diagonal = True

    def __init__(self, variances: np.ndarray) -> None:
        self._variances, self.size = variances, len(variances)

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return rows * self._variances

    def sandwich(self, rows: np.ndarray) -> np.ndarray:
        if self._variances.min() < 0:  # a derivative
            return super().sandwich(rows)
        scaled = rows * np.sqrt(self._variances)
        return scaled @ scaled.T  # NumPy sees the symmetry, which halves the work

    def diagonal(self) -> np.ndarray:
        return self._variances

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return rng.standard_normal((size, self.size)) * np.sqrt(self._variances)


class Rooted(Matrix):
    """This is R = L L' for a lower triangle L, which halves the work of a sandwich."""

    def __init__(self, lower: np.ndarray) -> None:
        self.root, self.size = lower, len(lower)

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.root @ self.root.T

    def sandwich(self, rows: np.ndarray) -> np.ndarray:
        half = blas.dtrmm(1, self.root, rows.T, lower=1, trans_a=1)
        return half.T @ half


class Explicit(Matrix):
    """This is a matrix that a prior gave whole."""

    is_dense = True

    def __init__(self, matrix: np.ndarray) -> None:
        self.dense, self.size = matrix.T.copy(), len(matrix)  # the prior may reuse its array

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.dense


class Covariance(Matrix):
    """This is the matrix R[i, j] = function(site i, site j), for a function that takes blocks.

    On few sites it is formed. On many, its products are by FFT if it is stationary on a grid, and
    otherwise by blocks that are never kept.
    """

    def __init__(
        self, function: CovarianceFunction, sites: Sites, grid: Lags | Rings | None
    ) -> None:
        self._function, self._sites, self._grid, self.size = function, sites, grid, len(sites)
        self.is_dense = self.size <= LIMITS.dense_sites
        if self.is_dense and isinstance(grid, Lags):
            most_rows = self.size**2 / np.prod(grid.period) / 2
            self.modes = Modes(grid.waves, partial(grid.spectrum, function), most_rows)

    def _tiles(self, size: int) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Yield the rows, columns and values of each block on and below the diagonal."""
        parts = [(part, self._sites[part]) for part in memory.spans(self.size, size)]
        for count, (rows, a) in enumerate(parts, 1):
            for columns, b in parts[:count]:
                yield rows, columns, self._function(a, b)

    @cached_property
    def dense(self) -> np.ndarray:
        d, grid, tile = self.size, self._grid, LIMITS.covariance_tile
        require_dense(d)
        matrix = np.empty((d, d))
        table = grid.table(self._function) if grid else None
        if grid is None or table is None:
            for rows, columns, block in self._tiles(tile):
                matrix[rows, columns], matrix[columns, rows] = block, block.T
        else:
            first, second = grid.offsets
            linalg.parallel_map(
                lambda rows: table.take(first[rows, None] + second, out=matrix[rows], mode="clip"),
                memory.spans(d, tile**2 // d + 1),
            )
        return matrix

    @cached_property
    def _convolution(self) -> Convolution | None:
        if self._grid is None:
            return None
        table = self._grid.table(self._function)
        return None if table is None else self._grid.convolution(table)

    def apply(self, rows: np.ndarray) -> np.ndarray:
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

    def diagonal(self) -> np.ndarray:
        parts = (self._sites[part] for part in memory.spans(self.size, LIMITS.covariance_tile))
        return np.concatenate([self._function(part, part).diagonal() for part in parts])


@dataclass(frozen=True, eq=False)
class Block:
    """A block is scale * diag(taper) R diag(taper) on some columns, and zero on the others."""

    matrix: Matrix
    scale: float
    columns: Columns
    taper: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> np.ndarray:
        """Return the block's own columns of some rows, times the taper."""
        return self.tapered(rows[:, self.columns])

    def tapered(self, rows: np.ndarray) -> np.ndarray:
        """Return rows of the block's own width, times the taper."""
        return rows if self.taper is None else rows * self.taper


def blocks_of(matrix: Matrix, scale: float = 1.0, columns: Columns = ALL) -> list[Block]:
    """Return a scaled matrix on some columns as blocks, none of which is a `Total`."""
    if not isinstance(matrix, Total):
        return [Block(matrix, scale, columns)]
    return [
        replace(block, scale=scale * block.scale, columns=_within(columns, block.columns))
        for block in matrix.blocks
    ]


def _within(outer: Columns, inner: Columns) -> Columns:
    """Return the columns that `inner` picks from among the columns `outer`."""
    if isinstance(outer, slice):
        return inner if outer == ALL else np.arange(outer.start, outer.stop)[inner]
    return outer[inner]


def compact(columns: np.ndarray) -> Columns:
    """Return consecutive columns as a slice, which takes them without a copy."""
    if (np.diff(columns) == 1).all():
        return slice(int(columns[0]), int(columns[-1]) + 1)
    return columns


class Total(Matrix):
    """This is the sum of some blocks."""

    def __init__(self, blocks: Sequence[Block], size: int) -> None:
        self.blocks, self.size = blocks, size
        self.is_diagonal = all(block.matrix.is_diagonal for block in blocks)

    def apply(self, rows: np.ndarray) -> np.ndarray:
        product = np.zeros(rows.shape)
        for block in self.blocks:
            own = block.matrix.apply(block.take(rows))
            product[:, block.columns] += block.scale * block.tapered(own)
        return product

    @cached_property
    def dense(self) -> np.ndarray:
        require_dense(self.size)
        total = np.zeros((self.size, self.size))
        for block in self.blocks:
            at = block.columns
            square = (at, at) if isinstance(at, slice) else np.ix_(at, at)
            total[square] += block.scale * block.tapered(block.tapered(block.matrix.dense).T).T
        return total

    def diagonal(self) -> np.ndarray:
        total = np.zeros(self.size)
        for block in self.blocks:
            own = block.tapered(block.tapered(block.matrix.diagonal()))
            total[block.columns] += block.scale * own
        return total

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        total = np.zeros((size, self.size))
        for block in self.blocks:
            own = block.matrix.draw(rng, size)
            total[:, block.columns] += block.scale**0.5 * block.tapered(own)
        return total


class Kronecker(Matrix):
    """Here R[i, j] is the product, over the factors, of factor[index[i], index[j]]."""

    def __init__(self, factors: Sequence[Matrix], indices: Sequence[np.ndarray]) -> None:
        self.factors, self._indices, self.size = factors, indices, len(indices[0])
        self._shape = tuple(factor.size for factor in factors)
        self._cells = np.ravel_multi_index(tuple(indices), self._shape)

    def apply(self, rows: np.ndarray) -> np.ndarray:
        """Lay each row out on the whole product, and apply each factor along its own axis."""
        product, cells = np.empty(rows.shape), int(np.prod(self._shape))
        for part in memory.spans(len(rows), max(1, 2**21 // cells)):
            images = np.stack([np.bincount(self._cells, row, cells) for row in rows[part]])
            count = len(images)
            for factor in reversed(self.factors):  # each turn moves the last axis to the front
                images = factor.apply(images.reshape(-1, factor.size))
                images = images.reshape(count, -1, factor.size).swapaxes(1, 2)
            product[part] = images.reshape(count, -1)[:, self._cells]
        return product

    @cached_property
    def dense(self) -> np.ndarray:
        require_dense(self.size)
        pairs = zip(self.factors, self._indices, strict=True)
        return reduce(np.multiply, (factor.dense[at][:, at] for factor, at in pairs))

    def diagonal(self) -> np.ndarray:
        pairs = zip(self.factors, self._indices, strict=True)
        return reduce(np.multiply, (factor.diagonal()[at] for factor, at in pairs))

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        images = rng.standard_normal((size, *(factor.root.shape[1] for factor in self.factors)))
        for factor in self.factors:  # each turn moves the first axis to the back
            images = np.tensordot(images, factor.root, (1, 1))
        return images.reshape(size, -1)[:, self._cells]


class Projected(Matrix):
    """This is P R P, where P takes out the directions of the orthonormal columns of `null`."""

    def __init__(self, matrix: Matrix, null: np.ndarray) -> None:
        self._matrix, self._null, self.size = matrix, null, matrix.size

    def _project(self, rows: np.ndarray) -> np.ndarray:
        return rows - rows @ self._null @ self._null.T

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return self._project(self._matrix.apply(self._project(rows)))

    def diagonal(self) -> np.ndarray:
        cross = self._matrix.apply(self._null.T)
        return self._matrix.diagonal() - np.sum((cross + self._project(cross)) * self._null.T, 0)

    @cached_property
    def root(self) -> np.ndarray:
        return self._project(self._matrix.root.T).T

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return self._project(self._matrix.draw(rng, size))


def projected(matrix: Matrix, null: np.ndarray) -> Matrix:
    """Return a matrix without its variance along the orthonormal columns of `null`."""
    return Projected(matrix, null) if null.size else matrix
