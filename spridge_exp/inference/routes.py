"""Three ways to work with W = I + ratio * A R A', chosen by the prior's structure and the data.

A is the reduced design, scale * R the prior's covariance, and ratio = scale / noise variance, so
the reduced response has covariance noise variance * W. No route inverts a covariance function.
Each returns a `Factored`, and they agree to rounding.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import blas, lapack

from spridge_exp.inference.elimination import Elimination
from spridge_exp.inference.reduction import Reduced
from spridge_exp.priors.matrices import Block, Independent, Matrix, blocks_of
from spridge_exp.priors.precision import Entries, Precision, PrecisionChange, entries
from spridge_exp.priors.structure import Structure
from spridge_exp.support import linalg, memory
from spridge_exp.support.limits import LIMITS

_KERNEL_BYTES = 1e9  # for the kernels of a prior's blocks, beyond the two that any fit holds


def memory_need(n: float, d: int) -> int:
    """Bytes that a fit to n rows and d columns needs beyond X."""
    rank = min(int(n), d)
    return 8 * (6 * rank**2 + 5 * rank * d)


def require_memory(n: int, d: int, way_out: str) -> None:
    memory.require(memory_need(n, d), f"A fit to {n:,} rows and {d:,} columns", way_out)


class Factored(ABC):
    """W at one ratio and shape."""

    log_determinant: float

    @abstractmethod
    def solve(self, right: np.ndarray) -> np.ndarray:
        """W^-1 right."""

    @abstractmethod
    def coefficients(self, response: np.ndarray) -> np.ndarray:
        """The posterior mean ratio * R A' W^-1 response."""

    @abstractmethod
    def effective_dof(self) -> float:
        """tr(I - W^-1)."""

    @abstractmethod
    def slope(self, change: Matrix, response: np.ndarray) -> tuple[float, np.ndarray]:
        """tr(W^-1 dW) and dW W^-1 response, for a change in the prior's matrix."""


class Routes:
    """Picks the route, and keeps what its steps share."""

    def __init__(self, data: Reduced, structure: Structure) -> None:
        self.data, self.structure = data, structure
        self._kernels: WeakKeyDictionary[Matrix, np.ndarray] = WeakKeyDictionary()
        self._rotated: dict[object, np.ndarray] = {}  # A B, for each family that has modes

    @cached_property
    def route(self) -> Callable[["Routes", Any, float], Factored]:
        data, (rank, d) = self.data, self.data.root.shape
        # The two fast routes subtract, so they need the noise to stand well clear of rounding.
        noisy = data.residual > 1e-7 * data.total
        if self.structure.has_precision:
            return ByPrecision if noisy and rank > d / 2 else ByRows
        return ByLeastSquares if noisy and len(data.pivots) > d / 2 else ByRows

    def matrix(self, values: Mapping[str, float], is_kept: bool = False) -> Matrix:
        """The prior's matrix. Holding the latest keeps the blocks that the next one shares."""
        self._matrix = self.structure.at(values, is_kept)
        return self._matrix

    def kernel(self, matrix: Matrix) -> np.ndarray:
        """A R A'. That of each block is kept for as long as the block's matrix is in use."""
        total, room = None, 2 + _KERNEL_BYTES / 8 / len(self.data.root) ** 2
        for block in blocks_of(matrix):
            if (kernel := self._kernels.get(block.matrix)) is None:
                kernel = self._sandwich(block)
                if len(self._kernels) < room:
                    self._kernels[block.matrix] = kernel
            kernel = kernel if block.scale == 1 else block.scale * kernel
            total = kernel if total is None else total + kernel
        assert total is not None
        return total

    def _sandwich(self, block: Block) -> np.ndarray:
        if not (modes := block.matrix.modes):
            return block.matrix.sandwich(block.take(self.data.root))
        if modes.basis not in self._rotated:
            self._rotated[modes.basis] = block.take(self.data.root) @ modes.basis()
        return Independent(modes.weights()).sandwich(self._rotated[modes.basis])

    def factor(self, values: Mapping[str, float]) -> Factored:
        """Factor W, or raise LinAlgError where rounding has made that impossible."""
        ratio = self.structure.scale(values) / values["noise_variance"]
        return self.route(self, self.matrix(values), ratio)

    @cached_property
    def gram(self) -> np.ndarray:
        """The lower triangle of A'A."""
        root = self.data.root
        return (
            linalg.outer_square(root.T) if self.data.invertible else blas.dsyrk(1, root.T, lower=1)
        )

    @cached_property
    def elimination(self) -> Elimination:
        """The design in the form that `ByLeastSquares` needs."""
        return Elimination(self.data)


