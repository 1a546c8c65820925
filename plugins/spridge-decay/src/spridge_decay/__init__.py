"""This plugin is a Matérn prior that fades with distance from a focus."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from spridge_exp import Matern, Parameter, Prior, Sites

_MATERN = Matern()


class Decay(Prior):
    """This is the Matérn prior with a standard deviation that falls with distance from a focus.

    Each site's standard deviation is multiplied by ``(1 + distance / scale) ** -power``.

    Parameters
    ----------
    variance, range, smoothness : float or None
        These are as for `Matern`. A number fixes a parameter, and None estimates it.
    power : float or None, default None
        How fast the standard deviation falls, from 0 to 6.
    scale : float or None, default 200
        The distance at which it begins to fall, in the units of the sites: km on the Earth.
    focus : tuple of float, optional
        The default is the sites' own focus, such as the wind source's target, or else the origin.

    Examples
    --------
    >>> Decay(power=2, focus=(42, -10)).fixed
    {'smoothness': 1.5, 'power': 2.0, 'scale': 200.0}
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
        """Return each site's distance from the focus."""
        focus = sites.focus if self.focus is None else self.focus
        if focus is not None:
            return sites.distance_to(focus)
        if sites.latlon is not None:
            raise ValueError("The decay prior needs a focus here: set prior.focus=[LAT,LON].")
        return np.linalg.norm(sites.coords, axis=1)
