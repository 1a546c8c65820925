"""The kernel term is a Gaussian process over the rows of X, written as further columns.

The prior covariance Sigma says which differences between two rows matter. So the distance from x
to z is r = sqrt((x - z)' Sigma (x - z)), and their correlation is Matérn's with smoothness 5/2:

    k(x, z) = (1 + h + h^2 / 3) exp(-h),    h = sqrt(5) r / length.

Some training rows P are pivots, with k(P, P) = L L'. The columns k(x, P) L'^-1, with independent
coefficients, give that correlation exactly wherever x or z is a pivot. Of the variance at any
other row they leave a remainder, which is added to the uncertainty of its prediction. The same
holds for the uncertainty of the mean slope.
"""

from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Self

import numpy as np
from scipy.linalg import blas, lapack

from spridge_exp.inference.statistics import chosen_rows, row_blocks
from spridge_exp.priors.matrices import Columns, Matrix, compact
from spridge_exp.support import memory
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.linalg import row_squares, symmetric_product

KERNEL = "kernel"  # the name of the term, which begins the names of its parameters
VARIANCE, LENGTH = f"{KERNEL}.variance", f"{KERNEL}.length"
# A row is no pivot if the others leave less than this share of its variance, which is rounding.
_LEAST_PIVOT = 1e-11


def correlation(h: np.ndarray) -> np.ndarray:
    """Return k at the scaled distances h."""
    return (1 + h + h * h / 3) * _decay(h)


def steepness(h: np.ndarray) -> np.ndarray:
    """Return -k'(h) / h, which gives the derivatives of k in the length and in a row."""
    return (1 + h) * _decay(h) / 3


def _decay(h: np.ndarray) -> np.ndarray:
    return np.exp(-np.minimum(h, 200))  # negligible beyond, and underflow is slow


def _distances(products: np.ndarray, row_norms: np.ndarray, column_norms: np.ndarray) -> np.ndarray:
    """Return the distances between two sets of rows, from their products and squared norms."""
    squares = row_norms[:, None] - 2 * products
    squares += column_norms
    return np.sqrt(squares.clip(0, out=squares), out=squares)


