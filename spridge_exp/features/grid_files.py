"""Gridded files, opened once in each process and read a block of times at a time."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spridge_exp.features.cache import stamp
from spridge_exp.features.periods import Stamp, find_periods
from spridge_exp.readers.calendars import DAY, Timing
from spridge_exp.readers.field_files import open_field
from spridge_exp.readers.files import list_files
from spridge_exp.readers.wind_files import open_wind
from spridge_exp.support.limits import LIMITS

_MOST_BLOCKS = 8  # in one read, to reach the end of a chunk
_SLOW_VALUES = 100_000_000


@dataclass(frozen=True)
class Axes:
    """A grid's latitudes and longitudes. Cells are numbered row by row from the south-west."""

    lat: np.ndarray
    lon: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lat), len(self.lon)

    @property
    def size(self) -> int:
        return len(self.lat) * len(self.lon)

    def locate(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        row, column = np.unravel_index(cells, self.shape)
        return self.lat[row], self.lon[column]

    def spread(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Maps that are NaN away from `cells`, which the last axis of `values` runs along."""
        image = np.full((*values.shape[:-1], self.size), np.nan)
        image[..., cells] = values
        return image.reshape(*values.shape[:-1], *self.shape)

    def __str__(self) -> str:
        return (
            f"{len(self.lat)} x {len(self.lon)} cells, latitude {self.lat[0]:g} to "
            f"{self.lat[-1]:g}, longitude {self.lon[0]:g} to {self.lon[-1]:g}"
        )


@dataclass(frozen=True)
class Coarsening:
    """Squares of `side` x `side` cells of the grid `fine`, from its south-west corner on."""

    fine: Axes
    side: int

    @property
    def axes(self) -> Axes:
        """The squares' centres. One that the edge cuts short is placed as if it were whole, which
        keeps an even grid even."""
        lat, lon = (self._centres(values) for values in (self.fine.lat, self.fine.lon))
        return Axes(lat.clip(-90, 90), lon)

    def _centres(self, values: np.ndarray) -> np.ndarray:
        if len(values) <= self.side:
            return values.mean(keepdims=True)
        beyond = values[-1] + (values[-1] - values[-2]) * np.arange(1, -len(values) % self.side + 1)
        return np.append(values, beyond).reshape(-1, self.side).mean(axis=1)

    def members(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells of each of some squares in turn, and where in that list each square begins."""
        rows, columns = np.indices(self.fine.shape).reshape(2, -1) // self.side
        owners = rows * len(self.axes.lon) + columns
        order, counts = np.argsort(owners, kind="stable"), np.bincount(owners)
        firsts, counts = (counts.cumsum() - counts)[squares], counts[squares]
        starts = counts.cumsum() - counts
        return order[np.repeat(firsts - starts, counts) + np.arange(counts.sum())], starts


@dataclass(frozen=True)
class Grid:
    """The lazy variables of open files: u and v, or one field."""

    variables: tuple[xr.DataArray, ...]
    axes: Axes
    seconds: np.ndarray  # that name the rows
    timing: Timing  # as the files have it
    notes: tuple[str, ...]
    chunks: np.ndarray  # for each time, a number that those which are compressed together share
    coarsening: Coarsening | None = None  # if the cells of `axes` are squares of the files' own
    members: Any = None  # with that, the files' number for each cell of its fine grid

    @property
    def is_large(self) -> bool:
        """Whether a pass takes long enough to show its progress."""
        return self.variables[0].size > _SLOW_VALUES

    def coarsened(self, coarsening: Coarsening, members: np.ndarray) -> "Grid":
        return replace(self, axes=coarsening.axes, coarsening=coarsening, members=members)

    def periods(self, positions: np.ndarray, cells: np.ndarray | None = None) -> list[slice]:
        """Cut `positions` into blocks to read, where possible between the files' own chunks."""
        cells = np.arange(self.axes.size) if cells is None else cells
        rows, columns, *_ = self._window(cells)
        steps = max(1, LIMITS.grid_block_values // (len(rows) * len(columns)))
        seams = np.flatnonzero(np.diff(self.chunks[positions], append=-1)) + 1
        cuts = [0]
        while cuts[-1] < len(positions):
            seam = int(seams[np.searchsorted(seams, min(cuts[-1] + steps, len(positions)))])
            cuts.append(min(seam, cuts[-1] + _MOST_BLOCKS * steps))
        return [slice(*pair) for pair in pairwise(cuts)]

    def _window(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
        """The files' rows and columns that hold some cells, where in those each cell or each of
        its members lies, and where each one's members begin."""
        starts = None
        if self.coarsening:
            fine, starts = self.coarsening.members(cells)
            cells = self.members[fine]
        (rows, row), (columns, column) = (
            np.unique(index, return_inverse=True)
            for index in np.unravel_index(cells, self.variables[0].shape[1:])
        )
        return rows, columns, row * len(columns) + column, starts

    def read(self, positions: np.ndarray, cells: np.ndarray) -> list[np.ndarray]:
        """Each variable as float32 (time, cell), at ascending positions on the time axis."""
        rows, columns, within, starts = self._window(cells)
        blocks = []
        for variable in self.variables:
            values = variable.isel(time=positions, lat=rows, lon=columns).to_numpy()
            values = values.reshape(len(values), -1).take(within, axis=1)
            values = values if starts is None else _means(values, starts)
            blocks.append(values.astype(np.float32, copy=False))
        return blocks


def _means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Of each run of columns, over those that have a value. NaN where none has."""
    present = np.isfinite(values)
    totals = np.add.reduceat(np.where(present, values, 0), starts, axis=1, dtype=float)
    with np.errstate(invalid="ignore"):
        return totals / np.add.reduceat(present, starts, axis=1, dtype=np.int32)


@dataclass(frozen=True)
class Reading:
    """What the user said of how to read a grid."""

    names: dict[str, str] = field(default_factory=dict)
    select: dict[str, Any] = field(default_factory=dict)
    direction: str | None = None
    stamp: Stamp | None = None

    def __hash__(self) -> int:
        return hash(repr(self))


@dataclass(frozen=True)
class GridFiles:
    """How to open a grid: small enough to send to a worker, and different once a file changes."""

    stamps: tuple[tuple[str, int, int, int], ...]
    wind: bool
    variable: str | None
    box: tuple[float, ...] | None
    reading: Reading
    coarsen: int = 1

    @classmethod
    def find(
        cls,
        paths: str | Path | list[str],
        wind: bool,
        variable: str | None = None,
        box: tuple[float, ...] | None = None,
        reading: Reading | None = None,
    ) -> "GridFiles":
        stamps = tuple(stamp(path) for path in list_files(paths))
        return cls(stamps, wind, variable, box, reading or Reading())

    @property
    def paths(self) -> list[Path]:
        return [Path(path) for path, *_ in self.stamps]

    def open(self) -> Grid:
        return _open(self)


@lru_cache(maxsize=2)
def _open(files: GridFiles) -> Grid:
    reading = files.reading
    if files.wind:
        opened = open_wind(files.paths, files.box, reading.names, reading.select, reading.direction)
    else:
        opened = open_field(files.paths, files.variable, files.box, reading.names, reading.select)
    data, seconds = opened.data, opened.timing.seconds
    notes, periods = data.attrs["notes"].splitlines(), find_periods(opened.timing, reading.stamp)
    if periods and periods.length >= DAY and (seconds >= periods.end).all():
        seconds = periods.start  # or January's prediction would bear a date in February
        notes.append("The grid's times end their periods. Rows are named by the periods' starts.")
    axes = Axes(data["lat"].to_numpy().astype(float), data["lon"].to_numpy().astype(float))
    times = seconds.astype(int), opened.timing
    grid = Grid(tuple(data.values()), axes, *times, tuple(notes), opened.chunks)
    if (side := files.coarsen) == 1:
        return grid
    grid = grid.coarsened(Coarsening(axes, side), np.arange(axes.size))
    note = f"Averaged squares of {side} x {side} cells, which leaves {grid.axes}."
    return replace(grid, notes=(*notes, note))
