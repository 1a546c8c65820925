"""Gridded files are opened once in each process, and read a block of times at a time."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from spridge_exp.features.axes import NamedAxes, axes_of
from spridge_exp.features.timeline import Stamp, find_periods
from spridge_exp.readers.files import list_files
from spridge_exp.readers.grids.fields import Gridded, Stored, open_field
from spridge_exp.readers.grids.in_memory import open_array
from spridge_exp.readers.grids.wind import open_wind
from spridge_exp.readers.time.calendars import DAY, Timing
from spridge_exp.support.limits import LIMITS
from spridge_exp.support.system import change_stamp
from spridge_exp.support.types import Arrays, Notes, Values

_MOST_BLOCKS = 8  # in one read, to reach the end of a chunk
_SLOW_VALUES = 100_000_000

FileStamp = tuple[str, int, int, int]  # a path, and the numbers of `change_stamp`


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
    file_axes: NamedAxes
    axes: NamedAxes
    members: np.ndarray  # (k, cells): the numbers of the files' cells, or -1 beyond the edge
    level: dict[str, str]  # the label and the unit on every other axis

    @property
    def is_large(self) -> bool:
        """Return whether a pass takes long enough to show its progress."""
        return self.variables[0].size > _SLOW_VALUES

    def regridded(self, fine: NamedAxes, cells: np.ndarray, side: int) -> Self:
        """Return squares of `side` x `side` cells of `fine`, which are the files' `cells`."""
        if side == 1:
            return replace(self, axes=fine, members=cells.reshape(1, -1))
        sides = [min(side, length) for length in fine.shape]
        padding = [(0, length - 1) for length in sides]
        padded = np.pad(cells.reshape(fine.shape), padding, constant_values=-1)
        squares = sliding_window_view(padded, tuple(sides))[::side, ::side]
        members = squares.reshape(-1, np.prod(sides)).T
        return replace(self, axes=fine.coarsened(side), members=members)

    def blocks(self, positions: np.ndarray, cells: np.ndarray) -> list[slice]:
        """Cut `positions` into blocks to read, where possible between the files' own chunks."""
        window, _ = self._window(cells)
        steps = max(1, LIMITS.grid_block_values // math.prod(map(len, window.values())))
        seams = np.flatnonzero(np.diff(self.chunks[positions], append=-1)) + 1
        cuts = [0]
        while cuts[-1] < len(positions):
            seam = int(seams[np.searchsorted(seams, min(cuts[-1] + steps, len(positions)))])
            cuts.append(min(seam, cuts[-1] + _MOST_BLOCKS * steps))
        return [slice(*pair) for pair in pairwise(cuts)]

    def read(self, positions: np.ndarray, cells: np.ndarray) -> list[np.ndarray]:
        """Return each variable as float32 (time, cell), at ascending positions in time."""
        window, within = self._window(cells)
        blocks = []
        for variable in self.variables:
            values = variable.isel({"time": positions} | window).to_numpy()
            values = values.reshape(len(values), -1).take(within, axis=1)
            if len(within) > 1:  # the mean of the members that have a value, or NaN
                present = np.isfinite(values) & (self.members[:, cells] >= 0)
                with np.errstate(invalid="ignore"):
                    values = np.where(present, values, 0).sum(1, float) / present.sum(1, np.int32)
            blocks.append(values.reshape(len(values), -1).astype(np.float32, copy=False))
        return blocks

    def _window(self, cells: np.ndarray) -> tuple[Arrays, np.ndarray]:
        """Return the files' indices that hold some cells, by axis, and each member's place."""
        members, axes = self.members[:, cells], self.file_axes
        members = np.where(members < 0, members[0], members)
        window, within = {}, np.zeros_like(members)
        for k, dim in enumerate(axes.dims):  # A series has none. NumPy cannot unravel its cell.
            index = np.unravel_index(members, axes.shape)[k]
            window[dim], place = np.unique(index, return_inverse=True)
            within = within * len(window[dim]) + place
        return window, within


@dataclass(frozen=True)
class ReadOptions:
    """These are the user's settings for reading a grid, which a model keeps for new files."""

    names: dict[str, str] = field(default_factory=dict)
    select: Values = field(default_factory=dict)
    direction: str | None = None
    stamp: Stamp | None = None
    renamed: dict[str, str] = field(default_factory=dict)  # what new files call some variables
    needs_every_cell: bool = False  # so that a time which lacks a few is refused, and not skipped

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
        return cls(tuple(map(_file_stamp, list_files(paths))), *fields)

    @property
    def paths(self) -> list[Path]:
        return [Path(path) for path, *_ in self.stamps]

    @lru_cache(maxsize=2)  # noqa: B019 (the point is to keep the files open)
    def open(self) -> OpenGrid:
        """Open the files, unless this process has them open."""
        return self._opened(self._read(self.paths))

    def _read(self, stored: Stored) -> Gridded:
        options = self.options
        shared = self.box, options.names, options.select
        if self.noun == "wind":
            return open_wind(stored, *shared, options.direction)
        return open_field(stored, self.variable, *shared)

    def _opened(self, opened: Gridded, axes: NamedAxes | None = None) -> OpenGrid:
        """Return what was read, with the times that name its rows, on the grid of the model."""
        data, timing, seconds = opened.data, opened.timing, opened.timing.seconds
        notes, periods = data.attrs["notes"].splitlines(), find_periods(timing, self.options.stamp)
        if periods and periods.length >= DAY and (seconds >= periods.end).all():
            seconds = periods.start  # or January's prediction would bear a date in February
            notes.append(
                "The grid's times end their periods. Rows are named by the periods' starts."
            )
        axes, side = axes or axes_of(data), self.coarsen
        if side > 1:
            coarse = axes.coarsened(side)
            notes.append(f"Averaged squares of {side} x {side} cells, which leaves {coarse}.")
        cells = np.arange(axes.size)
        grid = OpenGrid(
            tuple(data.values()),
            seconds.astype(int),
            timing,
            notes,
            opened.chunks,
            file_axes=axes,
            axes=axes,
            members=cells,
            level=opened.level,
        )
        return grid.regridded(axes, cells, side)


@dataclass(frozen=True, eq=False, kw_only=True)
class GridArrays(GridFiles):
    """A dataset in memory takes the place of files. A map goes through the readers of files."""

    data: xr.Dataset
    is_map: bool

    def open(self) -> OpenGrid:  # type: ignore[override]
        return self._grid

    @cached_property
    def _grid(self) -> OpenGrid:
        if self.is_map:
            return self._opened(self._read(self.data))
        opened = open_array(self.data, self.variable, self.options.select)
        return self._opened(opened, NamedAxes.of(*opened.data.values()))


def _file_stamp(path: Path) -> FileStamp:
    """Return what tells a changed file without reading it all. A Zarr store is a folder."""
    stamps = map(change_stamp, (path, *path.rglob("*")))
    size, modified, changed = map(sum, zip(*stamps, strict=True))
    return str(path.parent.resolve() / path.name), size, modified, changed
