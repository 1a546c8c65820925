"""The Matérn prior makes coefficients vary smoothly with distance."""

from functools import lru_cache

import numpy as np
import scipy
from numpy.linalg import LinAlgError

from spridge_exp.priors.base import Prior
from spridge_exp.priors.matrices import Matrix, Rooted
from spridge_exp.priors.on_sites import FormulaOnSites, PriorOnSites
from spridge_exp.priors.parameter import Parameter
from spridge_exp.sites import Sites
from spridge_exp.support import linalg
from spridge_exp.support.types import Parameters

_CACHED_UP_TO = 450  # sites, which bounds what is cached between fits at 80 MB


class Matern(Prior):
    """Under the Matérn prior, the coefficients vary smoothly with distance.

    The covariance is ``variance * h^s K_s(h) / (2^(s - 1) Gamma(s))``, where h is the distance
    over `range` and s is `smoothness`. At s = 3/2 that is ``variance * (1 + h) exp(-h)``. As in
    the paper, and unlike in scikit-learn, h has no factor sqrt(2 s).

    A number fixes a parameter, and None estimates it.

    Parameters
    ----------
    variance : float or None, default None
        The prior variance of each coefficient.
    range : float or None, default None
        The length scale, in the units of the sites, which are km on the Earth.
    smoothness : float or None, default 1.5
        The order s. An estimate keeps between 0.1 and 10.
    start : dict, optional
        Starting values for the parameters that are estimated.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import Matern, Sites, SpatialRidge
    >>> rng, sites = np.random.default_rng(0), Sites.grid(6, 6)
    >>> X, coef = rng.normal(size=(100, 36)), Matern(range=2).sample(sites, rng)
    >>> y = X @ coef + rng.normal(size=100)
    >>> model = SpatialRidge(Matern(smoothness=2.5), sites).fit(X, y)
    >>> sorted(model.prior_params_)
    ['range', 'smoothness', 'variance']
    """

    stationary = True

    variance = Parameter(0.1)
    range = Parameter(4.0, scale="distance")
    smoothness = Parameter(1.5, search=(0.1, 10.0), fixed=True)

    def covariance(self, a: Sites, b: Sites, range: float, smoothness: float) -> np.ndarray:
        """Return the correlation between two sets of sites.

        Parameters
        ----------
        a, b : Sites
            The sites of the rows and of the columns.
        range, smoothness : float
            The values of the shape parameters.

        Returns
        -------
        ndarray of shape (len(a), len(b))

        Examples
        --------
        >>> from spridge_exp import Matern, Sites
        >>> sites = Sites.grid(3)
        >>> Matern().covariance(sites[:1], sites, range=1, smoothness=0.5).round(2)
        array([[1.  , 0.37, 0.14]])
        """
        return _correlation(a.distances(b) / range, smoothness)

    def derivative(
        self, name: str, a: Sites, b: Sites, range: float, smoothness: float
    ) -> np.ndarray | None:
        """Return the derivative of `covariance` in the range, for a smoothness s above 1.

        It is ``h^2 correlation(h, s - 1) / (2 (s - 1) range)``. In any other case the result is
        None, and the fit takes differences.

        Returns
        -------
        ndarray of shape (len(a), len(b)), or None

        Examples
        --------
        >>> from spridge_exp import Matern, Sites
        >>> sites = Sites.grid(3)
        >>> Matern().derivative("range", sites[:1], sites, range=1, smoothness=1.5).round(2)
        array([[0.  , 0.37, 0.54]])
        """
        if name != "range" or smoothness <= 1:
            return None
        h = a.distances(b) / range
        return h * h * _correlation(h, smoothness - 1) / (2 * (smoothness - 1) * range)

    def _on_sites(self, sites: Sites) -> PriorOnSites:
        is_own = type(self).covariance is Matern.covariance  # a subclass may have another
        return _MaternOnSites(self, sites) if is_own else FormulaOnSites(self, sites)


class _MaternOnSites(FormulaOnSites):
    """Every fit on the same sites searches the same ranges, so their factors are cached.

    Replicates and folds gain most on scattered sites, where each matrix is costly to fill.
    """

    grid_step = 1.15

    def cached(self, values: Parameters) -> Matrix:
        d = len(self.sites)
        if d > _CACHED_UP_TO or len(self.axes) != 1:
            return self.at(values)
        return _factored(self.sites.coords.tobytes(), d, **self.shape(values)) or self.at(values)


@lru_cache(maxsize=48)
def _factored(coords: bytes, d: int, range: float, smoothness: float) -> Matrix | None:
    """Return the matrix as its Cholesky factor, or None if it is singular to rounding.

    The sites are given by value, so that equal ones share the result.
    """
    points = np.frombuffer(coords).reshape(d, -1)
    matrix = _correlation(scipy.spatial.distance.cdist(points, points) / range, smoothness)
    try:
        return Rooted(linalg.cholesky(matrix.T))
    except LinAlgError:
        return None


def _correlation(h: np.ndarray, smoothness: float) -> np.ndarray:
    """Return the Matérn correlation at distances h, which are in units of the range."""
    h = np.minimum(h, 200 + 30 * smoothness**0.5)  # negligible beyond, and underflow is slow
    if smoothness == 0.5:
        return np.exp(-h)
    if smoothness == 1.5:
        return (1 + h) * np.exp(-h)
    if smoothness == 2.5:
        return (1 + h + h * h / 3) * np.exp(-h)
    if smoothness > 20:
        # K_s overflows, so use the recurrence c(s + 1) = c(s) + h^2 c(s - 1) / (4 s (s - 1)).
        first = smoothness % 1 + 2
        before, now = _correlation(h, first - 1), _correlation(h, first)
        for order in first + np.arange(round(smoothness - first)):
            before, now = now, now + h * h * before / (4 * order * (order - 1))
        return now
    h = np.maximum(h, 1e-300)
    with np.errstate(over="ignore", invalid="ignore"):  # at h = 0, where the limit is 1
        value = h**smoothness * scipy.special.kv(smoothness, h)
    limit = 2 ** (smoothness - 1) * scipy.special.gamma(smoothness)
    return np.where(np.isfinite(value) & (h > 1e-300), value / limit, 1)
