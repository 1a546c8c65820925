"""Reduce a regression to its smallest equivalent: no flat-prior columns, and full row rank.

With Z the intercept and the unpenalised columns, and P the projection that removes them,

    |P (y - X beta)|^2 = residual + |response - root @ beta|^2      for every beta.

Integrating out the flat prior on Z (REML) leaves a regression with `dof` = n - rank(Z) rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from spridge_exp.inference.statistics import Statistics
from spridge_exp.support import linalg

_WELL_CONDITIONED = 1e-11  # the least eigenvalue of X'X, as a share of its trace


@dataclass(frozen=True, eq=False)
class Flat:
    """The least-squares fit of the other columns and y on Z, which gives Z's coefficients."""

    columns: np.ndarray  # of X that are unpenalised
    centre: np.ndarray  # the mean of [X y], or zeros without an intercept
    intercept_variance: float  # of the fit at the centre, over the noise variance
    slopes: np.ndarray  # (p, d + 1): (Z'Z)^-1 Z' [penalised columns, y]
    whitener: np.ndarray  # W with W'W = (Z'Z)^-1

    @cached_property
    def penalized(self) -> np.ndarray | slice:
        """The other columns of X."""
        if not len(self.columns):
            return slice(None)
        return np.delete(np.arange(len(self.centre) - 1), self.columns)

    @property
    def rank(self) -> int:
        """Of Z."""
        return len(self.whitener) + bool(self.intercept_variance)

    def centred(self, X: np.ndarray) -> np.ndarray:
        """The unpenalised columns of new rows, measured from the centre."""
        return X[:, self.columns] - self.centre[self.columns]

    def remove(self, X: np.ndarray) -> np.ndarray:
        """The penalised columns of new rows, less what Z predicts of them."""
        rest = X[:, self.penalized] - self.centre[:-1][self.penalized]
        return rest - self.centred(X) @ self.slopes[:, :-1] if len(self.columns) else rest

    def baseline(self, X: np.ndarray) -> np.ndarray:
        """What Z alone predicts of y for new rows."""
        return self.centre[-1] + self.centred(X) @ self.slopes[:, -1]

    def intercept(self, coef: np.ndarray) -> float:
        """From the coefficients of all columns of X."""
        return float(self.centre[-1] - self.centre[:-1] @ coef)

    def complete(self, coef: np.ndarray) -> np.ndarray:
        """The coefficients of all columns of X, from those of the penalised ones."""
        full = np.empty((*coef.shape[:-1], len(self.centre) - 1))
        full[..., self.penalized] = coef
        full[..., self.columns] = self.slopes[:, -1] - coef @ self.slopes[:, :-1].T
        return full


@dataclass(frozen=True, eq=False)
class Reduced:
    """The regression that is left."""

    root: np.ndarray  # (rank, d)
    response: np.ndarray  # (rank,)
    residual: Any  # a number, or one for each of several targets
    dof: float
    flat_log_determinant: float  # ln |Z'Z|, and that of any correlation which was whitened away
    pivots: np.ndarray  # columns of the root that form a well-conditioned upper triangle

    @cached_property
    def invertible(self) -> bool:
        """Whether the whole root is that triangle."""
        return np.array_equal(self.pivots, np.arange(self.root.shape[1]))

    @property
    def is_wide(self) -> bool:
        """Whether X R X' takes long, and far longer than all else that a step does."""
        rank, d = self.root.shape
        return rank**2 * d > 1e9 and d > 8 * rank

    @cached_property
    def total(self) -> float:
        """The sum of squares of y."""
        return self.residual + float(self.response @ self.response)

    @cached_property
    def column_sizes(self) -> np.ndarray:
        """The diagonal of X'X."""
        return np.einsum("ij,ij->j", self.root, self.root)

    @cached_property
    def size(self) -> float:
        """tr(X'X), or 1 where X is zero."""
        return float(np.einsum("ij,ij->", self.root, self.root)) or 1.0

    def log_density(self, noise: Any, log_det: Any, squares: Any) -> Any:
        """The formula of `evidence`, from ln |W| and r' W^-1 r, which are numbers or arrays."""
        constant = self.dof * np.log(2 * np.pi * noise) + self.flat_log_determinant
        return -0.5 * (constant + log_det + (self.residual + squares) / noise)


