"""A mask of land and sea tells which cells can send waves to a target along a great circle."""

import zipfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from pyproj import Geod

from spridge_exp.features.axes import NamedAxes
from spridge_exp.support.earth import EARTH_RADIUS, course, unit_vectors
from spridge_exp.support.memory import spans
from spridge_exp.support.types import Log, Place

COAST_KM = 10.0  # a target this near the sea is a coastal buoy that the mask or rounding put ashore
ISLET_KM = 4.0  # swell passes round this much land

_SPHERE = Geod(a=EARTH_RADIUS, b=EARTH_RADIUS)
_PIXELS_PER_DEGREE = 120
_SAMPLE_KM = 2.0


def is_sea(lat: np.ndarray | float, lon: np.ndarray | float) -> np.ndarray:
    """Look points up in the GLOBE 1 km mask, where most lakes are land. Any longitude will do."""
    bits = _sea_bits()
    # The nudge keeps a point on a pixel's edge, as grid points are, in one and the same pixel.
    row = ((90 - np.asarray(lat, float)) * _PIXELS_PER_DEGREE + 1e-6).astype(np.intp)
    column = ((np.asarray(lon, float) + 540) * _PIXELS_PER_DEGREE + 1e-6).astype(np.intp)
    column %= 360 * _PIXELS_PER_DEGREE
    byte = bits[np.minimum(row, len(bits) - 1), column >> 3]
    return (byte >> (7 - (column & 7)) & 1).astype(bool)


def viewpoint(target: Place) -> Place:
    """Return the target if it is at sea, and else the closest sea within `COAST_KM`."""
    distance, azimuth = np.mgrid[: COAST_KM + 0.1 : 0.5, :360:5].reshape(2, -1)
    lat, lon = np.outer(target, np.ones(len(azimuth)))
    lon, lat, _ = _SPHERE.fwd(lon, lat, azimuth, distance)
    found = np.flatnonzero(is_sea(lat, lon))
    if not len(found):
        raise ValueError(
            f"{setting(target)} is inland, over {COAST_KM:g} km from the sea. West and south are "
            "negative. For a lake, set data.land_mask=false."
        )
    return float(lat[found[0]]), float(lon[found[0]])


def setting(target: Place) -> str:
    """Return the target as the user would have typed it."""
    return f"data.lat={target[0]:g} data.lon={target[1]:g}"


def in_sight(lat: np.ndarray, lon: np.ndarray, target: Place) -> np.ndarray:
    """Return whether each point's great circle to the target has at most `ISLET_KM` of land."""
    origin = unit_vectors(*target)
    points = unit_vectors(lat, lon)
    cosine = points @ origin
    tangents = points - cosine[:, None] * origin
    sine = np.linalg.norm(tangents, axis=1)
    tangents /= np.maximum(sine, 1e-12)[:, None]
    arcs = np.arctan2(sine, cosine)

    # All paths are walked outward together, a stretch at a time, and a blocked one is abandoned.
    land_km = np.zeros(len(arcs))
    angles = np.arange(0, arcs.max(initial=0), _SAMPLE_KM / EARTH_RADIUS)
    for span in spans(len(angles), 16):
        stretch = angles[span]
        walking = np.flatnonzero((arcs > stretch[0]) & (land_km <= ISLET_KM))
        x, y, z = (
            origin[axis] * np.cos(stretch) + tangents[walking, axis, None] * np.sin(stretch)
            for axis in range(3)
        )
        sea = is_sea(np.degrees(np.arcsin(z.clip(-1, 1))), np.degrees(np.arctan2(y, x)))
        land_km[walking] += _SAMPLE_KM * (~sea & (stretch < arcs[walking, None])).sum(axis=1)
    return land_km <= ISLET_KM


def cells_in_sight(axes: NamedAxes, target: Place, note: Log) -> np.ndarray:
    """Return the sea cells of a grid that have an open path to the target."""
    end = viewpoint(target)
    sea = np.flatnonzero(is_sea(*axes.locate()))
    cells = sea[in_sight(*axes.locate(sea), end)]
    if not len(cells):
        raise ValueError(
            f"No sea cell of the wind ({axes}) has an open path to {setting(target)}. Widen the "
            "area, move the target out to sea, or set data.land_mask=false."
        )
    if not is_sea(*target):
        note(
            "The target is on the coast, so paths end at the nearest sea: "
            f"latitude {end[0]:.3f}, longitude {end[1]:.3f}."
        )
    nearest = course(*axes.locate(cells), target)[1].min()
    note(
        f"{len(cells):,} of {len(sea):,} sea cells see the target, the nearest from "
        f"{nearest:,.0f} km; {axes.size - len(sea):,} cells are land."
    )
    return cells


@cache
def _sea_bits() -> np.ndarray:
    """Return the mask of global-land-mask as bits. They take 0.1 GB, and its import takes 1 GB."""
    spec = find_spec("global_land_mask")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The land mask is missing: pip install global-land-mask")
    path = Path(spec.origin).with_name("globe_combined_mask_compressed.npz")
    with zipfile.ZipFile(path) as archive, archive.open("mask.npy") as member:
        np.lib.format.read_magic(member)
        (rows, columns), _, _ = np.lib.format.read_array_header_1_0(member)
        bits = np.empty((rows, columns // 8), np.uint8)
        for band in np.split(bits, rows // 10):
            pixels = np.frombuffer(member.read(band.size * 8), np.uint8)
            band[:] = np.packbits(pixels).reshape(band.shape)
    return bits
