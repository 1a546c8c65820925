"""Solves with a sparse precision, through a banded Cholesky factor.

Ordered well, the graph of d sites in a plane has a bandwidth near sqrt(d). A solve with many
right-hand sides is then a chain of small dense products.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spridge_exp.priors.matrices import Matrix, require_dense
from spridge_exp.support import linalg, memory

_NARROW = 32  # a band that is not worth reordering
_BLOCK = 64  # sites that are solved for at once
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns, values


def entries(matrix: Any) -> Entries:
    """The stored entries of a sparse matrix."""
    matrix = matrix.tocsr() if sparse.issparse(matrix) else sparse.csr_array(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.tocoo().tocsr()  # adds up entries that are stored twice
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows, matrix.indices, matrix.data


class _Block(NamedTuple):
    """A few sites, those within the band on either side, and the parts of L between them."""

    own: slice
    before: slice
    after: slice
    inverse: np.ndarray  # of L[own, own]
    left: np.ndarray  # L[own, before]
    below: np.ndarray  # L[after, own]


class Precision(Matrix):
    """The covariance R = Q^-1, from a sparse positive definite Q."""

    def __init__(self, matrix: Any, size: int) -> None:
        """Q is factored at once, to raise if it is not definite. One that is known to be may be
        given as a function, which is called when it is first needed."""
        self._matrix, self.size = matrix, size
        _ = callable(matrix) or self._factored

    @cached_property
    def entries(self) -> Entries:
        return entries(self._matrix() if callable(self._matrix) else self._matrix)

    @cached_property
    def _factored(self) -> tuple[np.ndarray, np.ndarray]:
        position, (band,) = _bands(self.size, self.entries)
        return position, _factor(band)

    @property
    def _position(self) -> np.ndarray:
        return self._factored[0]

    @property
    def _band(self) -> np.ndarray:
        return self._factored[1]

    @property
    def log_determinant(self) -> float:
        """ln |Q|."""
        return 2 * float(np.log(self._band[0]).sum())

    def log_determinant_slope(self, slope: Entries) -> float:
        """tr(Q^-1 slope), as a central difference of ln |Q + h slope|, which needs no inverse."""
        _, (band, change) = _bands(self.size, self.entries, slope)
        step = 1e-4
        before, after = (_factor(band + h * change)[0] for h in (-step, step))
        return float(np.log(after / before).sum()) / step

    @cached_property
    def _blocks(self) -> list[_Block]:
        width, size = len(self._band) - 1, self.size
        # With zeros under the band, L[i, j] near the diagonal is at i + j * (width + _BLOCK).
        padded = np.zeros((size, width + 1 + _BLOCK))
        padded[:, : width + 1] = self._band.T
        strides = padded.itemsize, (width + _BLOCK) * padded.itemsize
        full, blocks = as_strided(padded, (size, size), strides, writeable=False), []
        for own in memory.spans(size, _BLOCK):
            before = slice(max(own.start - width, 0), own.start)
            after = slice(own.stop, min(own.stop + width, size))
            inverse = lapack.dtrtri(full[own, own], lower=1)[0]
            blocks.append(_Block(own, before, after, inverse, full[own, before], full[after, own]))
        return blocks

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self._position)

    def _forward(self, rows: np.ndarray) -> np.ndarray:
        """L^-1 rows', with the sites in the order of the band."""
        solved, blocks = np.empty(rows.shape[::-1]), self._blocks

        def solve(some: slice) -> None:
            for own, before, _, inverse, left, _ in blocks:
                rest = rows[some, self._order[own]].T - left @ solved[before, some]
                np.matmul(inverse, rest, out=solved[own, some])

        linalg.parallel_map(solve, _shares(len(rows)))
        return solved

    def _backward(self, columns: np.ndarray) -> np.ndarray:
        """L'^-1 columns, in their place."""
        blocks = self._blocks

        def solve(some: slice) -> None:
            for own, _, after, inverse, _, below in reversed(blocks):
                rest = columns[own, some] - below.T @ columns[after, some]
                np.matmul(inverse.T, rest, out=columns[own, some])

        linalg.parallel_map(solve, _shares(columns.shape[1]))
        return columns

    def _colour(self, columns: np.ndarray) -> np.ndarray:
        """Rows (L'^-1 columns)', in the order of the sites. It may overwrite `columns`."""
        if len(self._band) == 1:
            return columns.T / self._band[0]
        return self._backward(np.ascontiguousarray(columns))[self._position].T

    def decorrelate(self, columns: np.ndarray) -> np.ndarray:
        """B with B'B = columns' Q columns."""
        shape = (self.size, self.size)
        lower = sparse.dia_array((self._band, -np.arange(len(self._band))), shape=shape)
        return lower.T @ columns[self._order]

    def apply(self, rows: np.ndarray) -> np.ndarray:
        """rows @ R."""
        if len(self._band) == 1:
            return rows / self._band[0] ** 2
        return self._colour(self._forward(rows))

    def sandwich(self, rows: np.ndarray) -> np.ndarray:
        """rows @ R @ rows'."""
        white = (rows / self._band[0]).T if len(self._band) == 1 else self._forward(rows)
        return white.T @ white

    def change_of_sandwich(self, rows: np.ndarray, change: Any) -> np.ndarray:
        """-rows @ R dQ R @ rows'."""
        solved = self._backward(self._forward(rows))
        change = change[self._order][:, self._order]
        total = np.zeros((len(rows), len(rows)))
        for part in memory.spans(self.size, 3000):  # their lower triangles add up to the whole's
            total -= linalg.symmetric_product(solved[part].T, (change[part] @ solved).T)
        return np.tril(total) + np.tril(total, -1).T

    def diagonal(self) -> np.ndarray:
        """The variance at each site, by Takahashi's recursion along the band of R."""
        variances, known = np.empty(self.size), np.zeros((0, 0))
        for own, _, _, inverse, _, below in reversed(self._blocks):
            carry, known = below @ inverse, known[: len(below), : len(below)]
            cross = -known @ carry
            block = inverse.T @ inverse - carry.T @ cross
            variances[own], known = block.diagonal(), np.block([[block, cross.T], [cross, known]])
        return variances[self._position]

    @cached_property
    def root(self) -> np.ndarray:
        """A dense F with F F' = R."""
        require_dense(self.size)
        return self._colour(np.eye(self.size)).T

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Rows from N(0, R)."""
        return self._colour(rng.standard_normal((size, self.size)).T)


class PrecisionChange(Matrix):
    """dR = -R dQ R, which a sparse change dQ in the precision makes in the covariance."""

    def __init__(self, matrix: Precision, change: Callable[[], Any]) -> None:
        self.matrix, self._change, self.size = matrix, change, matrix.size

    @cached_property
    def change(self) -> Any:
        return self._change()

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return -self.matrix.apply((self.change @ self.matrix.apply(rows).T).T)

    def sandwich(self, rows: np.ndarray) -> np.ndarray:
        return self.matrix.change_of_sandwich(rows, self.change)


def _shares(count: int) -> list[slice]:
    """Of some right-hand sides, which are solved side by side."""
    threads = min(linalg.thread_count(), count // 128) if count >= 256 else 1
    return memory.spans(count, -(-count // threads) or 1)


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
    with linalg.threads_for(len(band), len(band)) if len(band) > _BLOCK else nullcontext():
        factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
    if failed or not np.isfinite(factor[0]).all():
        raise np.linalg.LinAlgError("the prior's precision is not positive definite")
    return factor
