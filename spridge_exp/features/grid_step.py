"""What the fitted steps from gridded files to X share: reading new files, a block at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from spridge_exp.estimator.terms import Term
from spridge_exp.features import timeline
from spridge_exp.features.executors import with_progress
from spridge_exp.features.grid_files import Axes, Coarsening, Grid, GridFiles, Reading
from spridge_exp.priors.family import prefixed, under
from spridge_exp.readers.calendars import to_index
from spridge_exp.readers.files import listing
from spridge_exp.sites import Sites
from spridge_exp.support.storage import Record

_STORED = ("step_seconds", "phase_seconds", "variable", "units")  # file format
_SAME_DEGREES = 1e-3


@dataclass(frozen=True)
class GridStep(ABC):
    """Some cells give series in time, and each row of X comes from their recent past."""

    axes: Axes
    cells: np.ndarray
    step_seconds: int
    phase_seconds: int  # training times were this far past a multiple of the step
    variable: str | None  # None for wind
    units: str
    reading: Reading
    coarsening: Coarsening | None  # that leads to `axes`

    @property
    def is_wind(self) -> bool:
        return self.variable is None

    @property
    @abstractmethod
    def target(self) -> tuple[float, float] | None:
        """The place of what is predicted."""

    @property
    @abstractmethod
    def reach(self) -> int:
        """How many steps back a row looks."""

    @property
    @abstractmethod
    def lags(self) -> np.ndarray:
        """Those of its columns, in steps."""

    @abstractmethod
    def sites(self) -> Sites:
        """Of the penalised columns."""

    def reread(self, change: Callable[[Reading], Reading]) -> Self:
        return replace(self, reading=change(self.reading))

    def terms(self) -> tuple[Term, ...]:
        return ()

    @abstractmethod
    def series(
        self, grid: Grid, positions: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Finite values on (time, series), and on (time, cell) where the grid has none."""

    @abstractmethod
    def matrix(self, series: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """X at the steps `rows` of `series`, none of which is earlier than `reach`."""

    def read(
        self, paths: list[str], note: Callable[[str], None]
    ) -> Iterator[tuple[pd.Index, np.ndarray]]:
        """Blocks of (times, X) from new files, for every time with the history that X needs."""
        name = listing(paths, limit=3)
        grid = self._open(paths, name)
        if self.coarsening:
            members = _cells_in(self.coarsening.fine, grid.axes, name)
            grid, cells = grid.coarsened(self.coarsening, members), self.cells
        else:
            cells = _cells_in(self.axes, grid.axes, name)[self.cells]
        for line in grid.notes:
            note(line)
        positions = np.arange(len(grid.seconds))
        if self.reach:
            positions = timeline.on_step(grid.seconds, self.step_seconds, self.phase_seconds)
        hours = self.step_seconds / timeline.HOUR
        if skipped := len(grid.seconds) - len(positions):
            note(f"Skipped {skipped:,} times that lie between the model's steps of {hours:g} h.")

        count, periods, before = 0, grid.periods(positions, cells), None
        for span in with_progress("Predicting", periods, len(periods), grid.is_large):
            values, missing = self.series(grid, positions[span], cells)
            block: list[Any] = [grid.seconds[positions[span]], ~missing.any(axis=1), values]
            if before:
                block = [np.concatenate(pair) for pair in zip(before, block, strict=True)]
            before = [each[max(len(each) - self.reach, 0) :] for each in block]
            (seconds, whole, values), lead = block, len(block[0]) - len(missing)
            usable = timeline.has_history(seconds, self.step_seconds, self.reach, whole)
            if len(rows := lead + np.flatnonzero(usable[lead:])):
                count += len(rows)
                yield (
                    to_index(seconds[rows], grid.timing.calendar, "UTC"),
                    self.matrix(values, rows),
                )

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

    def _record(self, values: dict[str, Any], arrays: dict[str, np.ndarray]) -> Record:
        values = values | {name: getattr(self, name) for name in _STORED} | asdict(self.reading)
        if self.coarsening:
            values["coarsen"] = self.coarsening.side
            arrays = arrays | prefixed("fine_", asdict(self.coarsening.fine))
        return Record(values, asdict(self.axes) | {"cells": self.cells} | arrays)

    @staticmethod
    def _shared(record: Record) -> dict[str, Any]:
        """The fields of this class, from what `_record` gave."""
        values, arrays = record.values, record.arrays
        reading = Reading(**{key: values[key] for key in asdict(Reading()) if key in values})
        where = {"axes": Axes(arrays["lat"], arrays["lon"]), "cells": arrays["cells"]}
        side = values.get("coarsen")
        how = {"coarsening": side and Coarsening(Axes(**under("fine_", arrays)), side)}
        return where | how | {key: values[key] for key in _STORED} | {"reading": reading}


def _cells_in(own: Axes, axes: Axes, name: str) -> np.ndarray:
    """Each cell of the model's grid in one that may be larger, or count longitudes another way."""
    found = []
    for ours, theirs in ((own.lat, axes.lat), (own.lon, axes.lon)):
        apart = np.abs((ours[:, None] - theirs + 180) % 360 - 180)
        index = apart.argmin(axis=1)
        adjacent = np.diff(index) % len(theirs) == 1
        if apart.min(axis=1).max() > _SAME_DEGREES or not adjacent.all():
            raise ValueError(
                f"{name} is on a different grid ({axes}) from the model's ({own}). "
                "It must cover the model's area at the same points."
            )
        found.append(index)
    return np.add.outer(found[0] * len(axes.lon), found[1]).ravel()
