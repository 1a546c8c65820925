"""Gridded files are opened once in each process, and read a block of times at a time."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from spridge_exp.features.cache import FileStamp, file_stamp
from spridge_exp.features.timeline import Stamp, find_periods
from spridge_exp.readers.files import list_files
from spridge_exp.readers.grids.fields import open_field
from spridge_exp.readers.grids.wind import open_wind
from spridge_exp.readers.time.calendars import DAY, Timing
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.types import Arrays, Notes, Values

_MOST_BLOCKS = 8  # in one read, to reach the end of a chunk
_SLOW_VALUES = 100_000_000
_SAME_DEGREES = 1e-3


@dataclass(frozen=True)
class GridAxes:
    """A grid has these latitudes and longitudes. Cells count row by row from the south-west."""

    lat: np.ndarray
    lon: np.ndarray

    @classmethod
    def of(cls, data: Any, prefix: str = "") -> Self:
        """Return the axes of an xarray object, or of the arrays that `to_arrays` gave."""
        return cls(np.asarray(data[f"{prefix}lat"], float), np.asarray(data[f"{prefix}lon"], float))

    def to_arrays(self, prefix: str = "") -> Arrays:
        """Return the axes under the keys that a model file has for them."""
        return {f"{prefix}lat": self.lat, f"{prefix}lon": self.lon}

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.lat), len(self.lon)

    @property
    def size(self) -> int:
        return len(self.lat) * len(self.lon)

    def locate(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the latitudes and the longitudes of some cells."""
        row, column = np.unravel_index(cells, self.shape)
        return self.lat[row], self.lon[column]

    def spread(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return maps of values whose last axis runs along `cells`. Other cells are NaN."""
        image = np.full((*values.shape[:-1], self.size), np.nan)
        image[..., cells] = values
        return image.reshape(*values.shape[:-1], *self.shape)

    def coarsened(self, side: int) -> "GridAxes":
        """Return the centres of squares of `side` x `side` cells, from the south-west corner on."""
        return GridAxes(_centres(self.lat, side).clip(-90, 90), _centres(self.lon, side))

    def cells_in(self, other: "GridAxes", name: str) -> np.ndarray:
        """Return a map of each cell's number in the `other` grid, which is that of the file `name`.

        The other grid may be larger, and may count longitudes in another way.
        """
        found = []
        for ours, theirs in ((self.lat, other.lat), (self.lon, other.lon)):
            apart = np.abs((ours[:, None] - theirs + 180) % 360 - 180)
            index = apart.argmin(axis=1)
            adjacent = np.diff(index) % len(theirs) == 1
            if apart.min(axis=1).max() > _SAME_DEGREES or not adjacent.all():
                raise ValueError(
                    f"{name} is on a different grid ({other}) from the model's ({self}). "
                    "It must cover the model's area at the same points."
                )
            found.append(index)
        return np.arange(other.size).reshape(other.shape)[np.ix_(*found)]

    def __str__(self) -> str:
        return (
            f"{len(self.lat)} x {len(self.lon)} cells, latitude {self.lat[0]:g} to "
            f"{self.lat[-1]:g}, longitude {self.lon[0]:g} to {self.lon[-1]:g}"
        )


def _centres(values: np.ndarray, side: int) -> np.ndarray:
    """Return the means of runs of `side` values.

    A last run that is cut short is placed as if it were whole, which keeps an even grid even.
    """
    if len(values) <= side:
        return values.mean(keepdims=True)
    beyond = values[-1] + (values[-1] - values[-2]) * np.arange(1, -len(values) % side + 1)
    return np.append(values, beyond).reshape(-1, side).mean(axis=1)


@dataclass(frozen=True)
class OpenGrid:
    """An open grid holds the variables of some files, not yet read: u and v, or one field.

    A cell of `axes` is the mean of k cells of the files, where k is 1 unless it is coarsened.
    """

    variables: tuple[xr.DataArray, ...]
    seconds: np.ndarray  # the times that name the rows
    timing: Timing  # the times as the files have them
    notes: Notes
    chunks: np.ndarray  # for each time, a number that those which are compressed together share
    axes: GridAxes
    members: np.ndarray  # (k, cells): the numbers of the files' cells, or -1 beyond the edge
    level: dict[str, str]  # the label and the unit on every other axis

    @property
    def is_large(self) -> bool:
        """Return whether a pass takes long enough to show its progress."""
        return self.variables[0].size > _SLOW_VALUES

    def regridded(self, fine: GridAxes, cells: np.ndarray, side: int) -> Self:
        """Return squares of `side` x `side` cells of `fine`, which are the files' `cells`."""
        sides = [min(side, length) for length in fine.shape]
        padding = [(0, length - 1) for length in sides]
        padded = np.pad(cells.reshape(fine.shape), padding, constant_values=-1)
        squares = sliding_window_view(padded, tuple(sides))[::side, ::side]
        members = squares.reshape(-1, np.prod(sides)).T
        return replace(self, axes=fine.coarsened(side), members=members)

    def blocks(self, positions: np.ndarray, cells: np.ndarray) -> list[slice]:
        """Cut `positions` into blocks to read, where possible between the files' own chunks."""
        rows, columns, _ = self._window(cells)
        steps = max(1, LIMITS.grid_block_values // (len(rows) * len(columns)))
        seams = np.flatnonzero(np.diff(self.chunks[positions], append=-1)) + 1
        cuts = [0]
        while cuts[-1] < len(positions):
            seam = int(seams[np.searchsorted(seams, min(cuts[-1] + steps, len(positions)))])
            cuts.append(min(seam, cuts[-1] + _MOST_BLOCKS * steps))
        return [slice(*pair) for pair in pairwise(cuts)]

    def read(self, positions: np.ndarray, cells: np.ndarray) -> list[np.ndarray]:
        """Return each variable as float32 (time, cell), at ascending positions in time."""
        rows, columns, within = self._window(cells)
        blocks = []
        for variable in self.variables:
            values = variable.isel(time=positions, lat=rows, lon=columns).to_numpy()
            values = values.reshape(len(values), -1).take(within, axis=1)
            if len(within) > 1:  # the mean of the members that have a value, or NaN
                present = np.isfinite(values) & (self.members[:, cells] >= 0)
                with np.errstate(invalid="ignore"):
                    values = np.where(present, values, 0).sum(1, float) / present.sum(1, np.int32)
            blocks.append(values.reshape(len(values), -1).astype(np.float32, copy=False))
        return blocks

    def _window(self, cells: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the files' rows and columns that hold some cells, and each member's place."""
        members = self.members[:, cells]
        members = np.where(members < 0, members[0], members)
        (rows, row), (columns, column) = (
            np.unique(index, return_inverse=True)
            for index in np.divmod(members, self.variables[0].shape[2])
        )
        return rows, columns, row * len(columns) + column


@dataclass(frozen=True)
class ReadOptions:
    """These are the user's settings for reading a grid, which a model keeps for new files."""

    names: dict[str, str] = field(default_factory=dict)
    select: Values = field(default_factory=dict)
    direction: str | None = None
    stamp: Stamp | None = None
    renamed: dict[str, str] = field(default_factory=dict)  # what new files call some variables

    def __hash__(self) -> int:
        return hash(repr(self))


@dataclass(frozen=True)
class GridFiles:
    """This says how to open a grid. It is small enough for a worker, and changes with the files."""

    stamps: tuple[FileStamp, ...]
    noun: str  # "wind", or "field" for one variable
    variable: str | None = None
    options: ReadOptions = ReadOptions()
    box: tuple[float, ...] | None = None
    coarsen: int = 1

    @classmethod
    def find(cls, paths: str | Path | list[str], *fields: Any) -> Self:
        """Return the files that some paths or globs name. The other fields follow in order."""
        return cls(tuple(map(file_stamp, list_files(paths))), *fields)

    @property
    def paths(self) -> list[Path]:
        return [Path(path) for path, *_ in self.stamps]

    @lru_cache(maxsize=2)  # noqa: B019 (the point is to keep the files open)
    def open(self) -> OpenGrid:
        """Open the files, unless this process has them open."""
        options = self.options
        shared = self.box, options.names, options.select
        if self.noun == "wind":
            opened = open_wind(self.paths, *shared, options.direction)
        else:
            opened = open_field(self.paths, self.variable, *shared)
        data, timing, seconds = opened.data, opened.timing, opened.timing.seconds
        notes, periods = data.attrs["notes"].splitlines(), find_periods(timing, options.stamp)
        if periods and periods.length >= DAY and (seconds >= periods.end).all():
            seconds = periods.start  # or January's prediction would bear a date in February
            notes.append(
                "The grid's times end their periods. Rows are named by the periods' starts."
            )
        axes, side = GridAxes.of(data), self.coarsen
        if side > 1:
            coarse = axes.coarsened(side)
            notes.append(f"Averaged squares of {side} x {side} cells, which leaves {coarse}.")
        variables, cells = tuple(data.values()), np.arange(axes.size)
        seconds = seconds.astype(int)
        grid = OpenGrid(variables, seconds, timing, notes, opened.chunks, axes, cells, opened.level)
        return grid.regridded(axes, cells, side)
