"""Sufficient statistics summarise X and y, and add up over row blocks, folds and machines."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import blas, qr

from spridge_exp.support import linalg, memory
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.types import Arrays, Log

# The key under which each field of `Statistics` is stored. The keys belong to the file format.
_STORED_FIELDS = {
    "n": "n",
    "_mean": "_mean",
    "_scatter": "_scatter",
    "_squared": "_squared",
    "_weight_range": "_weight_range",
}
# Beyond this ratio of weights, a sum of squares would round the light rows away.
_WIDE_WEIGHTS = 1e6


@dataclass(frozen=True, eq=False, repr=False)
class Statistics:
    """Sufficient statistics hold all that a Gaussian fit needs of X and y.

    Build them with `from_arrays` or `from_blocks`, add those of different rows with `+`, and pass
    the result to `SpatialRidge.fit_statistics`. Their size does not grow beyond (d + 1) x (d + 1)
    numbers, however many rows they summarise.

    Attributes
    ----------
    n : float
        The number of rows, or their total weight if they are weighted.
    n_features : int
        The number d of columns of X.

    Notes
    -----
    They hold the mean of [X y] and the scatter S about that mean, in float64. While there are
    few rows, S is kept as rows R with R'R = S.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import SpatialRidge, Statistics
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 5))
    >>> y = X.sum(axis=1) + rng.normal(size=100)
    >>> both = Statistics.from_arrays(X[:60], y[:60]) + Statistics.from_arrays(X[60:], y[60:])
    >>> both
    <Statistics of 100 rows and 5 columns>
    >>> SpatialRidge("diagonal").fit_statistics(both).coef_.shape
    (5,)
    """

    n: float
    _mean: np.ndarray
    _scatter: np.ndarray  # R, or the lower triangle of S
    _squared: bool
    _weight_range: tuple[float, float]

    @classmethod
    def from_arrays(
        cls, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> "Statistics":
        """Summarise X and y, reading X in blocks of rows.

        Parameters
        ----------
        X : array-like of shape (n, d)
            The predictors. A memory map, or a Dask or xarray array, is never read whole.
        y : array-like of shape (n,)
            The target.
        sample_weight : float or array-like of shape (n,), optional
            How many times each row counts. No weight may be negative.

        Returns
        -------
        Statistics
            The statistics of the n rows.

        Raises
        ------
        ValueError
            If the shapes disagree, a value is not finite, or no row has a positive weight.

        Examples
        --------
        >>> from spridge_exp import Statistics
        >>> Statistics.from_arrays([[0, 1], [1, 0], [2, 2]], [1, 2, 3], sample_weight=[1, 1, 2])
        <Statistics of 4 rows and 2 columns>
        """
        return cls.from_blocks([(X, y, sample_weight)])

    @classmethod
    def from_blocks(cls, blocks: Iterable[tuple]) -> "Statistics":
        """Summarise a stream of row blocks, holding one block in memory at a time.

        Parameters
        ----------
        blocks : iterable of tuple
            Each item is (X, y) or (X, y, sample_weight), as `from_arrays` takes them. Every X has
            the same d columns.

        Returns
        -------
        Statistics
            The statistics of the rows of all blocks.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import Statistics
        >>> rng = np.random.default_rng(0)
        >>> Statistics.from_blocks((rng.random((50, 3)), rng.random(50)) for _ in range(4))
        <Statistics of 200 rows and 3 columns>
        """
        return accumulate(blocks)

    @classmethod
    def _centred(cls, X: np.ndarray, y: np.ndarray, weight: np.ndarray, first: int) -> Self | None:
        """Summarise one block that begins at row `first`, or return None if it has no weight."""
        check_finite("y", y, first)
        check_finite("sample_weight", weight, first)
        negative = weight < 0
        if negative.any():
            raise ValueError(f"sample_weight is negative in row {first + negative.argmax()}.")
        rows = np.empty((len(y), X.shape[1] + 1))
        rows[:, :-1], rows[:, -1] = X, y
        n = float(weight.sum())
        with np.errstate(invalid="ignore", over="ignore"):
            mean = np.einsum("i,ij->j", weight / (n or 1), rows)
        if not np.isfinite(mean).all():
            check_finite("X", rows[:, :-1], first)
        if n == 0:
            return None
        if not weight.all():
            rows, weight = rows[weight > 0], weight[weight > 0]
        # A constant column must centre to exact zeros, or rounding would count as a signal.
        alike = np.flatnonzero((rows[0] == rows[-1]) & np.isclose(rows[0], mean, 1e-9, 0))
        constant = alike[(rows[:, alike] == rows[0, alike]).all(axis=0)]
        mean[constant] = rows[0, constant]
        rows -= mean
        if (weight != 1).any():
            rows *= np.sqrt(weight)[:, None]
        return cls(n, mean, rows, False, (float(weight.min()), float(weight.max())))

    @property
    def n_features(self) -> int:
        """Return the number of columns of X."""
        return len(self._mean) - 1

    def __repr__(self) -> str:
        return f"<Statistics of {self.n:g} rows and {self.n_features} columns>"

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, Statistics):
            return NotImplemented
        return self._merged(other, overwrite=False)

    def _merged(self, other: Self, overwrite: bool) -> Self:
        """Return the statistics of both sets of rows. `overwrite` allows reuse of our scatter.

        The scatter of a union is the sum of both scatters, and of one row for the gap between their
        means.
        """
        if other.n_features != self.n_features:
            raise ValueError(
                f"Cannot add rows of {other.n_features} columns to rows of {self.n_features}."
            )
        n, gap = self.n + other.n, other._mean - self._mean
        weights = (*self._weight_range, *other._weight_range)
        mean = self._mean + gap * (other.n / n)
        union = replace(self, n=n, _mean=mean, _weight_range=(min(weights), max(weights)))
        link = np.sqrt(self.n * other.n / n) * gap[None]
        return union._adding([(other._scatter, other._squared), (link, False)], overwrite)

    def _adding(self, terms: list[tuple[np.ndarray, bool]], overwrite: bool = False) -> Self:
        """Return these statistics with more terms in the scatter, in its most compact form.

        Each term is an array, with a flag that says whether it is a square or still rows.
        """
        terms = [(self._scatter, self._squared), *terms]
        size, count = len(self._mean), sum(len(term) for term, _ in terms)
        few = count < size
        memory.require(
            8 * size * min(count, size),
            f"Summarising {self.n_features:,} columns",
            "Use fewer sites or fewer rows.",
        )
        if few or self._weight_range[1] > _WIDE_WEIGHTS * self._weight_range[0]:
            blocks = [linalg.square_root(term)[0].T if square else term for term, square in terms]
            rows = blocks[0] if len(blocks) == 1 else np.vstack(blocks)
            if len(rows) > size:  # QR keeps light rows accurate if the heavy ones come first
                heavy_first = np.argsort(-np.abs(rows).max(axis=1))
                upper, order = qr(rows[heavy_first], mode="r", pivoting=True)
                rows = upper[:size, np.argsort(order)]
            return replace(self, _scatter=rows, _squared=False)
        if self._squared and (overwrite or len(terms) == 1):
            total = terms.pop(0)[0]
        else:
            total = np.zeros((size, size), order="F")
        for term, square in terms:
            if square:
                total += term
            else:
                total = blas.dsyrk(1.0, term.T, 1.0, total, lower=1, overwrite_c=1)
        return replace(self, _scatter=total, _squared=True)


def accumulate(
    blocks: Iterable[tuple],
    report: Log = lambda message: None,
    keeps_light_rows: bool = True,
) -> Statistics:
    """Do what `Statistics.from_blocks` does, and report the progress after each piece.

    Without `keeps_light_rows`, rows of very little weight may be lost to rounding. That is harmless
    if the weights are precisions, as such rows then say nothing.
    """
    total, seen = None, 0
    for X, y, weight in (piece for block in blocks for piece in _pieces(*block)):
        part = Statistics._centred(X, y, weight, seen)
        if part is not None:
            if not keeps_light_rows:
                part = replace(part, _weight_range=(1, 1))
            total = part if total is None else total._merged(part, overwrite=True)
        seen += len(y)
        report(f"read {seen:,} rows")
    if total is None:
        raise ValueError("There are no rows to fit, or every sample_weight is zero.")
    return total._adding([])


def pooled(
    levels: list[tuple[float, Statistics]], differences: list[tuple[float, Statistics]]
) -> Statistics:
    """Return the statistics of several sets of rows, where each set has a factor on its weights.

    The `differences` are between two rows, so they have no intercept, and add to the scatter alone.
    """
    counts = np.array([factor * each.n for factor, each in levels])
    means = np.array([each._mean for _, each in levels])
    mean = means[0] + counts @ (means - means[0]) / counts.sum()  # a constant column stays exact
    links = [np.sqrt(factor * each.n) * each._mean for factor, each in differences]
    between = np.vstack([np.sqrt(counts)[:, None] * (means - mean), *links])
    within = [
        (each._scatter * (factor if each._squared else factor**0.5), each._squared)
        for factor, each in levels + differences
    ]
    return Statistics(counts.sum(), mean, between, False, (1, 1))._adding(within)


def remainder(whole: Statistics, part: Statistics) -> Statistics | None:
    """Return the statistics of the rows of `whole` that are not in `part`.

    The result is None unless `part` is a few rows, and leaves most of every column's variance.
    Otherwise the subtraction would lose digits.
    """
    if not whole._squared or part._squared or part.n > whole.n / 2:
        return None
    n, gap = whole.n - part.n, part._mean - whole._mean
    rows = np.vstack([part._scatter, np.sqrt(whole.n * part.n / n) * gap])
    scatter = blas.dsyrk(-1.0, rows.T, 1.0, whole._scatter, lower=1)
    if (scatter.diagonal() < whole._scatter.diagonal() / 2).any():
        return None
    return replace(whole, n=n, _mean=whole._mean - gap * (part.n / n), _scatter=scatter)


def stored_shape(statistics: Statistics) -> tuple[int, ...]:
    """Return the shape of the scatter as it is kept, which decides the cost of work on it."""
    return statistics._scatter.shape


def mean_row(statistics: Statistics) -> np.ndarray:
    """Return the weighted mean of each column of X, and then that of y."""
    return statistics._mean


def pack(statistics: Statistics) -> Arrays:
    """Return the arrays that a model file or the feature cache stores, by their keys."""
    return {key: np.asarray(getattr(statistics, name)) for name, key in _STORED_FIELDS.items()}


def unpack(arrays: Arrays) -> Statistics:
    """Return the statistics that `pack` stored."""
    n, mean, scatter, squared, weight_range = (arrays[key] for key in _STORED_FIELDS.values())
    return Statistics(float(n), mean, scatter, bool(squared), tuple(weight_range.tolist()))


def row_blocks(X: Any) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield X in blocks of bounded size, each with its slice. Only a block is ever in memory."""
    for rows in memory.spans(X.shape[0], _block_rows(X)):
        yield rows, unmasked("X", X[rows], rows.start)