class ByRows(Factored):
    """Factor W itself. It suits any prior and any data, and is the n x n form of a wide problem."""

    def __init__(self, routes: Routes, matrix: Matrix, ratio: float) -> None:
        self.root, self.matrix, self.ratio = routes.data.root, matrix, ratio
        self._kernel = routes.kernel
        scaled = ratio * linalg.fortran(routes.kernel(matrix))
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
        return float((1 - np.einsum("ij,ij->j", self._whitener, self._whitener)).sum())

    def _white(self) -> np.ndarray:
        """B with B B' = A' W^-1 A."""
        return blas.dtrmm(1, self._whitener, self.root.T, side=1, lower=1, trans_a=1)

    @cached_property
    def _inner_diagonal(self) -> np.ndarray:
        """Of A' W^-1 A, which gives the trace for every diagonal change."""
        return np.einsum("ij,ij->i", white := self._white(), white)

    @cached_property
    def _inner(self) -> np.ndarray:
        """The lower triangle of A' W^-1 A, which costs half of what one change's kernel does."""
        return blas.dsyrk(1, self._white(), lower=1)

    def slope(self, change: Matrix, response: np.ndarray) -> tuple[float, np.ndarray]:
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


class ByLeastSquares(Factored):
    """Factor C = P W P' = P P' + ratio B R B', with P and B as in `elimination`.

    For an invertible design, C = (A'A)^-1 + ratio R is the covariance of the least-squares estimate
    over the noise. A step is one Cholesky and one inverse of C, with no large matrix product.
    """

    def __init__(self, routes: Routes, matrix: Matrix, ratio: float) -> None:
        self.root, self.form = routes.data.root, routes.elimination
        self.matrix, self.ratio = matrix, ratio
        self.kernel = self.form.sandwich(matrix.dense)
        scaled = ratio * self.kernel.T
        scaled += self.form.square
        self.lower = linalg.cholesky(scaled)
        self.log_determinant = linalg.log_determinant(self.lower) + self.form.log_determinant

    @cached_property
    def inverse(self) -> np.ndarray:
        return linalg.inverse(self.lower)

    def _dual(self, response: np.ndarray) -> np.ndarray:
        """A' W^-1 response."""
        return self.form.spread(linalg.solve(self.lower, self.form.scale(response)))

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self.form.scale(linalg.solve(self.lower, self.form.scale(right)), transposed=True)

    def coefficients(self, response: np.ndarray) -> np.ndarray:
        return self.ratio * (self.matrix.dense @ self._dual(response))

    def effective_dof(self) -> float:
        return self.ratio * linalg.trace_of_product(self.inverse, self.kernel)

    @cached_property
    def _inner_diagonal(self) -> np.ndarray:
        return self.form.inner_diagonal(self.lower, self.inverse)

    def slope(self, change: Matrix, response: np.ndarray) -> tuple[float, np.ndarray]:
        if change.is_diagonal:
            scaled = self.ratio * change.diagonal()
            return float(scaled @ self._inner_diagonal), self.root @ (scaled * self._dual(response))
        trace = linalg.trace_of_product(self.inverse, self.form.sandwich(change.dense))
        moved = self.root @ (change.dense @ self._dual(response))
        return self.ratio * trace, self.ratio * moved


class ByPrecision(Factored):
    """Factor the posterior precision P = A'A + Q / ratio, with Q = R^-1 sparse."""

    def __init__(self, routes: Routes, matrix: Precision, ratio: float) -> None:
        self.root, self.matrix, self.ratio = routes.data.root, matrix, ratio
        rows, columns, values = matrix.entries
        self._is_sparse = len(values) < matrix.size**2 / LIMITS.sparse_ratio
        posterior = routes.gram.copy(order="F")
        posterior[rows, columns] += values / ratio
        self.lower = linalg.cholesky(posterior)
        prior = matrix.log_determinant - matrix.size * float(np.log(ratio))
        self.log_determinant = linalg.log_determinant(self.lower) - prior

    @cached_property
    def _inverse(self) -> np.ndarray:
        """Of P. Where very few of its entries are wanted, only of L, from which they follow."""
        return (linalg.triangle_inverse if self._is_sparse else linalg.inverse)(self.lower)

    def _trace(self, sparse: Entries) -> float:
        """tr(P^-1 sparse) / ratio."""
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

    def slope(self, change: Matrix, response: np.ndarray) -> tuple[float, np.ndarray]:
        assert isinstance(change, PrecisionChange)
        stored = entries(change.change)
        trace = self._trace(stored) - self.matrix.log_determinant_slope(stored)
        moved = self.matrix.apply((change.change @ self.coefficients(response))[None])[0]
        return trace, -(self.root @ moved)
