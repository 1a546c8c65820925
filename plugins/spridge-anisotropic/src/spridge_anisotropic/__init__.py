"""A Matérn prior with a stretch and an angle."""

import numpy as np
from scipy.spatial.distance import cdist

from spridge_exp import Parameter, Prior, Sites


class Anisotropic(Prior):
    """Matérn 3/2 that reaches `stretch` times further along `angle` than across it."""

    stationary = True

    variance = Parameter(0.1)
    range = Parameter(2.0, scale="distance")
    stretch = Parameter(3.0, bounds=(1, 30))
    angle = Parameter(30.0, bounds=(-90, 90), scale="circular")  # degrees, from x toward y

    def covariance(
        self, a: Sites, b: Sites, range: float, stretch: float, angle: float
    ) -> np.ndarray:
        cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        axes = np.array([[cos / stretch, -sin], [sin / stretch, cos]]) / range
        h = cdist(a.map_coords @ axes, b.map_coords @ axes)
        return (1 + h) * np.exp(-h)
