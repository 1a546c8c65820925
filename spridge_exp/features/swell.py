"""This transform pools wind into columns of swell and of the local sea.

Cells are pooled into patches round the target, and steps into spans of lags. All of it is set in
km and hours. Detail falls off with the distance and the lag, so that even a fine grid of the whole
globe gives only about 1,300 columns.

A patch of swell has one series: the root mean square, over its area, of the energy that the wind
sends toward the target. A local patch has the means of the `LOCAL_KINDS`. A column is the mean of
a series over a span of lags, times the root of that area and that span. So a prior that treats
the columns alike means the same on every grid. These formulas are part of the file format.
"""

from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from spridge_exp.estimator.terms import Term
from spridge_exp.features import land
from spridge_exp.features.axes import GridAxes, NamedAxes
from spridge_exp.features.cells import bearings, projected_energy
from spridge_exp.features.gridded import GridTransform, Windows
from spridge_exp.features.grids import OpenGrid
from spridge_exp.features.timeline import HOUR
from spridge_exp.features.transform import ColumnLabels
from spridge_exp.priors.swell import Swell
from spridge_exp.readers.time.calendars import DAY
from spridge_exp.sites import Sites
from spridge_exp.support.earth import EARTH_RADIUS, course, turn, unit_vectors
from spridge_exp.support.memory import spans
from spridge_exp.support.types import Arrays, Log, Place, Values

LOCAL_KINDS = ("s^2", "u s", "v s", "u^2 - v^2", "2 u v", "10 s", "10 u", "10 v")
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
_EXPONENT = 3
_CACHED_VALUES = 250_000  # worked on at once, so that they stay in the processor's cache
_STORED = (
    "series",
    "steps",
    "scale",
    "area",
    "patch",
    "centres",
)  # for the fields of Patches, in order


@dataclass(frozen=True)
class Patches(Windows):
    """The patches of some cells give the columns of X: first swell, and then the local sea."""

    area: np.ndarray  # that each cell stands for, in 10,000 km²
    patch: np.ndarray  # (2, cells): each cell's patch for swell and for the local sea, or -1
    centres: np.ndarray  # (series, 2): the latitude and longitude of each series' patch

    @property
    def is_swell(self) -> np.ndarray:
        """Return for each column whether it is of swell."""
        return self.series <= self.patch[0].max()

    def pooling(self, term: int) -> tuple[np.ndarray, sparse.csr_array]:
        """Return the cells of swell (0) or the local sea (1), and the matrix of the patch means."""
        used = np.flatnonzero(self.patch[term] >= 0)
        patch, area = self.patch[term, used], self.area[used]
        shares = (area / np.bincount(patch, area)[patch]).astype(np.float32)
        return used, sparse.csr_array((shares, (patch, np.arange(len(used)))))


