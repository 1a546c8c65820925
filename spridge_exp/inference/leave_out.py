"""Predict each row, or each group of rows, from all the others, at fixed hyperparameters.

Let P be the inverse of the covariance of y over the noise variance, once the directions with a flat
prior are integrated out. Then the errors of a group g that is left out are (P_gg)^-1 (P y)_g, and
their covariance is the noise variance times (P_gg)^-1. Nothing is fitted again.

With L the matrix that whitens the noise, take the QR factorisation L [flat columns, X] = [F U] R,
and let A be the block of R in which U and X meet. With W as in `inference.solvers`,

    P = L' (I - F F' - U U' + U W^-1 U') L.

If X has as many columns as rows, the first three terms cancel exactly. They are then left out, so
that no digits are lost where a fit passes through every row.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special
from scipy.linalg import qr

from spridge_exp.inference.shared_evidence import decompose
from spridge_exp.priors.matrices import Matrix
from spridge_exp.support import linalg

LEVEL = 0.01  # the chance that any row of Gaussian data is called an outlier
_ALONE = 1e-9  # the share of a row that the flat columns leave, if they fit it exactly


@dataclass(frozen=True, eq=False)
class LeftOut:
    """These arrays have a value for each row, which is NaN if no other row can predict it."""

    errors: np.ndarray  # y less its prediction from the other groups
    variances: np.ndarray  # of a new observation, with the noise estimated from the other groups
    dof: np.ndarray  # of that estimate
    leverage: np.ndarray  # the weight of a row's own y in its fitted value

    @property
    def studentized(self) -> np.ndarray:
        return self.errors / np.sqrt(self.variances)

    @property
    def chances(self) -> np.ndarray:
        """Return the p-value of each error, with Bonferroni's correction for their number."""
        return bonferroni(self.studentized, self.dof)


def bonferroni(studentized: np.ndarray, dof: np.ndarray | float, count: int = 0) -> np.ndarray:
    """Return Student's two-sided probability of each error, times the count of all the errors."""
    count = count or int(np.sum(~np.isnan(studentized)))
    return 2 * count * special.stdtr(dof, -np.abs(studentized))


def leave_out(
    X: np.ndarray,
    y: np.ndarray,
    flat: np.ndarray,
    matrix: Matrix,
    ratio: float,
    whitening: sparse.csr_array,
    weight: np.ndarray,
    samples: np.ndarray,
) -> LeftOut:
    """Return the errors of n rows, of which those with one number in `samples` leave together.

    The prior of the coefficients of X is `ratio` * `matrix` times the noise variance, and that of
    the columns `flat` is flat. `whitening` is L, which includes the roots of the weights.
    """
    flat = linalg.orthonormal(whitening @ flat)
    n, p = flat.shape
    errors, variances, dof, leverage = np.full((4, n), np.nan)
    if n == p:
        return LeftOut(errors, variances, dof, np.ones(n))
    basis, upper = qr(np.hstack([flat, whitening @ X]), overwrite_a=True, mode="economic")
    values, vectors = decompose(matrix.sandwich(np.ascontiguousarray(upper[p:, p:])))
    shrunk = basis[:, p:] @ (vectors / np.sqrt(1 + ratio * values))
    shrunk, basis, flat = (whitening.T @ each for each in (shrunk, basis, flat))
    precision, is_square = whitening.T @ whitening, basis.shape[1] == n

    solved = shrunk @ (y @ shrunk)
    if not is_square:
        solved += precision @ y - basis @ (y @ basis)
    for rows in _groups_by_size(samples):
        own = _blocks(precision, rows)
        block = _products(shrunk[rows]) + (0 if is_square else own - _products(basis[rows]))
        leverage[rows] = 1 - np.einsum("kii->ki", block) / np.einsum("kii->ki", own)
        free = np.linalg.eigvalsh(own - _products(flat[rows]))[:, 0] > _ALONE * own[:, 0, 0]
        rows, inverse = rows[free], np.linalg.inv(block[free])
        errors[rows] = np.einsum("kij,kj->ki", inverse, solved[rows])
        # The noise variance is estimated from the penalised sum of squares of the other rows.
        squares = y @ solved - np.sum(errors[rows] * solved[rows], axis=1, keepdims=True)
        dof[rows] = weight.sum() - p - weight[rows].sum(axis=1, keepdims=True)
        noise = squares.clip(1e-14 * (y @ solved) + 1e-300) / dof[rows].clip(1e-9)
        variances[rows] = noise * (np.einsum("kii->ki", inverse) + 1 - 1 / weight[rows])
    variances[variances <= 0] = np.nan  # rounding has left nothing of such a group
    return LeftOut(errors, variances, dof, leverage)


def _groups_by_size(samples: np.ndarray) -> list[np.ndarray]:
    """Return, for each size of group, an array that has a row of indices for each such group."""
    order = np.argsort(samples, kind="stable")
    sizes = np.bincount(samples)[samples[order]]
    return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


def _blocks(matrix: sparse.csr_array, rows: np.ndarray) -> np.ndarray:
    """Return the block of a matrix on each row of indices."""
    i, j = np.broadcast_arrays(rows[:, :, None], rows[:, None])
    return matrix[i.ravel(), j.ravel()].reshape(i.shape)


def _products(stacked: np.ndarray) -> np.ndarray:
    """Return B B' for each matrix B of a stack."""
    return stacked @ stacked.transpose(0, 2, 1)
