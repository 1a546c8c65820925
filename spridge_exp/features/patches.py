"""Pool a grid's cells into patches round a target, and its steps into spans of lags.

All of it is set in km and hours. Detail falls off with the distance and the lag, so that even a
fine grid of the whole globe gives only about 1,300 columns.
"""

from dataclasses import dataclass

import numpy as np

from spridge_exp.features.grid_files import Axes
from spridge_exp.support.earth import EARTH_RADIUS, course

LOCAL_KM = 600.0  # within which the wind raises a local sea
FARTHEST_KM = 10_000.0
SWELL_KM_PER_HOUR = 1000 / 24
SWELL_GROWTH, LOCAL_GROWTH = 1.4, 1.6  # of _NEAR_KM + distance, from one ring to the next

_NEAR_KM = 200.0
_LEAST_LOCAL_CELLS = 12
_SAMPLES = 12  # rows or columns, while _NEAR_KM + distance grows by the factor e
_SLACK_HOURS = 43.2  # either side of the time that swell usually takes
_LOCAL_HOURS = 48  # the last span of the local sea holds this lag
_LAG_EDGES = np.array([2, 6, 12, *range(24, 720, 24)])  # hours
_FRONT_KM_PER_HOUR = 60.0  # nothing arrives much faster, so earlier lags need no detail


@dataclass(frozen=True)
class Sample:
    """Cells that stand for a grid, with the area that each stands for, in 10,000 km²."""

    cells: np.ndarray
    area: np.ndarray
    distance: np.ndarray

    @classmethod
    def of(cls, axes: Axes, target: tuple[float, float]) -> "Sample":
        """Every row and column near the target, and ever fewer of them farther off."""
        km = np.radians(EARTH_RADIUS)
        rows = _thinned((axes.lat - target[0]) * km)
        east = (axes.lon - target[1] + 180) % 360 - 180
        columns = _thinned(east * km * max(np.cos(np.radians(target[0])), 0.2))
        lat, lon = axes.lat[rows], axes.lon[columns]
        height, width = (np.gradient(each) if len(each) > 1 else np.ones(1) for each in (lat, lon))
        area = np.outer(height * np.cos(np.radians(lat)).clip(1e-3), width) * (km / 100) ** 2
        cells = (rows[:, None] * len(axes.lon) + columns).ravel()
        whole = cls(cells, area.ravel(), course(*axes.locate(cells), target)[1])
        return whole[whole.distance <= FARTHEST_KM]

    def __getitem__(self, kept: np.ndarray) -> "Sample":
        return Sample(self.cells[kept], self.area[kept], self.distance[kept])

    @property
    def is_local(self) -> np.ndarray:
        return self.distance <= max(LOCAL_KM, np.sort(self.distance)[:_LEAST_LOCAL_CELLS][-1])


def _thinned(km: np.ndarray) -> np.ndarray:
    stretched = np.sign(km) * _SAMPLES * np.log1p(np.abs(km) / _NEAR_KM)
    order = np.argsort(np.abs(stretched - np.rint(stretched)), kind="stable")
    return np.sort(order[np.unique(np.rint(stretched)[order], return_index=True)[1]])


def ring_of(distance: np.ndarray, growth: float) -> np.ndarray:
    return (np.log1p(distance / _NEAR_KM) / np.log(growth)).astype(int)


def ring_edge(ring: np.ndarray, growth: float) -> np.ndarray:
    """The inner radius in km."""
    return _NEAR_KM * (growth**ring - 1)


def patch_of(
    lat: np.ndarray, lon: np.ndarray, target: tuple[float, float], growth: float
) -> np.ndarray:
    """A number for the ring and the sector of each point. A sector is as wide as its ring."""
    azimuth, distance = course(lat, lon, target, outward=True)
    ring = ring_of(distance, growth)
    middle = ring_edge(ring + 0.5, growth)
    sectors = np.rint(2 * np.pi * middle / (middle + _NEAR_KM) / np.log(growth))
    # The nudge keeps the cells on the target's meridian, as many are, in one and the same sector.
    return 100 * ring + ((azimuth + 1e-6) % 360 / 360 * sectors).astype(int)


def lag_spans(distance: float, step_hours: float, is_local: bool) -> np.ndarray:
    """Rows of the first and the last step back that a column of a patch averages."""
    edges = _LAG_EDGES[min(distance / _FRONT_KM_PER_HOUR, 24) <= _LAG_EDGES]
    steps = np.unique(np.ceil(np.append(0, edges) / step_hours - 1e-9)).astype(int)
    spans = np.column_stack([steps[:-1], steps[1:] - 1])
    if is_local:
        return spans[spans[:, 0] * step_hours <= _LOCAL_HOURS]
    late = np.abs(spans.mean(axis=1) * step_hours - distance / SWELL_KM_PER_HOUR)
    return spans[late <= max(_SLACK_HOURS, late.min())]
