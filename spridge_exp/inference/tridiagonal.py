"""Solve (I + ratio K) for many ratios at once, at a fraction of an eigendecomposition's cost."""

import numpy as np
from scipy.linalg import lapack

from spridge_exp.support import linalg


class Tridiagonal:
    """K = Q T Q', with Q orthogonal and T tridiagonal."""

    def __init__(self, kernel: np.ndarray) -> None:
        work = 16 * len(kernel)
        reduced = lapack.dsytrd(linalg.fortran(kernel), lower=1, lwork=work)
        self._reflectors, self._diagonal, self._off, self._scales, _ = reduced

    def rotate(self, columns: np.ndarray) -> np.ndarray:
        """Q' columns."""
        if len(columns) == 1:
            return columns
        work = 64 * (columns.shape[1] + 65)
        rest = lapack.dormqr("L", "T", self._reflectors[1:, :-1], self._scales, columns[1:], work)
        return np.vstack([columns[:1], rest[0]])

    def solve(self, ratios: np.ndarray, rotated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ln |I + ratio T| and (I + ratio T)^-1 rotated, for ascending ratios.

        The results stop short at a ratio for which rounding in K leaves no definite matrix.
        """
        pivots, multipliers = _factors(self._diagonal, self._off, ratios)
        right = np.tile(rotated.T, len(pivots)).T
        solved = lapack.dpttrs(pivots.ravel(), multipliers, right, overwrite_b=1)[0]
        return np.log(pivots).sum(axis=1), solved.reshape(*pivots.shape, -1)


def over_ratios(
    kernel: np.ndarray, response: np.ndarray, design: np.ndarray, ratios: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With W = I + ratio K: ln |W|, and the least r' W^-1 r for r = response - design @ eta."""
    if design.size:
        form = Tridiagonal(kernel)
        rotated = form.rotate(np.column_stack([response, design]))
        log_determinants, solved = form.solve(ratios, rotated)
        products = rotated.T @ solved
        products -= products[:, :, 1:] @ np.linalg.solve(products[:, 1:, 1:], products[:, 1:])
        return log_determinants, np.maximum(products[:, 0, 0], 0)
    # With the response as a border, Q turns it into a unit vector, and nothing is left to solve.
    bordered = np.zeros((len(kernel) + 1,) * 2, order="F")
    bordered[1:, 1:], bordered[1:, 0] = linalg.fortran(kernel), response
    _, diagonal, off, *_ = lapack.dsytrd(bordered, lower=1, lwork=16 * len(bordered), overwrite_a=1)
    pivots = _factors(diagonal[:0:-1], off[:0:-1], ratios)[0]
    return np.log(pivots).sum(axis=1), off[0] ** 2 / pivots[:, -1]


def _factors(diagonal: np.ndarray, off: np.ndarray, ratios: np.ndarray) -> tuple[np.ndarray, ...]:
    """D, with a row for each ratio, and L of I + ratio T = L D L'.

    All the systems, laid end to end, are one tridiagonal system.
    """
    main = 1 + np.outer(ratios, diagonal).ravel()
    beside = np.outer(ratios, np.append(off, 0)).ravel()[: max(len(main) - 1, 1)]
    pivots, multipliers, failed = lapack.dpttrf(main, beside, overwrite_d=1, overwrite_e=1)
    if not (count := (failed - 1) // len(diagonal) if failed else len(ratios)):
        raise np.linalg.LinAlgError("the prior's covariance is not positive semidefinite")
    size = count * len(diagonal)
    return pivots[:size].reshape(count, -1), multipliers[: max(size - 1, 1)]
