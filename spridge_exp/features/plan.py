"""The cells and the rows of a fit are planned before any gridded value is read."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from spridge_exp.features import timeline
from spridge_exp.features.gridded import GridTransform
from spridge_exp.features.grids import GridFiles
from spridge_exp.features.pairing import Pairs, Stamps, pair
from spridge_exp.features.timeline import Stamp
from spridge_exp.readers.quantities import MAXIMUM
from spridge_exp.readers.time.calendars import REAL, translate
from spridge_exp.readers.waves import TimeSeries
from spridge_exp.support.types import Notes, Place, Values

MIN_TRAINING_ROWS = 10
MIN_TEST_ROWS = 2
_TEST_SHARE = 0.2

# The cells that a block of times lacks: whether each time differs from the one before, and for
# those that do, a bit for each cell.
Missing = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Recipe:
    """A recipe holds everything that shapes the features, so it is their key in the cache."""

    files: GridFiles
    series: TimeSeries
    target: Place | None
    kind: type[GridTransform]
    settings: Values  # for `kind.propose`
    test_from: str | None = None
    series_stamp: Stamp | None = None
    has_test: bool = True
    unseen: tuple[int, int] = (0, 0)  # a span of the training rows that chooses no travel time

    @property
    def stamps(self) -> Stamps:
        """Return where the user says that the times of grid and series lie in their periods."""
        return self.files.options.stamp, self.series_stamp


@dataclass(frozen=True)
class RowPlan:
    """The plan says which times of a grid become rows of X, and which of those train."""

    recipe: Recipe
    transform: GridTransform
    positions: np.ndarray  # of the grid's times that are read
    seconds: np.ndarray  # those times
    calendar: str
    pairs: Pairs  # whose rows count in `positions`
    notes: Notes
    split: float = np.inf  # the first second of the test period

    @property
    def times(self) -> np.ndarray:
        """Return the time of each row in seconds."""
        return self.seconds[self.pairs.rows]

    @property
    def shape(self) -> tuple[int, int]:
        """Return the number of training rows and of columns."""
        return int(np.sum(self.times < self.split)), len(self.transform.windows().series)

    @property
    def weights(self) -> np.ndarray:
        """Return the weights of the training rows."""
        return self.transform.weights(self.times[self.times < self.split])

    def with_history(self, valid: np.ndarray, reason: str) -> Self:
        """Keep the rows whose longest possible window meets no gap and no invalid time."""
        transform, reach = self.transform, self.transform.windows().reach
        even = timeline.evened(self.seconds, transform.step_seconds, self.calendar)
        usable = timeline.has_history(even, transform.step_seconds, reach, valid)
        pairs = self.pairs.keep(usable[self.pairs.rows], reason)
        count, needed = len(pairs.rows), MIN_TRAINING_ROWS + MIN_TEST_ROWS
        if count < needed:
            problem = (
                f"Only {count} observations can be used, and a fit needs {needed}. "
                f"Dropped: {pairs.losses() or 'none'}."
            )
            if count < len(self.pairs.rows) and reach > 1:
                problem += f" {transform.history_hint}"
            raise ValueError(problem)
        return replace(self, pairs=pairs)

    def without_missing(self, blocks: list[Missing]) -> tuple[np.ndarray, Self]:
        """Return which cells to keep, and the plan less the others and the rows that lack values.

        A time that lacks over half of the usual cells is a gap. A cell that lacks any other time of
        the training period is left out.
        """
        changes, patterns = map(np.concatenate, zip(*blocks, strict=True))
        pattern, count, noun = changes.cumsum() - 1, len(self.transform.cells), self.transform.noun
        training = patterns[np.unique(pattern[self.seconds < self.split])]
        present = count - np.bitwise_count(training).sum(axis=1, dtype=int)
        lacking = np.bitwise_or.reduce(training[2 * present >= present.max()])
        kept = np.unpackbits(lacking, count=count) == 0
        if not kept.any():
            raise ValueError(
                f"Every cell of data.{noun} misses values in the training period, or has them "
                f"flagged or outside the valid range of {self.transform.variable or 'the wind'}. "
                "Fill the gaps, or choose another area with data.box."
            )
        valid = ~(patterns & ~lacking).any(axis=1)[pattern]
        plan = self.with_history(valid, f"with values of the {noun} missing")
        plan.check_split()
        if not kept.all():
            note = f"Left out {(~kept).sum():,} cells that are masked or miss training values."
            plan = replace(plan, transform=self.transform.keeping(kept), notes=[*self.notes, note])
        return kept, plan

    def check_split(self) -> None:
        """Refuse a split that leaves too few rows to train or to test."""
        train, days = len(self.weights), self.weights.sum()
        test = len(self.times) - train
        if train < MIN_TRAINING_ROWS or (self.recipe.has_test and test < MIN_TEST_ROWS):
            raise ValueError(
                f"data.test_from={self.recipe.test_from or 'null'} leaves {train:,} training and "
                f"{test:,} test rows, and must leave {MIN_TRAINING_ROWS} and {MIN_TEST_ROWS}. "
                f"The usable rows run from {self._period()}."
            )
        if days < MIN_TRAINING_ROWS:
            raise ValueError(
                f"The training rows ({self._period(0, train)}) cover {days:.1f} days, and "
                f"data=swell needs {MIN_TRAINING_ROWS}, as the rows of a day count as one."
            )

    def summary(self) -> list[str]:
        """Return the notes, followed by how many rows were used and dropped, and why."""
        rows, train, days = len(self.times), len(self.weights), self.weights.sum()
        used = self.pairs.counts.sum()
        total = used + sum(self.pairs.dropped.values())
        is_maximum = self.recipe.series.quantity().method == MAXIMUM
        means = f" in {rows:,} {'maxima' if is_maximum else 'means'}" if used > rows else ""
        periods = self._period(0, train)
        if train < rows:
            tested = f"{rows - train:,} to test ({self._period(train)})"
            periods = f"{train:,} to train ({periods}) and {tested}"
        lines = [
            *self.notes,
            *self.transform.summary(),
            f"Used {used:,} of {total:,} observations{means}, at steps of "
            f"{timeline.duration(self.transform.step_seconds, self.calendar)}: {periods}.",
        ]
        if days < train:
            lines.append(f"The rows of a day count as one in the fit, which leaves {days:,.0f}.")
        losses = self.pairs.losses()
        if losses:
            lines.append(f"Dropped observations: {losses}.")
        return lines

    def _period(self, start: int = 0, stop: int | None = None) -> str:
        return timeline.describe(self.times[start:stop], self.calendar)


def find_missing(missing: np.ndarray) -> Missing:
    """Return a mask on (time, cell) in the short form that a worker sends back."""
    bits = np.packbits(missing, axis=1)
    changes = np.append(True, (bits[1:] != bits[:-1]).any(axis=1))
    return changes, bits[changes]


def make_plan(recipe: Recipe) -> RowPlan:
    """Plan the rows from the coordinates of the grid, or raise a ValueError that says why not."""
    files, series, target = recipe.files, recipe.series, recipe.target
    grid, noun = files.open(), files.noun
    if len(grid.seconds) < 2:
        raise ValueError(f"data.{noun} holds a single time, and a fit needs a record.")
    notes, step, first = list(grid.notes), timeline.usual_step(grid.seconds), grid.variables[0]
    transform = recipe.kind(
        file_axes=grid.file_axes,
        coarsen=files.coarsen,
        target=target,
        step_seconds=step,
        phase_seconds=0,
        variable=None if noun == "wind" else str(first.name),
        units="m2 s-2" if noun == "wind" else str(first.attrs.get("units", "")),
        options=files.options,
        level=grid.level,
        **recipe.kind.propose(grid.axes, target, step, notes.append, **recipe.settings),
    )

    reach, calendar = transform.windows().reach, grid.timing.calendar
    even = timeline.evened(grid.seconds, step, calendar)
    positions = timeline.on_step(even, step if reach else 1)
    skipped = len(grid.seconds) - len(positions)
    if skipped:
        notes.append(f"Skipped {skipped:,} times of the {noun} that lie between its usual steps.")
    seconds = grid.seconds[positions]
    transform = replace(transform, phase_seconds=int(even[positions[0]] % step))

    pairs, how = pair(grid.timing[positions], step, series, recipe.stamps, noun)
    notes.append(how)
    if not len(pairs.rows):
        raise ValueError(
            f"The {noun} ({timeline.describe(seconds, calendar)}) and the observations "
            f"({timeline.describe(series.timing.seconds, series.timing.calendar)}) do not overlap "
            f"in time: {pairs.losses()}. The variables are {first.name} and {series.name}."
        )
    unmatched = len(seconds) - len(pairs.rows)
    if unmatched:
        notes.append(f"{unmatched:,} of the {noun}'s {len(seconds):,} times have no observation.")

    plan = RowPlan(recipe, transform, positions, seconds, calendar, pairs, notes).with_history(
        np.ones(len(seconds), bool),
        f"without {timeline.lapse(reach * step, calendar)} of unbroken {noun} before them",
    )
    if recipe.test_from:
        start = np.array([pd.Timestamp(recipe.test_from).timestamp()])
        plan = replace(plan, split=int(translate(start, REAL, calendar)[0][0]))
    elif recipe.has_test:
        count = max(MIN_TEST_ROWS, round(_TEST_SHARE * len(plan.times)))
        plan = replace(plan, split=plan.times[-count])
    plan.check_split()
    return plan
