"""Solve systems in W = I + ratio * A R A', by the method that suits the prior and the data.

A is the reduced design, scale * R is the prior's covariance, and ratio = scale / noise variance. So
the reduced response has the covariance noise variance * W. We call A R A' the kernel.

Three solvers factor W at one ratio. They agree to rounding, and none inverts a covariance function.
`Tridiagonal` and `over_ratios` solve at many ratios at once, for a fraction of the cost of an
eigendecomposition.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import blas, lapack

from spridge_exp.inference.reduction import Reduced
from spridge_exp.priors.matrices import ALL, Block, Independent, Matrix, blocks_of
from spridge_exp.priors.precision import Entries, Precision, PrecisionChange, entries
from spridge_exp.priors.structure import Structure
from spridge_exp.support import linalg, memory
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.linalg import column_squares, row_squares
from spridge_exp.support.types import Parameters

# The kernels of a prior's blocks may take this many bytes, beyond the two that any fit holds.
_KERNEL_BYTES = 1e9


def memory_need(n: float, d: int) -> int:
    """Return the bytes that a fit to n rows and d columns needs beyond X itself."""
    rank = min(int(n), d)
    return 8 * (6 * rank**2 + 5 * rank * d)


def require_memory(n: int, d: int, hint: str) -> None:
    """Refuse a fit to n rows and d columns that the memory cannot hold, and give the hint."""
    memory.require(memory_need(n, d), f"A fit to {n:,} rows and {d:,} columns", hint)


class Solver(ABC):
    """A solver holds a factorisation of W at one ratio and one shape of the prior."""

    log_determinant: float

    @abstractmethod
    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return W^-1 right."""

    @abstractmethod
    def coefficients(self, response: np.ndarray) -> np.ndarray:
        """Return the posterior mean, ratio * R A' W^-1 response."""

    @abstractmethod
    def effective_dof(self) -> float:
        """Return the effective degrees of freedom, tr(I - W^-1)."""

    @abstractmethod
    def derivative(self, change: Matrix, response: np.ndarray) -> tuple[float, np.ndarray]:
        """Return tr(W^-1 dW) and dW W^-1 response, for a change in the prior's matrix."""


class Workspace:
    """A workspace chooses the solver for one design, and keeps what the steps of a fit share."""

    def __init__(self, data: Reduced, structure: Structure) -> None:
        self.data, self.structure = data, structure
        self._kernels: dict[Matrix, np.ndarray | None] = {}  # None until it is first needed
        self._rotated: dict[object, np.ndarray] = {}  # A B, for each prior that has modes

    @cached_property
    def solver(self) -> Callable[["Workspace", Any, float], Solver]:
        """Return the class of the fastest solver that is accurate for this prior and data."""
        data, (rank, d) = self.data, self.data.root.shape
        noisy = data.is_noisy  # the two fast solvers subtract
        if self.structure.has_precision:
            return PrimalSolver if noisy and rank > d / 2 else DualSolver
        return LeastSquaresSolver if noisy and len(data.pivots) > d / 2 else DualSolver

    def matrix(self, values: Parameters, cached: bool = False) -> Matrix:
        """Return the prior's matrix, and from now on keep the kernels of its blocks alone.

        A block whose shape has not changed since the last call keeps its kernel. `cached` says that
        every fit on these sites asks for this shape, as a grid search does.
        """
        matrix = self.structure.at(values, cached)
        room = 2 + int(_KERNEL_BYTES / 8 / len(self.data.root) ** 2)
        blocks = blocks_of(matrix)[:room]
        self._kernels = {block.matrix: self._kernels.get(block.matrix) for block in blocks}
        return matrix

    def kernel(self, matrix: Matrix) -> np.ndarray:
        """Return A R A' for the prior's matrix R, or for a change in it."""
        total = None
        for block in blocks_of(matrix):
            kernel = self._kernels.get(block.matrix)
            if kernel is None:
                kernel = self._sandwich(block)
                if block.matrix in self._kernels:
                    self._kernels[block.matrix] = kernel
            kernel = kernel if block.scale == 1 else block.scale * kernel
            total = kernel if total is None else total + kernel
        assert total is not None
        return total

    def part_kernels(self, values: Parameters) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the name of each part's variance, with what that part adds to A Sigma A'."""
        self.matrix(values)
        for part in self.structure.parts:
            yield part.variance, self.kernel(self.structure.total(values, [part]))

    def _sandwich(self, block: Block) -> np.ndarray:
        modes = block.matrix.modes
        is_whole = block.columns is ALL and block.taper is None
        if is_whole and self.data.invertible and block.matrix.is_dense:
            return linalg.triangle_sandwich(self.data.root, block.matrix.dense)
        if not modes or block.taper is not None or len(self.data.root) > modes.most_rows:
            return block.matrix.sandwich(block.take(self.data.root))
        if modes.rotate not in self._rotated:
            self._rotated[modes.rotate] = modes.rotate(block.take(self.data.root))
        return Independent(modes.weights()).sandwich(self._rotated[modes.rotate])

    def factor(self, values: Parameters) -> Solver:
        """Factor W, or raise LinAlgError where rounding has made that impossible."""
        ratio = self.structure.scale(values) / values["noise_variance"]
        return self.solver(self, self.matrix(values), ratio)

    @cached_property
    def gram(self) -> np.ndarray:
        """Return the lower triangle of A'A."""
        root = self.data.root
        return (
            linalg.outer_square(root.T) if self.data.invertible else blas.dsyrk(1, root.T, lower=1)
        )

    @cached_property
    def elimination(self) -> "Elimination":
        """Return the design in the form that `LeastSquaresSolver` needs."""
        return Elimination(self.data)


