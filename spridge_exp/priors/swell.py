"""The swell prior suits signals that travel to one place, and fade on the way."""

import numpy as np

from spridge_exp.priors.base import Prior
from spridge_exp.priors.on_sites import FormulaOnSites, PriorOnSites
from spridge_exp.priors.parameter import Parameter
from spridge_exp.sites import Sites
from spridge_exp.support.earth import EARTH_RADIUS

_NEAR_KM = 200.0


class Swell(Prior):
    """The swell prior has independent coefficients, largest near the focus and the travel time.

    With d the distance of a site's place from the focus, and `near` equal to 200 km::

        ln(variance at the site / variance) = -2 decay ln(1 + d / near)
                                              - ((lag - d / speed) / (spread (1 + d / 10 near)))^2

    The sites are ``Sites.product(place=..., lag=...)``, with lags in hours. If they have no axis
    `lag`, only the decay applies. If they have no focus, the middle of the places is the focus.
    If they are not on the Earth, `near` is their usual spacing.

    A number fixes a parameter, and None estimates it.

    Parameters
    ----------
    variance : float or None, default None
        The prior variance of a coefficient at the focus and at lag zero.
    decay : float or None, default None
        The power by which the standard deviation falls with distance, from -2 to 5.
    speed : float or None, default None
        The speed of travel in km/h. An estimate keeps between 5 and 400.
    spread : float or None, default None
        How many hours early or late a signal from nearby may arrive.
    start : dict, optional
        Starting values for the parameters that are estimated.

    Examples
    --------
    A place 1,000 km away matters most at a lag of one day, if the signal travels at 40 km/h.

    >>> from spridge_exp import Sites, Swell
    >>> place = Sites.from_latlon([51], [-10], focus=(42, -10))
    >>> sites = Sites.product(place=place, lag=Sites.from_coords([0, 12, 24, 36, 48]))
    >>> int(Swell().variances(sites, decay=1, speed=40, spread=12).argmax())
    2
    """

    decay = Parameter(1.0, (-2, 5), "linear")
    speed = Parameter(40.0, search=(5, 400))
    spread = Parameter(12.0, search=(1, 1000))

    def variances(self, sites: Sites, decay: float, speed: float, spread: float) -> np.ndarray:
        """Return the variance at each site, as an array of shape (d,), for `variance` 1.

        Examples
        --------
        >>> from spridge_exp import Sites, Swell
        >>> sites = Sites.from_coords([0, 1, 3], focus=0)
        >>> Swell().variances(sites, decay=0.5, speed=40, spread=12)
        array([1.  , 0.5 , 0.25])
        """
        distance, near, lag = _geometry(sites)
        late = 0 if lag is None else (lag - distance / speed) / (1 + distance / near / 10)
        # A smaller variance would be negligible, and products that underflow are slow.
        return np.exp(-2 * decay * np.log1p(distance / near) - np.minimum((late / spread) ** 2, 60))

    def _on_sites(self, sites: Sites) -> PriorOnSites:
        if _geometry(sites)[2] is not None:
            return _SwellOnSites(self, sites)
        # Without lags these two have no effect, so they are fixed.
        idle = {name: self.values(sites)[name] for name in ("speed", "spread")}
        start = {name: value for name, value in (self.start or {}).items() if name not in idle}
        return FormulaOnSites(self.__sklearn_clone__().set_params(start=start, **idle), sites)


class _SwellOnSites(FormulaOnSites):
    """Given many rows, the evidence has few local maxima over the speed and the spread."""

    allows_coarse_grid = True


def _geometry(sites: Sites) -> tuple[np.ndarray, float, np.ndarray | None]:
    """Return each site's distance from the focus, the unit `near`, and each site's lag."""
    factors = {factor.name: factor for factor in sites.factors}
    lags = factors.pop("lag", None)
    places, index, lag = sites, np.arange(len(sites)), None
    if lags:
        if len(factors) > 1 or lags.sites.coords.shape[1] > 1:
            raise ValueError("The prior swell needs one axis of places, and lags on a line.")
        (place,) = factors.values()
        places, index, lag = place.sites, place.index, lags.sites.coords[lags.index, 0]
    if places.focus is None:
        distance = np.linalg.norm(places.coords - places.coords.mean(axis=0), axis=1)
    else:
        distance = places.distance_to(places.focus)
    if places.latlon is None:
        return distance[index], places.length_scales[1], lag
    arc = 2 * EARTH_RADIUS * np.arcsin(np.minimum(distance / (2 * EARTH_RADIUS), 1))
    return arc[index], _NEAR_KM, lag
