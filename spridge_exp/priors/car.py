"""The conditional autoregressive prior."""

from collections.abc import Callable
from copy import copy
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from spridge_exp.priors.base import Prior
from spridge_exp.priors.family import Family, Values
from spridge_exp.priors.formula import Formula
from spridge_exp.priors.matrices import Matrix, Modes
from spridge_exp.priors.parameter import Parameter
from spridge_exp.priors.precision import Precision, entries
from spridge_exp.sites import Sites

_DECOMPOSED_UP_TO = 600  # sites; beyond, that costs a first fit more than it saves


class CAR(Prior):
    """Each coefficient is near alpha times the mean of its neighbours.

    precision = (D - alpha A) / variance, with A the adjacency and D its row sums. A site without
    neighbours has D = 1, so it is independent of the rest with the prior variance `variance`.
    Separate components are independent, and share the two parameters.
    """

    alpha = Parameter(0.9, (-1.0, 1.0), "logit")

    def precision(self, sites: Sites, alpha: float) -> sparse.csr_array:
        both, on_diagonal = _pattern(sites)
        matrix = copy(both)  # shares the pattern, which a constructor would check again
        matrix.data = np.where(on_diagonal, both.data, -alpha * both.data)
        return matrix

    def derivative(self, name: str, sites: Sites, alpha: float) -> sparse.csr_array:
        return -sites.adjacency

    def _family(self, sites: Sites) -> Family:
        # A subclass may have another matrix, or let alpha go where this one is not definite.
        is_own = type(self).precision is CAR.precision and self.parameters == CAR.parameters
        return _Graph(self, sites) if is_own else Formula(self, sites)


class _Graph(Formula):
    """With D^-1/2 A D^-1/2 = U diag(l) U', the covariance has the basis D^-1/2 U at every alpha,
    and the weights 1 / (1 - alpha l)."""

    stride = 1.7

    @cached_property
    def null(self) -> np.ndarray:
        return np.zeros((len(self.sites), 0))

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        links = self.sites.adjacency
        rows, columns, values = entries(links)
        cells = rows * len(self.sites) + columns
        return _decomposed(len(self.sites), cells.tobytes(), values.tobytes())

    def _basis(self) -> np.ndarray:
        return self._spectrum[1]

    def _weights(self, alpha: float) -> np.ndarray:
        return 1 / (1 - alpha * self._spectrum[0])

    def build(self, shape: dict[str, float]) -> Matrix:
        matrix = Precision(partial(self.given, shape, self.sites), len(self.sites))
        return self._with_modes(matrix, partial(self._weights, shape["alpha"]))

    def slope(self, values: Values, name: str) -> Matrix:
        alpha = self.shape(values)[name]
        unit = self.axes[name].slope(alpha)
        return self._with_modes(
            super().slope(values, name),
            lambda: unit * self._spectrum[0] * self._weights(alpha) ** 2,
        )

    def _with_modes(self, matrix: Matrix, weights: Callable[[], np.ndarray]) -> Matrix:
        if len(self.sites) <= _DECOMPOSED_UP_TO:
            matrix.modes = Modes(self._basis, weights)
        return matrix


@lru_cache(maxsize=4)
def _decomposed(size: int, cells: bytes, weights: bytes) -> tuple[np.ndarray, np.ndarray]:
    """l and D^-1/2 U. The graph is given by value, so that equal sites share the result."""
    links = np.bincount(np.frombuffer(cells, int), np.frombuffer(weights), size**2)
    scale = _degrees(links := links.reshape(size, size))[:, None] ** -0.5
    values, vectors = eigh(scale * links * scale.T, driver="evd", check_finite=False)
    return values.clip(-1, 1), scale * vectors


@lru_cache(maxsize=4)
def _pattern(sites: Sites) -> tuple[sparse.csr_array, np.ndarray]:
    """D + A and which of its entries are D's, since sparse sums would dominate a small fit."""
    both = sparse.csr_array(sparse.diags_array(_degrees(sites.adjacency)) + sites.adjacency)
    return both, both.tocoo().row == both.indices


def _degrees(links: np.ndarray | sparse.csr_array) -> np.ndarray:
    """The diagonal of D."""
    sums = links.sum(axis=1)
    return np.where(sums > 0, sums, 1)
