"""These transforms turn gridded fields into rows of X, with a row for each time.

Every `GridTransform` works in two steps. It turns the cells at each time into series, and then
each column of X is the mean of one series over a window of earlier steps. A subclass says what
the series and the windows are. `GridTransform.read` runs the two steps on new files, and
`features.build` runs them for training, where the windows may have to be learned in between.
"""

import tempfile
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from spridge_exp.estimator.terms import Term
from spridge_exp.features import land, timeline
from spridge_exp.features.executors import with_progress
from spridge_exp.features.grids import GridAxes, GridFiles, OpenGrid, ReadOptions
from spridge_exp.features.timeline import HOUR
from spridge_exp.features.transform import Blocks, ColumnLabels, Transform
from spridge_exp.features.travel import Windows, bearings, choose_windows, projected_energy
from spridge_exp.readers.grids.levels import compare_levels
from spridge_exp.readers.missing import note_far_repeats
from spridge_exp.readers.time.calendars import to_index
from spridge_exp.readers.units import same_unit
from spridge_exp.sites import Sites
from spridge_exp.support.earth import course
from spridge_exp.support.settings import prefixed, under
from spridge_exp.support.types import Arrays, Log, Place, Values
from spridge_exp.support.words import listing

LOCAL_TERMS = tuple(
    f"speed{power}{when}" for when in ("", " one step back") for power in ("", "^2", "^3")
)
_LOCAL_POWERS = 1, 2, 3, 1, 2, 3
_LOCAL_LAGS = np.repeat([0, 1], 3)
_FRAME_AXES = ["time", "lat", "lon"]

ChangeOptions = Callable[[ReadOptions], ReadOptions]


class FieldTransform(Transform):
    """A field transform reads one or several grids. In memory they are a long data frame."""

    @abstractmethod
    def grids(self) -> list["GridTransform"]:
        """Return the transform of each grid."""

    @abstractmethod
    def reread(self, change: ChangeOptions) -> Self:
        """Return a copy that reads each grid with changed options."""

    def sites(self) -> Sites:
        """Return the sites of the penalised columns."""
        return Sites.from_latlon(*np.hstack([grid.centres() for grid in self.grids()]))

    def terms(self) -> tuple[Term, ...]:
        """Return the groups of columns that have a prior each, if there are several."""
        return ()

    def weights(self, seconds: np.ndarray) -> np.ndarray:
        """Return the weights of the training rows at these times."""
        return np.ones(len(seconds))

    def inputs(self) -> dict[str, str]:
        names = [grid.variable for grid in self.grids() if grid.variable] or ["u", "v"]
        return {"time": "datetime"} | dict.fromkeys(["lat", "lon", *names], "double")

    def apply(self, data: pd.DataFrame, note: Log) -> Blocks:
        """Yield the rows of a frame that has a line for each time and cell."""
        if data.duplicated(_FRAME_AXES).any():
            raise ValueError("The frame has several rows for one time and cell. Choose one level.")
        arrays = data.set_index(_FRAME_AXES).to_xarray()
        if self.grids()[0].is_wind:
            for wind in arrays.values():
                wind.attrs["units"] = "m s-1"
        plain = self.reread(lambda options: ReadOptions(stamp=options.stamp))
        with tempfile.TemporaryDirectory() as folder:  # the readers take files
            path = f"{folder}/frame.nc"
            arrays.to_netcdf(path)
            yield from plain.read([path], note)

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

    file_axes: GridAxes  # those of the training files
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
    def propose(cls, axes: GridAxes, target: Any, step: int, note: Log, **settings: Any) -> Values:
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
        return not kept.all()

    def fit(self, map_series: Callable[..., np.ndarray], rows: np.ndarray, y: np.ndarray) -> Self:
        """Return the transform with the windows that suit `y`, which belongs to the steps `rows`.

        `map_series` calls a function with the history of a few series at a time, and joins the
        results along their last axis.
        """
        return self

    def summary(self) -> list[str]:
        """Return sentences about the columns, for the notes of a run."""
        return []

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the latitude and the longitude of each penalised column."""
        return self.axes.locate(self.cells)

    @cached_property
    def axes(self) -> GridAxes:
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

    def sites(self) -> Sites:
        return Sites.from_latlon(*self.centres(), focus=self.target)

    def read(self, paths: list[str], note: Log) -> Blocks:
        """Yield the times and the rows of X for every time that has the history it needs."""
        name, windows, step = listing(paths, limit=3), self.windows(), self.step_seconds
        grid, reach, hours = self._open(paths, name, note), windows.reach, step / HOUR
        for line in grid.notes:
            note(line)
        positions = timeline.on_step(grid.seconds, step if reach else 1, self.phase_seconds)
        skipped = len(grid.seconds) - len(positions)
        if skipped:
            note(f"Skipped {skipped:,} times that lie between the model's steps of {hours:g} h.")

        seconds, is_whole = grid.seconds[positions], np.zeros(len(positions), bool)
        count, history = 0, np.zeros((0, windows.series_count), np.float32)
        blocks = grid.blocks(positions, self.cells)
        times = to_index(seconds, grid.timing.calendar, "UTC")  # of one type, in every block
        for block in with_progress("Predicting", blocks, len(blocks), grid.is_large):
            values, missing = self.series(grid, positions[block])
            is_whole[block] = ~missing.any(axis=1)
            if self.variable and not block.start:
                for line in note_far_repeats({self.variable: values[~missing]}):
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
            need += f", every {hours:g} h for the {reach * hours:g} h before"
        if not count:
            raise ValueError(f"No time in {name} can be predicted: each needs {need}.")
        if count < len(positions):
            note(f"Skipped {len(positions) - count:,} times that lack {need}.")

    def _open(self, paths: list[str], name: str, note: Log) -> OpenGrid:
        """Open new files, check their units and level, and return them on the model's grid."""
        variable = self.options.renamed.get(self.variable or "", self.variable)
        files = GridFiles.find(paths, self.noun, variable, self.options)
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
        cells = self.file_axes.cells_in(grid.axes, name)
        return grid.regridded(self.file_axes, cells, self.coarsen)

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

    @classmethod
    def from_data(cls, values: Values, arrays: Arrays, *own: Any) -> Self:
        """Make the transform again. A subclass passes its `own` fields."""
        get = values.get
        return cls(
            GridAxes.of(arrays, "fine_" if "coarsen" in values else ""),
            get("coarsen", 1),
            arrays["cells"],
            values["target"] and tuple(values["target"]),
            values["step_seconds"],
            values["phase_seconds"],
            values["variable"],
            values["units"],
            ReadOptions(get("names", {}), get("select", {}), get("direction"), get("stamp")),
            get("level", {}),
            *own,
        )