@dataclass(frozen=True)
class SwellTransform(GridTransform):
    """All of the sea counts, in sight of the target or not: waves spread, and bend round land."""

    history_hint = "A smaller data.box needs less history."
    size_hint = "Choose a smaller area with data.box, or a coarser grid."

    target: Place
    layout: Patches

    @classmethod
    def propose(cls, axes: NamedAxes, target: Any, step: int, note: Log, **settings: Any) -> Values:
        """Take the setting `land_mask`."""
        cells, area = _sample(axes, target)
        is_near = course(*axes.locate(cells), target)[1] <= FARTHEST_KM
        cells, area = cells[is_near], area[is_near]
        lat, lon = axes.locate(cells)
        is_sea = np.ones(len(cells), bool)
        if settings["land_mask"]:
            is_sea, viewpoint = land.is_sea(lat, lon), land.viewpoint(target)
            is_far = np.all(course(lat, lon, target)[1] > LOCAL_KM)
            if is_far and not land.in_sight(lat[is_sea], lon[is_sea], viewpoint).any():
                is_sea[:] = False  # another sea, as when the longitude has the wrong sign
        return {"cells": cells, "layout": _pool(axes, cells, area, is_sea, target, step)}

    def keeping(self, kept: np.ndarray) -> Self:
        cells, area, is_sea = self.cells[kept], self.layout.area[kept], self.layout.patch[0] >= 0
        layout = _pool(self.axes, cells, area, is_sea[kept], self.target, self.step_seconds)
        return replace(self, cells=cells, layout=layout)

    def must_read_again(self, kept: np.ndarray) -> bool:
        return not kept.all()

    def series(self, grid: OpenGrid, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u, v = grid.read(positions, self.cells)
        missing = ~(np.isfinite(u) & np.isfinite(v))
        u[missing], v[missing] = 0, 0
        (sea, by_patch), (near, by_local_patch) = map(self.layout.pooling, range(2))
        bearing = bearings(*self.axes.locate(self.cells[sea]), self.target)
        blocks = []
        for span in spans(len(u), max(1, _CACHED_VALUES // len(self.cells))):
            energy = projected_energy(u[span, sea], v[span, sea], bearing, _EXPONENT)
            swell = np.sqrt(by_patch @ (energy**2).T)
            kinds = [by_local_patch @ kind.T for kind in _local(u[span, near], v[span, near])]
            blocks.append(np.vstack([swell, *np.stack(kinds, axis=1)]).T)
        return np.vstack(blocks), missing

    def windows(self) -> Windows:
        return self.layout

    def lags(self) -> np.ndarray:
        return self.layout.steps

    @cached_property
    def places(self) -> Arrays:
        """Return each column's patch centre, mean lag in hours, distance in km, and kind."""
        layout = self.layout
        lat, lon = layout.centres[layout.series].T
        is_regular = isinstance(self.axes, GridAxes)  # and so has longitudes of its own to keep
        west = (self.axes.numbers["lon"].mean().item() if is_regular else self.target[1]) - 180
        lon = west + (lon - west) % 360
        kinds = np.take(LOCAL_KINDS, layout.series - layout.patch[0].max() - 1, mode="wrap")
        return {
            "lat": lat,
            "lon": lon,
            "lag": layout.steps.mean(axis=1) * self.step_seconds / HOUR,
            "distance": course(lat, lon, self.target)[1],
            "kind": np.where(layout.is_swell, "energy", kinds),
        }

    def sites(self) -> Sites:
        return Sites.from_latlon(self.places["lat"], self.places["lon"], focus=self.target)

    def terms(self) -> tuple[Term, ...]:
        """Return the terms. That of swell takes the run's prior."""
        is_swell = self.layout.is_swell
        return self._term("swell", is_swell, None), self._term("local", ~is_swell, Swell())

    def _term(self, name: str, columns: np.ndarray, prior: Swell | None) -> Term:
        """Return a term whose sites are a product of places and lags."""
        latlon = np.column_stack([self.places["lat"], self.places["lon"]])[columns]
        latlon, place = np.unique(latlon, axis=0, return_inverse=True)
        hours, lag = np.unique(self.places["lag"][columns], return_inverse=True)
        places = Sites.from_latlon(latlon[:, 0], latlon[:, 1], focus=self.target)
        sites = Sites.product(place=places, lag=Sites.from_coords(hours))[place * len(hours) + lag]
        # To a prior that knows distances alone, a lag is as far as swell travels in it.
        sites = replace(sites, coords=sites.coords * [1, 1, 1, SWELL_KM_PER_HOUR])
        return Term(name, np.flatnonzero(columns).tolist(), prior, sites)

    def weights(self, seconds: np.ndarray) -> np.ndarray:
        """Return weights by which the rows of any one day count as one row together.

        The sea changes over about a day, and so do the errors of its prediction. Finer rows repeat
        one another, and the evidence would take their errors for signal.
        """
        first, end = np.searchsorted(seconds, [seconds - DAY // 2, seconds + DAY // 2])
        return 1 / (end - first)

    def summary(self) -> list[str]:
        layout, distance = self.layout, course(*self.axes.locate(self.cells), self.target)[1]
        swell, local = layout.patch.max(axis=1) + 1
        at_sea = distance[layout.patch[0] >= 0]
        lines = [
            f"Swell: {layout.is_swell.sum():,} columns from {swell} patch(es) of sea, "
            f"{at_sea.min():,.0f} to {at_sea.max():,.0f} km away. "
            f"Local sea: {(~layout.is_swell).sum():,} columns from {local} patch(es)."
        ]
        if distance.min() > LOCAL_KM / 2:
            lines.append(
                f"The nearest wind is {distance.min():,.0f} km from the target, so the local sea "
                "is poorly known. Use wind that covers the target."
            )
        return lines

    def column_labels(self) -> ColumnLabels:
        extras = {"scale": self.layout.scale}
        return ColumnLabels(places=self.places, extras=extras, target=self.target)

    def stored_kind(self) -> str:
        return "swell"

    def to_data(self) -> tuple[Values, Arrays]:
        values, arrays = super().to_data()
        return values, arrays | dict(zip(_STORED, astuple(self.layout), strict=True))

    @classmethod
    def from_data(cls, values: Values, arrays: Arrays) -> Self:
        layout = Patches(*(arrays[key] for key in _STORED))
        return cls(**cls.shared_fields(values, arrays), layout=layout)


def _local(u: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
    """Return the `LOCAL_KINDS` of a wind."""
    s = np.hypot(u, v)
    return [s * s, u * s, v * s, u * u - v * v, 2 * u * v, 10 * s, 10 * u, 10 * v]


def _sample(axes: NamedAxes, target: Place) -> tuple[np.ndarray, np.ndarray]:
    """Return cells that stand for a grid, and the area that each stands for.

    They lie on every row and column near the target, and on ever fewer of them farther off. A
    rotated or projected grid is taken whole.
    """
    if not isinstance(axes, GridAxes):
        points = unit_vectors(*axes.locate()).reshape(*axes.shape, 3) * EARTH_RADIUS / 100
        area = np.linalg.norm(np.cross(*np.gradient(points, axis=(0, 1))), axis=2)
        return np.arange(axes.size), area.ravel()
    km = np.radians(EARTH_RADIUS)
    rows = _thinned((axes.lat - target[0]) * km)
    east = turn(axes.lon, target[1])
    columns = _thinned(east * km * max(np.cos(np.radians(target[0])), 0.2))
    lat, lon = axes.lat[rows], axes.lon[columns]
    height, width = (np.gradient(each) if len(each) > 1 else np.ones(1) for each in (lat, lon))
    area = np.outer(height * np.cos(np.radians(lat)).clip(1e-3), width) * (km / 100) ** 2
    return np.ravel_multi_index(np.ix_(rows, columns), axes.shape).ravel(), area.ravel()


def _thinned(km: np.ndarray) -> np.ndarray:
    """Return the positions of the distances that lie nearest to even steps on a log scale."""
    stretched = np.sign(km) * _SAMPLES * np.log1p(np.abs(km) / _NEAR_KM)
    steps = np.rint(stretched)
    order = np.argsort(np.abs(stretched - steps), kind="stable")
    return np.sort(order[np.unique(steps[order], return_index=True)[1]])


def _pool(
    axes: NamedAxes,
    cells: np.ndarray,
    area: np.ndarray,
    is_sea: np.ndarray,
    target: Place,
    step: int,
) -> Patches:
    """Pool cells into patches, and give each patch a column for each span of lags."""
    if not is_sea.any():
        raise ValueError(
            f"No sea cell of the wind ({axes}) can send waves to {land.setting(target)}. West and "
            "south are negative. Widen the area, or set data.land_mask=false."
        )
    lat, lon = axes.locate(cells)
    distance = course(lat, lon, target)[1]
    is_local = distance <= max(LOCAL_KM, np.sort(distance)[:_LEAST_LOCAL_CELLS][-1])
    patch, hours = np.full((2, len(cells)), -1), step / HOUR
    centres: list[Place] = []
    columns = []
    terms = (is_sea, SWELL_GROWTH, 1), (is_local, LOCAL_GROWTH, len(LOCAL_KINDS))
    for term, (used, growth, kinds) in enumerate(terms):
        keys = patch_of(lat[used], lon[used], target, growth)
        patch[term, used] = np.unique(keys, return_inverse=True)[1]
        for number in range(patch[term].max() + 1):
            inside = patch[term] == number
            x, y, z = area[inside] @ unit_vectors(lat[inside], lon[inside])
            centre = np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))
            lags = _lag_spans(float(course(*centre, target)[1]), hours, is_local=term == 1)
            for _ in range(kinds):
                columns += [(len(centres), *span, area[inside].sum()) for span in lags]
                centres.append(centre)
    table = np.array(columns)
    series, steps = table[:, 0].astype(int), table[:, 1:3].astype(int)
    scale = np.sqrt(table[:, 3] * (np.ptp(steps, axis=1) + 1) * hours / 24)
    return Patches(series, steps, scale, area, patch, np.array(centres))


def ring_of(distance: np.ndarray, growth: float) -> np.ndarray:
    """Return the number of the ring that holds each distance in km."""
    return (np.log1p(distance / _NEAR_KM) / np.log(growth)).astype(int)


def ring_edge(ring: np.ndarray, growth: float) -> np.ndarray:
    """Return the inner radius of each ring in km."""
    return _NEAR_KM * (growth**ring - 1)


def patch_of(lat: np.ndarray, lon: np.ndarray, target: Place, growth: float) -> np.ndarray:
    """Return a number for the ring and sector of each point. A sector is as wide as its ring."""
    azimuth, distance = course(lat, lon, target, outward=True)
    ring = ring_of(distance, growth)
    middle = ring_edge(ring + 0.5, growth)
    sectors = np.rint(2 * np.pi * middle / (middle + _NEAR_KM) / np.log(growth))
    # The nudge keeps the cells on the target's meridian, as many are, in one and the same sector.
    return 100 * ring + ((azimuth + 1e-6) % 360 / 360 * sectors).astype(int)


def _lag_spans(distance: float, step_hours: float, is_local: bool) -> np.ndarray:
    """Return for each column of a patch the first and the last step back that it averages."""
    edges = _LAG_EDGES[min(distance / _FRONT_KM_PER_HOUR, 24) <= _LAG_EDGES]
    steps = np.unique(np.ceil(np.append(0, edges) / step_hours - 1e-9)).astype(int)
    lags = np.column_stack([steps[:-1], steps[1:] - 1])
    if is_local:
        return lags[lags[:, 0] * step_hours <= _LOCAL_HOURS]
    late = np.abs(lags.mean(axis=1) * step_hours - distance / SWELL_KM_PER_HOUR)
    return lags[late <= max(_SLACK_HOURS, late.min())]