class DualSolver(Solver):
    """The dual solver factors W itself. It suits any prior and data, and wide problems best."""

    def __init__(self, workspace: Workspace, matrix: Matrix, ratio: float) -> None:
        self.root, self.matrix, self.ratio = workspace.data.root, matrix, ratio
        self._kernel = workspace.kernel
        scaled = ratio * linalg.fortran(workspace.kernel(matrix))
        scaled[np.diag_indices_from(scaled)] += 1
        self.lower = linalg.cholesky(scaled)
        self.log_determinant = linalg.log_determinant(self.lower)

    @cached_property
    def _whitener(self) -> np.ndarray:
        return linalg.triangle_inverse(self.lower)

    @cached_property
    def inverse(self) -> np.ndarray:
        return lapack.dlauum(self._whitener, lower=1)[0]

    def solve(self, right: np.ndarray) -> np.ndarray:
        return linalg.solve(self.lower, right)

    def coefficients(self, response: np.ndarray) -> np.ndarray:
        return self.ratio * self.matrix.apply((self.solve(response) @ self.root)[None])[0]

    def effective_dof(self) -> float:
        return float((1 - column_squares(self._whitener)).sum())

    def _white(self) -> np.ndarray:
        """Return B with B B' = A' W^-1 A."""
        return blas.dtrmm(1, self._whitener, self.root.T, side=1, lower=1, trans_a=1)

    @cached_property
    def _inner_diagonal(self) -> np.ndarray:
        """Return the diagonal of A' W^-1 A, which gives the trace for every diagonal change."""
        return row_squares(self._white())

    @cached_property
    def _inner(self) -> np.ndarray:
        """Return the lower triangle of A' W^-1 A, at half the cost of one change's kernel."""
        return blas.dsyrk(1, self._white(), lower=1)

    def derivative(self, change: Matrix, response: np.ndarray) -> tuple[float, np.ndarray]:
        solved = self.solve(response)
        if change.is_diagonal:
            scaled = self.ratio * change.diagonal()
            return float(scaled @ self._inner_diagonal), self.root @ (scaled * (solved @ self.root))
        if change.is_dense:
            trace = linalg.trace_of_product(self._inner, change.dense)
            moved = self.root @ (change.dense @ (solved @ self.root))
        else:
            kernel = self._kernel(change)
            trace, moved = linalg.trace_of_product(self.inverse, kernel), kernel @ solved
        return self.ratio * trace, self.ratio * moved


