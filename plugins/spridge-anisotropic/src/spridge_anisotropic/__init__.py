"""This plugin is a Matérn prior with a stretch and an angle."""

import numpy as np
import scipy

from spridge_exp import Parameter, Prior, Sites


class Anisotropic(Prior):
    """Matérn 3/2 that reaches `stretch` times further along `angle` than in other directions."""

    stationary = True

    variance = Parameter(0.1)
    range = Parameter(2.0, scale="distance")
    stretch = Parameter(3.0, bounds=(1, 30))
    angle = Parameter(30.0, bounds=(-90, 90), scale="circular")  # degrees, from x toward y

    def covariance(
        self, a: Sites, b: Sites, range: float, stretch: float, angle: float
    ) -> np.ndarray:
        cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        plane = np.array([[cos / stretch, -sin], [sin / stretch, cos]])
        # After x and y come any further axes, such as depth. The Earth's surface has none.
        further = slice(2, None if a.latlon is None else 2)
        p, q = (np.hstack([s.map_coords @ plane, s.coords[:, further]]) for s in (a, b))
        h = scipy.spatial.distance.cdist(p, q) / range
        return (1 + h) * np.exp(-h)