@dataclass(frozen=True)
class CellTransform(GridTransform):
    """Each cell gives one column: a field's value, or the paper's mean of the projected wind.

    If there is a local cell, the columns `LOCAL_TERMS` follow.
    """

    history_hint = "Lower data.max_travel_hours or data.max_window_hours."
    size_hint = "Choose a smaller area with data.box, or a coarser grid with data.coarsen."

    exponent: float | None  # None for a field
    lag: np.ndarray  # each cell's travel time in steps
    half: np.ndarray  # the steps that its window has on either side of that
    local: int | None  # the position in `cells` of the one whose speed gives the local terms

    @classmethod
    def propose(cls, axes: GridAxes, target: Any, step: int, note: Log, **settings: Any) -> Values:
        """Take the settings of `data=wind`. A field has none."""
        cells = np.arange(axes.size)
        if settings.get("land_mask"):
            cells = land.cells_in_sight(axes, target, note)
        lag = int(settings.get("max_travel_hours", 0) * HOUR // step)
        half = min(lag, int(settings.get("max_window_hours", 0) * HOUR // (2 * step)))
        return {
            "cells": cells,
            "exponent": settings.get("exponent"),
            "lag": np.full(len(cells), lag),
            "half": np.full(len(cells), half),
            "local": _nearest(axes, cells, target) if settings.get("local_wind") else None,
        }

    def series(self, grid: OpenGrid, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, *northward = grid.read(positions, self.cells)
        if self.target and self.exponent is not None:
            u, (v,) = values, northward
            with np.errstate(invalid="ignore", over="ignore"):
                bearing = bearings(*self.centres(), self.target)
                values = projected_energy(u, v, bearing, self.exponent)
                if self.local is not None:
                    speed = np.hypot(u[:, self.local], v[:, self.local])
                    values = np.column_stack([values, *(speed**power for power in _LOCAL_POWERS)])
        missing = ~np.isfinite(values)
        values[missing] = 0
        return values, missing[:, : len(self.cells)]

    def windows(self) -> Windows:
        if self.local is None:
            return Windows.centred(self.lag, self.half)
        return Windows.centred(np.r_[self.lag, _LOCAL_LAGS], np.r_[self.half, 0 * _LOCAL_LAGS])

    def lags(self) -> np.ndarray:
        return self.lag

    def keeping(self, kept: np.ndarray) -> Self:
        cells = self.cells[kept]
        local = None if self.local is None else _nearest(self.axes, cells, self.target)
        return replace(self, cells=cells, lag=self.lag[kept], half=self.half[kept], local=local)

    def must_read_again(self, kept: np.ndarray) -> bool:
        return self.local is not None and not kept[self.local]

    def fit(self, map_series: Callable[..., np.ndarray], rows: np.ndarray, y: np.ndarray) -> Self:
        if not self.lag[0]:
            return self
        search = partial(choose_windows, rows=rows, y=y, max_lag=self.lag[0], max_half=self.half[0])
        lag, half = map_series(search)[:, : len(self.cells)]
        return replace(self, lag=lag, half=half)

    def column_labels(self) -> ColumnLabels:
        extras, units = {}, f"m/({self.units})" if self.units else None
        if self.is_wind:
            hours = self.step_seconds / HOUR
            extras = {"travel_time": self.lag * hours, "window": 2 * self.half * hours}
            units = "s2 m-1"
        return ColumnLabels(
            (), LOCAL_TERMS, {}, extras, (self.axes, self.cells), self.target, units
        )

    def stored_kind(self) -> str:
        return self.noun

    def to_data(self) -> tuple[Values, Arrays]:
        values, arrays = super().to_data()
        values |= {"exponent": self.exponent, "local": self.local}
        return values, arrays | {"lag": self.lag, "half_window": self.half}

    @classmethod
    def from_data(cls, values: Values, arrays: Arrays, *own: Any) -> Self:
        own = values["exponent"], arrays["lag"], arrays["half_window"], values["local"]
        return super().from_data(values, arrays, *own)


def _nearest(axes: GridAxes, cells: np.ndarray, target: Any) -> int:
    """Return the position in `cells` of the one that is nearest to the target."""
    return int(course(*axes.locate(cells), target)[1].argmin())


@dataclass(frozen=True)
class JoinedFields(FieldTransform):
    """The columns are those of each of `fields` in turn. Each field is a term of that name."""

    fields: dict[str, GridTransform]

    def grids(self) -> list[GridTransform]:
        return list(self.fields.values())

    def reread(self, change: ChangeOptions) -> Self:
        return type(self)({name: field.reread(change) for name, field in self.fields.items()})

    def terms(self) -> tuple[Term, ...]:
        terms, start = [], 0
        for name, field in self.fields.items():
            terms.append(Term(name, slice(start, start + len(field.cells)), sites=field.sites()))
            start += len(field.cells)
        return tuple(terms)

    def read(self, paths: list[str], note: Log) -> Blocks:
        """Yield one block, of the times that every field has."""
        times, matrices = [], []
        notes: dict[str, list[str]] = {name: [] for name in self.fields}
        for name, field in self.fields.items():
            (first, *others), blocks = zip(*field.read(paths, notes[name].append), strict=True)
            times.append(first.append(others))
            matrices.append(np.vstack(blocks))
        for line in merged_notes(notes):
            note(line)
        shared = reduce(pd.Index.intersection, times)
        if not len(shared):
            raise ValueError(f"{listing(self.fields)} share no time in {listing(paths, 3)}.")
        lost = max(map(len, times)) - len(shared)
        if lost:
            note(f"Skipped {lost:,} times that not every field has.")
        pairs = zip(times, matrices, strict=True)
        yield shared, np.hstack([X[index.get_indexer(shared)] for index, X in pairs])

    def stored_kind(self) -> str:
        return "fields"

    def to_data(self) -> tuple[Values, Arrays]:
        fields = {}
        arrays: Arrays = {}
        for number, (name, field) in enumerate(self.fields.items()):
            values, own = field.to_data()
            fields[name] = values | {"kind": field.stored_kind()}
            arrays |= prefixed(f"field{number}.", own)
        return {"fields": fields}, arrays

    @classmethod
    def from_data(cls, values: Values, arrays: Arrays) -> Self:
        return cls(
            {
                name: CellTransform.from_data(own, under(f"field{number}.", arrays))
                for number, (name, own) in enumerate(values["fields"].items())
            }
        )


def merged_notes(notes: dict[str, list[str]]) -> list[str]:
    """Return each note once. One that only some of the fields gave begins with their names."""
    merged = {}
    for lines in notes.values():
        for line in lines:
            names = [name for name in notes if line in notes[name]]
            merged[line] = f"{listing(names)}: {line}" if len(names) < len(notes) else line
    return list(merged.values())
