"""Sites on the Earth at evenly spaced longitudes, on any latitudes and with any of them masked."""

from dataclasses import dataclass

import numpy as np

from spridge_exp.sites.coordinates import Sites
from spridge_exp.sites.neighbours import find_lattice
from spridge_exp.support.earth import EARTH_RADIUS, unit_vectors

_ROUNDING = 4e-5  # degrees, or about 4 m: what single precision does to a longitude


@dataclass(frozen=True, eq=False)
class Rings:
    """The whole grid that some sites are part of."""

    shape: tuple[int, int]  # latitudes and longitudes
    cells: np.ndarray  # of the sites, counted along each latitude in turn
    points: Sites  # all of the grid, counted along each meridian in turn


def find_rings(sites: Sites) -> Rings | None:
    """None for sites on no such grid, or on too little of it for a table of its lags to pay."""
    if sites.latlon is None or (line := find_lattice(sites.axes[:, 1:])) is None:
        return None
    lats, first, ring = np.unique(sites.axes[:, 0], return_index=True, return_inverse=True)
    (width,), meridian, step = line.shape, line.index[:, 0], float(line.step[0])
    lons = sites.axes[:, 1].min() + step * np.arange(width)
    is_even = np.abs(sites.axes[:, 1] - lons[meridian]).max() <= min(_ROUNDING, step / 1000)
    if not is_even or width * len(lats) ** 2 > len(sites) ** 2 / 4:
        return None
    lon, lat = (each.ravel() for each in np.meshgrid(lons, lats, indexing="ij"))
    west, east = sites.map_coords[[meridian.argmin(), meridian.argmax()], 0]
    flat = np.meshgrid(np.linspace(west, east, width), sites.map_coords[first, 1], indexing="ij")
    places = EARTH_RADIUS * unit_vectors(lat, lon), np.reshape(flat, (2, -1)).T
    points = Sites(*places, np.column_stack([lat, lon]), sites.focus)
    return Rings((len(lats), width), ring * width + meridian, points)
