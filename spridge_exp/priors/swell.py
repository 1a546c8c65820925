"""A prior for signals that travel to one place, and fade on the way."""

import numpy as np

from spridge_exp.priors.base import Prior
from spridge_exp.priors.family import Family
from spridge_exp.priors.formula import Formula
from spridge_exp.priors.parameter import Parameter
from spridge_exp.sites import Sites
from spridge_exp.support.earth import EARTH_RADIUS

_NEAR_KM = 200.0


class Swell(Prior):
    """Independent coefficients, which are largest near the focus and at the time of travel.

    With d the distance of a site's place from the focus, and `near` 200 km,

        ln(variance at the site / variance) = -2 decay ln(1 + d / near)
                                              - ((lag - d / speed) / (spread (1 + d / 10 near)))^2

    The sites are `Sites.product(place=..., lag=...)`, with lags in hours, so `speed` is in km/h.
    Without an axis `lag` there is the decay alone. Without a focus, the middle of the places
    serves. Off the Earth, `near` is their usual spacing.
    """

    decay = Parameter(1.0, (-2, 5), "linear")
    speed = Parameter(40.0, search=(5, 400))
    spread = Parameter(12.0, search=(1, 1000))

    def variances(self, sites: Sites, decay: float, speed: float, spread: float) -> np.ndarray:
        distance, near, lag = _geometry(sites)
        late = 0 if lag is None else (lag - distance / speed) / (1 + distance / near / 10)
        # Less is nothing, and products that underflow are slow.
        return np.exp(-2 * decay * np.log1p(distance / near) - np.minimum((late / spread) ** 2, 60))

    def _family(self, sites: Sites) -> Family:
        if _geometry(sites)[2] is not None:
            return _Travelling(self, sites)
        idle = {name: self.values(sites)[name] for name in ("speed", "spread")}
        start = {name: value for name, value in (self.start or {}).items() if name not in idle}
        return Formula(self.__sklearn_clone__().set_params(start=start, **idle), sites)


class _Travelling(Formula):
    is_tame = True


def _geometry(sites: Sites) -> tuple[np.ndarray, float, np.ndarray | None]:
    """Each site's distance, the unit `near`, and each site's lag."""
    factors, places, index, lag = {f.name: f for f in sites.factors}, sites, slice(None), None
    if lags := factors.pop("lag", None):
        if len(factors) > 1 or lags.sites.coords.shape[1] > 1:
            raise ValueError("The prior swell needs one axis of places, and lags on a line.")
        (place,) = factors.values()
        places, index, lag = place.sites, place.index, lags.sites.coords[lags.index, 0]  # type: ignore[assignment]
    if places.focus is None:
        distance = np.linalg.norm(places.coords - places.coords.mean(axis=0), axis=1)
    else:
        distance = places.distance_to(places.focus)
    if places.latlon is None:
        return distance[index], places.length_scales[1], lag
    arc = 2 * EARTH_RADIUS * np.arcsin(np.minimum(distance / (2 * EARTH_RADIUS), 1))
    return arc[index], _NEAR_KM, lag
