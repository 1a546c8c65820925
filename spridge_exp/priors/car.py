"""The conditional autoregressive prior ties each coefficient to those of its neighbours."""

from collections.abc import Callable
from copy import copy
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from spridge_exp.priors.base import Prior
from spridge_exp.priors.matrices import Matrix, Modes
from spridge_exp.priors.on_sites import FormulaOnSites, PriorOnSites, Shape
from spridge_exp.priors.parameter import Parameter
from spridge_exp.priors.precision import Precision, entries
from spridge_exp.sites import Sites
from spridge_exp.support.types import Parameters

_DECOMPOSED_UP_TO = 600  # sites; beyond, the eigendecomposition costs a fit more than it saves


class CAR(Prior):
    """Under the CAR prior, each coefficient is near `alpha` times the mean of its neighbours.

    The precision is ``(D - alpha A) / variance``, where A is `Sites.adjacency` and D holds its
    row sums. A site without neighbours has D = 1, so it is independent of the rest, with the prior
    variance `variance`. Separate components are independent, and share the two parameters.

    A number fixes a parameter, and None estimates it.

    Parameters
    ----------
    variance : float or None, default None
        The variance of a coefficient given all the others, times its number of neighbours.
    alpha : float or None, default None
        The dependence between neighbours, in (-1, 1).
    start : dict, optional
        Starting values for the parameters that are estimated.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import CAR, Sites, SpatialRidge
    >>> rng, sites = np.random.default_rng(0), Sites.grid(6, 6)
    >>> X, coef = rng.normal(size=(100, 36)), CAR().sample(sites, rng)
    >>> model = SpatialRidge(CAR(), sites).fit(X, X @ coef + rng.normal(size=100))
    >>> -1 < model.prior_params_["alpha"] < 1
    True
    """

    alpha = Parameter(0.9, (-1.0, 1.0), "logit")

    def precision(self, sites: Sites, alpha: float) -> sparse.csr_array:
        """Return D - alpha A.

        Parameters
        ----------
        sites : Sites
            The d sites, whose `adjacency` is A.
        alpha : float
            The value of the shape parameter.

        Returns
        -------
        sparse array of shape (d, d)

        Examples
        --------
        >>> from spridge_exp import CAR, Sites
        >>> CAR().precision(Sites.grid(3), alpha=0.5).toarray()
        array([[ 1. , -0.5,  0. ],
               [-0.5,  2. , -0.5],
               [ 0. , -0.5,  1. ]])
        """
        both, on_diagonal = _pattern(sites)
        matrix = copy(both)  # shares the pattern, which a constructor would check again
        matrix.data = np.where(on_diagonal, both.data, -alpha * both.data)
        return matrix

    def derivative(self, name: str, sites: Sites, alpha: float) -> sparse.csr_array:
        """Return the derivative of `precision` in alpha, which is -A.

        Returns
        -------
        sparse array of shape (d, d)

        Examples
        --------
        >>> from spridge_exp import CAR, Sites
        >>> float(CAR().derivative("alpha", Sites.grid(3), alpha=0.5)[0, 1])
        -1.0
        """
        return -sites.adjacency

    def _on_sites(self, sites: Sites) -> PriorOnSites:
        # A subclass may have another matrix, or let alpha go where this one is not definite.
        is_own = type(self).precision is CAR.precision and self.parameters == CAR.parameters
        return _CAROnSites(self, sites) if is_own else FormulaOnSites(self, sites)


class _CAROnSites(FormulaOnSites):
    """On few sites, one eigendecomposition gives the CAR covariance at every alpha."""

    grid_step = 1.7
    null = PriorOnSites.null  # the precision is definite, so there is no null space to look for

    @cached_property
    def _rotate(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return one function for all shapes, since products with the basis are kept under it."""
        return partial(_rotated, self.sites)

    def _build(self, shape: Shape) -> Matrix:
        matrix = Precision(partial(self.formula, shape, self.sites), len(self.sites))
        if matrix.size <= _DECOMPOSED_UP_TO:
            matrix.modes = Modes(self._rotate, partial(_weights, self.sites, **shape))
        return matrix

    def derivative(self, values: Parameters, name: str) -> Matrix:
        change, modes = super().derivative(values, name), self.at(values).modes
        if modes:
            jacobian = self.axes[name].jacobian(values[name])
            change.modes = Modes(
                modes.rotate, lambda: jacobian * _spectrum(self.sites)[0] * modes.weights() ** 2
            )
        return change


def _rotated(sites: Sites, rows: np.ndarray) -> np.ndarray:
    """Return rows @ B for B = D^-1/2 U. The covariance is B diag(weights) B' at every alpha."""
    return rows @ _spectrum(sites)[1]


def _weights(sites: Sites, alpha: float) -> np.ndarray:
    """Return 1 / (1 - alpha l)."""
    return 1 / (1 - alpha * _spectrum(sites)[0])


@lru_cache(maxsize=4)
def _spectrum(sites: Sites) -> tuple:
    """Return l and D^-1/2 U, from the eigendecomposition D^-1/2 A D^-1/2 = U diag(l) U'."""
    d, (rows, columns, weights) = len(sites), entries(sites.adjacency)
    return _decomposed(d, (rows * d + columns).tobytes(), weights.tobytes())


@lru_cache(maxsize=4)
def _decomposed(d: int, cells: bytes, weights: bytes) -> tuple:
    """Return l and D^-1/2 U. The graph is given by value, so that equal sites share the result."""
    links = np.bincount(np.frombuffer(cells, int), np.frombuffer(weights), d**2).reshape(d, d)
    scale = _degrees(links)[:, None] ** -0.5
    values, vectors = eigh(scale * links * scale.T, driver="evd", check_finite=False)
    return values.clip(-1, 1), scale * vectors


@lru_cache(maxsize=4)
def _pattern(sites: Sites) -> tuple[sparse.csr_array, np.ndarray]:
    """Return D + A, and which entries are those of D. Sparse sums would dominate a small fit."""
    both = sparse.csr_array(sparse.diags_array(_degrees(sites.adjacency)) + sites.adjacency)
    return both, both.tocoo().row == both.indices


def _degrees(links: np.ndarray | sparse.csr_array) -> np.ndarray:
    """Return the diagonal of D."""
    sums = links.sum(axis=1)
    return np.where(sums > 0, sums, 1)
