"""A Matérn prior that fades with distance from a focus."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from spridge_exp import Matern, Parameter, Prior, Sites

_MATERN = Matern()


class Decay(Prior):
    """Matérn, with each site's standard deviation times (1 + distance to focus / scale) ** -power.

    The focus is `focus` if that is given, else the sites' own (the wind source's target), else the
    origin of the coordinates. `scale` is in the units of the sites: km, if they are geographic.
    """

    variance = Matern.parameters["variance"]
    range = Matern.parameters["range"]
    smoothness = Matern.parameters["smoothness"]
    power = Parameter(1.0, bounds=(0, 6), scale="linear")
    scale = Parameter(200.0, scale="distance", fixed=True)

    options: ClassVar[Mapping[str, Any]] = {"focus": None}
    focus: tuple[float, ...] | None

    def covariance(
        self, a: Sites, b: Sites, range: float, smoothness: float, power: float, scale: float
    ) -> np.ndarray:
        rows, columns = ((1 + self._distance(sites) / scale) ** -power for sites in (a, b))
        return rows[:, None] * _MATERN.covariance(a, b, range, smoothness) * columns

    def _distance(self, sites: Sites) -> np.ndarray:
        focus = sites.focus if self.focus is None else self.focus
        if focus is not None:
            return sites.distance_to(focus)
        if sites.latlon is not None:
            raise ValueError("The decay prior needs a focus here: set prior.focus=[LAT,LON].")
        return np.linalg.norm(sites.coords, axis=1)