def reduce(
    statistics: Statistics,
    fit_intercept: bool,
    unpenalized: Sequence[int] = (),
    rows: float | None = None,
) -> tuple[Reduced, Flat]:
    """Remove the flat-prior columns, and compress what is left.

    `rows` counts the rows where their weights do not, as after whitening.
    """
    n, centre = statistics.n, statistics._mean
    if not fit_intercept:
        statistics = statistics._adding([(np.sqrt(n) * centre[None], False)])
        centre = np.zeros_like(centre)
    scatter, squared = statistics._scatter, statistics._squared
    columns = np.array(unpenalized, dtype=int)
    rest = np.delete(np.arange(len(centre)), columns)

    if squared:
        below = np.arange(len(centre)) >= columns[:, None]
        cross = np.where(below, scatter[:, columns].T, scatter[columns])
    else:
        cross = scatter[:, columns].T @ scatter
    whitener, log_determinant = _whitener(cross[:, columns])
    explained = whitener @ cross[:, rest]
    slopes = whitener.T @ explained
    rows = n if rows is None else rows
    dof = rows - len(whitener) - fit_intercept
    if dof <= 1e-9 * rows:
        raise ValueError(
            f"{rows:g} sample(s) leave nothing to fit after {rows - dof:g} unpenalised term(s). "
            "A sample_weight counts rows, so weights must add up to more than that."
        )

    if squared:
        sizes = scatter.diagonal()[rest]
        if len(columns):
            scatter = scatter[np.ix_(rest, rest)] - explained.T @ explained
        root, response, residual, pivots = _from_square(scatter, sizes)
    else:
        sizes = np.einsum("ij,ij->j", scatter, scatter)[rest]
        if len(columns):
            scatter = scatter[:, rest] - scatter[:, columns] @ slopes
        (root, response, residual), pivots = _from_rows(scatter, sizes), np.zeros(0, int)
    if not len(root):  # a row of zeros changes nothing, and spares LAPACK an empty matrix
        root, response = np.zeros((1, len(rest) - 1)), np.zeros(1)
    if fit_intercept:
        log_determinant += float(np.log(n))
    return (
        Reduced(root, response, residual, dof, log_determinant, pivots),
        Flat(columns, centre, fit_intercept / n, slopes, whitener),
    )


def _whitener(square: np.ndarray) -> tuple[np.ndarray, float]:
    """W with W (Z'Z) W' = I, and ln |Z'Z|. Columns that repeat others are left at zero."""
    root, independent = linalg.square_root(square)
    whitener = np.zeros(root.shape[::-1])
    if len(independent):
        whitener[:, independent] = lapack.dtrtri(root[independent], lower=1)[0]
    return whitener, linalg.log_determinant(root[independent])


def _from_square(
    square: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """Cholesky of X'X, pivoted if it is ill conditioned. `sizes` says what counts as rounding."""
    gram, cross = square[:-1, :-1], square[-1, :-1]
    lower, failed = lapack.dpotrf(gram, lower=1)
    trace = sizes[:-1].sum()
    if not failed and _is_well_conditioned(lower, trace):
        response, pivots = linalg.solve_triangular(lower, cross), np.arange(len(gram))
    else:
        del lower
        lower, independent = linalg.square_root(gram, sizes[:-1])
        response, pivots = cross[independent], independent
        if len(independent):
            triangle = np.asfortranarray(lower[independent])
            response = linalg.solve_triangular(triangle, response)
            pivots = independent[: _sound_size(triangle, trace)]
    residual = float(square[-1, -1] - response @ response)
    return lower.T, response, residual if residual > 1e-13 * sizes[-1] else 0.0, pivots


def _is_well_conditioned(lower: np.ndarray, trace: float) -> bool:
    return bool(lapack.dpocon(lower, trace, uplo="L")[0] > _WELL_CONDITIONED)


def _sound_size(lower: np.ndarray, trace: float) -> int:
    """The size of a well-conditioned leading block of a pivoted factor, or 0 if under a half."""
    for share in (0, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2):
        size = int(len(lower) * (1 - share))
        if size and _is_well_conditioned(lower[:size, :size], trace):
            return size
    return 0


def _from_rows(rows: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Rotate the rows so that those which X leaves empty can be dropped. Nothing is squared."""
    X, y = rows[:, :-1], rows[:, -1]
    # A pivoted factor sorts the directions by strength as eigenvectors would, in half the time.
    square = X @ X.T
    lower = linalg.square_root(square, np.full(len(square), square.diagonal().max()))[0]
    rotation = np.eye(len(X), order="F")
    if rank := lower.shape[1]:
        reflectors = lapack.dgeqrt(min(rank, 32), lower)[:2]
        rotation = lapack.dgemqrt(*reflectors, rotation, overwrite_c=1)[0]
    root, response = rotation.T @ X, rotation.T @ y
    seen = np.einsum("ij,ij->i", root, root) > 1e-22 * sizes[:-1].sum()
    # A column in far smaller units than the others must not pass for their rounding.
    seen[~seen] = (root[~seen] ** 2 > 1e-12 * sizes[:-1]).any(axis=1)
    residual = float(response[~seen] @ response[~seen])
    count = seen.sum()  # the weak come last, so a view usually does, and saves a copy
    keep = slice(count) if seen[:count].all() else seen
    return root[keep], response[keep], residual if residual > 1e-20 * sizes[-1] else 0.0