def chosen_rows(X: Any, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield some ascending rows of X in blocks, each with its indices. X is only sliced."""
    for at in np.split(rows, np.flatnonzero(np.diff(rows // _block_rows(X))) + 1):
        block = np.asarray(X[at[0] : at[-1] + 1])
        yield at, (block if len(block) == len(at) else block[at - at[0]]).astype(float, copy=False)


def read_rows(X: Any, rows: np.ndarray) -> np.ndarray:
    """Return some ascending rows of X as one array."""
    return np.vstack([block for _, block in chosen_rows(X, rows)])


def _block_rows(X: Any) -> int:
    return max(1, int(LIMITS.statistics_block_bytes / 8 / max(X.shape[1], 1)))


def is_lazy(X: Any) -> bool:
    """Return whether X is a Dask, xarray, Zarr or HDF5 array, which must not be read whole."""
    return hasattr(X, "chunks") and hasattr(X, "shape")


def _pieces(
    X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Check the shapes of one block, and yield its X, y and weights in pieces of bounded size."""
    X, y = X if is_lazy(X) else unmasked("X", X), np.asarray(unmasked("y", y), dtype=float)
    if len(X.shape) != 2 or y.shape != X.shape[:1]:
        raise ValueError(f"X must have shape (n, d) and y (n,), not {X.shape} and {y.shape}.")
    weight = unmasked("sample_weight", 1 if sample_weight is None else sample_weight).astype(float)
    if weight.shape not in ((), y.shape):
        raise ValueError(f"sample_weight has shape {weight.shape}, and y has {y.shape}.")
    # The rows of a wide X are all kept, so joining its blocks would only copy them again.
    is_wide = not is_lazy(X) and _block_rows(X) < len(X) < X.shape[1]
    is_whole = is_wide and 16 * X.size < memory.available()
    for rows, block in [(slice(None), X)] if is_whole else row_blocks(X):
        yield block, y[rows], np.broadcast_to(weight, y.shape)[rows]


def loaded(values: Any) -> Any:
    """Read a Dask array or a netCDF4 variable with its mask. Anything else is returned as it is."""
    if hasattr(values, "dask"):
        return values.compute()
    return values[:] if hasattr(values, "set_auto_mask") else values


def unmasked(name: str, values: Any, first: int = 0) -> np.ndarray:
    """Return values as a plain array, or refuse a masked one. The rows begin at `first`.

    netCDF4 returns masked arrays, and NumPy would uncover the fill values beneath the mask.
    """
    if type(values) is np.ndarray:
        return values
    values = np.ma.asarray(loaded(values))
    if np.ma.is_masked(values):
        place = np.argwhere(np.atleast_1d(values.mask))[0]
        column = f", column {place[1]}" if values.ndim == 2 else ""
        raise ValueError(
            f"{name} is masked in row {first + place[0]}{column}, counting from 0. Fill its gaps, "
            "or leave out the rows or the columns that have them."
        )
    return np.asarray(values)


def check_finite(name: str, values: np.ndarray, first: int) -> None:
    """Raise an error that says where the first NaN or infinity is. The rows begin at `first`."""
    finite = np.isfinite(values)
    if not finite.all():
        place = np.unravel_index(finite.argmin(), values.shape)
        what = "NaN" if np.isnan(values[place]) else "infinity"
        column = f", column {place[1]}" if values.ndim == 2 else ""
        raise ValueError(f"{name} holds {what} in row {first + place[0]}{column}, counting from 0.")
