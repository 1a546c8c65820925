"""A record has a time step, gaps, and a period that each of its values stands for.

Times are whole seconds since 1970. A period is known from bounds, cell methods or the step.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from spridge_exp.readers.time.calendars import (
    COUNTED,
    DAY,
    REAL,
    Timing,
    count_seconds,
    month_starts,
    months_of,
    to_index,
)

HOUR = 3600
Stamp = Literal["instant", "start", "middle", "end"]

_SHARE_BEFORE = {"start": 0, "middle": 0.5, "end": 1}
_MONTH = 30.44 * DAY
_DRIFT = 4 * DAY  # of a stamp within its month or year: the last day is the 28th to the 31st


def describe(seconds: np.ndarray, calendar: str) -> str:
    """Return in words the period that ascending times cover."""
    return " to ".join(moment(second, calendar) for second in seconds[[0, -1]])


def moment(second: float, calendar: str) -> str:
    """Return one time in words."""
    (time,) = to_index(np.array([second]), calendar)
    return str(time) if calendar == COUNTED else f"{time:%Y-%m-%d %H:%M}"


def lapse(seconds: float, calendar: str) -> str:
    """Return a length of time in hours, or as a bare number if the times only count."""
    return f"{seconds:g}" if calendar == COUNTED else f"{seconds / HOUR:g} h"


def duration(seconds: float, calendar: str = REAL) -> str:
    """Return a step or a period in words."""
    for name, shortest, longest in ("a month", 28, 31), ("a year", 360, 366):
        if shortest <= seconds / DAY <= longest:
            return name
    return f"{seconds / DAY:g} days" if seconds > DAY else lapse(seconds, calendar)


def how_often(seconds: float) -> str:
    """Return a word such as "daily" or "3-hourly" for periods of this length."""
    words = {"a year": "yearly", "a month": "monthly", "24 h": "daily", "1 h": "hourly"}
    otherwise = f"{seconds / DAY:g}-day" if seconds > DAY else f"{seconds / HOUR:g}-hourly"
    return words.get(duration(seconds), otherwise)


def usual_step(seconds: np.ndarray) -> int:
    """Return the step that covers most time, among the frequent ones: a gap is long, but rare."""
    steps, counts = np.unique(np.diff(seconds), return_counts=True)
    frequent = counts >= counts.max() / 4
    return int(steps[frequent][(steps * counts)[frequent].argmax()])


def evened(seconds: np.ndarray, step: int, calendar: str) -> np.ndarray:
    """Return times on which a step of months or of a year always has the same length.

    Any other times are returned as they are.
    """
    count = round(step / _MONTH)
    if calendar == COUNTED or not count or abs(step - count * _MONTH) > 1.5 * _DRIFT:
        return seconds
    months = months_of(seconds, calendar)
    if np.ptp(seconds - month_starts(months, calendar)) > _DRIFT:
        return seconds
    return months * step // count


def on_step(seconds: np.ndarray, step: int, phase: int = 0) -> np.ndarray:
    """Return the positions of the largest set of times that lie whole steps apart.

    Among sets of about the same size, the one that lies `phase` past a multiple of the step wins.
    """
    offsets = (seconds - phase) % step
    values, counts = np.unique(offsets, return_counts=True)
    # A finer record has about as many times at every offset, and one more must not decide.
    return np.flatnonzero(offsets == values[(counts >= 0.9 * counts.max() - 1).argmax()])


def has_history(seconds: np.ndarray, step: int, reach: int, valid: np.ndarray) -> np.ndarray:
    """Return whether each time, and the `reach` steps before it, are all present and `valid`."""
    position = np.arange(len(seconds))
    follows = np.append(False, (np.diff(seconds) == step) & valid[:-1])
    run_start = np.maximum.accumulate(np.where(follows, 0, position))
    return valid & (position - run_start >= reach)


@dataclass(frozen=True)
class Periods:
    """Each value of a record stands for the period from its `start` to its `end`.

    `basis` completes the words "known from". Periods that are not `sure` are used only to pair with
    a record of the same step.
    """

    start: np.ndarray
    end: np.ndarray
    basis: str
    sure: bool = True

    def __getitem__(self, index: np.ndarray) -> "Periods":
        return replace(self, start=self.start[index], end=self.end[index])

    @property
    def length(self) -> float:
        return float(np.median(self.end - self.start))

    @property
    def middle(self) -> np.ndarray:
        return (self.start + self.end) / 2

    def holding(self, seconds: np.ndarray) -> np.ndarray:
        """Return the position of the period that holds each time, or -1."""
        rows = np.searchsorted(self.start, seconds, side="right") - 1
        return np.where(seconds < self.end[rows], rows, -1)


@dataclass(frozen=True)
class Cycle:
    """A cycle is an endless run of equal periods, so it gives any new time its period.

    A period is `length` months or seconds long, and starts at `phase` plus a multiple of that.
    A time stands for the period that holds it, moved on by `shift` periods. The names of these
    fields are part of the file format.
    """

    in_months: bool
    length: int
    phase: int
    shift: int = 0

    @classmethod
    def of(cls, periods: Periods, calendar: str) -> "Cycle | None":
        """Return the cycle that some periods are part of, if there is one."""
        in_months, first = periods.length >= 28 * DAY, np.array([periods.start[0], periods.end[0]])
        start, end = map(int, months_of(first, calendar) if in_months else first)
        length = max(end - start, 1)
        cycle = cls(in_months, length, start % length)
        bounds = np.column_stack([periods.start, periods.end])
        return cycle if (cycle.bounds(periods.middle, calendar) == bounds).all() else None

    def numbers(self, seconds: np.ndarray, calendar: str) -> np.ndarray:
        """Return the number of the period that holds each time."""
        counts = months_of(seconds, calendar) if self.in_months else seconds
        return (counts - self.phase) // self.length

    def bounds(self, seconds: np.ndarray, calendar: str) -> np.ndarray:
        """Return a row for each time, with the start and the end of its period in seconds."""
        numbers = self.numbers(seconds, calendar)[:, None] + self.shift + [0, 1]
        edges = numbers * self.length + self.phase
        return month_starts(edges, calendar) if self.in_months else edges

    def example(self, times: pd.Index) -> str:
        """Return a sentence on the period that the first of some times stands for."""
        calendar = getattr(times[0], "calendar", REAL)
        seconds = count_seconds(times, calendar)
        period = describe(self.bounds(seconds, calendar)[0], calendar)
        return f"The value at {moment(seconds[0], calendar)} stands for the period {period}."


def spacing(seconds: np.ndarray) -> float:
    """Return the step within a record's runs of times, however long its gaps."""
    return float(np.quantile(np.diff(seconds), 0.25, method="lower")) if len(seconds) > 1 else 1.0


