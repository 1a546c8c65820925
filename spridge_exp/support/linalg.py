"""LAPACK handles dense symmetric matrices here, in place where that saves a d x d copy."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import bandwidth, blas, lapack, orth
from threadpoolctl import ThreadpoolController

EPSILON = float(np.finfo(float).eps)


def row_squares(rows: np.ndarray) -> np.ndarray:
    """Return the sum of squares of each row."""
    return np.einsum("ij,ij->i", rows, rows)


def column_squares(columns: np.ndarray) -> np.ndarray:
    """Return the sum of squares of each column."""
    return np.einsum("ij,ij->j", columns, columns)


def sum_of_squares(matrix: np.ndarray) -> float:
    """Return the sum of squares of all entries, without a copy."""
    return float(np.einsum("ij,ij->", matrix, matrix))


def fortran(symmetric: np.ndarray) -> np.ndarray:
    """Return a full symmetric matrix in LAPACK's memory order, without a copy."""
    return symmetric if symmetric.flags.f_contiguous else symmetric.T


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Return the lower triangle L with L L' = matrix, whose lower triangle it may overwrite."""
    lower, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
    if failed or not np.isfinite(lower.diagonal()).all():
        raise LinAlgError("the matrix is not positive definite")
    return lower


def log_determinant(lower: np.ndarray) -> float:
    """Return ln |L L'|."""
    return 2 * float(np.log(lower.diagonal()).sum())


def solve(lower: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return (L L')^-1 right."""
    return solve_triangular(lower, solve_triangular(lower, right), transposed=True)


def solve_triangular(lower: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Return L^-1 right, or L'^-1 right if `transposed`."""
    return lapack.dtrtrs(lower, right, lower=1, trans=int(transposed))[0]


def inverse(lower: np.ndarray) -> np.ndarray:
    """Return the lower triangle of (L L')^-1, with zeros above it."""
    return lapack.dlauum(triangle_inverse(lower), lower=1, overwrite_c=1)[0]


def triangle_inverse(lower: np.ndarray) -> np.ndarray:
    """Return L^-1. At middling sizes, halving is twice as fast as OpenBLAS's own routine."""
    if not 64 < len(lower) < 1000:
        return lapack.dtrtri(lower, lower=1)[0]
    half, result = len(lower) // 2, np.zeros(lower.shape, order="F")
    first = result[:half, :half] = triangle_inverse(lower[:half, :half])
    second = result[half:, half:] = triangle_inverse(lower[half:, half:])
    below = blas.dtrmm(1, first, lower[half:, :half], side=1, lower=1)
    result[half:, :half] = blas.dtrmm(-1, second, below, lower=1, overwrite_b=1)
    return result


def times(rows: np.ndarray, root: np.ndarray, overwrite: bool = False) -> np.ndarray:
    """Return rows @ root, at half the cost if the root is an upper triangle."""
    if len(rows) > 20 and root.shape[0] == root.shape[1] > 20 and bandwidth(root)[0] == 0:
        return blas.dtrmm(1, root.T, rows.T, lower=1, overwrite_b=overwrite).T
    return rows @ root


def symmetric_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return first @ second', which must be symmetric. Blocks above the diagonal are copied."""
    count = len(first)
    if count < 150:
        return first @ second.T
    half, product = count // 2, np.empty((count, count))
    product[:half, :half] = symmetric_product(first[:half], second[:half])
    product[half:, half:] = symmetric_product(first[half:], second[half:])
    product[half:, :half] = below = first[half:] @ second[:half].T
    product[:half, half:] = below.T
    return product


def triangle_sandwich(upper: np.ndarray, symmetric: np.ndarray) -> np.ndarray:
    """Return U S U' for an upper triangle U, at a third of the cost of two products."""
    product = lapack.dsygst(fortran(symmetric), upper.T, itype=3, lower=1)[0]
    return np.where(np.tri(len(product), dtype=bool), product, product.T)


def trace_of_product(triangle: np.ndarray, symmetric: np.ndarray) -> float:
    """Return tr(S M), from the lower triangle of S (zeros above it) and the whole of M."""
    both = np.vdot(triangle.T, fortran(symmetric).T)
    return float(2 * both - triangle.diagonal() @ symmetric.diagonal())


def square_root(
    matrix: np.ndarray, diagonal: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return F with F F' = matrix and a column for each rank, and the rows that form a triangle.

    The matrix may be singular, and only its lower triangle is read. Rank is judged for each row
    against `diagonal` (the matrix's own by default), so that it does not depend on units.
    """
    scale = np.sqrt(np.maximum(matrix.diagonal() if diagonal is None else diagonal, 0))
    scale[scale == 0] = 1
    scaled = np.divide(matrix, scale[:, None], order="F")
    scaled /= scale
    tolerance = 10 * len(scaled) * EPSILON
    if not scaled.diagonal().max(initial=0) > tolerance:
        return np.zeros((len(scaled), 0)), np.zeros(0, int)
    lower, pivots, rank, _ = lapack.dpstrf(scaled, tol=tolerance, lower=1, overwrite_a=1)
    root = np.empty((len(scaled), rank))
    root[pivots - 1] = np.tril(lower[:, :rank])
    root *= scale[:, None]
    return root, pivots[:rank] - 1


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the span of some columns, whatever their units."""
    if not columns.size:
        return columns
    lengths = np.linalg.norm(columns, axis=0)
    return orth(columns / np.where(lengths > 0, lengths, 1), rcond=1e-9)


def threads_for(rows: float, columns: int) -> AbstractContextManager:
    """Return a context that gives a small problem one BLAS thread.

    On such a problem, the thread pools of NumPy and SciPy would only compete.
    """
    small = min(rows, columns) ** 2 * columns < 1e9
    return _controller().limit(limits=1, user_api="blas") if small else nullcontext()


def thread_count() -> int:
    """Return how many threads BLAS is allowed at the moment."""
    return min((pool["num_threads"] for pool in _controller().info()), default=1)


def parallel_map(work: Callable, parts: Sequence) -> list:
    """Return the result of some work on each part, on the threads that BLAS would have used."""
    count = thread_count() if len(parts) > 1 else 1
    if count < 2:
        return list(map(work, parts))
    with _controller().limit(limits=1, user_api="blas"), ThreadPoolExecutor(count) as pool:
        return list(pool.map(work, parts))


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def outer_square(lower: np.ndarray) -> np.ndarray:
    """Return the lower triangle of L L' for a triangular L, at a third of the cost of a product."""
    # LAPACK offers U U'. Reversing both axes turns a lower triangle into an upper one.
    return np.asfortranarray(lapack.dlauum(lower[::-1, ::-1])[0][::-1, ::-1])
