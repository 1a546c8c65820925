"""Which cells and rows a fit will have, worked out before any gridded value is read."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spridge_exp.features import land, timeline
from spridge_exp.features.grid_files import Axes, Grid, GridFiles, Reading
from spridge_exp.features.grid_predictor import LOCAL_TERMS, Signal
from spridge_exp.features.pairing import Pairs, pair
from spridge_exp.features.periods import Stamp
from spridge_exp.features.swell_plan import SwellPlan
from spridge_exp.features.timeline import HOUR
from spridge_exp.readers.calendars import REAL, translate
from spridge_exp.readers.waves import Record
from spridge_exp.support.earth import course

MIN_TRAINING_ROWS = 10
MIN_TEST_ROWS = 2
_TEST_SHARE = 0.2


@dataclass(frozen=True)
class Recipe:
    """Every setting that shapes the features. With the files, it keys the cache."""

    signal: Signal
    test_from: str | None
    series_stamp: Stamp | None
    max_travel_hours: float = 0
    max_window_hours: float = 0
    local_wind: bool = False
    land_mask: bool = False
    swell: bool = False  # pooled columns, in place of one for each cell
    has_test: bool = True
    unseen: tuple[int, int] = (0, 0)  # a span of the training rows that chooses no travel time

    @property
    def noun(self) -> str:
        return "field" if self.signal.exponent is None else "wind"


@dataclass(frozen=True)
class Plan:
    """`positions` are the grid's times in use, `seconds` their values, and rows count in them."""

    recipe: Recipe
    cells: np.ndarray
    positions: np.ndarray
    seconds: np.ndarray
    calendar: str
    step: int
    max_lag: int
    max_half: int
    pairs: Pairs
    split: int  # the first second of the test period
    notes: tuple[str, ...]
    swell: SwellPlan | None

    @property
    def reach(self) -> int:
        if self.swell:
            return self.swell.layout.reach
        return max(self.max_lag + self.max_half, int(self.recipe.local_wind))

    @property
    def training_rows(self) -> int:
        return int(np.searchsorted(self.seconds[self.pairs.rows], self.split))

    @property
    def columns(self) -> int:
        if self.swell:
            return len(self.swell.layout.series)
        return len(self.cells) + len(LOCAL_TERMS) * self.recipe.local_wind

    @property
    def weight(self) -> np.ndarray:
        """Of the training rows."""
        seconds = self.seconds[self.pairs.rows[: self.training_rows]]
        return timeline.daily_weights(seconds) if self.swell else np.ones(len(seconds))

    def step_fields(
        self, files: GridFiles
    ) -> tuple[Axes, np.ndarray, int, int, Any, str, Reading, Any]:
        """Those of the `GridStep` that this plan leads to."""
        first, phase = (grid := files.open()).variables[0], int(self.seconds[0] % self.step)
        name, units = str(first.name), str(first.attrs.get("units", ""))
        variable, units = (None, "m2 s-2") if files.wind else (name, units)
        return (
            grid.axes,
            self.cells,
            self.step,
            phase,
            variable,
            units,
            files.reading,
            grid.coarsening,
        )

    def with_history(self, valid: np.ndarray, reason: str) -> "Plan":
        """Keep the rows whose longest possible window meets no gap and no invalid time."""
        usable = timeline.has_history(self.seconds, self.step, self.reach, valid)
        plan = replace(self, pairs=self.pairs.keep(usable[self.pairs.rows], reason))
        if (count := len(plan.pairs.rows)) < MIN_TRAINING_ROWS + MIN_TEST_ROWS:
            way_out = " Lower data.max_travel_hours or data.max_window_hours."
            if self.swell:
                way_out = " A smaller data.box needs less history."
            way_out *= count < len(self.pairs.rows) and self.reach > 1
            raise ValueError(
                f"Only {count} observations can be used, and a fit needs "
                f"{MIN_TRAINING_ROWS + MIN_TEST_ROWS}. Dropped: {plan.pairs.losses() or 'none'}."
                f"{way_out}"
            )
        return plan

    def check_split(self) -> None:
        train, test = self.training_rows, len(self.pairs.rows) - self.training_rows
        if train < MIN_TRAINING_ROWS or test < MIN_TEST_ROWS * self.recipe.has_test:
            raise ValueError(
                f"data.test_from={self.recipe.test_from or 'null'} leaves {train:,} training and "
                f"{test:,} test rows, and must leave {MIN_TRAINING_ROWS} and {MIN_TEST_ROWS}. "
                f"The usable rows run from {self._period(slice(None))}."
            )
        if (days := self.weight.sum()) < MIN_TRAINING_ROWS:
            raise ValueError(
                f"The training rows ({self._period(slice(train))}) cover {days:.1f} days, and "
                f"data=swell needs {MIN_TRAINING_ROWS}, as the rows of a day count as one."
            )

    def account(self) -> list[str]:
        """The notes, with how many rows were used and dropped, and why."""
        rows, used, train = len(self.pairs.rows), self.pairs.counts.sum(), self.training_rows
        total, means = (
            used + sum(self.pairs.dropped.values()),
            f" in {rows:,} means" * int(used > rows),
        )
        lines = [*self.notes, *(self.swell.account() if self.swell else ())]
        periods = self._period(slice(train))
        if train < rows:
            tested = f"{rows - train:,} to test ({self._period(slice(train, None))})"
            periods = f"{train:,} to train ({periods}) and {tested}"
        lines += [
            f"Used {used:,} of {total:,} observations{means}, at steps of "
            f"{timeline.duration(self.step)}: {periods}."
        ]
        if (days := self.weight.sum()) < train:
            lines.append(f"The rows of a day count as one in the fit, which leaves {days:,.0f}.")
        if losses := self.pairs.losses():
            lines.append(f"Dropped observations: {losses}.")
        return lines

    def _period(self, rows: slice) -> str:
        return timeline.describe(self.seconds[self.pairs.rows[rows]], self.calendar)


