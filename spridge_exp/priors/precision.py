"""Solves with a sparse precision, through a banded Cholesky factor.

Ordered well, the graph of d sites in a plane has a bandwidth near sqrt(d). The factor is then
block bidiagonal, and a solve with many right-hand sides is a short chain of dense products.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spridge_exp.priors.matrices import Matrix, require_dense
from spridge_exp.support import memory

_NARROW = 32  # a band that is not worth reordering, and the least block size
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns, values


def entries(matrix: Any) -> Entries:
    """The stored entries of a sparse matrix."""
    matrix = matrix.tocsr() if sparse.issparse(matrix) else sparse.csr_array(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.tocoo().tocsr()  # adds up entries that are stored twice
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows, matrix.indices, matrix.data


class Precision(Matrix):
    """The covariance R = Q^-1, from a sparse positive definite Q."""

    def __init__(self, matrix: Any, size: int) -> None:
        self.size, self.entries = size, entries(matrix)
        self._position, (band,) = _bands(size, self.entries)
        self._band = _factor(band)
        self.log_determinant = 2 * float(np.log(self._band[0]).sum())  # of Q

    def log_determinant_slope(self, slope: Entries) -> float:
        """tr(Q^-1 slope), as a central difference of ln |Q + h slope|, which needs no inverse."""
        _, (band, change) = _bands(self.size, self.entries, slope)
        step = 1e-4
        before, after = (_factor(band + h * change)[0] for h in (-step, step))
        return float(np.log(after / before).sum()) / step

    @cached_property
    def _blocks(self) -> list[tuple[slice, np.ndarray, np.ndarray]]:
        """Each block column of L: its rows, its diagonal block's inverse, and the block below."""
        width = len(self._band) - 1
        size = max(width, _NARROW)
        # Band storage keeps L[i, j] at i + j * width. Entries outside the band are masked below.
        item = self._band.itemsize
        full = as_strided(self._band, (self.size, self.size), (item, width * item), writeable=False)
        offset = np.subtract.outer(np.arange(2 * size), np.arange(size))
        inside = (offset >= 0) & (offset <= width)
        blocks = []
        for start in range(0, self.size, size):
            column = full[start : start + 2 * size, start : start + size]
            column = np.where(inside[: column.shape[0], : column.shape[1]], column, 0)
            inverse = lapack.dtrtri(column[:size], lower=1)[0]
            blocks.append((slice(start, start + size), inverse, column[size:].copy()))
        return blocks

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """B with B' B = rows @ R @ rows', of shape (d, len(rows))."""
        if len(self._band) == 1:
            return (rows / self._band[0]).T
        solved = np.empty(rows.shape[::-1])
        solved[self._position] = rows.T
        for part, inverse, below in self._blocks:
            solved[part] = inverse @ solved[part]
            solved[part.stop : part.stop + len(below)] -= below @ solved[part]
        return solved

    def colour(self, columns: np.ndarray) -> np.ndarray:
        """Rows (L'^-1 columns)', in the order of the sites. Overwrites `columns`."""
        if len(self._band) == 1:
            return columns.T / self._band[0]
        for part, inverse, below in reversed(self._blocks):
            known = columns[part.stop : part.stop + len(below)]
            columns[part] = inverse.T @ (columns[part] - below.T @ known)
        return columns[self._position].T

    def decorrelate(self, columns: np.ndarray) -> np.ndarray:
        """B with B'B = columns' Q columns."""
        shape = (self.size, self.size)
        lower = sparse.dia_array((self._band, -np.arange(len(self._band))), shape=shape)
        return lower.T @ columns[np.argsort(self._position)]

    def apply(self, rows: np.ndarray) -> np.ndarray:
        """rows @ R."""
        return self.colour(self.whiten(rows))

    def sandwich(self, rows: np.ndarray) -> np.ndarray:
        """rows @ R @ rows'."""
        white = self.whiten(rows)
        return white.T @ white

    def diagonal(self) -> np.ndarray:
        """The variance at each site, by Takahashi's recursion over the diagonal blocks of R."""
        variances, block = np.empty(self.size), np.zeros((0, 0))
        for part, inverse, below in reversed(self._blocks):
            carry = below @ inverse[:, : below.shape[1]]
            block = inverse.T @ inverse + carry.T @ block @ carry
            variances[part] = block.diagonal()
        return variances[self._position]

    @cached_property
    def root(self) -> np.ndarray:
        """A dense F with F F' = R."""
        require_dense(self.size)
        return self.colour(np.eye(self.size)).T

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Rows from N(0, R)."""
        return self.colour(rng.standard_normal((size, self.size)).T)


class PrecisionChange(Matrix):
    """dR = -R dQ R, which a sparse change dQ in the precision makes in the covariance."""

    def __init__(self, matrix: Precision, change: Any) -> None:
        self.matrix, self.change, self.size = matrix, change, matrix.size

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return -self.matrix.apply((self.change @ self.matrix.apply(rows).T).T)

    def sandwich(self, rows: np.ndarray) -> np.ndarray:
        solved = self.matrix.apply(rows)
        return -(solved @ (self.change @ solved.T))


def _bands(size: int, *matrices: Entries) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each site's position in one narrow ordering, and the matrices in LAPACK's band storage."""
    rows, columns = (np.concatenate([matrix[k] for matrix in matrices]) for k in (0, 1))
    position = np.arange(size)
    width = int(np.abs(rows - columns).max(initial=0))
    if width > _NARROW:
        pattern = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
        reordered = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
        if (narrower := int(np.abs(reordered[rows] - reordered[columns]).max())) < width:
            position, width = reordered, narrower
    memory.require(
        8 * size * (width + 1) * (2 + 2 * len(matrices)),
        f"A precision on {size:,} sites with bandwidth {width:,}",
        "Use fewer sites, or neighbours that are all close by.",
    )
    bands = []
    for rows, columns, values in matrices:
        i, j = position[rows], position[columns]
        lower = i >= j
        band = np.bincount((i + j * width)[lower], values[lower], size * (width + 1))
        bands.append(band.reshape(size, width + 1).T)
    return position, bands


def _factor(band: np.ndarray) -> np.ndarray:
    factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
    if failed or not np.isfinite(factor[0]).all():
        raise np.linalg.LinAlgError("the prior's precision is not positive definite")
    return factor