class Elimination:
    """Eliminating the well-conditioned part of a triangular design makes its products cheap.

    With the pivot columns first, A = [[U, V], [0, T]]. For P = diag(U^-1, I), that leaves B = P A =
    [[I, U^-1 V], [0, T]], which is the identity apart from the few other columns. These hold
    whatever X'X barely sees, such as constant, repeated or very smooth columns.
    """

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
        """Return the lower triangle of P P'."""
        inverse = linalg.inverse(self._lower)
        if self._is_identity:
            return inverse
        square = np.eye(len(self._tail), order="F")
        square[: self._count, : self._count] = inverse
        return square

    def scale(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return P right, or P' right if `transposed`."""
        if not right.size:
            return right
        head = linalg.solve_triangular(self._lower, right[: self._count], not transposed)
        return np.concatenate([head, right[self._count :]])

    def to_columns(self, right: np.ndarray) -> np.ndarray:
        """Return B' right, for a vector."""
        result = np.empty(self._count + len(self._others))
        result[self._pivots], result[self._others] = right[: self._count], right @ self._tail
        return result

    def inner_diagonal(self, lower: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """Return the diagonal of B' C^-1 B, from the Cholesky factor of C and the inverse of C."""
        result = np.empty(self._count + len(self._others))
        result[self._pivots] = inverse.diagonal()[: self._count]
        if self._tail.size:
            result[self._others] = np.sum(linalg.solve_triangular(lower, self._tail) ** 2, axis=0)
        return result

    def sandwich(self, symmetric: np.ndarray) -> np.ndarray:
        """Return B symmetric B', which callers must not change."""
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

        linalg.parallel_map(fill, memory.spans(len(both), 2**19 // len(both) + 1))
        return both


class LeastSquaresSolver(Solver):
    """This solver factors C = P W P' = P P' + ratio B R B', with P and B as in `Elimination`.

    For an invertible design, C = (A'A)^-1 + ratio R is the covariance of the least-squares estimate
    over the noise variance. A step costs one Cholesky factor and one inverse of C, with no large
    matrix product.
    """

    def __init__(self, workspace: Workspace, matrix: Matrix, ratio: float) -> None:
        self.root, self.elimination = workspace.data.root, workspace.elimination
        self.matrix, self.ratio = matrix, ratio
        self.kernel = self.elimination.sandwich(matrix.dense)
        scaled = ratio * self.kernel.T
        scaled += self.elimination.square
        self.lower = linalg.cholesky(scaled)
        self.log_determinant = linalg.log_determinant(self.lower) + self.elimination.log_determinant

    @cached_property
    def inverse(self) -> np.ndarray:
        return linalg.inverse(self.lower)

    def _dual(self, response: np.ndarray) -> np.ndarray:
        """Return A' W^-1 response."""
        return self.elimination.to_columns(
            linalg.solve(self.lower, self.elimination.scale(response))
        )

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self.elimination.scale(
            linalg.solve(self.lower, self.elimination.scale(right)), transposed=True
        )

    def coefficients(self, response: np.ndarray) -> np.ndarray:
        return self.ratio * (self.matrix.dense @ self._dual(response))

    def effective_dof(self) -> float:
        return self.ratio * linalg.trace_of_product(self.inverse, self.kernel)

    @cached_property
    def _inner_diagonal(self) -> np.ndarray:
        return self.elimination.inner_diagonal(self.lower, self.inverse)

    def derivative(self, change: Matrix, response: np.ndarray) -> tuple[float, np.ndarray]:
        if change.is_diagonal:
            scaled = self.ratio * change.diagonal()
            return float(scaled @ self._inner_diagonal), self.root @ (scaled * self._dual(response))
        trace = linalg.trace_of_product(self.inverse, self.elimination.sandwich(change.dense))
        moved = self.root @ (change.dense @ self._dual(response))
        return self.ratio * trace, self.ratio * moved


class PrimalSolver(Solver):
    """The primal solver factors the posterior precision P = A'A + Q / ratio, with Q = R^-1."""

    def __init__(self, workspace: Workspace, matrix: Precision, ratio: float) -> None:
        self.root, self.matrix, self.ratio = workspace.data.root, matrix, ratio
        rows, columns, values = matrix.entries
        self._is_sparse = len(values) < matrix.size**2 / LIMITS.sparse_ratio
        posterior = workspace.gram.copy(order="F")
        posterior[rows, columns] += values / ratio
        self.lower = linalg.cholesky(posterior)
        prior = matrix.log_determinant - matrix.size * float(np.log(ratio))
        self.log_determinant = linalg.log_determinant(self.lower) - prior

    @cached_property
    def _inverse(self) -> np.ndarray:
        """Return P^-1, or only its factor's inverse if very few entries of P^-1 are needed."""
        return (linalg.triangle_inverse if self._is_sparse else linalg.inverse)(self.lower)

    def _trace(self, sparse: Entries) -> float:
        """Return tr(P^-1 sparse) / ratio."""
        (i, j, values), inverse = (each[sparse[0] >= sparse[1]] for each in sparse), self._inverse
        if self._is_sparse:
            pairs = zip(i.tolist(), j.tolist(), strict=True)
            wanted = np.array([inverse[a:, a] @ inverse[a:, b] for a, b in pairs])
        else:
            wanted = inverse[i, j]
        return float(wanted @ (values * (1 + (i > j)))) / self.ratio

    def solve(self, right: np.ndarray) -> np.ndarray:
        return right - self.root @ self.coefficients(right)

    def coefficients(self, response: np.ndarray) -> np.ndarray:
        return linalg.solve(self.lower, self.root.T @ response)

    def effective_dof(self) -> float:
        return self.matrix.size - self._trace(self.matrix.entries)

    def derivative(self, change: Matrix, response: np.ndarray) -> tuple[float, np.ndarray]:
        assert isinstance(change, PrecisionChange)
        stored = entries(change.change)
        trace = self._trace(stored) - self.matrix.log_determinant_derivative(stored)
        moved = self.matrix.apply((change.change @ self.coefficients(response))[None])[0]
        return trace, -(self.root @ moved)


class Tridiagonal:
    """A kernel is decomposed as K = Q T Q', with Q orthogonal and T tridiagonal."""

    def __init__(self, kernel: np.ndarray) -> None:
        work = 16 * len(kernel)
        reduced = lapack.dsytrd(linalg.fortran(kernel), lower=1, lwork=work)
        self._reflectors, self._diagonal, self._off, self._scales, _ = reduced

    def rotate(self, columns: np.ndarray) -> np.ndarray:
        """Return Q' columns."""
        if len(columns) == 1:
            return columns
        work = 64 * (columns.shape[1] + 65)
        rest = lapack.dormqr("L", "T", self._reflectors[1:, :-1], self._scales, columns[1:], work)
        return np.vstack([columns[:1], rest[0]])

    def solve(self, ratios: np.ndarray, rotated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ln |I + ratio T| and (I + ratio T)^-1 rotated, for ascending ratios.

        The results stop short at a ratio for which rounding in K leaves no definite matrix.
        """
        pivots, multipliers = _factors(self._diagonal, self._off, ratios)
        right = np.tile(rotated.T, len(pivots)).T
        solved = lapack.dpttrs(pivots.ravel(), multipliers, right, overwrite_b=1)[0]
        return np.log(pivots).sum(axis=1), solved.reshape(*pivots.shape, -1)


def over_ratios(
    kernel: np.ndarray, response: np.ndarray, design: np.ndarray, ratios: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return ln |W| and the least r' W^-1 r at each ratio, for W = I + ratio * kernel.

    The residual is r = response - design @ eta, and the minimum is over eta.
    """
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
    """Return the factors D and L of I + ratio T = L D L', where D has a row for each ratio.

    All the systems, laid end to end, are one tridiagonal system.
    """
    main = 1 + np.outer(ratios, diagonal).ravel()
    beside = np.outer(ratios, np.append(off, 0)).ravel()[: max(len(main) - 1, 1)]
    pivots, multipliers, failed = lapack.dpttrf(main, beside, overwrite_d=1, overwrite_e=1)
    count = (failed - 1) // len(diagonal) if failed else len(ratios)
    if not count:
        raise LinAlgError("the prior's covariance is not positive semidefinite")
    size = count * len(diagonal)
    return pivots[:size].reshape(count, -1), multipliers[: max(size - 1, 1)]
