"""These transforms turn gridded fields into rows of X, with a row for each time.

Every `GridTransform` works in two steps. It turns the cells at each time into series, and then
each column of X is the mean of one series over a window of earlier steps. A subclass says what
the series and the windows are. `GridTransform.read` runs the two steps on new files, and
`features.build` runs them for training, where the windows may have to be learned in between.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from spridge_exp.estimator.terms import Term
from spridge_exp.features import timeline
from spridge_exp.features.axes import GridAxes, NamedAxes
from spridge_exp.features.executors import with_progress
from spridge_exp.features.grids import GridArrays, GridFiles, OpenGrid, ReadOptions
from spridge_exp.features.transform import Blocks, Transform
from spridge_exp.readers.grids.in_memory import undecoded
from spridge_exp.readers.quality import note_far_repeats
from spridge_exp.readers.selection import find_key
from spridge_exp.readers.time.calendars import to_index
from spridge_exp.readers.units import compare_levels, same_unit
from spridge_exp.sites import Sites
from spridge_exp.support.memory import spans
from spridge_exp.support.types import Arrays, Log, Place, Values
from spridge_exp.support.words import listing

_FRAME_AXES = ["time", "lat", "lon"]
_COLUMNS = 128  # averaged at once, so that their arrays stay in the processor's cache

ChangeOptions = Callable[[ReadOptions], ReadOptions]
# New data is some files, an undecoded dataset, or a frame with a row for each time and cell.
NewData: TypeAlias = list[str] | xr.Dataset | pd.DataFrame


@dataclass(frozen=True)
class Windows:
    """Each column of X is the mean of one series over a window of earlier steps, times a scale."""

    series: np.ndarray  # the number of each column's series, in ascending order
    steps: np.ndarray  # (columns, 2): the first and the last step back
    scale: np.ndarray

    @staticmethod
    def centred(lag: np.ndarray, half: np.ndarray) -> "Windows":
        """Return a window for each series, with `half` steps on either side of its `lag`."""
        steps = np.column_stack([lag - half, lag + half])
        return Windows(np.arange(len(lag)), steps, np.ones(len(lag)))

    @property
    def reach(self) -> int:
        """Return how many steps back the earliest window begins."""
        return int(self.steps.max())

    @property
    def series_count(self) -> int:
        return int(self.series.max()) + 1

    def means(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return X at the ascending steps `rows` of `values`, none of them before `reach`."""
        if not self.reach:
            X = values[rows].take(self.series, axis=1)
            X *= self.scale
            return X
        X, start = np.empty((len(rows), len(self.series)), np.float32), rows[0]
        for part in spans(len(self.series), _COLUMNS):
            series, (first, last) = self.series[part], self.steps[part].T
            used = values[:, series[0] : series[-1] + 1].T
            totals = np.zeros((len(used), len(values) + 1))
            np.cumsum(used, axis=1, dtype=float, out=totals[:, 1:])
            runs = sliding_window_view(totals, rows[-1] - start + 1, axis=1)
            sums = runs[series - series[0], start + 1 - first]
            sums -= runs[series - series[0], start - last]
            sums /= ((last - first + 1) / self.scale[part])[:, None]
            X[:, part] = sums.astype(np.float32).T[rows - start]
        return X