def find_periods(timing: Timing, stamp: Stamp | None) -> Periods | None:
    """Return the periods of a record, or None if its values are instants or nothing tells.

    `stamp` is where the user says that a time lies in its period, and it overrules the file.
    """
    seconds, step = timing.seconds, spacing(timing.seconds)
    if stamp == "instant" or (not stamp and timing.method == "point"):
        return None
    if not stamp and timing.bounds is not None:
        return _bounded(*timing.bounds.T)
    local = seconds + timing.ahead
    months = _in_months(local - (stamp == "end"), timing, 1) if _is_monthly(timing) else None
    if months:
        return months
    if stamp:
        start = seconds - _SHARE_BEFORE[stamp] * step
        return _bounded(start, start + step, f"stamps at their {stamp}")
    if 360 * DAY <= step <= 366 * DAY:
        return _in_months(local, timing, 12)
    if step == DAY:
        start = local // DAY * DAY
        return Periods(start, start + DAY, "a step of a day", bool(timing.method))
    if timing.method and step < DAY and (seconds % step == step / 2).all():
        return Periods(seconds - step / 2, seconds + step / 2, "stamps in their middle")
    return None


def may_end_months(timing: Timing) -> bool:
    """Return whether this looks like whole years of a model that stamps January on 1 February."""
    if timing.bounds is not None or timing.method == "point" or not _is_monthly(timing):
        return False
    months = months_of(timing.seconds, timing.calendar)
    on_firsts = (month_starts(months, timing.calendar) == timing.seconds).all()
    return bool(on_firsts) and (months[[0, -1]] % 12).tolist() == [1, 0]


def _is_monthly(timing: Timing) -> bool:
    return 28 * DAY <= spacing(timing.seconds) <= 31 * DAY


def _bounded(start: np.ndarray, end: np.ndarray, basis: str = "their bounds") -> Periods | None:
    """Return the periods between these bounds, or None if they overlap."""
    gaps, length = start[1:] - end[:-1], np.median(end - start)
    slack = np.quantile(gaps, 0.25, method="lower") if len(gaps) else 0
    if slack < -length / 10:  # running means, each of which goes by its own time
        return None
    # Some bounds run from the first to the last of the times that were averaged.
    return Periods(start, end + max(slack, 0) * (slack <= length / 3), basis)


def _in_months(local: np.ndarray, timing: Timing, count: int) -> Periods | None:
    """Return periods of `count` calendar months, if each holds one time at the same place."""
    first = months_of(local, timing.calendar) // count * count
    start, end = (month_starts(first + later, timing.calendar) for later in (0, count))
    if np.ptp(local - start) > _DRIFT or not np.diff(first).all():
        return None
    # One value a year, stamped in April, is more likely of April or of spring than of the year.
    place = np.median((local - start) / (end - start))
    sure = count == 1 or abs(place - round(2 * place) / 2) < 0.01
    return Periods(start, end, f"a step of a {'month' if count == 1 else 'year'}", sure)
