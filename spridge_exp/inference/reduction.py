"""Reduce a regression to its smallest equivalent, with no fixed effects and full row rank.

The fixed effects Z are the intercept and the unpenalised columns. With P the projection that
removes them,

    |P (y - X beta)|^2 = residual + |response - root @ beta|^2      for every beta.

Integrating out the flat prior on Z (REML) leaves a regression with `dof` = n - rank(Z) rows.
`reduce` does this for one target, and `reduce_targets` puts further targets on the same rows.
`integrate_out` does it once more, for the directions to which an intrinsic prior gives a flat
prior.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack, lstsq

from spridge_exp.inference.statistics import Statistics
from spridge_exp.support import linalg
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.linalg import column_squares, row_squares, sum_of_squares

# X'X is well conditioned if its least eigenvalue is above this share of its trace.
_WELL_CONDITIONED = 1e-11
# The data does not see a direction if X gives it less than this share of what it gives its columns.
_UNSEEN = 1e-6


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """The least-squares fit of y and the penalised columns on Z gives the coefficients of Z."""

    columns: np.ndarray  # the unpenalised columns of X
    centre: np.ndarray  # the mean of [X y], or zeros without an intercept
    intercept_variance: float  # the variance of the fit at the centre, over that of the noise
    slopes: np.ndarray  # (p, d + 1): (Z'Z)^-1 Z' [penalised columns, y]
    whitener: np.ndarray  # W with W'W = (Z'Z)^-1

    @cached_property
    def penalized(self) -> np.ndarray | slice:
        """Return the indices of the penalised columns of X."""
        if not len(self.columns):
            return slice(None)
        return np.delete(np.arange(len(self.centre) - 1), self.columns)

    @property
    def rank(self) -> int:
        """Return the rank of Z, which counts the intercept."""
        return len(self.whitener) + bool(self.intercept_variance)

    def centred(self, X: np.ndarray) -> np.ndarray:
        """Return the unpenalised columns of new rows, measured from the centre."""
        return X[:, self.columns] - self.centre[self.columns]

    def remove(self, X: np.ndarray) -> np.ndarray:
        """Return the penalised columns of new rows, less what Z predicts of them."""
        rest = X[:, self.penalized] - self.centre[:-1][self.penalized]
        return rest - self.centred(X) @ self.slopes[:, :-1] if len(self.columns) else rest

    def baseline(self, X: np.ndarray) -> np.ndarray:
        """Return what Z alone predicts of y for new rows."""
        return self.centre[-1] + self.centred(X) @ self.slopes[:, -1]

    def intercept(self, coef: np.ndarray) -> float:
        """Return the intercept that goes with the coefficients of all columns of X."""
        return float(self.centre[-1] - self.centre[:-1] @ coef)

    def complete(self, coef: np.ndarray) -> np.ndarray:
        """Return the coefficients of all columns of X, given those of the penalised ones."""
        full = np.empty((*coef.shape[:-1], len(self.centre) - 1))
        full[..., self.penalized] = coef
        full[..., self.columns] = self.slopes[:, -1] - coef @ self.slopes[:, :-1].T
        return full


@dataclass(frozen=True, eq=False)
class Reduced:
    """This is the regression of `response` on `root` that is left once Z is removed."""

    root: np.ndarray  # (rank, d)
    response: np.ndarray  # (rank,)
    residual: Any  # a number, or one for each of several targets
    dof: float
    flat_log_determinant: float  # ln |Z'Z|, and that of any correlation which was whitened away
    # The columns of the root that form a well-conditioned upper triangle, if any are known.
    pivots: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    @cached_property
    def invertible(self) -> bool:
        """Return whether the whole root is a well-conditioned upper triangle."""
        return np.array_equal(self.pivots, np.arange(self.root.shape[1]))

    @property
    def is_wide(self) -> bool:
        """Return whether forming X R X' takes long, and far longer than the rest of a step."""
        rank, d = self.root.shape
        return rank**2 * d > LIMITS.wide_products and d > LIMITS.wide_ratio * rank

    @property
    def is_noisy(self) -> bool:
        """Return whether the noise stands so far clear of rounding that a method may subtract."""
        return self.residual > 1e-7 * self.total

    @cached_property
    def total(self) -> float:
        """Return the sum of squares of y."""
        return self.residual + float(self.response @ self.response)

    @cached_property
    def column_sizes(self) -> np.ndarray:
        """Return the diagonal of X'X."""
        return column_squares(self.root)

    @cached_property
    def size(self) -> float:
        """Return tr(X'X), or 1 if X is zero."""
        return sum_of_squares(self.root) or 1.0

    def with_response(self, cross: np.ndarray, total: Any, explained: Any = 0) -> "Reduced":
        """Return the same rows with other targets, from their X'y without Z, and their y'y.

        `explained` is what Z explains of that y'y.
        """
        if self.invertible:
            response = linalg.solve_triangular(self.root.T, cross)
        else:
            units = np.sqrt(np.where(self.column_sizes > 0, self.column_sizes, 1))
            scaled = (self.root / units).T, (cross.T / units).T
            response = lstsq(*scaled, 1e-13, lapack_driver="gelsy")[0]
        residual = total - explained - np.sum(response**2, axis=0)
        return replace(self, response=response, residual=residual * (residual > 1e-13 * total))

    def log_density(self, noise: Any, log_det: Any, squares: Any) -> Any:
        """Return the log evidence from ln |W| and r' W^-1 r, which are numbers or arrays.

        The formula is given in `inference.evidence`.
        """
        constant = self.dof * np.log(2 * np.pi * noise) + self.flat_log_determinant
        return -0.5 * (constant + log_det + (self.residual + squares) / noise)

    def noise_at(
        self, ratios: np.ndarray, squares: Any, noise: float | None, scale: float | None, least: Any
    ) -> np.ndarray:
        """Return the best noise variance at each ratio of the prior's scale to the noise.

        If `noise` or `scale` is fixed at a number, it decides the result. Otherwise the result is
        the mean square, but not less than `least`. `squares` is r' W^-1 r at each ratio.
        """
        if noise:
            return np.full(ratios.shape, noise)
        if scale:
            return scale / ratios
        return np.maximum((self.residual + squares) / self.dof, least)

    def least_noise(self, total: Any) -> Any:
        """Return the lower bound of the noise variance, from a target's sum of squares."""
        measured = np.where(self.residual > 0, self.residual / self.dof / 10, np.inf)
        return np.minimum(1e-12 * (np.where(total > 0, total, 1e-30) / self.dof), measured)