class FieldTransform(Transform):
    """A field transform reads one or several grids from files, a dataset or a frame."""

    @abstractmethod
    def grids(self) -> list["GridTransform"]:
        """Return the transform of each grid."""

    @abstractmethod
    def reread(self, change: ChangeOptions) -> Self:
        """Return a copy that reads each grid with changed options."""

    @abstractmethod
    def read(self, paths: NewData, note: Log) -> Blocks:
        """Yield the times and the rows of X for every time that has the history it needs."""

    @abstractmethod
    def sites(self) -> Sites:
        """Return the sites of the penalised columns."""

    def terms(self) -> tuple[Term, ...]:
        """Return the groups of columns that have a prior each, if there are several."""
        return ()

    def weights(self, seconds: np.ndarray) -> np.ndarray:
        """Return the weights of the training rows at these times."""
        return np.ones(len(seconds))

    def inputs(self) -> dict[str, str]:
        names = [grid.variable for grid in self.grids() if grid.variable] or ["u", "v"]
        return {"time": "datetime"} | dict.fromkeys(["lat", "lon", *names], "double")

    def apply(self, data: Any, note: Log) -> Blocks:
        """Take an undecoded dataset, or a frame that has a line for each time and cell."""
        return self.for_arrays(data).read(data, note)

    def for_arrays(self, data: xr.Dataset | pd.DataFrame) -> Self:
        """Return a copy with the options that suit this data in memory."""

        def change(own: ReadOptions) -> ReadOptions:
            if isinstance(data, pd.DataFrame):
                return ReadOptions(stamp=own.stamp)
            names = list(map(str, data.variables))  # the user may have selected already
            select = {key: labels for key, labels in own.select.items() if find_key(names, key)}
            return replace(own, select=select, needs_every_cell=True)

        return self.reread(change)

    def with_options(self, options: Mapping[str, Any]) -> Self:
        selected = {axis for grid in self.grids() for axis in grid.options.select}

        variables, renamed = [grid.variable for grid in self.grids() if grid.variable], {}
        for text in options["variable"] or ():
            own, _, other = text.rpartition("=")
            if own not in variables and (own or len(variables) != 1):
                raise ValueError(
                    f"--variable {text} must be OWN=NAME, where OWN is one of the model's fields: "
                    f"{listing(variables)}."
                )
            renamed[own or variables[0]] = other

        def change(own: ReadOptions) -> ReadOptions:
            select = own.select
            if options["select"] is not None:  # leave out an axis that only other fields have
                select = {k: v for k, v in options["select"] if k in select or k not in selected}
            direction = options["direction"] or own.direction
            return replace(own, direction=direction, select=select, renamed=renamed)

        return self.reread(change)


