"""Solve (I + ratio K) for many ratios at once, at a fraction of an eigendecomposition's cost."""

import numpy as np
from scipy.linalg import lapack

from spridge_exp.support import linalg


class Tridiagonal:
    """K = Q T Q', with Q orthogonal and T tridiagonal."""

    def __init__(self, kernel: np.ndarray) -> None:
        work = 32 * len(kernel)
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
        size = len(self._diagonal)
        # All the systems, laid end to end, are one tridiagonal system.
        diagonal = 1 + np.outer(ratios, self._diagonal).ravel()
        off = np.outer(ratios, np.append(self._off, 0)).ravel()[: max(len(diagonal) - 1, 1)]
        right = np.tile(rotated.T, len(ratios)).T
        pivots, _, solved, failed = lapack.dptsv(diagonal, off, right, overwrite_b=1)
        if failed > size:
            return self.solve(ratios[: (failed - 1) // size], rotated)
        if failed:
            raise np.linalg.LinAlgError("the prior's covariance is not positive semidefinite")
        return np.log(pivots).reshape(-1, size).sum(axis=1), solved.reshape(len(ratios), size, -1)