def make_plan(recipe: Recipe, grid: Grid, stamp: Stamp | None, series: Record) -> Plan:
    noun, notes = recipe.noun, list(grid.notes)
    if len(grid.seconds) < 2:
        raise ValueError(f"data.{noun} holds a single time, and a fit needs a record.")
    cells, swell, step = np.arange(grid.axes.size), None, timeline.usual_step(grid.seconds)
    if recipe.swell and recipe.signal.target:
        swell = SwellPlan.of(grid.axes, recipe.signal.target, step, recipe.land_mask)
        cells = swell.sample.cells
    elif recipe.land_mask and recipe.signal.target:
        cells = _cells_in_sight(grid.axes, recipe.signal.target, notes)

    max_lag = int(recipe.max_travel_hours * HOUR // step)
    max_half = min(max_lag, int(recipe.max_window_hours * HOUR // (2 * step)))
    positions = np.arange(len(grid.seconds))
    if max_lag or recipe.local_wind or (swell and swell.layout.reach):
        positions = timeline.on_step(grid.seconds, step)
    if skipped := len(grid.seconds) - len(positions):
        notes.append(f"Skipped {skipped:,} times of the {noun} that lie between its usual steps.")
    seconds, calendar = grid.seconds[positions], grid.timing.calendar

    pairs, how = pair(grid.timing[positions], step, series, (stamp, recipe.series_stamp), noun)
    notes.append(how)
    if not len(pairs.rows):
        raise ValueError(
            f"The {noun} ({timeline.describe(seconds, calendar)}) and the observations "
            f"({timeline.describe(series.timing.seconds, series.timing.calendar)}) do not overlap "
            f"in time: {pairs.losses()}."
        )
    if unmatched := len(seconds) - len(pairs.rows):
        notes.append(f"{unmatched:,} of the {noun}'s {len(seconds):,} times have no observation.")

    times = positions, seconds, calendar, step
    plan = Plan(recipe, cells, *times, max_lag, max_half, pairs, 0, tuple(notes), swell)
    plan = plan.with_history(
        np.ones(len(seconds), bool),
        f"without {plan.reach * step / HOUR:g} h of unbroken {noun} before them",
    )
    if not recipe.has_test:
        split = seconds[-1] + 1
    elif recipe.test_from is None:
        rows = plan.pairs.rows
        split = seconds[rows[-max(MIN_TEST_ROWS, round(_TEST_SHARE * len(rows)))]]
    else:
        split = translate(np.array([pd.Timestamp(recipe.test_from).timestamp()]), REAL, calendar)[
            0
        ][0]
    plan = replace(plan, split=int(split))
    plan.check_split()
    return plan


def _cells_in_sight(axes: Axes, target: tuple[float, float], notes: list[str]) -> np.ndarray:
    setting, viewpoint = land.setting(target), land.viewpoint(target)
    (sea,) = np.nonzero(land.is_sea(*axes.locate(np.arange(axes.size))))
    cells = sea[land.in_sight(*axes.locate(sea), viewpoint)]
    if not len(cells):
        raise ValueError(
            f"No sea cell of the wind ({axes}) has an open path to {setting}. Widen the area, "
            "move the target out to sea, or set data.land_mask=false."
        )
    if not land.is_sea(*target):
        notes.append(
            "The target is on the coast, so paths end at the nearest sea: "
            f"latitude {viewpoint[0]:.3f}, longitude {viewpoint[1]:.3f}."
        )
    nearest = course(*axes.locate(cells), target)[1].min()
    notes.append(
        f"{len(cells):,} of {len(sea):,} sea cells see the target, the nearest from "
        f"{nearest:,.0f} km; {axes.size - len(sea):,} cells are land."
    )
    return cells
