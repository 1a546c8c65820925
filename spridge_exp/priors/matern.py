"""The Matérn prior."""

from functools import lru_cache

import numpy as np
import scipy

from spridge_exp.priors.base import Prior
from spridge_exp.priors.family import Family, Values
from spridge_exp.priors.formula import Formula
from spridge_exp.priors.matrices import Matrix, Rooted
from spridge_exp.priors.parameter import Parameter
from spridge_exp.sites import Sites
from spridge_exp.support import linalg

_KEPT_UP_TO = 450  # sites, which bounds what is kept between fits at 80 MB


class Matern(Prior):
    """Coefficients that vary smoothly with distance.

    covariance = variance * h^s K_s(h) / (2^(s - 1) Gamma(s)), with h = distance / range and s the
    smoothness. At s = 3/2 that is variance * (1 + h) exp(-h). As in the paper, and unlike in
    scikit-learn, h has no factor sqrt(2 s).
    """

    stationary = True

    variance = Parameter(0.1)
    range = Parameter(4.0, scale="distance")
    smoothness = Parameter(1.5, search=(0.1, 10.0), fixed=True)

    def covariance(self, a: Sites, b: Sites, range: float, smoothness: float) -> np.ndarray:
        return _correlation(a.distances(b) / range, smoothness)

    def derivative(
        self, name: str, a: Sites, b: Sites, range: float, smoothness: float
    ) -> np.ndarray | None:
        """d/d range = h^2 correlation(h, s - 1) / (2 (s - 1) range), for s > 1."""
        if name != "range" or smoothness <= 1:
            return None
        h = a.distances(b) / range
        return h * h * _correlation(h, smoothness - 1) / (2 * (smoothness - 1) * range)

    def _family(self, sites: Sites) -> Family:
        is_own = type(self).covariance is Matern.covariance  # a subclass may have another
        return _Plain(self, sites) if is_own else Formula(self, sites)


class _Plain(Formula):
    stride = 1.15

    def kept(self, values: Values) -> Matrix:
        if (d := len(self.sites)) > _KEPT_UP_TO or len(self.axes) != 1:
            return self.at(values)
        return _factored(self.sites.coords.tobytes(), d, **self.shape(values)) or self.at(values)


@lru_cache(maxsize=48)
def _factored(coords: bytes, d: int, range: float, smoothness: float) -> Matrix | None:
    """The sites are given by value, so that equal ones share the result."""
    points = np.frombuffer(coords).reshape(d, -1)
    try:
        return Rooted(
            linalg.cholesky(
                _correlation(scipy.spatial.distance.cdist(points, points) / range, smoothness).T
            )
        )
    except np.linalg.LinAlgError:
        return None


def _correlation(h: np.ndarray, smoothness: float) -> np.ndarray:
    h = np.minimum(h, 200 + 30 * smoothness**0.5)  # negligible beyond, and underflow is slow
    if smoothness == 0.5:
        return np.exp(-h)
    if smoothness == 1.5:
        return (1 + h) * np.exp(-h)
    if smoothness == 2.5:
        return (1 + h + h * h / 3) * np.exp(-h)
    if smoothness > 20:
        return _by_recurrence(h, smoothness)
    h = np.maximum(h, 1e-300)
    with np.errstate(over="ignore", invalid="ignore"):  # at h = 0, where the limit is 1
        value = h**smoothness * scipy.special.kv(smoothness, h)
    limit = 2 ** (smoothness - 1) * scipy.special.gamma(smoothness)
    return np.where(np.isfinite(value) & (h > 1e-300), value / limit, 1)


def _by_recurrence(h: np.ndarray, smoothness: float) -> np.ndarray:
    """c(s + 1) = c(s) + h^2 c(s - 1) / (4 s (s - 1)), for orders at which K_s overflows."""
    first = smoothness % 1 + 2
    before, now = _correlation(h, first - 1), _correlation(h, first)
    for order in first + np.arange(round(smoothness - first)):
        before, now = now, now + h * h * before / (4 * order * (order - 1))
    return now