@dataclass(frozen=True, eq=False)
class Metric:
    """A metric measures rows of X by a prior's matrix R, which covers the penalised columns."""

    matrix: Matrix
    penalized: Columns
    centre: np.ndarray  # near the rows, so that their products lose no digits to their mean

    @classmethod
    def of(cls, matrix: Matrix, unpenalized: list[int], centre: np.ndarray) -> Self:
        """Return the metric for an X in which some further columns are unpenalised."""
        penalized = np.delete(np.arange(matrix.size + len(unpenalized)), unpenalized)
        return cls(matrix, compact(penalized), centre)

    def centred(self, X: np.ndarray) -> np.ndarray:
        """Return the penalised columns of some rows, measured from the centre."""
        return X[:, self.penalized] - self.centre

    def among(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return R x for each centred row x, and the distances between the rows."""
        centred = self.centred(X)
        applied = self.matrix.apply(centred)
        products = symmetric_product(applied, centred)
        return applied, _distances(products, products.diagonal(), products.diagonal())


@dataclass(frozen=True, eq=False)
class KernelTerm:
    """A kernel term turns rows of X into m further columns."""

    metric: Metric
    unit: float  # the distance r at which h is 1
    pivots: np.ndarray  # (m, penalised columns): R p for each centred pivot p
    pivot_norms: np.ndarray  # (m,)
    lower: np.ndarray  # (m, m): L
    # On average over the training rows, the columns have these slopes, and these values less
    # what the slopes give.
    slopes: np.ndarray  # (columns of X, m)
    offsets: np.ndarray  # (m,)
    slope_remainder: np.ndarray  # (columns of X,): the prior variance that those slopes leave out

    @classmethod
    def on_pivots(cls, metric: Metric, unit: float, candidates: np.ndarray) -> Self:
        """Choose each pivot as the candidate row that the earlier ones explain least.

        What depends on the other training rows stays zero until it has been found.
        """
        applied, apart = metric.among(candidates)
        whole, norms = (
            correlation(apart / unit),
            np.sum(applied * metric.centred(candidates), axis=1),
        )
        lower, order, rank, _ = lapack.dpstrf(whole.T, tol=_LEAST_PIVOT, lower=1, overwrite_a=1)
        count = min(rank, LIMITS.pivots)
        chosen, lower = order[:count] - 1, np.asfortranarray(np.tril(lower[:count, :count]))
        d = candidates.shape[1]
        unknown = np.zeros((d, count)), np.zeros(count), np.zeros(d)
        return cls(metric, unit, applied[chosen], norms[chosen], lower, *unknown)

    def with_slope_remainder(self, X: np.ndarray, weight: np.ndarray) -> Self:
        """Return the term with what its columns leave of the variance of the mean slope over X.

        The slopes of the process at x and z have, with g = R (x - z) / unit^2, the covariance

            steepness(h) R / unit^2 - exp(-h) g g' / 3.
        """
        shares, (applied, apart) = weight / weight.sum(), self.metric.among(X)
        h, g = apart / self.unit, applied / self.unit**2
        pairs = _decay(h) * np.outer(shares, shares) / 3
        whole = shares @ steepness(h) @ shares * self.metric.matrix.diagonal() / self.unit**2
        whole -= 2 * (pairs.sum(axis=1) @ g**2 - np.sum(g * (pairs @ g), axis=0))
        remainder = -row_squares(ExpandedRows(self, X).averaged(weight).slopes)
        remainder[self.metric.penalized] += whole
        return replace(self, slope_remainder=remainder.clip(0))

    def draw_slope_remainder(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Return rows that have the variances `slope_remainder`, and the prior's correlation."""
        matrix, penalized = self.metric.matrix, self.metric.penalized
        draws = np.zeros((size, len(self.slopes)))
        draws[:, penalized] = matrix.draw(rng, size) / np.sqrt(matrix.diagonal().clip(1e-300))
        return draws * np.sqrt(self.slope_remainder)

    def scaled_distances(self, X: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """Return h from each row to each pivot."""
        products = self.metric.centred(X) @ self.pivots.T
        return _distances(products, norms, self.pivot_norms) / self.unit

    def whitened(self, values: np.ndarray) -> np.ndarray:
        """Return values @ L'^-1, which turns a column for each pivot into the term's columns."""
        return blas.dtrsm(1, self.lower, values.T, lower=1).T

    def remainder(self, expanded: np.ndarray) -> np.ndarray:
        """Return the share of each row's prior variance that the term's columns leave out."""
        return np.maximum(1 - row_squares(expanded[:, len(self.slopes) :]), 0)


class ExpandedRows:
    """This lazy array is X with the columns of a kernel term after its own.

    Only a slice of rows is ever computed, so the memory does not grow with the rows.
    """

    chunks = None  # the mark of a lazy array

    def __init__(self, kernel: KernelTerm, X: Any) -> None:
        self.kernel, self.X = kernel, X
        self.shape = X.shape[0], sum(kernel.slopes.shape)
        blocks = (kernel.metric.centred(block) for _, block in row_blocks(X))
        self._norms = np.concatenate([kernel.metric.matrix.squared_norms(each) for each in blocks])

    def __getitem__(self, rows: slice) -> np.ndarray:
        X = np.asarray(self.X[rows], dtype=float)
        h = self.kernel.scaled_distances(X, self._norms[rows])
        return np.hstack([X, self.kernel.whitened(correlation(h))])

    def held(self) -> Any:
        """Return the array itself if it is small, so that it is not computed at every reading."""
        is_small = 8 * self.shape[0] * self.shape[1] <= LIMITS.statistics_block_bytes
        return self[:] if is_small else self

    def averaged(self, weight: np.ndarray) -> KernelTerm:
        """Return the kernel term with its mean slopes and offsets over the rows that have weight.

        The slope of k(x, p) in x is -steepness(h) R (x - p) / unit^2.
        """
        kernel, metric, shares = self.kernel, self.kernel.metric, weight / weight.sum()
        count, d = kernel.pivots.shape
        pulls, totals, means = np.zeros((count, d)), np.zeros(count), np.zeros(count)
        mean_row = np.zeros(len(kernel.slopes))
        size = max(1, int(LIMITS.statistics_block_bytes / 8 / self.shape[1]))
        used = np.flatnonzero(weight)
        blocks = (chosen_rows(self.X, used[span]) for span in memory.spans(len(used), size))
        for rows, X in chain.from_iterable(blocks):
            h = kernel.scaled_distances(X, self._norms[rows])
            weighted = shares[rows, None] * steepness(h)
            pulls += weighted.T @ metric.centred(X)
            totals += weighted.sum(axis=0)
            means += shares[rows] @ correlation(h)
            mean_row += shares[rows] @ X
        gradients = totals[:, None] * kernel.pivots - metric.matrix.apply(pulls)
        slopes = np.zeros(kernel.slopes.shape)
        slopes[metric.penalized] = kernel.whitened(gradients.T / kernel.unit**2)
        offsets = kernel.whitened(means[None])[0] - mean_row @ slopes
        return replace(kernel, slopes=slopes, offsets=offsets)
