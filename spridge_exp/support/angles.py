"""Directions and longitudes are in degrees, and 359 lies beside 0."""

from typing import Any

import numpy as np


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
