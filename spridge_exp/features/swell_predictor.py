"""The fitted step from wind files to the columns of swell and of the local sea.

A patch of swell has one series: the root mean square, over its area, of the energy that the wind
sends toward the target. A local patch has the means of the `LOCAL_KINDS`. A column is the mean of
a series over a span of lags, times the root of that area and that span. So a prior that treats
the columns alike means the same on every grid. These formulas are part of the file format.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spridge_exp.estimator.terms import Term
from spridge_exp.features import patches
from spridge_exp.features.grid_files import Grid
from spridge_exp.features.grid_step import GridStep
from spridge_exp.features.timeline import HOUR
from spridge_exp.features.travel import energy_toward
from spridge_exp.priors.swell import Swell
from spridge_exp.sites import Sites
from spridge_exp.support.earth import course
from spridge_exp.support.memory import spans
from spridge_exp.support.storage import Record

LOCAL_KINDS = ("s^2", "u s", "v s", "u^2 - v^2", "2 u v", "10 s", "10 u", "10 v")
_EXPONENT = 3
_CACHED_VALUES = 250_000  # worked on at once, so that they stay in the processor's cache


@dataclass(frozen=True)
class Layout:
    """The patches of some cells, and the columns of X: those of swell, and then the local ones."""

    area: np.ndarray  # of each cell
    patch: np.ndarray  # (2, cells): its number for swell and for the local sea, or -1
    centres: np.ndarray  # (series, 2): the latitude and longitude of each one's patch
    series: np.ndarray  # of each column
    steps: np.ndarray  # (columns, 2): the first and the last step back
    scale: np.ndarray

    @property
    def reach(self) -> int:
        return int(self.steps.max())

    @property
    def is_swell(self) -> np.ndarray:
        return self.series <= self.patch[0].max()

    def pooling(self, term: int) -> tuple[np.ndarray, sparse.csr_array]:
        """The cells of a term, and the matrix that averages them over each of its patches."""
        (used,) = np.nonzero(self.patch[term] >= 0)
        patch, area = self.patch[term, used], self.area[used]
        shares = (area / np.bincount(patch, area)[patch]).astype(np.float32)
        return used, sparse.csr_array((shares, (patch, np.arange(len(used)))))


@dataclass(frozen=True)
class SwellPredictor(GridStep):
    place: tuple[float, float]
    layout: Layout

    @property
    def target(self) -> tuple[float, float]:
        return self.place

    @property
    def reach(self) -> int:
        return self.layout.reach

    @property
    def lags(self) -> np.ndarray:
        return self.layout.steps

    def series(
        self, grid: Grid, positions: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        u, v = grid.read(positions, cells)
        missing = ~(np.isfinite(u) & np.isfinite(v))
        u[missing], v[missing] = 0, 0
        (sea, by_patch), (near, by_local_patch) = map(self.layout.pooling, range(2))
        toward = energy_toward(*self.axes.locate(self.cells[sea]), self.place, _EXPONENT)
        blocks = []
        for span in spans(len(u), max(1, _CACHED_VALUES // len(cells))):
            swell = np.sqrt(by_patch @ (toward(u[span, sea], v[span, sea]) ** 2).T)
            kinds = [by_local_patch @ kind.T for kind in _local(u[span, near], v[span, near])]
            blocks.append(np.vstack([swell, *np.stack(kinds, axis=1)]).T)
        return np.vstack(blocks), missing

    def matrix(self, series: np.ndarray, rows: np.ndarray) -> np.ndarray:
        layout, totals = self.layout, np.zeros((series.shape[1], len(series) + 1))
        np.cumsum(series.T, axis=1, dtype=float, out=totals[:, 1:])
        X = np.empty((len(layout.series), len(rows)), np.float32)
        for column, (number, (first, last)) in enumerate(
            zip(layout.series, layout.steps, strict=True)
        ):
            sums = totals[number, rows + 1 - first] - totals[number, rows - last]
            X[column] = sums * (layout.scale[column] / (last - first + 1))
        return np.ascontiguousarray(X.T)

    @cached_property
    def places(self) -> dict[str, np.ndarray]:
        """Of each column: its patch's centre, its mean lag in hours, its km, and what it holds."""
        layout = self.layout
        lat, lon = layout.centres[layout.series].T
        west = self.axes.lon.mean() - 180  # in the longitudes of the grid
        kinds = np.take(LOCAL_KINDS, layout.series - layout.patch[0].max() - 1, mode="wrap")
        return {
            "lat": lat,
            "lon": west + (lon - west) % 360,
            "lag": layout.steps.mean(axis=1) * self.step_seconds / HOUR,
            "distance": course(lat, lon, self.place)[1],
            "kind": np.where(layout.is_swell, "energy", kinds),
        }

    def sites(self) -> Sites:
        return Sites.from_latlon(self.places["lat"], self.places["lon"], focus=self.place)

    def terms(self) -> tuple[Term, ...]:
        """Swell takes the run's prior."""
        swell, local = (np.flatnonzero(self.layout.is_swell == each) for each in (True, False))
        return (
            Term("swell", swell.tolist(), None, self._over_place_and_lag(swell)),
            Term("local", local.tolist(), Swell(), self._over_place_and_lag(local)),
        )

    def _over_place_and_lag(self, columns: np.ndarray) -> Sites:
        latlon = np.column_stack([self.places["lat"], self.places["lon"]])[columns]
        latlon, place = np.unique(latlon, axis=0, return_inverse=True)
        hours, lag = np.unique(self.places["lag"][columns], return_inverse=True)
        places = Sites.from_latlon(latlon[:, 0], latlon[:, 1], focus=self.place)
        sites = Sites.product(place=places, lag=Sites.from_coords(hours))[place * len(hours) + lag]
        # To a prior that knows distances alone, a lag is as far as swell travels in it.
        return replace(sites, coords=sites.coords * [1, 1, 1, patches.SWELL_KM_PER_HOUR])

    def to_record(self) -> Record:
        return self._record({"kind": "swell", "target": self.place}, vars(self.layout))

    @classmethod
    def from_record(cls, record: Record) -> "SwellPredictor":
        layout = Layout(**{each.name: record.arrays[each.name] for each in fields(Layout)})
        place: Any = tuple(record.values["target"])
        return cls(**cls._shared(record), place=place, layout=layout)


def _local(u: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
    s = np.hypot(u, v)
    return [s * s, u * s, v * s, u * u - v * v, 2 * u * v, 10 * s, 10 * u, 10 * v]
