"""A sparse precision is solved through its banded Cholesky factor, and pinned if it is singular.

Once it is well ordered, the graph of d sites in a plane has a bandwidth near sqrt(d). A solve with
many right-hand sides is then a chain of small dense products.

An intrinsic prior has a singular precision Q. Adding to the diagonal of Q, at as many sites as it
has null directions, gives a proper prior that differs along those directions alone. These additions
are the pins. Once the null directions have a flat prior, both priors have the same posterior and
the same evidence, whatever was added.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.linalg import lapack, qr
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spridge_exp.priors.matrices import Matrix, require_dense
from spridge_exp.support import linalg, memory

_NARROW = 32  # a band that is not worth reordering
_BLOCK = 64  # sites that are solved for at once
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns, values

# These are eigenvalues of Q, scaled to a unit diagonal. Rounding its entries once moves them by
# less than the first, and the second is clear of that. Entries that took many steps to compute may
# reach the third.
_ZERO, _CLEAR, _SUSPECT = 4 * linalg.EPSILON, 100 * linalg.EPSILON, 1e-13


def entries(matrix: Any) -> Entries:
    """Return the stored entries of a sparse matrix."""
    matrix = matrix.tocsr() if sparse.issparse(matrix) else sparse.csr_array(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.tocoo().tocsr()  # adds up entries that are stored twice
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows, matrix.indices, matrix.data


class _BandBlock(NamedTuple):
    """This holds a few sites, those within the band on either side, and their parts of L."""

    own: slice
    before: slice
    after: slice
    inverse: np.ndarray  # of L[own, own]
    left: np.ndarray  # L[own, before]
    below: np.ndarray  # L[after, own]


class Precision(Matrix):
    """This is the covariance R = Q^-1 of a sparse positive definite precision Q = L L'."""

    def __init__(self, matrix: Any, size: int) -> None:
        """Factor Q at once, so as to raise if it is not definite.

        A Q that is known to be definite may be given as a function, which is called on first use.
        """
        self._matrix, self.size = matrix, size
        if not callable(matrix):
            _ = self._factored

    @cached_property
    def entries(self) -> Entries:
        """Return the stored entries of Q."""
        return entries(self._matrix() if callable(self._matrix) else self._matrix)

    @cached_property
    def _factored(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each site's position in the band's ordering, and L in band storage."""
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
        """Return ln |Q|."""
        return 2 * float(np.log(self._band[0]).sum())

    def log_determinant_derivative(self, direction: Entries) -> float:
        """Return tr(Q^-1 dQ) as a central difference of ln |Q + h dQ|, which needs no inverse."""
        _, (band, change) = _bands(self.size, self.entries, direction)
        step = 1e-4
        before, after = (_factor(band + h * change)[0] for h in (-step, step))
        return float(np.log(after / before).sum()) / step

    @cached_property
    def _blocks(self) -> list[_BandBlock]:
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
            blocks.append(
                _BandBlock(own, before, after, inverse, full[own, before], full[after, own])
            )
        return blocks

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self._position)

    def _forward(self, rows: np.ndarray) -> np.ndarray:
        """Return L^-1 rows', with the sites in the order of the band."""
        solved, blocks = np.empty(rows.shape[::-1]), self._blocks

        def solve(some: slice) -> None:
            for own, before, _, inverse, left, _ in blocks:
                rest = rows[some, self._order[own]].T - left @ solved[before, some]
                np.matmul(inverse, rest, out=solved[own, some])

        linalg.parallel_map(solve, _shares(len(rows)))
        return solved

    def _backward(self, columns: np.ndarray) -> np.ndarray:
        """Return L'^-1 columns, which overwrites them."""
        blocks = self._blocks

        def solve(some: slice) -> None:
            for own, _, after, inverse, _, below in reversed(blocks):
                rest = columns[own, some] - below.T @ columns[after, some]
                np.matmul(inverse.T, rest, out=columns[own, some])

        linalg.parallel_map(solve, _shares(columns.shape[1]))
        return columns

    def _colour(self, columns: np.ndarray) -> np.ndarray:
        """Return (L'^-1 columns)' in the order of the sites. It may overwrite `columns`."""
        if len(self._band) == 1:
            return columns.T / self._band[0]
        return self._backward(np.ascontiguousarray(columns))[self._position].T

    def decorrelate(self, columns: np.ndarray) -> np.ndarray:
        """Return B with B'B = columns' Q columns."""
        shape = (self.size, self.size)
        lower = sparse.dia_array((self._band, -np.arange(len(self._band))), shape=shape)
        return lower.T @ columns[self._order]

    def apply(self, rows: np.ndarray) -> np.ndarray:
        if len(self._band) == 1:
            return rows / self._band[0] ** 2
        return self._colour(self._forward(rows))

    def sandwich(self, rows: np.ndarray) -> np.ndarray:
        white = (rows / self._band[0]).T if len(self._band) == 1 else self._forward(rows)
        return white.T @ white

    def change_of_sandwich(self, rows: np.ndarray, change: Any) -> np.ndarray:
        """Return -rows @ R dQ R @ rows', for a sparse change dQ in the precision."""
        solved = self._backward(self._forward(rows))
        change = change[self._order][:, self._order]
        total = np.zeros((len(rows), len(rows)))
        for part in memory.spans(self.size, 3000):  # their lower triangles add up to the whole's
            total -= linalg.symmetric_product(solved[part].T, (change[part] @ solved).T)
        return np.tril(total) + np.tril(total, -1).T

    def diagonal(self) -> np.ndarray:
        """Return the variance at each site, by Takahashi's recursion along the band of R."""
        variances, known = np.empty(self.size), np.zeros((0, 0))
        for own, _, _, inverse, _, below in reversed(self._blocks):
            carry, known = below @ inverse, known[: len(below), : len(below)]
            cross = -known @ carry
            block = inverse.T @ inverse - carry.T @ cross
            variances[own], known = block.diagonal(), np.block([[block, cross.T], [cross, known]])
        return variances[self._position]

    @cached_property
    def root(self) -> np.ndarray:
        require_dense(self.size)
        return self._colour(np.eye(self.size)).T

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return self._colour(rng.standard_normal((size, self.size)).T)


class PrecisionChange(Matrix):
    """A sparse change dQ in the precision makes this change dR = -R dQ R in the covariance."""

    def __init__(self, matrix: Precision, change: Callable[[], Any]) -> None:
        self.matrix, self._change, self.size = matrix, change, matrix.size

    @cached_property
    def change(self) -> Any:
        """Return dQ."""
        return self._change()

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return -self.matrix.apply((self.change @ self.matrix.apply(rows).T).T)

    def sandwich(self, rows: np.ndarray) -> np.ndarray:
        return self.matrix.change_of_sandwich(rows, self.change)


def _shares(count: int) -> list[slice]:
    """Divide some right-hand sides among the threads."""
    threads = min(linalg.thread_count(), count // 128) if count >= 256 else 1
    return memory.spans(count, -(-count // threads) or 1)


def _bands(size: int, *matrices: Entries) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return each site's position in one narrow ordering, and the matrices in band storage."""
    rows, columns = (np.concatenate([matrix[k] for matrix in matrices]) for k in (0, 1))
    position = np.arange(size)
    width = int(np.abs(rows - columns).max(initial=0))
    if width > _NARROW:
        pattern = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
        reordered = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
        narrower = int(np.abs(reordered[rows] - reordered[columns]).max())
        if narrower < width:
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
    """Return the Cholesky factor of a matrix in band storage, which it may overwrite."""
    with linalg.threads_for(len(band), len(band)) if len(band) > _BLOCK else nullcontext():
        factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
    if failed or not np.isfinite(factor[0]).all():
        raise LinAlgError("the prior's precision is not positive definite")
    return factor


def find_null_space(precision: Any, name: str) -> np.ndarray:
    """Return orthonormal columns N with Q N = 0. An error calls the precision `name`.

    There are no such columns unless Q is singular and positive semidefinite.
    """
    d, (rows, columns, values) = precision.shape[0], entries(precision)
    diagonal = np.bincount(rows, np.where(rows == columns, values, 0), d)
    none = np.zeros((d, 0))
    if (np.bincount(rows, np.abs(values), d) < (2 - 1e-9) * diagonal).all():
        return none  # diagonally dominant, which spares most priors a factorisation
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    unit = sparse.csr_array((scale[rows] * values * scale[columns], (rows, columns)), (d, d))
    if _shifted(unit, -_SUSPECT):
        return none
    inverse = _shifted(unit, _CLEAR / 4) or _shifted(unit, _SUSPECT)
    if not inverse:
        return none
    count, rng = 4, np.random.default_rng(0)
    while True:  # inverse iteration, on more vectors until some are left over
        vectors = rng.standard_normal((d, min(count, d)))
        for _ in range(8):
            vectors = np.linalg.qr(inverse.apply(vectors.T).T)[0]
        sizes, rotation = np.linalg.eigh(vectors.T @ (unit @ vectors))
        if count >= d or np.sum(sizes > _SUSPECT) >= count / 2:
            break
        count *= 4
    stands_apart = not ((sizes > _SUSPECT) & (sizes < 1e4 * _SUSPECT)).any()
    is_null = sizes < (_SUSPECT if stands_apart else _ZERO)
    if is_null.any() and (sizes[~is_null] < _CLEAR).any():
        raise ValueError(
            f"{name} is singular, and on {d:,} sites rounding hides how many of its eigenvalues "
            "are zero. Use fewer sites, or differences of a lower order."
        )
    return linalg.orthonormal(scale[:, None] * (vectors @ rotation[:, is_null]))


def _shifted(matrix: sparse.csr_array, shift: float) -> Precision | None:
    """Return the inverse of matrix + shift * I, or None if that is not positive definite."""
    try:
        return Precision(matrix + shift * sparse.eye_array(matrix.shape[0]), matrix.shape[0])
    except LinAlgError:
        return None


def annihilates(precision: Any, null: np.ndarray) -> bool:
    """Return whether Q N = 0, to rounding."""
    return bool(np.abs(precision @ null).max() <= 1e-9 * (abs(precision) @ np.abs(null)).max())


def pins(precision: Any, null: np.ndarray) -> sparse.csr_array:
    """Return the pins, which repeat Q's diagonal where the null directions differ most."""
    at = qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
    diagonal = precision.diagonal()
    weights = np.where(diagonal[at] > 0, diagonal[at], diagonal.max() or 1)
    return sparse.csr_array((weights, (at, at)), precision.shape)