@dataclass(frozen=True)
class GridTransform(FieldTransform):
    """Some cells of one grid give series in time, and each row comes from their recent past."""

    history_hint: ClassVar[str]  # how a user can make the rows need less history
    size_hint: ClassVar[str]  # how a user can get fewer columns

    file_axes: NamedAxes  # those of the training files
    coarsen: int
    cells: np.ndarray  # of `axes`
    target: Place | None
    step_seconds: int
    phase_seconds: int  # the training times were this far past a multiple of the step
    variable: str | None  # None for wind
    units: str
    options: ReadOptions
    level: dict[str, str]  # of the training files; models from before it was stored have none

    @classmethod
    @abstractmethod
    def propose(cls, axes: NamedAxes, target: Any, step: int, note: Log, **settings: Any) -> Values:
        """Return `cells` and the subclass's own fields, as they are before any value is read.

        The windows must be the longest that `fit` can choose.
        """

    @abstractmethod
    def series(self, grid: OpenGrid, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return finite values on (time, series), and on (time, cell) where the grid has none."""

    @abstractmethod
    def windows(self) -> Windows:
        """Return the series and the window of each column of X."""

    @abstractmethod
    def lags(self) -> np.ndarray:
        """Return how many steps back the penalised columns look."""

    @abstractmethod
    def keeping(self, kept: np.ndarray) -> Self:
        """Return the transform on the cells where `kept` is true."""

    def must_read_again(self, kept: np.ndarray) -> bool:
        """Return whether `keeping` changes series, and does not only drop those of the cells."""
        return False

    def fit(self, map_series: Callable[..., np.ndarray], rows: np.ndarray, y: np.ndarray) -> Self:
        """Return the transform with the windows that suit `y`, which belongs to the steps `rows`.

        `map_series` calls a function with the history of a few series at a time, and joins the
        results along their last axis.
        """
        return self

    def summary(self) -> list[str]:
        """Return sentences about the columns, for the notes of a run."""
        return []

    @cached_property
    def axes(self) -> NamedAxes:
        return self.file_axes.coarsened(self.coarsen)

    @property
    def is_wind(self) -> bool:
        return self.variable is None

    @property
    def noun(self) -> str:
        return "wind" if self.is_wind else "field"

    def grids(self) -> list["GridTransform"]:
        return [self]

    def reread(self, change: ChangeOptions) -> Self:
        return replace(self, options=change(self.options))

    def read(self, paths: NewData, note: Log) -> Blocks:
        windows, step = self.windows(), self.step_seconds
        grid, reach, name = self.open(paths, note), windows.reach, name_of(paths)
        for line in grid.notes:
            note(line)
        calendar = grid.timing.calendar
        even, every = timeline.evened(grid.seconds, step, calendar), timeline.lapse(step, calendar)
        positions = timeline.on_step(even, step if reach else 1, self.phase_seconds)
        skipped = len(grid.seconds) - len(positions)
        if skipped:
            note(f"Skipped {skipped:,} times that lie between the model's steps of {every}.")

        seconds, is_whole = even[positions], np.zeros(len(positions), bool)
        count, history, hole = 0, np.zeros((0, windows.series_count), np.float32), ""
        blocks = grid.blocks(positions, self.cells)
        times = to_index(grid.seconds[positions], calendar, "UTC")  # of one type, in every block
        for block in with_progress("Predicting", blocks, len(blocks), grid.is_large):
            values, missing = self.series(grid, positions[block])
            is_whole[block] = ~missing.any(axis=1)
            if not hole and not is_whole[block].all():
                hole = self._first_hole(missing, grid.seconds[positions[block]], calendar)
            if hole and self.options.needs_every_cell:
                raise ValueError(f"{hole} It had a value at every time of the fit. Fill it in.")
            if self.variable and not block.start:
                present = values[:, : len(self.cells)][~missing]
                for line in note_far_repeats({self.variable: present}):
                    note(line)
            # With the last `reach` steps of earlier blocks in front, only new rows have history.
            held = slice(block.start - len(history), block.stop)
            values = np.vstack([history, values])
            history = values[max(len(values) - reach, 0) :]
            rows = np.flatnonzero(timeline.has_history(seconds[held], step, reach, is_whole[held]))
            count += len(rows)
            if len(rows):
                yield times[held][rows], windows.means(values, rows)

        need = "a value in every cell of the model"
        if reach:
            need += f", every {every} for the {timeline.lapse(reach * step, calendar)} before"
        if not count:
            hole = hole or self._first_hole(missing, grid.seconds[positions[block]], calendar, 1)
            raise ValueError(
                f"No time in {name} can be predicted: each needs {need}. {hole}".strip()
            )
        if count < len(positions):
            note(f"Skipped {len(positions) - count:,} times that lack {need}. {hole}".strip())

    def _first_hole(
        self, missing: np.ndarray, seconds: np.ndarray, calendar: str, most: float = 0.5
    ) -> str:
        """Name the first missing value, or return "". A time that lacks most cells is a gap."""
        holes = np.argwhere(missing & (missing.mean(axis=1, keepdims=True) <= most))
        if not len(holes):
            return ""
        cell, time = self.cells[holes[0, 1:]], timeline.moment(seconds[holes[0, 0]], calendar)
        (place,) = self.axes.names(cell)
        if self.axes.is_map:
            labels = (f"{dim}={self.axes.along(dim, cell)[0]}" for dim in self.axes.dims)
            place += f" ({listing(labels)})"
        name = self.variable or "The u or v of the wind"
        return f"{name} is missing at {place}, at the time {time}."

    def open(self, data: NewData, note: Log) -> OpenGrid:
        """Open new data, check its units and level, and return it on the model's grid."""
        variable = self.options.renamed.get(self.variable or "", self.variable)
        name, wanted = name_of(data), (self.noun, variable, self.options)
        if isinstance(data, list):
            files = GridFiles.find(data, *wanted)
        else:
            arrays = self._from_frame(data) if isinstance(data, pd.DataFrame) else data
            files = GridArrays((), *wanted, data=arrays, is_map=self.file_axes.is_map)
        try:
            grid = files.open()
        except ValueError:
            if not self.options.names:
                raise
            # The names that the training files needed may be usual ones in these.
            grid = replace(files, options=replace(self.options, names={})).open()
        units = grid.variables[0].attrs.get("units")
        if units and self.units and not (self.is_wind or same_unit(units, self.units)):
            raise ValueError(
                f"{name} has {variable} in {units}, and the model was fitted in {self.units}."
            )
        if not units:
            note(f"{name} states no unit for {variable}. The model's is {self.units or 'unknown'}.")
        elif not self.units:
            note(f"{name} has {variable} in {units}. The model's own files stated no unit.")
        compare_levels(self.level, grid.level, self.options.select, name, note)
        cells = self.file_axes.cells_in(
            grid.axes, name if isinstance(data, list) else variable or name
        )
        return grid.regridded(self.file_axes, cells, self.coarsen)

    def _from_frame(self, frame: pd.DataFrame) -> xr.Dataset:
        """Return an undecoded dataset from a frame that has a line for each time and cell."""
        frame = frame.reset_index() if "time" in frame.index.names else frame
        if not (self.file_axes.is_map and set(_FRAME_AXES) <= set(frame)):
            raise ValueError("A frame must be of a map, and have the columns time, lat and lon.")
        if frame.duplicated(_FRAME_AXES).any():
            raise ValueError("The frame has several rows for one time and cell. Choose one level.")
        frame = frame.assign(time=pd.to_datetime(frame["time"], utc=True).dt.tz_localize(None))
        if isinstance(self.file_axes, GridAxes):
            arrays = frame.set_index(_FRAME_AXES).to_xarray()
        else:
            wide = frame.set_index(_FRAME_AXES).unstack(["lat", "lon"])
            first = wide[wide.columns[0][0]].columns.to_frame()
            points = NamedAxes.single("cell", {k: v.to_numpy() for k, v in first.items()})
            cells, numbers = self.file_axes.cells_in(points, "The frame"), self.file_axes.numbers
            variables = {
                name: (("time", *numbers.dims), wide[name].to_numpy()[:, cells])
                for name in wide.columns.unique(0)
                if name not in numbers.dims
            }
            arrays = xr.Dataset(variables, {"time": wide.index, **numbers.coords})
        for name, stated in {"u": "eastward_wind", "v": "northward_wind"}.items():
            if self.is_wind and name in arrays:
                arrays[name].attrs.update(units="m s-1", standard_name=stated)
        return undecoded(arrays, "The frame")

    def to_data(self) -> tuple[Values, Arrays]:
        options = self.options
        values = {
            "target": self.target,
            "step_seconds": self.step_seconds,
            "phase_seconds": self.phase_seconds,
            "variable": self.variable,
            "units": self.units,
            "names": options.names,
            "select": options.select,
            "direction": options.direction,
            "stamp": options.stamp,
            "level": self.level,
        }
        arrays = self.axes.to_arrays() | {"cells": self.cells}
        if self.coarsen > 1:
            values["coarsen"] = self.coarsen
            arrays |= self.file_axes.to_arrays("fine_")
        return values, arrays

    @staticmethod
    def shared_fields(values: Values, arrays: Arrays) -> Values:
        """Return the fields that `GridTransform.to_data` stored, for a subclass's `from_data`."""
        get = values.get
        return {
            "file_axes": NamedAxes.from_arrays(arrays, "fine_" if "coarsen" in values else ""),
            "coarsen": get("coarsen", 1),
            "cells": arrays["cells"],
            "target": values["target"] and tuple(values["target"]),
            "step_seconds": values["step_seconds"],
            "phase_seconds": values["phase_seconds"],
            "variable": values["variable"],
            "units": values["units"],
            "options": ReadOptions(
                get("names", {}), get("select", {}), get("direction"), get("stamp")
            ),
            "level": get("level", {}),
        }


def name_of(data: NewData) -> str:
    """Return what messages call some new data."""
    return listing(data, limit=3) if isinstance(data, list) else "X"
