"""Eliminate the well-conditioned part of a triangular design, so that products with it are cheap.

With the pivot columns first, A = [[U, V], [0, T]]. For P = diag(U^-1, I), that leaves
B = P A = [[I, U^-1 V], [0, T]], which is the identity apart from the few other columns. These hold
whatever X'X barely sees, such as constant, repeated or very smooth columns.
"""

from functools import cached_property

import numpy as np

from spridge_exp.inference.reduction import Reduced
from spridge_exp.support import linalg, memory


class Elimination:
    """P and B of one design."""

    def __init__(self, data: Reduced) -> None:
        root, self._pivots, self._count = data.root, data.pivots, len(data.pivots)
        self._others = np.delete(np.arange(root.shape[1]), self._pivots)
        self._is_identity = data.invertible
        upper = root if self._is_identity else root[: self._count].take(self._pivots, axis=1)
        self._lower = upper.T
        self._tail = self.scale(root[:, self._others])
        self.log_determinant = linalg.log_determinant(self._lower)  # of (P P')^-1

    @cached_property
    def square(self) -> np.ndarray:
        """The lower triangle of P P'."""
        inverse = linalg.inverse(self._lower)
        if self._is_identity:
            return inverse
        square = np.eye(len(self._tail), order="F")
        square[: self._count, : self._count] = inverse
        return square

    def scale(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """P right, or P' right."""
        if not right.size:
            return right
        head = linalg.solve_triangular(self._lower, right[: self._count], not transposed)
        return np.concatenate([head, right[self._count :]])

    def spread(self, right: np.ndarray) -> np.ndarray:
        """B' right, for a vector."""
        result = np.empty(self._count + len(self._others))
        result[self._pivots], result[self._others] = right[: self._count], right @ self._tail
        return result

    def inner_diagonal(self, lower: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """The diagonal of B' C^-1 B, from the Cholesky factor of C and its inverse."""
        result = np.empty(self._count + len(self._others))
        result[self._pivots] = inverse.diagonal()[: self._count]
        if self._tail.size:
            result[self._others] = np.sum(linalg.solve_triangular(lower, self._tail) ** 2, axis=0)
        return result

    def sandwich(self, symmetric: np.ndarray) -> np.ndarray:
        """B symmetric B'. Callers must not change it."""
        if self._is_identity:
            return symmetric
        # With E the identity on the pivots and T the other columns, it is E S E' + T G' + G T'.
        tail, pivots, others = self._tail, self._pivots, symmetric[self._others]
        cross = tail @ others[:, self._others] / 2
        cross[: self._count] += others[:, pivots].T
        left, right = np.hstack([tail, cross]), np.hstack([cross, tail]).T
        both = np.empty((len(tail), len(tail)))

        def fill(rows: slice) -> None:
            own = np.matmul(left[rows], right, out=both[rows])[: len(pivots[rows]), : self._count]
            own += symmetric[pivots[rows]].take(pivots, axis=1)

        linalg.side_by_side(fill, memory.spans(len(both), 2**19 // len(both) + 1))
        return both
