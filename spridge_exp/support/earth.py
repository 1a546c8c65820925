"""This is the geometry of the Earth, which is taken to be a sphere, and of the compass.

Directions and longitudes are in degrees, and 359 lies beside 0.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spridge_exp.support.types import Place

EARTH_RADIUS = 6371.0  # km


def as_vectors(degrees: Any) -> Any:
    """Return directions as complex numbers of length 1, which can be added and averaged."""
    return np.exp(1j * np.radians(degrees))


def direction_of(vectors: Any) -> Any:
    """Return the direction of each complex number, from 0 up to 360."""
    return on_circle(np.degrees(np.angle(vectors)))


def on_circle(degrees: Any) -> Any:
    """Return directions from 0 up to 360. Rounding alone would turn -1e-20 into 360."""
    return degrees % 360 % 360


def mean_direction(degrees: Any) -> float:
    """Return the direction of the mean unit vector, without the values that are NaN."""
    return float(direction_of(np.nansum(as_vectors(degrees))))


def turn(to: Any, start: Any) -> Any:
    """Return the smaller angle from `start` to `to`. It is positive clockwise, or eastwards."""
    return (to - start + 180) % 360 - 180


def unit_vectors(lat: ArrayLike, lon: ArrayLike) -> np.ndarray:
    """Return the 3-D direction of each point from the centre, along a new last axis."""
    ring = np.where(np.abs(lat) == 90, 0, np.cos(np.radians(lat)))  # a pole is one place
    angle = np.radians(np.mod(lon, 360))
    return np.stack([ring * np.cos(angle), ring * np.sin(angle), np.sin(np.radians(lat))], axis=-1)


def course(
    lat: ArrayLike, lon: ArrayLike, target: Place, outward: bool = False
) -> tuple[np.ndarray, ...]:
    """Return the bearing and the distance in km from each point to the target.

    A bearing is in degrees clockwise from north. With `outward`, it is that from the target to
    each point.
    """
    from pyproj import Geod  # the estimator does without it

    lat, lon = np.asarray(lat, float), np.asarray(lon, float)
    ends = np.full_like(lon, target[1]), np.full_like(lat, target[0])
    *bearings, distance = Geod(a=EARTH_RADIUS, b=EARTH_RADIUS).inv(lon, lat, *ends)
    bearing = bearings[outward]
    return np.reshape(bearing, lat.shape), np.reshape(distance, lat.shape)  # one point is a scalar


def place_name(lat: float, lon: float) -> str:
    """Return a name for a place, such as 45.2N 5W."""
    lon = turn(lon, 0)
    return f"{abs(lat):g}{'NS'[int(lat < 0)]} {abs(lon):g}{'EW'[int(lon < 0)]}"