def reduce(
    statistics: Statistics,
    fit_intercept: bool,
    unpenalized: Sequence[int] = (),
    rows: float | None = None,
) -> tuple[Reduced, FixedEffects]:
    """Remove the fixed effects from the statistics, and compress what is left.

    `rows` is the number of rows where their weights do not add up to it, as after whitening.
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
        sizes = column_squares(scatter)[rest]
        if len(columns):
            scatter = scatter[:, rest] - scatter[:, columns] @ slopes
        (root, response, residual), pivots = _from_rows(scatter, sizes), np.zeros(0, int)
    if not len(root):  # a row of zeros changes nothing, and spares LAPACK an empty matrix
        root, response = np.zeros((1, len(rest) - 1)), np.zeros(1)
    if fit_intercept:
        log_determinant += float(np.log(n))
    return (
        Reduced(root, response, residual, dof, log_determinant, pivots),
        FixedEffects(columns, centre, fit_intercept / n, slopes, whitener),
    )


def _whitener(square: np.ndarray) -> tuple[np.ndarray, float]:
    """Return W with W (Z'Z) W' = I, and ln |Z'Z|. Columns that repeat others are left at zero."""
    root, independent = linalg.square_root(square)
    whitener = np.zeros(root.shape[::-1])
    if len(independent):
        whitener[:, independent] = lapack.dtrtri(root[independent], lower=1)[0]
    return whitener, linalg.log_determinant(root[independent])


def _from_square(
    square: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """Return the root, response, residual and pivots from a Cholesky factor of X'X.

    The factor is pivoted if X'X is ill conditioned. `sizes` holds each column's sum of squares
    before Z was removed, which decides what counts as rounding.
    """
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
    """Return the size of a pivoted factor's well-conditioned leading block, or 0 if under half."""
    for share in (0, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2):
        size = int(len(lower) * (1 - share))
        if size and _is_well_conditioned(lower[:size, :size], trace):
            return size
    return 0


def _from_rows(rows: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the root, response and residual by a rotation of the rows.

    The rows that X leaves empty are dropped. The rotation is applied to X itself, so no digits are
    lost by squaring.
    """
    X, y = rows[:, :-1], rows[:, -1]
    # A pivoted factor sorts the directions by strength as eigenvectors would, in half the time.
    square = X @ X.T
    lower = linalg.square_root(square, np.full(len(square), square.diagonal().max()))[0]
    rotation = np.eye(len(X), order="F")
    rank = lower.shape[1]
    if rank:
        reflectors = lapack.dgeqrt(min(rank, 32), lower)[:2]
        rotation = lapack.dgemqrt(*reflectors, rotation, overwrite_c=1)[0]
    root, response = rotation.T @ X, rotation.T @ y
    seen = row_squares(root) > 1e-22 * sizes[:-1].sum()
    # A column in far smaller units than the others must not pass for their rounding.
    seen[~seen] = (root[~seen] ** 2 > 1e-12 * sizes[:-1]).any(axis=1)
    residual = float(response[~seen] @ response[~seen])
    count = seen.sum()  # the weak come last, so a view usually does, and saves a copy
    keep = slice(count) if seen[:count].all() else seen
    return root[keep], response[keep], residual if residual > 1e-20 * sizes[-1] else 0.0


@dataclass(frozen=True, eq=False)
class Responses:
    """Several targets are reduced on the same rows, with a column of `data.response` for each.

    `Statistics` of q targets would hold a q x q array that no fit needs.
    """

    data: Reduced
    fixed_effects: FixedEffects  # those of X
    centre: np.ndarray  # (q,)
    slopes: np.ndarray  # (p, q): of the targets on the unpenalised columns

    def complete(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return all coefficients and the intercepts, given the penalised coefficients (q, d)."""
        full = self.fixed_effects.complete(coef)
        full[:, self.fixed_effects.columns] += self.slopes.T - self.fixed_effects.slopes[:, -1]
        return full, self.centre - full @ self.fixed_effects.centre[:-1]


def reduce_targets(
    data: Reduced,
    fixed_effects: FixedEffects,
    blocks: Iterable[tuple[Any, np.ndarray]],
    Y: np.ndarray,
    weight: np.ndarray,
) -> Responses:
    """Put the targets Y on the reduced rows of `data`, by solving root' response = X'Y.

    `blocks` yields the indices and the values of the rows that X was reduced from. Other rows have
    no weight, and may hold NaN.
    """
    used = weight > 0
    centre = np.zeros(Y.shape[1])
    if fixed_effects.intercept_variance:
        # Measuring from the first row lets a constant centre to exact zeros.
        first = Y[used.argmax()]
        centre = first + weight[used] @ (Y[used] - first) / weight.sum()
    cross, own = (
        np.zeros((k, len(centre))) for k in (data.root.shape[1], len(fixed_effects.columns))
    )
    total = np.zeros(len(centre))
    for at, X in blocks:
        deviation = Y[at] - centre
        weighted = weight[at, None] * deviation
        cross += fixed_effects.remove(X).T @ weighted
        own += fixed_effects.centred(X).T @ weighted
        total += np.einsum("ij,ij->j", deviation, weighted)
    explained = fixed_effects.whitener @ own
    reduced = data.with_response(cross, total, column_squares(explained))
    return Responses(reduced, fixed_effects, centre, fixed_effects.whitener.T @ explained)


@dataclass(frozen=True, eq=False)
class FlatDirections:
    """The directions with a flat prior are split into those that X sees and those it does not.

    The seen ones are scaled so that `whole.root @ seen` is orthonormal.
    """

    seen: np.ndarray
    unseen: np.ndarray
    whole: Reduced

    def complete(self, coef: np.ndarray) -> np.ndarray:
        """Fit the seen directions to what `coef` leaves, and put the unseen ones at zero."""
        if not (self.seen.size or self.unseen.size):
            return coef
        root, coef = self.whole.root, coef - self.unseen @ (coef @ self.unseen)
        return coef + self.seen @ ((self.whole.response - root @ coef) @ root @ self.seen)


def integrate_out(data: Reduced, null: np.ndarray) -> tuple[Reduced, FlatDirections]:
    """Integrate out the directions `null`, and return the regression that is left and those.

    With N = `null` orthonormal and M = A N for the root A, the rows are rotated so that M touches
    only the first few, which are dropped. The evidence loses that many rows and gains the term ln
    |M'M|.
    """
    if not null.size:
        return data, FlatDirections(null, null, data)
    units = np.sqrt(data.column_sizes @ null**2)
    scaled = null / np.where(units > 0, units, 1)
    rotation, sizes, directions = np.linalg.svd(data.root @ scaled)
    count = int(np.sum(sizes > _UNSEEN))
    if data.dof - count <= 1e-9:
        raise ValueError(
            f"The rows leave nothing to fit after the {null.shape[1]} direction(s) to which the "
            "intrinsic prior gives a flat prior. Use more rows, or a proper prior."
        )
    unseen = linalg.orthonormal(scaled @ directions[count:].T)
    seen = scaled @ directions[:count].T / sizes[:count]
    seen -= unseen @ (unseen.T @ seen)
    log_determinant = -2 * np.log(np.abs(np.linalg.qr(seen)[1].diagonal())).sum()
    # A row of zeros changes nothing, and spares LAPACK an empty matrix.
    kept = rotation[:, count:].T if count < len(rotation) else np.zeros((1, count))
    log_determinant = data.flat_log_determinant + float(log_determinant)
    left = Reduced(
        kept @ data.root, kept @ data.response, data.residual, data.dof - count, log_determinant
    )
    return left, FlatDirections(seen, unseen, data)
