"""The fitted step from gridded files to the columns of X, as a saved pipeline holds it."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd

from spridge_exp.features import timeline
from spridge_exp.features.grid_files import Axes, Grid, GridFiles, Reading
from spridge_exp.features.travel import Windows, projected_energy, window_means
from spridge_exp.readers.calendars import to_index
from spridge_exp.readers.files import listing
from spridge_exp.support.earth import course
from spridge_exp.support.memory import spans
from spridge_exp.support.storage import Record

LOCAL_TERMS = tuple(
    f"speed{power}{when}" for when in ("", " one step back") for power in ("", "^2", "^3")
)
_STORED = ("local", "step_seconds", "phase_seconds", "variable", "units")  # file format
_AT_TARGET_KM = 1.0
_SAME_DEGREES = 1e-3


@dataclass(frozen=True)
class Signal:
    """What is taken from each cell: the projected wind's energy, or a field's own value."""

    target: tuple[float, float] | None
    exponent: float | None  # None for a field

    def read(
        self, grid: Grid, positions: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The signal on (time, cell), zero where it is missing, and where that is."""
        values, *other = grid.read(positions, cells)
        if self.target is not None and self.exponent is not None:
            bearing, distance = course(*grid.axes.locate(cells), self.target)
            bearing[distance < _AT_TARGET_KM] = np.nan
            with np.errstate(invalid="ignore", over="ignore"):
                values = projected_energy(values, other[0], bearing, self.exponent)
        missing = ~np.isfinite(values)
        values[missing] = 0
        return values, missing


def local_terms(speed: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The columns `LOCAL_TERMS` at the steps `rows`."""
    return np.column_stack([speed[rows - back] ** power for back in (0, 1) for power in (1, 2, 3)])


def read_speed(grid: Grid, positions: np.ndarray, cell: int) -> np.ndarray:
    u, v = grid.read(positions, np.array([cell]))
    return np.hypot(u, v)[:, 0]


@dataclass(frozen=True)
class GridPredictor:
    """One column for each of `cells`, then `LOCAL_TERMS` if there is a local cell."""

    axes: Axes
    cells: np.ndarray
    signal: Signal
    windows: Windows
    local: int | None  # the position in `cells` of the one whose speed gives the local terms
    step_seconds: int
    phase_seconds: int  # training times were this far past a multiple of the step
    variable: str | None
    units: str
    reading: Reading

    @property
    def is_wind(self) -> bool:
        return self.signal.exponent is not None

    @property
    def reach(self) -> int:
        return max(self.windows.reach, int(self.local is not None))

    def hours(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's travel time, and the span of its window."""
        hours = self.step_seconds / timeline.HOUR
        return self.windows.lag * hours, 2 * self.windows.half * hours

    def read(
        self, paths: list[str], note: Callable[[str], None]
    ) -> Iterator[tuple[pd.Index, np.ndarray]]:
        """Blocks of (times, X) from new files, for every time with the history that X needs."""
        name = listing(paths, limit=3)
        grid = self._open(paths, name)
        cells = self._cells_in(grid.axes, name)
        for line in grid.notes:
            note(line)
        positions = np.arange(len(grid.seconds))
        if self.reach:
            positions = timeline.on_step(grid.seconds, self.step_seconds, self.phase_seconds)
        hours = self.step_seconds / timeline.HOUR
        if skipped := len(grid.seconds) - len(positions):
            note(f"Skipped {skipped:,} times that lie between the model's steps of {hours:g} h.")

        count = 0
        for span in spans(len(positions), max(grid.block_steps, 2 * self.reach)):
            lead = min(self.reach, span.start)
            block = positions[span.start - lead : span.stop]
            values, missing = self.signal.read(grid, block, cells)
            whole = np.asarray(~missing.any(axis=1))
            usable = timeline.has_history(grid.seconds[block], self.step_seconds, self.reach, whole)
            if len(rows := lead + np.flatnonzero(usable[lead:])):
                X = window_means(values, self.windows, rows)
                if self.local is not None:
                    speed = read_speed(grid, block, cells[self.local])
                    X = np.hstack([X, local_terms(speed, rows)])
                count += len(rows)
                yield to_index(grid.seconds[block[rows]], grid.timing.calendar, "UTC"), X

        need = "a value in every cell of the model"
        if self.reach:
            need += f", every {hours:g} h for the {self.reach * hours:g} h before"
        if not count:
            raise ValueError(f"No time in {name} can be predicted: each needs {need}.")
        if count < len(positions):
            note(f"Skipped {len(positions) - count:,} times that lack {need}.")

    def _open(self, paths: list[str], name: str) -> Grid:
        try:
            grid = GridFiles.find(paths, self.is_wind, self.variable, None, self.reading).open()
        except ValueError:
            if not self.reading.names:
                raise
            # The names that the training files needed may be usual ones in these.
            unnamed = replace(self.reading, names={})
            grid = GridFiles.find(paths, self.is_wind, self.variable, None, unnamed).open()
        units = grid.variables[0].attrs.get("units")
        if not self.is_wind and units and self.units and units != self.units:
            raise ValueError(
                f"{name} has {self.variable} in {units}, and the model was fitted in {self.units}."
            )
        return grid

    def _cells_in(self, axes: Axes, name: str) -> np.ndarray:
        """The model's cells in a grid that may be larger, or count longitudes another way."""
        found = []
        for ours, theirs in ((self.axes.lat, axes.lat), (self.axes.lon, axes.lon)):
            apart = np.abs((ours[:, None] - theirs + 180) % 360 - 180)
            index = apart.argmin(axis=1)
            adjacent = np.diff(index) % len(theirs) == 1
            if apart.min(axis=1).max() > _SAME_DEGREES or not adjacent.all():
                raise ValueError(
                    f"{name} is on a different grid ({axes}) from the model's ({self.axes}). "
                    "It must cover the model's area at the same points."
                )
            found.append(index)
        row, column = np.unravel_index(self.cells, self.axes.shape)
        return found[0][row] * len(axes.lon) + found[1][column]

    def to_record(self) -> Record:
        values = {"kind": "wind" if self.is_wind else "field", **asdict(self.signal)}
        arrays = {"cells": self.cells, "lag": self.windows.lag, "half_window": self.windows.half}
        own = {name: getattr(self, name) for name in _STORED}
        return Record(values | own | asdict(self.reading), asdict(self.axes) | arrays)

    @classmethod
    def from_record(cls, record: Record) -> "GridPredictor":
        values, arrays = record.values, record.arrays
        signal = Signal(values["target"] and tuple(values["target"]), values["exponent"])
        axes = Axes(arrays["lat"], arrays["lon"])
        windows = Windows(arrays["lag"], arrays["half_window"])
        own = {key: values[key] for key in _STORED}
        reading = Reading(**{key: values[key] for key in asdict(Reading()) if key in values})
        return cls(axes, arrays["cells"], signal, windows, reading=reading, **own)
